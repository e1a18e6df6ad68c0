"""A sweep's finished points, as a file of JSON lines that is only ever appended to. docs/sweeps.md has the format."""

import base64
import json
import math
import os
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from lindflow._errors import ModelError
from lindflow._sweep.growth import Labels, Layout
from lindflow._sweep.identity import fingerprint, workspace
from lindflow._sweep.lock import InUse, exclusive
from lindflow._sweep.points import Function, Grid, Outcome, point_at
from lindflow._version import __version__

FORMAT = 1
_KIND = "lindflow sweep"
_SYNC_SECONDS = 5.0
_TAG_DIGITS = 12


def _encode_array(array: Any) -> dict[str, Any]:
    return {"dtype": array.dtype.str, "shape": array.shape, "data": base64.b64encode(array.tobytes()).decode()}


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return np.frombuffer(base64.b64decode(value["data"]), value["dtype"]).reshape(value["shape"])


class _Content:
    """What the lines of a store say."""

    def __init__(self, header: dict[str, Any]) -> None:
        self.labels: Labels | None = None  # of the first grid
        self.later_labels: dict[str, set[str]] = defaultdict(set)
        self.workspaces: dict[str, set[str]] = defaultdict(set)
        self.points: list[tuple[int | dict[str, str], Outcome]] = []
        self._shape = header["axes"]
        self._indices = range(math.prod(self._shape.values()))
        self.read(header)

    def read(self, record: Any) -> None:
        if isinstance(record, dict):
            self.labels = record.get("labels", self.labels)
            if self.labels is not None and {name: len(each) for name, each in self.labels.items()} != self._shape:
                raise ValueError
            for name, state in record.get("workspace", {}).items():
                self.workspaces[name].add(state)
            return
        where, outcome = record
        if isinstance(where, dict):
            for name, label in where.items():
                self.later_labels[name].add(label)
        else:
            where = self._indices.index(where)
        decoded = outcome if isinstance(outcome, str) else {name: _decode(item) for name, item in outcome.items()}
        self.points.append((where, decoded))


