"""lindflow sweep."""

import os
import signal
import sys
import threading
import warnings
from contextlib import ExitStack
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, amplitude_parts, command, required_period
from lindflow._cli.flags import Option
from lindflow._errors import LindflowError, ModelError
from lindflow._files import model as models
from lindflow._files.results import Result
from lindflow._fluctuations.averages import averages
from lindflow._model import checks
from lindflow._model.system import network_of
from lindflow._summary import plain

_MOST_ROWS_SHOWN = 60
_MOST_WORKERS_ON_WINDOWS = 61  # what a process pool can wait for there
_ON_A_SITE = ("population", "amplitude_real", "amplitude_imag")
_AXIS_FORMS = "NAME=A,B,C or NAME=FIRST:LAST:COUNT or NAME=FIRST:LAST:COUNT:log"


def _listed(name: str, text: str) -> list[Any]:
    """Numbers, or else words, which the model judges."""
    words = text.split(",")
    if all(word.isidentifier() and word.lower() not in ("nan", "inf", "infinity") for word in words):
        return words
    numbers = [*map(float, words)]
    if not np.isfinite(numbers).all():
        raise ValueError
    if not models.takes_integers(name):
        return numbers
    return [round(Fraction(word)) if number.is_integer() else number for word, number in zip(words, numbers)]


def _spaced(name: str, text: str) -> list[Any]:
    first, last, count, *scale = text.split(":")
    if scale not in ([], ["log"]) or not 0 < int(count) <= 1_000_000:
        raise ValueError
    with np.errstate(invalid="raise"):
        spaced = (np.geomspace if scale else np.linspace)(float(first), float(last), int(count))
    if not np.isfinite(spaced).all():
        raise ValueError
    numbers = [float(f"{value:.14g}") for value in spaced]
    if not models.takes_integers(name):
        return numbers
    if scale or abs(spaced).max() < 1e14:
        return [*map(round, numbers)]
    start, step = Fraction(first), (Fraction(last) - Fraction(first)) / max(1, int(count) - 1)  # floats merge seeds
    return [round(start + k * step) for k in range(int(count))]


def _axis(text: str) -> tuple[str, list[Any]]:
    name, _, values = text.rpartition("=")
    try:
        if not name:
            raise ValueError
        return name, list(dict.fromkeys((_spaced if ":" in values else _listed)(name, values)))
    except (ValueError, FloatingPointError):
        hint = ", and a log axis cannot reach 0" * text.endswith(":log")
        raise ModelError(f"--over takes {_AXIS_FORMS}{hint}; got {text!r}") from None


def _currents(
    description: models.Description, rtol: float, site: int | None = None, /, realisation: int = 0, **values: Any
) -> dict[str, Any]:
    description = models.with_values(description, values)
    system, drive, period = models.build_driven({**description, "seed": description.get("seed", 0) + realisation})
    if drive:
        run = lf.periodic_state(system, drive, required_period(period), points=2, rtol=rtol)
        return {"current": [run.transferred(name)[-1] / period for name in network_of(system).link_names]}
    is_free_of_initial = network_of(system).leads and site is None  # bound states change no current
    state = lf.steady_state(system, 0 if is_free_of_initial else None, rtol=rtol)
    found: dict[str, Any] = {"current": [state.current(name) for name in network_of(system).link_names]}
    if site is not None:
        (place,) = checks.site_indices("--site", site, system.size)
        found |= {"population": state.populations[place], **amplitude_parts(state.amplitudes[place])}
    return found


def _end_with_driver() -> None:
    """Makes a worker exit quietly on Ctrl-C, and when the driver is killed."""
    from multiprocessing import parent_process

    def watch() -> None:
        if driver := parent_process():
            driver.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def _executor(stack: ExitStack, workers: int | None, scheduler: str | None) -> Any:
    if workers and scheduler:
        raise ModelError("give --workers or --scheduler, not both")
    if workers:
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        workers = min(workers, _MOST_WORKERS_ON_WINDOWS) if sys.platform == "win32" else workers
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")  # the only hold on Accelerate before macOS 15
        return stack.enter_context(ProcessPoolExecutor(workers, get_context("spawn"), _end_with_driver))
    if scheduler is None:
        return None
    try:
        from distributed import Client

        return stack.enter_context(Client(scheduler, timeout=10))
    except ImportError:
        raise LindflowError("--scheduler needs Dask: install lindflow's extra [dask].") from None
    except (OSError, ValueError) as error:
        raise ModelError(f"no Dask scheduler answers at {scheduler!r}: {error}") from None


def _text_table(header: list[str], rows: list[list[Any]]) -> str:
    shown = [header, *rows[:_MOST_ROWS_SHOWN]]
    cells = [[f"{value:.6g}" if isinstance(value, float) else plain(str(value)) for value in row] for row in shown]
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in cells]
    if len(rows) > _MOST_ROWS_SHOWN:
        lines.append(f"... and {len(rows) - _MOST_ROWS_SHOWN:,} more rows; write them with --out")
    return "\n".join(lines)


