"""Any network, O(L³): ρ and λ are refined side by side, around one approximate inverse if H is real."""

from collections.abc import Iterator

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.terms import adjoint
from lindflow._gradient.bounded import Bounded
from lindflow._gradient.question import Derivatives, Question
from lindflow._gradient.whole import Split, contracted, side_by_side
from lindflow._kernels.precision.twofold import Twofold, two_sum
from lindflow._model.support import ALWAYS, BATHS
from lindflow._progress import progress
from lindflow._steady.methods import general as steady
from lindflow._types import EPS, Array

TREATS = ALWAYS | BATHS
NEEDS = ""


def cost(question: Question) -> float:
    return 2 * steady.cost(question.problem)


def memory(question: Question) -> float:
    return 2 * steady.memory(question.problem)


def _split(high: Array, low: Array, error: float, level: float = 0.0) -> Split:
    coherences = high.copy()
    np.fill_diagonal(coherences, 0.0)
    head, lost = two_sum(high.diagonal().real, level)
    return Split(Bounded(coherences, error), Bounded(head), Bounded(low.diagonal().real, error) + lost)


def _multiplied(question: Question, state: Split, response: Split) -> Derivatives:
    left, right = response.coherences, state.coherences
    values, sums, lengths = left.value @ right.value, [], []
    for factor in (left, right):
        sizes = np.abs(factor.value)
        sums.append(sizes.sum(axis=1) + factor.error * len(sizes))
        lengths.append(np.sqrt(np.vecdot(sizes, sizes)))

    def product(rows: Array, columns: Array) -> Bounded:
        rounding = 8 * EPS * lengths[0][rows] * lengths[1][columns]
        return Bounded(values[rows, columns], sums[0][rows] * right.error + left.error * sums[1][columns] + rounding)

    return contracted(question, state, response, product, lambda values: values)


def _with_collectives(question: Question) -> Iterator[Derivatives]:
    from lindflow._equation.moment_inverse import inverses
    from lindflow._gradient.collective import refined_pairs

    with progress(f"Gradient of {question.network.size:,} sites") as task:
        pairs = refined_pairs(question, lambda equation: inverses(equation, task), Twofold.of(np.zeros(1)))
        for level, (state, error), (response, response_error) in pairs:
            transposed = _split(response.high.conj(), response.low, response_error)
            yield _multiplied(question, _split(state.high, state.low, error, level), transposed)


def solve(question: Question) -> Iterator[Derivatives]:
    return _with_collectives(question) if question.problem.is_widened else _with_contacts(question)


def _with_contacts(question: Question) -> Iterator[Derivatives]:
    network, failure = question.network, None
    reverse, lowest = adjoint(network), float(network.levels[0])
    occupations = np.array(two_sum(network.contacts.occupations, -lowest))
    emptied = np.array([-1.0 * question.counted, np.zeros(len(question.counted))])
    source = None if question.counts_baths else question.operator().conj()
    with progress(f"Gradient of {network.size:,} sites") as task:
        for build, build_reverse in zip(steady.inverses(network, task), steady.inverses(reverse, task)):
            try:
                inverse = build()
                states = steady.corrected(network, inverse, occupations)
                responses = steady.corrected(
                    reverse, inverse if reverse is network else build_reverse(), emptied, source
                )
                for state, response in side_by_side(states, responses):
                    yield _multiplied(question, _split(*state, lowest), _split(response[0].conj(), *response[1:]))
            except Declined as reason:
                failure = reason
    if failure is not None:
        raise failure
