"""The slowest decay rate of X ↦ −i(A X − X A†) + diag(κ X_jj) in ball arithmetic, without eigenvectors.

The flow keeps matrices positive. So it decays faster than σ exactly if, with σ X added, the stationary X for the
source 1 is positive definite. Bisection on that test is rigorous, at exceptional points too.
"""

import math
from collections.abc import Callable
from typing import Any

import flint
import numpy as np

from lindflow._kernels.precision.integer_algebra import precision
from lindflow._kernels.precision.routh import each, objects
from lindflow._types import Array

_PATIENCE_SECONDS = 200.0
_SMALLEST = 1e-305


def _generator(effective: Array, dephasing: Array) -> Any:
    """As a real matrix on Re X + Im X."""
    size = len(effective)
    real, imaginary = each(lambda z: z.real, effective), each(lambda z: z.imag, effective)
    matrix = np.full((size,) * 4, flint.arb(0), object)
    for j in range(size):
        matrix[:, j, :, j] += imaginary
        matrix[j, :, j, :] += imaginary
        matrix[:, j, j, :] -= real
        matrix[j, :, :, j] += real
        matrix[j, j, j, j] += float(dephasing[j])
    return flint.arb_mat(matrix.reshape(size**2, -1).tolist())


def _decays_faster(generator: Any, rate: float) -> bool | None:
    """None if the balls are too wide to tell."""
    size, shifted = math.isqrt(generator.nrows()), flint.arb_mat(generator)
    for k in range(size**2):
        shifted[k, k] += rate
    source = flint.arb_mat((-np.eye(size, dtype=int)).reshape(-1, 1).tolist())
    square = objects(shifted.solve(source, nonstop=True).entries()).reshape(size, size)
    matrix = (square + square.T) + (square - square.T) * flint.acb(1j)
    while len(matrix):
        if not (pivot := matrix[0, 0].real) > 0:
            return False if pivot < 0 else None
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0] / pivot, matrix[0, 1:])
    return True


def slowest_rate(effective: Callable[[], Array], dephasing: Array, highest: float, rtol: float) -> float | None:
    """`effective` gives A at the precision in force, and `highest` bounds the rate. None if it would take too long."""
    low, high, bits = _SMALLEST, 1.01 * highest, 128
    while 45 * 5e-8 * len(dephasing) ** 6 * (bits / 128) ** 1.5 <= _PATIENCE_SECONDS and bits < 10_000:
        with precision(bits):
            generator = _generator(effective(), dephasing)
            while (faster := _decays_faster(generator, middle := math.sqrt(low) * math.sqrt(high))) is not None:
                low, high = (middle, high) if faster else (low, middle)
                if high <= low * (1 + max(rtol, 1e-15)):
                    return low / 2 + high / 2
        bits *= 2
    return None
