"""The slowest decay of a flow that keeps matrices positive."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from lindflow._equation.estimates import Declined
from lindflow._equation.inverse import ApproximateInverse
from lindflow._kernels.precision.twofold import Twofold
from lindflow._kernels.stepping.superoperator import packed, unpacked
from lindflow._types import Array

_FINEST = 1e-15


class Flow(NamedTuple):
    """dX/dt = −𝓛X on Hermitian matrices, which keeps them positive."""

    size: int
    derivative: Callable[[Array, Array], Array]  # at the sum of the two, with thirty digits
    inverse: ApproximateInverse


class _SlowestMode:
    """The top eigenvector of −𝓛⁻¹, by Arnoldi's iteration. The map keeps matrices positive, so it is real."""

    def __init__(self, flow: Flow, tolerance: float) -> None:
        self._derivative, self._approximate, self._tolerance = flow.derivative, flow.inverse, tolerance
        self._unit = 0.0  # ARPACK's tolerance turns absolute for small eigenvalues
        self.vector = self._inverse(packed(np.eye(flow.size)))
        self._unit = float(self.vector.max())

    def _inverse(self, vector: Array) -> Array:
        source = unpacked(vector)
        solution = Twofold.of(self._approximate(source, 1e-11))  # its rounding would leak into the slowest mode
        floor = self._unit * np.abs(source).max()  # errors count against the largest eigenvalue
        for _ in range(12):
            correction = self._approximate(self._derivative(solution.high, solution.low) + source, 1e-11)
            solution += correction
            if np.abs(correction).max() <= self._tolerance * max(np.abs(solution.high).max(), floor):
                return packed(solution.high) / (self._unit or 1.0)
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


def longest_lifetime(flows: list[Flow], rtol: float) -> float:
    """Of a flow, given with its adjoint on transposed matrices unless they are the same.

    A residual counts for more where left and right eigenvector are nearly orthogonal: at exceptional points.
    """
    tolerance = max(1e-2 * rtol, _FINEST)
    modes = [_SlowestMode(flow, tolerance) for flow in flows]
    while True:
        lifetimes = [mode.lifetime(tolerance) for mode in modes]
        overlap = abs(np.sum(unpacked(modes[0].vector) * unpacked(modes[-1].vector)))
        if 10 * tolerance <= rtol * overlap and abs(lifetimes[0] - lifetimes[-1]) <= rtol * lifetimes[0]:
            return lifetimes[0]
        if not (tolerance := min(tolerance / 10, rtol * overlap / 30)) >= _FINEST:
            raise Declined("the slowest modes are nearly parallel")
