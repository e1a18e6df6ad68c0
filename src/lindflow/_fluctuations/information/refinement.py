"""Finding a state more and more precisely, until a function of it is right."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lindflow._dynamics.history import Snapshot
from lindflow._dynamics.motion import Motion
from lindflow._equation.estimates import PATIENCE_SECONDS, Estimate
from lindflow._equation.state import MomentAnswers, State, answers_of, connected_moments, rtol_of
from lindflow._errors import AccuracyError, TooLargeError
from lindflow._fluctuations.information import roots
from lindflow._fluctuations.information.formulas import Reduced
from lindflow._fluctuations.instant.blocks import Block, Known, block_of, in_doubles, in_high_precision, known, shaken
from lindflow._fluctuations.instant.holes import holes_if_fuller
from lindflow._fluctuations.origins import is_unique, may_hold, motion_of, wide_size
from lindflow._kernels.dense.products import hermitian_product
from lindflow._limits import fits_in_memory
from lindflow._model.system import network_of
from lindflow._model.terms import Term
from lindflow._steady.solve import steady_state
from lindflow._types import EPS, Array

Formula = Callable[[Reduced], Estimate]
_BRIEF_SECONDS = 0.5  # for telling a tiny value from one that vanishes
_FINE_RTOL = 1e-12
_UNDERFLOW = 1e-290
_SHAKE_MARGIN = 10  # errors that are alike in all elements do more harm than random ones
_solved: WeakKeyDictionary[State, State | None] = WeakKeyDictionary()


class _Attempt(NamedTuple):
    seconds: float
    make: Callable[[], Reduced | None]


def _reduced(state: State, found: Known) -> Reduced:
    """An evolution, or a share in dark modes, is right relative to the largest occupation only."""
    block, errors, _ = found
    absolute = getattr(answers_of(state), "absolute_error", 0.0)
    normal = absolute + errors.filled * (motion_of(state) is None)
    pairs = None if errors.anomalous is None else errors.anomalous + absolute
    return Reduced(block, errors._replace(filled=normal, vacant=normal, anomalous=pairs))


def _as_it_is(state: State, sites: Array, *, with_holes: bool = False) -> Reduced:
    return _reduced(state, in_doubles(state, sites, with_holes=with_holes))


def _by_holes(state: State, sites: Array) -> Reduced | None:
    fullest = sites[[state.populations[sites].argmax()]]
    try:
        return _as_it_is(state, sites, with_holes=True) if holes_if_fuller(state, fullest) else None
    except (AccuracyError, TooLargeError):
        return None


def _evolved_again(state: State, snapshot: Snapshot, sites: Array) -> Reduced | None:
    finer = snapshot.finer()
    return None if finer is None else _as_it_is(State(state.system, finer, gaussian=True, time=state.time), sites)


def _with_more_digits(state: State, sites: Array) -> Reduced | None:
    if not isinstance(answers_of(state), MomentAnswers):
        return None
    moments = connected_moments(state, sites, EPS)
    return _reduced(state, known(state, sites, moments))._replace(moments=moments)


def _solved_again(state: State, sites: Array) -> Reduced | None:
    if state not in _solved and rtol_of(state) > _FINE_RTOL and is_unique(state):
        _solved[state] = None
        with suppress(AccuracyError, TooLargeError):
            _solved[state] = steady_state(state.system, rtol=_FINE_RTOL)
    with suppress(AccuracyError):  # between leads, each block is solved when it is asked for
        if (finer := _solved.get(state)) is not None:
            return _as_it_is(finer, sites)
    return None


def _from_roots(motion: Motion, time: float, sites: Array) -> Reduced:
    found = roots.roots_at(motion, time, sites)

    def squared(factor: Array) -> tuple[Array, Array]:
        lengths = np.linalg.norm(factor, axis=1)
        errors = found.error * (lengths[:, None] + lengths + found.error) + 4 * EPS * np.outer(lengths, lengths)
        return hermitian_product(factor, factor), errors + found.blur

    filled, errors = squared(found.factors[0])
    block = block_of(filled, motion.whole.exchange_sign)
    if block.sign < 0:
        vacant, own = squared(found.factors[1])
        block, errors = block.with_holes(vacant, own < errors), np.minimum(errors, own)
    return Reduced(block, Block(errors, errors, block.sign), found)


def _in_doubles(state: State, sites: Array) -> list[_Attempt]:
    """A second run like the first counts as free: it serves every later question."""
    network, answers, own = network_of(state.system), answers_of(state), _Attempt(0.0, partial(_as_it_is, state, sites))
    if not isinstance(answers, Snapshot) or state.time is None:
        share = 3e-9 * float(network.size * (1 + may_hold(state, Term.PAIRING))) ** 3  # a tenth, as it is kept
        costs = {_with_more_digits: share, _by_holes: 0.0, _solved_again: min(10 * share, PATIENCE_SECONDS)}
        return [own, *(_Attempt(seconds, partial(make, state, sites)) for make, seconds in costs.items())]
    attempts = [own, _Attempt(0.0, partial(_evolved_again, state, answers, sites))]
    if wide_size(state) and fits_in_memory(400.0 * network.size**2):
        seconds = roots.seconds(network, state.time)
        comes_first = seconds < 1e-3 + 3e-9 * network.size * len(sites) ** 2 + 1e-7 * network.size**2
        make = partial(_from_roots, answers.motion, state.time, sites)
        attempts.insert(0 if comes_first else 2, _Attempt(seconds * (not comes_first), make))
    return attempts


def _by_shaking(formula: Formula, reduced: Reduced) -> Estimate:
    """Where terms cancel, so do most of their errors. What is left shows when the state is moved by its errors."""
    assert reduced.errors is not None
    zero = 0 * reduced.errors.filled
    exact = Block(zero, zero, reduced.block.sign)
    value, rounding = formula(Reduced(reduced.block, exact))
    moves = [abs(formula(Reduced(each, exact)).value - value) for each in shaken(reduced.block, reduced.errors)]
    return Estimate(value, rounding + _SHAKE_MARGIN * np.max(moves))


def _resolution(bits: int) -> float:
    """Of wide eigenvalues. A negativity just above its threshold comes out as 0 at every precision that misses it."""
    return 2.0 ** (-2 * bits / 3)


def _by_wide_shaking(formula: Formula, reduced: Reduced) -> Estimate:
    """The same without the formula's own rounding, and with every digit that the solver has."""
    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.multiprecision import widened

    assert reduced.errors is not None
    with precision(256):
        block = reduced.block.widened()
        if reduced.moments is not None:
            normal, pairs = (widened(each.high) + widened(each.low) for each in reduced.moments[:2])
            block = block_of(normal, block.sign, None if block.anomalous is None else pairs)
        value = formula(Reduced(block, None)).value
    with precision(192):
        moves = [float(abs(formula(Reduced(each, None)).value - value)) for each in shaken(block, reduced.errors)]
    return Estimate(float(value), _SHAKE_MARGIN * np.max(moves) + _resolution(256))


