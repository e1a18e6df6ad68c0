"""Deciding what a table of numbers is: a matrix, a list, bonds, or a matrix in pairs or wrapped rows."""

import re
from itertools import pairwise

import numpy as np

from lindflow._errors import ModelError
from lindflow._files import bonds
from lindflow._files.cells import DECIMAL_ADVICE, Row
from lindflow._files.mirror import is_nearly_hermitian
from lindflow._files.options import Options
from lindflow._files.table import Table, damage_in_triangle, even_table, require_nothing_lost, tidied, uneven_tables
from lindflow._files.text import Broken
from lindflow._files.titles import are_alike, are_counts, are_distinct_whole, are_labels
from lindflow._files.uneven import paired, squared, uneven_matrix
from lindflow._model import checks
from lindflow._model.matrices import is_sparse
from lindflow._types import Array, Matrix

_LABEL_COLUMN = re.compile(
    r"(?i)(site|pigment|b?chl|chlorophyll|chromophore|molecule|residue|atom|orbital|node|index|id|label|name|number|no|nr)"
    r"s?\.?([ _](id|no\.?|number|index))?"
)
_IMAGINARY_COLUMN = re.compile(r"(?i)(?<![a-z])im|im(ag)?$|ℑ")


def _names_labels(header: list[str]) -> bool:
    return len(header) > 1 and bool(_LABEL_COLUMN.fullmatch(header[0])) and header[0] not in header[1:]


def _numbered_list(table: Table, grid: Array, options: Options) -> Array | None:
    """The second of two columns, if the first only numbers or names the entries."""
    first = grid[:, 0].tolist()
    if grid.shape[1] != 2 or not are_distinct_whole(first):
        return None
    is_named = _names_labels(table.header)
    if options.layout == "list":
        return grid[:, 1]
    if len(grid) == 2 and not (options.as_list or is_named):  # or a 2 x 2 matrix
        return grid[:, 1] if table.above and are_counts(first) and abs(grid[0, 1]) != abs(grid[1, 0]) else None
    is_path = first[1:] == grid[:-1, 1].tolist() and bonds.are_possible(grid)
    if bonds.are_named(table.header) or (is_path and not (options.as_list or table.header)):
        raise Broken(
            table.lines[0],
            "these may be bonds without their values; add a third column, or set the option layout to 'list'",
        )
    if are_counts(first) or (is_named and (min(grid[:, 0].real) >= 100 or all(b == a + 1 for a, b in pairwise(first)))):
        return grid[:, 1]
    if is_named:
        raise Broken(
            table.lines[0],
            "the numbers in the first column skip sites or are out of order; give every site in order, or set the "
            "option layout to 'list' to take the values as they come",
        )
    return None


def _matrices(table: Table, grid: Array) -> list[Array]:
    """The square matrices that a table may be. Labels that count 0, 1, … or 1, 2, … need no further evidence."""
    height, width = grid.shape
    if height == width:
        return [grid]
    if (height, width) == (3, 2) and (grid[0] == 2).all():  # the size
        return [grid[1:]]
    found = [
        rest
        for labels, rest in ((grid[0], grid[1:]), (grid[:, 0], grid[:, 1:]))
        if rest.shape[0] == rest.shape[1]
        and (are_counts(labels.tolist()) or (are_labels(labels.tolist()) and is_nearly_hermitian(rest)))
    ]
    matrix = squared(grid.ravel())
    if matrix is not None and len(table.labels) in (0, len(matrix)):
        has_whole_lines = grid.size // len(matrix) % width == 0
        if has_whole_lines and is_nearly_hermitian(matrix) and (grid != grid[0, 0]).any():
            found.append(matrix)
    return found


