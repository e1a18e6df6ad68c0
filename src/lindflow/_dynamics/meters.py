"""The currents whose integrals over time a method carries along."""

from typing import NamedTuple

import numpy as np

from lindflow._model.network import Network
from lindflow._types import Array, Sparse


class Meters(NamedTuple):
    """Meter m reads Re Σ weight·Y[row, column], summed over the entries that it owns."""

    number: int
    owners: Array
    rows: Array
    columns: Array
    weights: Array

    @classmethod
    def on_reservoirs(cls, network: Network) -> "Meters":
        """Σ γ Y_jj, which leaves the system."""
        contacts = network.contacts
        return cls(len(network.names), contacts.owners, contacts.sites, contacts.sites, contacts.rates)

    @classmethod
    def on_bonds(cls, network: Network, bonds: Array) -> "Meters":
        starts, ends, hoppings = (column[bonds] for column in network.bonds)
        return cls(len(bonds), np.arange(len(bonds)), starts, ends, -2j * hoppings.conj())

    def read(self, entries: Array) -> Array:
        return np.bincount(self.owners, (self.weights * entries).real, self.number).astype(float)

    def of(self, matrix: Array) -> Array:
        return self.read(matrix[self.rows, self.columns])

    def matrices(self, size: int) -> Array:
        """The Hermitian M for which a meter reads tr(M Y)."""
        halves = np.zeros((self.number, size, size), complex)
        halves[self.owners, self.columns, self.rows] = self.weights / 2
        return halves + halves.conj().mT

    def in_packed(self, size: int) -> tuple[Array, Array]:
        """The two places that each entry reads in a packed matrix, and their real weights."""
        places = np.array([self.rows * size + self.columns, self.columns * size + self.rows])
        return places, np.array([self.weights.real - self.weights.imag, self.weights.real + self.weights.imag]) / 2

    def on_packed(self, size: int) -> Sparse:
        import scipy.sparse

        places, values = map(np.ravel, self.in_packed(size))
        return scipy.sparse.csr_array((values, (np.tile(self.owners, 2), places)), shape=(self.number, size**2))
