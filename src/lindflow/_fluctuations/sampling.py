"""Trajectories whose distribution is the Husimi function."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from lindflow._dynamics.relaxation import relaxation_time
from lindflow._equation.parts import dark_mode_count, not_unique
from lindflow._errors import AccuracyError, ModelError
from lindflow._fluctuations.instant.currents import current_operator
from lindflow._fluctuations.requirements import require_bosons
from lindflow._kernels.blas import blas_threads
from lindflow._kernels.stepping import doubling
from lindflow._kernels.threads import in_parallel, slices
from lindflow._limits import require_memory, require_time
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.support import supported
from lindflow._model.system import System, network_of
from lindflow._summary import Summarised
from lindflow._types import EPS, Array, Link

_BIAS = 0.25  # of the time step, as a share of the sampling error
_TRANSIENT = 0.01  # likewise


class Samples(Summarised):
    """The result of `sample`.

    Attributes:
        system: The system.
        time: The time of the amplitudes.
        amplitudes: Complex, shape (count, L). The mean of `a_i a*_j` is `ρ_ij + δ_ij`.
        times: The times at which the paths were recorded, shape (T,); empty if none were asked for.
        paths: The amplitudes at those times, shape (count, T, L).
    """

    def __init__(self, system: System, time: float, amplitudes: Array, times: Array, paths: Array) -> None:
        self.system, self.time = system, time
        self.amplitudes, self.times, self.paths = map(checks.frozen, (amplitudes, times, paths))

    def current(self, link: Link, *, along_paths: bool = False) -> Array:
        """The Husimi symbol of a link's current in each sample, shape (count,); or (count, T) along the paths."""
        operator = current_operator(self.system, link)
        local = (self.paths if along_paths else self.amplitudes)[..., operator.sites]
        return operator.symbol(local)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        count, rows = len(self.amplitudes), [("time", f"{self.time:g}")]
        for name in self.system.reservoirs:
            currents = self.current(name)
            rows.append((f"current {name}", f"{currents.mean():.6g} ± {currents.std() / math.sqrt(count):.2g}"))
        return f"{count:,} Husimi samples of {network_of(self.system).title}", rows


def _linear_step(network: Network, duration: float) -> tuple[Array, Array]:
    """U and B of the exact step a ↦ U a + B ξ without dephasing, where ξ are complex normals of variance 2."""
    generator = -1j * network.centred() - np.diag(network.rates / 2)
    noise = network.on_sites(network.contacts.rates * (network.contacts.occupations + 1))
    halvings = doubling.halvings(network.spectral_width + network.rates.max(), duration)
    flow = doubling.short_flow(generator, np.diag(noise), np.empty((0, network.size)), duration / 2**halvings)
    for _ in range(halvings):
        flow = flow.doubled()
    variances, directions = np.linalg.eigh(flow.gain)
    # Each direction is fed at least as fast as it decays; one that gets a billionth of the weakest feed is left out.
    kept = variances > max(
        1e-9 * min(1.0, duration * network.contacts.rates.min(initial=np.inf)), 4 * EPS * variances[-1]
    )
    return flow.propagator, directions[:, kept] * np.sqrt(variances[kept] / 2)


def _normals(generator: np.random.Generator, count: int, size: int) -> Array:
    return generator.standard_normal((count, 2 * size)).view(complex)


