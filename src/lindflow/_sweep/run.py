"""The public entry to sweeps."""

import inspect
import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from typing import Any

import xarray

from lindflow._errors import ModelError
from lindflow._files.matrix import as_path
from lindflow._model import checks
from lindflow._progress import progress
from lindflow._summary import plain
from lindflow._sweep.dataset import require_room, to_dataset
from lindflow._sweep.dispatch import in_this_process, on_executor
from lindflow._sweep.points import FAILURE, Function, Grid, Outcome, Unstorable
from lindflow._sweep.store import Store


def _require_callable(function: Any, grid: Grid) -> None:
    if not callable(function):
        raise ModelError(f"function must be callable, got {checks.shown(function)}")
    try:
        with suppress(ValueError):  # not every callable shows its signature
            inspect.signature(function).bind(**grid.point(0))
    except TypeError as error:
        raise ModelError(f"function cannot take the grid's names {list(grid.axes)} as keywords: {error}") from None


def _require_storable(outcome: Outcome, grid: Grid, index: int) -> None:
    if isinstance(outcome, Unstorable):
        raise ModelError(f"the function's result at {plain(str(grid.point(index)))} cannot be stored: {outcome}")
    if isinstance(outcome, dict):
        for name, value in outcome.items():
            if type(value) is not float:
                require_room(name, getattr(value, "size", 1), grid.size)


def sweep(
    function: Function,
    grid: Mapping[str, Iterable[Any]],
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    *,
    threads: int | None = None,
    tag: str | None = None,
    retry_failed: bool = False,
) -> xarray.Dataset:
    """Call a function at every point of a grid.

    A point that raises does not stop the others. Its results are NaN, its message stands in the variable `failure`,
    and one warning at the end reports how many there were.

    Args:
        function: Takes the grid's names as keywords, and returns a dict of numbers or arrays. A bare number or
            array gets the name `result`.
        grid: The values of each name. Every combination is run.
        executor: A `concurrent.futures` executor or a Dask `Client`. By default the points run in this process.
        store: A file that keeps each finished point. Run the sweep again to resume, or with more values in the grid
            to extend it; a different one is refused.
        threads: The BLAS and Numba threads of each task. By default 1 on an executor, and all in this process.
        tag: Identifies the function to the store, in place of its code. Lets you edit the function and still resume.
        retry_failed: Run the points again that the store has as failed.

    Returns:
        One dimension for each name, and one variable for each result. An array `x` adds the dimensions `x_dim_0`, …,
        and is padded with NaN where its size varies.

    Raises:
        ModelError: At the first result that is not made of numbers, or if the store belongs to a different sweep.

    Examples:
        >>> def transport(length, dephasing):
        ...     return {"current": lf.steady_state(lf.chain(length, dephasing=dephasing)).current("left")}
        >>> lf.sweep(transport, {"length": [4, 7], "dephasing": [0, 1]}).current.values
        array([[0.25  , 0.1   ],
               [0.25  , 0.0625]])
    """
    points = Grid(grid)
    _require_callable(function, points)
    threads = None if threads is None else checks.integer("threads", threads, minimum=1)
    with ExitStack() as stack:
        outcomes: dict[int, Outcome] = {}
        record = None
        if store is not None:
            record = stack.enter_context(closing(Store(as_path(store, "store"), points, function, tag)))
            if record.doubt:
                warnings.warn(record.doubt, stacklevel=2)
            outcomes = {
                k: found for k, found in record.outcomes.items() if not (retry_failed and isinstance(found, str))
            }
        remaining = [index for index in range(points.size) if index not in outcomes]
        task = stack.enter_context(progress("Sweep", points.size))
        task.advance(len(outcomes))
        if executor is None:
            arrivals = in_this_process(function, points, remaining, threads)
        else:
            arrivals = on_executor(executor, function, points, remaining, threads or 1)
        for index, outcome in stack.enter_context(closing(arrivals)):
            _require_storable(outcome, points, index)
            outcomes[index] = outcome
            if record is not None:
                record.add(index, outcome)
            task.advance()
    if failed := sorted(index for index, outcome in outcomes.items() if isinstance(outcome, str)):
        hint = "" if set(failed) <= set(remaining) else " The store's failures run again only if you ask to retry them."
        warnings.warn(
            f"{len(failed):,} of {points.size:,} points failed; the variable {FAILURE!r} has their messages.{hint} The "
            f"first, at {points.point(failed[0])}: {plain(str(outcomes[failed[0]]))}",
            stacklevel=2,
        )
    return to_dataset(points, outcomes)
