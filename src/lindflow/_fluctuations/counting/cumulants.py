"""The cumulants and the noise of the net number N of particles taken from one reservoir, at long times."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from lindflow._equation.estimates import Estimate
from lindflow._equation.parts import dark_mode_count, not_unique
from lindflow._equation.state import State
from lindflow._errors import AccuracyError, ModelError, NotUniqueError
from lindflow._fluctuations.counting import riccati_series
from lindflow._fluctuations.counting.counted_baths import Counted, Uncertain, from_either_side
from lindflow._lazy import lazy
from lindflow._model import checks
from lindflow._model.links import contacts_of
from lindflow._model.support import ALWAYS, SEAS, SOURCES, supported
from lindflow._model.system import System, network_of
from lindflow._steady.solve import steady_state
from lindflow._types import Array

_HIGHEST_ORDER = 60
_ROUNDING = 1e-15
_WAY_OUT = "Couple them with dephasing, disorder or another reservoir, or project them out."


class Counter:
    """One reservoir of a system with a unique steady state."""

    def __init__(self, system: System, name: str, rtol: float, order: int = 2) -> None:
        self.network, self.system, self.name = network_of(system), system, name
        contacts, self.rtol = contacts_of(self.network, name), checks.tolerance(rtol)
        if name in self.network.term_links:
            raise ModelError(
                f"{name!r} is a term of the Hamiltonian, and has no jumps to count. Name a reservoir; "
                f"state.current({name!r}) gives the mean, and lf.current_correlation the variance at an instant."
            )
        if not self.network.terms <= ALWAYS:
            self._require_steady_state(order)
        elif number := dark_mode_count(self.network):
            raise not_unique(number, _WAY_OUT)
        self.baths = Counted.every_bath(self.network, self.network.exchange_sign)
        self.is_own = np.isin(self.baths.inlets, contacts)
        self.counted = self.baths.only(self.is_own)
        self._is_conserving = not self.network.terms & SOURCES

    def _require_steady_state(self, order: int) -> None:
        """What is out of reach is refused first, since the solver that finds dark and growing modes takes time."""
        if order > 1 and self.network.is_dephased:
            from lindflow._fluctuations.many_body.hierarchy import require_size

            require_size(self.network, order)
        elif order > 1:
            riccati_series.require_size(self.network)
        try:
            _ = self._state
        except NotUniqueError as error:
            raise NotUniqueError(f"{str(error).partition('. ')[0]}. {_WAY_OUT}") from None

    def can_flow(self, direction: int) -> bool:
        """Whether particles can go on leaving (+1) or entering (−1) the reservoir for ever."""
        network, baths = self.network, self.baths
        givers, takers = (self.is_own, ~self.is_own)[::direction]
        ends = [baths.sites[givers & (baths.gain > 0)], baths.sites[takers & (baths.loss > 0)]]
        for term in (network.pump, network.pairing):  # these give and take like another reservoir
            if term is not None:
                ends[direction > 0] = np.append(ends[direction > 0], term.nonzero()[0])
        return any(all(np.isin(sites, part).any() for sites in ends) for part in network.components)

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
        """The coefficients of s … s^order in θ, in rising accuracy."""
        if self.network.is_dephased:
            from lindflow._fluctuations.many_body import routes

            return routes.taylor(self.network, self.is_own, order, self.rtol)

        def series(side: Array) -> Iterator[Uncertain]:
            return riccati_series.estimates(self.network, self.baths.only(side), lambda each: each.taylor(order))

        return from_either_side(self.is_own, series) if self._is_conserving else series(self.is_own)

    def spectrum(self, frequencies: Array) -> Array:
        if not self.network.is_dephased:
            estimates = riccati_series.estimates(self.network, self.counted, lambda each: each.noise(frequencies))
        elif frequencies.any():
            from lindflow._fluctuations.many_body import routes

            estimates = routes.spectra(self.network, self.is_own, frequencies, self.rtol)
        else:
            estimates = (Uncertain(2 * values[1:], 2 * errors[1:]) for values, errors in self.taylor(2))
        return self.settle(estimates, lambda values: 0.0, "The noise")

    def cumulants(self, order: int) -> Array:
        if self.is_silent:
            return np.zeros(order)
        if order == 1:
            return np.array([self._current])
        factorials = np.cumprod(np.arange(1.0, order + 1))

        def candidates() -> Iterator[Uncertain]:
            for values, errors in self.taylor(order):
                values, errors = values * factorials, errors * factorials
                if self._is_conserving and len(self.network.levels) < 2:  # without a bias θ is even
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
        return self._state.current(self.name)

    @lazy
    def _state(self) -> State:
        return steady_state(self.system, rtol=self.rtol)


def cumulants(system: System, name: str, order: int = 2, *, rtol: float = 1e-8) -> Array:
    """The cumulants of the net number of particles taken from a reservoir, per unit time, at long times.

    c1 is the current and c2 the zero-frequency noise; a Poisson process has c2 = c1. They come from exact recursions.
    With dephasing, order k needs the k-particle density matrix, which limits the size; with collective
    baths or gain it then ends at order 2. A pump and pairing are treated without dephasing.

    Args:
        system: A system with a unique steady state.
        name: The reservoir.
        order: The highest order.
        rtol: The relative error allowed in each cumulant.

    Returns:
        `[c1, …, c_order]`.

    Raises:
        TooLargeError: With dephasing, beyond 64 sites at order 2, 22 at order 3 or 13 at order 4 (bosons). Chains go
            much further at order 2, and uniform fermion chains also at order 3. The message names a size that works.

    Examples:
        >>> lf.cumulants(lf.chain(4, dephasing=1.0, statistics="fermion"), "left")
        array([0.1   , 0.0385])
    """
    network = supported(system, "cumulants")
    if checks.integer("order", order, minimum=1) > _HIGHEST_ORDER:
        raise ModelError(f"order must be at most {_HIGHEST_ORDER}, got {order}")
    if network.terms & SEAS:
        from lindflow._fluctuations.counting.between_leads import LeadCounter

        return LeadCounter(system, name, rtol).cumulants(int(order))
    return Counter(system, name, rtol, int(order)).cumulants(int(order))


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
    supported(system, "noise_spectrum")
    counter, frequencies = Counter(system, name, rtol), checks.numbers("omega", omega)
    result = np.zeros(frequencies.shape)
    asked = frequencies != 0 if counter.is_silent else np.full(frequencies.shape, True)
    baths = counter.counted
    if asked.any() and (baths.gain.any() or counter.can_flow(-1)) and (baths.loss.any() or counter.can_flow(1)):
        result[asked] = counter.spectrum(frequencies[asked])
    return result[()]
