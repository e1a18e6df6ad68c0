"""Linear algebra on vectors of double-doubles: arrays of shape (2, n), whose rows add up."""

import math

import numpy as np

from lindflow._kernels.compile import kernel
from lindflow._kernels.precision.residual import _add_product, _fma
from lindflow._types import Array


def paired(values: Array) -> Array:
    return np.stack([values, np.zeros_like(values)])


@kernel
def add_multiple(target: Array, factor: Array, vector: Array) -> None:
    """target += factor × vector, for a factor of shape (2,)."""
    for k in range(target.shape[1]):
        high, low = _add_product(target[0, k], target[1, k], factor[0], vector[0, k], vector[1, k])
        target[0, k], target[1, k] = _add_product(high, 0.0, 1.0, low + factor[1] * vector[0, k], 0.0)


@kernel
def add_sparse_product(target: Array, entries: tuple[Array, Array, Array, Array], table: Array, vector: Array) -> None:
    """target += A × vector. Each entry (row, column, k, ±m) of A stands for ±√m × table[k], with an integer m."""
    rows, columns, kinds, squares = entries
    for entry in range(len(rows)):
        high, low = table[0, kinds[entry]], table[1, kinds[entry]]
        if high == 0:
            continue
        square = float(abs(squares[entry]))
        if square != 1:
            root = math.sqrt(square)
            high, low = _add_product(0.0, high * _fma(-root, root, square) / (2 * root), root, high, low)
        if squares[entry] < 0:
            high, low = -high, -low
        row, column = rows[entry], columns[entry]
        target[0, row], target[1, row] = _add_product(
            target[0, row], target[1, row] + low * vector[0, column], high, vector[0, column], vector[1, column]
        )
