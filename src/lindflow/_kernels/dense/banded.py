"""Products of matrices that are stored whole, but may be zero far from the diagonal. Empty tiles cost nothing."""

import numpy as np

from lindflow._kernels.dense.products import product
from lindflow._kernels.threads import slices
from lindflow._types import Array

_TILE = 144


def _spans(matrix: Array) -> list[tuple[slice, int, int]]:
    """Blocks of rows, each with the start and the end of the columns that it uses."""
    blocks = slices(len(matrix), -(-len(matrix) // max(1, len(matrix) // _TILE)))
    filled = matrix != 0
    used = (np.flatnonzero(filled[rows].any(axis=0)) for rows in blocks)
    return [(rows, int(own[0]), int(own[-1]) + 1) for rows, own in zip(blocks, used) if len(own)]


def flushed(matrix: Array, negligible: float) -> Array:
    """In place."""
    parts = matrix.view(matrix.real.dtype)
    parts[np.abs(parts) < negligible] = 0
    return matrix


def banded_product(a: Array, b: Array, negligible: float = 0.0) -> Array:
    """a @ b, without the entries that are negligible."""
    result, columns_of_b = np.zeros((len(a), b.shape[1]), np.result_type(a, b)), _spans(b.T)
    for rows, start, stop in _spans(a):
        for columns, first, last in columns_of_b:
            if (inner := slice(max(start, first), min(stop, last))).start < inner.stop:
                tile = product(a[rows, inner], b[inner, columns])
                result[rows, columns] = flushed(tile, negligible) if negligible else tile
    return result


def add_congruence(total: Array, basis: Array, matrix: Array, parity: int) -> Array:
    """Adds basis @ matrix @ basis† to `total`, which may be `matrix`. Returns the largest change in each row."""
    half, changes = banded_product(basis, matrix), np.zeros(len(basis))
    rows_of_basis = _spans(basis)
    for rows, start, stop in _spans(half):
        for columns, first, last in rows_of_basis:
            if columns.start >= rows.start and (inner := slice(max(start, first), min(stop, last))).start < inner.stop:
                tile = product(basis[columns, inner], half[rows, inner].conj().T)
                if columns == rows:
                    tile = (tile + parity * tile.conj().T) / 2
                else:
                    total[rows, columns] += tile.conj().T
                total[columns, rows] += tile if parity > 0 else -tile
                sizes = np.abs(tile)
                changes[rows] = np.maximum(changes[rows], sizes.max(axis=0))
                changes[columns] = np.maximum(changes[columns], sizes.max(axis=1))
    return changes
