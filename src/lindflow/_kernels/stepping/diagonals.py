"""The product Σ (B_k X_k + X_k B_k†) for matrices B with few diagonals, on packed matrices R = Re X + Im X.

With B = P + iQ it is (P R + R Pᵀ) + (R Qᵀ − Q R)ᵀ. Both brackets are sums of shifted rows, so they vectorise.
"""

from lindflow._kernels.compile import inlined, kernel
from lindflow._types import Array

_TILE = 8


@inlined
def _add_row(target: Array, source: Array, i: int, offset: int, diagonal: Array, left: float, right: float) -> None:
    """Row i of left·D R + right·R Dᵀ, for the one diagonal D[j, j + offset] = diagonal[j]."""
    size = len(diagonal)
    if 0 <= i + offset < size and diagonal[i] != 0:
        weight, row = left * diagonal[i], source[i + offset]
        for j in range(size):
            target[j] += weight * row[j]
    first, last = max(0, -offset), min(size, size - offset)
    part, weights, row = target[first:last], diagonal[first:last], source[i, first + offset : last + offset]
    for j in range(last - first):
        part[j] += right * weights[j] * row[j]


@kernel
def both_sides(
    layout: Array, diagonals: Array, own: Array, others: Array, factor: float, out: Array, rows: Array
) -> None:
    """Each row of `layout` gives a diagonal's k, its offset, and whether it belongs to Q. X_0 is `own`.

    `rows` is scratch for eight rows.
    """
    size = len(own)
    out[:] = 0.0
    for top in range(0, size, _TILE):
        count = min(_TILE, size - top)
        rows[:] = 0.0
        for i in range(top, top + count):
            for entry in range(len(layout)):
                k, offset = layout[entry, 0], layout[entry, 1]
                source = own if k == 0 else others[k - 1]
                if layout[entry, 2]:
                    _add_row(rows[i - top], source, i, offset, diagonals[entry], -factor, factor)
                else:
                    _add_row(out[i], source, i, offset, diagonals[entry], factor, factor)
        if count == _TILE:
            for j in range(size):
                part = out[j, top : top + _TILE]
                for i in range(_TILE):
                    part[i] += rows[i, j]
        else:
            for j in range(size):
                for i in range(count):
                    out[j, top + i] += rows[i, j]
