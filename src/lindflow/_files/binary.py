"""Matrices saved by NumPy, SciPy and MATLAB. Sizes are checked from the headers, and nothing is unpickled."""

import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from lindflow._errors import ModelError
from lindflow._files.limits import require_sane
from lindflow._model import checks
from lindflow._types import Matrix


def chosen(names: Collection[str], variable: str | None, what: str = "arrays") -> str:
    if variable is not None:
        return checks.choice("variable", variable, names)
    if len(names) != 1:
        listed = (
            f"several {what} ({', '.join(names)}); name one with the option variable"
            if names
            else "no plain array of numbers; structs and cells are not read"
        )
        raise ModelError(f"holds {listed}")
    return next(iter(names))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ModelError(
            "holds pickled Python objects, which are never loaded; save numbers, or use scipy.sparse.save_npz"
        )
    return shape, dtype


def read_npy(path: Path, variable: str | None) -> Matrix:
    with path.open("rb") as file:
        shape, dtype = _header(file)
    require_sane(path, shape, int(np.prod(shape, dtype=object)) * max(1, dtype.itemsize // 16))
    return np.load(path, allow_pickle=False)


def read_npz(path: Path, variable: str | None) -> Matrix:
    with zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist() if name.endswith(".npy")}
        if not members:
            raise ModelError("is an archive without NumPy arrays or a spreadsheet; unpack it")
        is_sparse = {"format", "shape", "data"} <= members.keys()
        wanted = list(members) if is_sparse else [chosen(members, variable)]
        for name in wanted:
            with archive.open(members[name]) as file:
                shape, dtype = _header(file)
            entries = int(np.prod(shape, dtype=object)) * max(1, dtype.itemsize // 16)
            require_sane(path, () if is_sparse else shape, entries)
    with np.load(path, allow_pickle=False) as arrays:
        if not is_sparse:
            return arrays[wanted[0]]
        require_sane(path, tuple(arrays["shape"].tolist()), 0)
    return validated(scipy.sparse.load_npz(path))


def validated(matrix: Matrix) -> Matrix:
    """SciPy trusts the indices of a compressed matrix, and may crash on wrong ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def read_mat(path: Path, variable: str | None) -> Matrix:
    from scipy.io import loadmat, matlab, whosmat

    if matlab.matfile_version(path)[0] == 2:
        from lindflow._files.hdf5 import read_matlab

        return read_matlab(path, variable)
    listing = whosmat(path)
    found = {name: (shape, kind) for name, shape, kind in listing if kind not in ("cell", "struct", "char", "object")}
    arrays = [name for name, (shape, _) in found.items() if max(shape) > 1]
    name = chosen(found if variable or len(listing) == 1 else arrays, variable)
    require_sane(path, found[name][0], 0 if found[name][1] == "sparse" else None)
    return validated(loadmat(path, variable_names=[name], spmatrix=False)[name])
