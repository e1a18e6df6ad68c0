"""Chains without dephasing: one more pass over the state's eigenmodes, O(L²) time and O(L) memory."""

from collections.abc import Iterator

import numpy as np

from lindflow._gradient.bounded import Bounded
from lindflow._gradient.chains import from_products
from lindflow._gradient.question import Derivatives, Question
from lindflow._kernels.threads import in_parallel, slices
from lindflow._steady.methods import modes as steady
from lindflow._types import Array

TREATS, NEEDS = steady.TREATS, steady.NEEDS
_MODES_AT_ONCE = 48


def cost(question: Question) -> float | None:
    return steady.cost(question.problem)


def memory(question: Question) -> float:
    return 2 * steady.memory(question.problem)


def solve(question: Question) -> Iterator[Derivatives]:
    from lindflow._kernels.chains.mode_products import multiply_modes

    network, solution = question.network, question.solution
    solution = solution if isinstance(solution, steady.ModeSolution) else steady.solve(question.problem)
    modes, contacts = solution.modes, network.contacts
    feed = network.on_sites(contacts.rates * (contacts.occupations - question.far_level(solution)))
    adjoint = question.feeds() * [[1.0], [-1.0]] if question.weights is None else question.weights
    sources = np.vstack([feed, adjoint]).take(modes.chain.order, axis=1) / modes.unit

    def part(piece: slice) -> tuple[Array, Array]:
        return multiply_modes(modes.diagonal, modes.hopping, modes.energies, piece.start, piece.stop, sources)

    # Modes are rounded independently, so the errors of whole groups of them add in squares.
    values, largest, summed = np.zeros((3, len(sources) + 3, network.size))
    for more, more_errors in in_parallel(part, slices(network.size, _MODES_AT_ONCE), "Gradient"):
        values += more
        largest, summed = np.maximum(largest, more_errors), summed + more_errors
    sums = Bounded(values, np.sqrt(largest) * np.sqrt(summed))  # no less than that, and it cannot underflow
    yield from_products(question, solution, sums[1:-3], sums[0] * sums[-4] - sums[-3], sums[-2], sums[-1, 1:])
