"""The tables and values of a model file: checking keys, and reading the numbers and files that strings stand for."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lindflow._errors import ModelError
from lindflow._files.matrix import OPTIONS, as_path, read
from lindflow._files.text import parse_number, plain_signs
from lindflow._model import checks
from lindflow._model.matrices import is_sparse

Description: TypeAlias = dict[str, Any]

# A value is a number, a list of numbers or a file with one, unless its key is listed here.
INTEGER_KEYS = ("format", "seed", "length", "width", "height", "cells", "sites", "pump_sites")
_WORD_KEYS = ("statistics", "edge", "kind", "shape")
_SWITCH_KEYS = ("periodic", "repeat")
_MATRIX_KEYS = ("hamiltonian", "hoppings", "pairing", "modes")
_MATRIX_OPTIONS = ("hermitian", "transpose")
_NEVER_FILES = ("format", "seed", "length", "width", "height", "cells", "disorder")

ALL = "all"  # as sites
SYSTEM_KEYS = ("statistics", "dephasing", "pump", "pairing", "elastic_dephasing")  # arguments of System
LEAD_KEYS = ("chemical_potential", "temperature")  # at the top, for the leads that have none of their own
TOP_VALUES = (*SYSTEM_KEYS, *LEAD_KEYS, "bias", "onsite", "disorder", "seed", "tilt", "pump_sites", "bond_pairing")


@contextmanager
def within(place: object) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


def checked_table(name: str, value: Any, keys: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(value, dict):
        holding = f" with {' and '.join(required)} in it" if required else ""
        raise ModelError(f"{name} must be a table{holding}, got {checks.shown(value)}")
    for key in value:
        if key not in keys and key in (*TOP_VALUES, "format", "hamiltonian"):
            raise ModelError(f"unknown key {key!r} in {name}; move it to the top of the file, above the first [table]")
        checks.choice(f"key in {name}:", key, keys)
    for key in required:
        if key not in value:
            raise ModelError(f"{name} lacks the key {key!r}")
    return value


def spelt_numbers(value: Any, integers: bool = False) -> Any:
    """TOML has no complex numbers, so a number may be written as a string. Other strings stay as they are."""
    if isinstance(value, list):
        return [spelt_numbers(item, integers) for item in value]
    if isinstance(value, bool):
        raise ModelError(f"expected a number, got {str(value).lower()}")
    if not isinstance(value, str):
        return value
    text = plain_signs(value)
    if integers:
        return int(text) if re.fullmatch(r"\s*[-+]?[0-9]{1,100}\s*", text) else value
    number = parse_number(text)
    return value if number is None else number


def _switches(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(_switches, value)]
    if value not in (True, False):
        raise ModelError(f"expected true or false, got {checks.shown(value)}")
    return value


def _instead_of_a_file(key: str, text: str) -> str:
    """What a string that names no file may have been meant as."""
    if not text.isprintable():
        return " A path with backslashes needs single quotes."
    if key == "sites" and text.isalpha():
        return f' For the sites along an edge, write edge = "{text}" in place of sites.'
    if re.fullmatch(r"[-+0-9.eE]+,[0-9]+", text.strip()):
        return " The decimal mark is a point, and a list is written as [0, 1, 2]."
    if re.fullmatch(r"(range)?[-+0-9.eE,;:\s()\[\]]+", text):
        return " A string is a file's name; a list is written out, without quotes, as [0, 1, 2]."
    return ""


def _square_matrix(path: Path, options: dict[str, Any]) -> Any:
    """What a file that is no list holds, if it is one."""
    try:
        found = read(path, **options)
    except ModelError:
        return None
    return found if found.ndim == 2 and found.shape[0] == found.shape[1] else None


@dataclass(frozen=True)
class Sources:
    """Reads the files that values name."""

    folder: Path
    options: Mapping[str, Any] = field(default_factory=dict)  # of the reader, where a file's entry does not give them
    named: list[Path] = field(default_factory=list)  # the files so far

    def table(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {key: self.value(key, value) for key, value in table.items()}

    def value(self, key: str, value: Any) -> Any:
        if key == "sites" and value == ALL and not (self.folder / ALL).is_file():
            return value
        if key in _WORD_KEYS or (key in _NEVER_FILES and not isinstance(value, str | list)):
            return value
        with within(key):
            if key in _SWITCH_KEYS:
                return _switches(value)
            value = spelt_numbers(value, key in INTEGER_KEYS)
            is_file = isinstance(value, dict) or (isinstance(value, str) and parse_number(value) is None)
            return self._file(key, value) if is_file and key not in _NEVER_FILES else value

    def path(self, name: Any) -> Path:
        if name == "":
            raise ModelError("is an empty string")
        self.named.append(self.folder / as_path(name, "file"))
        return self.named[-1]

    def _file(self, key: str, entry: str | dict[str, Any]) -> Any:
        entry = {"file": entry} if isinstance(entry, str) else entry
        options = dict(checked_table("a file's entry", entry, ("file", *OPTIONS), ("file",)))
        path = self.path(options.pop("file"))
        as_list = key not in _MATRIX_KEYS
        shared = {name: value for name, value in self.options.items() if not (as_list and name in _MATRIX_OPTIONS)}
        try:
            found = read(path, as_list=as_list, **(shared | options))
        except ModelError as error:
            if key == "rate" and (matrix := _square_matrix(path, {**self.options, **options})) is not None:
                return matrix
            advice = "" if "cannot be read" not in str(error) else _instead_of_a_file(key, str(entry["file"]))
            raise ModelError(f"{error}{'.' * bool(advice)}{advice}") from None
        if key in _MATRIX_KEYS:
            return found
        if key.endswith("sites") and not is_sparse(found) and (found == np.round(found.real)).all():
            return found.astype(int).ravel()
        return found.ravel() if found.shape == (1, 1) else found
