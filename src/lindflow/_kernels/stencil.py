"""One term of the Chebyshev recurrence for the SPDM, when H has few diagonals.

A Hermitian matrix is kept as two real planes with a border of zeros. Only the upper triangle is computed, and as much
of the lower one is mirrored as the stencil reaches.
"""

import numpy as np

from lindflow._kernels.compile import kernel
from lindflow._kernels.lanes import WIDTH, combine, imag, load, real, spread, store
from lindflow._types import Array


@kernel
def recur(
    offsets: Array,
    diagonals: Array,
    dephasing: Array,
    forcing: tuple[Array, Array, Array],
    drive: float,
    factor: float,
    weight: float,
    current: Array,
    older: Array,
    total: Array,
) -> None:
    """older += factor·(B X + X B† + diag(κ X_jj) + drive·F) with X = current, and then total += weight·older.

    `diagonals[k, part, i]` is the real or imaginary part of B[i, i + offsets[k]]. `forcing` lists F for i < j.
    """
    size, stride, border = len(dephasing), current.shape[2], np.abs(offsets).max()
    plane, length = current.shape[1] * stride, diagonals.shape[2]
    for i, j, value in zip(*forcing):
        older[0, border + i, border + j] += factor * drive * value.real
        older[1, border + i, border + j] += factor * drive * value.imag
    for i in range(size):
        row = border + i
        older[0, row, row] += factor * dephasing[i] * current[0, row, row]
        for j in range(i, size, WIDTH):
            at = row * stride + border + j
            from_left, from_right = spread(0j), spread(0j)
            for k in range(len(offsets)):
                below, beside = at + offsets[k] * stride, at + offsets[k]
                coefficient = complex(diagonals[k, 0, i], diagonals[k, 1, i])
                from_left += coefficient * combine(load(current, below), load(current, plane + below))
                coefficients = combine(
                    load(diagonals, 2 * k * length + j), 0.0 - load(diagonals, (2 * k + 1) * length + j)
                )
                from_right += coefficients * combine(load(current, beside), load(current, plane + beside))
            result = combine(load(older, at), load(older, plane + at)) + factor * (from_left + from_right)
            store(older, at, real(result))
            store(older, plane + at, imag(result))
            store(total, at, load(total, at) + weight * real(result))
            store(total, plane + at, load(total, plane + at) + weight * imag(result))
        older[1, row, row] = total[1, row, row] = 0.0
        for column in range(row + 1, min(row + border, border + size - 1) + 1):
            older[0, column, row], older[1, column, row] = older[0, row, column], -older[1, row, column]
            total[0, column, row], total[1, column, row] = total[0, row, column], -total[1, row, column]
