"""The reservoir whose jumps are counted."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lindflow._equation.arithmetic import diagonal_matrix, doubles, like, total
from lindflow._equation.quadratic import Equation
from lindflow._model.network import Network
from lindflow._model.support import ALWAYS
from lindflow._types import Array, Sparse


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
    """Its channels. The arrays hold doubles, or FLINT numbers where those are in use.

    Weights w for the channels stand for the matrix rows† diag(w) mixing rows. A matrix of rates goes into `mixing` as
    it is, and leaves its channels the rate 1. A gain of bosons has a negative rate and the occupation −1.
    """

    sites: Array  # of a collective mode, one of those that it acts on
    rates: Array
    occupations: Array
    sign: int  # ε: +1 for bosons, −1 for fermions
    inlets: Array  # the number of each one's contact or inlet
    rows: Sparse | None = None  # None if the system has contacts alone
    mixing: Sparse | None = None  # None for the identity

    @classmethod
    def every_bath(cls, network: Network, sign: int) -> "Counted":
        sites, rates, occupations, _ = network.contacts
        if network.terms <= ALWAYS:
            return cls(sites, rates, occupations, sign, np.arange(len(sites)))
        rows, matrix, occupations, inlets = Equation(network).channels
        rows.eliminate_zeros()
        used = np.flatnonzero((np.diff(rows.indptr) > 0) & (abs(matrix).sum(axis=1) > 0))
        rates, mixing = matrix.diagonal().real, None
        if tables := [len(sites) + k for k, bath in enumerate(network.collectives) if bath.rates.ndim > 1]:
            is_mixed = np.isin(inlets, tables)
            rates = np.where(is_mixed, np.where(occupations < 0, -1.0, 1.0), rates)
            mixing = (diagonal_matrix(rates * is_mixed) @ matrix + diagonal_matrix(1.0 - is_mixed))[used][:, used]
        return cls(
            rows.indices[rows.indptr[used]], rates[used], occupations[used], sign, inlets[used], rows[used], mixing
        )

    def only(self, chosen: Array) -> "Counted":
        sites, rates, occupations, inlets = (each[chosen] for each in (*self[:3], self.inlets))
        rows = None if self.rows is None else self.rows[chosen]
        mixing = None if self.mixing is None else self.mixing[chosen][:, chosen]
        return Counted(sites, rates, occupations, self.sign, inlets, rows, mixing)

    def doubled(self) -> "Counted":
        """The same channels on a, and then on a†."""
        from scipy.sparse import block_diag

        sites, rates, occupations, inlets = (np.tile(each, 2) for each in (*self[:3], self.inlets))
        matrices = (None if each is None else block_diag([each, each.conj()], "csr") for each in self[-2:])
        return Counted(sites, rates, occupations, self.sign, inlets, *matrices)

    def unsigned(self) -> "Counted":
        """With which every sum gives the size of its terms."""
        rows, mixing = (None if each is None else abs(each) for each in self[-2:])
        return self._replace(rows=rows, mixing=mixing)

    def seen(self, values: Array) -> Array:
        """rows @ values."""
        return values[self.sites] if self.rows is None else total([(self.rows, values)])

    def mixed(self, values: Array) -> Array:
        """mixing @ values."""
        return values if self.mixing is None else total([(self.mixing, values)])

    def _dense_rows(self) -> Array:
        assert self.rows is not None
        rows: Array = like(self.rates, self.rows.toarray())
        return rows

    def matrix(self, weights: Array, size: int) -> Array:
        """What these weights stand for."""
        if self.rows is None or not len(weights):
            result: Array = like(self.rates, np.zeros((size, size)))
            np.add.at(result, (self.sites, self.sites), weights)
            return result
        return total([(self.rows.conj().T.tocsr(), weights[:, None] * self.mixed(self._dense_rows()))])

    def norms(self) -> Array | int:
        """Each channel's part of the trace of that matrix, for the weight 1."""
        return 1 if self.rows is None else (self.mixed(rows := self._dense_rows()) * rows.conj()).sum(axis=1)

    def populations(self, spdm: Array) -> Array:
        """And of the trace of its product with an SPDM."""
        if self.rows is None:
            return spdm.diagonal()[self.sites]
        return (self.mixed(self.seen(spdm)) * self._dense_rows().conj()).sum(axis=1)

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
        return (self.gain * (self.norms() + self.sign * populations) + self.loss * populations).sum()

    def gross_rate(self, populations: Array) -> float:
        """The size of the terms in `jump_rate`. Beside a nearly full fermion site it is far above their sum."""
        terms = self.gain * (self.norms() + populations) + self.loss * populations
        return float(np.abs(doubles(terms)).sum())