def _exact_leg(network: Network, duration: float) -> Callable[[Array, np.random.Generator], None]:
    propagator, noise = _linear_step(network, duration)

    def move(amplitudes: Array, generator: np.random.Generator) -> None:
        def block(job: tuple[slice, np.random.Generator]) -> None:
            rows = amplitudes[job[0]]
            rows[:] = rows @ propagator.T + _normals(job[1], len(rows), noise.shape[1]) @ noise.T

        pieces = slices(len(amplitudes), max(256, 100_000 // network.size))
        list(in_parallel(block, list(zip(pieces, generator.spawn(len(pieces)))), "Trajectories"))

    return move


def longest_step(network: Network, count: int) -> float:
    """Strang splitting errs by about (rate × step)² / 12, where the rate is the fastest that a coherence sees."""
    from lindflow._kernels.stepping.trajectories import LARGEST_PHASE_VARIANCE

    rate = math.hypot(network.spectral_width, network.damping.max())
    return min(math.sqrt(12 * _BIAS / math.sqrt(count)) / rate, LARGEST_PHASE_VARIANCE / network.dephasing.max())


def _split_leg(network: Network, longest: float, duration: float) -> Callable[[Array, np.random.Generator], None]:
    import scipy.sparse

    from lindflow._kernels.stepping.trajectories import BLOCK, advance

    steps = math.ceil(duration / longest)
    dense = np.hstack(_linear_step(network, duration / steps))
    sparse = scipy.sparse.csr_array(np.where(np.abs(dense) > 1e-8 / steps, dense, 0))
    matrix = (sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64), sparse.data)
    noises, spreads = dense.shape[1] - network.size, np.sqrt(network.dephasing * duration / steps)

    def move(amplitudes: Array, generator: np.random.Generator) -> None:
        blocks = slices(len(amplitudes), BLOCK)
        keys = generator.integers(2**64, size=len(blocks), dtype=np.uint64)

        def batch(numbers: slice) -> None:
            for rows, key in zip(blocks[numbers], keys[numbers]):
                advance(amplitudes[rows], matrix, noises, spreads, steps, key)

        list(in_parallel(batch, slices(len(blocks), 1 + 300_000 // (steps * sparse.nnz + 1)), "Trajectories"))

    return move


def _settling_time(system: System, count: int) -> float:
    if number := dark_mode_count(network_of(system)):
        raise not_unique(number, "The trajectories never settle, so give a time.")
    # Rounded, so that the last digits of the relaxation time cannot change the samples.
    return float(f"{relaxation_time(system, rtol=1e-4) * math.log(math.sqrt(count) / _TRANSIENT) * 1.25:.3g}")


def sample(
    system: System,
    count: int,
    time: float | None = None,
    seed: int | np.random.Generator | None = None,
    *,
    times: ArrayLike | None = None,
) -> Samples:
    """Integrate `da = −i(H − iγ/2) a dt + √(γ(n̄ + 1)) dξ` from the vacuum, with random phases for dephasing.

    Without dephasing each step is exact, however long. With it the step is short enough to keep the bias below the
    sampling error. One seed gives the same samples on any number of threads.

    Args:
        system: A system of bosons.
        count: The number of trajectories.
        time: When to stop. By default at the last of `times`, or else when the transient is far below the sampling
            error.
        seed: For `numpy.random.default_rng`.
        times: Also record the paths at these times, which must not decrease.

    Raises:
        NotUniqueError: If no time is given and there are dark modes.
        TooLargeError: If the work does not fit in memory, or would take hours.

    Examples:
        >>> samples = lf.sample(lf.chain(4, rate=0.5, occupation=(100, 1)), 100_000, seed=1)
        >>> samples.amplitudes.shape, round(samples.current((1, 2)).mean())
        ((100000, 4), 20)
    """
    network, generator = supported(system, "sample"), checks.generator(seed)
    require_bosons(system, "Husimi trajectories")
    count = checks.integer("count", count, minimum=1)
    recorded = np.empty(0) if times is None else checks.times(times)
    job = f"Sampling {count:,} trajectories of {network.size:,} sites"
    require_memory(16.0 * network.size * (count * (len(recorded) + 2) + 12 * network.size), job, "Ask for fewer.")
    if time is None:
        time = float(recorded[-1]) if len(recorded) else _settling_time(system, count)
    time = checks.number("time", time, minimum=0.0)
    if len(recorded) and recorded[-1] > time:
        raise ModelError(f"times must not go beyond time = {time}, got {recorded[-1]}")
    if EPS * network.spectral_width * time > _TRANSIENT / math.sqrt(count):
        raise AccuracyError(f"Rounding would bias trajectories that run to t = {time:.3g}. Give a shorter time.")

    plan = partial(_exact_leg, network)
    if network.is_dephased:
        longest = longest_step(network, count)
        require_time(1e-8 * count * network.size * time / longest, job, "Use fewer samples or a shorter time.")
        plan = partial(_split_leg, network, longest)
    leg = lru_cache(maxsize=4)(plan)
    generator = np.random.default_rng(generator.integers(2**63, size=4))
    amplitudes = _normals(generator, count, network.size) / math.sqrt(2)
    paths, clock = np.empty((count, len(recorded), network.size), complex), 0.0
    with blas_threads(1):  # the threads are ours, and the rounding must not depend on their number
        for index, instant in enumerate([*recorded.tolist(), time]):
            if instant > clock:
                leg(float(f"{instant - clock:.12g}"))(amplitudes, generator)
                amplitudes *= np.exp(-1j * network.centre * (instant - clock))
                clock = instant
            paths[:, index : index + 1] = amplitudes[:, None]
    return Samples(system, time, amplitudes, recorded, paths)
