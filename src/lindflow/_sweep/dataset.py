"""Arranging a sweep's outcomes as an xarray Dataset."""

from typing import Any

import numpy as np
import xarray

from lindflow._limits import require_memory
from lindflow._sweep.points import FAILURE, Grid, Outcome
from lindflow._types import Array
from lindflow._version import __version__


def _coordinate(values: list[Any]) -> Array:
    """Numbers as they are, and anything else as text, which netCDF can hold."""
    if all(isinstance(value, int | float | complex) for value in values):
        numbers = np.array(values)
        return numbers.astype(float) if numbers.dtype.hasobject else numbers
    return np.array([*map(str, values)])


def _stacked(name: str, values: dict[int, Any], size: int) -> Array:
    """One row for each point. What is missing, or shorter than elsewhere, is NaN."""
    shapes = {getattr(value, "shape", ()) for value in values.values()}
    axes = max(map(len, shapes))
    if any(len(shape) < axes for shape in shapes):
        return _stacked(name, {index: np.array(value, ndmin=axes) for index, value in values.items()}, size)
    shape = tuple(map(max, zip(*shapes)))
    require_memory(16.0 * size * np.prod(shape, dtype=float), f"The result {name!r}", "Return smaller arrays.")
    if len(shapes) == 1 and len(values) == size:
        return np.array([values[index] for index in range(size)])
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
    variables = {}
    for name, values in columns.items():
        stacked = _stacked(name, values, grid.size)
        label = name
        while label in (*grid.axes, FAILURE) or (label != name and label in columns):
            label += "_result"
        axes = [f"{label}_dim_{axis}" for axis in range(stacked.ndim - 1)]
        variables[label] = ([*grid.axes, *axes], stacked.reshape(*grid.shape, *stacked.shape[1:]))
    if failures.any():
        variables[FAILURE] = (list(grid.axes), failures.reshape(grid.shape))
    coordinates = {name: _coordinate(values) for name, values in grid.axes.items()}
    return xarray.Dataset(variables, coordinates, {"lindflow_version": __version__})