def _other_reading(table: Table, grid: Array, matrices: list[Array]) -> str | None:
    """What else possible bonds may be, when no header names them."""
    (height, width), header = grid.shape, table.header
    if height == width:
        return "they may as well be the rows of a matrix, which the layout 'matrix' declares"
    if matrices and (any(map(is_nearly_hermitian, matrices)) or not bonds.are_likely(grid)):
        return "they may as well be a matrix in pairs or wrapped rows, or one whose labels should be words"
    if height == 2 and are_counts(grid[0].tolist()):
        return "the first row may as well number the second"
    is_cut_short = height == width - 1 and is_nearly_hermitian(grid[:, :height])
    if is_cut_short and (grid[0, 0] == grid[1, 1] or not bonds.are_likely(grid)):
        return f"this may be a {width} x {width} matrix without its last row"
    if len(header) == width and (
        _names_labels(header)
        or header[0].lower() in ("x", "i", "j", "n")
        or any(map(bonds.are_named, (header[-2:], header[::-1], header[1::-1])))
    ):
        return f"the columns are named {', '.join(header)}"
    return None


def _are_bonds(table: Table, grid: Array) -> bool:
    """Whether these rows are bonds. Raises where they could as well be something else."""
    (height, width), header = grid.shape, table.header
    if width not in (3, 4):
        return False
    if len(header) >= width and bonds.are_named(header) and (height != width or bonds.has_indices(grid)):
        is_plain = width == 3 or _IMAGINARY_COLUMN.search(" ".join(header[3:]))
        doubt = None if is_plain else f"the last column, {header[-1]!r}, may not be an imaginary part"
    else:
        is_labelled = len(set(table.labels)) == height or (len(header) == width and are_alike(header))
        if height == 1 or (height == width and is_labelled) or not bonds.are_possible(grid):
            return False
        matrices = _matrices(table, grid)
        if any(map(is_nearly_hermitian, matrices)) and not bonds.are_likely(grid):
            return False
        doubt = _other_reading(table, grid, matrices)
    if height > 1 and grid[0].tolist() == [grid[:, :2].real.max()] * 2 + [height - 1]:
        doubt = doubt or "but remove this line first if it gives the size, and not the last diagonal entry"
    if doubt:
        raise Broken(table.lines[0], f"if these rows are bonds, set the option layout to 'bonds'; {doubt}")
    return True


def _no_reading(table: Table, grid: Array, options: Options) -> Broken:
    height, width = grid.shape
    if options.as_list:
        cause = "not a list. If they are one list in several columns, set the option layout to 'list'."
    else:
        cause = (
            "neither a square matrix nor a list. If nothing is missing, set the option layout to 'bonds', 'pairs', "
            "'wrapped', 'list' or 'matrix'."
        )
    hint = f" If the commas are decimal marks, {DECIMAL_ADVICE}." if width == 2 else ""
    return Broken(table.lines[0], f"starts {height} rows of {width} numbers, which are {cause}{hint}")


def _guessed(table: Table, grid: Array, options: Options) -> Matrix:
    (height, width), line = grid.shape, table.lines[0]
    if not options.as_list and _are_bonds(table, grid):
        return bonds.bond_matrix(grid, table.lines)
    if min(height, width) == 1:
        return grid
    values = _numbered_list(table, grid, options)
    readings = [] if values is None else [values]
    has_rival = height == 3 and are_counts(grid[0].tolist())  # a 2 x 2 matrix under its labels
    if not options.as_list and (values is None or has_rival):
        readings += _matrices(table, grid)
    if height == 2 < width and are_counts(grid[0].tolist()) and grid[0, 0] == 0:
        readings.append(grid[1])
    if not readings:
        if width in (3, 4) and height > width and not options.as_list and bonds.has_indices(grid):
            bonds.require_each_once(grid, table.lines)
        raise _no_reading(table, grid, options)
    if (height, width) == (2, 3) and grid[0, 1] == grid[1, 0]:
        raise Broken(line, "this may be a 3 x 3 matrix without its last row; if it has labels, name them with words")
    if len(readings) > 1:
        raise Broken(
            line, "either the first row or the first column may be labels; remove them, or name them with words"
        )
    return readings[0]


