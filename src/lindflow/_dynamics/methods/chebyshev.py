"""Evolution by Chebyshev series: the cost is proportional to the time span and to the fastest rate.

If H has few diagonals, only the band of Y that coherences reach is kept. With dephasing that is linear in the size.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from lindflow._dynamics.band import Band, Planes, narrowest_band
from lindflow._dynamics.cone import SHARE
from lindflow._dynamics.deviations import Dense
from lindflow._dynamics.motion import Moment, Motion
from lindflow._dynamics.packing import in_full
from lindflow._kernels.stepping.series import Ellipse
from lindflow._kernels.warmth import worth_compiling
from lindflow._model.terms import Term
from lindflow._types import EPS, Array

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING})
NEEDS = "hopping, detuning or damping"
_REACH = 300.0
_SMALL = 300  # sites
_BRIEF_SECONDS = 0.02  # without the stencil; Numba takes far longer to load


def _ellipse(motion: Motion) -> Ellipse:
    return Ellipse.around(motion.width, float(motion.network.damping.max()), _REACH)


def _steps(motion: Motion) -> tuple[Array, Array, float]:
    """For each interval, how many steps and how long; and the error allowed in each."""
    durations = np.diff(motion.times, prepend=0.0)
    counts = np.ceil(durations / _ellipse(motion).longest_step)
    return counts, durations / np.maximum(counts, 1), max(1e-2 * motion.rtol / max(1, counts.sum()), EPS)


@lru_cache(maxsize=16)
def _coefficients(ellipse: Ellipse, step: float, tolerance: float) -> list[float]:
    return ellipse.coefficients(step, tolerance).tolist()


def _is_packed(motion: Motion) -> bool:
    """Whether the sparse matrix on all elements is small, and pays for being built."""
    network = motion.network
    return network.size <= _SMALL and network.bond_count <= 4 * network.size and _steps(motion)[0].sum() > 3


def _seconds(motion: Motion, band: Band | None) -> float:
    (counts, steps, tolerance), size = _steps(motion), float(motion.network.size)
    terms = float(counts @ _ellipse(motion).terms(steps, tolerance))
    if band is None and _is_packed(motion):
        entries = size * (size + 4 * motion.network.bond_count)
        return 1e-3 + 1e-7 * entries + terms * (1e-5 + 1e-9 * (entries + size**2))
    if band is None:
        hops = min(1e-10 * size, 2e-9 * motion.network.bond_count / size)
        return terms * (4e-5 + (1.5e-8 + hops) * size**2)
    elements = band.width * (size - band.width / 2)
    sprawl = min(1.5, band.width * band.offsets[-1] / 2e4)  # wide bands with distant hops are measurably slower
    per_element = (1e-9 + 3e-10 * len(band.offsets)) * (1 + sprawl)
    return terms * (6e-6 + elements * per_element) + len(counts) * (1e-4 + 1e-8 * elements)


def cost(motion: Motion) -> float | None:
    return _seconds(motion, narrowest_band(motion)) if motion.fastest_rate else None


def memory(motion: Motion) -> float:
    if (band := narrowest_band(motion)) is None:
        return 200.0 * motion.network.size**2
    return 96.0 * (motion.network.size + 2 * band.offsets[-1]) * (band.width + 8 + 2 * band.offsets[-1])


class _Matrices:
    """The recurrence on plain complex matrices."""

    def __init__(self, motion: Motion, shift: float) -> None:
        self._motion, self._shift = motion, shift

    def start(self) -> Array:
        return self._motion.start()

    def deviation(self, stored: Array) -> Dense:
        return Dense(self._motion.network, stored.copy())

    def reader(self, stored: Array) -> tuple[Array, Array]:
        meters = self._motion.meters
        return (meters.rows * len(stored) + meters.columns)[None], meters.weights[None]

    def recur(self, drive: float, factor: float, weight: float, current: Array, older: Array, total: Array) -> None:
        rows, columns, values = self._motion.sparse_forcing
        slope = self._motion.apply(current)
        slope[rows, columns] += drive * values
        slope[columns, rows] = slope[rows, columns].conj()
        slope += self._shift * current
        slope *= factor
        older += slope
        total += np.multiply(weight, older, out=slope)


class _Vectors:
    """The recurrence on packed matrices, which takes one sparse product for each term."""

    def __init__(self, motion: Motion, shift: float) -> None:
        import scipy.sparse

        self._packing, self._meters, self._size = in_full(motion), motion.meters, motion.network.size
        self._operator = (self._packing.operator + shift * scipy.sparse.eye_array(self._size**2)).tocsr()
        self._fed = np.flatnonzero(self._packing.forcing)
        self._forcing, self.deviation = self._packing.forcing[self._fed], self._packing.deviation

    def start(self) -> Array:
        return self._packing.start

    def reader(self, stored: Array) -> tuple[Array, Array]:
        return self._meters.in_packed(self._size)

    def recur(self, drive: float, factor: float, weight: float, current: Array, older: Array, total: Array) -> None:
        slope = self._operator @ current
        slope[self._fed] += drive * self._forcing
        slope *= factor
        older += slope
        total += np.multiply(weight, older, out=slope)


_Layout = _Matrices | _Vectors | Planes


def _layout(motion: Motion, shift: float) -> _Layout:
    if (band := narrowest_band(motion)) is not None and (seconds := _seconds(motion, None)) > _BRIEF_SECONDS:
        from lindflow._kernels.stepping.stencil import recur

        if motion.network.size > _SMALL or worth_compiling(seconds, recur):
            return Planes(motion, shift, band)
    return (_Vectors if _is_packed(motion) else _Matrices)(motion, shift)


def _constants(ellipse: Ellipse, coefficients: list[float]) -> tuple[list[float], Array]:
    """The constant that drives F in each term, and the weight of each term in the integral of Y over the step.

    The constant and the integral are parts of the state, so they follow its recurrence. The weights run it backwards.
    """
    count, own = len(coefficients), 2 * ellipse.shift / ellipse.focus
    drives, sums = [1.0, own / 2], [0.0, 0.0]
    for weight in coefficients[:0:-1]:
        drives.append(own * drives[-1] + drives[-2])
        sums.append(weight + own * sums[-1] + sums[-2])
    weights = np.array(sums[:1:-1]) * (2 / ellipse.focus)
    weights[0] /= 2
    return drives[: count - 1], weights


def _step(
    layout: _Layout, ellipse: Ellipse, coefficients: list[float], state: Array, scratch: Array, places: Array
) -> Array:
    """Advance the state in place. Returns the integral of its elements at `places`."""
    (current, older), (drives, weights) = scratch, _constants(ellipse, coefficients)
    current[:], older[:] = state, 0
    state *= coefficients[0]
    seen, factor = np.empty((len(drives), *places.shape), state.dtype), 1 / ellipse.focus
    for drive, weight, row in zip(drives, coefficients[1:], seen):
        current.take(places, out=row)
        layout.recur(drive, factor, weight, current, older, state)
        current, older, factor = older, current, 2 / ellipse.focus
    return np.tensordot(weights, seen, 1)


def solve(motion: Motion) -> Iterator[Moment]:
    ellipse, (counts, steps, tolerance), meters = _ellipse(motion), _steps(motion), motion.meters
    layout = _layout(motion, ellipse.shift)
    state, error = layout.start(), EPS + SHARE * motion.rtol * isinstance(layout, Planes)
    scratch, (places, weights) = np.empty((2, *state.shape), state.dtype), layout.reader(state)
    integral = np.zeros(places.shape, state.dtype)
    for count, step in zip(counts.astype(int), steps.tolist()):
        for _ in range(count):
            coefficients = _coefficients(ellipse, step, tolerance)
            integral += _step(layout, ellipse, coefficients, state, scratch, places)
            error += tolerance + EPS * len(coefficients)
            motion.task.advance(step)
        readings = np.bincount(meters.owners, (weights * integral).real.sum(axis=0), meters.number)
        yield Moment(layout.deviation(state), readings, error)
