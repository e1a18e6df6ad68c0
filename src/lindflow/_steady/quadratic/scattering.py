"""A pump on a network with ordinary reservoirs, reduced to a problem that every method can solve.

Dephasing scatters κ_j |α_j|² particles from the coherent part into the connected one. That is what a reservoir does
which is so full, and so weakly coupled, that it takes none back.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lindflow._equation.estimates import Declined, Estimate, summed
from lindflow._equation.quadratic import Equation
from lindflow._equation.state import Connected
from lindflow._kernels.precision.twofold import Twofold
from lindflow._lazy import lazy
from lindflow._model.network import Contacts
from lindflow._steady.quadratic.coherent import Bounded, Coherent, exact
from lindflow._steady.quadratic.nearby import nearby_pairs
from lindflow._steady.quadratic.refined import twofold_amplitudes
from lindflow._steady.quadratic.solutions import TwoPartSolution
from lindflow._steady.solution import Problem, Solution, along_chain, on_bond
from lindflow._types import EPS, Array

_FULLNESS = 1e26  # over the populations that the scattering can be expected to cause


class ScatteredSolution(TwoPartSolution):
    """The connected part is the state of a network without the pump, in which a reservoir stands for the scattering."""

    def __init__(self, equation: Equation, coherent: Coherent, inner: Solution, source_error: float) -> None:
        self._inner, contacts = inner, equation.network.contacts
        self._slack = source_error * math.fsum((equation.network.dephasing * coherent.populations).tolist())
        self._source_error = source_error
        inflows, errors = inner.inflows[: len(contacts.sites)].T
        errors = errors + np.minimum(source_error * contacts.rates * inner.populations[contacts.sites], self._slack)
        own_errors = (inner.population_error + source_error) * inner.populations
        super().__init__(equation, coherent, inner.populations, own_errors, Bounded(Twofold.of(inflows), errors))

    @lazy
    def _conserved(self) -> tuple[Array, Array]:
        """On a chain. Where a wave is reflected almost whole, these do not cancel as the amplitudes' products do."""
        network, count = self.network, len(self.network.contacts.sites)
        assert self.coherent is not None
        assert network.pump is not None
        entering, pumped = np.array([*map(network.on_sites, self.inflows[:count].T)]), self.coherent.pump_inflows()
        entering[:, network.pump != 0] += [
            pumped.values.high.real,
            pumped.errors + EPS * np.abs(pumped.values.high.real),
        ]
        sizes = network.on_sites(np.abs(self.inflows[:count, 0])) + np.abs(entering[0])
        entering[1] += EPS * (count + np.count_nonzero(network.pump)) * sizes
        return along_chain(network, entering)

    def bond_current(self, i: int, j: int) -> Estimate:
        direct = super().bond_current(i, j)
        if self.network.chain is None:
            return direct
        return min(direct, on_bond(self.network, self._conserved, i, j), key=lambda estimate: estimate.error)

    def bond_currents(self) -> tuple[Array, Array]:
        values, errors = super().bond_currents()
        if self.network.chain is None:
            return values, errors
        return np.where(self._conserved[1] < errors, self._conserved[0], values), np.minimum(self._conserved[1], errors)

    def _coherences(self, starts: Array, ends: Array, hoppings: Array) -> Bounded:
        """Its imaginary part, which is all that currents need."""
        if len(starts) == self.network.bond_count > 1:
            values, errors = self._inner.bond_currents()
        else:
            values, errors = np.array([self._inner.bond_current(*bond) for bond in zip(starts, ends)]).reshape(-1, 2).T
        roots = np.sqrt(self._inner.populations)
        slack = self._source_error * np.abs(hoppings) * roots[starts] * roots[ends]
        slack = slack if self.network.chain is None else np.minimum(slack, self._slack)
        return Bounded(Twofold.of(0.5j * values), errors / 2 + slack)

    def _energy_inflow(self, channels: Array) -> Bounded:
        network, roots = self.network, np.sqrt(self._inner.populations)
        sites, rates = network.contacts.sites[channels], network.contacts.rates[channels]
        slack = self._source_error * (rates * roots[sites]) @ (abs(network.sparse[sites]) @ roots)
        value, error = summed([self._inner.energy_inflow(channels), (0.0, slack)])
        return Bounded(exact(np.array(value)).values, np.array(error))

    def _block(self, sites: Array) -> Array:
        return self._inner.block(sites)

    def connected(self, sites: Array, error: float) -> Connected | None:
        assert self.coherent is not None
        found = self._inner.connected(sites, self._inner.population_error + self._source_error)
        if found is None or not self.network.is_dephased:
            return found
        pairs = nearby_pairs(self.network, self.coherent, sites, float(self.populations[sites].min()))
        return pairs and found._replace(anomalous=pairs.values, pair_errors=pairs.errors)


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
