"""The slowest decay of the SPDM equation."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from lindflow._dynamics.spectrum import Spectrum
from lindflow._errors import AccuracyError
from lindflow._limits import require_memory, require_time
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.system import System, network_of
from lindflow._progress import progress
from lindflow._steady import general
from lindflow._steady.assembled import connected_parts, dark_mode_count
from lindflow._steady.inverse import ApproximateInverse, Inverse, SparseInverse, exact_derivative
from lindflow._steady.solution import PATIENCE_SECONDS, Declined
from lindflow._types import Array


def _longest_lifetime(network: Network, approximate: ApproximateInverse, rtol: float) -> float:
    """The largest eigenvalue of −𝓛⁻¹. That map keeps matrices positive, so the eigenvalue is real."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    from lindflow._kernels.superoperator import packed, unpacked

    def inverse(vector: Array) -> Array:
        source = unpacked(vector)
        solution = approximate(source, 1e-11)
        floor = unit * np.abs(source).max() if found else 0.0  # errors count against the largest eigenvalue
        for _ in range(12):
            correction = approximate(exact_derivative(network, solution) + source, 1e-11)
            solution += correction
            if np.abs(correction).max() <= max(1e-2 * rtol, 1e-15) * max(np.abs(solution).max(), floor):
                return packed(solution) / unit
        raise Declined("the refinement did not converge")

    unit, found, size = 1.0, False, network.size**2
    start = inverse(packed(np.eye(network.size)))
    unit, found = float(start.max()), True  # ARPACK's tolerance turns absolute for small eigenvalues
    operator = LinearOperator((size, size), inverse, dtype=float)
    for basis, restarts in ((8, 3), (40, 50)):
        with suppress(ArpackError):
            values = eigs(operator, 1, which="LR", v0=start, ncv=min(size, basis), maxiter=restarts, tol=1e-2 * rtol)[0]
            return unit * float(values[0].real)
    raise Declined("Arnoldi's iteration did not converge")


def _of_part(network: Network, rtol: float) -> float:
    if network.size == 1:
        return float(1 / network.rates[0])
    if not network.is_dephased:
        slowest = float(Spectrum(network, rtol).decay_rates.min())
        if slowest < 1e-300:
            raise AccuracyError("The relaxation time is finite, but above 1e300 and too long for double precision.")
        return 1 / slowest
    job = f"The relaxation time of {network.size:,} dephased sites"
    require_memory(3 * general.memory(network, rtol), job)
    require_time(20 * general.cost(network, rtol), job, "Use fewer sites.")
    with progress("Relaxation time") as task:
        inverses: list[Callable[[], ApproximateInverse]] = [lambda: Inverse(network, task)]
        if (seconds := SparseInverse.cost(network)) < PATIENCE_SECONDS:
            inverses.insert(seconds > 20 * general.cost(network, rtol), lambda: SparseInverse(network))
        for inverse in inverses:
            with suppress(Declined), np.errstate(all="ignore"):
                return _longest_lifetime(network, inverse(), rtol)
    raise AccuracyError(f"{job} cannot be found to rtol = {rtol:g}: it is too long beside the fastest time scale.")


def relaxation_time(system: System, *, rtol: float = 1e-8) -> float:
    """One over the slowest decay rate of the SPDM equation; infinite if some mode never decays.

    For a uniform chain it grows as L³ without dephasing, and as L² with it. With dephasing it is not given by the
    decay rates of `spectrum`, since dephasing removes no particles.

    Examples:
        >>> round(lf.relaxation_time(lf.chain(3, rate=0.5)), 9)
        4.0
    """
    network, rtol = network_of(system), checks.tolerance(rtol)
    if dark_mode_count(network):
        return math.inf
    return max(_of_part(part.network, rtol) for part in connected_parts(network, network.components))
