"""Holding a sweep's function to a number of threads: those of BLAS, of lindflow's kernels and of its own Numba code."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lindflow._kernels.blas import blas_threads
from lindflow._kernels.threads import thread_limit
from lindflow._sweep.points import Function


def _numba_has_threads() -> bool:
    try:
        return bool(sys.modules["numba"].threading_layer())
    except (KeyError, AttributeError, ValueError):  # not imported, being imported by another thread, or not started
        return False


@contextmanager
def limited_threads(function: Function, count: int | None, in_worker: bool = False) -> Iterator[Function]:
    """Gives the function to call meanwhile.

    Limiting Numba starts its threading layer, which fixes multiprocessing's start method and, with GNU OpenMP, aborts
    the parallel loops of processes forked later. In the user's own process it therefore waits for other code to
    start the layer.
    """
    if count is None:
        yield function
        return
    with ExitStack() as stack:
        stack.callback(thread_limit.reset, thread_limit.set(count))
        stack.enter_context(blas_threads(count))
        holds_numba = False

        def limited(**point: Any) -> Any:
            nonlocal holds_numba
            if not holds_numba and (in_worker or _numba_has_threads()):
                import numba

                stack.callback(numba.set_num_threads, numba.get_num_threads())
                numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
                holds_numba = True
            return function(**point)

        yield limited
