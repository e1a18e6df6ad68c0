"""Without a drive, exact leaps of 1, 2, 4, … short units take the place of steps: the method `"doubling"`.

A leap is made of L × L matrices, or with dephasing of L² × L² ones. The integrals over many units are those over one
unit, from the mixture of the states at which the units begin.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lindflow._dynamics.taylor.course import Piece, Walker
from lindflow._dynamics.taylor.form import Form, Point, packed, unpacked
from lindflow._dynamics.taylor.schedule import Step
from lindflow._equation.estimates import shake
from lindflow._kernels.stepping import doubling
from lindflow._types import EPS, Array, Sparse

_NO_DRIVE = np.empty((0, 1))


def _pumped(form: Form) -> Sparse:
    """The generator of (amplitudes, 1)."""
    force = np.zeros((form.size, 1), form.generators[0].dtype)
    force[form.pump.places, 0] = form.pump.series[0]
    return scipy.sparse.block_array([[form.generators[0], force], [None, scipy.sparse.csr_array((1, 1))]], format="csr")


def _source(form: Form) -> Array:
    source = np.zeros((form.size, form.size))
    source.flat[form.source.places] = form.source.series[0]
    return source


class _Coherent(NamedTuple):
    change: Array  # of (amplitudes, 1)
    gain: Array

    @staticmethod
    def short(form: Form, unit: float) -> "_Coherent":
        generator = form.generators[0]
        gain, _ = doubling.series(lambda x: (half := generator @ x) + half.conj().T, unpacked(_source(form)), unit)
        return _Coherent(doubling.short_change(_pumped(form), unit), gain)

    def _moved(self, matrix: Array) -> Array:
        half = matrix + self.change[:-1, :-1] @ matrix
        return half + half @ self.change[:-1, :-1].conj().T + self.gain

    def applied(self, point: Point) -> Point:
        matrix, vectors = point
        assert matrix is not None
        moved = None if vectors is None else vectors + self.change[:-1, :-1] @ vectors + self.change[:-1, -1:]
        return Point(packed(self._moved(unpacked(matrix))), moved)

    def doubled(self) -> "_Coherent":
        return _Coherent(doubling.doubled_change(self.change), self._moved(self.gain))


class _Dephased(NamedTuple):
    change: Array  # of the matrix, followed by the outer product of (amplitudes, 1) with itself

    @staticmethod
    def short(form: Form, unit: float) -> "_Dephased":
        size, (targets, origins, rates), generator = form.size, form.refill, form.generators[0]
        one, turned = scipy.sparse.eye_array(size), np.arange(size**2).reshape(size, size).T.ravel()
        own = (scipy.sparse.kron(one, generator.imag) - scipy.sparse.kron(generator.imag, one)).tocsr()[turned]
        own += scipy.sparse.kronsum(generator.real, generator.real)
        own += scipy.sparse.csr_array((rates, (targets, origins)), own.shape)
        outer = _pumped(form) if form.has_amplitudes else scipy.sparse.csr_array((1, 1))
        feed = np.zeros((size**2, outer.shape[0] ** 2))
        feed[:, -1] = _source(form).ravel()
        if form.has_amplitudes:
            feed[targets, origins + origins // size] = 2 * rates
        whole = scipy.sparse.block_array([[own, feed], [None, scipy.sparse.kronsum(outer, outer)]], format="csr")
        return _Dephased(doubling.short_change(whole, unit))

    def applied(self, point: Point) -> Point:
        matrix, vectors = point
        assert matrix is not None
        column = np.append([] if vectors is None else vectors, 1.0)
        state = np.append(matrix, np.outer(column, column))
        state += self.change @ state
        moved = None if vectors is None else state[-len(column) : -1, None].copy()
        return Point(state[: matrix.size].reshape(matrix.shape), moved)

    def doubled(self) -> "_Dephased":
        return _Dephased(doubling.doubled_change(self.change))


def _mixed(form: Form, first: Point, second: Point, share: float) -> Point:
    """With this share of the second. The spread of the amplitudes joins the matrix."""
    assert first.matrix is not None
    matrix = first.matrix + share * (second.matrix - first.matrix)
    if first.vectors is None:
        return Point(matrix, None)
    gap = second.vectors - first.vectors
    spread = form.weights[0] * share * (1 - share) * packed(gap @ gap.conj().T)
    return Point(matrix + spread, first.vectors + share * gap)


class Leaps:
    """The form must have a matrix. `share` scales the unit, which changes nothing but the rounding."""

    method = "doubling"

    def __init__(self, form: Form, times: Array, rtol: float, share: float = 1.0) -> None:
        self._form, self._times, self._rtol, rate = form, times, rtol, float(form.rates[0])
        self._share, self._durations = share, np.diff(times, prepend=0.0)
        typical = float(np.median(self._durations[self._durations > 0])) if times[-1] else 1.0
        # It divides the typical interval, so that an even grid takes one leap for each time.
        self._unit = share * typical / 2.0 ** doubling.halvings(rate, typical)
        self._rungs = 1 + int(self._durations.max() / self._unit).bit_length()
        self._drift = 4 * EPS * rate  # a bound on the error in each unit of time, though damping erases most of it
        self._is_measured = self._drift * times[-1] > rtol / 10 or form.growth * times[-1] > 1

    def cost(self) -> tuple[float, float]:
        """Seconds and bytes."""
        form, durations, size = self._form, self._durations, float(self._form.size)
        uneven = np.count_nonzero(np.abs(durations - np.median(durations)) > 4 * EPS * self._times)
        leaps, runs = 2 * len(durations) + uneven * self._rungs / 2, 1 + 2 * self._is_measured
        if form.network.is_dephased:
            size *= size * (1 + form.has_amplitudes)
            seconds = self._rungs * (4e-11 * size**3 + 1e-8 * size**2) + leaps * (3e-5 + 1e-9 * size**2)
        else:
            seconds = (5e-5 + 4e-10 * size**3) * (2 * self._rungs + leaps)
        rests = uneven * (1e-3 + 1e-7 * form.size**2)
        return runs * (0.01 + seconds + rests), runs * (self._rungs + 10) * 32 * size**2

    def twins(self) -> list["Leaps"]:
        return [Leaps(self._form, self._times, self._rtol, share) for share in (0.7, 0.61) * int(self._is_measured)]

    def pieces(self, start: Point, with_integrals: bool = False) -> Iterator[Piece]:
        form, unit, walker, point, scales = self._form, self._unit, Walker(self._form, 0.0), start, np.zeros(2)
        rungs = [_Dephased.short(form, unit) if form.network.is_dephased else _Coherent.short(form, unit)]
        shaker = np.random.default_rng(int(100 * self._share))

        def short(first: Point, length: float, weight: float) -> Piece:
            (piece,) = walker.walk(first, [Step(0.0, length, _NO_DRIVE)], 0.0)
            return piece._replace(step=Step(0.0, length * weight, _NO_DRIVE), holds_times=False)

        for number, (time, duration) in enumerate(zip(self._times.tolist(), self._durations.tolist())):
            blur, before = min(4 * EPS * time, duration), point
            count, mixture, covered = int((duration + blur / 2) / unit), point, 0
            while len(rungs) < count.bit_length():
                rungs.append(rungs[-1].doubled())
                if self._share != 1:
                    shake(rungs[-1].change, shaker)
            for rung in reversed(range(count.bit_length())):
                if covered:
                    mixture = _mixed(form, mixture, rungs[rung].applied(mixture), 0.5)
                if count >> rung & 1:
                    covered += with_integrals << rung
                    mixture = _mixed(form, mixture, point, 2**rung / covered) if covered else mixture
                    point = rungs[rung].applied(point)
            if covered:
                yield short(mixture, unit, count)
            if (rest := duration - count * unit) >= blur and rest > 0:
                yield (piece := short(point, rest, 1.0))
                point = piece.end
            for each in (before, point):
                scales = np.maximum(scales, [0.0 if part is None else np.abs(part).max() / 2 for part in each])
            error = EPS * (20 + 8 * self._rungs + 4 * number) + self._drift * time * (not self._is_measured)
            matrices, vectors = (None if part is None else part[None] for part in point)
            yield Piece(Step(time, time, _NO_DRIVE), matrices, vectors, point, (scales[0], scales[1]), error)
