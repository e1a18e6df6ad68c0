"""The right-hand side of the SPDM equation in double-double arithmetic: each number is a sum of two doubles."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.threads import in_parallel, slices
from lindflow._types import Array, Sparse


def _fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    return types.float64(a, b, c), lambda context, builder, signature, values: builder.fma(*values)


_fma = intrinsic(_fused)


@inlined
def _add_product(sum_high: float, sum_low: float, factor: float, high: float, low: float) -> tuple[float, float]:
    term = factor * high
    result = sum_high + term
    absorbed = result - sum_high
    lost = (sum_high - (result - absorbed)) + (term - absorbed)
    return result, sum_low + (lost + _fma(factor, low, _fma(factor, high, -term)))


@inlined
def _add_row(sum_high: Array, sum_low: Array, factor: float, high: Array, low: Array) -> None:
    if factor != 0:
        for k in range(len(high)):
            sum_high[k], sum_low[k] = _add_product(sum_high[k], sum_low[k], factor, high[k], low[k])


@kernel
def half_rows(
    start: int,
    stop: int,
    hamiltonian: tuple[Array, Array, Array],
    baths: tuple[Array, Array, Array],
    dephasing: Array,
    high: Array,
    low: Array,
    half_high: Array,
    half_low: Array,
) -> None:
    """Rows of M, where dρ/dt = M + M†. Complex arrays come as pairs of reals."""
    pointers, columns, values = hamiltonian
    sites, rates, targets = baths
    turned_high, turned_low = np.empty(high.shape[1]), np.empty(high.shape[1])
    for i in range(start, stop):
        row_high, row_low = half_high[i], half_low[i]
        turned_high[:], turned_low[:] = 0.0, 0.0
        _add_row(row_high, row_low, -dephasing[i] / 2, high[i], low[i])
        row_high[2 * i], row_low[2 * i] = 0.0, 0.0  # dephasing leaves populations alone
        for bath in range(len(sites)):
            if sites[bath] == i:
                _add_row(row_high, row_low, -rates[bath] / 2, high[i], low[i])
                row_high[2 * i], row_low[2 * i] = _add_product(
                    row_high[2 * i], row_low[2 * i], rates[bath] / 2, targets[0, bath], targets[1, bath]
                )
        for entry in range(pointers[i], pointers[i + 1]):
            k = columns[entry]
            _add_row(turned_high, turned_low, values[entry].real, high[k], low[k])
            _add_row(row_high, row_low, values[entry].imag, high[k], low[k])
        for k in range(0, len(row_high), 2):
            row_high[k], row_low[k] = _add_product(row_high[k], row_low[k], 1.0, turned_high[k + 1], turned_low[k + 1])
            row_high[k + 1], row_low[k + 1] = _add_product(
                row_high[k + 1], row_low[k + 1], -1.0, turned_high[k], turned_low[k]
            )


def exact_residual(
    hamiltonian: Sparse, baths: tuple[Array, Array, Array], dephasing: Array, high: Array, low: Array, source: Sparse
) -> Array:
    """dρ/dt at ρ = high + low. `baths` holds sites, rates, and occupations as two rows that add up.

    `source` is a further one in COO form, or None.
    """
    size = len(high)
    half_high, half_low = np.zeros_like(high), np.zeros_like(high)
    entries = (hamiltonian.indptr.astype(np.int64), hamiltonian.indices.astype(np.int64), hamiltonian.data + 0j)
    arrays = [array.view(float) for array in (high, low, half_high, half_low)]
    own_dephasing = dephasing.copy()  # a read-only array would need a second compilation
    pieces = slices(size, max(8, 2_000_000 // (hamiltonian.nnz + size)))
    for _ in in_parallel(
        lambda rows: half_rows(rows.start, rows.stop, entries, baths, own_dephasing, *arrays), pieces, "Residual"
    ):
        pass
    if source is not None:
        before, term = half_high[source.coords], source.data / 2
        half_high[source.coords] = after = before + term
        half_low[source.coords] += (before - (after - (after - before))) + (term - (after - before))
    half_high += half_high.conj().T
    half_high += half_low + half_low.conj().T
    return half_high


@kernel
def add_products(
    start: int, stop: int, matrix: tuple[Array, Array, Array], high: Array, low: Array, sum_high: Array, sum_low: Array
) -> None:
    """sum += matrix @ (high + low) in these columns, for a CSR matrix. Complex arrays come as pairs of reals."""
    pointers, columns, values = matrix
    width = stop - start
    own_high, own_low = high[:, start:stop].copy(), low[:, start:stop].copy()  # a strip that stays in the cache
    turned_high, turned_low = np.empty(width), np.empty(width)
    for i in range(len(pointers) - 1):
        if pointers[i] == pointers[i + 1]:
            continue
        row_high, row_low = sum_high[i, start:stop], sum_low[i, start:stop]
        turned_high[:], turned_low[:] = 0.0, 0.0
        for entry in range(pointers[i], pointers[i + 1]):
            k = columns[entry]
            _add_row(row_high, row_low, values[entry].real, own_high[k], own_low[k])
            _add_row(turned_high, turned_low, values[entry].imag, own_high[k], own_low[k])
        for k in range(width):
            sign, partner = 2.0 * (k & 1) - 1.0, k ^ 1
            head, tail = _add_product(row_high[k], row_low[k], sign, turned_high[partner], turned_low[partner])
            row_high[k], row_low[k] = _add_product(head, 0.0, 1.0, tail, 0.0)


def accumulate(matrix: Sparse, high: Array, low: Array, sum_high: Array, sum_low: Array) -> None:
    """sum += matrix @ (high + low), for complex matrices. Entries that share a place stay apart."""
    entries = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data + 0j)
    arrays = [np.require(array, complex, ["C", "W"]).view(float) for array in (high, low, sum_high, sum_low)]
    pieces = slices(2 * high.shape[1], 64 if matrix.nnz > 8 * len(high) else 256)
    for _ in in_parallel(lambda piece: add_products(piece.start, piece.stop, entries, *arrays), pieces, "Residual"):
        pass


@kernel
def less_multiples(high: Array, low: Array, values: Array, own: Array, cross: Array, partners: Array) -> Array:
    """high + low − own · values − cross · values[:, partners], rounded, in place of `high`."""
    for i in range(len(high)):
        for k in range(high.shape[1]):
            head, tail = _add_product(high[i, k], low[i, k], -own[k], values[i, k], 0.0)
            head, tail = _add_product(head, tail, -cross[k], values[i, partners[k]], 0.0)
            high[i, k] = head + tail
    return high
