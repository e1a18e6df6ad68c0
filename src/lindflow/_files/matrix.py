"""Reading a matrix or a list from a file of any supported kind."""

import os
from pathlib import Path
from typing import Any

from lindflow._errors import LindflowError, ModelError
from lindflow._files.mirror import made_hermitian
from lindflow._files.options import Options
from lindflow._files.text import blaming, read_bytes, read_text
from lindflow._limits import require_memory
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
_BYTES_PER_CHARACTER = 20


def as_path(path: Any, name: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ModelError(f"{name} must be a file name, got {checks.shown(path)}")
    return Path(os.path.expanduser(path))


def _contents(path: Path, start: bytes, variable: str | None, decimal: str | None, as_list: bool) -> Matrix:
    from lindflow._files import binary, market, table

    readers = {b"\x93NUMPY": binary.read_npy, b"PK\x03\x04": binary.read_npz, b"MATLAB ": binary.read_mat}
    reader = next((reader for mark, reader in readers.items() if start.startswith(mark)), None)
    if reader is binary.read_mat and b"MAT-file" not in start:
        reader = None
    if reader is None and path.suffix.lower() == ".mat" and start[2:4] == b"\0\0":  # version 4 has no mark
        reader = binary.read_mat
    if reader is not None:
        try:
            return reader(path, variable)
        except LindflowError:
            raise
        except Exception as error:  # these libraries fail on a damaged file in many ways
            raise ModelError(f"is damaged or cut short ({error})") from error
    require_memory(_BYTES_PER_CHARACTER * path.stat().st_size, f"Reading {path}", "Save it as .npy or .npz.")
    text = read_text(path)
    if market.is_matrix_market(text) or path.suffix.lower() == ".mtx":
        return market.parse_market(text, path)
    return table.parse_table(text, decimal, as_list)


def _checked(found: Matrix, options: Options) -> Matrix:
    """Finite numbers, as a matrix or a list."""
    shape = found.shape
    is_square = len(shape) == 2 and shape[0] == shape[1]
    is_oblong = len(shape) == 2 and not is_square and min(shape) > 1
    if len(shape) > 2 or 0 in shape or (is_oblong and options.layout != "matrix"):
        raise ModelError(f"holds an array of shape {shape}, which is neither a square matrix nor a list")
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
        found = _checked(_contents(path, read_bytes(path, 64), variable, decimal, as_list), options)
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
