"""Model files. A *description* is such a file's content as a dict, with the files that it names read in."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lindflow._errors import ModelError
from lindflow._files.limits import require_sane
from lindflow._files.matrix import as_path, read
from lindflow._files.text import parse_number, plain_signs, read_text
from lindflow._model import checks
from lindflow._model.hamiltonians import anderson
from lindflow._model.matrices import is_sparse
from lindflow._model.system import Reservoir, System, chain

Description: TypeAlias = dict[str, Any]

FORMAT = 1
CHAIN_KEYS = ("length", "J", "rate", "occupation", "dephasing", "onsite", "statistics")
RESERVOIR_KEYS = ("sites", "rate", "occupation")
_TOP_KEYS = ("format", "hamiltonian", "chain", "reservoirs", "statistics", "dephasing", "onsite", "disorder", "seed")
_SHARED_KEYS = ("statistics", "dephasing", "onsite")  # may stand at the top or in [chain]
_ENDS = ("left", "right")
_NOT_NUMBERS = ("statistics", "length", "seed", "format", "disorder")


@contextmanager
def within(place: object) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


def _table(name: str, value: Any, keys: tuple[str, ...], required: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ModelError(f"{name} must be a table, got {checks.shown(value)}")
    for key in value:
        if key not in keys and key in _TOP_KEYS:
            raise ModelError(f"unknown key {key!r} in {name}; move it to the top of the file, above the first [table]")
        checks.choice(f"key in {name}:", key, keys)
    for key in required:
        if key not in value:
            raise ModelError(f"{name} lacks the key {key!r}")
    return value


def _spelt_numbers(value: Any) -> Any:
    """TOML has no complex numbers, so they are written as strings."""
    if isinstance(value, list):
        return [*map(_spelt_numbers, value)]
    if isinstance(value, bool):
        raise ModelError(f"expected a number, got {str(value).lower()}")
    number = parse_number(plain_signs(value)) if isinstance(value, str) else None
    return value if number is None else number


def resolved(key: str, value: Any, folder: Path) -> Any:
    if key in _NOT_NUMBERS:
        return value
    with within(key):
        value = _spelt_numbers(value) if not isinstance(value, dict) else value
        if isinstance(value, str):
            value = {"file": value}
        if not isinstance(value, dict):
            return value
        source = _table("a file's entry", value, ("file", "variable", "decimal"), ("file",))
        found = read(
            folder / as_path(source["file"]), source.get("variable"), source.get("decimal"), key != "hamiltonian"
        )
    if key == "hamiltonian":
        return found
    if key == "sites" and not is_sparse(found) and (found == np.round(found.real)).all():
        return found.astype(int).ravel()
    return found.ravel() if found.shape == (1, 1) else found


def resolve(content: dict[str, Any], folder: Path) -> Description:
    """Check the keys, and read the files that the values name."""
    if content.get("format", FORMAT) != FORMAT:
        raise ModelError(f"format = {content['format']!r} is not known to this lindflow, which reads format {FORMAT}")
    _table("the model", content, _TOP_KEYS, ())
    if ("hamiltonian" in content) == ("chain" in content):
        raise ModelError("give either hamiltonian = ... or a [chain] table")

    def each(table: dict[str, Any]) -> dict[str, Any]:
        return {key: resolved(key, value, folder) for key, value in table.items() if key not in ("chain", "reservoirs")}

    description = each(content)
    if "chain" in content:
        description["chain"] = each(_table("[chain]", content["chain"], CHAIN_KEYS, ("length",)))
        for key in set(_SHARED_KEYS) & description["chain"].keys():
            if key in description:
                raise ModelError(f"{key} is given twice, at the top and in [chain]")
            description[key] = description["chain"].pop(key)
    reservoirs = content.get("reservoirs", {})
    if not isinstance(reservoirs, dict):
        raise ModelError("reservoirs must be tables named like [reservoirs.source]")
    description["reservoirs"] = {}
    for name, table in reservoirs.items():
        required = () if "chain" in content and name in _ENDS else RESERVOIR_KEYS
        if "chain" in content and isinstance(table, dict) and "sites" not in table:
            checks.choice("end of the chain (any other reservoir needs sites):", name, _ENDS)
        description["reservoirs"][name] = each(_table(f"[reservoirs.{name}]", table, RESERVOIR_KEYS, required))
    return description


def read_description(path: Path) -> Description:
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".mtx", ".csv", ".dat"):
        raise ModelError(
            f"{path}: a model is a TOML file; write one with hamiltonian = {path.name!r} and the reservoirs"
        )
    text = read_text(path)
    with within(path):
        try:
            return resolve(tomllib.loads(text), path.parent)
        except tomllib.TOMLDecodeError as error:
            raise ModelError(f"is not valid TOML: {error}") from None


def _onsite(description: Description, size: int) -> Any:
    onsite = checks.one_or_each("onsite", description.get("onsite", 0.0), size)
    width = checks.number("disorder", description.get("disorder", 0.0), minimum=0.0)
    seed = checks.integer("seed", description.get("seed", 0), minimum=0)
    return onsite + anderson(size, width, seed) if width else onsite


def build(description: Description) -> System:
    common = {key: description[key] for key in ("dephasing", "statistics") if key in description}
    if "chain" in description:
        length = checks.integer("length", description["chain"]["length"], minimum=1)
        require_sane("The chain", (length,))
        system = chain(**description["chain"], onsite=_onsite(description, length), **common)
        if not description["reservoirs"]:
            return system
        hamiltonian = system._network.source
    else:
        system = System(description["hamiltonian"])
        hamiltonian, onsite = system.hamiltonian, _onsite(description, system.size)
        if onsite.any():
            import scipy.sparse

            hamiltonian = hamiltonian + scipy.sparse.diags_array(onsite)
    reservoirs = dict(system.reservoirs)
    for name, table in description["reservoirs"].items():
        with within(f"[reservoirs.{name}]"):
            reservoirs[name] = Reservoir(**{**(vars(reservoirs[name]) if name in reservoirs else {}), **table})
    return System(hamiltonian, reservoirs, **common)


def place_of(description: Description, parameter: str) -> tuple[str, ...]:
    """Where a value that can be set by name stands in the description."""
    paths: dict[str, tuple[str, ...]] = {key: (key,) for key in (*_SHARED_KEYS, "disorder", "seed")}
    names = list(description["reservoirs"])
    if "chain" in description:
        paths |= {key: ("chain", key) for key in CHAIN_KEYS if key not in _SHARED_KEYS}
        names = [*_ENDS, *names]
    paths |= {f"{name}.{key}": ("reservoirs", name, key) for name in names for key in RESERVOIR_KEYS}
    short = parameter if parameter in paths else parameter.removeprefix("reservoirs.").removeprefix("chain.")
    return paths[checks.choice("parameter", short, paths)]


def with_values(description: Description, values: Mapping[str, Any]) -> Description:
    """A copy with these parameters set."""
    result = dict(description)
    for name, value in values.items():
        *tables, key = place_of(description, name)
        target = result
        for table in tables:
            target[table] = target = dict(target.get(table, {}))
        target[key] = value
        if tables == ["chain"]:  # the new value holds even where the file amends an end
            result["reservoirs"] = {
                owner: {k: v for k, v in table.items() if k != key or owner not in _ENDS or f"{owner}.{k}" in values}
                for owner, table in result["reservoirs"].items()
            }
    return result


def named_files(path: Path) -> list[Path]:
    """Every path that a valid model file may refer to."""

    def strings(value: Any) -> list[str]:
        inner = value.values() if isinstance(value, dict) else ()
        return [value] if isinstance(value, str) else [text for item in inner for text in strings(item)]

    return [path.parent / as_path(text) for text in strings(tomllib.loads(read_text(path)))]


def load(path: str | os.PathLike[str]) -> System:
    """Read a system from a TOML model file.

    Args:
        path: The model file. The files that it names are found relative to it.

    Raises:
        ModelError: If the file, or one that it names, is not valid.
        TooLargeError: If it declares more than 10⁷ sites.
    """
    file = as_path(path)
    description = read_description(file)
    with within(file):
        return build(description)
