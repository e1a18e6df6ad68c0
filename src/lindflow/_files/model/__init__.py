"""Model files: text → content → description → system.

A *description* is a file's content as a dict, with the files that it names read in. Sweep stores keep its fingerprint,
so it holds a key only where the file or the command line has set it.
"""

import os

from lindflow._files.matrix import as_path
from lindflow._files.model.description import build, build_driven, read_description
from lindflow._files.model.parameters import place_of, takes_integers, with_values
from lindflow._files.model.syntax import parse_value
from lindflow._files.model.values import Description, Sources, within
from lindflow._model.drives import DriveTerms
from lindflow._model.system import System

__all__ = [
    "Description",
    "Sources",
    "build",
    "build_driven",
    "load",
    "load_driven",
    "parse_value",
    "place_of",
    "read_description",
    "takes_integers",
    "with_values",
    "within",
]


def load(path: str | os.PathLike[str]) -> System:
    """Read a system from a TOML model file.

    Args:
        path: The model file. The files that it names are found relative to it.

    Raises:
        ModelError: If the file, or one that it names, is not valid; or if it has a drive, which needs `load_driven`.
        TooLargeError: If it declares more than 10⁷ sites.
    """
    file = as_path(path)
    description = read_description(file)
    with within(file):
        return build(description)


def load_driven(path: str | os.PathLike[str]) -> tuple[System, DriveTerms, float | None]:
    """Read a system and its drive from a TOML model file, as `load` does.

    Returns:
        `system, drive, period`, for `evolve` and `periodic_state`; they need no `breaks` with this drive. The period is
        that of all the terms together, or None if they have none.
    """
    file = as_path(path)
    description = read_description(file)
    with within(file):
        return build_driven(description)
