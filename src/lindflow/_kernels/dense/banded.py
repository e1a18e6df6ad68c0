"""Products of matrices that are stored whole, but may be zero far from the diagonal. Empty tiles cost nothing."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext

import numpy as np

from lindflow._kernels.blas import blas_threads
from lindflow._kernels.dense.products import product
from lindflow._kernels.threads import in_parallel, slices
from lindflow._types import Array

_TILE = 160
_Span = tuple[slice, int, int]  # a block of rows, with the start and the end of the columns that it uses


def _blocks(size: int) -> list[slice]:
    return slices(size, -(-size // max(1, size // _TILE)))


def _spans(matrix: Array) -> list[_Span]:
    used = ((rows, np.flatnonzero((matrix[rows] != 0).any(axis=0))) for rows in _blocks(len(matrix)))
    return [(rows, int(own[0]), int(own[-1]) + 1) for rows, own in used if len(own)]


def _meeting(spans: list[_Span], start: int, stop: int) -> Iterator[tuple[slice, slice]]:
    """The blocks that use some of these columns, and which."""
    for block, first, last in spans:
        if max(start, first) < min(stop, last):
            yield block, slice(max(start, first), min(stop, last))


def _for_each(work: Callable[[_Span], None], spans: list[_Span]) -> None:
    """A tile is too small for BLAS to share among threads, so each thread takes rows of tiles."""
    with blas_threads(1) if len(spans) > 2 else nullcontext():
        for _ in in_parallel(work, spans, "Products") if len(spans) > 2 else map(work, spans):
            pass


def flushed(matrix: Array, negligible: float) -> Array:
    """In place."""
    for rows in slices(len(matrix), 1 + 2**15 // matrix.shape[1]):  # which stay in the cache
        parts = matrix[rows].view(matrix.real.dtype)
        parts *= np.abs(parts) >= negligible
    return matrix


def banded_product(a: Array, b: Array, negligible: float = 0.0) -> Array:
    """a @ b, without the entries that are negligible."""
    result, columns_of_b = np.zeros((len(a), b.shape[1]), np.result_type(a, b)), _spans(b.T)

    def fill(span: _Span) -> None:
        rows, start, stop = span
        for columns, inner in _meeting(columns_of_b, start, stop):
            tile = product(a[rows, inner], b[inner, columns])
            result[rows, columns] = flushed(tile, negligible) if negligible else tile

    _for_each(fill, _spans(a))
    return result


def add_congruence(total: Array, basis: Array, matrix: Array, parity: int) -> None:
    """Adds basis @ matrix @ basis† to `total`, which may be `matrix`."""
    rows_of_basis, rows_of_matrix = _spans(basis), _spans(matrix)
    tiles: list[tuple[slice, slice, Array]] = []

    def fill(span: _Span) -> None:
        rows, start, stop = span
        later = [each for each in rows_of_basis if each[0].start >= rows.start]
        needed = min(each[1] for each in later)
        meeting = [each for each in _meeting(rows_of_matrix, start, stop) if each[0].stop > needed]
        if not meeting:
            return
        half = np.zeros((len(matrix), rows.stop - rows.start), total.dtype)  # these columns of matrix @ basis†
        own = basis[rows].conj().T
        for block, inner in meeting:
            half[block] = product(matrix[block, inner], own[inner])
        for columns, inner in _meeting(later, meeting[0][0].start, meeting[-1][0].stop):
            tiles.append((columns, rows, product(basis[columns, inner], half[inner])))

    _for_each(fill, rows_of_basis)
    for columns, rows, tile in tiles:
        if columns == rows:
            total[rows, rows] += (tile + parity * tile.conj().T) / 2
        else:
            total[columns, rows] += tile
            total[rows, columns] = total[columns, rows].conj().T * parity
