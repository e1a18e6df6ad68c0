"""Trying the methods on one connected part, and judging what they give."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lindflow._equation.estimates import PATIENCE_SECONDS, UNDERFLOW, Declined
from lindflow._equation.methods import Method, cost_of, name_of
from lindflow._errors import TooLargeError
from lindflow._gradient.baths import Baths, Taps
from lindflow._gradient.bounded import Bounded
from lindflow._gradient.methods import CHOOSER
from lindflow._gradient.question import Derivatives, Question
from lindflow._model.network import Contacts, Network
from lindflow._steady.certified import Certified
from lindflow._types import EPS

_WITHIN_KIND = 1e-5
_BRIEF_SECONDS = 2.0  # for entries that are negligible beside the largest, but not beside those of their own kind


class Entries(NamedTuple):
    onsite: Bounded
    bonds: Bounded
    dephasing: Bounded
    rates: Bounded  # one for each slot of the whole system
    occupations: Bounded


class Found(NamedTuple):
    entries: Entries
    extremes: list[tuple[float, float]]  # the largest entry and the largest error of each kind
    method: str

    @property
    def largest(self) -> float:
        return max(largest for largest, _ in self.extremes)

    @property
    def error(self) -> float:
        return max(error for _, error in self.extremes)


def judged(entries: Entries, method: str) -> Found:
    return Found(entries, [kind.extremes() for kind in entries], method)


def _zeros(network: Network) -> tuple[Bounded, Bounded, Bounded]:
    return Bounded(np.zeros(network.size)), Bounded(np.zeros(network.bond_count)), Bounded(np.zeros(network.size))


def _vanishing(question: Question, baths: Baths) -> Found:
    rates, occupations = (Bounded(np.zeros(each.count)) for each in (baths.rates, baths.occupations))
    return judged(Entries(*_zeros(question.network), rates, occupations), question.method)


def _entries(question: Question, baths: Baths, found: Derivatives) -> Entries:
    taps = question.taps
    by_rate = found.responses * found.deficits + found.dephasing[taps.sites]
    rates = by_rate.collected(taps.rate_slots, baths.rates.count)
    occupations = (found.responses * taps.rates).collected(taps.occupation_slots, baths.occupations.count)
    for block, (_, by_rate, by_occupation) in zip(question.blocks, found.blocks):
        by_rate = -by_rate if block.occupations[0] < 0 else by_rate
        slots, by_rate = block.rate_slots.ravel(), Bounded(by_rate.value.ravel(), by_rate.errors.ravel())
        rates += by_rate.real.collected(slots, baths.rates.count)
        if block.rates.ndim > 1:
            rates += by_rate.imag.collected(slots, baths.rates.count) * 1j
        occupations += by_occupation.real.collected(block.occupation_slots, baths.occupations.count)
    _sharpen_worst(occupations, question.trace)
    return Entries(found.onsite, found.bonds, found.dephasing, rates, occupations * baths.occupations.named)


def _sharpen_worst(occupations: Bounded, trace: float) -> None:
    """Raising all occupations by 1 adds the identity to ρ, so the derivatives by them add up to the trace of O."""
    worst = occupations.error.argmax()
    others = occupations[np.arange(len(occupations.value)) != worst]
    value, error = trace - others.value.sum(), others.error.sum() + EPS * (np.abs(others.value).sum() + abs(trace))
    if error < occupations.error[worst]:
        occupations.value[worst], occupations.error[worst] = value, error


def _in_equilibrium(question: Question, found: Derivatives) -> Derivatives:
    """Where ρ is a multiple of the identity, only λ counts."""
    network, taps, level = question.network, question.taps, question.network.levels[0]
    blocks = [
        (response, response * (block.occupations - level), by_occupation)
        for block, (response, _, by_occupation) in zip(question.blocks, found.blocks)
    ]
    return Derivatives(
        *_zeros(network), found.responses[: len(taps.sites)], Bounded(taps.occupations - level), tuple(blocks)
    )


def _biased(question: Question) -> Question:
    """The methods need a bias, and λ does not depend on it. A lone bath is cut in two for that."""
    network, taps = question.network, question.taps
    if len(network.contacts.sites) == 1:
        lone = np.flatnonzero(taps.rates)[0]
        taps = Taps(*(np.append(column, column[lone]) for column in taps))
        taps = taps._replace(rates=taps.rates / 2)
    is_open = taps.rates > 0
    taps = taps._replace(occupations=1.0 * (np.arange(len(is_open)) == is_open.argmax()))
    contacts = Contacts(taps.sites[is_open], taps.rates[is_open], taps.occupations[is_open], np.arange(is_open.sum()))
    problem = question.problem._replace(network=replace(network, contacts=contacts))
    solved = Certified(problem, "auto")
    return question._replace(problem=problem, solution=solved.solution, method=solved.method, taps=taps)


def _without_adjoint(question: Question, baths: Baths) -> Found | None:
    """Where all baths are counted or none is, λ is a multiple of the identity."""
    network, taps = question.network, question.taps
    if not question.counts_baths:
        return None
    if question.blocks:
        if len({*taps.counted.tolist(), *(each.counted for each in question.blocks)}) == 1:
            return _vanishing(question, baths)
        return None
    if len(set(question.counted.tolist())) > 1:
        return None
    responses = Bounded(1.0 * taps.counted - question.counted[0])
    found = Derivatives(*_zeros(network), responses, question.deficits(question.solution))
    return judged(_entries(question, baths, found), question.method)


def _is_sharp(question: Question, found: Found) -> bool:
    """Whether each kind of entry has digits of its own too, unless it is far below what its units suggest."""
    (onsite, bonds, *others), network = found.extremes, question.network
    if not found.error <= question.problem.rtol * found.largest:
        return False
    rtol = max(question.problem.rtol, _WITHIN_KIND)
    kinds = [(max(onsite[0], bonds[0]), max(onsite[1], bonds[1])), *others]
    if all(error <= rtol * largest for largest, error in kinds):
        return True
    bias, energy = float(np.ptp(network.levels)), network.spectral_width + float(network.damping.max())
    flow = max(bias * kinds[3][0], energy * kinds[0][0], UNDERFLOW / rtol)
    expected = [flow / energy] * 3 + [flow / bias if bias else math.inf]
    return all(error <= rtol * max(own, floor) for (own, error), floor in zip(kinds, expected))


def _candidates(question: Question) -> Iterator[Method[Question, Iterator[Derivatives]]]:
    """The state's own method if it applies, and then the others. With weights "precise" may be far dearer."""
    job, own = f"The gradient of {question.network.size:,} sites", CHOOSER.named(question.method)
    cost = cost_of(own, question)
    if cost is None or (question.method == "precise" and question.weights is not None and cost > _BRIEF_SECONDS):
        yield from CHOOSER.candidates(question, "auto", job)
        return
    yield from CHOOSER.candidates(question, question.method, job)
    with suppress(TooLargeError):
        yield from (method for method in CHOOSER.candidates(question, "auto", job) if method is not own)


