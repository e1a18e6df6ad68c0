"""Arranging a sweep's outcomes as an xarray Dataset."""

import math
from typing import Any

import numpy as np
import xarray

from lindflow._limits import require_memory
from lindflow._sweep.points import FAILURE, Grid, Outcome
from lindflow._types import Array
from lindflow._version import __version__


def _exact(numbers: list[Any]) -> Array | None:
    """As an array, if one type holds them all. NumPy would round large integers, such as seeds, to floats."""
    large = [number for number in numbers if isinstance(number, int) and abs(number) > 2**53]
    if not large:
        return np.array(numbers)
    if all(isinstance(number, int) for number in numbers):
        for kind in (np.int64, np.uint64):
            if np.iinfo(kind).min <= min(numbers) and max(numbers) <= np.iinfo(kind).max:
                return np.array(numbers, kind)
    if all(abs(number) < 2**1023 and float(number) == number for number in large):
        return np.array([float(number) if isinstance(number, int) else number for number in numbers])
    return None


def _coordinate(values: list[Any]) -> Array:
    """Numbers as they are, and anything else as text, which netCDF can hold."""
    numbers = _exact(values) if all(isinstance(value, int | float | complex) for value in values) else None
    return np.array([*map(str, values)]) if numbers is None else numbers


def require_room(name: str, entries: float, points: int) -> None:
    require_memory(16.0 * points * entries, f"The result {name!r}, at {points:,} points,", "Return smaller arrays.")


def _stacked(name: str, values: dict[int, Any], size: int) -> Array:
    """One row for each point. What is missing, or shorter than elsewhere, is NaN."""
    shapes = {getattr(value, "shape", ()) for value in values.values()}
    axes = max(map(len, shapes))
    if any(len(shape) < axes for shape in shapes):
        return _stacked(name, {index: np.array(value, ndmin=axes) for index, value in values.items()}, size)
    shape = tuple(map(max, zip(*shapes)))
    require_room(name, math.prod(shape), size)
    if len(shapes) == 1 and len(values) == size:
        rows = [values[index] for index in range(size)]
        return np.array(rows) if shape or (exact := _exact(rows)) is None else exact
    stacked = np.full((size, *shape), np.nan, complex if any(map(np.iscomplexobj, values.values())) else float)
    for index, value in values.items():
        stacked[index, ...][tuple(slice(length) for length in np.shape(value))] = value
    return stacked


def to_dataset(grid: Grid, outcomes: dict[int, Outcome]) -> xarray.Dataset:
    columns: dict[str, dict[int, Any]] = {}
    failures = np.full(grid.size, "", object)
    for index in range(grid.size):
        outcome = outcomes[index]
        if isinstance(outcome, str):
            failures[index] = outcome
        else:
            for name, value in outcome.items():
                columns.setdefault(name, {})[index] = value
    variables, taken = {}, {*grid.axes, FAILURE}
    for name, values in columns.items():
        stacked = _stacked(name, values, grid.size)
        label = name
        while True:
            axes = [f"{label}_dim_{axis}" for axis in range(stacked.ndim - 1)]
            if taken.isdisjoint([label, *axes]) and (columns.keys() - {name}).isdisjoint([label, *axes]):
                break
            label += "_result"
        taken |= {label, *axes}
        variables[label] = ([*grid.axes, *axes], stacked.reshape(*grid.shape, *stacked.shape[1:]))
    if failures.any():
        variables[FAILURE] = (list(grid.axes), failures.reshape(grid.shape))
    coordinates = {name: _coordinate(values) for name, values in grid.axes.items()}
    return xarray.Dataset(variables, coordinates, {"lindflow_version": __version__})
