"""Moving amplitudes through a stretch of time: in one exact step, or in many that alternate with turns of phase."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lindflow._errors import AccuracyError
from lindflow._fluctuations.trajectories.equation import Equation
from lindflow._kernels.stepping import doubling
from lindflow._kernels.threads import in_parallel, slices
from lindflow._types import EPS, Array

Leg = Callable[[Array, np.random.Generator], None]  # moves the rows in place

_BIAS = 0.25  # of the time step, as a share of the sampling error
NEGLIGIBLE = 0.01  # likewise, for errors that are cheap to make small
_FEWEST_LEAN_STEPS = 200  # in fewer, what one step feeds to distant sites is much of all that they hold
_LARGEST_GROWTH = 1e11  # rounding then reaches 1e-5 of the vacuum noise


class Step(NamedTuple):
    """a ↦ propagator a + noise ξ + offset + conjugate (a, ξ)*, where ξ are `normals`."""

    propagator: Array
    noise: Array
    offset: Array | None = None
    conjugate: Array | None = None


def normals(generator: np.random.Generator, count: int, size: int) -> Array:
    """Complex, of variance 2."""
    return generator.standard_normal((count, 2 * size)).view(complex)


def require_moderate(equation: Equation, values: Array) -> None:
    if equation.is_driven and not np.abs(values).max() < _LARGEST_GROWTH * equation.ceiling:
        raise AccuracyError(
            "The amplitudes grow so large that rounding would drown their noise. Give a shorter time, or less gain, "
            "pairing or pump."
        )


def _flow(equation: Equation, duration: float) -> tuple[Array, Array, Array | None]:
    """The propagator, the covariance of the noise, and the offset."""
    drift, force = equation.drift(), equation.force()
    halvings = doubling.halvings(equation.rate, duration)
    step = math.ldexp(duration, -halvings)
    flow = doubling.short_flow(drift, equation.diffusion(), np.empty((0, len(drift))), step)
    offset = None if force is None else doubling.series(lambda x: drift @ x, force, step)[0]
    for _ in range(halvings):
        offset = None if offset is None else flow.change @ offset + 2 * offset
        flow = flow.doubled()
        require_moderate(equation, flow.gain)
        require_moderate(equation, flow.change)
    return flow.propagator, flow.gain.real if equation.is_paired else flow.gain, offset


def _from_parts(propagator: Array, factor: Array, offset: Array | None) -> Step:
    """From real matrices on (Re a, Im a) and on real normals, two of which make a ξ."""
    size = len(propagator) // 2
    factor = np.pad(factor, ((0, 0), (0, factor.shape[1] % 2)))
    (p, q), (b, c) = (np.hsplit((each[:size] + 1j * each[size:]) / 2, 2) for each in (propagator, factor))
    offset = None if offset is None else offset[:size] + 1j * offset[size:]
    return Step(p - 1j * q, b - 1j * c, offset, np.hstack([p + 1j * q, b + 1j * c]))


def linear_step(equation: Equation, duration: float) -> Step:
    """Exact, for the equation without dephasing and interaction."""
    propagator, covariance, offset = _flow(equation, duration)
    variances, directions = np.linalg.eigh(covariance)
    # Each direction is fed at least as fast as it decays; one that gets a billionth of the weakest feed is left out.
    weakest = min(
        equation.network.contacts.rates.min(initial=np.inf), equation.losses[equation.losses > 0].min(initial=np.inf)
    )
    kept = variances > max(1e-9 * min(1.0, duration * weakest), 4 * EPS * variances[-1])
    factor = directions[:, kept] * np.sqrt(variances[kept] / (1 if equation.is_paired else 2))
    if equation.is_split and not equation.is_plain and kept.mean() > 0.5:
        factor = factor @ directions[:, kept].conj().T  # the Hermitian root is as local as the baths
    return _from_parts(propagator, factor, offset) if equation.is_paired else Step(propagator, factor, offset)


def lean_step(equation: Equation, duration: float) -> Step:
    """For a plain equation and a short step, with one ξ for each site that has a reservoir.

    The noise is exact on those sites. What it lacks on their neighbours is a fraction of the error of the splitting.
    """
    propagator, covariance, _ = _flow(equation, duration)
    fed = np.flatnonzero((equation.network.rates > 0) & (covariance.diagonal().real > 0))
    factor = np.linalg.cholesky(covariance[np.ix_(fed, fed)])
    return Step(propagator, np.linalg.solve(factor, covariance[fed]).conj().T / math.sqrt(2))


def exact_leg(equation: Equation, duration: float) -> Leg:
    step = linear_step(equation, duration)

    def move(amplitudes: Array, generator: np.random.Generator) -> None:
        def block(job: tuple[slice, np.random.Generator]) -> None:
            rows = amplitudes[job[0]]
            noise = normals(job[1], len(rows), step.noise.shape[1])
            moved = rows @ step.propagator.T + noise @ step.noise.T
            if step.conjugate is not None:
                moved += np.hstack([rows, noise]).conj() @ step.conjugate.T
            rows[:] = moved if step.offset is None else moved + step.offset

        pieces = slices(len(amplitudes), max(256, 100_000 // equation.network.size))
        list(in_parallel(block, list(zip(pieces, generator.spawn(len(pieces)))), "Trajectories"))

    return move


def longest_step(equation: Equation, count: float, shift: float = 0.0) -> float:
    """Strang splitting errs by about (rate × step)² / 12, where the rate is the fastest that a coherence sees.

    `shift` is the typical U|a|² on the fullest site. It varies as widely as its mean, and so detunes the neighbours.
    """
    from lindflow._kernels.stepping.trajectories import LARGEST_PHASE_VARIANCE

    dephasing = equation.network.dephasing
    damping = equation.bath_rates + dephasing * (1 + equation.is_paired)  # ⟨a²⟩ dephases twice as fast
    rate = math.hypot(equation.width, damping.max(), 2 * shift)
    step = math.sqrt(12 * _BIAS / math.sqrt(count)) / max(rate, 1e-300)
    return min(step, LARGEST_PHASE_VARIANCE / dephasing.max()) if equation.network.is_dephased else step


def step_seconds(equation: Equation) -> float:
    """Roughly, for one step of one trajectory."""
    network = equation.network
    seconds = 3e-9 * network.size + 2e-10 * network.bond_count + 5e-9 * len(network.contacts.sites)
    if network.collectives:
        seconds += 5e-9 * np.count_nonzero(equation.losses) + 2e-10 * np.count_nonzero(equation.baths[0])
    return float(seconds) * (1 + equation.is_paired)


def _step_matrix(equation: Equation, duration: float, steps: int) -> tuple[Array, int]:
    """In the kernel's layout, and the number of its noises."""
    is_lean = equation.is_plain and equation.strength and steps >= _FEWEST_LEAN_STEPS
    step = (lean_step if is_lean else linear_step)(equation, duration / steps)
    matrix, noises = np.hstack([step.propagator, step.noise]), step.noise.shape[1]
    if equation.is_plain and not equation.strength:  # the leaner forms would change the samples that a seed gives
        return matrix, noises
    layers = [np.column_stack([matrix, np.zeros(len(matrix)) if step.offset is None else step.offset])]
    if step.conjugate is not None:
        layers.append(np.pad(1j * step.conjugate.conj(), ((0, 0), (0, 1))))
    return np.vstack([part for layer in layers for part in (layer.real, layer.imag)]), noises


def split_leg(equation: Equation, duration: float, steps: int, tolerance: float) -> Leg:
    """Entries of the step's matrix are dropped if all steps together would make less than `tolerance` of them."""
    import scipy.sparse

    from lindflow._kernels.stepping.trajectories import BLOCK, advance

    dense, noises = _step_matrix(equation, duration, steps)
    sparse = scipy.sparse.csr_array(np.where(np.abs(dense) > tolerance / steps, dense, 0))
    matrix = (sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64), sparse.data)
    spreads, twists = np.sqrt(equation.network.dephasing * duration / steps), equation.interaction * (duration / steps)

    def move(amplitudes: Array, generator: np.random.Generator) -> None:
        blocks = slices(len(amplitudes), BLOCK)
        keys = generator.integers(2**64, size=len(blocks), dtype=np.uint64)

        def batch(numbers: slice) -> None:
            for rows, key in zip(blocks[numbers], keys[numbers]):
                advance(amplitudes[rows], matrix, noises, spreads, twists, steps, key)

        list(in_parallel(batch, slices(len(blocks), 1 + 1_000_000 // (steps * sparse.nnz + 1)), "Trajectories"))

    return move
