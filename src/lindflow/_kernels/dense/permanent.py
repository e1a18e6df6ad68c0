"""The permanent of a matrix with repeated columns."""

import math
from functools import cache
from typing import Any

import numpy as np

from lindflow._types import Array

_WORTH_COMPILING = 5000


def table_size(counts: Array) -> int:
    return math.prod(count + 1 for count in counts.tolist())


def _expand(matrix: Array, counts: Array, size: int) -> complex:
    """Laplace's expansion, with one minor for each multiset of columns. Unlike Ryser's formula it never subtracts."""
    minors = np.empty(size, np.complex128)
    minors[0] = 1.0
    used, rows = np.zeros(len(counts), np.int64), 0
    for index in range(1, size):
        column = 0
        while used[column] == counts[column]:
            rows -= used[column]
            used[column] = 0
            column += 1
        used[column] += 1
        rows += 1
        minor, stride = 0j, 1
        for column in range(len(counts)):
            if used[column]:
                minor += used[column] * matrix[rows - 1, column] * minors[index - stride]
            stride *= counts[column] + 1
        minors[index] = minor
    return minors[-1]


@cache
def _compiled() -> Any:
    from lindflow._kernels.compile import kernel

    return kernel(_expand)


def permanent(matrix: Array, counts: Array) -> complex:
    """For the square matrix in which column j of `matrix` stands `counts[j]` times."""
    size = table_size(counts)
    with np.errstate(over="ignore", invalid="ignore"):
        return complex(
            (_expand if size < _WORTH_COMPILING else _compiled())(np.ascontiguousarray(matrix), counts, size)
        )
