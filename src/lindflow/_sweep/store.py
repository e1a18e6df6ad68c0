"""A sweep's finished points, as a file of JSON lines that is only ever appended to.

The first line identifies the sweep. Each further line is `[index, outcome]`, and a later one replaces an earlier.
"""

import base64
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from lindflow._errors import ModelError
from lindflow._sweep.identity import fingerprint
from lindflow._sweep.points import Grid, Outcome
from lindflow._version import __version__

FORMAT = 1
_KIND = "lindflow sweep"
_SYNC_SECONDS = 5.0
_open_here: dict[str, "Store"] = {}  # the file lock only keeps out other processes


def _encode_array(array: Any) -> dict[str, Any]:
    return {"dtype": array.dtype.str, "shape": array.shape, "data": base64.b64encode(array.tobytes()).decode()}


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return np.frombuffer(base64.b64decode(value["data"]), value["dtype"]).reshape(value["shape"])


class Store:
    def __init__(self, path: Path, grid: Grid, task: Any) -> None:
        self._path = path / "sweep.jsonl" if os.path.isdir(path) else path
        self._encode = json.JSONEncoder(default=_encode_array).encode
        self._synced = time.monotonic()
        self.outcomes: dict[int, Outcome] = {}
        header = {
            "kind": _KIND,
            "format": FORMAT,
            "lindflow_version": __version__,
            "axes": {name: len(values) for name, values in grid.axes.items()},
            "grid": fingerprint(list(grid.axes.items())),
            "function": fingerprint(task),
        }
        self._key = os.path.realpath(self._path)
        if _open_here.setdefault(self._key, self) is not self:
            raise self._refusal("is in use by a running sweep")
        try:
            if self._path.exists() and not self._path.is_file():
                raise OSError(0, "it is not a regular file")
            self._file = self._path.open("a+b")
        except OSError as error:
            del _open_here[self._key]
            raise ModelError(f"store {self._path}: cannot be opened: {error.strerror}") from None
        try:
            self._lock()
            self._resume(header, grid.size)
        except BaseException:
            self.close()
            raise

    def _refusal(self, cause: str) -> ModelError:
        return ModelError(f"store {self._path} {cause}. It was left as it is; name another store.")

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:  # unlike flock, this lock is not inherited by forked workers, which may outlive a killed driver
                fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise self._refusal("is in use by a running sweep") from None
            except OSError:
                pass  # some cluster file systems have no locks

    def _resume(self, header: dict[str, Any], size: int) -> None:
        self._file.seek(0)
        if not (first := self._file.readline(1_000_000)):
            self._append(header)
            return
        try:
            found = json.loads(first)
        except ValueError:
            found = None
        if not isinstance(found, dict) or found.get("kind") != _KIND:
            raise self._refusal("is not a sweep store")
        if found.get("format") != FORMAT:
            raise self._refusal(f"has format {found.get('format')}, and this lindflow reads format {FORMAT}")
        if found.get("grid") != header["grid"]:
            raise self._refusal(
                f"belongs to a different sweep: its grid, of shape {found.get('axes')}, has other values"
            )
        if found.get("function") != header["function"]:
            raise self._refusal("belongs to a different sweep: the function, the model or the tag has changed")
        end = len(first)
        for number, line in enumerate(self._file, 2):
            if not line.endswith(b"\n"):  # cut short by a kill
                self._file.truncate(end)
                break
            try:
                index, outcome = json.loads(line)
                decoded = (
                    outcome if isinstance(outcome, str) else {name: _decode(item) for name, item in outcome.items()}
                )
                self.outcomes[range(size).index(index)] = decoded
            except (ValueError, TypeError, KeyError, AttributeError):
                raise ModelError(
                    f"store {self._path}, line {number}: is damaged. Delete that line to run its point again."
                ) from None
            end += len(line)
        if not first.endswith(b"\n"):
            self._file.write(b"\n")

    def _append(self, record: Any) -> None:
        self._file.write(self._encode(record).encode() + b"\n")
        self._file.flush()

    def add(self, index: int, outcome: Outcome) -> None:
        self._append([index, outcome])
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def close(self) -> None:
        del _open_here[self._key]
        with self._file:
            os.fsync(self._file.fileno())
