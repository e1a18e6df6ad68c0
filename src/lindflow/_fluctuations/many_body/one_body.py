"""The SPDM's equation on a chain, for the sources that fluctuations put into it."""

from dataclasses import replace

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.inverse import Inverse, first_tolerance
from lindflow._equation.terms import exact_derivative
from lindflow._fluctuations.many_body.few_body import Tracks
from lindflow._model.network import Chain, Network
from lindflow._progress import Task
from lindflow._types import EPS, Array


def straightened(network: Network) -> Network:
    """The same chain with its sites in order, in the gauge in which every hopping is −|H_j,j+1|."""
    chain, order = network.chain, np.arange(network.size)
    assert chain is not None
    return replace(
        network,
        source=Chain(chain.onsite, -np.abs(chain.hopping), order, order),
        dephasing=network.dephasing[chain.order],
        contacts=network.contacts._replace(sites=chain.position[network.contacts.sites]),
    )


def gauge_factor(chain: Chain, rows: list[int], columns: list[int]) -> complex:
    """What turns an element between these places on the straightened chain into one of the chain itself."""
    factor = 1 + 0j
    for row, column in zip(rows, columns):
        hoppings = chain.hopping[min(row, column) : max(row, column)]
        turn = complex(np.prod(-hoppings / np.abs(hoppings)))
        factor *= turn if row < column else turn.conjugate()
    return factor


class OneBodyEquation:
    def __init__(self, network: Network) -> None:
        self._network, self._inverse = network, Inverse(network, Task("", None))

    def solve(self, source: Array) -> Tracks:
        """𝓛⁻¹ of a Hermitian matrix."""
        scale = np.abs(source).max() or 1.0
        source = source / scale + 0j
        solution, previous = self._inverse(source, first_tolerance(self._network)), np.inf
        while True:
            correction = self._inverse(source + exact_derivative(self._network, solution), 1e-4)
            size = np.abs(correction).max() / (np.abs(solution).max() or 1.0)
            if size <= EPS or not size < previous / 3:
                if not size <= 1e-14:
                    raise Declined("the refinement did not converge")
                return (solution + correction) * scale, solution * (scale * (1 - 2 * EPS))
            solution, previous = solution + correction, size
