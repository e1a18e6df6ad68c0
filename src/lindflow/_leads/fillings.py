"""How full a terminal is at each energy, and differences of that which keep their digits."""

import math
from typing import NamedTuple

import numpy as np

from lindflow._types import Array


class Energies(NamedTuple):
    """ω = anchor + offset, which resolves what one double cannot."""

    anchor: Array
    offset: Array
    height: Array  # an imaginary part, for the sites alone

    @staticmethod
    def at(values: Array) -> "Energies":
        return Energies(values, np.zeros(len(values)), np.zeros(len(values)))

    def above(self, origin: float) -> Array:
        return (self.anchor - origin) + self.offset


class Level(NamedTuple):
    """The same occupation at every energy."""

    occupation: float
    sign: int  # −1 for fermions

    def exponent(self, energies: Energies) -> Array:
        ratio = 1 / self.occupation + self.sign if self.occupation > 0 else math.inf
        return np.full(len(energies.anchor), math.log(ratio) if ratio > 0 else -math.inf)

    def filled(self, energies: Energies) -> tuple[Array, Array]:
        """f and 1 ± f."""
        occupation = np.full(len(energies.anchor), self.occupation)
        return occupation, 1 + self.sign * occupation


class Thermal(NamedTuple):
    chemical_potential: float
    temperature: float
    sign: int

    def exponent(self, energies: Energies) -> Array:
        """(ω − μ) / T."""
        excess = energies.above(self.chemical_potential)
        return excess / self.temperature if self.temperature else np.copysign(np.inf, excess)

    def filled(self, energies: Energies) -> tuple[Array, Array]:
        """f and 1 ± f. Bosons have no states below μ, and there f is 0."""
        exponent = self.exponent(energies)
        if self.sign < 0:
            return 1 / (1 + np.exp(exponent)), 1 / (1 + np.exp(-exponent))
        occupation = np.where(exponent > 0, 1 / np.expm1(exponent), 0.0)
        return occupation, 1 + occupation


Filling = Level | Thermal


def difference(a: Filling, b: Filling, energies: Energies) -> Array:
    """f_a − f_b."""
    if a == b:
        return np.zeros(len(energies.anchor))
    if isinstance(a, Level) and isinstance(b, Level):
        return np.full(len(energies.anchor), a.occupation - b.occupation)
    if isinstance(a, Thermal) and isinstance(b, Thermal) and a.temperature and b.temperature:
        heating = a.exponent(energies) * (a.temperature - b.temperature)
        gap = (heating + (a.chemical_potential - b.chemical_potential)) / b.temperature
    else:
        gap = b.exponent(energies) - a.exponent(energies)
    (own, own_room), (other, other_room) = a.filled(energies), b.filled(energies)
    forward, backward = own * other_room, other * own_room
    return np.where((np.abs(gap) < 1) & (forward > 0) & (backward > 0), backward * np.expm1(gap), forward - backward)


def differences(fillings: tuple[Filling, ...], energies: Energies) -> Array:
    """f_a − f_b for all pairs, as (a, b, energies)."""
    result = np.zeros((len(fillings), len(fillings), len(energies.anchor)))
    for a, filling in enumerate(fillings):
        for b in range(a):
            result[a, b] = difference(filling, fillings[b], energies)
            result[b, a] = -result[a, b]
    return result
