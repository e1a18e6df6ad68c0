"""Fingerprints that tell one sweep from another.

Stores keep them, so a change to what is hashed, or how, needs a new store format.
"""

import ast
import dis
import hashlib
import inspect
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from lindflow._model.matrices import is_sparse
from lindflow._model.system import Reservoir, System

_SCALARS = (type(None), bool, int, float, complex, str, bytes, range)
_SETTINGS = (*_SCALARS, tuple, PurePath, np.generic, np.ndarray, System, Reservoir, partial)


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
        return [value.hamiltonian, value.reservoirs, value.dephasing, value.statistics]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if hasattr(value, "__name__"):  # a class, a module, or a compiled function
        return [value.__name__, getattr(value, "py_func", None)]
    settings = {name: item for name, item in getattr(value, "__dict__", {}).items() if _is_setting(item)}
    return [type(value).__name__, settings, type(value).__call__ if callable(value) else None]


def _is_setting(value: Any) -> bool:
    """Lists and dicts that a function merely sees are left out: they are as often its logs and caches."""
    return isinstance(value, _SETTINGS) or is_sparse(value)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _function_parts(function: FunctionType) -> list[Any]:
    """Its code, and the constants and helpers of its own module that it refers to."""
    if (function.__module__ or "").partition(".")[0] == "lindflow":
        return [function.__name__]
    instructions = list(_instructions(function.__code__))
    try:
        if function.__name__ == "<lambda>":  # its source is the whole statement around it
            raise OSError
        code: Any = ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function.__code__))))
    except (OSError, SyntaxError):
        code = [(step.opname, None if isinstance(step.argval, CodeType) else step.argval) for step in instructions]
    read = {step.argval for step in instructions if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    written = {step.argval for step in instructions if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    visible = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # not assigned yet
            visible[name] = cell.cell_contents
    used = {
        name: value
        for name, value in visible.items()
        if name not in written
        and (_is_setting(value) or (isinstance(value, FunctionType) and value.__module__ == function.__module__))
    }
    return [code, used, function.__defaults__, function.__kwdefaults__]
