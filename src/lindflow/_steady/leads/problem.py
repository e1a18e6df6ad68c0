"""What a method is asked about a system with leads, and what it returns."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._types import Array

T = TypeVar("T")

SMALLEST_ERROR = 1e-300


class Question(NamedTuple):
    """All reservoirs' currents, one's energy current, all populations, all bond currents, or a block of ρ."""

    kind: Literal["currents", "energy", "populations", "bonds", "block"]
    owner: int = -1
    origin: float = 0.0  # of the energy
    sites: tuple[int, ...] = ()


class Unreached(NamedTuple):
    dark: int
    bound: int  # states outside the band of every lead
    occupation: float | None  # of all those


class Problem(NamedTuple):
    network: Network
    rtol: float
    unreached: Unreached
    question: Question
    memory: dict[Any, Any]  # what methods have found for earlier questions

    @property
    def terms(self) -> frozenset[Term]:
        return self.network.terms | {Term.DARK_MODES} if self.unreached.dark else self.network.terms

    def remembered(self, key: Any, find: Callable[[], T]) -> T:
        if key not in self.memory:
            self.memory[key] = find()
        return self.memory[key]


class Found(NamedTuple):
    values: Array
    errors: Array
    scales: Array | float = 0.0  # of the terms that may have cancelled

    def is_right(self, rtol: float, atol: float = 0.0) -> Array:
        return self.errors <= np.maximum(rtol * np.abs(self.values), atol)

    def may_vanish(self, rtol: float) -> Array:
        return (np.abs(self.values) <= self.errors) & (self.errors <= rtol * self.scales)

    def or_better(self, other: "Found") -> "Found":
        is_better = (other.errors < self.errors) | np.isnan(self.errors)
        values, errors = (np.where(is_better, new, old) for new, old in zip(other[:2], self[:2]))
        return Found(values, errors, np.fmax(self.scales, other.scales))
