"""A whole model file, from its parts: each has a module with `describe`, and a function that builds it."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lindflow._errors import ModelError
from lindflow._files.model import drives, geometries, potentials, quadratic, reservoirs
from lindflow._files.model.syntax import read_content
from lindflow._files.model.values import SYSTEM_KEYS, TOP_VALUES, Description, Sources, checked_table, within
from lindflow._model.drives import DriveTerms
from lindflow._model.system import System

FORMAT = 1
_VALUES = ("format", *TOP_VALUES)
_MATRIX_SUFFIXES = (".npy", ".npz", ".mat", ".mtx", ".csv", ".dat", ".xlsx", ".xls", ".ods", ".h5", ".hdf5", ".jld2")


def _describe(content: dict[str, Any], sources: Sources) -> Description:
    if sources.value("format", content.get("format", FORMAT)) != FORMAT:
        raise ModelError(f"format = {content['format']!r} is not known to this lindflow, which reads format {FORMAT}")
    for kind, geometry in geometries.TABLES.items():
        for key in geometry.keys:
            if key in content and (kind in content or not content.keys() & geometries.KINDS):
                raise ModelError(f"unknown key {key!r} at the top of the file; move it below a line [{kind}]")
    checked_table("the model", content, (*_VALUES, *geometries.KINDS, *potentials.TABLES, "reservoirs", "drives"))
    description = sources.table({key: value for key, value in content.items() if key in _VALUES})
    for part in (geometries, potentials, reservoirs, drives):
        description |= part.describe(content, sources)
    return description


def read_description(path: Path, sources: Sources | None = None) -> Description:
    """The files that it names are found beside it, whatever the folder of `sources`."""
    if path.name.lower().endswith("_hr.dat"):
        raise ModelError(f"{path}: a model is a TOML file; write one with hoppings = {path.name!r} under [crystal]")
    if path.suffix.lower() in _MATRIX_SUFFIXES:
        raise ModelError(
            f"{path}: a model is a TOML file; write one with hamiltonian = {path.name!r} and the reservoirs"
        )
    content = read_content(path)
    with within(path):
        return _describe(content, Sources(path.parent) if sources is None else replace(sources, folder=path.parent))


def build(description: Description) -> System:
    if "drives" in description:
        raise ModelError(
            "this model has a drive, which would be ignored here. lindflow evolve and lindflow periodic use it, and in "
            "Python lf.load_driven returns it beside the system."
        )
    return build_driven(description)[0]


def build_driven(description: Description) -> tuple[System, DriveTerms, float | None]:
    body = geometries.build(description, partial(potentials.energies, description))
    arguments = {key: description[key] for key in SYSTEM_KEYS if key in description} | quadratic.build(
        description, body
    )
    return System(body.hamiltonian, reservoirs.build(description, body), **arguments), *drives.build(description, body)
