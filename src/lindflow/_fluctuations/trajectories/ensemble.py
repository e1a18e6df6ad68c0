"""Trajectories that move together, with a time step that follows their amplitudes."""

import math
from functools import lru_cache, partial

import numpy as np

from lindflow._fluctuations.trajectories import legs
from lindflow._limits import require_time
from lindflow._model.network import Network
from lindflow._types import Array

FEWEST_INTERACTING = 512  # the step and the settling are read off the ensemble, which takes some statistics


def populations(amplitudes: Array) -> Array:
    """|a|², which includes the vacuum's share."""
    return amplitudes.real**2 + amplitudes.imag**2


class Ensemble:
    """Starts at t = 0 with `occupation` thermal particles on each site.

    The amplitudes follow the Husimi function without interaction, and the Wigner function with it: there the
    interaction adds no diffusion, so that only third derivatives are dropped.
    """

    def __init__(
        self, network: Network, interaction: Array, count: int, generator: np.random.Generator, occupation: float = 0.0
    ) -> None:
        self.network, self.interaction, self.count, self.generator = network, interaction, count, generator
        self._strength = float(np.abs(interaction).max())
        self._vacuum = legs.WIGNER if self._strength else legs.HUSIMI
        self._is_split = bool(self._strength) or network.is_dephased
        self._leg = lru_cache(maxsize=4)(
            partial(legs.split_leg, network, interaction) if self._is_split else partial(legs.exact_leg, network)
        )
        self.clock = 0.0
        self.amplitudes = self._thermal(count, occupation + self._vacuum)

    def _thermal(self, count: int, variance: float) -> Array:
        return legs.normals(self.generator, count, self.network.size) / math.sqrt(2 / variance)

    def husimi(self, count: int) -> Array:
        """The first `count` trajectories, with whatever vacuum noise they lack."""
        if self._vacuum == legs.HUSIMI:
            return self.amplitudes[:count]
        return self.amplitudes[:count] + self._thermal(count, legs.HUSIMI - self._vacuum)

    def _stage_end(self) -> float:
        """Until when the present amplitudes can be trusted to set the step."""
        rate = float(self.network.rates.max())
        return max(2 * self.clock, 1 / rate) if self._strength and rate else math.inf

    def _shift(self, duration: float) -> float:
        """A bound on the typical U|a|² during the next stage."""
        if not self._strength:
            return 0.0
        contacts = self.network.contacts
        ceiling = float(contacts.occupations.max(initial=0.0)) + self._vacuum
        # The mean, for a thermal site. It is larger, and can pass the ceiling, where particles trap themselves.
        level = ceiling * math.sqrt(((populations(self.amplitudes) / ceiling) ** 2).mean(axis=0).max() / 2)
        growth = float(contacts.rates @ contacts.occupations) * duration
        if duration <= self.clock:  # filling slows down, so twice the time gives at most twice the particles
            growth = min(growth, level)
        return self._strength * max(level, min(level + growth, ceiling))

    def _longest_step(self, until: float) -> float:
        shift = self._shift(min(until, self._stage_end()) - self.clock)
        return max(legs.longest_step(self.network, self.count, shift), 1e-300)

    def _tolerance(self, share: float) -> float:
        """For a leg that is this share of the whole time. Powers of two let legs share their matrices."""
        if not self._strength:
            return 1e-8
        return math.ldexp(legs.NEGLIGIBLE / math.sqrt(self.count), math.frexp(share)[1] - 1)

    def seconds(self, until: float) -> float:
        """Roughly how long it would take to get there."""
        if not self._is_split:
            return 0.0
        return legs.step_seconds(self.network) * self.count * (until - self.clock) / float(self._longest_step(until))

    def require_reach(self, until: float, advice: str = "Use fewer samples or a shorter time.") -> None:
        job = f"Sampling {self.count:,} trajectories of {self.network.size:,} sites up to t = {until:.3g}"
        require_time(self.seconds(until), job, advice)

    def advance(self, until: float) -> None:
        while self.clock < until:
            end = min(until, self._stage_end())
            duration = float(f"{end - self.clock:.12g}")  # so that equal legs share their matrices
            if self._is_split:
                steps = max(1, math.ceil(duration / self._longest_step(until)))
                leg = self._leg(duration, steps, self._tolerance(duration / until))
            else:
                leg = self._leg(duration)
            leg(self.amplitudes, self.generator)
            self.amplitudes *= np.exp(-1j * self.network.centre * (end - self.clock))
            self.clock = end
            if end < until:  # the step may have shrunk
                self.require_reach(until)
