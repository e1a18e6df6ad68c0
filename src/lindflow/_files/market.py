"""Matrix Market files. SciPy's reader stops a number at a character it does not know, and so misreads 1.5D-3."""

from pathlib import Path

import numpy as np
import scipy.sparse

from lindflow._files.limits import require_sane
from lindflow._files.text import Broken, finite_numbers, plain_signs
from lindflow._types import Matrix

_VALUE_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")


def is_matrix_market(text: str) -> bool:
    return text.lstrip()[:20].lower().lstrip("%").startswith("matrixmarket")


def _integers(number: int, fields: list[str], what: str) -> list[int]:
    if not all(field.isascii() and field.isdigit() and len(field) < 30 for field in fields):
        raise Broken(number, f"{what} must be whole numbers, got {' '.join(fields)!r}")
    return [int(field) for field in fields]


def _value(number: int, fields: list[str]) -> complex:
    real = finite_numbers(number, fields)
    return complex(*real) if len(real) == 2 else real[0] if real else 1.0


def parse_market(text: str, path: Path) -> Matrix:
    lines = [(number, line.split()) for number, line in enumerate(plain_signs(text).split("\n"), 1) if line.strip()]
    if not lines:
        raise Broken(1, "the file is empty")
    banner = [word.lower() for word in lines[0][1][1:]]
    if (
        len(banner) != 4
        or banner[1] not in ("coordinate", "array")
        or banner[2] not in _VALUE_FIELDS
        or banner[3] not in _SYMMETRIES
    ):
        raise Broken(lines[0][0], "expected a banner such as '%%MatrixMarket matrix coordinate real symmetric'")
    is_sparse, value_fields, symmetry = banner[1] == "coordinate", _VALUE_FIELDS[banner[2]], banner[3]
    data = [(number, fields) for number, fields in lines[1:] if not fields[0].startswith(("%", "#"))]
    size_line, sizes = data[0] if data else (lines[-1][0], [])
    if len(sizes) != 2 + is_sparse:
        raise Broken(size_line, f"expected the numbers of rows, columns{' and entries' * is_sparse}")
    height, width, *declared = _integers(size_line, sizes, "the sizes")
    require_sane(path, (height, width), declared[0] if is_sparse else None)
    if symmetry != "general" and height != width:
        raise Broken(size_line, f"a {symmetry} matrix must be square, not {height} x {width}")
    strict = symmetry == "skew-symmetric"
    expected = (
        declared[0]
        if is_sparse
        else height * width
        if symmetry == "general"
        else height * (height + 1 - 2 * strict) // 2
    )
    if len(data) - 1 != expected:
        raise Broken(size_line, f"declares {expected} entries, but {len(data) - 1} follow")

    places = ((i, j) for j in range(width) for i in range(0 if symmetry == "general" else j + strict, height))
    entries: dict[tuple[int, int], complex] = {}
    for number, fields in data[1:]:
        if len(fields) != 2 * is_sparse + value_fields:
            raise Broken(number, f"expected {2 * is_sparse + value_fields} numbers, found {len(fields)}")
        i, j = (index - 1 for index in _integers(number, fields[:2], "indices")) if is_sparse else next(places)
        if not (0 <= i < height and 0 <= j < width):
            raise Broken(number, f"({i + 1}, {j + 1}) lies outside the {height} x {width} matrix; indices count from 1")
        if (i, j) in entries:
            raise Broken(
                number,
                f"the entry ({i + 1}, {j + 1}) is given twice{', or with its mirror image' * (symmetry != 'general')}",
            )
        value = entries[i, j] = _value(number, fields[2 * is_sparse :])
        if symmetry != "general" and i != j:
            entries[j, i] = value.conjugate() if symmetry == "hermitian" else -value if strict else value
    rows, columns = np.array(list(entries), int).reshape(-1, 2).T
    matrix = scipy.sparse.csr_array((np.array(list(entries.values())), (rows, columns)), shape=(height, width))
    return matrix if is_sparse else matrix.toarray()
