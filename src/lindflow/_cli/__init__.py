"""The command line: parse, call, print."""

import atexit
import gc
import io
import os
import sys
import warnings
from importlib import import_module
from typing import Annotated

import typer

from lindflow._errors import LindflowError
from lindflow._summary import plain
from lindflow._version import __version__

_MODULES = {
    "steady": "steady",
    "gradient": "gradient",
    "evolve": "dynamics",
    "periodic": "dynamics",
    "spectrum": "dynamics",
    "emission": "emission",
    "coherence": "emission",
    "transmission": "leads",
    "distribution": "fluctuations",
    "cumulants": "fluctuations",
    "entropy": "information",
    "sweep": "sweep",
    "paper": "paper",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"lindflow {__version__}")
        raise typer.Exit


def _lindflow(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Quantum transport through open tight-binding systems."""


def _application(arguments: list[str]) -> typer.Typer:
    """With the one command that was named, so that the others do not slow its start."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_lindflow)
    for name in arguments[:1] if set(arguments[:1]) & _MODULES.keys() else _MODULES:
        app.command()(getattr(import_module(f"lindflow._cli.{_MODULES[name]}"), name))
    return app


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _with_whole_pairs(arguments: list[str]) -> list[str]:
    """One number after --rate stands for both ends. The parser only knows flags with a fixed number of values."""
    from lindflow._cli.common import PAIRED_FLAGS

    whole = []
    for before, argument, after in zip(["", *arguments], arguments, [*arguments[1:], ""]):
        flag, _, first = (before, "", argument) if before in PAIRED_FLAGS else argument.partition("=")
        is_alone = flag in PAIRED_FLAGS and first and not _is_number(after)
        whole += [argument, first] if is_alone else [argument]
    return whole


def main() -> None:
    """Exits with 2 and one message if the question is bad or cannot be answered, and with 130 after Ctrl-C."""
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    atexit.register(gc.freeze)  # nor need the exit look for any
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name in the model may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print("Warning:", plain(str(message)), file=sys.stderr)
            _application(sys.argv[1:])(_with_whole_pairs(sys.argv[1:]), prog_name="lindflow")
    except LindflowError as error:
        print("Error:", *map(plain, str(error).splitlines()), file=sys.stderr)
        sys.exit(2)
    except SystemExit as stop:
        if stop.code == 130:  # a factorisation may still be running on a side thread, which a normal exit waits for
            print("Interrupted.", file=sys.stderr, flush=True)
            os._exit(130)
        raise
