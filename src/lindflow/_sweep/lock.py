"""A file that one sweep has to itself."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_WINDOWS_BYTE = 2**31 - 2  # a lock there bars reading too, so it lies beyond the content
_held: dict[str, BinaryIO] = {}


class InUse(Exception):
    """Another sweep has the file."""


def _set_lock(file: BinaryIO, wanted: bool) -> None:
    """It belongs to this handle. `lockf`'s belongs to the process, and is lost when any handle on the file closes."""
    if sys.platform == "win32":
        import msvcrt

        os.lseek(file.fileno(), _WINDOWS_BYTE, os.SEEK_SET)
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if wanted else msvcrt.LK_UNLCK, 1)
        finally:
            os.lseek(file.fileno(), 0, os.SEEK_SET)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if wanted else fcntl.LOCK_UN)


def _let_go_after_fork() -> None:
    """A forked worker shares the handles, and would keep the locks of a driver that was killed."""
    for file in _held.values():
        with open(os.devnull, "r+b") as nothing:
            os.dup2(nothing.fileno(), file.fileno(), inheritable=False)
    _held.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_let_go_after_fork)


@contextmanager
def exclusive(path: Path) -> Iterator[BinaryIO]:
    """The file, created if need be, and open for reading and appending."""
    if path.exists() and not path.is_file():
        raise OSError(0, "it is not a regular file")
    key = os.path.realpath(path)
    with path.open("a+b") as file:
        if _held.setdefault(key, file) is not file:
            raise InUse
        try:
            try:
                _set_lock(file, True)
            except (BlockingIOError, PermissionError):
                raise InUse from None
            except OSError:
                pass  # some cluster file systems have no locks
            yield file
        finally:
            _held.pop(key, None)
            with suppress(OSError):
                _set_lock(file, False)
