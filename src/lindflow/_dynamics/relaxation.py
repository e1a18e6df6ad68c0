"""The slowest decay of the SPDM equation."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from lindflow._dynamics.spectrum import Spectrum
from lindflow._equation.estimates import PATIENCE_SECONDS, Declined
from lindflow._equation.inverse import ApproximateInverse, Inverse, SparseInverse
from lindflow._equation.parts import connected_parts, dark_mode_count
from lindflow._equation.terms import adjoint, exact_derivative
from lindflow._errors import AccuracyError
from lindflow._kernels.stepping.superoperator import packed, unpacked
from lindflow._limits import require_memory, require_time
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.support import supported
from lindflow._model.system import System
from lindflow._progress import progress
from lindflow._types import Array

_FINEST = 1e-15


class _SlowestMode:
    """The top eigenvector of −𝓛⁻¹, by Arnoldi's iteration. The map keeps matrices positive, so it is real."""

    def __init__(self, network: Network, approximate: ApproximateInverse, tolerance: float) -> None:
        self._network, self._approximate, self._tolerance = network, approximate, tolerance
        self._unit = 0.0  # ARPACK's tolerance turns absolute for small eigenvalues
        self.vector = self._inverse(packed(np.eye(network.size)))
        self._unit = float(self.vector.max())

    def _inverse(self, vector: Array) -> Array:
        source = unpacked(vector)
        solution = self._approximate(source, 1e-11)
        floor = self._unit * np.abs(source).max()  # errors count against the largest eigenvalue
        for _ in range(12):
            correction = self._approximate(exact_derivative(self._network, solution) + source, 1e-11)
            solution += correction
            if np.abs(correction).max() <= self._tolerance * max(np.abs(solution).max(), floor):
                return packed(solution) / (self._unit or 1.0)
        raise Declined("the refinement did not converge")

    def lifetime(self, tolerance: float) -> float:
        """Also brings `vector` to that relative residual."""
        self._tolerance, size = tolerance, len(self.vector)
        operator = LinearOperator((size, size), self._inverse, dtype=float)
        for basis, restarts in ((8, 3), (40, 50)):
            with suppress(ArpackError):
                options = {"v0": self.vector, "ncv": min(size, basis), "maxiter": restarts, "tol": tolerance}
                values, vectors = eigs(operator, 1, which="LR", **options)
                vector = (vectors[:, 0] / vectors[np.abs(vectors[:, 0]).argmax(), 0]).real
                self.vector = vector / np.linalg.norm(vector)
                # A complex value is a cluster that was not resolved.
                return self._unit * float(values[0].real) if abs(values[0].imag) <= tolerance else math.nan
        raise Declined("Arnoldi's iteration did not converge")


def _longest_lifetime(network: Network, invert: Callable[[Network], ApproximateInverse], rtol: float) -> float:
    """A residual counts for more where left and right eigenvector are nearly orthogonal: at exceptional points."""
    tolerance, mirror = max(1e-2 * rtol, _FINEST), adjoint(network)
    modes = [_SlowestMode(each, invert(each), tolerance) for each in {network: None, mirror: None}]
    while True:
        lifetimes = [mode.lifetime(tolerance) for mode in modes]
        overlap = abs(np.sum(unpacked(modes[0].vector) * unpacked(modes[-1].vector)))
        if 10 * tolerance <= rtol * overlap and abs(lifetimes[0] - lifetimes[-1]) <= rtol * lifetimes[0]:
            return lifetimes[0]
        if not (tolerance := min(tolerance / 10, rtol * overlap / 30)) >= _FINEST:
            raise Declined("the slowest modes are nearly parallel")


def _in_high_precision(network: Network, rtol: float) -> float:
    from lindflow._equation.unrounded import wide_effective_hamiltonian
    from lindflow._kernels.precision.stability import slowest_rate

    rate = slowest_rate(lambda: wide_effective_hamiltonian(network), network.dephasing, network.rates.max(), rtol / 10)
    if rate is None:
        raise Declined("high precision would take too long")
    return _inverted(rate)


def _inverted(rate: float) -> float:
    if rate < 1e-300:
        raise AccuracyError("The relaxation time is finite, but above 1e300 and too long for double precision.")
    return 1 / rate


def _of_part(network: Network, rtol: float) -> float:
    if network.size == 1:
        return float(1 / network.rates[0])
    if not network.is_dephased:
        return _inverted(float(Spectrum(network, rtol).decay_rates.min()))
    job = f"The relaxation time of {network.size:,} dephased sites"
    require_memory(3 * Inverse.memory(network), job)
    require_time(20 * Inverse.cost(network), job, "Use fewer sites.")
    with progress("Relaxation time") as task:
        inverses: list[Callable[[Network], ApproximateInverse]] = [lambda each: Inverse(each, task)]
        if (seconds := SparseInverse.cost(network)) < PATIENCE_SECONDS:
            inverses.insert(seconds > 20 * Inverse.cost(network), SparseInverse)
        for invert in inverses:
            with suppress(Declined), np.errstate(all="ignore"):
                return _longest_lifetime(network, invert, rtol)
        with suppress(Declined):
            return _in_high_precision(network, rtol)
    raise AccuracyError(
        f"{job} cannot be found to rtol = {rtol:g}: it is too long beside the fastest time scale, or the system is too "
        "near an exceptional point."
    )


def relaxation_time(system: System, *, rtol: float = 1e-8) -> float:
    """One over the slowest decay rate of the SPDM equation; infinite if some mode never decays.

    For a uniform chain it grows as L³ without dephasing, and as L² with it. With dephasing it is not given by the
    decay rates of `spectrum`, since dephasing removes no particles.

    Examples:
        >>> round(lf.relaxation_time(lf.chain(3, rate=0.5)), 9)
        4.0
    """
    network, rtol = supported(system, "relaxation_time"), checks.tolerance(rtol)
    if dark_mode_count(network):
        return math.inf
    return max(_of_part(part.network, rtol) for part in connected_parts(network, network.components))
