"""Refusal of work that is too large, before any of it is done."""

from contextlib import suppress
from functools import cache
from pathlib import Path

from lindflow._errors import TooLargeError

_ALWAYS_FITS = 2**28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
LONGEST_SECONDS = 2 * 3600.0


@cache
def memory_limit() -> int:
    """Bytes of memory in this machine, or in the container or address space that confines the process."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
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
