"""Finding the numbers among rows of cells: titles above them, and labels around them."""

import cmath
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from lindflow._errors import ModelError
from lindflow._files.cells import EITHER_MARK, Row
from lindflow._files.text import Broken
from lindflow._files.titles import are_alike, are_counts, are_labels, is_title, is_word, may_be_data
from lindflow._model import checks

_MOST_TITLES = 50
_SUMMARIES = ("total", "sum", "mean", "average")


class Table(NamedTuple):
    lines: list[int]
    grid: list[list[Any]]  # None for a blank cell
    labels: list[str]  # of the rows, if they have any
    header: list[str]  # what may name the columns
    above: list[Row]  # titles and sizes, which only the finished reading can clear: see `require_nothing_lost`


def _trimmed(row: Row, indent: int = 0) -> Row:
    stop = len(row.cells)
    while stop and not row.cells[stop - 1]:
        stop -= 1
    return Row(row.line, row.cells[indent:stop], row.values[indent:stop])


def tidied(rows: list[Row]) -> list[Row]:
    """Without empty rows, and without the empty columns on either side."""
    rows = [row for row in map(_trimmed, rows) if row.cells]
    if not rows:
        raise ModelError("holds no numbers")
    indents = [next(k for k, cell in enumerate(row.cells) if cell) for row in rows]
    numeric = [indent for indent, row in zip(indents, rows) if row.values[-1] is not None]
    indent = min(indents[len(rows) // 2 :] + numeric)
    return [row if any(row.cells[:indent]) else _trimmed(row, indent) for row in rows] if indent else rows


def _has_label(row: Row) -> bool:
    return row.values[0] is None and bool(row.cells[0]) and is_word(row.cells[0])


def _pattern(row: Row) -> tuple[bool, int] | None:
    """Whether a row of data has a label, and how many numbers follow; None for any other row."""
    labelled = _has_label(row)
    numbers = row.values[labelled:]
    return (labelled, len(numbers)) if numbers and None not in numbers else None


def _bad_cell(row: Row, depth: int, allow_blanks: bool) -> Broken | None:
    """The complaint about the first cell, after the `depth` cells of a label, that is not a finite number."""
    for column, (cell, value) in enumerate(zip(row.cells[depth:], row.values[depth:]), depth + 1):
        if not cell and not allow_blanks:
            return Broken(row.line, f"column {column} is empty")
        if cell and value is None:
            hint = (
                f"; if its digits are grouped, {EITHER_MARK}"
                if re.fullmatch(r"-?[0-9]+[.,][0-9]{3}[.,0-9]+", cell)
                else ""
            )
            return Broken(row.line, f"{cell!r} in column {column} is not a number{hint}")
        if value is not None and not cmath.isfinite(value):
            return Broken(row.line, f"{cell!r} is not a finite number")
    return None


def _complain(row: Row, labelled: bool, width: int) -> Broken:
    if complaint := _bad_cell(row, int(labelled), allow_blanks=False):
        return complaint
    found = sum(value is not None for value in row.values)
    hint = "" if labelled else "; if long rows are broken over lines, set the option layout to 'wrapped' or 'list'"
    return Broken(row.line, f"has {found} numbers where the other rows have {width}{hint or ' after a label'}")


def _table(above: list[Row], body: list[Row], depths: list[int], header: list[str]) -> Table:
    """`depths` counts the cells that each row's label takes."""
    for row, depth in zip(body, depths):
        if complaint := _bad_cell(row, depth, allow_blanks=True):
            raise complaint
    labels = [" ".join(row.cells[:depth]) for row, depth in zip(body, depths) if depth]
    grid = [row.values[depth:] for row, depth in zip(body, depths)]
    return Table([row.line for row in body], grid, labels, header, above)


def _keys(cells: list[str], values: list[Any]) -> list[str]:
    """Labels in a form in which 602 and 602.0 agree."""
    return [cell if value is None else str(value) for cell, value in zip(cells, values)]


def _label_depths(header: Row, body: list[Row]) -> list[int] | None:
    """How many cells each row's label takes, if the header repeats those labels. That vouches for any label."""
    size = len(body)
    for widths in ([size] * size, range(1, size + 1), range(size, 0, -1)):
        depths = [len(row.cells) - width for row, width in zip(body, widths)]
        if min(depths) < 1 or sum(depths) > len(header.cells):
            continue
        if any(depth > 1 and not _has_label(row) for row, depth in zip(body, depths)):
            continue
        names = [cell for row, depth in zip(body, depths) for cell in row.cells[:depth]]
        values = [value for row, depth in zip(body, depths) for value in row.values[:depth]]
        corner, count = header.cells[: -len(names)], len(names)
        down, across = _keys(names, values), _keys(header.cells[-count:], header.values[-count:])
        if sorted(across) != sorted(down) or not all(names) or (None not in values and not are_labels(values)):
            continue
        # A symmetric matrix with a damaged corner looks the same, and so does a triangle that lacks its diagonal.
        if any(corner) and (
            not corner[0] or may_be_data(corner) or (widths[0] == 1 and are_alike([corner[-1], names[0]]))
        ):
            continue
        if across != down:
            raise Broken(header.line, "the columns carry the rows' labels in another order; sort them alike")
        return depths
    return None


def _labelled_twice(rows: list[Row]) -> Table | None:
    for k, header in enumerate(rows[:-2][:_MOST_TITLES]):
        if len(header.cells) >= len(rows) - k - 1 and (depths := _label_depths(header, rows[k + 1 :])):
            table = _table(rows[:k], rows[k + 1 :], depths, [])
            return table._replace(header=table.labels)
        is_size = set(header.values) == {len(rows) - k - 2}
        if not (is_size or (None in header.values and _may_stand_above(header, len(rows[-1].cells)))):
            break
    return None


def _with_joined_labels(rows: list[Row]) -> list[Row]:
    """Make one cell of labels such as `Chl a` and `Chl b`, which spaces have cut up."""
    stem = rows[-1].cells[0]
    if len(stem) < 3 or not _has_label(rows[-1]) or len(rows) < 2 or rows[-2].cells[0] != stem:
        return rows
    joined = []
    for row in rows:
        depth = next((k for k, value in enumerate(row.values) if value is not None), 0)
        if depth > 1 and row.cells[0] == stem and all(cell.isalnum() for cell in row.cells[1:depth]):
            row = Row(row.line, [" ".join(row.cells[:depth]), *row.cells[depth:]], row.values[depth - 1 :])
        joined.append(row)
    return joined


def _heads_numeric_labels(header: Row, body: list[Row]) -> bool:
    """Whether this row has a blank corner, as pandas writes, and so shows that the first column names the rows."""
    width, first_column = max(len(row.cells) for row in body), [row.values[0] for row in body]
    if header.cells[0] or len(header.cells) != width or (len(body) == 1 and first_column != [0]):
        return False
    return are_labels(first_column) and _names_columns(header)


def _names_columns(header: Row) -> bool:
    names, values = (header.cells, header.values) if header.cells[0] else (header.cells[1:], header.values[1:])
    if len(names) == 1:
        return values == [0] or not may_be_data(names)
    return are_counts(values) or (not header.cells[0] and (None in values or are_labels(values)))


def _framed(above: list[Row], body: list[Row], labelled: bool) -> Table:
    header, width = above[-1].cells if above else [], max(len(row.cells) for row in body)
    if above and not labelled and _heads_numeric_labels(above[-1], body):
        labelled, above = True, above[:-1]
    elif above and labelled and len(header) <= width and None not in above[-1].values[1:] and len(header) > 1:
        above = above[:-1] if _names_columns(above[-1]) else above
    elif above and labelled and len(header) == width and not header[0] and _names_columns(above[-1]):
        above = above[:-1]
    for row in above:
        if not _may_stand_above(row, width):
            raise _complain(row, labelled, width - labelled)
    return _table(above, body, [int(labelled)] * len(body), header[labelled and len(header) == width :])


def _may_be_size(row: Row) -> bool:
    return len(row.cells) <= 3 and all(isinstance(value, float) and value % 1 == 0 for value in row.values)


def _may_stand_above(row: Row, width: int) -> bool:
    return _may_be_size(row) or is_title(row, width) or (None in row.values and not may_be_data(row.cells))


def even_table(rows: list[Row]) -> Table:
    """The table whose rows all have the same number of entries."""
    if (table := _labelled_twice(rows)) and all(len(row) == len(table.grid) and None not in row for row in table.grid):
        return table
    rows = _with_joined_labels(rows)
    patterns = [_pattern(row) for row in rows]
    tally = Counter(pattern for pattern in reversed(patterns) if pattern)
    if not tally:
        last = rows[-1]
        has_label = is_word(last.cells[0]) and None in last.values[1:] and set(last.values) != {None}
        raise _complain(last, has_label, 0)
    labelled, width = common = max(tally, key=lambda pattern: (tally[pattern], pattern[1]))
    start = patterns.index(common)
    for row, pattern in zip(rows[start:], patterns[start:]):
        if pattern != common:
            raise _complain(row, labelled, width)
    return _framed(rows[:start], rows[start:], labelled)


def uneven_tables(rows: list[Row]) -> Iterator[Table]:
    """The tables that these rows may be, with ragged rows or blank cells. A size or a header may look like a row."""
    if table := _labelled_twice(rows):
        yield table
        return
    rows = _with_joined_labels(rows)
    start, labelled = len(rows), _has_label(rows[-1])
    for row in reversed(rows):
        entries = [value for cell, value in zip(row.cells[labelled:], row.values[labelled:]) if cell]
        if _has_label(row) != labelled or not entries or None in entries:
            break
        start -= 1
    for first in range(start, min(start + 3, len(rows) - 1)):
        above, body = rows[:first], rows[first:]
        with suppress(Broken):
            yield _framed(above, body, labelled)
        with suppress(Broken):  # a triangle with numbers as labels on one side only
            if above and len(above[-1].cells) == len(body) > 2 and are_labels(above[-1].values):
                yield _framed(above[:-1], body, labelled)._replace(labels=above[-1].cells)
            elif not labelled and len(body) > 2 and are_labels([row.values[0] for row in body]):
                yield _framed(above, body, labelled=True)


def damage_in_triangle(rows: list[Row]) -> Broken | None:
    """The complaint about a cell, if the last rows have the outline of a triangle without labels."""
    counts = [sum(map(bool, row.cells)) for row in reversed(rows)]
    step = 1 if counts[0] == 1 else -1
    size = next((k for k, count in enumerate(counts) if count != counts[0] + step * k), len(counts))
    if size < 3 or 1 not in (counts[0], counts[size - 1]) or rows[-size].values[-1] is rows[-size].values[0] is None:
        return None
    return next(filter(None, (_bad_cell(row, 0, allow_blanks=True) for row in rows[-size:])), None)


def require_nothing_lost(table: Table, sizes: list[list[int]], is_whole: bool) -> None:
    """Refuse a line above the numbers that is neither a title nor one of `sizes`.

    `is_whole` says that the shape leaves no room for a lost row. Otherwise a title must not hold anything like a value.
    """
    if table.labels and table.labels[-1].lower().rstrip(":") in _SUMMARIES:
        raise Broken(table.lines[-1], f"the row {table.labels[-1]!r} seems to sum up the others; remove it")
    if len(table.grid) == 1:
        names = [name for name in table.header if name]
        if table.labels and may_be_data(table.labels):
            raise Broken(table.lines[0], f"{table.labels[0]!r} may be a value or a label; write a number or a word")
        if len(names) > len(table.grid[0]) + len(table.labels) and are_alike(names):
            raise Broken(table.lines[0], f"has {len(table.grid[0])} numbers under {len(names)} names")
    for row in table.above:
        if row.values in sizes:
            continue
        if _may_be_size(row):
            raise Broken(row.line, "lacks entries, or states a size that does not fit the rows below")
        lacks_value = bool(table.labels) and len(row.cells) <= 2 and are_alike([row.cells[0], table.labels[0]])
        if not is_whole and (lacks_value or may_be_data(row.cells)):
            raise Broken(
                row.line,
                f"{checks.shown(' '.join(row.cells).strip())} may be data or a title; leave plain numbers there, or "
                "start the line with #",
            )