def _declared(table: Table, grid: Array, options: Options) -> Matrix:
    """The reading that the option `layout` names."""
    (height, width), line = grid.shape, table.lines[0]
    if options.layout == "bonds":
        return bonds.bond_matrix(grid, table.lines)
    if options.layout == "pairs":
        if width % 2 or grid.imag.any():
            raise Broken(line, f"has {width} numbers, which are not pairs of a real and an imaginary part")
        return paired(grid)
    if options.layout == "wrapped":
        if (matrix := squared(grid.ravel())) is None:
            raise Broken(line, f"starts {grid.size} numbers, which fill no square matrix, singly or in pairs")
        return matrix
    if options.layout == "list" and min(height, width) > 1:
        if (values := _numbered_list(table, grid, options)) is not None:
            return values
        if table.labels or len(table.header) == width:
            raise Broken(line, f"starts a table of {width} named columns or labelled rows, and a list has one column")
        return grid.ravel()
    return grid


def _even_matrix(table: Table, options: Options) -> Matrix:
    grid = np.array(table.grid)
    if len(set(table.labels)) < len(table.labels) and not options.layout:  # `BChl 1` and `BChl 2`, cut at the space
        labels = list(zip(table.labels, grid[:, 0].tolist()))
        is_matrix = len(grid) == grid.shape[1] and (len(grid) > 2 or is_nearly_hermitian(grid))
        fits = grid.shape[1] in (2, len(grid) + 1) and not is_matrix and not bonds.are_named(table.header)
        if fits and len(set(labels)) == len(labels) and all(are_labels([number]) for _, number in labels):
            table, grid = table._replace(labels=[f"{word} {number.real:g}" for word, number in labels]), grid[:, 1:]
    found = (_declared if options.layout else _guessed)(table, grid, options)
    size = found.shape[0]
    is_square = found.shape == (size, size) and (size > 1 or is_sparse(found))
    sizes = [[size], [size, size]] if is_square else []
    if is_sparse(found):
        sizes += [[len(grid)], [size, len(grid)], [size, size, len(grid)]]
    require_nothing_lost(table, sizes, is_whole=is_square and not is_sparse(found))
    return found


def _require_values(table: Table, cells: list[Row]) -> None:
    """Refuse a column of labels beside an empty column of values."""
    if len(table.grid[0]) == 1 and not table.labels and _names_labels(table.header):
        first = next(row for row in cells if row.line == table.lines[0])
        if len(first.cells) >= len(table.header):
            raise Broken(first.line, f"the column {table.header[1]!r} is empty")


def matrix_of(cells: list[Row], options: Options, comment: str = "") -> Matrix:
    """The matrix or the list in these rows. `comment` is the last one above them, which may name the columns."""
    rows = tidied(cells)
    try:
        table = even_table(rows)
        _require_values(table, cells)
        return _even_matrix(table if table.header else table._replace(header=_names_in(comment)), options)
    except Broken as complaint:
        blank_rows = {row.line: len(row.cells) for row in cells if not any(row.cells)}
        for table in uneven_tables(rows):
            if (found := uneven_matrix(table, options, blank_rows)) is not None:
                return found
        raise damage_in_triangle(rows) or complaint from None


def rearranged(array: Matrix, options: Options) -> Matrix:
    """An array from a format that fixes its shape, so that only the option `layout` makes it anything else."""
    if options.layout in (None, "matrix") or array.ndim > 2 or 0 in array.shape:
        return array
    if is_sparse(array):
        raise ModelError(f"holds a sparse matrix, to which the layout {options.layout!r} does not apply")
    grid = np.atleast_2d(checks.numbers("its content", array, allow_complex=True))
    return _declared(Table(list(range(1, len(grid) + 1)), [], [], [], []), grid, options)


def _names_in(comment: str) -> list[str]:
    names = re.findall(r"[^\s,;|]+", comment.rpartition(":")[2])
    return names if bonds.are_named(names) or _names_labels(names) else []
