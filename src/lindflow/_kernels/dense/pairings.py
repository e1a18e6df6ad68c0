"""Sums over the ways to pair operators, for doubles or for FLINT numbers."""

from functools import cache
from typing import Any

import numpy as np

from lindflow._kernels.dense.permanent import table_size
from lindflow._types import Array

_WORTH_COMPILING = 5000


def _fill(table: Array, pairs: Array, singles: Array, counts: Array, strides: Array) -> Any:
    """One entry for each multiset of the operators. Its first stands alone, or is paired with one of the others."""
    used = np.zeros(len(counts), np.int64)
    for index in range(1, len(table)):
        first = 0
        while used[first] == counts[first]:
            used[first] = 0
            first += 1
        rest = index - strides[first]
        total = singles[first] * table[rest]
        for other in range(first, len(counts)):
            if used[other]:
                total += pairs[first, other] * table[rest - strides[other]] * float(used[other])
        used[first] += 1
        table[index] = total
    return table[-1]


@cache
def _compiled() -> Any:
    from lindflow._kernels.compile import kernel

    return kernel(_fill)


def loop_hafnian(pairs: Array, singles: Array, counts: Array) -> Any:
    """For operators of which the j-th stands `counts[j]` times. Unlike the sieves, the recurrence never subtracts."""
    table = np.ones(table_size(counts), object if pairs.dtype == object else complex)
    strides = np.cumprod(np.append(1, counts + 1))
    fill = _fill if table.dtype == object or len(table) < _WORTH_COMPILING else _compiled()
    with np.errstate(over="ignore", invalid="ignore"):
        return fill(table, np.ascontiguousarray(pairs, table.dtype), singles.astype(table.dtype), counts, strides)


def pfaffian(matrix: Array) -> Any:
    """Of an antisymmetric matrix, by Parlett and Reid's elimination of two rows at a time."""
    result: Any = 1 - len(matrix) % 2
    while result != 0 and len(matrix):
        partner = 1 + int(np.argmax([float(abs(entry)) for entry in matrix[0, 1:]]))
        if not float(abs(pivot := matrix[0, partner])):
            return pivot * 0
        rest = np.delete(np.arange(len(matrix)), [0, partner])
        update = np.outer(matrix[partner, rest], matrix[0, rest] / pivot)
        result, matrix = result * pivot * (-1) ** (partner - 1), matrix[np.ix_(rest, rest)] + update - update.T
    return result
