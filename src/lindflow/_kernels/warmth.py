"""The first jobs after installing: compiling a kernel takes seconds, and a small job is done sooner without it."""

from collections.abc import Callable
from typing import Any

COMPILE_SECONDS = 10.0

_allowance = 2.0  # seconds of doing without, after which a process is taken to be at real work
_ready: set[Callable[..., Any]] = set()


def worth_compiling(seconds_without: float, kernel: Callable[..., Any]) -> bool:
    """False only while this kernel has never been compiled here, and doing without kernels has cost little in all."""
    global _allowance
    if kernel in _ready or seconds_without > _allowance:
        return True
    from lindflow._kernels.compile import is_cached

    if is_cached(kernel):
        _ready.add(kernel)
        return True
    _allowance -= seconds_without
    return False
