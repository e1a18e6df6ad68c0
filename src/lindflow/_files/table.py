"""Finding the matrix or the list among rows of cells: titles above it, and labels around it."""

import cmath
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from lindflow._errors import ModelError
from lindflow._files.cells import DECIMAL_ADVICE, Row, rows_of
from lindflow._files.text import Broken
from lindflow._types import Array

_DAMAGED_ENTRY = re.compile(r"\W+$|Pi\b|[A-Z]\w*\[[-0-9]|\w\.[0-9]|[0-9]+[A-Za-z]$")


def _trimmed(row: Row, indent: int = 0) -> Row:
    stop = len(row.cells)
    while stop and not row.cells[stop - 1]:
        stop -= 1
    return Row(row.line, row.cells[indent:stop], row.values[indent:stop])


def _is_word(cell: str) -> bool:
    """Text that was not meant to be a number."""
    return not re.match(r"[-+(]*[0-9.]", cell) or bool(
        re.search(r"[^\W\d]{3}|^[0-9]+[A-Za-z]\w*$|^[0-9]{4}-[0-9]{2}-[0-9]{2}", cell)
    )


def _pattern(row: Row) -> tuple[bool, int] | None:
    """Whether a row of data has a label, and how many numbers follow; None for any other row."""
    labelled = row.values[0] is None and bool(row.cells[0]) and _is_word(row.cells[0])
    numbers = row.values[labelled:]
    return (labelled, len(numbers)) if numbers and None not in numbers else None


