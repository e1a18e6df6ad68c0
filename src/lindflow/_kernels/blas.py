"""Holding the BLAS libraries to a number of threads."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_counts: list[int] = []  # one for each caller that is inside
_limiters: list[Any] = []  # the first caller's, which knows the original limits


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def _in_control() -> Iterator[None]:
    """Once a thread has limited OpenBLAS, threadpoolctl ignores all others until that thread leaves a `with` block.

    This one selects no library, so leaving it hands control back and undoes nothing.
    """
    with _lock, _controller().select(user_api=[]).limit():
        yield


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """The limit is global to the process: the strictest caller wins, and the last to leave restores the original."""
    with _in_control():
        _counts.append(count)
        limiter = _controller().limit(limits=min(_counts), user_api="blas")
        if not _limiters:
            _limiters.append(limiter)
    try:
        yield
    finally:
        with _in_control():
            _counts.remove(count)
            if _counts:
                _controller().limit(limits=min(_counts), user_api="blas")
            else:
                _limiters.pop().restore_original_limits()
