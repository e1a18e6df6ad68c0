"""What every command shares: the options that give a model, and those that deliver a result."""

import functools
import inspect
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from lindflow._errors import ModelError
from lindflow._files import model as models
from lindflow._files.results import SUFFIXES, Result, atomic, check_target, jsonable, write_result
from lindflow._lazy import lazy
from lindflow._model.system import System
from lindflow._types import Link

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
Rtol = Annotated[float, typer.Option(help="Relative error allowed.")]
_Pair = tuple[float, float] | None


@dataclass
class Model:
    description: models.Description
    file: Path | None

    @lazy
    def system(self) -> System:
        if self.file is None:
            return models.build(self.description)
        with models.within(self.file):
            return models.build(self.description)

    def reservoir(self, name: str | None) -> str:
        """The one named, or else the first."""
        if name is None and not self.system.reservoirs:
            raise ModelError("this model has no reservoirs")
        return next(iter(self.system.reservoirs)) if name is None else name

    def link(self, text: str | None) -> Link:
        if text is None or text in self.system.reservoirs:
            return self.reservoir(text)
        try:
            start, end = map(int, text.replace(",", " ").split())
        except ValueError:
            return text
        return start, end

    def initial(self, text: str) -> Any:
        """A number, or the name of a file with populations or an SPDM."""
        try:
            return float(text)
        except ValueError:
            from lindflow._files.matrix import read

            return read(Path(text))


@dataclass
class Report:
    summary: str
    result: Result
    draw: Callable[[Any], object]  # onto a Matplotlib figure


def _shared_options(
    file: Annotated[Path | None, typer.Argument(metavar="MODEL", help="A TOML model file. Flags override it.")] = None,
    length: Annotated[int | None, typer.Option(help="Sites of the chain.")] = None,
    J: Annotated[float | None, typer.Option("--J", help="Twice the hopping.  [default: 1]")] = None,
    rate: Annotated[_Pair, typer.Option(metavar="LEFT RIGHT", help="Reservoir rates.  [default: 1 1]")] = None,
    occupation: Annotated[_Pair, typer.Option(metavar="LEFT RIGHT", help="Their occupations.  [default: 1 0]")] = None,
    dephasing: Annotated[str | None, typer.Option(metavar="NUMBER|FILE", help="Dephasing rate.  [default: 0]")] = None,
    onsite: Annotated[str | None, typer.Option(metavar="NUMBER|FILE", help="On-site energies.  [default: 0]")] = None,
    disorder: Annotated[
        float | None, typer.Option(metavar="W", help="Add random on-site energies within ±W/2.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Seed of the disorder.  [default: 0]")] = None,
    statistics: Annotated[str | None, typer.Option(metavar="boson|fermion", help="[default: boson]")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the summary.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw to a .png, .pdf or .svg file.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write to a .csv, .json or .nc file.")] = None,
) -> None:
    """Its signature is added to every command's."""


def _model(file: Path | None, flags: dict[str, Any], length_is_swept: bool) -> Model:
    given = {name: value for name, value in flags.items() if value is not None}
    if file is None and "length" not in given and not length_is_swept:
        raise ModelError("give a model file, or a chain with --length")
    description = {"chain": {"length": 1}, "reservoirs": {}} if file is None else models.read_description(file)
    if "chain" not in description and (for_chains := given.keys() & {"length", "J", "rate", "occupation"}):
        raise ModelError(f"--{min(for_chains)} describes a chain, but {file} gives a hamiltonian")
    values = {name: models.resolved(name, value, Path()) for name, value in given.items()}
    return Model(models.with_values(description, values), file)


def save_figure(path: Path, draw: Callable[[Any], object], size: tuple[float, float] = (6.0, 4.0)) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    draw(figure)
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=200)


def command(function: Callable[..., Report]) -> Callable[..., None]:
    """Turns `function(model, its own options)` into a command with the shared options."""
    shared = inspect.signature(_shared_options).parameters
    own = list(inspect.signature(function).parameters.values())[1:]

    @functools.wraps(function)
    def run(file: Path | None, as_json: bool, plot: Path | None, out: Path | None, **options: Any) -> None:
        for target, suffixes in ((plot, PICTURE_SUFFIXES), (out, SUFFIXES)):
            if target is not None:
                check_target(target, suffixes)
        flags = {name: options.pop(name) for name in shared if name in options}
        model = _model(file, flags, any("length=" in axis for axis in options.get("over") or ()))
        inputs = [options.get("store"), options.get("initial"), flags["dephasing"], flags["onsite"]]
        for name in filter(None, inputs if file is None else [*inputs, file, *models.named_files(file)]):
            if os.path.realpath(name) in (os.path.realpath(target) for target in (plot, out) if target):
                raise ModelError(f"{name} is an input of this command, and would be overwritten; choose another name")
        report = function(model, **options)
        try:
            if out is not None:
                write_result(out, report.result, model.description)
        finally:
            print(json.dumps(jsonable(report.result.document)) if as_json else report.summary)
        if plot is not None:
            save_figure(plot, report.draw)

    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*shared.values(), *own)]
    parameters.sort(key=lambda each: each.name in ("as_json", "plot", "out"))
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
