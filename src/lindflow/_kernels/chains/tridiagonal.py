"""Eigenvalues and eigenvectors of a damped chain, to relative accuracy in every component.

H_eff has the complex `diagonal` and the positive `hopping`, both scaled to order one.
"""

import numpy as np

from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import (
    WIDTH,
    Lanes,
    abs2,
    complex_slots,
    conj,
    gather,
    get,
    norm1,
    put,
    spread,
    sqrt,
    where_less,
)
from lindflow._kernels.threads import in_parallel, slices
from lindflow._types import EPS, Array

_MOST_SWEEPS = 200
_SERIAL_WORK = 200_000  # site-mode pairs below which threads do not pay
_NUDGE = 1e-70  # keeps a pivot from being exactly zero; real, so that the faintest decay rate keeps its digits
_NEGLIGIBLE = 1e-300


def mode_slices(count: int, size: int) -> list[slice]:
    """Pieces of work for `count` modes of `size` sites."""
    pieces = max(2, count * size // 4_000_000) if count * size > _SERIAL_WORK else 1
    return slices(count, WIDTH * -(-count // (pieces * WIDTH)))


def eigenvalues(diagonal: Array, hopping: Array, sweeps: int = _MOST_SWEEPS) -> Array | None:
    """All eigenvalues by Aberth's iteration from those of H; None if it does not settle."""
    from scipy.linalg.lapack import dsterf  # the chooser imports this module only to ask for a cost

    size = len(diagonal)
    if size == 1:
        return diagonal.copy()
    roots = _first_guess(dsterf(diagonal.real, _without_overdamped(diagonal, hopping))[0], diagonal, hopping)
    active = np.arange(size)
    for _ in range(sweeps):
        if len(active) * size <= _SERIAL_WORK:
            return roots if _finish(diagonal, hopping, roots, active, sweeps) else None
        pieces = [active[piece] for piece in mode_slices(len(active), size)]
        results = in_parallel(lambda piece: _aberth_steps(diagonal, hopping, roots, piece), pieces, "Eigenvalues")
        steps, settled = map(np.concatenate, zip(*results))
        roots[active] -= steps
        active = active[~settled]
    return None


@inlined
def _is_overdamped(diagonal: Array, hopping: Array, i: int) -> bool:
    """A site that is damped faster than it hops keeps a mode to itself, and cuts the chain."""
    return -diagonal[i].imag > 1.5 * max(hopping[max(i - 1, 0)], hopping[min(i, len(hopping) - 1)])


@kernel
def _without_overdamped(diagonal: Array, hopping: Array) -> Array:
    kept = hopping.copy()
    for i in range(len(hopping)):
        if _is_overdamped(diagonal, hopping, i) or _is_overdamped(diagonal, hopping, i + 1):
            kept[i] = 0.0
    return kept


@kernel
def _first_guess(levels: Array, diagonal: Array, hopping: Array) -> Array:
    size = len(levels)
    roots = np.empty(size, np.complex128)
    free = np.ones(size, np.bool_)
    for a in range(size):
        gap = (levels[min(a + 1, size - 1)] - levels[max(a - 1, 0)]) / 2 + 1e-9
        irregular = (a * 0.6180339887) % 1.0  # guesses that coincide or are symmetric would stay so
        roots[a] = levels[a] + gap * (0.02 * irregular - 0.01 - 0.15j - 0.05j * irregular)
    for i in range(size):
        if _is_overdamped(diagonal, hopping, i):
            nearest, distance = 0, np.inf
            for a in range(size):
                if free[a] and abs(levels[a] - diagonal[i].real) < distance:
                    nearest, distance = a, abs(levels[a] - diagonal[i].real)
            free[nearest] = False
            roots[nearest] += 1j * diagonal[i].imag * (1 + 1e-6 * (i + 1) / size)
    return roots


@kernel
def _finish(diagonal: Array, hopping: Array, roots: Array, active: Array, sweeps: int) -> bool:
    for _ in range(sweeps):
        steps, settled = _aberth_steps(diagonal, hopping, roots, active)
        remaining = 0
        for k in range(len(active)):
            roots[active[k]] -= steps[k]
            if not settled[k]:
                active[remaining] = active[k]
                remaining += 1
        if remaining == 0:
            return True
        active = active[:remaining]
    return False


@kernel
def _aberth_steps(diagonal: Array, hopping: Array, roots: Array, active: Array) -> tuple[Array, Array]:
    """The correction to each active root, and whether it is the last that the root needs."""
    count = len(active)
    guesses = np.empty(count, np.complex128)
    for k in range(count):
        guesses[k] = roots[active[k]]
    steps, settled = np.empty(count, np.complex128), np.empty(count, np.bool_)
    scratch = complex_slots(2)
    for start in range(0, count, WIDTH):
        z = gather(guesses, start, scratch)
        value, slope = z - diagonal[0], spread(1.0 + 0j)
        earlier, earlier_slope = spread(1.0 + 0j), spread(0j)
        for i in range(1, len(diagonal)):
            shifted, coupling = z - diagonal[i], hopping[i - 1] ** 2
            slope, earlier_slope = shifted * slope + (value - coupling * earlier_slope), slope
            value, earlier = shifted * value - coupling * earlier, value
            if i % 8 == 0:
                shrink = 1.0 / (norm1(value) + norm1(slope))
                value, slope = value * shrink, slope * shrink
                earlier, earlier_slope = earlier * shrink, earlier_slope * shrink
        repulsion, crowding = spread(0j), spread(0.0)
        for root in roots:
            distance = z - root
            closeness = where_less(0.0, abs2(distance), 1.0 / abs2(distance), 0.0)
            repulsion += conj(distance) * closeness
            crowding += closeness
        shrink = 1.0 / (norm1(value) + norm1(slope))
        put(scratch, 0, (value * shrink) / ((slope - value * repulsion) * shrink))
        put(scratch, 1, sqrt(crowding) + 0j)
        for lane in range(min(WIDTH, count - start)):
            step = complex(scratch[0, 0, lane], scratch[0, 1, lane])
            # What remains after a step is at most its square over the distance to the other roots.
            remaining = abs(step) * min(1.0, 10 * abs(step) * scratch[1, 0, lane])
            steps[start + lane] = step
            settled[start + lane] = remaining <= 0.1 * EPS * (abs(guesses[start + lane]) + 1)
    return steps, settled


@kernel
def continued_fractions(z: Lanes, diagonal: Array, hopping: Array, left: Array, right: Array) -> None:
    """left[i] and right[i]: the Green's function at site i of the chain cut after it, and cut before it."""
    last = len(diagonal) - 1
    down, up = 1.0 / (z - diagonal[0] + _NUDGE), 1.0 / (z - diagonal[last] + _NUDGE)
    put(left, 0, down)
    put(right, last, up)
    for i in range(1, last + 1):
        down = 1.0 / (z - diagonal[i] - hopping[i - 1] ** 2 * down + _NUDGE)
        up = 1.0 / (z - diagonal[last - i] - hopping[last - i] ** 2 * up + _NUDGE)
        put(left, i, down)
        put(right, last - i, up)


@inlined
def flushed(value: Lanes) -> Lanes:
    """Zero in place of nearly subnormal numbers, which some processors handle a hundred times more slowly."""
    return where_less(norm1(value), _NEGLIGIBLE, 0j, value)


@kernel
def spread_from_peak(peak: Lanes, hopping: Array, left: Array, right: Array, vector: Array) -> None:
    """The wave that is 1 at the peak and solves every other row. It only multiplies, so tails keep their digits."""
    last = len(hopping)
    value = spread(1.0 + 0j)
    put(vector, 0, value)
    for i in range(1, last + 1):
        value = where_less(peak, i, flushed(value * (hopping[i - 1] * get(right, i))), 1.0)
        put(vector, i, value)
    for i in range(last - 1, -1, -1):
        value = where_less(i, peak, flushed(value * (hopping[i] * get(left, i))), get(vector, i))
        put(vector, i, value)


@kernel
def eigenvectors(
    energy: Lanes, diagonal: Array, hopping: Array, left: Array, right: Array, vector: Array
) -> tuple[Lanes, Lanes]:
    """Fill `vector` by twisted factorisation. Returns the site of the mode's peak, and the residual there."""
    last = len(diagonal) - 1
    continued_fractions(energy, diagonal, hopping, left, right)
    peak, residual = spread(0.0), spread(np.inf)
    for i in range(last + 1):
        twist = energy - diagonal[i]
        if i > 0:
            twist -= hopping[i - 1] ** 2 * get(left, i - 1)
        if i < last:
            twist -= hopping[i] ** 2 * get(right, i + 1)
        peak = where_less(abs2(twist), residual, i, peak)
        residual = where_less(abs2(twist), residual, abs2(twist), residual)
    spread_from_peak(peak, hopping, left, right, vector)
    return peak, sqrt(residual)
