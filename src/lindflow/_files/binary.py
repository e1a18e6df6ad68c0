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


def _chosen(names: Collection[str], variable: str | None) -> str:
    if variable is not None:
        return checks.choice("variable", variable, names)
    if len(names) != 1:
        listed = (
            f"several arrays ({', '.join(names)}); name one with variable="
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
            raise ModelError("is an archive without NumPy arrays; export a spreadsheet as CSV")
        is_sparse = {"format", "shape", "data"} <= members.keys()
        wanted = list(members) if is_sparse else [_chosen(members, variable)]
        for name in wanted:
            with archive.open(members[name]) as file:
                shape, dtype = _header(file)
            entries = int(np.prod(shape, dtype=object)) * max(1, dtype.itemsize // 16)
            require_sane(path, () if is_sparse else shape, entries)
    with np.load(path, allow_pickle=False) as arrays:
        if not is_sparse:
            return arrays[wanted[0]]
        require_sane(path, tuple(arrays["shape"].tolist()), 0)
    return _validated(scipy.sparse.load_npz(path))


def _validated(matrix: Matrix) -> Matrix:
    """SciPy trusts the indices of a compressed matrix, and may crash on wrong ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def read_mat(path: Path, variable: str | None) -> Matrix:
    from scipy.io import loadmat, matlab, whosmat

    if matlab.matfile_version(path)[0] == 2:
        return _read_hdf5_mat(path, variable)
    listing = whosmat(path)
    found = {name: (shape, kind) for name, shape, kind in listing if kind not in ("cell", "struct", "char", "object")}
    arrays = [name for name, (shape, _) in found.items() if max(shape) > 1]
    name = _chosen(found if variable or len(listing) == 1 else arrays, variable)
    require_sane(path, found[name][0], 0 if found[name][1] == "sparse" else None)
    return _validated(loadmat(path, variable_names=[name])[name])


def _read_hdf5_mat(path: Path, variable: str | None) -> Matrix:
    """MATLAB's -v7.3, which is HDF5 with the axes reversed."""
    import h5py

    def numbers(dataset: Any) -> Any:
        require_sane(path, (), dataset.size)
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    with h5py.File(path) as file:
        kinds = {name: item.attrs.get("MATLAB_class") for name, item in file.items()}
        item = file[
            _chosen([name for name, kind in kinds.items() if kind not in (None, b"cell", b"struct", b"char")], variable)
        ]
        if "MATLAB_sparse" not in item.attrs:
            return numbers(item).T
        shape = (int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1)
        require_sane(path, shape, 0)
        return _validated(
            scipy.sparse.csc_array(tuple(numbers(item[part]) for part in ("data", "ir", "jc")), shape=shape)
        )
