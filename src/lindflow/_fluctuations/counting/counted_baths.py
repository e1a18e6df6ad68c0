"""The reservoir whose jumps are counted."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lindflow._model.network import Network
from lindflow._types import Array


class Uncertain(NamedTuple):
    values: Array
    errors: Array  # absolute


def from_either_side(is_own: Array, series: Callable[[Array], Iterator[Uncertain]]) -> Iterator[Uncertain]:
    """The Taylor coefficients of θ in rising accuracy, given those for any choice of baths.

    What one reservoir gives, the others take. If they are empty, their count has no terms that cancel.
    """
    own = series(is_own)
    yield from itertools.islice(own, 1)
    for values, errors in itertools.islice(series(~is_own), 1):
        yield Uncertain(values * (-1.0) ** np.arange(1, len(values) + 1), errors)
    yield from own


class Counted(NamedTuple):
    """Its baths. The arrays hold doubles, or FLINT numbers where those are in use."""

    sites: Array
    rates: Array
    occupations: Array
    sign: int  # ε: +1 for bosons, −1 for fermions

    @classmethod
    def every_bath(cls, network: Network, sign: int) -> "Counted":
        return cls(network.contacts.sites, network.contacts.rates, network.contacts.occupations, sign)

    def only(self, contacts: Array) -> "Counted":
        return Counted(self.sites[contacts], self.rates[contacts], self.occupations[contacts], self.sign)

    def widened(self) -> "Counted":
        from lindflow._kernels.precision.multiprecision import widened

        return self._replace(rates=widened(self.rates), occupations=widened(self.occupations))

    @property
    def gain(self) -> Array:
        return self.rates * self.occupations

    @property
    def loss(self) -> Array:
        return self.rates * (1 + self.sign * self.occupations)

    def coefficients(self, power: int) -> tuple[Array, Array]:
        """Of s^power in P = gain·(eˢ − 1), and in εP + M with M = loss·(e⁻ˢ − 1), where large occupations cancel."""
        combined = -self.rates if power % 2 else self.rates * (1 + 2 * self.sign * self.occupations)
        return self.gain / math.factorial(power), combined / math.factorial(power)

    def jump_rate(self, populations: Array) -> float:
        """Jumps in both directions, per unit time."""
        return (self.gain * (1 + self.sign * populations) + self.loss * populations).sum()

    def gross_rate(self, populations: Array) -> float:
        """The size of the terms in `jump_rate`. Beside a nearly full fermion site it is far above their sum."""
        return float(sum(abs(complex(term)) for term in self.gain * (1 + populations) + self.loss * populations))
