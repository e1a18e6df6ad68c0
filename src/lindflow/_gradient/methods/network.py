"""Damping on every site: the resistor network with the fields reversed, and one sweep at each frequency. O(L)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.terms import adjoint
from lindflow._gradient.bounded import Bounded, either
from lindflow._gradient.local_products import Local, bond_response, local_products
from lindflow._gradient.question import Derivatives, Question
from lindflow._gradient.whole import explicit_rise
from lindflow._model.support import ALWAYS
from lindflow._steady.methods import network as steady
from lindflow._steady.windows import Banded, finer
from lindflow._types import EPS, Array

TREATS, NEEDS = ALWAYS, steady.NEEDS
_FAINT = 2.0**-250  # a terminal that is joined this weakly acts as a source of current


def cost(question: Question) -> float | None:
    return steady.cost(question.problem)


def memory(question: Question) -> float:
    return steady.memory(question.problem) + 400.0 * question.network.size


class _Potential(NamedTuple):
    """Σ levels_l shares_l in the banded order, where the shares are not negative and add up to 1."""

    levels: Array
    shares: Array

    def above(self, level: Array | float, places: Array | slice) -> tuple[Array, Array]:
        """The potential less a level, and the size of its terms."""
        terms = (self.levels[:, None] - level) * self.shares[:, places]
        return terms.sum(axis=0), np.abs(terms).sum(axis=0)

    def rise(self, starts: Array | slice, ends: Array | slice) -> Bounded:
        """Measured from the level with the largest share, whose own differences would be lost in rounding."""
        first, second = self.shares[:, starts], self.shares[:, ends]
        nearest = np.where(first[0] > first[1], *self.levels) if len(first) == 2 else self.levels[first.argmax(axis=0)]
        offsets = self.levels[:, None] - nearest
        sizes = np.einsum("lk,lk->k", np.abs(offsets), second + first)
        return Bounded(np.einsum("lk,lk->k", offsets, second - first), 8 * EPS * sizes)


def _adjoint_potential(question: Question, solution: steady.ResistorSolution) -> tuple[_Potential, float]:
    """The potential v of λ, and its relative error."""
    network, banded, feeds = question.network, solution.banded, question.feeds()
    if question.counts_baths and not steady.is_directed(network) and len(solution.levels.sources) == 2:
        for values, sources in (([0.0, -1.0], feeds), ([-1.0, 0.0], feeds[::-1])):
            if np.array_equal(sources, solution.levels.sources):
                return _Potential(np.array(values), solution.potentials), solution.drift

    leaks, levels = np.zeros((network.size, 2 if question.counts_baths else 3)), np.array([0.0, -1.0])
    dephasing = np.maximum(network.dephasing, steady.LEAST_DEPHASING * network.rates)
    gain = (network.rates / dephasing + 1) / banded.unit
    leaks[:, :2] = (feeds * gain).T[banded.order]
    if not question.counts_baths:
        source = bond_response(question) if question.weights is None else (question.weights * gain)[banded.order]
        scale = _FAINT * min(1.0, leaks[:, 0].max()) / (np.abs(source).max() or 1.0)
        leaks[:, 1:], levels = np.maximum([source, -source], 0.0).T * scale, np.array([0.0, 1.0, -1.0]) / scale

    reverse = adjoint(network) if steady.is_directed(network) else network
    tolerance = banded.tolerance if solution.coarser is None else solution.coarser
    plan = banded if reverse is network and solution.coarser is None else Banded(reverse, tolerance)
    shares, steepness = steady.potentials_of(plan, leaks.copy())
    drift = 0.0
    if steepness > 100 * plan.reach or solution.coarser is not None:  # as for the state, long jumps may matter
        coarse, (shares, _) = shares, steady.potentials_of(Banded(reverse, finer(tolerance)), leaks)
        drift = steady.drift_between(coarse, shares)
    if not question.counts_baths and not shares[1:].max() < EPS:
        raise Declined("the populations relax too slowly")
    return _Potential(levels, shares), drift


def solve(question: Question) -> Iterator[Derivatives]:
    taps, solution = question.taps, question.solution
    solution = solution if isinstance(solution, steady.ResistorSolution) else steady.ResistorSolution(question.problem)
    banded, state = solution.banded, _Potential(solution.levels.occupations, solution.potentials)
    response, drift = _adjoint_potential(question, solution)
    accuracy = solution.accuracy + solution.drift + drift
    found: Local = local_products(question, banded, state.rise, response.rise, 4 * accuracy, explicit_rise(question))

    places = banded.position[taps.sites]
    potentials, sizes = response.above(-1.0 * taps.counted, places)
    errors = accuracy * sizes
    if question.bond is not None:  # the two halves of its source see the same conductances, and nearly cancel
        errors *= np.abs(response.levels @ response.shares).max() / (np.abs(response.levels) @ response.shares).max()
        errors += (accuracy - 10 * banded.tolerance) * sizes
    responses = Bounded(potentials, errors) + found.adjoint[places]
    potentials, sizes = state.above(taps.occupations, places)
    deficits, own = -(Bounded(potentials, accuracy * sizes) + found.state[places]), question.deficits(solution)
    yield Derivatives(
        found.onsite[banded.position],
        found.bonds,
        found.dephasing[banded.position],
        responses,
        either(own.error < deficits.error, own, deficits),
    )
