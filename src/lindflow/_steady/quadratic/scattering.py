"""A pump on a network with ordinary reservoirs, reduced to a problem that every method can solve.

Dephasing scatters κ_j |α_j|² particles from the coherent part into the connected one. That is what a reservoir does
which is so full, and so weakly coupled, that it takes none back.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.quadratic import Equation
from lindflow._model.network import Contacts
from lindflow._steady.quadratic.coherent import Coherent
from lindflow._steady.quadratic.refined import twofold_amplitudes
from lindflow._steady.quadratic.solutions import ScatteredSolution
from lindflow._steady.solution import Problem, Solution
from lindflow._types import EPS

_FULLNESS = 1e26  # over the populations that the scattering can be expected to cause


def without_pump(problem: Problem) -> tuple[Problem, Callable[[Solution], Solution]]:
    """The problem for the connected part, and what completes its solution."""
    network = problem.network
    equation = Equation(network)
    coherent = Coherent(equation, twofold_amplitudes(equation))
    feed, contacts = network.dephasing * coherent.populations, network.contacts
    occupation, source_error = np.inf, 0.0
    if feed.any():
        occupation = _FULLNESS * feed.sum() / contacts.rates.sum() + 2 * network.levels[-1]
        source_error = 4 * EPS + network.dephasing @ coherent.population_errors / feed.sum()
        sites = np.flatnonzero(feed / occupation > 1e-300)
        added = (
            sites,
            feed[sites] / occupation,
            np.full(len(sites), occupation),
            np.full(len(sites), len(network.names)),
        )
        contacts = Contacts(*map(np.concatenate, zip(contacts, added)))

    def completed(inner: Solution) -> Solution:
        taken_back = inner.populations.max() / occupation
        if not taken_back < 1e-3:
            raise Declined("the scattered particles leave too slowly")
        return ScatteredSolution(equation, coherent, inner, float(source_error + 2 * taken_back))

    return problem._replace(network=replace(network, contacts=contacts, pump=None)), completed
