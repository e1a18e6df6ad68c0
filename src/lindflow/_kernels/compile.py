"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, releasing the GIL, and cache on disk wherever Numba finds a writable folder."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(F, numba.njit(**options)(function))


def inlined(function: F) -> F:
    """A helper that is pasted into its callers, so that their loops vectorise."""
    return cast(F, numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True)(function))
