"""Running points: in this process, or in batches on an executor."""

import os
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from lindflow._errors import LindflowError, ModelError
from lindflow._sweep.points import Function, Grid, Outcome, Unstorable, evaluate
from lindflow._sweep.threads import limited_threads

_BATCH_SECONDS = 0.2


def in_this_process(
    function: Function, grid: Grid, indices: list[int], threads: int | None
) -> Generator[tuple[int, Outcome]]:
    with limited_threads(function, threads) as limited:
        for index in indices:
            yield index, evaluate(limited, grid.point(index))


def _run_batch(
    function: Function, points: list[dict[str, Any]], threads: int, driver: int
) -> tuple[list[Outcome], float]:
    outcomes = []
    with limited_threads(function, threads, in_worker=os.getpid() != driver) as limited:
        start = time.perf_counter()
        for point in points:
            outcomes.append(evaluate(limited, point))
            if isinstance(outcomes[-1], Unstorable):
                break
    return outcomes, (time.perf_counter() - start) / len(outcomes)


def _adapted(executor: Any) -> tuple[Callable[..., Future[Any]], Callable[[], int]]:
    """How to submit to it, and how to ask for its number of workers, which on a cluster may change."""
    if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):  # a Dask client
        return executor.get_executor(pure=False).submit, lambda: sum(executor.nthreads().values())
    if not callable(getattr(executor, "submit", None)):
        raise ModelError(
            f"executor must be a concurrent.futures executor or a Dask client, got {type(executor).__name__}"
        )
    return executor.submit, lambda: getattr(executor, "_max_workers", None) or max(64, os.cpu_count() or 1)


def on_executor(
    executor: Any, function: Function, grid: Grid, indices: list[int], threads: int
) -> Generator[tuple[int, Outcome]]:
    """Outcomes as they arrive. Batches grow until they take a fifth of a second, and shrink again towards the end."""
    submit, count_workers = _adapted(executor)
    waiting = deque(indices)
    suspects: list[list[int]] = []  # batches that were on a dying worker; they run alone, so that the blame is sure
    running: dict[Future[Any], list[int]] = {}
    batch_size, workers, counted = 1, 1, -float("inf")
    try:
        while waiting or suspects or running:
            if time.monotonic() - counted > 2:
                workers, counted = max(1, count_workers()), time.monotonic()
            alone = bool(suspects) and not running
            batches = [suspects.pop()] if alone else []
            while waiting and not (suspects or alone) and len(running) + len(batches) <= 2 * workers:
                batches.append([waiting.popleft() for _ in range(min(batch_size, 1 + len(waiting) // (3 * workers)))])
            for batch in batches:
                running[submit(_run_batch, function, [*map(grid.point, batch)], threads, os.getpid())] = batch
            for future in sorted(wait(running, None if alone else 2, FIRST_COMPLETED).done, key=_has_failed):
                batch = running.pop(future)
                if not _has_failed(future):
                    outcomes, seconds = future.result()
                    batch_size = max(1, min(4 * len(batch), int(_BATCH_SECONDS / max(seconds, 1e-6))))
                    yield from zip(batch, outcomes)
                elif future.cancelled() or type(future.exception()).__name__ != "KilledWorker":
                    future.result()
                elif len(batch) > 1 or not alone:
                    suspects += filter(None, (batch[::2], batch[1::2]))
                else:
                    yield batch[0], "KilledWorker: every worker that tried this point died"
    except Exception as error:
        raise LindflowError(
            f"The executor failed ({type(error).__name__}: {error}). A process pool needs a function defined at the "
            "top level of a module, and cannot replace a worker that dies. With store=, the finished points are kept."
        ) from error
    finally:
        for future in running:
            future.cancel()


def _has_failed(future: Future[Any]) -> bool:
    return future.cancelled() or future.exception() is not None
