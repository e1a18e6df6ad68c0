"""ρ and λ with collective baths or gain, by iterative refinement in `Twofold` or wide arithmetic."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lindflow._equation.arithmetic import Numbers, diagonal_matrix, doubles, is_wide, like, total
from lindflow._equation.estimates import UNDERFLOW, Declined
from lindflow._equation.moment_inverse import MomentSolver
from lindflow._equation.quadratic import Equation, Moments
from lindflow._equation.refinement import unblurred
from lindflow._equation.terms import adjoint
from lindflow._gradient.question import Question
from lindflow._gradient.whole import side_by_side
from lindflow._types import EPS

_MOST_STEPS = 200
Makers = Callable[[Equation], Iterable[Callable[[], MomentSolver]]]


class Refined(NamedTuple):
    values: Numbers
    error: float  # absolute, of every element


def _corrected(equation: Equation, inverse: MomentSolver, zero: Numbers, source: Numbers | None) -> Iterator[Refined]:
    """For this source, or else the baths' own; until the corrections stop shrinking."""
    values = like(zero, np.zeros((equation.network.size,) * 2))
    residual = like(zero, equation.source.toarray()) if source is None else source
    previous, last_digit = math.inf, 1e-20 * UNDERFLOW if is_wide(zero) else 16 * EPS**2
    if not doubles(residual).any():
        yield Refined(values, 0.0)
        return
    for step in range(_MOST_STEPS):
        tolerance = 1e-4 if step and not is_wide(zero) else 1e-11
        correction = inverse(Moments(residual if is_wide(zero) else residual.high), tolerance).normal
        size = float(np.abs(doubles(correction)).max())
        if not size < 0.3 * previous:
            return
        values, previous = unblurred(values + correction), size
        floor = last_digit * float(np.abs(doubles(values)).max())
        if step:
            yield Refined(values, 2 * size + floor)
        if size <= floor:
            return
        residual = equation.derivative(Moments(values), fed=source is None).normal
        residual = residual if source is None else residual + source


def _transposed_operator(question: Question, reverse: Equation, zero: Numbers) -> Numbers:
    """Oᵀ without rounding."""
    if not question.counts_baths:
        return like(zero, question.operator().T.toarray())
    rows, rates, _, inlets = reverse.channels
    owners = [block.owner for block in question.blocks if block.counted]
    counted = np.append(question.counted, [bath.owner in owners for bath in question.network.collectives])[inlets]
    absorbed = total([(rates, like(zero, (diagonal_matrix(-1.0 * counted) @ rows).toarray()))])
    return total([(rows.conj().T.tocsr(), absorbed)])


def refined_pairs(question: Question, makers: Makers, zero: Numbers) -> Iterator[tuple[float, Refined, Refined]]:
    """An occupation, ρ less that, and λᵀ; better and better, around one inverse after another."""
    network, failure = question.network, None
    forward = Equation(network)
    backward = forward if (reverse := adjoint(network)) is network else Equation(reverse)
    source = _transposed_operator(question, backward, zero)
    for make, make_backward in zip(makers(forward), makers(backward)):
        try:
            inverse = make()
            states = _corrected(forward, inverse, zero, None)
            responses = _corrected(backward, inverse if backward is forward else make_backward(), zero, source)
            for state, response in side_by_side(states, responses):
                yield forward.reference, state, response
                if state.error + response.error < UNDERFLOW:
                    return
        except Declined as reason:
            failure = reason
    if failure is not None:
        raise failure
