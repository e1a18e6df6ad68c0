"""Telling words from damaged numbers, and so titles and labels from data."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from lindflow._files.cells import Row

_MISSING = ("na", "n/a", "n.a.", "n.d.", "null", "none", "missing", "tbd", "-", "--", "—", "?")
_DAMAGED_ENTRY = re.compile(r"\W+$|[-+][^\W\d]|[Pp]i\b|π|[¼-¾⅐-⅞]|[A-Z]\w*\[[-0-9]|\w\.[0-9]|(?i:true|false)$")
_NUMBER = re.compile(r"(?<![\w^])(?<![^\W\d]-)(?<![\^{]-)(?<!\^[({])(?<!\^\(-)[0-9]")  # not E1, cm-1 or cm^-1
_PROSE = re.compile(
    r"\b[0-9]{4}-[0-9]{2}-[0-9]{2}(T\S+)?|\b[0-9]{1,2}([./])[0-9]{1,2}\2[0-9]{2,4}\b|\b[0-9]{1,2}(:[0-9]{2})+\b"
    r"|\b1/(?=[^\W\d])|\b[123]D\b|^[0-9]+-element\b|\([0-9]{4}\)"
    r"|\b(?i:at|of|for|from|in|on|with|table|figure|fig\.|page|run|sample|version) [0-9][0-9.]*"
)
_NUMBERED_NAME = re.compile(r"[^\W\d][^\s0-9]* ([0-9]+)(?!\S)")


def is_word(cell: str) -> bool:
    """Text that was not meant to be a number."""
    return not re.match(r"[-+(]*[0-9.]", cell) or bool(
        re.search(r"[^\W\d]{3}|^[0-9]+[A-Za-z]\w*$|^[0-9]{4}-[0-9]{2}-[0-9]{2}", cell)
    )


def are_counts(values: Sequence[Any]) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …"""
    return len(values) > 1 and values[0] in (0, 1) and all(value == values[0] + k for k, value in enumerate(values))


def are_distinct_whole(values: Sequence[Any]) -> bool:
    whole = all(value is not None and value.imag == 0 and value.real >= 0 and value.real % 1 == 0 for value in values)
    return whole and len(set(values)) == len(values)


def are_labels(values: Sequence[Any]) -> bool:
    """Whether these could number sites: they rise, or have three digits like the numbers of pigments."""
    return are_distinct_whole(values) and (
        all(a.real < b.real for a, b in pairwise(values)) or all(value.real >= 100 for value in values)
    )


def are_alike(names: Sequence[str]) -> bool:
    """Whether these belong to one series, as A, B, C or Chl1, Chl2 do."""
    if all(len(name) == 1 for name in names):
        return all(ord(b) == ord(a) + 1 for a, b in pairwise(names))
    return len({re.sub("[0-9]+", "0", name) for name in names}) == 1 and len(set(names)) == len(names)


def _without_numbered_names(text: str) -> str:
    """Take out a series such as `BChl 1 BChl 2`."""
    numbers = [int(digits[:18]) for digits in _NUMBERED_NAME.findall(text)]
    return _NUMBERED_NAME.sub("name", text) if len(numbers) > 1 and are_labels(numbers) else text


def may_be_data(cells: Sequence[str]) -> bool:
    """Whether these cells hold a value, however it is decorated, or stand in for one."""
    filled = [cell for cell in cells if cell]
    if any(cell.lower() in _MISSING for cell in filled[:2]) and len(filled) <= 2:
        return True
    if len(filled) == 1 and _DAMAGED_ENTRY.match(filled[0]):
        return True
    return bool(_NUMBER.search(_without_numbered_names(_PROSE.sub(" ", " ".join(filled)))))


def is_title(row: Row, width: int) -> bool:
    """Mostly words. That is enough above a whole square matrix, which has no room for another row."""
    words = [cell for cell, value in zip(row.cells, row.values) if value is None and cell]
    numbers = [value for value in row.values if value is not None]
    if not any(map(is_word, words)) or words[0].lower() in _MISSING:
        return False
    if len(words) > len(numbers):
        return True
    return len(row.cells) != width and are_labels(numbers) and len(numbers) in (1, len(words))
