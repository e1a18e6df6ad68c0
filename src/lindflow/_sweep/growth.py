"""Finding a store's points in a grid that has grown.

A value's *label* is a short text that identifies it. With the labels of the grid that a store began with, each of its
indices names a point of any other grid.
"""

import hashlib
import inspect
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations, islice, product
from typing import Any, TypeAlias

from lindflow._sweep.identity import encoded, encoded_list, fingerprint
from lindflow._sweep.points import Function, Grid

Labels: TypeAlias = dict[str, list[str]]  # of each axis
Key: TypeAlias = Mapping[str, str]  # a point's label on each axis

_LONGEST_LABEL = 32
_SEARCH_BYTES = 100_000_000  # to hash before giving up, which takes a second or two
_BYTES_PER_TRIAL = 1000  # what a trial costs besides


def _label(value: Any) -> str:
    if isinstance(value, int | float | str) and len(text := repr(value)) <= _LONGEST_LABEL and " #" not in text:
        return text
    return fingerprint(value)[:_LONGEST_LABEL]


def _axis_labels(values: list[Any]) -> list[str]:
    """A value that is repeated, for the sake of a random function, is another point each time."""
    labels = [*map(_label, values)]
    if len(set(labels)) < len(labels):
        seen: Counter[str] = Counter()
        for place, label in enumerate(labels):
            seen[label] += 1
            labels[place] = label if seen[label] == 1 else f"{label} #{seen[label]}"
    return labels


def _choices(length: int, count: int) -> Iterator[Any]:
    """The places where `count` old values may stand among `length`, the likely ones first."""
    yield range(count)
    if count == length:
        return
    yield range(length - count, length)
    if count > 1:
        yield from (range(0, count * step, step) for step in range((length - 1) // (count - 1), 1, -1))
    yield from (range(start, start + count) for start in range(1, length - count))
    yield from combinations(range(length), count)


def _trials(lengths: list[int], counts: list[int]) -> Iterator[tuple[Any, ...]]:
    """One choice for each axis. The search widens on all of them alike, so that a long axis cannot use it up."""
    width = 1
    while True:
        choices = [list(islice(_choices(*sizes), width)) for sizes in zip(lengths, counts)]
        yield from product(*choices)
        if all(len(each) < width for each in choices):
            return
        width *= 4


class Layout:
    """Where points stand in the grid that is being run. An axis that a grid lacks is at the function's default."""

    def __init__(self, grid: Grid, function: Function) -> None:
        self._grid, self._function = grid, function
        self.labels: Labels = {name: _axis_labels(values) for name, values in grid.axes.items()}
        self._places = {name: {label: k for k, label in enumerate(each)} for name, each in self.labels.items()}
        self._defaults: dict[str, str | None] = {}

    def _default(self, name: str) -> str | None:
        if name not in self._defaults:
            self._defaults[name] = None
            with suppress(ValueError, KeyError):
                parameter = inspect.signature(self._function).parameters[name]
                if parameter.default is not parameter.empty:
                    self._defaults[name] = _label(parameter.default)
        return self._defaults[name]

    def index(self, key: Key) -> int | None:
        """None for a point that is not in the grid."""
        if any(label != self._default(name) for name, label in key.items() if name not in self._places):
            return None
        index = 0
        for name, places in self._places.items():
            place = places.get(key.get(name) or self._default(name) or "")
            if place is None:
                return None
            index = index * len(places) + place
        return index

    def misfit(self, first: Labels, later: Mapping[str, set[str]]) -> str | None:
        """An axis that neither extends the store's first grid nor keeps to the values that the store has."""
        for name in {**first, **self.labels}:
            old, new = (set(grid.get(name) or [self._default(name) or ""]) for grid in (first, self.labels))
            if not (old <= new or new <= old | later.get(name, set())):
                return name
        return None

    def recognised(self, shape: Mapping[str, int], digest: str) -> Labels | None:
        """The labels of the part of this grid with that shape and fingerprint, for stores that keep no more."""
        axes = self._grid.axes
        if any(not 0 < count <= len(axes.get(name, ())) for name, count in shape.items()):
            return None
        names, values = [*map(encoded, shape)], [[*map(encoded, axes[name])] for name in shape]
        budget = _SEARCH_BYTES
        for trial in _trials([*map(len, values)], list(shape.values())):
            chosen = (encoded_list(map(axis.__getitem__, places)) for axis, places in zip(values, trial))
            content = encoded_list(map(encoded_list, zip(names, chosen)))
            if hashlib.sha256(content).hexdigest() == digest:
                return {name: _axis_labels([axes[name][k] for k in places]) for name, places in zip(shape, trial)}
            if (budget := budget - len(content) - _BYTES_PER_TRIAL) < 0:
                break
        return None
