"""Chains with weak or patchy dephasing: the state's resistor network with other sources, then a pass over its modes."""

from collections.abc import Iterator

import numpy as np

from lindflow._gradient.bounded import Bounded
from lindflow._gradient.chains import from_products
from lindflow._gradient.question import Derivatives, Question
from lindflow._steady.methods import residues as steady
from lindflow._types import Array

TREATS, NEEDS = steady.TREATS, steady.NEEDS


def cost(question: Question) -> float | None:
    return steady.cost(question.problem)


def memory(question: Question) -> float:
    return steady.memory(question.problem)


def _mixed(factors: Array, shares: Array, errors: Array) -> Bounded:
    return Bounded(factors @ shares, np.abs(factors) @ errors)


def solve(question: Question) -> Iterator[Derivatives]:
    known = question.solution
    solution = known if isinstance(known, steady.ResidueSolution) else steady.solve(question.problem)
    iterates = solution.iterates
    yield from _derivatives(question, solution)
    if iterates:  # elimination has somewhat tighter bounds
        yield from _derivatives(question, steady.solve(question.problem, may_iterate=False))


def _derivatives(question: Question, solution: steady.ResidueSolution) -> Iterator[Derivatives]:
    from lindflow._kernels.chains.residue_products import add_products

    network, weights = question.network, question.weights
    poles, offsets = solution.poles, solution.levels.occupations - question.far_level(solution)
    if weights is None:
        feeds, signs = question.feeds(), np.array([[1.0, 0.0], [0.0, -1.0]])
    else:
        feeds, signs = np.maximum([weights, -weights], 0.0), np.array([[1.0, -1.0]])
    feeds = feeds[:, poles.chain.order] / poles.unit
    state, adjoint = _mixed(offsets, solution.shares, solution.errors), _mixed(signs, *solution.response_to(feeds))

    diagonals, dephasing = (state, adjoint[-1]), solution.dephasing
    values, errors = np.array([each.value for each in diagonals]), np.array([each.error for each in diagonals])
    sources = np.array([offsets @ solution.sources, signs[-1] @ feeds]) + dephasing * values
    sizes = np.array([np.abs(offsets) @ solution.sources, np.abs(signs[-1]) @ feeds]) + dephasing * np.abs(values)
    accuracy, sums = 4 * poles.accuracy, np.zeros((5, network.size))
    for batch in poles.batches():
        add_products(batch, sources, accuracy * sizes + dephasing * errors, values, accuracy, sums)
    real, imaginary, across, local, on_bonds = sums
    products = Bounded(-real, local + errors[0] * errors[1]), Bounded(imaginary, local), Bounded(across, on_bonds)[1:]
    yield from_products(question, solution, adjoint, *products)
