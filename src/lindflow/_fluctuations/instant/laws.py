"""Probability laws of a current, built on `scipy.stats`."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from lindflow._equation.state import State
from lindflow._errors import AccuracyError
from lindflow._kernels.stepping.doubling import halvings
from lindflow._kernels.threads import slices
from lindflow._summary import Summarised
from lindflow._types import Array, Link


class _Law(Summarised):
    kind: str

    def __init__(self, state: State, link: Link, law: Any, variance: float) -> None:
        self.link, self._state, self._law, self._variance = link, state, law, variance

    def mean(self) -> float:
        """The mean current: the state's `current(link)`, which raises if it is too small to be known."""
        return self._state.current(self.link)

    def var(self) -> float:
        """The variance."""
        return self._variance

    def std(self) -> float:
        """The standard deviation."""
        return self._variance**0.5

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        try:
            mean = f"{self.mean():.10g}"
        except AccuracyError:
            mean = "too small to resolve"
        rows = [("link", str(self.link)), ("mean", mean), ("variance", f"{self.var():.10g}")]
        return f"Distribution of the {self.kind} current", rows


class HusimiLaw(_Law):
    """The continuous law of a current's Husimi symbol. The methods are those of a frozen `scipy.stats` law."""

    kind = "Husimi"

    def pdf(self, x: ArrayLike) -> Array:
        """The probability density."""
        return self._law.pdf(x)

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of at most x."""
        return self._law.cdf(x)

    def sf(self, x: ArrayLike) -> Array:
        """The probability of more than x."""
        return self._law.sf(x)

    def ppf(self, q: ArrayLike) -> Array:
        """The inverse of `cdf`."""
        return self._law.ppf(q)

    def support(self) -> tuple[float, float]:
        """The least and the greatest possible value."""
        return self._law.support()

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Array:
        """Random draws."""
        return self._law.rvs(size=size, random_state=random_state)


class MeasuredLaw(_Law):
    """The discrete law of a measured current. A value within rounding of a possible outcome counts as that outcome."""

    kind = "measured"

    def __init__(self, state: State, link: Link, law: Any, variance: float, outcomes: Lattice | Table) -> None:
        super().__init__(state, link, law, variance)
        self._outcomes = outcomes

    def pmf(self, x: ArrayLike) -> Array:
        """The probability of x."""
        return self._law.pmf(self._outcomes.index(np.asarray(x, float)))

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of at most x."""
        return self._law.cdf(np.floor(self._outcomes.index(np.asarray(x, float))))

    def sf(self, x: ArrayLike) -> Array:
        """The probability of more than x."""
        return self._law.sf(np.floor(self._outcomes.index(np.asarray(x, float))))

    def ppf(self, q: ArrayLike) -> Array:
        """The least outcome whose `cdf` is at least q."""
        return self._outcomes.value(self._law.ppf(q))

    def support(self) -> tuple[float, float]:
        """The least and the greatest possible value."""
        low, high = self._outcomes.value(np.array(self._law.support(), float))
        return float(low), float(high)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Array:
        """Random draws."""
        return self._outcomes.value(self._law.rvs(size=size, random_state=random_state))

    def outcomes(self, tail: float = 1e-9, most: int = 1_000_000) -> Array:
        """The rising outcomes, leaving out a probability `tail` at each end, and evenly thinned to at most `most`."""
        first, last = (int(index) for index in self._law.ppf([tail, 1 - tail]))
        return self._outcomes.value(np.arange(first, last + 1, (last - first) // most + 1))


class Lattice:
    """Evenly spaced outcomes, numbered by all integers."""

    def __init__(self, origin: float, spacing: float) -> None:
        self._origin, self._spacing = origin, spacing

    def value(self, index: Array) -> Array:
        return self._origin + self._spacing * index

    @np.errstate(over="ignore")
    def index(self, value: Array) -> Array:
        exact = np.clip((value - self._origin) / self._spacing, -1e300, 1e300)
        slack = 1e-9 + 1e-15 * (np.abs(exact) + abs(self._origin / self._spacing))
        return np.where(np.abs(exact - np.round(exact)) <= slack, np.round(exact), exact)


class Table:
    """Listed outcomes, numbered from 0."""

    def __init__(self, values: Array, slack: float) -> None:
        self._values, self._slack = values, slack

    def value(self, index: Array) -> Array:
        known = np.isfinite(index)
        return np.where(known, self._values[np.where(known, index, 0).astype(int).clip(0)], np.nan)[()]

    def index(self, value: Array) -> Array:
        below = np.searchsorted(self._values, value + self._slack, side="right") - 1
        between = np.abs(self._values[below.clip(0)] - value) > self._slack
        return np.where(np.isnan(value), np.nan, below + 0.5 * between)


class _Listed(stats.rv_discrete):  # type: ignore[misc]
    """Probabilities of 0, 1, 2, … SciPy's own table compares every query with every entry."""

    probabilities: Array

    def _pmf(self, k: Array) -> Array:
        return self.probabilities[k.astype(int)]

    def _cdf(self, k: Array) -> Array:
        return np.cumsum(self.probabilities)[k.astype(int)]

    def _sf(self, k: Array) -> Array:
        return np.append(np.cumsum(self.probabilities[::-1])[::-1], 0.0)[k.astype(int) + 1]

    def _ppf(self, q: Array) -> Array:
        from_below = np.searchsorted(np.cumsum(self.probabilities), q)
        from_above = self.b - np.searchsorted(np.cumsum(self.probabilities[::-1]), 1 - q, side="right")
        return np.where(q <= 0.5, from_below, from_above).clip(0, self.b)


def listed(probabilities: Array) -> Any:
    law = _Listed(a=0, b=len(probabilities) - 1)
    law.probabilities = probabilities
    return law


@np.errstate(over="ignore", divide="ignore", invalid="ignore")
def _decay(distance: Array, length: float) -> Array:
    """−|distance| / length, which is 0 at no distance even if the length is."""
    return np.where(distance == 0, 0.0, -np.abs(distance) / np.float64(length))


class _TwoTails:
    """A law that falls exponentially on both sides of 0. Each tail has a weight and a length; no term is subtracted."""

    weights: tuple[float, float]  # of the values above 0, and of the rest
    lengths: tuple[float, float]

    def _beyond(self, x: Array, side: int) -> Array:
        return self.weights[side] * np.exp(_decay(x, self.lengths[side]))

    def _within(self, x: Array, side: int) -> Array:
        return self.weights[1 - side] - self.weights[side] * np.expm1(_decay(x, self.lengths[side]))

    def _cdf(self, x: Array) -> Array:
        return np.where(x >= 0, self._within(x, 0), self._beyond(x, 1))

    def _sf(self, x: Array) -> Array:
        return np.where(x >= 0, self._beyond(x, 0), self._within(x, 1))

    @np.errstate(over="ignore", divide="ignore", invalid="ignore")
    def _ppf(self, q: Array) -> Array:
        above, below = np.log((1 - q) / self.weights[0]), np.log(q / self.weights[1])
        return np.where(q <= self.weights[1], self.lengths[1] * below, -self.lengths[0] * above)


class _GeometricDifference(_TwoTails, stats.rv_discrete):  # type: ignore[misc]
    peak: float

    def _pmf(self, k: Array) -> Array:
        return self.peak * np.exp(np.where(k >= 0, _decay(k, self.lengths[0]), _decay(k, self.lengths[1])))

    def _ppf(self, q: Array) -> Array:
        return np.ceil(super()._ppf(q) - 1e-12) + 0.0


def _length(mean: float) -> float:
    """Over which the probability of a thermal occupation number falls by e."""
    return 1 / math.log1p(1 / float(mean)) if mean else 0.0


def geometric_difference(up: float, down: float) -> Any:
    """The difference of two independent thermal occupation numbers with these means."""
    law = _GeometricDifference(a=-np.inf if down else 0, b=np.inf if up else 0)
    law.peak = 1 / (1 + up + down)
    law.weights = up * law.peak, (1 + down) * law.peak
    law.lengths = _length(up), _length(down)
    return law


class _ExponentialDifference(_TwoTails, stats.rv_continuous):  # type: ignore[misc]
    def _pdf(self, x: Array) -> Array:
        return np.exp(np.where(x > 0, _decay(x, self.lengths[0]), _decay(x, self.lengths[1]))) / sum(self.lengths)


class _Shifted:
    """SciPy's frozen laws are rebuilt from their constructor's arguments, which loses the attributes set here."""

    def __init__(self, law: Any, origin: float) -> None:
        for name in ("pdf", "cdf", "sf", "ppf", "support", "rvs"):
            setattr(self, name, partial(getattr(law, name), loc=origin))


def exponential_difference(up: float, down: float) -> Any:
    """The difference of two independent exponential numbers with these means: an asymmetric Laplace law."""
    law = _ExponentialDifference(a=-np.inf if down or not up else 0, b=np.inf if up else 0)
    law.weights, law.lengths = (up / (up + down), down / (up + down)), (up, down)
    return law


def _cascade(rates: Array, times: Array) -> Array:
    """The first row of exp(generator·t) for stages that are left at these rates, by positive terms alone.

    SciPy's `expm` loses digits on triangular matrices with nearly equal diagonal entries.
    """
    squarings, diagonal = 2 + halvings(rates.max(), times.max()), np.arange(len(rates))
    steps = times[:, None] / 2.0**squarings
    shifted = (np.diag(rates.max() - rates) + np.diag(rates[:-1], 1)) * steps[:, None]
    matrices = np.eye(len(rates)) + 0 * shifted
    for order in range(12 + len(rates), 0, -1):  # the last stage starts at the order of its number
        matrices = np.eye(len(rates)) + shifted @ matrices / order
    matrices *= np.exp(-rates.max() * steps)[:, None]
    for level in range(1, squarings + 1):
        matrices = matrices @ matrices
        matrices[:, diagonal, diagonal] = np.exp(-rates * steps * 2.0**level)
    return matrices[:, 0]


class _Exponentials(stats.rv_continuous):  # type: ignore[misc]
    """An edge, plus or minus a sum of independent exponential numbers. The matrix form holds when means coincide."""

    means: Array
    edge: float
    side: int

    def _stages(self, x: Array) -> Array:
        """The probability of being in each stage of a cascade, or past the last, at the time |x − edge|."""
        times = np.minimum(self.side * (x - self.edge), 1000 * self.means.sum()).ravel()
        stages = [_cascade(np.append(1 / self.means, 0.0), times[piece]) for piece in slices(len(times), 200)]
        return np.concatenate(stages).reshape(*np.shape(x), -1)

    def _tail(self, x: Array, side: int) -> Array:
        return self._stages(x)[..., :-1].sum(axis=-1) if side == self.side else self._stages(x)[..., -1]

    def _pdf(self, x: Array) -> Array:
        return self._stages(x)[..., -2] / self.means[-1]

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, -1)

    def _sf(self, x: Array) -> Array:
        return self._tail(x, 1)

    def _ppf(self, q: Array) -> Array:
        from scipy.optimize import brentq

        def excess(depth: float, p: float) -> float:
            x = np.array(self.edge + scale * depth)
            return float(self._cdf(x) - p if p < 0.5 else 1 - p - self._sf(x))

        scale = self.side * self.means.sum()
        return self.edge + scale * np.reshape([brentq(excess, 0, 1000, (p,)) for p in q.flat], q.shape)

    def _rvs(self, size: tuple[int, ...], random_state: Any) -> Array:
        return self.edge + self.side * random_state.standard_exponential((*size, len(self.means))) @ self.means


def exponentials(edge: float, side: int, means: Array) -> Any:
    """On the side −1 or 1 of the edge."""
    if len(means) == 1:
        return _Shifted(exponential_difference(*(0.0, float(means[0]))[::-side]), edge)
    law = _Exponentials(a=-np.inf, b=edge) if side < 0 else _Exponentials(a=edge, b=np.inf)
    law.means, law.edge, law.side = means, edge, side
    return law
