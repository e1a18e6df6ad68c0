"""The current through a uniform chain, where ρ and λ are both tridiagonal: O(L)."""

from collections.abc import Iterator

import numpy as np

from lindflow._gradient.bounded import Bounded
from lindflow._gradient.question import Derivatives, Question, on_chain_bonds
from lindflow._steady.methods import closed_form as steady
from lindflow._types import EPS

TREATS, NEEDS = steady.TREATS, steady.NEEDS
_ROUNDING = 24 * EPS


def cost(question: Question) -> float | None:
    if not question.counts_baths:
        return None
    return 0.0 if isinstance(question.solution, steady.ClosedForm) else steady.cost(question.problem)


def memory(question: Question) -> float:
    return 2 * steady.memory(question.problem)


def solve(question: Question) -> Iterator[Derivatives]:
    network, taps, solution = question.network, question.taps, question.solution
    solution = solution if isinstance(solution, steady.ClosedForm) else steady.solve(question.problem)
    circuit, size, chain = solution.circuit, network.size, network.chain
    assert chain is not None
    near = int(question.counted[solution.ends[1]])  # the end that is counted
    conductance, current = 1 / circuit.resistance, circuit.current * (1 - 2 * near)

    # The current is the bias over a sum of resistances, of which each bond has (2κ + γ of the ends it touches) / J².
    by_broadening = -(conductance / circuit.J) * (current / circuit.J)
    dephasing = np.full(size, 2 * by_broadening * (size > 1))
    dephasing[chain.order[[0, -1]]] /= 2
    by_hopping = -2 * by_broadening / circuit.J
    along = np.full(size - 1, 2 * circuit.dephasing * by_hopping)
    along[:1] += circuit.rate[0] * by_hopping
    along[-1:] += circuit.rate[1] * by_hopping

    places = chain.position[taps.sites]
    to_ends = circuit.to_reservoir(0, places), circuit.to_reservoir(1, size - 1 - places)
    responses = conductance * np.where(taps.counted, to_ends[near], -to_ends[1 - near])
    yield Derivatives(
        Bounded(np.zeros(size)),
        on_chain_bonds(
            network, Bounded(along, _ROUNDING * abs(by_hopping) * (2 * circuit.dephasing + sum(circuit.rate)))
        ),
        Bounded(dephasing, 2 * _ROUNDING * abs(by_broadening) * (size > 1)),
        Bounded(responses, _ROUNDING * np.abs(responses)),
        question.deficits(solution),
    )
