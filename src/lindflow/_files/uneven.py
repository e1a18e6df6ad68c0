"""Tables whose lines differ in length: triangles, and long rows that Fortran has wrapped."""

import math
from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np

from lindflow._files.mirror import is_nearly_hermitian
from lindflow._files.options import Options
from lindflow._files.table import Table, require_nothing_lost
from lindflow._files.text import Broken
from lindflow._files.titles import are_alike, are_labels
from lindflow._types import Array


def paired(numbers: Array) -> Array:
    """Complex numbers from real and imaginary parts that alternate along the last axis."""
    return numbers[..., ::2] + 1j * numbers[..., 1::2]


def squared(numbers: Array) -> Array | None:
    """The square matrix of these entries, or of these pairs. No count fits both, since √2 is irrational."""
    for entries in (numbers, paired(numbers)) if np.isrealobj(numbers) and len(numbers) % 2 == 0 else (numbers,):
        if (size := math.isqrt(len(entries))) ** 2 == len(entries):
            return entries.reshape(size, size)
    return None


def _wraps(rows: list[int], lengths: list[int]) -> bool:
    """Whether rows of so many numbers give lines of these lengths, when each row starts a line and fills it first."""
    full = max(lengths)
    ends = set(accumulate(rows))
    return ends <= set(accumulate(lengths)) and all(
        n == full or end in ends for n, end in zip(lengths, accumulate(lengths))
    )


def _shapes(count: int) -> Iterator[tuple[str, list[int]]]:
    """The ways in which so many entries make a matrix, with the length of each row."""
    if (size := math.isqrt(count)) ** 2 == count and size > 1:
        yield "whole", [size] * size
    if (size := math.isqrt(2 * count)) * (size + 1) == 2 * count and size > 1:
        yield "lower", list(range(1, size + 1))
        yield "upper", list(range(size, 0, -1))


def _mirrored(entries: Array, shape: str, size: int) -> Array:
    if shape == "whole":
        return entries.reshape(size, size)
    matrix = np.zeros((size, size), entries.dtype)
    rows, columns = np.tril_indices(size) if shape == "lower" else np.triu_indices(size)
    matrix[columns, rows] = entries.conj()
    matrix[rows, columns] = entries
    return matrix


def _follow(a: complex, b: complex) -> bool:
    return are_labels([a, b]) and b == a + 1


def _require_diagonal(table: Table, shape: str, matrix: Array, blank_rows: dict[int, int]) -> None:
    """Refuse a triangle that shows signs of holding the couplings alone, or of being something else with a gap."""
    size = len(matrix)
    beside = table.lines[0] - 1 if shape == "lower" else table.lines[-1] + 1
    names = [name for name in table.header if name]
    if (
        blank_rows.get(beside) == size + 1
        or (len(names) == size + 1 and are_alike(names))
        or any(len(set(row.cells) & set(table.labels)) > 1 for row in table.above)
    ):
        cause = "this triangle seems to lack its diagonal"
    elif size == 2 and shape == "upper" and len(table.grid[1]) == 1 and matrix[1, 1] == matrix[1, 0]:
        cause = "this may be a 2 x 2 matrix without its last entry"
    elif size == 2 and not table.labels and _follow(table.grid[0][0], table.grid[1][0]):
        cause = "this may be a numbered list that lacks a value"
    else:
        return
    raise Broken(
        table.lines[0], f"{cause}; if it is a triangle with its diagonal, set the option hermitian to {shape!r}"
    )


def _as_list(table: Table, lengths: list[int], options: Options) -> bool:
    is_wrapped = set(lengths[:-1]) == {lengths[0]} and lengths[-1] < lengths[0] and not table.labels
    return is_wrapped and (options.layout == "list" or lengths[0] > 2)


def uneven_matrix(table: Table, options: Options, blank_rows: dict[int, int]) -> Array | None:
    """None if the lines make no known shape. `blank_rows` has the width of each line of nothing but delimiters."""
    if not all(table.grid):
        return None
    blanks = [next(k for k, value in enumerate(row) if value is not None) for row in table.grid]
    lengths = [len(row) - blank for row, blank in zip(table.grid, blanks)]
    values = [value for row, blank in zip(table.grid, blanks) for value in row[blank:]]
    if None in values or len(set(lengths)) == 1 or options.layout == "bonds":
        return None
    numbers = np.array(values)
    if options.wants_list:
        if any(blanks) or not _as_list(table, lengths, options):
            return None
        require_nothing_lost(table, [[len(numbers)]], is_whole=False)
        return numbers
    if options.layout == "wrapped" and not any(blanks) and (matrix := squared(numbers)) is not None:
        require_nothing_lost(table, [[len(matrix)], [len(matrix)] * 2], is_whole=True)
        return matrix
    for step in {"pairs": (2,), "matrix": (1,)}.get(options.layout or "", (1, 2)):
        if step == 2 and (len(numbers) % 2 or np.iscomplexobj(numbers)):
            continue
        entries = numbers if step == 1 else paired(numbers)
        for shape, rows in _shapes(len(entries)):
            is_staircase = shape == "upper" and all(b - a == step for a, b in pairwise(blanks)) and blanks[0] == 0
            if not _wraps([step * row for row in rows], lengths) or (any(blanks) and not is_staircase):
                continue
            sizes = [[len(rows)], [len(rows)] * 2]
            if any(None not in row.values and row.values not in sizes for row in table.above):
                continue
            matrix = _mirrored(entries, shape, len(rows))
            if len(table.labels) not in (0, len(rows)) or not (
                step == 1 or options.layout or is_nearly_hermitian(matrix)
            ):
                continue
            if shape != "whole" and options.hermitian != shape:
                _require_diagonal(table, shape, matrix, blank_rows)
            is_whole = shape != "upper" or table.header == table.labels != []
            require_nothing_lost(table, sizes, is_whole)
            return matrix
    return None
