"""Sparse matrices as bare lists of terms. SciPy's overhead would exceed the work on a few hundred sites."""

from typing import NamedTuple

import numpy as np

from lindflow._types import Array, Sparse


class Triplets(NamedTuple):
    """Terms at the same place add up."""

    rows: Array
    columns: Array
    values: Array

    @staticmethod
    def of(matrix: Sparse) -> "Triplets":
        """Of a CSR matrix."""
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return Triplets(rows, matrix.indices.astype(np.int64), matrix.data).where(matrix.data != 0)

    @staticmethod
    def diagonal(values: Array) -> "Triplets":
        return Triplets(np.arange(len(values)), np.arange(len(values)), values)

    def times(self, factors: Array | complex) -> "Triplets":
        return Triplets(self.rows, self.columns, self.values * factors)

    def where(self, kept: Array) -> "Triplets":
        return Triplets(self.rows[kept], self.columns[kept], self.values[kept])

    def sizes(self, count: int) -> Array:
        """Of the terms in each row. As a diagonal matrix, they bound a Hermitian one."""
        return np.bincount(self.rows, np.abs(self.values), count).astype(float, copy=False)

    def merged(self, count: int) -> "Triplets":
        """With one term at each place, and none that is zero."""
        keys, places = np.unique(self.rows * count + self.columns, return_inverse=True)
        values = added_up(places, self.values, len(keys))
        return Triplets(*np.divmod(keys, count), values).where(values != 0)


def joined(*parts: Triplets) -> Triplets:
    return Triplets(*map(np.concatenate, zip(*parts)))


def added_up(places: Array, values: Array, count: int) -> Array:
    return np.bincount(places, values.real, count) + 1j * np.bincount(places, values.imag, count)


def sandwiched(rows: Sparse, middle: Triplets) -> tuple[Triplets, Array, Array]:
    """The terms of rows† middle rows, and the two rows that each comes from."""
    counts = np.diff(rows.indptr)
    numbers = counts[middle.rows] * counts[middle.columns]
    left, right, values = (np.repeat(each, numbers) for each in middle)
    first, second = np.divmod(np.arange(len(left)) - np.repeat(np.cumsum(numbers) - numbers, numbers), counts[right])
    first, second, places = rows.indptr[left] + first, rows.indptr[right] + second, rows.indices.astype(np.int64)
    return Triplets(places[first], places[second], rows.data[first].conj() * values * rows.data[second]), left, right


def narrowest_order(size: int, starts: Array, ends: Array) -> tuple[Array, Array, int]:
    """An order of the sites that keeps these links short, its inverse, and the longest link."""
    natural, longest = np.arange(size), int(np.abs(starts - ends).max(initial=1))
    if longest == 1:
        return natural, natural, 1
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = csr_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    order = reverse_cuthill_mckee(graph).astype(np.int64)
    position = np.argsort(order)
    shorter = int(np.abs(position[starts] - position[ends]).max())
    return (order, position, shorter) if shorter < longest else (natural, natural, longest)
