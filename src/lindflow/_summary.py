"""Short summaries of systems and results, for terminals and notebooks."""

import html
from typing import Any

import numpy as np

from lindflow._types import Array

_LONGEST_LIST = 12


def plain(text: str) -> str:
    """A name that a user chose, with control characters spelt out so that they cannot drive a terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def abridged(values: Array, spec: str = ".6g") -> str:
    if len(values) <= _LONGEST_LIST:
        return ", ".join(format(value, spec) for value in values)
    return f"{abridged(values[:3], spec)}, ..., {abridged(values[-3:], spec)}"


def tabulated(title: str, rows: list[tuple[str, str]]) -> str:
    rows = [(plain(label), plain(value)) for label, value in rows]
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join([title, *(f"  {label:<{width}}  {value}" for label, value in rows)])


class Summarised:
    """Prints as a title and a table of labelled values."""

    __slots__ = ()

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return tabulated(*self._summary())

    def _repr_html_(self) -> str:
        # Notebooks typeset whatever stands between dollar signs, except inside <pre>.
        return f"<pre>{html.escape(repr(self))}</pre>"


def extended(summarised: Summarised, more: list[tuple[str, str]]) -> str:
    """Its summary with further rows, in one table."""
    title, rows = summarised._summary()  # noqa: SLF001
    return tabulated(title, rows + more)


def span(values: Any) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
