"""The one way in which kernels are compiled."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba

from lindflow._errors import LindflowError
from lindflow._kernels.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

_caches: dict[Callable[..., Any], KernelCache] = {}


def kernel(function: F) -> F:
    """Compile on first use, releasing the GIL, and cache on disk wherever Numba finds a writable folder."""
    if numba.config.DISABLE_JIT:
        return _refusing(function)
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    compiled._cache = _caches[compiled] = KernelCache(function)  # noqa: SLF001  (Numba has no public way)
    return cast(F, compiled)


def inlined(function: F) -> F:
    """A helper that is pasted into its callers, so that their loops vectorise."""
    return cast(F, numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True)(function))


def is_cached(compiled: Any) -> bool:
    """Whether a kernel has machine code for this processor, in memory or on disk.

    Good for estimating time: the code may be for other types of arguments than the next call's.
    """
    if compiled not in _caches:
        return False
    return bool(compiled.signatures) or _caches[compiled].has_code(compiled.targetctx.codegen())


def _refusing(function: F) -> F:
    @wraps(function)
    def refuse(*_: Any, **__: Any) -> None:
        raise LindflowError(
            "This needs a compiled kernel, and NUMBA_DISABLE_JIT is set. The kernels use processor instructions that "
            "Python lacks, so unset it."
        )

    return cast(F, refuse)