def best_gradient(question: Question, baths: Baths, failures: list[str]) -> Found | None:
    """The first that is sharp, or else the one with the smallest error. Notes in `failures` what fell short."""
    found = _without_adjoint(question, baths)
    if found is not None and found.error <= question.problem.rtol * found.largest:
        return found
    if (found := _by_methods(question, baths, failures)) is None or found.largest > UNDERFLOW / EPS:
        return found
    if baths.occupations.count == 1 and not found.error:  # the one derivative is the trace of O
        return found
    is_flowing = len(question.network.levels) < 2 or question.solution.throughput > UNDERFLOW / EPS
    if found.method == "precise" and found.largest <= found.error < UNDERFLOW and is_flowing:
        return _vanishing(question, baths)  # by symmetry, as the current into a dead end does
    return judged(found.entries._replace(onsite=found.entries.onsite + Bounded(0.0, UNDERFLOW)), found.method)


def _by_methods(question: Question, baths: Baths, failures: list[str]) -> Found | None:
    rtol, best = question.problem.rtol, None
    posed = question if len(question.network.levels) > 1 or question.problem.is_widened else _biased(question)
    for tried, method in enumerate(_candidates(posed)):
        name, found = name_of(method), None
        is_good = best is not None and (best.error <= rtol * best.largest or best.largest + best.error < UNDERFLOW)
        if tried and (method.cost(posed) or 0.0) > (_BRIEF_SECONDS if is_good else PATIENCE_SECONDS):
            break
        try:
            for derivatives in method.solve(posed):
                derivatives = derivatives if posed is question else _in_equilibrium(question, derivatives)
                found = judged(_entries(question, baths, derivatives), name)
                if _is_sharp(question, found):
                    return found
                best = found if best is None or found.error <= max(best.error, rtol * found.largest) else best
        except Declined as reason:
            failures.append(f"{name!r}: {reason}")
        else:
            reason_text = "no convergence" if found is None else f"error {found.error:.1e} beside {found.largest:.1e}"
            failures.append(f"{name!r}: {reason_text}")
        if name == "precise" and found is not None:
            break
    return best