def _report(dataset: Any, names: list[str], axes: dict[str, list[Any]], shown: str) -> Report:
    currents = dataset["current"].rename(current_dim_0="reservoir").assign_coords(reservoir=names)
    quantities = averages(currents, "realisation") if "realisation" in currents.dims else {"current": currents}
    shape = next(iter(quantities.values())).shape
    labels = [*axes.values(), names]
    for name in _ON_A_SITE:
        if name in dataset:
            quantities[name] = dataset[name].mean({"realisation"} & {*currents.dims}, skipna=False)
    header = [*axes, "reservoir", *quantities]
    columns = [np.broadcast_to(each.values.reshape(*shape[:-1], -1), shape) for each in quantities.values()]
    rows = [
        [*(axis[k] for axis, k in zip(labels, at)), *(float(column[at]) for column in columns)]
        for at in np.ndindex(shape)
    ]
    document = {"grid": axes, "reservoirs": names, **{name: each.values for name, each in quantities.items()}}
    everything = {**quantities, "current": currents, **currents.coords}
    if "failure" in dataset:
        everything["failure"] = messages = dataset["failure"].astype(str)
        document["failures"] = [
            {
                "point": {name: messages[name].values[k] for name, k in zip(messages.dims, at)},
                "message": messages.values[tuple(at)],
            }
            for at in np.argwhere(messages.values != "")
        ]
    variables = {
        name.replace("/", "_"): ([dim.replace("/", "_") for dim in each.dims], each.values)
        for name, each in everything.items()
    }

    def draw(figure: Any) -> None:
        values = currents.sel(reservoir=shown, drop=True).rename(f"current {shown}")
        lf.plot.sweep(values, figure.subplots(), average="realisation" if axes and "mean" in quantities else None)

    return Report(_text_table(header, rows), Result(document, header, rows, variables), draw)


@command
def sweep(
    model: Model,
    over: Annotated[list[str] | None, Option(metavar="AXIS", help=f"{_AXIS_FORMS}. May be repeated.")] = None,
    realisations: Annotated[int, Option(min=1, help="Disorder realisations at each point.")] = 1,
    reservoir: Annotated[str | None, Option(metavar="NAME", help="The one to plot.  [default: the first]")] = None,
    store: Annotated[Path | None, Option(metavar="FILE", help="Keep points, to resume or extend.")] = None,
    retry_failed: Annotated[bool, Option("--retry-failed", help="Run the store's failed points again.")] = False,
    workers: Annotated[int | None, Option(min=1, max=1024, help="Run on this many local processes.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    rtol: Rtol = 1e-8,
    site: Annotated[int | None, Option(help="Also give this site's population and amplitude.")] = None,
) -> Report:
    """The currents of the reservoirs, the pump and the pairing over a grid of parameters, averaged over disorder.

    A parameter is any single value of the model, such as length, dephasing or disorder, or one reservoir's, such as
    left.rate. With a drive, each current is the mean over a period at long times.
    """
    from lindflow._sweep.identity import essentials, fingerprint

    axes = dict(map(_axis, over or ()))
    if len({models.place_of(model.description, name) for name in axes}) < len(over or ()):
        raise ModelError("--over names a parameter twice")
    if not axes and realisations == 1:
        raise ModelError("nothing to sweep: give --over or --realisations")
    description = model.description
    if realisations > 1 and not (description.get("disorder") or "disorder" in axes):
        raise ModelError("--realisations needs --disorder, or every realisation is the same")
    first = Model(models.with_values(description, {name: values[0] for name, values in axes.items()}), model.file)
    drive, _ = first.take_drive()
    if drive and site is not None:
        raise ModelError("--site needs a steady state, and this model has a drive; lindflow periodic gives populations")
    names, shown = list(network_of(first.system).link_names), first.reservoir(reservoir)
    checks.choice("reservoir", shown, names)
    asked = [] if site is None else [site]
    grid: dict[str, Any] = axes | ({"realisation": range(realisations)} if realisations > 1 else {})
    with ExitStack() as stack, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        dataset = lf.sweep(
            partial(_currents, description, rtol, *asked),
            grid,
            _executor(stack, workers, scheduler),
            store,
            tag=fingerprint(["currents", essentials(description), names, rtol, *asked]),
            retry_failed=retry_failed,
        )
    if "current" not in dataset:
        raise LindflowError(f"Every point failed. The first: {dataset['failure'].values.flat[0]}")
    for warning in caught:
        print(f"Warning: {warning.message}", file=sys.stderr)
    return _report(dataset, names, axes, shown)
