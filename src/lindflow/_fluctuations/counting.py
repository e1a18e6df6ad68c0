"""Full counting statistics of the net number N of particles taken from one reservoir, at long times."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import AccuracyError, ModelError, NotGaussianError
from lindflow._fluctuations import riccati, tilted
from lindflow._fluctuations.counted import Counted, Uncertain
from lindflow._fluctuations.hierarchy import hierarchies
from lindflow._lazy import lazy
from lindflow._limits import require_memory, require_time
from lindflow._model import checks
from lindflow._model.system import System, network_of
from lindflow._progress import progress
from lindflow._steady.assembled import dark_mode_count, not_unique
from lindflow._steady.solution import Estimate
from lindflow._steady.solve import steady_state
from lindflow._types import Array

_HIGHEST_ORDER = 60
_SERIES_ORDER = 14
_ROUNDING = 1e-15
_LARGEST_FIELD = 600.0  # eˢ must fit in a double


class _Counter:
    """One reservoir of a system with a unique steady state."""

    def __init__(self, system: System, name: str, rtol: float) -> None:
        self.network, self.system, self.name = network_of(system), system, name
        self.contacts, self.rtol = system._contacts_of(name), checks.tolerance(rtol)
        if number := dark_mode_count(self.network):
            raise not_unique(number, "Couple them with dephasing, disorder or another reservoir, or project them out.")
        self.baths = Counted.every_bath(self.network, system._exchange_sign)
        self.counted = self.baths.only(self.contacts)
        self.is_own = np.isin(np.arange(len(self.baths.sites)), self.contacts)

    def can_flow(self, direction: int) -> bool:
        """Whether particles can go on leaving (+1) or entering (−1) the reservoir for ever."""
        givers, takers = (self.is_own, ~self.is_own)[::direction]
        sources, sinks = (
            self.baths.sites[givers & (self.baths.gain > 0)],
            self.baths.sites[takers & (self.baths.loss > 0)],
        )
        return any(np.isin(sources, part).any() and np.isin(sinks, part).any() for part in self.network.components)

    @lazy
    def is_silent(self) -> bool:
        return not (self.can_flow(1) or self.can_flow(-1))

    def settle(self, estimates: Iterable[Uncertain], scale: Callable[[Array], Array | float], what: str) -> Array:
        """The first values that are each right to rtol, or like zero and negligible beside `scale`."""
        worst = math.inf
        for values, errors in estimates:
            vanishes = (np.abs(values) <= errors) & (errors <= _ROUNDING * scale(values))
            if (vanishes | (errors <= self.rtol * np.abs(values))).all() and np.isfinite(values).all():
                return np.where(vanishes, 0.0, values)
            worst = min(
                worst, max(Estimate(*pair).relative_error for pair in zip(values[~vanishes], errors[~vanishes]))
            )
        raise AccuracyError(
            f"{what} cannot be found to rtol = {self.rtol:g}; the estimated error is {worst:.1e}. Terms cancel when "
            "little gets through or the bias is tiny. Raise rtol, or use fewer sites."
        )

    def taylor(self, order: int) -> Iterator[Uncertain]:
        if self.network.is_dephased:
            yield from (each.taylor(self.counted, order) for each in hierarchies(self.system))
            return
        own, opposite = (
            riccati.estimates(self.network, counted, lambda expansion: expansion.taylor(order))
            for counted in (self.counted, self.baths.only(~self.is_own))
        )
        yield from itertools.islice(own, 1)
        # What this reservoir gives, the others take. If they are empty, their count has no terms that cancel.
        for values, errors in itertools.islice(opposite, 1):
            yield Uncertain(values * (-1.0) ** np.arange(1, order + 1), errors)
        yield from own

    def cumulants(self, order: int) -> Array:
        if self.is_silent:
            return np.zeros(order)
        if order == 1:
            return np.array([self._current])
        factorials = np.cumprod(np.arange(1.0, order + 1))

        def candidates() -> Iterator[Uncertain]:
            for values, errors in self.taylor(order):
                values, errors = values * factorials, errors * factorials
                if len(self.network.levels) < 2:  # without a bias θ is even
                    values[::2] = errors[::2] = 0.0
                elif not errors[0] <= self.rtol * abs(values[0]):  # the steady state keeps a tiny current's digits
                    values[0], errors[0] = self._current, 0.0
                yield Uncertain(values, errors)

        # An odd cumulant may vanish by symmetry; its even neighbours set the scale.
        return self.settle(
            candidates(), lambda c: np.maximum.accumulate(np.abs(c)) * (np.arange(order) > 1), "The cumulants"
        )

    @lazy
    def _current(self) -> float:
        return steady_state(self.system, rtol=self.rtol).current(self.name)


class _GeneratingFunction(_Counter):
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
        value, error = tilted.in_doubles(self.network, self.baths, self.is_own.astype(int), s / 2)
        return max(0.0, -value - error)

    def __call__(self, s: float) -> float:
        if s == 0 or self.is_silent:
            return 0.0
        if abs(s) > _LARGEST_FIELD:
            raise ModelError(f"s must lie within ±{_LARGEST_FIELD:g}, got {s}")
        problem = (self.network, self.baths, self.is_own.astype(int), s)
        first = tilted.in_doubles(*problem)
        # The series cannot see a narrow resonance that ends the domain, so the eigenvalues must have ruled one out.
        series = self._by_series(s) if first.error < math.inf else ()
        for value, error in itertools.chain([first], series, tilted.in_high_precision(*problem)):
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


def cumulants(system: System, name: str, order: int = 2, *, rtol: float = 1e-8) -> Array:
    """The cumulants of the net number of particles taken from a reservoir, per unit time, at long times.

    c1 is the current and c2 the zero-frequency noise; a Poisson process has c2 = c1. They come from exact recursions.
    With dephasing, order k needs the k-particle density matrix, which limits the size.

    Args:
        system: A system with a unique steady state.
        name: The reservoir.
        order: The highest order.
        rtol: The relative error allowed in each cumulant.

    Returns:
        `[c1, …, c_order]`.

    Raises:
        TooLargeError: With dephasing, beyond 64 sites at order 2, 22 at order 3 or 13 at order 4 (bosons).

    Examples:
        >>> lf.cumulants(lf.chain(4, dephasing=1.0, statistics="fermion"), "left")
        array([0.1   , 0.0385])
    """
    if checks.integer("order", order, minimum=1) > _HIGHEST_ORDER:
        raise ModelError(f"order must be at most {_HIGHEST_ORDER}, got {order}")
    return _Counter(system, name, rtol).cumulants(int(order))


def noise_spectrum(system: System, name: str, omega: ArrayLike, *, rtol: float = 1e-8) -> Array:
    """`S(ω) = ∫ dt e^{iωt} ⟨δI(t) δI(0)⟩` for the net current of jumps from a reservoir.

    S(0) is c2, and at high frequency S tends to the total rate of jumps in both directions.

    Args:
        system: A system with a unique steady state.
        name: The reservoir.
        omega: Angular frequencies, of any shape; the result has the same.
        rtol: The relative error allowed.

    Examples:
        >>> lf.noise_spectrum(lf.chain(1, statistics="fermion"), "left", [0, 2, 1e6])
        array([0.25 , 0.375, 0.5  ])
    """
    counter, frequencies = _Counter(system, name, rtol), checks.numbers("omega", omega)
    result = np.zeros(frequencies.shape)
    asked = frequencies != 0 if counter.is_silent else np.full(frequencies.shape, True)
    baths = counter.counted
    if asked.any() and (baths.gain.any() or counter.can_flow(-1)) and (baths.loss.any() or counter.can_flow(1)):
        if counter.network.is_dephased:
            estimates: Iterable[Uncertain] = (each.noise(baths, frequencies[asked]) for each in hierarchies(system))
        else:
            estimates = riccati.estimates(counter.network, baths, lambda each: each.noise(frequencies[asked]))
        result[asked] = counter.settle(estimates, lambda values: 0.0, "The noise")
    return result[()]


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
    function = _GeneratingFunction(system, name, rtol, "rate function")
    return _pointwise(function.legendre, checks.numbers("current", current), system.size, 20, "The rate function")
