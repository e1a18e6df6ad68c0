"""What every command shares: the options that give a model, and those that deliver a result."""

import functools
import inspect
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, TypeVar

from lindflow._cli.flags import Argument, Option
from lindflow._errors import ModelError
from lindflow._files import model as models
from lindflow._files.matrix import OPTIONS, read, read_matrix
from lindflow._files.results import SUFFIXES, Result, atomic, check_target, jsonable, write_result
from lindflow._files.text import parse_number
from lindflow._lazy import lazy
from lindflow._model.drives import DriveTerms
from lindflow._model.system import System
from lindflow._types import Link

T = TypeVar("T")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
Rtol = Annotated[float, Option(help="Relative error allowed.")]
PAIRED_FLAGS = ("--rate", "--occupation")
_Pair = tuple[float, float] | None


@dataclass
class Model:
    description: models.Description
    file: Path | None
    reading: dict[str, Any] = field(default_factory=dict)  # the options of the matrix reader

    def _built(self, build: Callable[[models.Description], T]) -> T:
        if self.file is None:
            return build(self.description)
        with models.within(self.file):
            return build(self.description)

    @lazy
    def system(self) -> System:
        """Refuses a model with a drive, unless the command has taken that."""
        return self._built(models.build)

    def take_drive(self) -> tuple[DriveTerms, float | None]:
        """The terms and their period."""
        vars(self)["system"], drive, period = self._built(models.build_driven)
        return drive, period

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
            return read(Path(text), **self.reading)


@dataclass
class Report:
    summary: str
    result: Result
    draw: Callable[[Any], object]  # onto a Matplotlib figure


def required_period(period: float | None) -> float:
    if period is None:
        raise ModelError(
            "the drives of this model have no common period. Each needs period or frequency, in the ratio of small "
            "whole numbers to all digits."
        )
    return period


def amplitude_parts(amplitudes: Any) -> dict[str, Any]:
    """For the formats that have no complex numbers."""
    return {"amplitude_real": amplitudes.real, "amplitude_imag": amplitudes.imag}


def _shared_options(
    file: Annotated[Path | None, Argument("MODEL", "A TOML model file. Flags override it.")] = None,
    length: Annotated[int | None, Option(help="Sites of the chain, or cells along x.")] = None,
    J: Annotated[float | None, Option("--J", help="Twice the hopping.  [default: 1]")] = None,
    rate: Annotated[_Pair, Option(metavar="LEFT [RIGHT]", help="Rates of the chain's ends.  [default: 1]")] = None,
    occupation: Annotated[_Pair, Option(metavar="LEFT [RIGHT]", help="Their occupations.  [default: 1 0]")] = None,
    dephasing: Annotated[str | None, Option(metavar="NUMBER|FILE", help="Dephasing rate.  [default: 0]")] = None,
    onsite: Annotated[str | None, Option(metavar="NUMBER|FILE", help="On-site energies.  [default: 0]")] = None,
    disorder: Annotated[float | None, Option(metavar="W", help="Add random on-site energies within ±W/2.")] = None,
    seed: Annotated[int | None, Option(help="Seed of the disorder.  [default: 0]")] = None,
    statistics: Annotated[str | None, Option(metavar="boson|fermion", help="[default: boson]")] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="Any other parameter, such as flux=0.1. May be repeated."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the summary.")] = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw to a .png, .pdf or .svg file.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write to a .csv, .json or .nc file.")] = None,
) -> None:
    """Its signature is added to every command's."""


def _reading_options() -> list[inspect.Parameter]:
    """A flag for each keyword of the matrix reader."""
    flags = []
    for name, text in OPTIONS.items():
        default = inspect.signature(read_matrix).parameters[name].default
        kind: Any = bool if default is False else str | None
        annotation = Annotated[kind, Option(f"--{name}", help=text)]
        flags.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation))
    return flags


def _values(flags: dict[str, Any], settings: list[str], description: models.Description) -> dict[str, Any]:
    """What the flags and --set give, by parameter."""
    values = list(flags.items())
    for name in flags:
        try:
            models.place_of(description, name)
        except ModelError:
            advice = (
                f"use --set NAME.{name}=VALUE with a reservoir's name" if f"--{name}" in PAIRED_FLAGS else "drop it"
            )
            raise ModelError(f"--{name} describes a chain, and the model file gives none; {advice}") from None
    for setting in settings:
        name, is_split, text = setting.partition("=")
        if not is_split:
            raise ModelError(f"--set takes NAME=VALUE, got {setting!r}")
        values.append((name.strip(), models.parse_value(text.strip())))
    if len({models.place_of(description, name) for name, _ in values}) < len(values):
        raise ModelError("--set names a parameter that is already given")
    return dict(values)


def _model(file: Path | None, flags: dict[str, Any], sources: models.Sources, over: list[str]) -> Model:
    settings = flags.pop("settings", [])
    if file is None and "length" not in flags and not any("length=" in each for each in (*over, *settings)):
        raise ModelError("give a model file, or a chain with --length")
    description = {"chain": {"length": 1}, "reservoirs": {}} if file is None else models.read_description(file, sources)
    values = {
        name: sources.value(name.rpartition(".")[2], value)
        for name, value in _values(flags, settings, description).items()
    }
    return Model(models.with_values(description, values), file, dict(sources.options))


def save_figure(path: Path, draw: Callable[[Any], object], size: tuple[float, float] | None = None) -> None:
    """In the style for journals, and one column wide unless `size` or `draw` says otherwise."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context("lindflow.plot.journal"), atomic(path) as temporary:
        figure = Figure(figsize=size, layout="compressed")
        draw(figure)
        figure.savefig(temporary)


def command(function: Callable[..., Report]) -> Callable[..., None]:
    """Turns `function(model, its own options)` into a command with the shared options."""
    shared = inspect.signature(_shared_options).parameters
    own = list(inspect.signature(function).parameters.values())[1:]

    @functools.wraps(function)
    def run(file: Path | None, as_json: bool, plot: Path | None, out: Path | None, **options: Any) -> None:
        for target, suffixes in ((plot, PICTURE_SUFFIXES), (out, SUFFIXES)):
            if target is not None:
                check_target(target, suffixes)
        flags = {name: value for name in shared if (value := options.pop(name, None)) is not None}
        sources = models.Sources(Path(), {name: value for name in OPTIONS if (value := options.pop(name))})
        model = _model(file, flags, sources, options.get("over") or [])
        if options.get("interaction") is not None:  # read like the model's own numbers, and guarded like them
            options["interaction"] = sources.value("interaction", options["interaction"])
        given = options.get("initial") or options.get("populations")
        if sources.options and not sources.named and parse_number(given or "0") is not None:
            raise ModelError(f"--{min(sources.options)} says how to read a file of numbers, and none is named")
        for name in filter(None, [file, *sources.named, options.get("store"), given]):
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

    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*shared.values(), *own, *_reading_options())]
    parameters.sort(key=lambda each: each.name in ("as_json", "plot", "out"))
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run
