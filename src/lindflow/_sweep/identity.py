"""Fingerprints that tell one sweep from another.

Stores keep them for good, so what hashed one way must always hash that way; `tests/released` checks it. lindflow's
functions and classes count by their bare names, wherever they are defined, and an argument that a model's class has
gained counts only where it is set.
"""

import ast
import dataclasses
import dis
import hashlib
import inspect
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

import lindflow
from lindflow._model.matrices import is_sparse
from lindflow._model.system import Reservoir, System

_SCALARS = (type(None), bool, int, float, complex, str, bytes, range)
_FIRST_SYSTEM_ARGUMENTS = ("H", "reservoirs", "dephasing", "statistics")
_MUTATORS = {
    "append",
    "appendleft",
    "add",
    "extend",
    "insert",
    "update",
    "setdefault",
    "pop",
    "clear",
    "fill",
    "put",
    "write",
}


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for token in _tokens(value, set()):
        digest.update(token if isinstance(token, bytes) else token.encode("utf-8", "replace"))
        digest.update(b"\0")
    return digest.hexdigest()


def _tokens(value: Any, seen: set[int]) -> Iterator[str | bytes]:
    if isinstance(value, _SCALARS) and not isinstance(value, np.generic):
        yield repr(value)
    elif isinstance(value, np.generic | PurePath):
        yield repr(value.item() if isinstance(value, np.generic) else str(value))
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (value.dtype.str, repr(value.shape), value.tobytes())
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
    return dataclasses.is_dataclass(kind) and _is_ours(kind) and kind.__name__ in lindflow.__all__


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


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _changed_names(instructions: list[dis.Instruction], tree: ast.AST | None) -> set[str]:
    """What the function itself writes to: its logs, counters and scratch arrays."""
    names = {step.argval for step in instructions if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for step, following in pairwise(instructions):
        if following.opname in ("LOAD_METHOD", "LOAD_ATTR") and following.argval in _MUTATORS:
            names.add(step.argval)
    for node in ast.walk(tree) if tree else ():
        is_stored = isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_stored or (isinstance(node, ast.keyword) and node.arg == "out"):
            names |= {each.id for each in ast.walk(node.value) if isinstance(each, ast.Name)}  # type: ignore[attr-defined]
    return names


def _function_parts(function: FunctionType) -> list[Any]:
    """Its code, and everything that it reads from outside. A function of another module counts by its name."""
    if _is_ours(function):
        return [function.__name__]
    instructions, tree = list(_instructions(function.__code__)), None
    if function.__name__ != "<lambda>":  # whose source is the whole statement around it
        with suppress(OSError, SyntaxError):
            tree = ast.parse(textwrap.dedent(inspect.getsource(function.__code__)))
    bytecode = [(step.opname, None if isinstance(step.argval, CodeType) else step.argval) for step in instructions]
    read = {step.argval for step in instructions if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    visible = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # not assigned yet
            visible[name] = cell.cell_contents
    used = {}
    for name in visible.keys() - _changed_names(instructions, tree):
        value = visible[name]
        is_foreign = isinstance(value, FunctionType | ModuleType) or hasattr(value, "__wrapped__")
        is_foreign = is_foreign and getattr(value, "__module__", None) != function.__module__
        used[name] = getattr(value, "__name__", None) if is_foreign else value
    return [ast.unparse(tree) if tree else bytecode, used, function.__defaults__, function.__kwdefaults__]
