"""The Legendre transform of a convex function that is costly, has no derivative at hand, and may be infinite.

Every value is kept for the next slope. SciPy's minimisers start afresh, and stop on the argument rather than the value.
"""

import math
from collections.abc import Callable

import numpy as np

from lindflow._errors import AccuracyError
from lindflow._types import Array

_MOST_STEPS = 200
_MOST_FAILURES = 4  # for one slope, since each has tried every route
_GOLDEN = (3 - math.sqrt(5)) / 2
_CLOSEST_TO_FAILURE = 0.1  # relative distance to a point that cannot be computed, at which the search gives up


def _parabola(points: Array, gains: Array) -> tuple[float, float, float]:
    """The place and the height of the vertex, and minus the second derivative. NaN unless it opens downwards."""
    if len(points) == 3:
        slopes = np.diff(gains) / np.diff(points)
        if (curvature := 2 * (slopes[0] - slopes[1]) / (points[2] - points[0])) > 0:
            slope = slopes[0] - curvature * (points[1] - points[0]) / 2
            return points[1] + slope / curvature, gains[1] + slope * (slope / curvature) / 2, curvature
    return math.nan, math.nan, math.nan


def _ceiling(points: Array, gains: Array, first_slope: float, k: int) -> float:
    """The most that a concave function can reach between the points k and k + 1, by the chords on either side."""
    if k < 0:
        return -math.inf
    if k + 1 == len(points):
        return math.inf
    width = points[k + 1] - points[k]
    rising = (gains[k] - gains[k - 1]) / (points[k] - points[k - 1]) if k else first_slope
    ceiling = gains[k] + max(rising, 0.0) * width
    if k + 2 < len(points) and np.isfinite(gains[k + 2]):
        falling = (gains[k + 1] - gains[k + 2]) / (points[k + 2] - points[k + 1])
        ceiling = min(ceiling, gains[k + 1] + max(falling, 0.0) * width)
    return float(ceiling)


class Legendre:
    """Of a θ with θ(0) = 0 and θ′(0) = mean, within |s| ≤ reach. The search starts within |s| ≤ moderate."""

    def __init__(
        self, theta: Callable[[float], float], mean: float, moderate: float, reach: float, rtol: float
    ) -> None:
        self._theta, self._mean, self._moderate, self._reach, self._rtol = theta, mean, moderate, reach, rtol
        self._known = {0.0: 0.0}  # infinite also where θ could not be found
        self._failures: dict[float, AccuracyError] = {}

    def _learn(self, s: float) -> None:
        try:
            self._known[s] = self._theta(s)
        except AccuracyError as failure:
            self._known[s], self._failures[s] = math.inf, failure

    def __call__(self, current: float) -> float:
        """max over s of s·current − θ(s)."""
        direction, first_slope = math.copysign(1, current - self._mean), abs(current - self._mean)
        first, steps = (
            self._moderate * min(2 * first_slope / max(abs(current), abs(self._mean)), 1.0),
            [math.inf, math.inf],
        )
        most_failures = len(self._failures) + _MOST_FAILURES
        for _ in range(_MOST_STEPS):
            points, values = np.array(
                sorted((abs(s), value) for s, value in self._known.items() if s * direction >= 0)
            ).T
            gains = points * (direction * current) - values
            best = int(gains.argmax())
            here, tolerance = points[best], self._rtol * max(abs(values[best]), 1e-3 * gains[best]) / 2
            below, above = (_ceiling(points, gains, first_slope, k) - gains[best] for k in (best - 1, best))

            failure = self._failures.get(direction * points[best + 1]) if best + 1 < len(points) else None
            if failure and (
                points[best + 1] - here <= _CLOSEST_TO_FAILURE * here
                or above <= tolerance
                or len(self._failures) >= most_failures
            ):
                raise AccuracyError(f"The rate function at {current:g} is out of reach. {failure}")
            nearest = np.sort(np.argsort(np.where(np.isfinite(gains), np.abs(points - here), np.inf))[:3])
            nearest = nearest[np.isfinite(gains[nearest])]
            vertex, height, curvature = _parabola(points[nearest], gains[nearest])
            if max(below, above) <= tolerance:
                between = points[nearest[0]] < vertex < points[nearest[-1]]
                return float(np.clip(height if between else 0.0, gains[best], gains[best] + max(below, above, 0.0)))

            low, high = points[max(best - 1, 0)], points[best + 1] if above < math.inf else max(2 * here, first)
            if above == math.inf and here >= self._reach:
                raise AccuracyError(f"The current {current:g} is too far out in the tail: it needs |s| > {here:g}.")
            far = high if above > below else low
            # Neighbours at this distance are near enough to bound the maximum, and far enough apart for rounding.
            least = 0.7 * math.sqrt(tolerance / curvature) if curvature > 0 else 0.0
            if best == 0 and above < math.inf:  # the vertex of the parabola with the known slope, or else a bisection
                step = min(first, high / 2 / (1 - np.nan_to_num(gains[1] / (first_slope * high), neginf=0.0)))
            elif best == 0:
                step = first
            elif abs(vertex - here) < least:
                far = high if above == math.inf or high - here > here - low else low
                step = math.copysign(min(least, abs(far - here) / 2), far - here)
            elif low + least < vertex < high - least and abs(vertex - here) < steps[-2] / 2:
                step = vertex - here
            else:
                step = (far - here) * (1 if above == math.inf else _GOLDEN)
            steps.append(abs(step) if abs(step) > least else math.inf)
            if (s := direction * min(here + step, self._reach)) in self._known:
                break
            self._learn(s)
        raise AccuracyError(f"The rate function at {current:g} cannot be found to rtol = {self._rtol:g}. Raise rtol.")
