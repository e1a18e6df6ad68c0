"""The cumulants and moments of a uniform fermion chain with dephasing, from its closed forms."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.inverse import Inverse
from lindflow._fluctuations.counting.counted_baths import Uncertain
from lindflow._fluctuations.many_body.one_body import OneBodyEquation, straightened
from lindflow._fluctuations.many_body.reach import require_reach
from lindflow._model.network import Network
from lindflow._types import EPS, Array
from lindflow.paper._circuit import Circuit, circuit_of
from lindflow.paper._fermions import FermionChain, Tridiagonal, exact

HIGHEST_MOMENT = 200


def circuit_if_closed(network: Network) -> Circuit | None:
    return network.planned(circuit_of) if network.exchange_sign < 0 and not network.collectives else None


def _matrix(parts: Tridiagonal, J: float) -> Array:
    diagonal, currents = (np.array([float(value) for value in part]) for part in parts)
    lower = np.diag(1j * currents / J, -1)
    return np.diag(diagonal) + lower + lower.conj().T


def _relaxation(network: Network, circuit: Circuit) -> tuple[float, float]:
    """The term of f3 that does not close, and its error. 𝓛 is symmetric, so it can be had from either side."""
    chain, equation = FermionChain(circuit), OneBodyEquation(straightened(network))
    kicks = [_matrix(each, circuit.J) for each in (chain.kick(), chain.mirrored().kick().mirrored())]
    terms = [other * track for kick, other in (kicks, kicks[::-1]) for track in equation.solve(kick)]
    values = [float(each.sum().real) for each in terms]
    return values[0], 4 * float(np.ptp(values)) + 8 * EPS * float(np.abs(terms[0]).sum() + np.abs(terms[2]).sum())


def taylor(network: Network, circuit: Circuit, site: int, order: int) -> Iterator[Uncertain]:
    """θ_1 … θ_order at the bath on this site, for an order up to 3."""
    assert network.chain is not None
    chain, third, error = FermionChain(circuit), 0, 0.0
    if order == 3 and circuit.occupation[0] != circuit.occupation[1]:
        seconds, memory = 2 * Inverse.cost(network), Inverse.memory(network) + 150.0 * network.size**2
        require_reach(
            f"Order 3 with dephasing on {network.size:,} sites",
            network.size,
            lambda size: (seconds * (size / network.size) ** 3, memory * (size / network.size) ** 2),
        )
        error = np.inf
        with suppress(Declined, OverflowError), np.errstate(all="ignore"):
            value, error = _relaxation(network, circuit)
            third = chain.third_without_relaxation() + exact(value)
    signs = (-1.0 if network.chain.position[site] else 1.0) ** np.arange(1, 4)
    values = np.array([float(each) for each in chain.cumulants(third)]) * signs / [1, 2, 6]
    errors = 8 * EPS * np.abs(values) + [0, 0, error * abs(circuit.occupation[0] - circuit.occupation[1]) ** 3]
    yield Uncertain(values[:order], errors[:order])
