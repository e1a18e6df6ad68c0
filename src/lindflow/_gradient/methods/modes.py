"""Chains without dephasing: one more pass over the state's eigenmodes, O(L²) time and O(L) memory."""

from collections.abc import Iterator

import numpy as np

from lindflow._gradient.bounded import Bounded
from lindflow._gradient.chains import from_products
from lindflow._gradient.question import Derivatives, Question
from lindflow._kernels.threads import in_parallel
from lindflow._steady.methods import modes as steady
from lindflow._types import Array

TREATS, NEEDS = steady.TREATS, steady.NEEDS


def cost(question: Question) -> float | None:
    return steady.cost(question.problem)


def memory(question: Question) -> float:
    return 2 * steady.memory(question.problem)


def solve(question: Question) -> Iterator[Derivatives]:
    from lindflow._kernels.chains.mode_products import multiply_modes
    from lindflow._kernels.chains.tridiagonal import mode_slices

    network, solution = question.network, question.solution
    solution = solution if isinstance(solution, steady.ModeSolution) else steady.solve(question.problem)
    modes, contacts = solution.modes, network.contacts
    feed = network.on_sites(contacts.rates * (contacts.occupations - question.far_level(solution)))
    adjoint = question.feeds() * [[1.0], [-1.0]] if question.weights is None else question.weights
    sources = np.vstack([feed, adjoint]).take(modes.chain.order, axis=1) / modes.unit

    def part(piece: slice) -> Array:
        return np.vstack(
            multiply_modes(modes.diagonal, modes.hopping, modes.energies, piece.start, piece.stop, sources)
        )

    sums = np.zeros((2 * len(sources) + 5, network.size))
    for found in in_parallel(part, mode_slices(network.size, network.size), "Gradient"):
        sums += found
    diagonals = Bounded(sums[: len(sources)], sums[len(sources) : -5])
    real, imaginary, across, real_errors, errors = sums[-5:]
    products = Bounded(real, real_errors), Bounded(imaginary, errors), Bounded(across, errors)[1:]
    yield from_products(question, solution, diagonals[0], diagonals[1:], products)
