"""The generating function of the particles taken from one reservoir, and its Legendre transform."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lindflow._equation.estimates import Estimate
from lindflow._errors import AccuracyError, ModelError, TooLargeError
from lindflow._fluctuations.counting import riccati_spectrum, scattering
from lindflow._fluctuations.counting.between_leads import LeadCounter
from lindflow._fluctuations.counting.counted_baths import Uncertain
from lindflow._fluctuations.counting.cumulants import Counter
from lindflow._fluctuations.counting.legendre import Legendre
from lindflow._lazy import lazy
from lindflow._limits import fits_in_memory, require_memory, require_time
from lindflow._model import checks
from lindflow._model.support import supported
from lindflow._model.system import System, network_of
from lindflow._progress import Task, progress
from lindflow._steady.solve import steady_state
from lindflow._types import Array

if TYPE_CHECKING:
    from lindflow._fluctuations.counting.tilted.eigenvalue import LeadingEigenvalue

_LARGEST_FIELD = 600.0  # eˢ must fit in a double
_MOST_DEPHASED_SITES = {"fermion": 11, "boson": 6}
_LEAST_WORK_TO_INTEGRATE = 3600  # sites² × values of θ; below, the eigenvalues are faster
_CALLS_PER_CURRENT = 5


def _summed(series: Iterable[Uncertain], s: float) -> Iterator[Estimate]:
    """Near s = 0, where an eigenvalue is the small difference of large terms."""
    for values, errors in series:
        with np.errstate(all="ignore"):
            powers = s ** np.arange(1.0, len(values) + 1)
            terms, rounding = values * powers, errors @ np.abs(powers)
            estimate = Estimate(float(terms.sum()), float(rounding + 10 * np.abs(terms[-3:]).sum()))
        if np.isfinite(estimate).all() and np.abs(terms[-3:]).sum() <= 1e-10 * np.abs(terms[:2]).sum():
            yield estimate


class _GeneratingFunction(Counter, ABC):
    advice: str

    def __init__(self, system: System, name: str, rtol: float, calls: int) -> None:
        super().__init__(system, name, rtol)
        self.calls = calls  # that are expected

    @abstractmethod
    def estimates(self, s: float) -> Iterator[Estimate]:
        """Of θ(s), the cheapest first."""

    @abstractmethod
    def seconds(self) -> float: ...

    def _depth(self, s: float) -> float:
        """|θ(s/2)| if θ is negative there. Near the second zero of θ, that is its minimum, and sets the scale."""
        for value, error in self.estimates(s / 2):
            if error < 0.1 * abs(value):
                return max(0.0, -value - error)
        return 0.0

    def __call__(self, s: float) -> float:
        if s == 0 or self.is_silent:
            return 0.0
        if abs(s) > _LARGEST_FIELD:
            raise ModelError(f"s must lie within ±{_LARGEST_FIELD:g}, got {s}")
        depth = None
        for value, error in self.estimates(s):
            if error <= self.rtol * abs(value):
                return float(value)
            # θ ≥ s·c1, which limits the depth without any work.
            if error <= 1e-3 * self.rtol * -s * self._rough_current:
                depth = self._depth(s) if depth is None else depth
                if error <= 1e-3 * self.rtol * depth:
                    return float(value)
        raise AccuracyError(
            f"The generating function at s = {s:g} cannot be found to rtol = {self.rtol:g}. {self.advice}"
        )

    @lazy
    def _rough_current(self) -> float:
        return steady_state(self.system, rtol=1e-2).current(self.name, atol=1e300)

    @lazy
    def _mean(self) -> float:
        return float(self.cumulants(1)[0])

    @lazy
    def _legendre(self) -> Legendre:
        moderate = 1.0 if self.baths.sign < 0 else 0.5 / (1 + self.baths.occupations.max())
        return Legendre(self, self._mean, moderate, _LARGEST_FIELD, self.rtol)

    def rate(self, current: float) -> float:
        if current and not self.can_flow(1 if current > 0 else -1):
            return math.inf
        if abs(current - self._mean) <= self.rtol * abs(current) / 2:
            return 0.0
        direction = 1 if current > self._mean else -1
        if current == 0 and not self.can_flow(direction):
            return -self(_LARGEST_FIELD * direction)  # the limit, in which no particle is counted at all
        return self._legendre(current)


class _Gaussian(_GeneratingFunction):
    advice = "Raise rtol, or use fewer sites, so that higher precision is practical."

    @lazy
    def _can_integrate(self) -> bool:
        few_contacts = len(self.is_own) ** 2 <= 16 * self.network.size
        return (
            few_contacts
            and not (self.is_silent or self.network.collectives)
            and scattering.near_side(self.network, self.is_own) is not None
        )

    @lazy
    def _integral(self) -> scattering.ScatteringIntegral:
        return scattering.ScatteringIntegral(self.network, self.is_own)

    @lazy
    def _series(self) -> list[Uncertain]:
        with np.errstate(all="ignore"):
            return list(itertools.islice(self.taylor(14), 2))

    @property
    def _integrates_first(self) -> bool:
        return self._can_integrate and self.network.size**2 * min(self.calls, 25) >= _LEAST_WORK_TO_INTEGRATE

    def seconds(self) -> float:
        size = float(self.network.size)
        return 5e-9 * size**3 + 2e-5 * size * self.calls if self._integrates_first else 2e-8 * size**3 * self.calls

    def estimates(self, s: float) -> Iterator[Estimate]:
        problem, best = (self.network, self.baths, self.is_own.astype(int), s), riccati_spectrum.UNKNOWN
        if self._integrates_first:
            yield (best := self._integral(s, self.rtol))
        if not fits_in_memory(600.0 * self.network.size**2):
            return
        if riccati_spectrum.least_error(self.network) <= self.rtol * (abs(best.value) + best.error):
            yield (best := riccati_spectrum.in_doubles(*problem))
            if self.network.collectives:
                yield (best := min(best, riccati_spectrum.by_halves(*problem), key=lambda each: each.error))
        # The series cannot see a narrow resonance that ends the domain, so another route must have ruled one out.
        if best.error < math.inf:
            yield from _summed(self._series, s)
        if self._can_integrate and not self._integrates_first:
            yield self._integral(s, self.rtol)
        yield from riccati_spectrum.in_high_precision(*problem)


class _Dephased(_GeneratingFunction):
    @lazy
    def advice(self) -> str:
        if self.network.exchange_sign < 0:
            return "Raise rtol, or use fewer sites."
        return (
            "With dephasing, bosons need ever more particles as s nears the edge beyond which θ is infinite, or as "
            "n̄·|s| grows. Raise rtol, stay closer to s = 0, or use fewer sites."
        )

    @lazy
    def _eigenvalue(self) -> LeadingEigenvalue:
        from lindflow._fluctuations.counting.tilted.eigenvalue import LeadingEigenvalue

        return LeadingEigenvalue(self.network, self.is_own, Task("", None))

    @lazy
    def _series(self) -> list[Uncertain]:
        from lindflow._fluctuations.counting import fock

        return list(itertools.islice(fock.taylor(self.network, self.counted, 5), 4))

    def seconds(self) -> float:
        size, are_bosons = self.network.size, self.baths.sign > 0
        return self.calls * (0.02 + (size**3 / 50 if are_bosons else 2e-5 * math.comb(2 * size, size)))

    def estimates(self, s: float) -> Iterator[Estimate]:
        from lindflow._fluctuations.counting.tilted.domain import is_finite

        if (finite := is_finite(self.network, self.is_own, s)) is False:
            yield Estimate(math.inf, 0.0)
        elif finite:
            yield from self._eigenvalue.estimates(s, self.rtol)
            if abs(s) < 1e-4:
                yield from _summed(self._series, s)


def _theta(system: System, name: str, rtol: float, calls: int, quantity: str) -> _GeneratingFunction:
    network = network_of(system)
    job = f"The {quantity} of {network.size:,} sites"
    if not network.is_dephased:
        require_memory(200.0 * network.size**2, job)
        return _Gaussian(system, name, rtol, calls)
    if not network.dephasing[network.hopping_sums > 0].any():  # a site without bonds has no phase that matters
        return _theta(system.replace(dephasing=0.0), name, rtol, calls, quantity)
    if network.size > (most := _MOST_DEPHASED_SITES[system.statistics]):
        raise TooLargeError(
            f"{job} is out of reach: with dephasing it needs the many-body density matrix, which allows at most {most} "
            f"{system.statistics} sites. lf.cumulants gives the first terms of θ for larger systems."
        )
    from lindflow._fluctuations.counting.tilted.eigenvalue import memory

    require_memory(memory(network), job)
    return _Dephased(system, name, rtol, calls)


def _pointwise(function: Callable[[float], float], points: Array, seconds: float, label: str) -> Array:
    """In rising order, since each point is a start for its neighbour."""
    require_time(seconds, f"{label} at {points.size:,} points", "Use fewer points or sites.")
    values = np.empty(points.size)
    with progress(label, points.size) as task:
        for index in np.argsort(points, axis=None):
            values[index] = function(float(points.flat[index]))
            task.advance()
    return values.reshape(points.shape)[()]


def generating_function(system: System, name: str, s: ArrayLike, *, rtol: float = 1e-8) -> Array:
    """`θ(s) = lim ln⟨exp(sN)⟩ / t`, where N counts the net particles taken from a reservoir.

    Args:
        system: A system with a unique steady state.
        name: The reservoir.
        s: Real, of any shape; the result has the same. For bosons θ is infinite outside an interval around 0.
        rtol: The relative error allowed. Near the second zero of θ it is relative to a thousandth of θ's minimum.

    Raises:
        TooLargeError: With dephasing, beyond 11 fermion or 6 boson sites.
        AccuracyError: For dephased bosons where no affordable cut-off is enough, as near the edge of θ's interval.

    Examples:
        >>> lf.generating_function(lf.chain(2), "left", [0.1, 5]).round(4)
        array([0.0274,    inf])
    """
    supported(system, "large deviations", "generating_function")
    points = checks.numbers("s", s)
    if network_of(system).leads:
        return LeadCounter(system, name, rtol).theta(points.ravel()).reshape(points.shape)[()]
    theta = _theta(system, name, rtol, points.size, "generating function")
    return _pointwise(theta, points, theta.seconds(), "The generating function")


def rate_function(system: System, name: str, current: ArrayLike, *, rtol: float = 1e-8) -> Array:
    """`Φ(I) = max_s [s I − θ(s)]`: the mean current over a long time t is I with a probability near `exp(−t Φ)`.

    Args:
        system: A system with a unique steady state.
        name: The reservoir.
        current: Of any shape; the result has the same. Φ is infinite for a direction in which nothing can flow.
        rtol: The error allowed, relative to θ at the maximum, or to a thousandth of Φ if that is larger.

    Raises:
        TooLargeError: With dephasing, beyond 11 fermion or 6 boson sites.
        AccuracyError: For dephased bosons where no affordable cut-off is enough, as near the edge of θ's interval.

    Examples:
        >>> lf.rate_function(lf.chain(1, statistics="fermion"), "left", [-0.1, 0, 0.5]).round(6)
        array([inf,  1.,  0.])
    """
    supported(system, "large deviations", "rate_function")
    points = checks.numbers("current", current)
    if network_of(system).leads:
        return _pointwise(LeadCounter(system, name, rtol).rate, points, 0.0, "The rate function")
    theta = _theta(system, name, rtol, _CALLS_PER_CURRENT * points.size, "rate function")
    return _pointwise(theta.rate, points, theta.seconds(), "The rate function")
