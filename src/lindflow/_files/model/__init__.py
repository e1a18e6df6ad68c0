"""Model files: text → content → description → system.

A *description* is a file's content as a dict, with the files that it names read in. Sweep stores keep its fingerprint,
so it holds a key only where the file or the command line has set it.
"""

import os

from lindflow._files.matrix import as_path
from lindflow._files.model.description import build, read_description
from lindflow._files.model.parameters import place_of, takes_integers, with_values
from lindflow._files.model.syntax import parse_value
from lindflow._files.model.values import Description, Sources, within
from lindflow._model.system import System

__all__ = [
    "Description",
    "Sources",
    "build",
    "load",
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
        ModelError: If the file, or one that it names, is not valid.
        TooLargeError: If it declares more than 10⁷ sites.
    """
    file = as_path(path)
    description = read_description(file)
    with within(file):
        return build(description)