def _counts(values: Sequence[Any]) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …"""
    return len(values) > 1 and values[0] in (0, 1) and all(value == values[0] + k for k, value in enumerate(values))


def _complain(row: Row, labelled: bool, width: int) -> Broken:
    for column, (cell, value) in enumerate(zip(row.cells, row.values), 1):
        if value is None and not (labelled and column == 1):
            return Broken(
                row.line, f"{cell!r} in column {column} is not a number" if cell else f"column {column} is empty"
            )
    found = sum(value is not None for value in row.values)
    return Broken(row.line, f"has {found} numbers where the other rows have {width}{' after a label' * labelled}")


def _body(rows: list[Row]) -> tuple[list[Row], list[Row], bool]:
    """The rows above the data, the data, and whether each row of it starts with a word."""
    patterns = [_pattern(row) for row in rows]
    tally = Counter(pattern for pattern in reversed(patterns) if pattern)
    if not tally:
        last = rows[-1]
        has_label = _is_word(last.cells[0]) and None in last.values[1:] and set(last.values) != {None}
        raise _complain(last, has_label, 0)
    labelled, width = common = max(tally, key=lambda pattern: (tally[pattern], pattern[1]))
    start = patterns.index(common)
    for row, pattern in zip(rows[start:], patterns[start:]):
        if pattern != common:
            raise _complain(row, labelled, width)
    return rows[:start], rows[start:], labelled


def _is_title(row: Row, width: int) -> bool:
    """Mostly words. One word beside a measured-looking number is more likely a damaged row of data."""
    words = [cell for cell, value in zip(row.cells, row.values) if value is None and cell]
    numbers = [value for value in row.values if value is not None]
    if not any(map(_is_word, words)) or words[0].lower() in ("na", "n/a", "null", "none", "-", "--", "?"):
        return False
    if len(row.cells) == width == 1:
        return not _DAMAGED_ENTRY.match(words[0])
    return len(words) > len(numbers) or (len(numbers) == 1 and _are_labels(numbers) and len(row.cells) != width)


def _are_labels(values: Sequence[Any]) -> bool:
    """Whether these are rising whole numbers, as the numbers of sites would be."""
    whole = all(isinstance(value, float) and value.is_integer() and value >= 0 for value in values)
    return whole and all(a < b for a, b in pairwise(values))


def _heads_numeric_labels(header: Row, body: list[Row]) -> bool:
    """Whether this row names the columns, and so shows that the first column of numbers names the rows.

    A symmetric matrix with a damaged corner has the same shape, so the numbers must look like labels too.
    """
    width, first_column = len(body[0].values), [row.values[0] for row in body]
    names = header.values[1 - width :] if width > 1 else []
    if not (names and _are_labels(first_column)) or (len(body) == 1 and first_column != [0]):
        return False
    if header.cells[0] == "":
        return len(header.cells) == width and (None in names or _are_labels(names))
    return names == first_column and len(header.cells) <= width and _counts(names) and _is_corner(header, width)


def _is_corner(header: Row, width: int) -> bool:
    return len(header.cells) < width or (header.values[0] is None and _is_word(header.cells[0]))


def _without_counters(grid: list[list[Any]], line: int, as_list: bool) -> list[list[Any]]:
    """Drop a first row or column that only numbers the others, where the shape shows that it does."""
    height, width = len(grid), len(grid[0])
    if (height == width and not as_list) or min(height, width) == 1:
        return grid
    readings = []
    if height == width + 1 and (_counts(grid[0]) or grid[0] == [width, width]) and not as_list:
        readings.append(grid[1:])
    if (width == 2 or (width == height + 1 and not as_list)) and _counts([row[0] for row in grid]):
        readings.append([row[1:] for row in grid])
    if height == 2 and width > 2 and _counts(grid[0]) and grid[0][0] == 0:
        readings.append(grid[1:])
    if readings and (height, width) == (2, 3) and grid[0][1] == grid[1][0]:
        raise Broken(line, "this may be a 3 x 3 matrix without its last row; if it has labels, name them with words")
    if len(readings) > 1:
        raise Broken(
            line, "either the first row or the first column may be labels; remove them, or name them with words"
        )
    if not readings:
        hint = f" If the commas are decimal marks, {DECIMAL_ADVICE}." if width == 2 else ""
        raise Broken(
            line, f"starts {height} rows of {width} numbers, which are neither a square matrix nor a list.{hint}"
        )
    return readings[0]


def parse_table(text: str, decimal: str | None, as_list: bool) -> Array:
    """A square matrix, or a single row or column, shape (rows, columns)."""
    rows = [row for row in map(_trimmed, rows_of(text, decimal)) if row.cells]
    if not rows:
        raise ModelError("holds no numbers")
    indent = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows[len(rows) // 2 :])
    rows = [row if any(row.cells[:indent]) else _trimmed(row, indent) for row in rows]
    above, body, labelled = _body(rows)
    skip, width = int(labelled), len(body[0].cells) - labelled
    if above and not labelled and _heads_numeric_labels(above[-1], body):
        skip, above = 1, above[:-1]
    elif (
        above
        and labelled
        and len(above[-1].cells) <= width + 1
        and (not above[-1].cells[0] or _counts(above[-1].values))
    ):
        _require_same_order(above.pop(), body)
    elif above and labelled:
        _require_same_order(above[-1], body)
    for row in above:
        declares_size = len(body) == width > 1 and row.values in ([width], [width, width])
        if not (declares_size or _is_title(row, len(body[0].cells))):
            raise _complain(row, labelled, width)
    for row in body:
        for cell, value in zip(row.cells[skip:], row.values[skip:]):
            if value is None or not cmath.isfinite(value):
                raise Broken(row.line, f"{cell!r} is not a finite number")
    grid = [row.values[skip:] for row in body]
    if above and len(grid) == len(grid[0]) == 2 and abs(grid[0][1] or 0) != abs(grid[1][0] or 0):
        as_list |= _counts([row[0] for row in grid])  # two numbered entries under a header, and no Hamiltonian
    return np.array(_without_counters(grid, body[0].line, as_list))


def _require_same_order(header: Row, body: list[Row]) -> None:
    columns, names = header.cells[-len(body) :], [row.cells[0] for row in body]
    if columns != names and sorted(columns) == sorted(names):
        raise Broken(header.line, "the columns carry the rows' labels in another order; sort them alike")
