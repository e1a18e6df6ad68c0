"""Trajectories that move together, with a time step that follows their amplitudes."""

import math
from functools import lru_cache, partial

import numpy as np

from lindflow._fluctuations.trajectories import legs
from lindflow._fluctuations.trajectories.equation import HUSIMI, Equation
from lindflow._limits import require_time
from lindflow._types import Array

FEWEST_ADAPTIVE = 512  # the step and the settling are read off the ensemble, which takes some statistics
_LEEWAY = 1.25  # by which a step may turn out too long


def populations(amplitudes: Array) -> Array:
    """|a|², which includes the vacuum's share."""
    return amplitudes.real**2 + amplitudes.imag**2


class Ensemble:
    """Starts at t = 0 with `occupation` thermal particles on each site."""

    def __init__(self, equation: Equation, count: int, generator: np.random.Generator, occupation: float = 0.0) -> None:
        self.equation, self.count, self.generator = equation, count, generator
        self._leg = lru_cache(maxsize=4)(partial(legs.split_leg if equation.is_split else legs.exact_leg, equation))
        self._earlier_step = math.inf
        self.clock = 0.0
        self.amplitudes = self._thermal(count, occupation + equation.vacuum)

    def _thermal(self, count: int, variance: float) -> Array:
        return legs.normals(self.generator, count, self.equation.network.size) / math.sqrt(2 / variance)

    def husimi(self, count: int) -> Array:
        """The first `count` trajectories, with whatever vacuum noise they lack."""
        if self.equation.vacuum == HUSIMI:
            return self.amplitudes[:count]
        return self.amplitudes[:count] + self._thermal(count, HUSIMI - self.equation.vacuum)

    def _stage_end(self) -> float:
        """Until when the present amplitudes can be trusted to set the step."""
        equation = self.equation
        if not equation.is_adaptive:
            return math.inf
        rate = equation.rate if equation.is_driven else float(equation.bath_rates.max())
        return max(2 * self.clock, 1 / rate if rate else 0.0) or math.inf

    def _shift(self, duration: float) -> float:
        """A bound on the typical U|a|² during the next stage, unless the system is driven."""
        equation, ceiling = self.equation, self.equation.ceiling
        if not equation.strength:
            return 0.0
        # The mean, for a thermal site. It is larger, and can pass the ceiling, where particles trap themselves.
        level = ceiling * math.sqrt(((populations(self.amplitudes) / ceiling) ** 2).mean(axis=0).max() / 2)
        growth = float(equation.baths[1].trace().real) * duration
        if duration <= self.clock:  # filling slows down, so twice the time gives at most twice the particles
            growth = min(growth, level)
        return equation.strength * max(level, min(level + growth, ceiling))

    def _resolving_count(self) -> float:
        """The number of thermal samples that would show a bias as clearly as these do."""
        equation = self.equation
        if not (equation.is_driven and equation.is_adaptive):
            return self.count
        each = populations(self.amplitudes)
        means, variances = each.mean(axis=0), each.var(axis=0) + 0.01  # rounding may leave none
        # A coherent site fluctuates little. Dephasing alone biases it no more than it broadens it.
        sharpness = float((means**2 / variances).max()) if equation.strength else 1.0
        # Near the threshold of instability, an error in a rate is amplified as the noise is.
        amplified = min(float((variances / means).max()) / equation.ceiling, equation.amplification * self.clock)
        return self.count * max(1.0, sharpness, amplified**2)

    def _longest_step(self, until: float) -> float:
        shift = self._shift(min(until, self._stage_end()) - self.clock)
        return max(float(legs.longest_step(self.equation, self._resolving_count(), shift, until)), 1e-300)

    def _tolerance(self, share: float) -> float:
        """For a leg that is this share of the whole time. Powers of two let legs share their matrices."""
        if self.equation.is_driven or not self.equation.strength:
            return 1e-8
        # A faint entry matters where it leads from a full site to a nearly empty one.
        faintest = math.sqrt(min(1.0, populations(self.amplitudes).mean(axis=0).min() / self.equation.ceiling))
        return math.ldexp(legs.NEGLIGIBLE / math.sqrt(self.count), math.frexp(share * faintest)[1] - 1)

    def _runaway(self, duration: float) -> float:
        """How many times more steps it takes, once a site with net gain has detuned itself from the others."""
        equation = self.equation
        if not (equation.strength and equation.amplification):
            return 1.0
        shifts = np.abs(equation.interaction) * populations(self.amplitudes).mean(axis=0)
        growth = -equation.baths[0].diagonal().real[shifts > equation.width].min(initial=0.0) * duration
        return math.expm1(min(growth, 100)) / min(growth, 100) if growth else 1.0

    def require_reach(self, until: float, advice: str = "Use fewer samples or a shorter time.") -> None:
        if self.equation.is_split:
            steps = (until - self.clock) / self._longest_step(until) * self._runaway(until - self.clock)
            job = f"Sampling {self.count:,} trajectories of {self.equation.network.size:,} sites up to t = {until:.3g}"
            require_time(legs.step_seconds(self.equation) * self.count * steps, job, advice)

    def _move(self, end: float, until: float, longest: float) -> float:
        """Returns the step that was taken."""
        duration = float(f"{end - self.clock:.12g}")  # so that equal legs share their matrices
        steps = max(1, math.ceil(duration / longest))
        split = (steps, self._tolerance(duration / until)) if self.equation.is_split else ()
        self._leg(duration, *split)(self.amplitudes, self.generator)
        self.amplitudes *= np.exp(-1j * self.equation.centre * (end - self.clock))
        self.clock = end
        return duration / steps

    def _move_with_hindsight(self, end: float, until: float) -> None:
        """Nothing bounds driven amplitudes ahead, so a stage is repeated if they ask for a shorter step at its end."""
        start, before, allowed = self.clock, self.amplitudes.copy(), self._longest_step(until)
        longest, self._earlier_step = min(allowed, self._earlier_step), allowed  # populations may oscillate
        while True:
            taken = self._move(end, until, longest)
            needed = self._longest_step(end) if np.abs(self.amplitudes).max() < 1e30 else 0.0
            if taken <= _LEEWAY * needed:
                return
            self.clock, self.amplitudes[:] = start, before
            if needed < taken / 2 and (middle := (start + end) / 2) > start:
                end = middle
            longest = max(needed, taken / 2)

    def advance(self, until: float) -> None:
        equation = self.equation
        while self.clock < until:
            end = min(until, self._stage_end())
            if equation.is_adaptive and equation.is_driven:
                self._move_with_hindsight(end, until)
            else:
                self._move(end, until, self._longest_step(until) if equation.is_split else math.inf)
            legs.require_moderate(equation, self.amplitudes)
            if self.clock < until:  # the step may have shrunk
                self.require_reach(until)
