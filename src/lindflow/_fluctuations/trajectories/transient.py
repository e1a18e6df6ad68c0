"""How long the second moments remember their start, for a linear equation with any terms.

The slowest decay rate does not tell: in a non-reciprocal chain every mode is short-lived, and yet a pulse takes long to
cross. The integrals ∫ t^k X dt do, where X solves the equation without its sources from X = 1, and so bounds what is
left of any start.
"""

import math
from collections.abc import Callable

import numpy as np

from lindflow._errors import LindflowError, NotUniqueError, UnstableError
from lindflow._fluctuations.trajectories.equation import Equation
from lindflow._kernels.dense.lyapunov import SchurLyapunov
from lindflow._limits import require_time
from lindflow._progress import progress
from lindflow._types import Array

_SLOWEST = 1e-13  # of the fastest rate; anything slower counts as dark
NEVER_SETTLES = "The trajectories never settle, so give a time."
# The symmetric matrices on (Re a, Im a) of one site: its population, and the two parts of ⟨a²⟩.
_PATTERNS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]]) / math.sqrt(2)


def _integrator(equation: Equation, shift: float) -> Callable[[Array], Array]:
    """From a start to ∫ exp(−shift t) X dt."""
    dephasing, size = equation.network.dephasing, equation.network.size
    patterns, signs = (_PATTERNS, [1, -1, -1]) if equation.is_paired else (np.ones((1, 1, 1)), [1])
    sites, parts = np.flatnonzero(dephasing), patterns.shape[1]
    # Dephasing damps everything, then gives each site its population back, and takes ⟨a²⟩ once more.
    weights = np.outer(signs, dephasing[sites])
    job = f"Finding when {size:,} sites have settled"
    require_time(1e-9 * (parts * size) ** 3 * (weights.size + 100), job, "Give a time.")
    solver = SchurLyapunov(1j * (equation.drift() - np.diag(np.tile(dephasing, parts)) / 2), shift)

    def damped(start: Array) -> Array:
        return solver.to_sites(solver.solve(start + 0j))

    def on_sites(moments: Array) -> Array:
        blocks = moments.reshape(parts, size, parts, size)[:, sites, :, sites].real
        return np.einsum("kab,pab->pk", blocks, patterns).ravel()

    def given_back(values: Array) -> Array:
        source = np.zeros((parts, size, parts, size))
        source[:, sites, :, sites] = np.einsum("pk,pab->kab", values.reshape(weights.shape) * weights, patterns)
        return damped(source.reshape(parts * size, -1))

    if not len(sites):
        return damped
    feedback = np.eye(weights.size)
    with progress("Settling", len(feedback)) as task:
        for column in feedback.T:
            column -= on_sites(given_back(column))
            task.advance()
    inverse = np.linalg.pinv(feedback, 0.0)
    return lambda start: (first := damped(start)) + given_back(inverse @ on_sites(first))


def _decays(equation: Equation, integrate: Callable[[Array], Array]) -> bool:
    """A mode that grows makes the formal integral negative."""
    integral = integrate(np.eye(equation.network.size * (1 + equation.is_paired)))
    if not np.isfinite(integral).all():
        return False
    values = np.linalg.eigvalsh(integral)
    return bool(values[0] > -1e-12 * values[-1])


def _fastest(equation: Equation) -> float:
    return equation.rate + float(equation.network.dephasing.max()) or 1.0


def obstacle(equation: Equation) -> LindflowError | None:
    """Why there is no one steady state, if there is none."""

    def is_slower(growth: float) -> bool:
        return _decays(equation, _integrator(equation, growth))

    low, high = _SLOWEST * _fastest(equation), 2 * _fastest(equation)
    if is_slower(-low):
        return None
    if not equation.amplification or is_slower(1e6 * low):  # at an exceptional point, rounding alone makes such growth
        return NotUniqueError(
            f"Some mode never decays: it is dark, or at the threshold of instability. {NEVER_SETTLES}"
        )
    while high > 1.01 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if is_slower(middle) else (middle, high)
    return UnstableError(f"Gain or pairing makes the particles multiply at the rate {high:.2g}. {NEVER_SETTLES}")


def transient_time(equation: Equation, tolerance: float) -> float:
    """After which the first and second moments are within `tolerance` of the vacuum noise from their limits."""
    unit = 1 / _fastest(equation)
    integrate = _integrator(equation, -_SLOWEST / unit)
    if not _decays(equation, integrate) and (error := obstacle(equation)):
        raise error
    moment = integrate(np.eye(equation.network.size * (1 + equation.is_paired)))
    lifetime, force = float(moment.trace().real), equation.force()
    # X must shrink by as much more as the steady state is large, and amplitudes shrink only as its root.
    log_excess = math.log1p(lifetime * float(equation.diffusion().trace().real)) - math.log(tolerance)
    if force is not None and force.any():
        log_excess = max(log_excess, 2 * (math.log(2 * lifetime / tolerance) + math.log(np.abs(force).sum())))
    best, order = math.inf, 1
    while True:  # where X falls, X(t) t^k ≤ k! 𝓛^(−k) 1
        size = float(moment.trace().real)
        log_excess += math.log(order * size)
        if log_excess / order > best - 0.002:
            return math.exp(best)
        best, order, moment = log_excess / order, order + 1, integrate(moment / size)
