"""Moving amplitudes through a stretch of time: in one exact step, or in many that alternate with turns of phase."""

import math
from collections.abc import Callable

import numpy as np

from lindflow._kernels.stepping import doubling
from lindflow._kernels.threads import in_parallel, slices
from lindflow._model.network import Network
from lindflow._types import EPS, Array

Leg = Callable[[Array, np.random.Generator], None]  # moves the rows in place

HUSIMI, WIGNER = 1.0, 0.5  # the mean of |a|² in the vacuum
_BIAS = 0.25  # of the time step, as a share of the sampling error
NEGLIGIBLE = 0.01  # likewise, for errors that are cheap to make small


def normals(generator: np.random.Generator, count: int, size: int) -> Array:
    """Complex, of variance 2."""
    return generator.standard_normal((count, 2 * size)).view(complex)


def _flow(network: Network, duration: float, vacuum: float) -> doubling.Flow:
    generator = -1j * network.centred() - np.diag(network.rates / 2)
    noise = network.on_sites(network.contacts.rates * (network.contacts.occupations + vacuum))
    halvings = doubling.halvings(network.spectral_width + network.rates.max(), duration)
    flow = doubling.short_flow(generator, np.diag(noise), np.empty((0, network.size)), duration / 2**halvings)
    for _ in range(halvings):
        flow = flow.doubled()
    return flow


def linear_step(network: Network, duration: float) -> tuple[Array, Array]:
    """P and B of the exact step a ↦ P a + B ξ of Husimi amplitudes without dephasing, where ξ are `normals`."""
    flow = _flow(network, duration, HUSIMI)
    variances, directions = np.linalg.eigh(flow.gain)
    # Each direction is fed at least as fast as it decays; one that gets a billionth of the weakest feed is left out.
    kept = variances > max(
        1e-9 * min(1.0, duration * network.contacts.rates.min(initial=np.inf)), 4 * EPS * variances[-1]
    )
    return flow.propagator, directions[:, kept] * np.sqrt(variances[kept] / 2)


def wigner_step(network: Network, duration: float) -> tuple[Array, Array]:
    """The same for Wigner amplitudes and a short step, with one ξ for each site that has a reservoir.

    The noise is exact on those sites. What it lacks on their neighbours is a fraction of the error of the splitting.
    """
    flow = _flow(network, duration, WIGNER)
    fed = np.flatnonzero((network.rates > 0) & (flow.gain.diagonal().real > 0))
    factor = np.linalg.cholesky(flow.gain[np.ix_(fed, fed)])
    return flow.propagator, np.linalg.solve(factor, flow.gain[fed]).conj().T / math.sqrt(2)


def exact_leg(network: Network, duration: float) -> Leg:
    propagator, noise = linear_step(network, duration)

    def move(amplitudes: Array, generator: np.random.Generator) -> None:
        def block(job: tuple[slice, np.random.Generator]) -> None:
            rows = amplitudes[job[0]]
            rows[:] = rows @ propagator.T + normals(job[1], len(rows), noise.shape[1]) @ noise.T

        pieces = slices(len(amplitudes), max(256, 100_000 // network.size))
        list(in_parallel(block, list(zip(pieces, generator.spawn(len(pieces)))), "Trajectories"))

    return move


def longest_step(network: Network, count: int, shift: float = 0.0) -> float:
    """Strang splitting errs by about (rate × step)² / 12, where the rate is the fastest that a coherence sees.

    `shift` is the typical U|a|² on the fullest site. It varies as widely as its mean, and so detunes the neighbours.
    """
    from lindflow._kernels.stepping.trajectories import LARGEST_PHASE_VARIANCE

    rate = math.hypot(network.spectral_width, network.damping.max(), 2 * shift)
    step = math.sqrt(12 * _BIAS / math.sqrt(count)) / max(rate, 1e-300)
    return min(step, LARGEST_PHASE_VARIANCE / network.dephasing.max()) if network.is_dephased else step


def step_seconds(network: Network) -> float:
    """Roughly, for one step of one trajectory."""
    return 3e-9 * network.size + 2e-10 * network.bond_count + 5e-9 * len(network.contacts.sites)


def split_leg(network: Network, interaction: Array, duration: float, steps: int, tolerance: float) -> Leg:
    """Entries of the step's matrix are dropped if all steps together would make less than `tolerance` of them."""
    import scipy.sparse

    from lindflow._kernels.stepping.trajectories import BLOCK, advance

    if interaction.any():
        dense = np.hstack(wigner_step(network, duration / steps))
        dense = np.vstack([dense.real, dense.imag])
    else:  # the leaner form would change the samples that a seed gives
        dense = np.hstack(linear_step(network, duration / steps))
    sparse = scipy.sparse.csr_array(np.where(np.abs(dense) > tolerance / steps, dense, 0))
    matrix = (sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64), sparse.data)
    noises, spreads = dense.shape[1] - network.size, np.sqrt(network.dephasing * duration / steps)
    twists = interaction * (duration / steps)

    def move(amplitudes: Array, generator: np.random.Generator) -> None:
        blocks = slices(len(amplitudes), BLOCK)
        keys = generator.integers(2**64, size=len(blocks), dtype=np.uint64)

        def batch(numbers: slice) -> None:
            for rows, key in zip(blocks[numbers], keys[numbers]):
                advance(amplitudes[rows], matrix, noises, spreads, twists, steps, key)

        list(in_parallel(batch, slices(len(blocks), 1 + 1_000_000 // (steps * sparse.nnz + 1)), "Trajectories"))

    return move
