"""Conversion of arguments to clean numbers and arrays; anything else is a ModelError."""

import difflib
import math
import operator
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np

from lindflow._errors import ModelError
from lindflow._types import Array


def shown(value: Any) -> str:
    return reprlib.repr(value.tolist() if isinstance(value, np.generic) else value)


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def numbers(name: str, value: Any, *, allow_complex: bool = False, minimum: float | None = None) -> Array:
    """A finite float64 copy of any shape; complex128 where that is allowed and needed."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(isinstance(item, str | bytes | None) for item in array.flat):
            array = array.astype(complex)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{name} must be a number or a regular array of numbers, got {shown(value)}") from None
    if array.dtype.kind not in "biufc" or np.ma.is_masked(value):
        raise ModelError(f"{name} must be made of numbers, got {shown(value)}")
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind == "c" and not allow_complex:
        _reject(name, array, array.imag != 0, "real")
    array = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    if not np.isfinite(array).all():
        _reject(name, array, ~np.isfinite(array), "finite")
    if minimum is not None and (array < minimum).any():
        _reject(name, array, array < minimum, f"at least {minimum:g}")
    return array


def _reject(name: str, array: Array, wrong: Array, requirement: str) -> None:
    index = tuple(int(axis) for axis in np.argwhere(wrong)[0])
    place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    raise ModelError(f"{name} must be {requirement}, got {array[index]}{place}")


def number(name: str, value: Any, minimum: float | None = None) -> float:
    if isinstance(value, float) and math.isfinite(value) and (minimum is None or value >= minimum):
        return float(value)
    array = numbers(name, value, minimum=minimum)
    if array.ndim:
        raise ModelError(f"{name} must be one number, got {shown(value)}")
    return float(array)


def one_or_each(
    name: str, value: Any, count: int, unit: str = "site", *, allow_complex: bool = False, minimum: float | None = None
) -> Array:
    """A read-only array of `count` values, from one number or one number per unit."""
    if isinstance(value, float):
        return frozen(np.full(count, number(name, value, minimum)))
    array = numbers(name, value, allow_complex=allow_complex, minimum=minimum)
    if array.ndim == 0:
        return frozen(np.full(count, array))
    if array.shape != (count,):
        raise ModelError(f"{name} must be one number or one per {unit} ({count}), got shape {array.shape}")
    return frozen(array)


def integer(name: str, value: Any, minimum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise ModelError(f"{name} must be an integer, got {shown(value)}")
    if minimum is not None and value < minimum:
        raise ModelError(f"{name} must be at least {minimum}, got {value}")
    return operator.index(value)


def integers(name: str, value: Any) -> list[int]:
    """One integer or a sequence of them, as a list."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        value = [value]
    return [item if type(item) is int else integer(name, item) for item in value]


def site_indices(name: str, value: Any, size: int) -> list[int]:
    """Site numbers within range, with negative ones counted from the end."""
    sites = integers(name, value)
    for site in sites:
        if not -size <= site < size:
            raise ModelError(f"{name}: site {site} is out of range; the {size} sites are numbered 0 to {size - 1}")
    return [site % size for site in sites]


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    spellings = {option.lower(): option for option in options}
    close = [spellings[each] for each in difflib.get_close_matches(str(value).lower(), spellings, n=1)]
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ModelError(f"unknown {name} {shown(value)}; choose from {', '.join(map(repr, options))}.{hint}")


def tolerance(rtol: Any) -> float:
    value = number("rtol", rtol)
    if not 0 < value < 1:
        raise ModelError(f"rtol must lie between 0 and 1, got {value}")
    return value


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed must be None, a non-negative integer or a NumPy Generator, got {shown(seed)}") from None


def times(value: Any, name: str = "times") -> Array:
    instants = np.atleast_1d(numbers(name, value, minimum=0.0))
    if instants.ndim > 1 or len(instants) == 0:
        raise ModelError(f"{name} must be a list of at least one time, got shape {instants.shape}")
    if len(falls := np.flatnonzero(np.diff(instants) < 0)):
        raise ModelError(f"{name} must not decrease, but {instants[falls[0] + 1]} follows {instants[falls[0]]}")
    return instants
