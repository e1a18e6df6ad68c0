"""Evolution by Chebyshev series: the cost is proportional to the time span and to the fastest rate."""

import math
from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from lindflow._dynamics.motion import Moment, Motion
from lindflow._equation.terms import effective_hamiltonian
from lindflow._model.terms import Term
from lindflow._types import EPS, Array

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING})
NEEDS = "hopping, detuning or damping"
_MOST_DIAGONALS = 24
_GROWTH = 5.0  # e-folds by which terms may exceed their sum


class _Ellipse:
    """Encloses the numerical range of 𝓛, a rectangle. The series is in M = (𝓛 + shift) / focus."""

    def __init__(self, motion: Motion) -> None:
        self.shift = float(motion.network.damping.max()) / 2
        self.focus = 1.1 * max(motion.width, 2 * self.shift)
        corner = complex(motion.width, self.shift) / self.focus
        self.radius = abs(corner + 1j * (1 - corner**2) ** 0.5)
        overshoot = self.focus * (self.radius - 1 / self.radius) / 2 - self.shift
        self.longest_step = min(300 / self.focus, _GROWTH / max(overshoot, 1e-3 * self.focus))

    def steps(self, durations: Array) -> Array:
        return np.ceil(durations / self.longest_step)


@lru_cache(maxsize=16)
def _coefficients(argument: float, decay: float, radius: float, tolerance: float) -> list[float]:
    from scipy.special import jv

    orders = np.arange(int(3 * radius * argument) + 40)
    coefficients = np.where(orders, 2, 1) * jv(orders, argument) * math.exp(-decay)
    with np.errstate(divide="ignore"):
        matters = np.log(np.abs(coefficients)) + orders * math.log(radius) > math.log(tolerance)
    return coefficients[: np.flatnonzero(matters)[-1] + 2].tolist()


def _offsets(motion: Motion) -> Array | None:
    if motion.network.is_dense:
        return None
    starts, ends, _ = motion.network.bonds
    offsets = np.unique(np.concatenate([ends - starts, starts - ends, [0]]))
    return offsets if len(offsets) <= _MOST_DIAGONALS else None


def cost(motion: Motion) -> float | None:
    if motion.fastest_rate == 0:
        return None
    ellipse, offsets, size = _Ellipse(motion), _offsets(motion), motion.network.size
    terms = (
        1.5 * ellipse.radius * ellipse.focus * motion.times[-1]
        + 15 * ellipse.steps(np.diff(motion.times, prepend=0.0)).sum()
    )
    if offsets is not None:
        return terms * (1e-5 + 4e-10 * len(offsets) * size**2)
    return terms * (1e-4 + 2e-8 * size**2 + min(1e-10 * size, 2e-9 * motion.network.bond_count / size) * size**2)


def memory(motion: Motion) -> float:
    return 200.0 * motion.network.size**2


class _Matrices:
    """The recurrence on plain complex matrices."""

    def __init__(self, motion: Motion, shift: float) -> None:
        self._motion, self._shift = motion, shift

    def stored(self, deviation: Array) -> Array:
        return deviation

    def deviation(self, stored: Array) -> Array:
        return stored.copy()

    def diagonal(self, stored: Array) -> Array:
        return stored.diagonal().real

    def recur(self, drive: float, factor: float, weight: float, current: Array, older: Array, total: Array) -> None:
        older += factor * (self._motion.apply(current) + self._shift * current + drive * self._motion.forcing)
        total += weight * older


class _Planes(_Matrices):
    """The recurrence in the layout of the compiled stencil."""

    def __init__(self, motion: Motion, shift: float, offsets: Array) -> None:
        from lindflow._kernels.lanes import WIDTH
        from lindflow._kernels.stepping import stencil

        network, size, border = motion.network, motion.network.size, int(offsets.max())
        self._inside, self._side = slice(border, border + size), size + 2 * border + WIDTH
        generator = -1j * effective_hamiltonian(network, shift)
        diagonals = np.zeros((len(offsets), 2, size + WIDTH))
        for target, offset in zip(diagonals, offsets):
            values, first = generator.diagonal(offset), max(0, -offset)
            target[:, first : first + len(values)] = values.real, values.imag
        rows, columns = map(np.ascontiguousarray, np.nonzero(np.triu(motion.forcing)))
        forcing = (rows, columns, motion.forcing[rows, columns])
        is_real = not np.iscomplexobj(network.matrix)
        self._recur = partial(
            stencil.recur, tuple(offsets.tolist()), is_real, diagonals, network.dephasing.copy(), forcing
        )

    def stored(self, deviation: Array) -> Array:
        planes = np.zeros((2, self._side, self._side))
        planes[:, self._inside, self._inside] = deviation.real, deviation.imag
        return planes

    def deviation(self, stored: Array) -> Array:
        from lindflow._kernels.stepping.stencil import unfolded

        return unfolded(stored, self._inside.start, self._inside.stop - self._inside.start)

    def diagonal(self, stored: Array) -> Array:
        return stored[0].diagonal()[self._inside]

    def recur(self, drive: float, factor: float, weight: float, current: Array, older: Array, total: Array) -> None:
        self._recur(drive, factor, weight, current, older, total)


def _step(layout: _Matrices, ellipse: _Ellipse, coefficients: list[float], state: Array, scratch: Array) -> Array:
    """Advance the state in place to Σ c_k P_k, with P_k+1 = 2M P_k + P_k−1. Returns the integral of its diagonal.

    The constant that drives F and the integral follow the same recurrence, as parts of the state.
    """
    current, older = scratch
    current[:], older[:] = state, 0
    state *= coefficients[0]
    drive, older_drive = 1.0, 0.0
    integral, older_integral, total_integral = (np.zeros(len(layout.diagonal(state))) for _ in range(3))
    factor = 1 / ellipse.focus
    for weight in coefficients[1:]:
        older_integral += factor * (layout.diagonal(current) + ellipse.shift * integral)
        total_integral += weight * older_integral
        layout.recur(drive, factor, weight, current, older, state)
        drive, older_drive = older_drive + factor * ellipse.shift * drive, drive
        current, older, integral, older_integral = older, current, older_integral, integral
        factor = 2 / ellipse.focus
    return total_integral


def solve(motion: Motion) -> Iterator[Moment]:
    ellipse, offsets = _Ellipse(motion), _offsets(motion)
    layout = _Matrices(motion, ellipse.shift) if offsets is None else _Planes(motion, ellipse.shift, offsets)
    durations = np.diff(motion.times, prepend=0.0)
    counts = ellipse.steps(durations).astype(int)
    tolerance = max(1e-2 * motion.rtol / max(1, counts.sum()), EPS)
    state, integral, error = layout.stored(motion.start()), np.zeros(motion.network.size), EPS
    scratch = np.empty((2, *state.shape), state.dtype)
    for duration, count in zip(durations, counts):
        for _ in range(count):
            step = duration / count
            coefficients = _coefficients(ellipse.focus * step, ellipse.shift * step, ellipse.radius, tolerance)
            integral += _step(layout, ellipse, coefficients, state, scratch)
            error += tolerance + EPS * len(coefficients)
            motion.task.advance(step)
        yield Moment(layout.deviation(state), motion.meters @ integral, error)
