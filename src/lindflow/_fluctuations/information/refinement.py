"""Finding a state more and more precisely, until a function of it is right."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lindflow._dynamics.history import Snapshot
from lindflow._dynamics.motion import Motion
from lindflow._equation.estimates import PATIENCE_SECONDS, Estimate
from lindflow._equation.state import State, answers_of
from lindflow._errors import AccuracyError, LindflowError
from lindflow._fluctuations.information import roots
from lindflow._fluctuations.information.formulas import Reduced
from lindflow._fluctuations.instant.blocks import LEAST_ERROR, Block, block_of, in_doubles, in_high_precision, shaken
from lindflow._fluctuations.origins import is_unique, wide_size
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
_MOST_MODES_BEFORE_SOLVERS = 100  # beyond, even the slowest steady solver beats the eigenmodes in high precision
_solved: WeakKeyDictionary[State, dict[str, State | None]] = WeakKeyDictionary()


class _Attempt(NamedTuple):
    seconds: float
    make: Callable[[], Reduced | None]


def _as_it_is(state: State, sites: Array) -> Reduced:
    block, scales, error = in_doubles(state, sites)
    absolute = getattr(answers_of(state), "absolute_error", 0.0)
    if state.time in (None, math.inf):
        return Reduced(block, scales * (error and max(error, LEAST_ERROR)) + absolute)
    return Reduced(block, 4 * EPS * scales + absolute)


def _evolved_again(state: State, snapshot: Snapshot, sites: Array) -> Reduced | None:
    finer = snapshot.finer()
    return None if finer is None else _as_it_is(State(state.system, finer, gaussian=True, time=state.time), sites)


def _solved_again(state: State, sites: Array, method: str) -> Reduced | None:
    solved = _solved.setdefault(state, {})
    if method not in solved and state.error > _FINE_RTOL and is_unique(state):
        try:
            solved[method] = steady_state(state.system, method=method, rtol=_FINE_RTOL)
        except LindflowError:
            solved[method] = None
    return None if (again := solved.get(method)) is None else _as_it_is(again, sites)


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
    return Reduced(block, errors, found)


def _in_doubles(state: State, sites: Array) -> list[_Attempt]:
    """A second run counts as free: it takes a few times as long as the first, and serves every later question."""
    network, answers, own = network_of(state.system), answers_of(state), _Attempt(0.0, partial(_as_it_is, state, sites))
    if not isinstance(answers, Snapshot) or state.time is None:
        cubic = 1e-8 * float(network.size) ** 3
        again = [_Attempt(cubic, partial(_solved_again, state, sites, "general"))]
        if (wide_size(state) or math.inf) > _MOST_MODES_BEFORE_SOLVERS:
            again.append(_Attempt(min(30 * cubic, PATIENCE_SECONDS), partial(_solved_again, state, sites, "auto")))
        return [own, *again]
    attempts = [own, _Attempt(0.0, partial(_evolved_again, state, answers, sites))]
    if wide_size(state) and fits_in_memory(400.0 * network.size**2):
        seconds = roots.seconds(network, state.time)
        comes_first = seconds < 1e-3 + 3e-9 * network.size * len(sites) ** 2 + 1e-7 * network.size**2
        make = partial(_from_roots, answers.motion, state.time, sites)
        attempts.insert(0 if comes_first else 2, _Attempt(seconds * (not comes_first), make))
    return attempts


def _widely(formula: Formula, block: Block, bits: int) -> Any:
    from lindflow._kernels.precision.integer_algebra import precision

    with precision(bits):
        return formula(Reduced(block.widened(), None)).value


def _by_shaking(formula: Formula, reduced: Reduced, *, wide: bool) -> Estimate:
    """Where terms cancel, so do most of their errors. What is left shows when the state is moved by its errors."""
    assert reduced.errors is not None
    blocks, exact = shaken(reduced.block, reduced.errors), 0 * reduced.errors
    if wide:
        value, rounding = _widely(formula, reduced.block, 256), 0.0
        others = [_widely(formula, each, 192) for each in blocks]
    else:
        value, rounding = formula(Reduced(reduced.block, exact + _UNDERFLOW))
        others = [formula(Reduced(each, exact)).value for each in blocks]
    return Estimate(float(value), rounding + _SHAKE_MARGIN * np.max([float(abs(each - value)) for each in others]))


def _estimates(state: State, sites: Array, formula: Formula, affords: Callable[[float], bool]) -> Iterator[Estimate]:
    """The cheapest first."""
    known = []
    for seconds, make in _in_doubles(state, sites):
        if affords(seconds) and (reduced := make()) is not None:
            known.append(reduced)
            yield formula(reduced)
            yield _by_shaking(formula, reduced, wide=False)

    from lindflow._kernels.precision.multiprecision import eigensystem_seconds

    modes, size = wide_size(state), len(sites) * (1 + (Term.PAIRING in network_of(state.system).terms))
    if affords(2 * eigensystem_seconds(size, 192)) and (modes is None or 2 * size < modes):
        yield _by_shaking(formula, min(known, key=lambda each: each.uncertainty(each.block.filled)), wide=True)
    if modes is not None and affords(eigensystem_seconds(modes, 384)):
        previous = None
        for bits, value in in_high_precision(state, sites, lambda block: formula(Reduced(block, None)).value):
            if previous is not None:
                yield Estimate(float(value), float(abs(value - previous)))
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
