"""A progress bar on standard error that appears only once work has proved long."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

from lindflow._limits import within_own_limits

T = TypeVar("T")
_DELAY_SECONDS = 1.0
_screen = threading.Lock()  # held by the outermost task, so that nested work draws no second bar


class Task:
    """Counts finished work; `total` is None where the amount is not known ahead."""

    def __init__(self, label: str, total: float | None) -> None:
        self._label, self._total, self._done = label, total, 0.0
        self._bar: Any = None

    def advance(self, amount: float = 1.0) -> None:
        self._done += amount
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done)

    def show(self) -> None:
        from rich import console, progress

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(text_format_no_percentage="step {task.completed:.0f}"),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        bar.add_task(self._label, total=self._total, completed=int(self._done))
        bar.start()
        self._bar = bar

    def hide(self) -> None:
        if self._bar is not None:
            self._bar.stop()


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Task]:
    task = Task(label, total)
    on_terminal = sys.stderr is not None and sys.stderr.isatty() and os.environ.get("LINDFLOW_PROGRESS") != "0"
    if not (on_terminal and _screen.acquire(blocking=False)):
        yield task
        return
    timer = threading.Timer(_DELAY_SECONDS, task.show)
    try:
        timer.start()
        yield task
    finally:
        timer.cancel()
        timer.join()
        task.hide()
        _screen.release()


def interruptible(function: Callable[[Any], T], matrix: Any) -> T:
    """Factorise a large matrix on a side thread: LAPACK ignores Ctrl-C, but the waiting thread does not."""
    if len(matrix) < 1000:
        return function(matrix)
    outcome: Future[T] = Future()
    function = within_own_limits(function)

    def run() -> None:
        try:
            outcome.set_result(function(matrix))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()
