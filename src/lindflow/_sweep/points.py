"""The points of a grid, and what becomes of one when it is run."""

import math
import operator
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from lindflow._errors import ModelError, TooLargeError
from lindflow._model import checks

Outcome: TypeAlias = dict[str, Any] | str  # the results, or the message of the failure
Function: TypeAlias = Callable[..., Any]

FAILURE = "failure"
UNNAMED = "result"
_MOST_POINTS = 50_000_000


class Unstorable(str):
    """Why a result cannot be kept. The fault is the function's and not the point's, so it ends the sweep."""


class Grid:
    def __init__(self, grid: Any) -> None:
        if not isinstance(grid, Mapping) or not grid:
            raise ModelError(f"grid must map one or more names to lists of values, got {checks.shown(grid)}")
        for name, values in grid.items():
            if not isinstance(name, str) or name == FAILURE:
                raise ModelError(f"the grid's names must be strings other than {FAILURE!r}, got {checks.shown(name)}")
            if isinstance(values, str | Mapping | set) or not np.iterable(values):
                raise ModelError(f"grid[{name!r}] must be a list of values, got {checks.shown(values)}")
        self._require_feasible(math.prod(map(_declared_length, grid.values())))
        self.axes = {name: _plain_values(name, values) for name, values in grid.items()}
        self.shape = tuple(map(len, self.axes.values()))
        self.size = math.prod(self.shape)
        self._require_feasible(self.size)

    @staticmethod
    def _require_feasible(size: int) -> None:
        if size > _MOST_POINTS:
            raise TooLargeError(f"The grid has {size:,} points, and the limit is {_MOST_POINTS:,}. Split the sweep.")

    def point(self, index: int) -> dict[str, Any]:
        return point_at(self.axes, index)


def point_at(axes: dict[str, list[Any]], index: int) -> dict[str, Any]:
    """Counting with the last axis fastest."""
    point = {}
    for name, values in reversed(axes.items()):
        index, place = divmod(index, len(values))
        point[name] = values[place]
    return point


def _declared_length(values: Any) -> int:
    try:
        return operator.length_hint(values, 1)
    except OverflowError:
        return sys.maxsize


def _plain_values(name: str, values: Iterable[Any]) -> list[Any]:
    listed = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not listed:
        raise ModelError(f"grid[{name!r}] has no values")
    return listed


def _numbers(name: str, value: Any) -> Any:
    try:
        value = np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value
        array = np.array(value)  # a copy: the function may reuse its buffer
        if array.dtype.kind in "biufc":
            return array.item() if array.ndim == 0 and array.dtype.kind != "c" else array
    except (TypeError, ValueError):  # such as rows of different lengths
        pass
    raise TypeError(f"{name!r} must be a number or an array of numbers, not {checks.shown(value)}")


def _checked(results: Any) -> dict[str, Any]:
    if results is None:
        raise TypeError("it returned None; return a number, an array, or a dict of them")
    outcome = {}
    for name, value in results.items() if isinstance(results, Mapping) else [(UNNAMED, results)]:
        if not isinstance(name, str):
            raise TypeError(f"results must be named by strings, not {checks.shown(name)}")
        outcome[name] = value if type(value) is float else _numbers(name, value)
    return outcome


def evaluate(function: Function, point: dict[str, Any]) -> Outcome:
    try:
        results = function(**point)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    try:
        return _checked(results)
    except Exception as error:
        return Unstorable(error)
