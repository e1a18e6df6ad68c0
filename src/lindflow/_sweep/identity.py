"""Fingerprints that tell one sweep from another.

Stores keep them for good, so what hashed one way must always hash that way; `tests/released` checks it. lindflow's
functions and classes count by their bare names, wherever they are defined, and an argument that a model's class has
gained counts only where it is set.
"""

import dataclasses
import hashlib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

import lindflow
from lindflow._model.matrices import is_sparse
from lindflow._model.system import Reservoir, System
from lindflow._sweep.code import Code

_SCALARS = (type(None), bool, int, float, complex, str, bytes, range)
_FIRST_SYSTEM_ARGUMENTS = ("H", "reservoirs", "dephasing", "statistics")


class _Workspace(NamedTuple):
    """What a function both reads and writes. It changes as the sweep runs, so it is no part of the fingerprint."""

    values: dict[str, Any]


def _bytes(value: Any) -> Iterator[bytes]:
    for token in _tokens(value, set()):
        if not isinstance(token, _Workspace):
            yield token if isinstance(token, bytes) else token.encode("utf-8", "replace")
            yield b"\0"


def encoded(value: Any) -> bytes:
    """What `fingerprint` hashes."""
    return b"".join(_bytes(value))


def encoded_list(items: Iterable[bytes]) -> bytes:
    """The same for a list, from its encoded items."""
    return b"".join([b"(\0", *items, b")\0"])


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _bytes(value):
        digest.update(part)
    return digest.hexdigest()


def workspace(task: Any) -> dict[str, str]:
    """The present fingerprint of each value that the task both reads and writes."""
    found = [token.values for token in _tokens(task, set()) if isinstance(token, _Workspace)]
    names = sorted({name for values in found for name in values})
    return {name: fingerprint([each[name] for each in found if name in each]) for name in names}


def _tokens(value: Any, seen: set[int]) -> Iterator[str | bytes | _Workspace]:
    if isinstance(value, _SCALARS) and not isinstance(value, np.generic):
        yield repr(value)
    elif isinstance(value, np.generic | PurePath):
        yield repr(value.item() if isinstance(value, np.generic) else str(value))
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (value.dtype.str, repr(value.shape), value.tobytes())
    elif isinstance(value, _Workspace):
        yield value
    elif id(value) not in seen:
        yield "("
        for part in _parts(value):
            yield from _tokens(part, seen | {id(value)})
        yield ")"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if is_sparse(value):
        entries = value.tocsr().sorted_indices()
        return [entries.shape, entries.indptr.astype("<i8"), entries.indices.astype("<i8"), entries.data]
    if isinstance(value, System):
        return _system_parts(value)
    if _is_bath(value):  # in the shape that pickle's recipe gives other objects, below
        return [type(value).__name__, None, [type(value)], _set_arguments(value, type(value)), None, None]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(getattr(value, "__name__", None), str):  # a class, a module, or a wrapped or compiled function
        return [value.__name__, getattr(value, "__wrapped__", None)]
    call = type(value).__call__ if callable(value) else None
    try:
        recipe = value.__reduce_ex__(2)
    except Exception:  # locks, files and the like hold no settings
        return [type(value).__name__, call]
    state = (
        [recipe]
        if isinstance(recipe, str)
        else [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]
    )
    return [type(value).__name__, call, *state]


def _is_ours(definition: Any) -> bool:
    return (definition.__module__ or "").partition(".")[0] == "lindflow"


def _is_bath(value: Any) -> bool:
    """Or any other public dataclass, whose arguments say all about it."""
    kind = type(value)
    return dataclasses.is_dataclass(kind) and _is_ours(kind) and kind.__name__ in dir(lindflow)


def _is_default(value: Any, default: Any) -> bool:
    """One number may have been spread over the sites or the modes."""
    if default is inspect.Parameter.empty:
        return False
    if value is None or default is None:
        return value is default
    if is_sparse(value):
        return bool(default == 0 and not value.count_nonzero())
    return bool(np.all(np.asarray(value) == default) if np.isscalar(default) else value == default)


def _set_arguments(value: Any, kind: type, skipped: tuple[str, ...] = ()) -> dict[str, Any]:
    """Those that differ from their defaults. Each argument of a model's class is also an attribute."""
    parameters = [each for each in inspect.signature(kind).parameters.values() if each.name not in skipped]
    return {
        each.name: found for each in parameters if not _is_default(found := getattr(value, each.name), each.default)
    }


def _system_parts(system: System) -> list[Any]:
    terms = _set_arguments(system, System, _FIRST_SYSTEM_ARGUMENTS)
    terms = {name: term for name, term in terms.items() if not _is_default(term, 0)}  # zeros stand for None
    return [system.hamiltonian, system.reservoirs, system.dephasing, system.statistics, *sorted(terms.items())]


def essentials(description: Mapping[str, Any]) -> dict[str, Any]:
    """A model's description without the later keys that say nothing: the empty ones, and those at their defaults."""

    def pruned(table: Mapping[str, Any], kind: type, kept: tuple[str, ...]) -> dict[str, Any]:
        defaults = {name: each.default for name, each in inspect.signature(kind).parameters.items()}
        return {
            key: value
            for key, value in table.items()
            if key in kept or not (value is None or _is_empty(value) or _is_default(value, defaults.get(key)))
        }

    found = pruned(description, System, _FIRST_SYSTEM_ARGUMENTS)
    found["reservoirs"] = {name: pruned(table, Reservoir, ()) for name, table in found["reservoirs"].items()}
    return found


def _is_empty(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple) and not value


def _function_parts(function: FunctionType) -> list[Any]:
    """Its code, and everything that it reads from outside. A function of another module counts by its name."""
    if _is_ours(function):
        return [function.__name__]
    code = Code(function)
    written, read = code.written_names(), code.read_names()
    fixed, changing = {}, {}
    for name, value in code.outside_values().items():
        is_foreign = isinstance(value, FunctionType | ModuleType) or hasattr(value, "__wrapped__")
        is_foreign = is_foreign and getattr(value, "__module__", None) != function.__module__
        if name not in written:
            fixed[name] = getattr(value, "__name__", None) if is_foreign else value
        elif name in read and not is_foreign:
            changing[name] = value
    parts = [code.text(), fixed, function.__defaults__, function.__kwdefaults__]
    return [*parts, _Workspace(changing)] if changing else parts
