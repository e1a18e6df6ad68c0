"""Evolution of large stiff systems with dephasing, in Krylov spaces of Z = (1 − σ𝓛)⁻¹.

Fast decay costs nothing here, so the steps grow as soon as the oscillations have died away. Where coherences have a
short range only their band is kept, which is linear in the size.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.band import Band, narrowest_band
from lindflow._dynamics.cone import SHARE
from lindflow._dynamics.motion import Moment, Motion
from lindflow._dynamics.packing import in_band, in_full
from lindflow._equation.estimates import Declined
from lindflow._model.terms import Term
from lindflow._types import EPS, Array, Sparse

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING})
NEEDS = "dephasing"
_DIMENSION = 40
_CHECK_DIMENSION = 34
_STRIDES = 32 * 0.7 ** np.arange(24)  # in units of σ
_WIDE_BITS = 256


class _Plan(NamedTuple):
    """The elements that are kept, and what their LU factors take."""

    band: Band | None
    unknowns: float
    fill: float
    factoring: float  # seconds
    solving: float

    def cost(self, motion: Motion) -> float:
        leg = 8e-3 + _DIMENSION * (self.solving + 4e-8 * self.unknowns)
        return _legs(motion) * leg + _shifts(motion) * self.factoring + len(motion.times) * 1e-7 * (4e3 + self.unknowns)


def _plan(motion: Motion) -> _Plan:
    """The fill of the sparse factors is as measured on chains, and scaled to more neighbours."""
    size, neighbours = float(motion.network.size), max(1.0, motion.network.bond_count / motion.network.size)
    fill = size**2 * min(size**2 / 4, 15 * math.log2(size + 1) * neighbours**4)
    plans = [_Plan(None, size**2, fill, 3e-10 * fill**2 / size**2, 1.2e-9 * fill)]
    if (band := narrowest_band(motion)) is not None and band.width < size:
        unknowns, reach = band.width * (2 * size - band.width), band.width * float(band.offsets[-1]) + 2
        fill = 3 * reach * unknowns
        plans.append(_Plan(band, unknowns, fill, fill * (8e-9 + 7e-11 * reach), 1.2e-9 * fill + 2e-8 * unknowns))
    return min(plans, key=lambda plan: plan.cost(motion))


def _shifts(motion: Motion) -> float:
    return 1 + math.log1p(motion.fastest_rate * motion.times[-1]) / 3


def _legs(motion: Motion) -> float:
    return _shifts(motion) + motion.width * min(motion.times[-1], 20 / motion.network.dephasing.mean()) / 14


def cost(motion: Motion) -> float | None:
    return _plan(motion).cost(motion) if motion.network.is_dephased else None


def memory(motion: Motion) -> float:
    plan = _plan(motion)
    return (25 if plan.band else 50) * plan.fill + 1500 * plan.unknowns


def _band_solver(matrix: Sparse) -> Callable[[Array], Array]:
    from scipy.linalg.lapack import dgbtrf, dgbtrs

    entries = matrix.tocoo()
    reach = int(np.abs(entries.row - entries.col).max())
    # With true zeros, the factors and solutions fade into subnormal numbers, which are slow.
    stored = np.full((3 * reach + 1, matrix.shape[1]), 1e-100, order="F")
    stored[2 * reach + entries.row - entries.col, entries.col] = entries.data
    factors, pivots, _ = dgbtrf(stored, reach, reach, overwrite_ab=True)
    return lambda source: dgbtrs(factors, reach, reach, source, pivots)[0]


class _Projection:
    """The motion from one state on, within the first `dimension` vectors of an Arnoldi basis."""

    def __init__(self, hessenberg: Array, dimension: int) -> None:
        self._ritz, self._vectors = np.linalg.eig(hessenberg[:dimension, :dimension] + 0j)
        self._start = np.linalg.solve(self._vectors, np.eye(dimension)[0])
        # What cancellation among the Ritz vectors leaves in the coordinates.
        self.rounding = 10 * EPS * _STRIDES[0] * float(np.abs(self._start).sum())

    def coordinates(self, stride: float) -> Array:
        """Of the change after the time stride·σ, and of its mean over that time: shape (2, _DIMENSION)."""
        z = self._ritz
        x = stride * (z - 1) / z
        x.real = np.minimum(x.real, 0)  # Ritz values that are zero within rounding may have either sign
        small = np.abs(x) < 0.1
        safe = np.where(small, 1, x)
        series = sum(np.where(small, x, 0) ** k / math.factorial(k + 2) for k in range(10))
        second = np.where(small, series, (np.expm1(safe) / safe - 1) / safe)
        first = np.where(small, 1 + x * second, np.expm1(safe) / safe)
        fast = np.abs(z) < 1e-9
        functions = np.where(fast, 1 / (1 - z * fast), stride / z * np.array([first, second]))
        result = np.zeros((2, _DIMENSION))
        result[:, : len(z)] = ((functions * self._start) @ self._vectors.T).real
        return result


class _WideProjection(_Projection):
    """The same in high precision, for an exceptional point, where the Ritz vectors are nearly parallel."""

    def __init__(self, hessenberg: Array, dimension: int) -> None:
        from lindflow._kernels.precision import multiprecision
        from lindflow._kernels.precision.integer_algebra import precision

        with precision(_WIDE_BITS):
            matrix = multiprecision.widened(hessenberg[:dimension, :dimension])
            self._ritz, self._vectors, inverse = multiprecision.eigensystem(matrix)
        self._start, self.rounding = inverse[:, 0], 10 * EPS * _STRIDES[0]

    def coordinates(self, stride: float) -> Array:
        from lindflow._kernels.precision.integer_algebra import precision
        from lindflow._kernels.precision.multiprecision import rounded

        result, functions = np.zeros((2, _DIMENSION)), []
        with precision(_WIDE_BITS):
            for z in self._ritz:
                x = ((z - 1) / z * float(stride)).mid()
                first = ((x if x.real < 1 else x - 2 * x.real).expm1() / x).mid()
                functions.append([first * float(stride) / z, (first - 1) / x * float(stride) / z])
            result[:, : len(self._ritz)] = rounded((np.array(functions).T * self._start) @ self._vectors.T).real
        return result


class _Leg:
    """The motion from one state on, for as long as one Krylov space describes it."""

    def __init__(self, solve: Callable[[Array], Array], start: Array, tolerance: float) -> None:
        basis, hessenberg = np.zeros((_DIMENSION + 1, len(start))), np.zeros((_DIMENSION + 1, _DIMENSION))
        self.speed = float(np.linalg.norm(start))
        basis[0] = start / self.speed if self.speed else np.eye(1, len(start))
        dimensions = _DIMENSION, _CHECK_DIMENSION
        for k in range(_DIMENSION):
            vector = solve(basis[k])
            length = np.linalg.norm(vector)
            for _ in range(2):
                overlaps = basis[: k + 1] @ vector
                vector -= overlaps @ basis[: k + 1]
                hessenberg[: k + 1, k] += overlaps
            hessenberg[k + 1, k] = np.linalg.norm(vector)
            if hessenberg[k + 1, k] <= EPS * length:  # the space is invariant, and the motion in it exact
                dimensions = k + 1, k + 1
                break
            basis[k + 1] = vector / hessenberg[k + 1, k]
        self._basis = self.speed * basis[:-1]
        self._full, self._check = (_Projection(hessenberg, dimension) for dimension in dimensions)
        if not self.speed * self._full.rounding <= tolerance:
            self._full, self._check = (_WideProjection(hessenberg, dimension) for dimension in dimensions)
        self.rounding = self.speed * self._full.rounding

    def doubt(self, stride: float, emphasis: Array) -> float:
        difference = self._full.coordinates(stride) - self._check.coordinates(stride)
        return float(np.abs(difference @ self._basis * emphasis).max())

    def change_and_mean(self, stride: float) -> Array:
        return self._full.coordinates(stride) @ self._basis


def solve(motion: Motion) -> Iterator[Moment]:
    import scipy.sparse.linalg

    band = _plan(motion).band
    operator, forcing, state, emphasis, meters, deviation = in_full(motion) if band is None else in_band(motion, band)

    @lru_cache(maxsize=2)
    def resolvent(shift: float) -> Callable[[Array], Array]:
        matrix = scipy.sparse.eye_array(len(forcing), format="csc") - shift * operator
        if band is not None:
            return _band_solver(matrix)
        return scipy.sparse.linalg.splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve

    integrals, error = np.zeros(motion.meters.number), EPS + SHARE * motion.rtol * (band is not None)
    tolerance = max(motion.rtol / (40 * (15 + _legs(motion))), 10 * EPS)
    # Rounding adds up at the speed of whatever is not damped at once.
    rounding_rate = motion.width**2 / (motion.width + motion.network.dephasing.min() or 1.0)
    clock, shift, waiting = 0.0, 1 / motion.fastest_rate, motion.times.tolist()[::-1]
    # A mode may be so slow that rounding hides its motion. Noise of that size is carried along, to show its effect.
    magnitudes, signs = abs(operator), np.random.default_rng(0).normal(size=(len(forcing), 3))
    noise = np.zeros_like(signs)

    def after(leg: _Leg, stride: float) -> tuple[Array, Array]:
        change, mean = leg.change_and_mean(stride)
        return state + change, integrals + stride * shift * (meters @ (state + mean))

    while waiting:
        inverse = resolvent(shift)
        leg = _Leg(inverse, inverse(shift * (operator @ state + forcing)), max(tolerance, 1e-12) * motion.scale)
        stride = next((stride for stride in _STRIDES if leg.doubt(stride, emphasis) <= tolerance), 0.0)
        rounded = EPS * min(stride * shift, waiting[0] - clock) * (magnitudes @ np.abs(state) + np.abs(forcing))
        carried = inverse(noise + rounded[:, None] * signs)
        doubt = tolerance + leg.rounding / motion.scale
        while waiting and (reach := (waiting[-1] - clock) / shift) <= stride:
            # A leg need not be accurate at every earlier time; a smaller shift then is.
            if reach > 0 and leg.doubt(reach, emphasis) > tolerance:
                stride = 0.0
                break
            waiting.pop()
            reached, gained = after(leg, reach) if reach > 0 else (state, integrals)
            hidden = float(np.abs(carried).max()) / motion.scale
            yield Moment(deviation(reached), gained, error + doubt + hidden)
        if stride:
            state, integrals = after(leg, stride)
            clock, noise = clock + stride * shift, carried
            error += doubt + EPS * rounding_rate * stride * shift * min(1.0, 1e3 * leg.speed / motion.scale)
            motion.task.advance(stride * shift)
        elif shift * motion.fastest_rate < 1e-9:
            raise Declined(f"no step beyond t = {clock:g} is accurate enough")
        shift *= 16 if stride == _STRIDES[0] else 0.25 if stride < 3 else 1
