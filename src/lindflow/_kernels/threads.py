"""Threads for kernels that release the GIL.

Numba's own parallel loops are not used: depending on the backend they abort when entered from two threads or after a
fork, which sweeps do. Work is cut into the same pieces for any number of threads, so results do not depend on it.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from lindflow._limits import core_limit, within_own_limits
from lindflow._progress import progress

T = TypeVar("T")
R = TypeVar("R")

thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def thread_count() -> int:
    return thread_limit.get() or _default_count()


def _default_count() -> int:
    """Numba's default follows the cores that the process may run on, but not its quota of their time."""
    import numba

    count = int(numba.config.NUMBA_NUM_THREADS)
    return count if "NUMBA_NUM_THREADS" in os.environ else min(count, core_limit())


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Keyed by the process, because threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="lindflow")


def in_parallel(function: Callable[[T], R], pieces: Sequence[T], label: str) -> Iterator[R]:
    """The results in order. Few pieces are in flight at once, which bounds the memory and lets Ctrl-C through."""
    if len(pieces) == 1:
        yield function(pieces[0])
        return
    workers, handed_over = thread_count(), within_own_limits(function)
    pending: deque[Future[R]] = deque()
    with progress(label, len(pieces)) as task:
        for piece in pieces:
            if workers == 1:
                yield function(piece)
            else:
                pending.append(
                    _pool(workers, os.getpid()).submit(copy_context().run, handed_over, piece)
                )  # np.errstate
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            task.advance()
        while pending:
            yield pending.popleft().result()


def slices(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
