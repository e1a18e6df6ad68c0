"""One term of a power series in time, when the generators B_k have few diagonals.

The term is Σ (B_k X_k + X_k B_k†), where X_0 is the last term and the other X_k are sums of the last few. Matrices are
packed as R = Re X + Im X. With B = P + iQ a summand is then (P R + R Pᵀ) + (R Qᵀ − Q R)ᵀ, and both brackets are sums of
shifted rows. Only elements within `width` of the main diagonal are computed; the others must be zero.
"""

from typing import TypeAlias

import numpy as np

from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import WIDTH, Lanes, load, spread, store, total
from lindflow._types import Array

BLOCK = 4 * WIDTH  # columns at once, which pays for the short loops inside; also the least size
Block: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def _load(array: Array, at: int) -> Block:
    return load(array, at), load(array, at + WIDTH), load(array, at + 2 * WIDTH), load(array, at + 3 * WIDTH)


@inlined
def _store(array: Array, at: int, block: Block) -> None:
    store(array, at, block[0])
    store(array, at + WIDTH, block[1])
    store(array, at + 2 * WIDTH, block[2])
    store(array, at + 3 * WIDTH, block[3])


@inlined
def _even(value: float) -> Block:
    return spread(value), spread(value), spread(value), spread(value)


@inlined
def _fused(a: Block, b: Block, c: Block) -> Block:
    return a[0] * b[0] + c[0], a[1] * b[1] + c[1], a[2] * b[2] + c[2], a[3] * b[3] + c[3]


@inlined
def _mix(terms: Array, last: int, weights: Array, row: int, width: int, ring: Array, border: int) -> None:
    """One row of every X_k, into its place in the ring. It starts early enough to clear the row that was there."""
    size, count = terms.shape[1], weights.shape[1]
    plane, slot = size * size, (row % ring.shape[1]) * ring.shape[2] + border
    for start in range(max(0, row - width - ring.shape[1]), min(size, row + width + 1), BLOCK):
        j = min(start, size - BLOCK)
        at = last * plane + row * size + j
        _store(ring, slot + j, _load(terms, at))
        for k in range(len(weights)):
            mixed = _even(0.0)
            for m in range(count):
                mixed = _fused(_even(weights[k, m]), _load(terms, at - m * plane), mixed)
            _store(ring, (k + 1) * ring.shape[1] * ring.shape[2] + slot + j, mixed)


@inlined
def _bracket(ring: Array, diagonals: Array, places: Array, weights: Array, first: int, last: int, j: int) -> Block:
    found = _even(0.0)
    for entry in range(max(first, 0), last):
        found = _fused(_even(weights[entry]), _load(ring, places[entry, 0] + j), found)
        found = _fused(_load(diagonals, entry * diagonals.shape[1] + j), _load(ring, places[entry, 1] + j), found)
    return found


@kernel
def brackets(
    layout: Array,
    diagonals: Array,
    real_count: int,
    weights: Array,
    factor: float,
    terms: Array,
    last: int,
    width: int,
    ring: Array,
    second: Array,
) -> None:
    """Writes the first bracket to terms[last + 1], and the other to `second`; both times `factor`.

    `diagonals[e, j]` is the element [j, j + offset] of P_k, or from `real_count` on of Q_k, where `layout[e]` is
    (k, offset). X_k = Σ_m weights[k − 1, m] terms[last − m]. `ring` holds the rows of the X_k that one row needs, with
    a border of zeros as wide as the largest offset.
    """
    size, slots, length = terms.shape[1], ring.shape[1], ring.shape[2]
    border, count, scaled = (length - size) // 2, len(layout), factor * diagonals
    places, own, mixed = np.empty((count, 2), np.int64), np.empty(count), 0
    ring[:] = 0.0
    for i in range(size):
        while mixed < min(size, i + border + 1):
            _mix(terms, last, weights, mixed, width - border, ring, border)
            mixed += 1
        for entry in range(count):
            k, offset = layout[entry, 0], layout[entry, 1]
            other = i + offset if 0 <= i + offset < size else i
            places[entry, 0] = (k * slots + other % slots) * length + border
            places[entry, 1] = (k * slots + i % slots) * length + border + offset
            own[entry] = scaled[entry, i] if entry < real_count else -scaled[entry, i]
        for start in range(max(0, i - width), min(size, i + width + 1), BLOCK):
            j = min(start, size - BLOCK)
            _store(terms, ((last + 1) * size + i) * size + j, _bracket(ring, scaled, places, own, 0, real_count, j))
            _store(second, i * size + j, _bracket(ring, scaled, places, own, real_count, count, j))


@kernel
def finish(term: Array, second: Array, width: int, running: Array) -> float:
    """Adds the transpose of `second` to the term, and the term to the running sum. Returns its squared norm."""
    size, squares, rest = len(term), spread(0.0), 0.0
    for i in range(size):
        first, last = max(0, i - width), min(size, i + width + 1)
        row, column = term[i, first:last], second[first:last, i]
        for j in range(last - first):
            row[j] += column[j]
        whole = last - (last - first) % WIDTH
        for at in range(i * size + first, i * size + whole, WIDTH):
            values = load(term, at)
            squares += values * values
            store(running, at, load(running, at) + values)
        for j in range(whole, last):
            rest += term[i, j] ** 2
            running[i, j] += term[i, j]
    return rest + total(squares)


@kernel
def trim(matrix: Array, least: int, negligible: float) -> tuple[int, float]:
    """Clears the outer diagonals whose joint norm is negligible. Returns the width that is left, and that norm."""
    size = len(matrix)
    squares = np.zeros(2 * size)
    for i in range(size):
        row, sums = matrix[i], squares[size - i : 2 * size - i]
        for j in range(size):
            sums[j] += row[j] * row[j]
    width, dropped = size - 1, 0.0
    while width > least and dropped + squares[size + width] + squares[size - width] <= negligible**2:
        dropped += squares[size + width] + squares[size - width]
        width -= 1
    for i in range(size):
        matrix[i, : max(0, i - width)] = 0.0
        matrix[i, i + width + 1 :] = 0.0
    return width, np.sqrt(dropped)
