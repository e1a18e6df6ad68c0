"""What this process may use, and the refusal of work that is too large, before any of it is done."""

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from lindflow._errors import TooLargeError

T = TypeVar("T")
R = TypeVar("R")

_ALWAYS_FITS = 2**28
LONGEST_SECONDS = 2 * 3600.0

# Applies the limits that hold for this thread alone to another thread that works for it.
own_limits: ContextVar[Callable[[], AbstractContextManager[None]] | None] = ContextVar("own_limits", default=None)


def within_own_limits(function: Callable[[T], R]) -> Callable[[T], R]:
    """The function, made fit to be handed to another thread."""
    if (limits := own_limits.get()) is None:
        return function

    def limited(argument: T) -> R:
        with limits():
            return function(argument)

    return limited


@cache
def core_limit() -> int:
    """The cores of this machine, or the fewer that a container's or a job's quota pays for."""
    from lindflow._cgroups import cpu_quotas

    return min([os.cpu_count() or 1, *map(math.ceil, cpu_quotas())])


@cache
def memory_limit() -> int:
    """Bytes of memory in this machine, or in the container, job or address space that confines the process."""
    import psutil

    from lindflow._cgroups import memory_limits

    limits = [psutil.virtual_memory().total, *memory_limits()]
    with suppress(AttributeError):  # not every platform has this limit
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def fits_in_memory(size: float) -> bool:
    return size <= _ALWAYS_FITS or size <= memory_limit()


def require_memory(size: float, job: str, advice: str = "Use a smaller system.") -> None:
    if not fits_in_memory(size):
        raise TooLargeError(
            f"{job} needs {size / 2**30:,.1f} GiB of memory, and there are {memory_limit() / 2**30:.1f} GiB. {advice}"
        )


def require_time(seconds: float, job: str, advice: str) -> None:
    if seconds > LONGEST_SECONDS:
        raise TooLargeError(f"{job} would take about {seconds / 3600:.2g} hours. {advice}")
