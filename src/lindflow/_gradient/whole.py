"""The derivatives from the whole matrices ρ and λ, in bounded doubles or in balls.

The diagonals are kept apart. They are large and nearly constant, and only their differences matter.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lindflow._gradient.bounded import Bounded
from lindflow._gradient.question import Derivatives, Question
from lindflow._types import Array

T = TypeVar("T")


def side_by_side(states: Iterator[T], responses: Iterator[T]) -> Iterator[tuple[T, T]]:
    """Like `zip`, but the one that ends first stays at its last."""
    state, response = next(states, None), next(responses, None)
    while state is not None and response is not None:
        yield state, response
        better = next(states, None), next(responses, None)
        if better[0] is None and better[1] is None:
            return
        state, response = better[0] or state, better[1] or response


class Split(NamedTuple):
    """A Hermitian matrix."""

    coherences: Any  # with a zero diagonal
    high: Any  # the diagonal is high + low
    low: Any

    def above(self, level: Array | float, sites: Array) -> Any:
        return self.high[sites] - level + self.low[sites]

    def rise(self, starts: Array, ends: Array) -> Any:
        return (self.high[ends] - self.high[starts]) + (self.low[ends] - self.low[starts])


def contracted(
    question: Question,
    state: Split,
    adjoint: Split,
    product: Callable[[Array, Array], Any],
    bounded: Callable[[Any], Bounded],
) -> Derivatives:
    """`product(i, j)` gives elements of the adjoint's coherences times the state's."""
    taps, (starts, ends, _) = question.taps, question.network.bonds
    everywhere = np.arange(question.network.size)
    local = bounded(product(everywhere, everywhere))
    commutator = product(starts, ends) - product(ends, starts).conj()
    commutator = commutator + adjoint.coherences[starts, ends] * state.rise(starts, ends)
    commutator = commutator - state.coherences[starts, ends] * (adjoint.rise(starts, ends) + explicit_rise(question))

    blocks = []
    for block in question.blocks:
        sites, (rows, columns) = block.sites, np.meshgrid(block.sites, block.sites, indexing="ij")
        diagonal, excess = adjoint.above(-float(block.counted), sites), state.above(float(block.occupations[0]), sites)
        response = adjoint.coherences[rows, columns] + diagonal[:, None] * np.eye(len(sites))
        negated = product(rows, columns) + diagonal[:, None] * state.coherences[rows, columns] + response * excess
        blocks.append(tuple(map(bounded, block.derivatives(response, -negated))))
    return Derivatives(
        local.imag * -2.0,
        bounded(commutator) * 1j,
        -local.real,
        bounded(adjoint.above(-1.0 * taps.counted, taps.sites)).real,
        -bounded(state.above(taps.occupations, taps.sites)).real,
        tuple(blocks),
    )


def explicit_rise(question: Question) -> Array | float:
    """A bond's current depends on its own hopping, as if λ rose by 1 along it."""
    if question.bond is None:
        return 0.0
    (starts, ends, _), (i, j) = question.network.bonds, question.bond
    return 1.0 * ((starts == i) & (ends == j)) - ((starts == j) & (ends == i))
