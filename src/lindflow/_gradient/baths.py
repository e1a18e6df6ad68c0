"""A system's rates and occupations as two flat lists of parameters, the rates that are zero included."""

import math
from typing import Any, NamedTuple

import numpy as np

from lindflow._kernels.precision.twofold import two_sum
from lindflow._lazy import lazy
from lindflow._model.baths import Gain, Lead, Reservoir, mode_count
from lindflow._model.matrices import is_sparse
from lindflow._model.system import System
from lindflow._types import Array


class Taps(NamedTuple):
    """The baths on single sites. Those with a positive rate are the network's contacts, in their order."""

    sites: Array
    rates: Array
    occupations: Array
    counted: Array
    rate_slots: Array  # places in the lists of parameters
    occupation_slots: Array


class Block(NamedTuple):
    """A bath with modes or a matrix of rates, or a gain of bosons, which has the rate −γ and the occupation −1."""

    owner: int
    sites: Array
    rows: Array  # the modes on those sites; with a matrix of rates, the identity
    rates: Array
    occupations: Array
    counted: bool
    rate_slots: Array  # shaped like the rates
    occupation_slots: Array

    def in_modes(self, matrix: Any) -> Any:
        """l X l† for each mode l, or the Hermitian part of X for a matrix of rates. X is `Bounded`, or of balls."""
        if self.rates.ndim > 1:
            return (matrix + matrix.conj().T) * 0.5
        return ((self.rows @ matrix) * self.rows.conj()).sum(1)

    def derivatives(self, response: Any, product: Any) -> tuple[Any, Any, Any]:
        """λ in the modes, and the derivatives by their signed rates and their occupations.

        Takes λ and λ (n̄ − ρ) on the sites, where n̄ is that of the first mode.
        """
        response, by_rate = self.in_modes(response), self.in_modes(product)
        if self.rates.ndim > 1:
            return response, by_rate, (response * self.rates.T).sum(1)
        for excess in two_sum(self.occupations, -self.occupations[0]):
            by_rate = by_rate + response * excess
        return response, by_rate, response * self.rates


class Parameters:
    """One list, with a slot for each number that the baths were given."""

    def __init__(self) -> None:
        self.count = 0
        self._places: dict[str, tuple[int, tuple[int, ...]]] = {}

    def add(self, name: str | None, given: Any, modes: int) -> Array:
        """The slot of each mode, or of each element of a matrix. Slots without a name are not parameters."""
        start, shape = self.count, () if isinstance(given, float) else np.shape(given)
        if name is not None:
            self._places[name] = start, shape
        self.count += math.prod(shape)
        return np.arange(start, self.count).reshape(shape) if shape else np.full(modes, start)

    @lazy
    def named(self) -> Array:
        """Whether each slot is a parameter."""
        named = np.zeros(self.count, bool)
        for start, shape in self._places.values():
            named[start : start + math.prod(shape)] = True
        return named

    def by_name(self, values: Array) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, (start, shape) in self._places.items():
            own = values[start : start + math.prod(shape)].reshape(shape)
            found[name] = (own if own.imag.any() else own.real).copy() if shape else float(own.real)
        return found


class Baths:
    def __init__(self, system: System, counted: Any) -> None:
        """`counted` is the name of the reservoir whose current is asked for, if any."""
        self.rates, self.occupations = Parameters(), Parameters()
        self.blocks: list[Block] = []
        columns = []
        for owner, (name, bath) in enumerate(system.reservoirs.items()):
            count, sites = mode_count(bath), np.array(bath.sites, ndmin=1) % system.size
            is_counted = isinstance(counted, str) and name == counted
            if isinstance(bath, Lead):  # all its rates are zero, or it would have been refused
                continue
            occupation = bath.occupation if isinstance(bath, Reservoir) else 1.0
            rates = bath.rate if isinstance(bath.rate, np.ndarray) else np.full(count, bath.rate)
            occupations = np.full(count, occupation)
            slots = (
                self.rates.add(name, bath.rate, count),
                self.occupations.add(name if isinstance(bath, Reservoir) else None, occupation, count),
            )
            sign = -1.0 if isinstance(bath, Gain) and system.statistics == "boson" else 1.0
            if sign > 0 and bath.modes is None and rates.ndim == 1:
                columns.append((sites, rates, occupations, np.full(count, is_counted), *slots))
                continue
            modes: Any = np.eye(count) if bath.modes is None else bath.modes
            rows = modes.toarray() if is_sparse(modes) else modes
            self.blocks.append(Block(owner, sites, rows, sign * rates, sign * occupations, is_counted, *slots))
        none = [np.empty(0, kind) for kind in (int, float, float, bool, int, int)]
        self.taps = Taps(*map(np.concatenate, zip(none, *columns)))

    def within(self, sites: Array) -> tuple[Taps, tuple[Block, ...]]:
        """Those on one connected part with these rising sites, in its numbering."""
        taps = Taps(*(column[np.isin(self.taps.sites, sites)] for column in self.taps))
        blocks = []
        for block in self.blocks:
            if (inside := np.isin(block.sites, sites)).any():
                block = block._replace(sites=np.searchsorted(sites, block.sites[inside]), rows=block.rows[:, inside])
                if block.rates.ndim > 1:
                    square = np.ix_(inside, inside)
                    block = block._replace(rates=block.rates[square], rate_slots=block.rate_slots[square])
                    block = block._replace(
                        occupations=block.occupations[inside], occupation_slots=block.occupation_slots[inside]
                    )
                blocks.append(block)
        return taps._replace(sites=np.searchsorted(sites, taps.sites)), tuple(blocks)
