"""The command line: parse, call, print."""

import atexit
import gc
import io
import os
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from lindflow._cli.flags import as_command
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


class _Commands(click.Group):
    """Imports only the command that was named, so that the others do not slow its start."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        return as_command(getattr(import_module(f"lindflow._cli.{_MODULES[cmd_name]}"), cmd_name))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:  # a factorisation may still be running on a side thread, which an exit waits for
            print("Interrupted.", file=sys.stderr, flush=True)
            os._exit(130)


@click.group(
    cls=_Commands,
    commands=[click.Command(name) for name in _MODULES],  # names to suggest after a typo
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, message="lindflow %(version)s", default=False, help="Show the version.")
def application() -> None:
    """Quantum transport through open tight-binding systems."""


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
            application(_with_whole_pairs(sys.argv[1:]), prog_name="lindflow")
    except LindflowError as error:
        print("Error:", *map(plain, str(error).splitlines()), file=sys.stderr)
        sys.exit(2)
