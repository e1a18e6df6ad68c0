"""Reading a matrix or a list from a file of any supported kind."""

import os
from pathlib import Path
from typing import Any

from lindflow._errors import LindflowError, ModelError
from lindflow._files.text import Broken, read_bytes, read_text
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.matrices import is_sparse, sparse_copy
from lindflow._types import Matrix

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


def read(path: Path, variable: str | None = None, decimal: str | None = None, as_list: bool = False) -> Matrix:
    """`as_list` settles what the shape alone cannot: whether two rows of two numbers are a numbered list."""
    if decimal is not None:
        checks.choice("decimal", decimal, (",",))
    start = read_bytes(path, 64)
    try:
        found = _contents(path, start, variable, decimal, as_list)
        shape = found.shape
        if len(shape) > 2 or 0 in shape or (len(shape) == 2 and shape[0] != shape[1] and min(shape) > 1):
            raise ModelError(f"holds an array of shape {shape}, which is neither a square matrix nor a list")
        is_matrix = len(shape) == 2 and shape[0] == shape[1]
        if is_sparse(found) and is_matrix:
            return sparse_copy("its content", found)
        values = checks.numbers("its content", found.toarray() if is_sparse(found) else found, allow_complex=True)
    except ModelError as error:
        if str(error).startswith(str(path)):
            raise
        raise ModelError(f"{path}{',' if isinstance(error, Broken) else ':'} {error}") from None
    return values if is_matrix else values.ravel()


def read_matrix(path: str | os.PathLike[str], *, variable: str | None = None, decimal: str | None = None) -> Matrix:
    """Read a square matrix, or a list such as on-site energies, from a file.

    The kind of file is told from its content: `.npy`, `.npz` (NumPy's or SciPy's), Matrix Market, MATLAB `.mat`, or
    text with any common delimiter, labels, comments and spelling of numbers.

    Args:
        path: The file.
        variable: Which array to take from a `.mat` or `.npz` file that holds several.
        decimal: `","` to declare that commas are decimal marks, where the file leaves that open.

    Returns:
        An array (L, L), or a SciPy CSR array if the file is sparse. One row or column gives an array (L,).

    Raises:
        ModelError: If the file is broken or ambiguous. The message has its name, the line and the cause.
        TooLargeError: If it declares more than 10⁷ sites or 4·10⁸ entries.
    """
    return read(as_path(path), variable, decimal)
