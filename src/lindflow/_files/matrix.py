"""Reading a matrix or a list from a file of any supported kind."""

import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lindflow._errors import LindflowError, ModelError
from lindflow._files.limits import require_room_for_text
from lindflow._files.mirror import made_hermitian
from lindflow._files.options import Options
from lindflow._files.text import blaming, read_bytes, read_text
from lindflow._model import checks
from lindflow._model.matrices import is_sparse, sparse_copy
from lindflow._types import Matrix

OPTIONS = {
    "variable": "The array, dataset or sheet to take from a file that holds several.",
    "decimal": "The decimal mark, ',' or '.', where the file leaves that open.",
    "layout": "How the numbers are arranged, where the file leaves that open: matrix, list, bonds, pairs or wrapped.",
    "hermitian": "Make the matrix Hermitian from its upper or lower triangle, or their average: upper, lower, average.",
    "transpose": "Swap rows and columns, for a file that was written column by column.",
}
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"


def as_path(path: Any, name: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ModelError(f"{name} must be a file name, got {checks.shown(path)}")
    return Path(os.path.expanduser(path))


@contextmanager
def _damage_named() -> Iterator[None]:
    try:
        yield
    except LindflowError:
        raise
    except Exception as error:  # the libraries fail on a damaged file in many ways
        raise ModelError(f"is damaged or cut short ({error})") from error


def _is_spreadsheet(path: Path, start: bytes) -> bool:
    if not start.startswith(b"PK\x03\x04"):
        return start.startswith(b"\xd0\xcf\x11\xe0")
    with zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())


def _binary_reader(path: Path, start: bytes) -> Callable[[Path, str | None], Matrix] | None:
    from lindflow._files import binary

    if start.startswith(b"\x93NUMPY"):
        return binary.read_npy
    if start.startswith(b"PK\x03\x04"):
        return binary.read_npz
    if start.startswith(b"MATLAB ") and b"MAT-file" in start[:64]:
        return binary.read_mat
    if any(start.startswith(_HDF5_MARK, offset) for offset in (0, 512, 1024, 2048, 4096)):
        from lindflow._files.hdf5 import read_hdf5

        return read_hdf5
    return binary.read_mat if path.suffix.lower() == ".mat" and start[2:4] == b"\0\0" else None  # version 4 has no mark


def _contents(path: Path, options: Options) -> Matrix:
    from lindflow._files import cells, layouts, market

    start, rows, found = read_bytes(path, 8192), None, None
    with _damage_named():
        if _is_spreadsheet(path, start):
            from lindflow._files.sheets import sheet_rows

            rows = sheet_rows(path, options.variable, options.decimal)
        elif reader := _binary_reader(path, start):
            found = reader(path, options.variable)
    if rows is not None:
        return layouts.matrix_of(rows, options)
    if found is not None:
        return layouts.rearranged(found, options)
    require_room_for_text(path, path.stat().st_size)
    text = read_text(path)
    if market.is_matrix_market(text) or path.suffix.lower() == ".mtx":
        return layouts.rearranged(market.parse_market(text, path), options)
    try:
        return layouts.matrix_of(cells.rows_of(text, options.decimal), options, cells.leading_comment(text))
    except ModelError:
        if "_hr.dat" in path.name:
            raise ModelError("holds the hoppings of a crystal, not one matrix; see read_hoppings and crystal") from None
        raise


def _checked(found: Matrix, options: Options) -> Matrix:
    """Finite numbers, as a matrix or a list."""
    shape = found.shape
    is_square = len(shape) == 2 and shape[0] == shape[1]
    is_oblong = len(shape) == 2 and not is_square and min(shape) > 1
    if len(shape) > 2 or 0 in shape or (is_oblong and options.layout != "matrix"):
        hint = "; the option layout says what it is" * is_oblong
        raise ModelError(f"holds an array of shape {shape}, which is neither a square matrix nor a list{hint}")
    if is_sparse(found) and is_square:
        return sparse_copy("its content", found)
    values = checks.numbers("its content", found.toarray() if is_sparse(found) else found, allow_complex=True)
    return values if is_square or is_oblong else values.ravel()


def read(
    path: Path, variable: str | None = None, decimal: str | None = None, as_list: bool = False, **others: Any
) -> Matrix:
    """`read_matrix`, with the keywords in `OPTIONS`. `as_list` settles close calls in favour of a list."""
    options = Options(variable, decimal, as_list=as_list, **others)
    with blaming(path):
        found = _checked(_contents(path, options), options)
        if options.hermitian:
            found = _checked(made_hermitian(found, options.hermitian), options)
        return _checked(found.T, options) if options.transpose else found


def read_matrix(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    decimal: str | None = None,
    layout: str | None = None,
    hermitian: str | None = None,
    transpose: bool = False,
) -> Matrix:
    """Read a square matrix, or a list such as on-site energies, from a file.

    The kind of file is told from its content: NumPy, SciPy, MATLAB, HDF5, JLD2, Matrix Market, a spreadsheet, or text,
    plain or gzipped. A table may hold the whole matrix, one triangle or a list of bonds. Where a file could be read in
    two ways, the error names the keyword that settles it.

    Args:
        path: The file.
        variable: The array, dataset or sheet to take from a file that holds several.
        decimal: The decimal mark, `","` or `"."`.
        layout: `"matrix"` for rows of a matrix, which then need not be square; `"list"`; `"bonds"` for rows
            `i j value` or `i j re im`; `"pairs"` for real and imaginary parts in alternate columns; `"wrapped"` for
            the entries of a square matrix row after row, wherever the lines break.
        hermitian: `"upper"` or `"lower"` to mirror that triangle of the file; `"average"` for (H + H†)/2.
        transpose: Swap rows and columns, for a file that was written column by column.

    Returns:
        An array (L, L), or a SciPy CSR array for a sparse file or a list of bonds. A list gives an array (L,).

    Raises:
        ModelError: If the file is broken or ambiguous. The message has its name, the line and the cause.
        TooLargeError: If it declares more than 10⁷ sites or 4·10⁸ entries, or unpacks to more than 1 GiB.
    """
    return read(as_path(path), variable, decimal, layout=layout, hermitian=hermitian, transpose=transpose)
