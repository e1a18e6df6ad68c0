"""The stationary amplitudes and moments of `quadratic`, by iterative refinement in `Twofold` or wide arithmetic.

The size of the last correction is the error estimate. It is taken site by site, so that a population of 1e-80 beside
one of 1 is vouched for as soon as the inverse treats it well.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lindflow._equation.arithmetic import Numbers, doubles, is_wide, like, twofold
from lindflow._equation.estimates import UNDERFLOW, Declined
from lindflow._equation.inverse import LARGE
from lindflow._equation.moment_inverse import MomentSolver
from lindflow._equation.quadratic import Equation, Moments
from lindflow._kernels.precision.twofold import Twofold
from lindflow._types import EPS, Array

_MOST_STEPS = 200
_WIDE = 16  # sites of a channel, beyond which their errors add up to much less than their sum
_GAP = 1e-200  # no single hop takes a population from here into the underflow, so what lies there is truly zero


class Amplitudes(NamedTuple):
    values: Numbers  # (L, 1)
    errors: Array  # (L,), absolute


class Stationary(NamedTuple):
    """Element ij of ρ is off by at most error · sizes_i sizes_j, and one of M by the same with `pair_sizes`."""

    normal: Twofold  # measured from the equation's reference
    anomalous: Twofold | None
    error: float
    sizes: Array
    pair_sizes: Array
    unrounded_error: float = math.inf  # the same before wide numbers were cut to two doubles
    channel_errors: Array | float = math.inf  # of the channels' rows times ρ, over sizes_j


def _last_digit(zero: Numbers) -> float:
    return 1e-20 * UNDERFLOW if is_wide(zero) else EPS**2


def unblurred(values: Numbers) -> Numbers:
    """Wide numbers are balls, whose radii are of no use here."""
    if not is_wide(values):
        return values
    from lindflow._kernels.precision.routh import each

    return each(lambda ball: ball.mid(), values)


def amplitude_inverse(equation: Equation) -> Callable[[Array], Array]:
    """Solves drift α = b for a column, in doubles."""
    from scipy.linalg import lu_factor, lu_solve
    from scipy.sparse.linalg import splu

    drift = equation.drift()
    if drift.nnz > drift.shape[0] * (8 + drift.shape[0] / 20):
        factors = lu_factor(drift.toarray(), check_finite=False)

        def solve(source: Array) -> Array:
            return lu_solve(factors, source, check_finite=False)
    else:
        try:
            solve = splu(drift.tocsc()).solve
        except RuntimeError:
            raise Declined("the pump is in resonance with a mode that does not decay") from None

    def paired(source: Array) -> Array:
        real, imaginary = np.vsplit(solve(np.vstack([source.real, source.imag])), 2)
        return real + 1j * imaginary

    return paired if equation.is_paired else solve


def stationary_amplitudes(equation: Equation, inverse: Callable[[Numbers], Numbers], zero: Numbers) -> Amplitudes:
    """With all the digits that the arithmetic of `zero` has. `inverse` maps a residual to its correction."""
    values = like(zero, np.zeros((equation.network.size, 1)))
    previous, worst, errors = math.inf, math.inf, np.full(equation.network.size, math.inf)
    for _ in range(_MOST_STEPS):
        correction = inverse(equation.amplitude_derivative(values))
        values = unblurred(values + correction)
        changes, sizes = np.abs(doubles(correction)[:, 0]), np.abs(doubles(values)[:, 0])
        size, relative = changes.max(), (changes / (sizes + math.sqrt(UNDERFLOW) * sizes.max() + 1e-308)).max()
        if not (size < 0.3 * previous or relative < 0.3 * worst):
            errors = np.maximum(errors, 4 * changes)
            break
        previous, worst, errors = min(size, previous), min(relative, worst), 4 * changes
        if (size <= _last_digit(zero) * sizes.max()) if is_wide(zero) else (relative <= 1e-26):
            break
    if not errors.max() < 1e-10 * sizes.max():
        raise Declined("the amplitudes did not converge")
    return Amplitudes(values, errors + 100 * EPS**2 * sizes)


def site_sizes(equation: Equation, populations: Array, floor: float) -> tuple[Array, Array]:
    """What the errors of ρ and of M are relative to."""
    sizes = np.sqrt(np.maximum(np.abs(populations), floor))
    return sizes, np.sqrt(sizes**2 + sizes * equation.is_paired)


def measured(correction: Array | None, sizes: Array) -> tuple[float, float]:
    """Its largest element, as it is and relative to the sizes of its sites."""
    if correction is None:
        return 0.0, 0.0
    magnitudes = np.abs(correction)
    largest = float(magnitudes.max())
    magnitudes /= sizes
    return largest, float((magnitudes.max(axis=1) / sizes).max())


def _in_channels(equation: Equation, correction: Array, sizes: Array, relative: float) -> Array:
    """What each channel sees of it; but never less than one of its sites alone might show."""
    rows = equation.channels.rows
    found, wide = relative * (abs(rows) @ sizes), np.flatnonzero(np.diff(rows.indptr) > _WIDE)
    alone = relative * np.abs(rows[wide].toarray() * sizes).max(axis=1)
    found[wide] = np.maximum((np.abs(rows[wide] @ correction) / sizes).max(axis=1), alone)
    return found


def refinements(
    equation: Equation, inverse: MomentSolver, amplitudes: Numbers | None, zero: Numbers, with_pairs: bool = False
) -> Iterator[Stationary]:
    """Better and better moments, until the corrections stop shrinking. Wide numbers yield the last ones only."""
    with_pairs = with_pairs or equation.is_paired
    source = equation.rounded_source(None if amplitudes is None else doubles(amplitudes), with_pairs)
    if not any(each is not None and each.any() for each in source):
        empty, sizes = Twofold.of(source.normal), np.zeros(equation.network.size)
        yield Stationary(empty, empty if with_pairs else None, 0.0, sizes, sizes)
        return
    if is_wide(zero):
        source = Moments(*(None if each is None else like(zero, each) for each in source))
    moments = inverse(source, 1e-11)
    if not is_wide(zero):
        moments = Moments(*(None if each is None else Twofold.of(each) for each in moments))
    del source
    previous, worst, floor = math.inf, math.inf, 0.0
    is_dense = equation.network.is_dense and equation.network.size >= LARGE and not is_wide(zero)
    for step in range(_MOST_STEPS):
        residual = equation.derivative(moments, amplitudes, by_blas=is_dense and not step)
        if not is_wide(zero):
            residual = Moments(*(None if each is None else each.high for each in residual))
        correction = inverse(residual, 1e-11 if is_wide(zero) else 1e-6 if step else 1e-4)
        del residual
        moments = Moments(*(None if old is None else unblurred(old + new) for old, new in zip(moments, correction)))
        populations = doubles(moments.normal[np.diag_indices(equation.network.size)]).real
        scale = float(np.abs(populations).max())
        least = max((1.0 if equation.anchor else UNDERFLOW) * scale, 1e-306)
        sizes, pair_sizes = site_sizes(equation, populations, least)
        measures = [
            measured(None if each is None else doubles(each), own) for each, own in zip(correction, (sizes, pair_sizes))
        ]
        size, relative = np.max(measures, axis=0).tolist()
        in_channels = _in_channels(equation, doubles(correction.normal), sizes, relative)
        del correction
        if not (size < 0.3 * previous or relative < 0.3 * worst):
            return
        previous, worst = min(size, previous), min(relative, worst)
        floor = floor or EPS * (min(relative, 1.0) / 4 + 16 * EPS)
        is_done = size <= _last_digit(zero) * scale if is_wide(zero) else relative <= floor
        if is_done or not is_wide(zero):
            vanishes = np.abs(populations) <= UNDERFLOW * scale
            if not equation.anchor and np.abs(populations[~vanishes]).min(initial=scale) >= _GAP * scale:
                sizes, pair_sizes = sizes * ~vanishes, pair_sizes * ~vanishes
            normal, anomalous = (None if each is None else twofold(each) for each in moments)
            assert normal is not None
            rounding = 16 * EPS**2 if is_wide(zero) else floor
            error = 2 * relative + rounding
            in_channels = 2 * in_channels + rounding * (abs(equation.channels.rows) @ sizes)
            unrounded = 2 * relative if is_wide(zero) else error
            yield Stationary(normal, anomalous, error, sizes, pair_sizes, unrounded, in_channels)
        if is_done:
            return
