"""Probability laws of a current, built on `scipy.stats`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from lindflow._kernels.stepping.doubling import halvings
from lindflow._kernels.threads import slices
from lindflow._summary import Summarised
from lindflow._types import Array, Link


class _Law(Summarised):
    kind: str

    def __init__(self, link: Link, law: Any, mean: float, variance: float) -> None:
        self.link, self._law, self._mean, self._variance = link, law, mean, variance

    def mean(self) -> float:
        """The mean current."""
        return self._mean

    def var(self) -> float:
        """The variance."""
        return self._variance

    def std(self) -> float:
        """The standard deviation."""
        return self._variance**0.5

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("link", str(self.link)), ("mean", f"{self.mean():.10g}"), ("variance", f"{self.var():.10g}")]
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

    def __init__(self, link: Link, law: Any, mean: float, variance: float, outcomes: "Lattice | Table") -> None:
        super().__init__(link, law, mean, variance)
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
        return np.minimum(np.searchsorted(np.cumsum(self.probabilities), q), self.b)


def listed(probabilities: Array) -> Any:
    law = _Listed(a=0, b=len(probabilities) - 1)
    law.probabilities = probabilities
    return law


class _GeometricDifference(stats.rv_discrete):  # type: ignore[misc]
    """The difference of two independent thermal occupation numbers with the means `up` and `down`."""

    up: float
    down: float

    def _tail(self, mean: float, k: Array) -> Array:
        ratio = np.exp(-np.abs(k) * np.log1p(1 / mean)) if mean else k == 0
        return ratio / (1 + self.up + self.down)

    def _pmf(self, k: Array) -> Array:
        return np.where(k >= 0, self._tail(self.up, k), self._tail(self.down, k))

    def _cdf(self, k: Array) -> Array:
        return np.where(k >= 0, 1 - self.up * self._tail(self.up, k), (1 + self.down) * self._tail(self.down, k))

    def _sf(self, k: Array) -> Array:
        return np.where(k >= 0, self.up * self._tail(self.up, k), 1 - (1 + self.down) * self._tail(self.down, k))

    def _ppf(self, q: Array) -> Array:
        total = 1 + self.up + self.down
        with np.errstate(divide="ignore", invalid="ignore"):
            below = np.log(q * total / (1 + self.down)) / np.log1p(1 / np.float64(self.down))
            above = -np.log((1 - q) * total / self.up) / np.log1p(1 / np.float64(self.up))
        return np.ceil(np.where(q * total <= 1 + self.down, below, above) - 1e-12) + 0.0


def geometric_difference(up: float, down: float) -> Any:
    law = _GeometricDifference(a=-np.inf if down else 0, b=np.inf if up else 0)
    law.up, law.down = up, down
    return law


def _cascade(rates: Array, times: Array) -> Array:
    """The first row of exp(generator·t) for stages that are left at these rates, by positive terms alone.

    SciPy's `expm` loses digits on triangular matrices with nearly equal diagonal entries.
    """
    squarings, diagonal = 2 + halvings(rates.max(), times.max()), np.arange(len(rates))
    steps = times[:, None] / 2.0**squarings
    shifted = (np.diag(rates.max() - rates) + np.diag(rates[:-1], 1)) * steps[:, None]
    matrices = np.eye(len(rates)) + 0 * shifted
    for order in range(12, 0, -1):
        matrices = np.eye(len(rates)) + shifted @ matrices / order
    matrices *= np.exp(-rates.max() * steps)[:, None]
    for level in range(1, squarings + 1):
        matrices = matrices @ matrices
        matrices[:, diagonal, diagonal] = np.exp(-rates * steps * 2.0**level)
    return matrices[:, 0]


class _MinusExponentials(stats.rv_continuous):  # type: ignore[misc]
    """A cutoff minus a sum of independent exponential numbers. The matrix form also holds when their means coincide."""

    means: Array

    def _stages(self, x: Array) -> Array:
        """The probability of being in each stage of a cascade, or past the last, at the time b − x."""
        times = np.minimum(self.b - x, 1000 * self.means.sum()).ravel()
        stages = [_cascade(np.append(1 / self.means, 0.0), times[piece]) for piece in slices(len(times), 200)]
        return np.concatenate(stages).reshape(*np.shape(x), -1)

    def _pdf(self, x: Array) -> Array:
        return self._stages(x)[..., -2] / self.means[-1]

    def _cdf(self, x: Array) -> Array:
        return self._stages(x)[..., :-1].sum(axis=-1)

    def _sf(self, x: Array) -> Array:
        return self._stages(x)[..., -1]

    def _ppf(self, q: Array) -> Array:
        from scipy.optimize import brentq

        scale = self.means.sum()
        roots = [brentq(lambda y, p: self._cdf(np.array(self.b - scale * y)) - p, 0, 1000, (p,)) for p in q.flat]
        return self.b - scale * np.reshape(roots, q.shape)

    def _rvs(self, size: tuple[int, ...], random_state: Any) -> Array:
        return self.b - random_state.standard_exponential((*size, len(self.means))) @ self.means


def minus_exponentials(cutoff: float, means: Array) -> Any:
    if len(means) == 1:
        return stats.weibull_max(1.0, loc=cutoff, scale=means[0])  # the mirrored exponential law
    law = _MinusExponentials(a=-np.inf, b=cutoff)
    law.means = means
    return law
