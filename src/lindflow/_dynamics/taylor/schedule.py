"""Steps on which every f of a drive is a polynomial, to within a share of the tolerance."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from lindflow._errors import AccuracyError
from lindflow._limits import require_time
from lindflow._model.drives import Drive
from lindflow._types import EPS, Array

PROBES = 2048  # even samples of f over the whole span, which every polynomial must agree with
_NODES, _DEGREE = 20, 14
_MOST_WEIGHT = 1e16
_FIT_SECONDS = 3e-4
_MOST_BLIND_STEPS = 200  # across jumps that are not among the breaks
ADVICE = "Use fewer sites or a shorter time."


class Step(NamedTuple):
    start: float
    end: float
    coefficients: Array  # f_k = Σ_m coefficients[k, m] s^m, where s runs from 0 to 1
    misfit: float = 0.0  # the relative error of the state that follows from that of the polynomials
    is_blind: bool = False  # no polynomial fits, but the step is too short to matter

    @property
    def length(self) -> float:
        return self.end - self.start


class Samples(NamedTuple):
    times: Array  # rising
    values: Array  # (terms, times)

    @staticmethod
    def of(drive: Drive, span: float) -> "Samples":
        times = (np.arange(PROBES) + 0.382) * (span / PROBES)
        return Samples(times, drive.at(times))


class EvenSteps:
    """Without a drive."""

    def __init__(self, span: float, rate: float, reach: float) -> None:
        self._span, self._count = span, max(1, math.ceil(span * rate / reach))

    def __iter__(self) -> Iterator[Step]:
        ends = (self._span * (k / self._count) for k in range(self._count + 1))
        return (Step(start, end, np.empty((0, 1))) for start, end in pairwise(ends))


@cache
def _fitting() -> tuple[Array, Array, Array]:
    """Nodes in (0, 1); the map from values there to Chebyshev coefficients; and from those to powers."""
    nodes, powers = chebyshev.chebpts1(_NODES), np.zeros((_DEGREE + 1,) * 2)
    for degree in range(_DEGREE + 1):
        powers[degree, : degree + 1] = Chebyshev.basis(degree, [0, 1]).convert(kind=Polynomial).coef
    return (nodes + 1) / 2, np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)).T, powers


class Planner:
    """`rates` bounds the norms of A_0, A_1, …, and `budget` is the error that all polynomials together may cause."""

    def __init__(self, drive: Drive, samples: Samples, span: float, rates: Array, budget: float, rtol: float) -> None:
        self._drive, self._samples, self._span, self._rates, self._budget = drive, samples, span, rates, budget
        # The work is off by the misfit times the motion of ⟨H1⟩, even if the drive is too weak to move the state.
        marks = np.append(drive.breaks, (drive.breaks[1:] + drive.breaks[:-1]) / 2)
        sizes = np.abs(np.hstack([samples.values, drive.at(marks[(marks >= 0) & (marks <= span)])])).max(axis=1)
        with np.errstate(over="ignore"):
            relative = (rates[0] + rates[1:] @ sizes) / np.where(sizes > 0, sizes, np.inf)
        self._weights = np.clip(relative * (20 * budget / rtol), rates[1:], _MOST_WEIGHT * rates[1:])
        self._typical, self._rtol = np.abs(samples.values).mean(axis=1), rtol

    def _fitted(self, start: float, end: float) -> Step | None:
        """A step so short that f hardly matters in it always fits. That is how a jump is crossed."""
        (nodes, transform, powers), length, weights = _fitting(), end - start, self._weights
        margin = min(8 * EPS * end, length / 2)  # a jump at a break may lie a rounding away from it
        times = np.append(start + length * nodes, [start + margin, end - margin])
        values, inside = self._drive.at(times), slice(*np.searchsorted(self._samples.times, times[-2:]))
        slopes = np.abs(np.diff(values[:, :_NODES]) / np.diff(nodes))
        slopes = np.sort(slopes)[:, _NODES // 2] / (length or 1.0)
        noise = 8 * EPS * (np.abs(values).max(axis=1) + self._typical + end * slopes)  # of f, and of its argument
        allowed = self._budget / (self._span or 1.0)
        mean = values[:, _NODES // 2, None]
        series = (values[:, :_NODES] - mean) @ transform
        matters = np.abs(series) > noise[:, None] / 8
        degree = int(np.flatnonzero(weights @ (np.abs(series) * matters) > allowed / 4).max(initial=0))
        values = np.hstack([values, self._samples.values[:, inside]]) - mean
        if degree <= _DEGREE and length:
            coefficients = series[:, : degree + 1] @ powers[: degree + 1, : degree + 1]
            places = (np.append(times, self._samples.times[inside]) - start) / length
            misfits = np.abs(coefficients @ np.vander(places, degree + 1, increasing=True).T - values).max(axis=1)
            if weights @ (excess := np.maximum(misfits - noise, 0)) <= allowed:
                coefficients[:, :1] += mean
                # Noise has no sign, so it adds up as the root of the number of steps.
                scatter = np.minimum(misfits, noise) * math.sqrt(length / self._span)
                return Step(start, end, coefficients, length * self._rates[1:] @ (excess + scatter))
        misfits = length * np.abs(values).max(axis=1)
        if weights @ misfits <= self._budget / 100 or length <= 64 * EPS * end:
            return Step(start, end, mean, self._rates[1:] @ misfits, is_blind=True)
        return None

    def _next(self, start: float, stop: float, length: float, reach: float) -> Step:
        while True:
            count = math.ceil(min((stop - start) / length, 1e300)) if stop > start else 1
            end = stop if count <= 1 else start + (stop - start) / count
            if (step := self._fitted(start, end)) is None:
                length = 0.6 * (end - start)
                continue
            # The same bound out to s = 2 makes the terms of the series fall at least by halves.
            orders = np.arange(1, step.coefficients.shape[1] + 1)
            strengths = step.length * (self._rates[1:] @ np.abs(step.coefficients)) / orders
            strengths[0] += step.length * self._rates[0]
            covered = max(strengths.sum(), strengths @ 2.0**orders / 4)
            if covered <= reach and (step.length or start == stop):
                return step
            if step.length <= 64 * EPS * end:
                raise AccuracyError(f"The drive is too large to follow near t = {start:.9g}. Is f bounded there?")
            length = step.length * max(0.6, 0.95 * reach / covered)

    def steps(self, reach: float, step_seconds: float, first: float = math.inf) -> list[Step]:
        """`reach` limits the integral of the rates over a step, and `first` the length of the first."""
        breaks, steps, misfit, blind = self._drive.breaks, list[Step](), 0.0, 0
        longest = reach / self._rates[0] if self._rates[0] else math.inf
        length, clock = min(longest, first), 0.0
        for stop in [*breaks[(breaks > 0) & (breaks < self._span)].tolist(), self._span]:
            while clock < stop or not steps:
                steps.append(step := self._next(clock, stop, length, reach))
                clock, misfit, count = step.end, misfit + step.misfit, step.coefficients.shape[1]
                if clock < stop:
                    length = min(longest, step.length * (1.1 if count > 10 else 1.5 if count > 5 else 4))
                blind += step.is_blind and clock < stop
                if misfit > self._rtol / 2 or blind > _MOST_BLIND_STEPS:
                    raise AccuracyError(
                        f"The drive is too rough to follow to rtol = {self._rtol:g}, near t = {clock:.9g}. Between breaks "
                        "each f must be smooth, bounded and right to double precision. List its jumps in breaks, or "
                        "raise rtol."
                    )
                if len(steps) % 2**14 == 0:
                    seconds = len(steps) * self._span / clock * (step_seconds + _FIT_SECONDS)
                    require_time(seconds, "Following a drive that varies so fast", ADVICE)
        return steps
