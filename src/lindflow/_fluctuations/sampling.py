"""Trajectories whose distribution is the Husimi function."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import AccuracyError, ModelError
from lindflow._fluctuations.requirements import require_bosons
from lindflow._fluctuations.trajectories.ensemble import FEWEST_ADAPTIVE, Ensemble
from lindflow._fluctuations.trajectories.equation import Equation
from lindflow._fluctuations.trajectories.legs import NEGLIGIBLE
from lindflow._fluctuations.trajectories.settling import require_settling, settle, settling_time
from lindflow._fluctuations.trajectories.symbols import current_symbol
from lindflow._kernels.blas import blas_threads
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.support import supported
from lindflow._model.system import System, network_of
from lindflow._summary import Summarised, abridged
from lindflow._types import EPS, Array, Link


class Samples(Summarised):
    """The result of `sample`.

    Attributes:
        system: The system.
        time: The time of the amplitudes.
        amplitudes: Complex, shape (count, L). The mean of `a_i a*_j` is `ρ_ij + δ_ij`.
        times: The times at which the paths were recorded, shape (T,); empty if none were asked for.
        paths: The amplitudes at those times, shape (count, T, L).
        interaction: U on each site, shape (L,). Unless it is all zero, the samples are approximate.
    """

    def __init__(
        self, system: System, time: float, amplitudes: Array, times: Array, paths: Array, interaction: ArrayLike = 0.0
    ) -> None:
        self.system, self.time = system, time
        self.interaction = checks.one_or_each("interaction", interaction, system.size)
        self.amplitudes, self.times, self.paths = map(checks.frozen, (amplitudes, times, paths))

    def current(self, link: Link, *, along_paths: bool = False) -> Array:
        """The Husimi symbol of a link's current in each sample, shape (count,); or (count, T) along the paths."""
        return current_symbol(self.system, link, self.paths if along_paths else self.amplitudes)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        count, rows = len(self.amplitudes), [("time", f"{self.time:g}")]
        for name in network_of(self.system).link_names:
            currents = self.current(name)
            rows.append((f"current {name}", f"{currents.mean():.6g} ± {currents.std() / math.sqrt(count):.2g}"))
        if self.interaction.any():
            fewest = (np.abs(self.amplitudes[:, self.interaction != 0]) ** 2).mean(axis=0).min() - 1
            rows += [
                ("interaction", abridged(self.interaction if np.ptp(self.interaction) else self.interaction[:1])),
                ("approximate", "truncated Wigner; ± is the sampling error alone"),
                (
                    "holds for",
                    f"many particles on each interacting site (here {max(fewest, 0):.3g} or more), or weak U",
                ),
            ]
        return f"{count:,} Husimi samples of {network_of(self.system).title}", rows


def sample(
    system: System,
    count: int,
    time: float | None = None,
    seed: int | np.random.Generator | None = None,
    *,
    times: ArrayLike | None = None,
    interaction: ArrayLike = 0.0,
) -> Samples:
    """Integrate `da = −i(H − iγ/2) a dt + √(γ(n̄ + 1)) dξ` from the vacuum, with random phases for dephasing.

    Collective baths and gain make γ a matrix, and a pump and pairing add `−i(f + Δ a*) dt`. All of these are exact.

    Without dephasing or interaction each step is exact, however long. Otherwise the step is short enough to keep the
    bias below the sampling error. One seed gives the same samples on any number of threads.

    **With `interaction` the result is approximate**: these are truncated Wigner trajectories, with half a quantum of
    noise added to what is returned. They become exact as n̄ → ∞ at fixed U n̄, and as U → 0. Trust them where the
    interacting sites hold many particles, or U is well below the hopping and the rates; `to_qutip` covers the rest.

    Args:
        system: A system of bosons.
        count: The number of trajectories.
        time: When to stop. By default at the last of `times`, or else when the transient is far below the sampling
            error. With `interaction` that is judged from a second ensemble, which starts full and must meet the first.
        seed: For `numpy.random.default_rng`.
        times: Also record the paths at these times, which must not decrease.
        interaction: U in `Σ (U_j/2) a†_j a†_j a_j a_j`, of either sign: one number, or one per site.

    Raises:
        NotUniqueError: If no time is given and there are dark modes.
        UnstableError: If no time is given and gain or pairing makes the particles multiply.
        AccuracyError: If the time is so long, or the amplitudes so large, that rounding would show.
        TooLargeError: If the work does not fit in memory, or would take hours. That includes waiting for interacting
            trajectories that do not settle, as when U n̄ is far above the hopping.

    Examples:
        >>> samples = lf.sample(lf.chain(4, rate=0.5, occupation=(100, 1)), 100_000, seed=1)
        >>> samples.amplitudes.shape, round(samples.current((1, 2)).mean())
        ((100000, 4), 20)
        >>> samples = lf.sample(samples.system, 10_000, seed=1, interaction=0.005)
        >>> round(samples.current((1, 2)).mean() / 5) * 5
        15
    """
    network, generator = supported(system, "sample"), checks.generator(seed)
    require_bosons(system, "Husimi trajectories")
    count = checks.integer("count", count, minimum=1)
    recorded = np.empty(0) if times is None else checks.times(times)
    strengths = checks.one_or_each("interaction", interaction, network.size)
    equation = Equation(network, strengths)
    rows, copies = (max(count, FEWEST_ADAPTIVE), 6) if equation.is_adaptive else (count, 2 + equation.is_paired)
    size = 16.0 * network.size * (count * len(recorded) + rows * copies + 12 * network.size * 4**equation.is_paired)
    require_memory(size, f"Sampling {count:,} trajectories of {network.size:,} sites", "Ask for fewer.")
    if time is None and len(recorded):
        time = float(recorded[-1])
    if time is None and equation.strength:
        require_settling(equation)
    elif time is None:
        time = settling_time(system, equation, count)
    if time is not None:
        time = checks.number("time", time, minimum=0.0)
        if len(recorded) and recorded[-1] > time:
            raise ModelError(f"times must not go beyond time = {time}, got {recorded[-1]}")
        if EPS * (equation.width if equation.is_plain else equation.rate) * time > NEGLIGIBLE / math.sqrt(count):
            raise AccuracyError(f"Rounding would bias trajectories that run to t = {time:.3g}. Give a shorter time.")

    ensemble = Ensemble(equation, rows, np.random.default_rng(generator.integers(2**63, size=4)))
    paths = np.empty((count, len(recorded), network.size), complex)
    with blas_threads(1):  # the threads are ours, and the rounding must not depend on their number
        if time is None:
            settle(ensemble)
            time = ensemble.clock
        ensemble.require_reach(time)
        seen = None
        for index, instant in enumerate([*recorded.tolist(), time]):
            if instant != seen:  # one instant gets one draw of the vacuum noise
                ensemble.advance(instant)
                amplitudes, seen = ensemble.husimi(count), instant
            paths[:, index : index + 1] = amplitudes[:, None]
    return Samples(system, time, amplitudes, recorded, paths, strengths)
