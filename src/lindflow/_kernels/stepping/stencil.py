"""One term of the Chebyshev recurrence for the SPDM, when H has few diagonals.

A Hermitian matrix is kept as a band, in two real planes bordered by zeros: X_ij is at [border + i, border + j − i].
Only the upper half is computed, and as much of the lower one is mirrored as the stencil reaches. The band's width is a
multiple of the lanes', and may be the whole matrix.
"""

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

    `diagonals[k, part, i]` is the real or imaginary part of B[i, i + offsets[k]]. `forcing` lists F for i ≤ j.
    The offsets rise and are symmetric. They are a tuple so that the loop over them is unrolled.
    """
    size, stride, border = len(dephasing), current.shape[2] - 1, offsets[-1]
    plane, length, band = current.shape[1] * current.shape[2], diagonals.shape[2], current.shape[2] - 2 * border
    middle = len(offsets) // 2
    for i, j, value in zip(*forcing):
        older[0, border + i, border + j - i] += factor * drive * value.real
        older[1, border + i, border + j - i] += factor * drive * value.imag
    for i in range(size):
        row = border + i
        older[0, row, border] += factor * dephasing[i] * current[0, row, border]
        own = complex(diagonals[middle, 0, i], diagonals[middle, 1, i])
        for j in range(i, min(size, i + band), WIDTH):
            at = row * stride + 2 * border + j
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
        older[1, row, border] = total[1, row, border] = 0.0
        for gap in range(1, min(border, size - 1 - i) + 1):
            older[0, row + gap, border - gap] = older[0, row, border + gap]
            older[1, row + gap, border - gap] = -older[1, row, border + gap]
            total[0, row + gap, border - gap] = total[0, row, border + gap]
            total[1, row + gap, border - gap] = -total[1, row, border + gap]