def _estimates(state: State, sites: Array, formula: Formula, affords: Callable[[float], bool]) -> Iterator[Estimate]:
    """The cheapest first."""
    found = []
    for seconds, make in _in_doubles(state, sites):
        if affords(seconds) and (reduced := make()) is not None:
            found.append(reduced)
            yield formula(reduced)
            yield _by_shaking(formula, reduced)

    from lindflow._kernels.precision.multiprecision import eigensystem_seconds

    modes, size = wide_size(state), len(sites) * (1 + may_hold(state, Term.PAIRING))
    if affords(2 * eigensystem_seconds(size, 192)) and (modes is None or 2 * size < modes):
        yield _by_wide_shaking(formula, min(found, key=lambda each: each.errors.filled.max() if each.errors else 0.0))
    if modes is not None and affords(eigensystem_seconds(modes, 384)):
        previous = None
        for bits, value in in_high_precision(state, sites, lambda block: formula(Reduced(block, None)).value):
            if previous is not None:
                yield Estimate(float(value), float(abs(value - previous)) + _resolution(bits))
                if not affords(eigensystem_seconds(modes, 2 * bits)):
                    return
            previous = value


@np.errstate(all="ignore")  # overflow and NaN show in the error estimate
def refined(state: State, sites: Array, formula: Formula, what: str, rtol: float, atol: float) -> float:
    """The formula's value to `rtol` or `atol`; or zero, if it cannot be told from zero and is below `rtol`."""
    best = Estimate(math.nan, math.inf)

    def may_vanish() -> bool:
        return abs(best.value) <= best.error <= rtol

    def affords(seconds: float) -> bool:
        return seconds <= (_BRIEF_SECONDS if may_vanish() else PATIENCE_SECONDS)

    for estimate in _estimates(state, sites, formula, affords):
        if estimate.error < best.error:
            best = estimate
        if abs(best.value) + best.error <= _UNDERFLOW:
            return 0.0
        if best.error <= max(rtol * abs(best.value), atol):
            return float(best.value)
    if may_vanish():
        return 0.0
    raise AccuracyError(
        f"{what} is {best.value:.3e} ± {best.error:.1e}, short of rtol = {rtol:g}, and this state cannot be found more "
        f"precisely. Pass atol={10 * best.error:.0e} to accept that."
    )
