"""Click commands from annotated functions.

Typer does this job, but importing it and Pydantic takes a fifth of a short run.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import get_args, get_origin

import click


@dataclass(frozen=True)
class Option:
    flag: str | None = None  # by default from the parameter's name
    help: str = ""
    metavar: str | None = None
    min: int | None = None
    max: int | None = None


@dataclass(frozen=True)
class Argument:
    metavar: str
    help: str


def _parameter(parameter: inspect.Parameter) -> click.Parameter:
    name, default, (kind, about) = parameter.name, parameter.default, get_args(parameter.annotation)
    if isinstance(kind, UnionType):
        (kind,) = set(get_args(kind)) - {NoneType}
    if is_repeated := get_origin(kind) is list:
        (kind,) = get_args(kind)
    kind = click.Path(path_type=Path) if kind is Path else get_args(kind) or kind
    if isinstance(about, Argument):
        if default is parameter.empty:
            return click.Argument([name], type=kind, metavar=about.metavar)
        return click.Argument([name], required=False, default=default, type=kind, metavar=f"[{about.metavar}]")
    return click.Option(
        [about.flag or f"--{name.replace('_', '-')}", name],
        type=kind if about.min is None else click.IntRange(about.min, about.max),
        default=default,
        show_default=kind is not bool,
        is_flag=kind is bool or None,
        multiple=is_repeated,
        metavar=about.metavar,
        help=about.help,
        callback=(lambda _, __, values: list(values or ()) or None) if is_repeated else None,
    )


def as_command(function: Callable[..., None]) -> click.Command:
    """Each parameter is `Annotated` with an `Option` or an `Argument`."""
    parameters = inspect.signature(function).parameters.values()
    described = [get_args(each.annotation)[1] for each in parameters]
    arguments = [f"{each.metavar}: {each.help}" for each in described if isinstance(each, Argument)]
    text = "\n\n".join([inspect.getdoc(function) or "", *arguments])
    return click.Command(function.__name__, callback=function, params=[*map(_parameter, parameters)], help=text)
