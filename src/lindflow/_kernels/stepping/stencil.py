"""One term of the Chebyshev recurrence for the SPDM, when H has few diagonals.

A Hermitian matrix is kept as two real planes with a border of zeros. Only the upper triangle is computed, and as much
of the lower one is mirrored as the stencil reaches.
"""

import numpy as np

from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import WIDTH, Lanes, combine, conj, imag, load, real, spread, store
from lindflow._types import Array


@inlined
def _pair(planes: Array, at: int, gap: int) -> Lanes:
    return combine(load(planes, at), load(planes, at + gap))


@kernel
def recur(
    offsets: tuple[int, ...],
    is_real: bool,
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
    The offsets rise and are symmetric. They are a tuple so that the loop over them is unrolled.
    """
    size, stride, border = len(dephasing), current.shape[2], offsets[-1]
    plane, length = current.shape[1] * stride, diagonals.shape[2]
    middle = len(offsets) // 2
    for i, j, value in zip(*forcing):
        older[0, border + i, border + j] += factor * drive * value.real
        older[1, border + i, border + j] += factor * drive * value.imag
    for i in range(size):
        row = border + i
        older[0, row, row] += factor * dephasing[i] * current[0, row, row]
        own = complex(diagonals[middle, 0, i], diagonals[middle, 1, i])
        for j in range(i, size, WIDTH):
            at = row * stride + border + j
            slope = (own + conj(_pair(diagonals, 2 * middle * length + j, length))) * _pair(current, at, plane)
            if is_real:  # B is imaginary off its diagonal
                hops = spread(0j)
                for k in range(middle):
                    below, beside = offsets[k] * stride, offsets[k]
                    other = 2 * middle - k
                    hops += diagonals[k, 1, i] * _pair(current, at + below, plane)
                    hops -= load(diagonals, (2 * k + 1) * length + j) * _pair(current, at + beside, plane)
                    hops += diagonals[other, 1, i] * _pair(current, at - below, plane)
                    hops -= load(diagonals, (2 * other + 1) * length + j) * _pair(current, at - beside, plane)
                slope = combine(real(slope) - imag(hops), imag(slope) + real(hops))
            else:
                for k in range(len(offsets)):
                    if k != middle:
                        below, beside = (
                            _pair(current, at + offsets[k] * stride, plane),
                            _pair(current, at + offsets[k], plane),
                        )
                        slope += complex(diagonals[k, 0, i], diagonals[k, 1, i]) * below
                        slope += conj(_pair(diagonals, 2 * k * length + j, length)) * beside
            result = _pair(older, at, plane) + factor * slope
            store(older, at, real(result))
            store(older, plane + at, imag(result))
            store(total, at, load(total, at) + weight * real(result))
            store(total, plane + at, load(total, plane + at) + weight * imag(result))
        older[1, row, row] = total[1, row, row] = 0.0
        for column in range(row + 1, min(row + border, border + size - 1) + 1):
            older[0, column, row], older[1, column, row] = older[0, row, column], -older[1, row, column]
            total[0, column, row], total[1, column, row] = total[0, row, column], -total[1, row, column]


@kernel
def unfolded(planes: Array, border: int, size: int) -> Array:
    """The whole Hermitian matrix."""
    matrix = np.empty((size, size), np.complex128)
    for i in range(size):
        for j in range(i, size):
            matrix[i, j] = complex(planes[0, border + i, border + j], planes[1, border + i, border + j])
            matrix[j, i] = matrix[i, j].conjugate()
    return matrix
