"""Holding the BLAS libraries to a number of threads.

Some keep one limit for the process: OpenBLAS as NumPy's wheels bring it. Others keep one for each calling thread: MKL,
OpenBLAS built on OpenMP, and Apple's Accelerate.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, NamedTuple

from lindflow._limits import own_limits

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_lock = threading.Lock()
_counts: list[int] = []  # one for each caller that is inside
_originals: list[int] = []  # the process's limits before the first of them came


class _Accelerate:
    """threadpoolctl does not know it. From macOS 15 on, a thread may choose between one thread and all."""

    def __init__(self) -> None:
        library = ctypes.CDLL(_ACCELERATE)
        self._is_single, self._set_single = library.BLASGetThreading, library.BLASSetThreading

    def get_num_threads(self) -> int:
        return 1 if self._is_single() else max(2, os.cpu_count() or 2)

    def set_num_threads(self, count: int) -> None:
        self._set_single(int(count == 1))


class _Libraries(NamedTuple):
    per_process: list[Any]
    per_thread: list[Any]
    none: Any  # a controller that selects no library


def _is_per_thread(library: Any) -> bool:
    on_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return library.internal_api == "mkl" or (on_openmp and sys.platform != "win32")  # whose OpenMP has one limit


@cache
def _libraries() -> _Libraries:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    controller = ThreadpoolController()
    libraries = _Libraries([], [], controller.select(user_api=[]))
    for library in controller.select(user_api="blas").lib_controllers:
        (libraries.per_thread if _is_per_thread(library) else libraries.per_process).append(library)
    if sys.platform == "darwin":
        with suppress(OSError, AttributeError):
            libraries.per_thread.append(_Accelerate())
    return libraries


def _set(libraries: list[Any], counts: list[int]) -> None:
    for library, count in zip(libraries, counts):
        library.set_num_threads(count)


@contextmanager
def _in_control() -> Iterator[list[Any]]:
    """Once a thread has limited OpenBLAS, threadpoolctl ignores all others until that thread leaves a `with` block.

    This one selects no library, so leaving it hands control back and undoes nothing.
    """
    with _lock, _libraries().none.limit():
        yield _libraries().per_process


@contextmanager
def _in_this_process(count: int) -> Iterator[None]:
    """The strictest caller wins, and the last to leave restores the original."""
    with _in_control() as libraries:
        if not _counts:
            _originals[:] = [library.get_num_threads() for library in libraries]
        _counts.append(count)
        _set(libraries, [min(_counts)] * len(libraries))
    try:
        yield
    finally:
        with _in_control() as libraries:
            _counts.remove(count)
            _set(libraries, [min(_counts)] * len(libraries) if _counts else _originals)


@contextmanager
def _in_this_thread(count: int) -> Iterator[None]:
    if not (libraries := _libraries().per_thread):
        yield
        return
    before = [library.get_num_threads() for library in libraries]
    token = own_limits.set(partial(_in_this_thread, count))
    try:
        _set(libraries, [count] * len(libraries))
        yield
    finally:
        _set(libraries, before)
        own_limits.reset(token)


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Holds for this thread and for those that lindflow starts for it, and with some libraries for all others too."""
    with _in_this_process(count), _in_this_thread(count):
        yield
