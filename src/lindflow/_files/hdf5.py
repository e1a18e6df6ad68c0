"""Matrices in HDF5 files: plain ones, Julia's JLD2, and MATLAB's -v7.3. The last two store the axes reversed."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from lindflow._errors import ModelError
from lindflow._files.binary import chosen, validated
from lindflow._files.limits import require_sane
from lindflow._types import Array, Matrix

_COMPLEX_FIELDS = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))
_JULIA_SPARSE = ("m", "n", "colptr", "rowval", "nzval")


def _is_numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biufc" or tuple(name.lower() for name in dtype.names or ()) in _COMPLEX_FIELDS


def _numbers(path: Path, dataset: Any) -> Array:
    if dataset.is_virtual or dataset.external:
        raise ModelError(f"keeps {dataset.name} in other files; save a plain copy")
    require_sane(path, dataset.shape if dataset.ndim > 1 else (), dataset.size)
    values = np.asarray(dataset[()])
    if values.dtype.names is None:
        return values
    real, imaginary = values.dtype.names
    return values[real] + 1j * values[imaginary]


def _sparse(path: Path, shape: tuple[int, int], values: Array, rows: Array, starts: Array) -> Matrix:
    require_sane(path, shape, 0)
    return validated(scipy.sparse.csc_array((values, rows, starts), shape=shape))


def read_matlab(path: Path, variable: str | None) -> Matrix:
    with h5py.File(path) as file:
        kinds = {name: item.attrs.get("MATLAB_class") for name, item in file.items()}
        names = [name for name, kind in kinds.items() if kind not in (None, b"cell", b"struct", b"char")]
        item = file[chosen(names, variable)]
        if "MATLAB_sparse" not in item.attrs:
            return _numbers(path, item).T
        shape = (int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1)
        return _sparse(path, shape, *(_numbers(path, item[part]) for part in ("data", "ir", "jc")))


def _julia(path: Path, file: Any, item: Any) -> Matrix:
    """An array, or a struct whose fields refer to arrays."""
    if isinstance(item, h5py.Reference):
        item = file[item]
    if isinstance(item, h5py.Dataset) and _is_numeric(item.dtype):
        return _numbers(path, item).T
    fields = item[()]
    if fields.dtype.names == _JULIA_SPARSE:
        values, rows, starts = (_numbers(path, file[fields[part]]) for part in ("nzval", "rowval", "colptr"))
        return _sparse(path, (int(fields["m"]), int(fields["n"])), values, rows - 1, starts - 1)
    raise ModelError("holds a Julia type that is not read; save Matrix(H) or sparse(H)")


def _datasets(file: Any, is_julia: bool) -> dict[str, Any]:
    """The datasets that may be matrices or lists, by their paths. Links to other files are not followed."""
    found = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or (is_julia and name.startswith("_")):
            return
        if _is_numeric(item.dtype) or (is_julia and item.dtype.names):
            found[name] = item

    file.visititems(visit)
    return found


def read_hdf5(path: Path, variable: str | None) -> Matrix:
    with path.open("rb") as raw:
        is_julia = b"Julia" in raw.read(64) or path.suffix.lower() == ".jld2"
    with h5py.File(path) as file:
        found = _datasets(file, is_julia)
        arrays = [name for name, item in found.items() if item.size > 1 or not _is_numeric(item.dtype)]
        name = variable.lstrip("/") if isinstance(variable, str) else variable
        item = found[chosen(found if name or len(found) == 1 else arrays, name)]
        return _julia(path, file, item) if is_julia else _numbers(path, item)
