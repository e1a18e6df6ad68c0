"""Error control: numbers that carry their uncertainty, and a solver's way of saying no."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lindflow._types import EPS, Array

PATIENCE_SECONDS = 300.0
"""How long a second try with more digits may take."""

UNDERFLOW = 1e-280
"""Below this share of the bias, a population or a current has no relative accuracy."""


class Declined(Exception):
    """A solver cannot give a trustworthy answer for this network; the argument says why."""


class Estimate(NamedTuple):
    value: float
    error: float  # absolute

    @property
    def relative_error(self) -> float:
        return self.error / abs(self.value) if self.value else math.inf if self.error else 0.0

    def times(self, factor: float) -> "Estimate":
        return Estimate(factor * self.value, abs(factor) * self.error)


def summed(terms: Iterable[Sequence[float]]) -> Estimate:
    values, error = [], 0.0
    for term in terms:
        values.append(term[0])
        error += term[1] + EPS * abs(term[0])
    return Estimate(math.fsum(values) if math.isfinite(error) else math.nan, error)


def shake(change: Array, generator: np.random.Generator) -> None:
    """Adds rounding to a doubled step, in place. Or a mode slower than rounding may stand still in every run alike."""
    change += change * generator.uniform(-EPS, EPS, change.shape)
