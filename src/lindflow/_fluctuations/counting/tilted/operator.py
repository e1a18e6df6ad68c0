"""Operators of the form

    𝓐X = hX + Xh† + Σ_j (α_j a†_j X a_j + β_j a_j X a†_j − ½ κ_j [n_j, [n_j, X]]) + c X,       h = Σ h_ij a†_i a_j

on Hermitian X that conserve the particle number, up to a cut-off. A vector holds Re X + Im X for each number in turn.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lindflow._fluctuations.many_body.sectors import dimension
from lindflow._kernels.precision.double_double import add_sparse_product
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._types import Array, Sparse


class Coefficients(NamedTuple):
    """FLINT numbers, or their places in a table."""

    real: Array  # Re h
    imaginary: Array  # Im h
    raising: Array  # α
    lowering: Array  # β
    half_dephasing: Array  # κ/2
    constant: Array  # c, of shape (1,)

    @classmethod
    def places(cls, size: int) -> "Coefficients":
        real, imaginary, *rest = np.split(np.arange(2 * size**2 + 3 * size + 1), np.cumsum([size**2] * 2 + [size] * 3))
        return cls(real.reshape(size, size), imaginary.reshape(size, size), *rest)

    def plus(self, factor: Any, other: "Coefficients") -> "Coefficients":
        return Coefficients(*(own + added * factor for own, added in zip(self, other)))

    def table(self) -> Array:
        return double_doubles(np.concatenate([part.ravel() for part in self]))


def double_doubles(numbers: Array) -> Array:
    high = numbers.astype(float)
    return np.stack([high, (numbers - high).astype(float)])


def unknown_count(size: int, cutoff: int, sign: int) -> int:
    return sum(dimension(size, particles, sign) ** 2 for particles in range(cutoff + 1))


def operator_memory(network: Network, unknowns: int) -> float:
    """Bytes for the operator in its several forms, and for an iteration with it."""
    entries = 25 + network.bond_count * (2 if np.iscomplexobj(network.matrix) else 1)
    return unknowns * (60.0 * entries + 1200)


class _Sector:
    """The states of one particle number. Matrix elements are kept exactly, as their squares with their signs."""

    def __init__(self, size: int, particles: int, sign: int, below: "_Sector | None") -> None:
        choose = itertools.combinations_with_replacement if sign > 0 else itertools.combinations
        self.states = {sites: index for index, sites in enumerate(choose(range(size), particles))}
        self.occupations = np.zeros((len(self.states), size), np.int32)
        # a†_j takes state b of the sector below to targets[j, b].
        self.targets, self.squares = np.zeros((2, size, len(below.states) if below else 0), np.int32)
        for sites, index in self.states.items():
            for site in set(sites):
                assert below is not None
                place, count = sites.index(site), sites.count(site)
                origin = below.states[sites[:place] + sites[place + 1 :]]
                self.occupations[index, site] = count
                self.targets[site, origin], self.squares[site, origin] = index, sign**place * count
        start = below.places.max() + 1 if below else 0
        self.places: Array = np.arange(start, start + len(self.states) ** 2, dtype=np.int32).reshape(
            len(self.states), -1
        )

    def hop(self, i: int, j: int) -> tuple[Array, Array, Array]:
        """The rows, columns and squares of a†_i a_j."""
        possible = np.flatnonzero(self.squares[i] * self.squares[j])
        return self.targets[i, possible], self.targets[j, possible], (self.squares[i] * self.squares[j])[possible]

    def modes(self, hamiltonian: Array, is_conserved: Array) -> tuple[Array, Array]:
        """Eigenvectors and energies. Degenerate ones are not mixed across the occupations that H conserves."""
        whole, basis = np.zeros((2, *self.places.shape), hamiltonian.dtype)
        for i, j in zip(*np.nonzero(hamiltonian)):
            rows, columns, squares = self.hop(i, j)
            whole[rows, columns] += hamiltonian[i, j] * _roots(squares)
        energies = np.zeros(len(whole))
        groups = np.unique(self.occupations * is_conserved, axis=0, return_inverse=True)[1].ravel()
        for group in range(groups.max() + 1):
            members = np.flatnonzero(groups == group)
            energies[members], basis[np.ix_(members, members)] = np.linalg.eigh(whole[np.ix_(members, members)])
        return basis, energies


def _roots(squares: Array) -> Array:
    return np.copysign(np.sqrt(np.abs(squares)), squares)


class FockSpace:
    """The pattern of such operators for one network. A table of coefficients makes it a matrix."""

    def __init__(self, network: Network, cutoff: int) -> None:
        self.network, self.cutoff = network, cutoff
        self.sectors = [_Sector(network.size, 0, network.exchange_sign, None)]
        for particles in range(1, cutoff + 1):
            self.sectors.append(_Sector(network.size, particles, network.exchange_sign, self.sectors[-1]))
        self.populations = np.concatenate([sector.places.diagonal() for sector in self.sectors])
        self.size = int(self.populations[-1]) + 1
        self._modes: dict[bytes, list[tuple[Array, Array]]] = {}

    def modes(self, is_pinned: Array) -> list[tuple[Array, Array]]:
        """For each sector, the eigenvectors and the energies of H without the bonds of these sites."""
        if (key := is_pinned.tobytes()) not in self._modes:
            kept = np.outer(~is_pinned, ~is_pinned) | np.eye(len(is_pinned), dtype=bool)
            self._modes[key] = [sector.modes(self.network.centred() * kept, is_pinned) for sector in self.sectors]
        return self._modes[key]

    def jump(self, site: int) -> Sparse:
        """X ↦ a†Xa on one site. Its transpose is X ↦ aXa†."""
        table = np.zeros((2, Coefficients.places(self.network.size).constant[0] + 1))
        table[0, Coefficients.places(self.network.size).raising[site]] = 1.0
        return self.matrix(table)

    def _terms(self, sector: _Sector, below: _Sector | None) -> Iterator[tuple[Any, Any, Any, Any]]:
        network, places, kinds = self.network, sector.places, Coefficients.places(self.network.size)
        yield places, places, kinds.constant, 1
        hamiltonian = network.centred()
        for i, j in zip(*np.nonzero(hamiltonian - np.diag(hamiltonian.diagonal()))):
            rows, columns, squares = sector.hop(i, j)
            for own, other, side in ((places, places.T, 1), (places.T, places, -1)):
                if hamiltonian[i, j].imag:
                    yield own[rows], own[columns], kinds.real[i, j], squares[:, None]
                if hamiltonian[i, j].real:
                    yield own[rows], other[columns], kinds.imaginary[i, j], side * squares[:, None]
        for j, counts in enumerate(sector.occupations.T):
            difference = counts[:, None] - counts
            if np.ptp(network.onsite):
                yield places, places.T, kinds.imaginary[j, j], difference * np.abs(difference)
            if network.dephasing[j]:
                yield places, places, kinds.half_dephasing[j], -(difference**4)
            if network.rates[j] and below:
                yield places, places, kinds.real[j, j], (counts[:, None] + counts) ** 2
                above, squares = places[np.ix_(*[sector.targets[j]] * 2)], np.outer(*[sector.squares[j]] * 2)
                yield above, below.places, kinds.raising[j], squares
                yield below.places, above, kinds.lowering[j], squares

    @lazy
    def _entries(self) -> tuple[Array, ...]:
        found = []
        for sector, below in zip(self.sectors, [None, *self.sectors]):
            for term in self._terms(sector, below):
                columns = np.broadcast_arrays(*term)
                present = columns[-1] != 0
                found.append([column[present].astype(np.int32) for column in columns])
        return tuple(map(np.concatenate, zip(*found)))

    def matrix(self, table: Array) -> Sparse:
        rows, columns, kinds, squares = self._entries
        used = np.flatnonzero((table[0] != 0)[kinds])
        values = table[0, kinds[used]] * _roots(squares[used])
        return scipy.sparse.csr_array((values, (rows[used], columns[used])), (self.size, self.size))

    def add_product(self, target: Array, table: Array, vector: Array) -> None:
        """target += 𝓐 vector, in double-doubles. Where terms cancel, its second row may outweigh the first."""
        add_sparse_product(target, self._entries, table, vector)  # type: ignore[arg-type]

    def blocks(self, vector: Array) -> list[Array]:
        """Views of Re X + Im X."""
        return [vector[each.places[0, 0] : each.places[-1, -1] + 1].reshape(each.places.shape) for each in self.sectors]

    def spectrum(self, vector: Array) -> Array:
        """The eigenvalues of X."""
        return np.concatenate([np.linalg.eigvalsh(unpacked(block)) for block in self.blocks(vector)])

    def identity(self, sectors: float = math.inf) -> Array:
        """On so many of the lowest sectors."""
        vector = np.zeros(self.size)
        for block in self.blocks(vector)[: int(min(sectors, self.cutoff + 1))]:
            np.fill_diagonal(block, 1.0)
        return vector


def unpacked(block: Array) -> Array:
    return (block * (1 + 1j) + block.T * (1 - 1j)) / 2
