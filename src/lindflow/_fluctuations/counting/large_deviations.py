"""The generating function of the particles taken from one reservoir, and its Legendre transform."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from lindflow._equation.estimates import Estimate
from lindflow._errors import AccuracyError, ModelError, NotGaussianError
from lindflow._fluctuations.counting import riccati_spectrum
from lindflow._fluctuations.counting.counted_baths import Uncertain
from lindflow._fluctuations.counting.cumulants import Counter
from lindflow._lazy import lazy
from lindflow._limits import require_memory, require_time
from lindflow._model import checks
from lindflow._model.support import supported
from lindflow._model.system import System, network_of
from lindflow._progress import progress
from lindflow._types import Array

_SERIES_ORDER = 14
_LARGEST_FIELD = 600.0  # eˢ must fit in a double


class _GeneratingFunction(Counter):
    def __init__(self, system: System, name: str, rtol: float, quantity: str) -> None:
        if network_of(system).is_dephased:
            raise NotGaussianError(
                f"With dephasing the {quantity} needs the density matrices of every particle number at once, and no "
                "Gaussian form stands in for them. Use lf.cumulants for its expansion around s = 0."
            )
        super().__init__(system, name, rtol)
        require_memory(600.0 * system.size**2, f"The {quantity} of {system.size:,} sites")

    @lazy
    def first_two(self) -> Array:
        return self.cumulants(2)

    @lazy
    def _series(self) -> list[Uncertain]:
        with np.errstate(all="ignore"):
            return list(itertools.islice(self.taylor(_SERIES_ORDER), 2))

    def _by_series(self, s: float) -> Iterator[Estimate]:
        """Near s = 0, where the eigenvalues cancel."""
        for values, errors in self._series:
            with np.errstate(all="ignore"):
                powers = s ** np.arange(1.0, _SERIES_ORDER + 1)
                terms, rounding = values * powers, errors @ np.abs(powers)
                estimate = Estimate(float(terms.sum()), float(rounding + 10 * np.abs(terms[-3:]).sum()))
            if np.isfinite(estimate).all() and np.abs(terms[-3:]).sum() < 1e-10 * np.abs(terms[:2]).sum():
                yield estimate

    def _depth(self, s: float) -> float:
        """|θ(s/2)| if θ is negative there. Near the second zero of θ, that is its minimum, and sets the scale."""
        value, error = riccati_spectrum.in_doubles(self.network, self.baths, self.is_own.astype(int), s / 2)
        return max(0.0, -value - error)

    def __call__(self, s: float) -> float:
        if s == 0 or self.is_silent:
            return 0.0
        if abs(s) > _LARGEST_FIELD:
            raise ModelError(f"s must lie within ±{_LARGEST_FIELD:g}, got {s}")
        problem = (self.network, self.baths, self.is_own.astype(int), s)
        first = riccati_spectrum.in_doubles(*problem)
        # The series cannot see a narrow resonance that ends the domain, so the eigenvalues must have ruled one out.
        series = self._by_series(s) if first.error < math.inf else ()
        for value, error in itertools.chain([first], series, riccati_spectrum.in_high_precision(*problem)):
            if error <= self.rtol * abs(value) or (error < math.inf and error <= 1e-3 * self.rtol * self._depth(s)):
                return value
        raise AccuracyError(
            f"The generating function at s = {s:g} cannot be found to rtol = {self.rtol:g}. Raise rtol, or use fewer "
            "sites, so that higher precision is practical."
        )

    def legendre(self, current: float) -> float:
        """max over s of s·current − θ(s), which is concave."""
        from scipy.optimize import minimize_scalar

        if current and not self.can_flow(1 if current > 0 else -1):
            return math.inf
        mean, variance = self.first_two
        if current == mean:
            return 0.0
        direction = 1 if current > mean else -1
        if current == 0 and not self.can_flow(direction):
            return -self(_LARGEST_FIELD * direction)  # the limit, in which no particle is counted at all

        def gain(size: float) -> float:
            return direction * size * current - self(direction * size)

        # Walk outwards until the gain falls, without stepping past the edge of the domain.
        low, middle, best, edge = 0.0, 0.0, 0.0, math.inf
        high = min(abs(current - mean) / variance, 1.0)
        while (value := gain(high)) >= best or value == -math.inf:
            if value == -math.inf:
                edge = high
            else:
                low, middle, best = middle, high, value
            if edge - middle <= 1e-3 * self.rtol * middle:
                return best
            high = min(2 * high, (middle + edge) / 2)
            if high > _LARGEST_FIELD:
                raise AccuracyError(
                    f"The current {current:g} is too far out in the tail: it needs |s| > {_LARGEST_FIELD:g}."
                )
        found = minimize_scalar(lambda x: -gain(high - x * (high - low)), bounds=(0, 1), options={"xatol": 1e-8})
        return max(best, -float(found.fun))


def _pointwise(function: Callable[[float], float], points: Array, size: int, calls: int, label: str) -> Array:
    require_time(
        2e-8 * size**3 * points.size * calls, f"{label} at {points.size:,} points", "Use fewer points or sites."
    )
    values = np.empty(points.shape)
    with progress(label, points.size) as task:
        for index, point in np.ndenumerate(points):
            values[index] = function(float(point))
            task.advance()
    return values[()]


def generating_function(system: System, name: str, s: ArrayLike, *, rtol: float = 1e-8) -> Array:
    """`θ(s) = lim ln⟨exp(sN)⟩ / t`, where N counts the net particles taken from a reservoir.

    Args:
        system: A system without dephasing, with a unique steady state.
        name: The reservoir.
        s: Real, of any shape; the result has the same. For bosons θ is infinite outside an interval around 0.
        rtol: The relative error allowed. Near the second zero of θ it is relative to a thousandth of θ's minimum.

    Raises:
        NotGaussianError: With dephasing.

    Examples:
        >>> lf.generating_function(lf.chain(2), "left", [0.1, 5]).round(4)
        array([0.0274,    inf])
    """
    supported(system, "large deviations", "generating_function")
    function = _GeneratingFunction(system, name, rtol, "generating function")
    return _pointwise(function, checks.numbers("s", s), system.size, 1, "The generating function")


def rate_function(system: System, name: str, current: ArrayLike, *, rtol: float = 1e-8) -> Array:
    """`Φ(I) = max_s [s I − θ(s)]`: the mean current over a long time t is I with a probability near `exp(−t Φ)`.

    Args:
        system: A system without dephasing, with a unique steady state.
        name: The reservoir.
        current: Of any shape; the result has the same. Φ is infinite for a direction in which nothing can flow.
        rtol: The error allowed, relative to θ at the maximum.

    Raises:
        NotGaussianError: With dephasing.

    Examples:
        >>> lf.rate_function(lf.chain(1, statistics="fermion"), "left", [-0.1, 0, 0.5]).round(6)
        array([inf,  1.,  0.])
    """
    supported(system, "large deviations", "rate_function")
    function = _GeneratingFunction(system, name, rtol, "rate function")
    return _pointwise(function.legendre, checks.numbers("current", current), system.size, 20, "The rate function")