class Store:
    def __init__(self, path: Path, grid: Grid, function: Function, tag: str | None) -> None:
        self.outcomes: dict[int, Outcome] = {}
        self.doubt: str | None = None  # why the stored points may be stale
        self._path = path / "sweep.jsonl" if os.path.isdir(path) else path
        self._encode = json.JSONEncoder(default=_encode_array).encode
        self._synced = time.monotonic()
        self._layout, self._tag = Layout(grid, function), tag
        self._task = function if tag is None else tag
        self._is_first_grid = True
        self._workspaces: dict[str, set[str]] = {}
        header = {
            "kind": _KIND,
            "format": FORMAT,
            "lindflow_version": __version__,
            "axes": dict(zip(grid.axes, grid.shape)),
            "grid": fingerprint(list(grid.axes.items())),
            "function": fingerprint(self._task),
            "workspace": workspace(self._task),
            "labels": self._layout.labels,
        }
        try:
            with ExitStack() as stack:
                self._file = stack.enter_context(exclusive(self._path))
                self._resume(header)
                self._stack = stack.pop_all()
        except InUse:
            raise self._refusal("is in use by a running sweep") from None
        except OSError as error:
            raise self._failure("opened", error) from None

    def _failure(self, action: str, error: OSError) -> ModelError:
        return ModelError(f"store {self._path}: cannot be {action}: {error.strerror}")

    def _refusal(self, cause: str, advice: str = "") -> ModelError:
        return ModelError(f"store {self._path} {cause}. It was left as it is; name another store{advice}.")

    def _resume(self, header: dict[str, Any]) -> None:
        self._file.seek(0)
        first = self._file.readline(1_000_000)
        if first.startswith(b'{"kind": "%s"' % _KIND.encode()) and not first.endswith(b"\n"):
            first += self._file.readline()  # only a store's line is read to any length
        if not first:
            self._workspaces = _Content(header).workspaces
            self._append(header)
            return
        found, content = self._checked_header(first)
        tag = self._check_function(str(found.get("function")), header["function"])
        end = len(first) + self._read_lines(content)
        self._is_first_grid = found.get("grid") == header["grid"]
        labels = self._layout.labels if self._is_first_grid else self._first_labels(found, content)
        if self._file.tell() > end:  # a kill cut the last line short
            self._file.truncate(end)
        if not first.endswith(b"\n"):
            self._file.write(b"\n")
        if content.labels is None and not self._is_first_grid:
            self._append({"labels": labels})
        for where, outcome in content.points:
            if isinstance(where, int) and self._is_first_grid:
                self.outcomes[where] = outcome
            elif (
                index := self._layout.index(point_at(labels, where) if isinstance(where, int) else where)
            ) is not None:
                self.outcomes[index] = outcome
        self._workspaces = content.workspaces
        if content.points:
            self.doubt = self._doubt(header["workspace"], tag)
        else:
            self._note(header["workspace"])

    def _checked_header(self, line: bytes) -> tuple[dict[str, Any], _Content]:
        try:
            found = json.loads(line)
        except ValueError:
            found = None
        if not isinstance(found, dict) or found.get("kind") != _KIND:
            raise self._refusal("is not a sweep store")
        if found.get("format") != FORMAT:
            raise self._refusal(f"has format {found.get('format')}, and this lindflow reads format {FORMAT}")
        try:
            return found, _Content(found)
        except (ValueError, TypeError, KeyError, AttributeError):
            raise self._refusal("has a damaged first line") from None

    def _check_function(self, stored: str, present: str) -> str:
        """Gives the tag with which a user vouches that a function is the stored one."""
        tag = stored[:_TAG_DIGITS]
        if stored != present and self._tag != tag:
            advice = f", or pass tag={tag!r} if the results are sure to be the same" * (self._tag is None)
            raise self._refusal("belongs to a different sweep: the function, the model or the tag has changed", advice)
        return tag

    def _read_lines(self, content: _Content) -> int:
        """Gives the length of those that are whole."""
        length = 0
        for number, line in enumerate(self._file, 2):
            if not line.endswith(b"\n"):
                break
            try:
                content.read(json.loads(line))
            except (ValueError, TypeError, KeyError, AttributeError):
                raise ModelError(
                    f"store {self._path}, line {number}: is damaged. Delete that line to run its point again."
                ) from None
            length += len(line)
        return length

    def _first_labels(self, header: dict[str, Any], content: _Content) -> Labels:
        labels = content.labels or self._layout.recognised(header["axes"], header.get("grid", ""))
        if labels is None:
            raise self._refusal(
                f"belongs to a different sweep: its grid, of shape {header['axes']}, was not found in this one",
                ", or list its values first on each axis, in their old order",
            )
        if (name := self._layout.misfit(labels, content.later_labels)) is not None:
            old = labels.get(name, [])
            shown = ", ".join(old if len(old) <= 8 else [*old[:4], "...", old[-1]])
            raise self._refusal(
                f"belongs to a different sweep: its grid has {f'{name} = {shown}' if old else f'no {name}'}",
                ", or keep its values and add to them" * bool(old),
            )
        return labels

    def _unknown(self, states: dict[str, str]) -> list[str]:
        return [name for name, state in states.items() if state not in self._workspaces.get(name, ())]

    def _note(self, states: dict[str, str]) -> None:
        if self._unknown(states):
            self._append({"workspace": states})

    def _doubt(self, present: dict[str, str], tag: str) -> str | None:
        """A workspace is as it should be if it is as a run found it or left it."""
        if not (names := self._unknown(present)):
            return None
        cause = "has changed since" if any(self._workspaces.get(name) for name in names) else "was not recorded when"
        return (
            f"The function reads and writes {' and '.join(names)}, whose content {cause} the points in {self._path} "
            f"were computed. If it bears on the results they may be stale: name another store, and let the function "
            f"work on a copy. If not, pass tag={tag!r}."
        )

    def _append(self, record: Any) -> None:
        self._file.write(self._encode(record).encode() + b"\n")
        self._file.flush()

    def add(self, index: int, outcome: Outcome) -> None:
        try:
            self._append([index if self._is_first_grid else point_at(self._layout.labels, index), outcome])
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise self._failure("written", error) from None

    def close(self) -> None:
        try:
            with self._stack:
                if not self.doubt:
                    self._note(workspace(self._task))
                os.fsync(self._file.fileno())
        except OSError as error:
            raise self._failure("written", error) from None
