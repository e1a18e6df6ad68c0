"""Writing a result as JSON, CSV or netCDF. A file appears whole or not at all."""

import csv
import json
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lindflow._errors import ModelError
from lindflow._model.matrices import is_sparse
from lindflow._summary import plain
from lindflow._version import __version__

FORMAT = 1
SUFFIXES = (".json", ".csv", ".nc")


@dataclass
class Result:
    """One result in the three shapes that the formats want."""

    document: dict[str, Any]  # for JSON; its plain values are netCDF's attributes too
    header: Sequence[str]  # for CSV
    rows: Iterable[Sequence[Any]]
    variables: dict[str, tuple[Any, Any]]  # for netCDF: (dimensions, values), the coordinates among them


def jsonable(value: Any) -> Any:
    """Strict JSON: NaN and infinity become null, and complex numbers a pair of parts."""
    if is_sparse(value):
        entries = value.tocoo()
        value = {"shape": entries.shape, "rows": entries.row, "columns": entries.col, "values": entries.data}
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | complex):
        array = np.asarray(value)
        if array.dtype.kind == "c":
            return {"real": jsonable(array.real), "imag": jsonable(array.imag)}
        return array.tolist() if array.dtype.kind != "f" or np.isfinite(array).all() else jsonable(array.tolist())
    if isinstance(value, list | tuple):
        return [*map(jsonable, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_target(path: Path, suffixes: Sequence[str]) -> None:
    """Before the work, so that a mistyped name does not lose it."""
    if path.suffix.lower() not in suffixes:
        raise ModelError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    if len(os.fsencode(path.name)) > 255:
        raise ModelError(f"{path}: the name is too long")
    if os.path.isdir(path) or not os.path.isdir(path.parent):
        raise ModelError(f"{path}: {'is a folder' if os.path.isdir(path) else 'its folder does not exist'}")
    if not os.access(path.parent, os.W_OK):
        raise ModelError(f"{path}: its folder is not writable")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, moved into place once it is written."""
    target = path.resolve()
    temporary = target.with_name(f".lindflow-{os.urandom(6).hex()}{path.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise ModelError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        temporary.unlink(missing_ok=True)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if not isinstance(value, str):
        return value
    return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + plain(value)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def write_result(path: Path, result: Result, model: dict[str, Any]) -> None:
    suffix = path.suffix.lower()
    if suffix == ".csv":
        write_csv(path, result.header, result.rows)
        return
    provenance: dict[str, Any] = {"lindflow_version": __version__, "format": FORMAT}
    with atomic(path) as temporary:
        if suffix == ".json":
            temporary.write_text(json.dumps(jsonable({**result.document, **provenance, "model": model})) + "\n")
        else:
            import xarray

            attributes = {key: value for key, value in result.document.items() if isinstance(value, str | float | int)}
            attributes |= {**provenance, "model": json.dumps(jsonable(model))}
            xarray.Dataset(result.variables, attrs=attributes).to_netcdf(temporary, engine="h5netcdf")
