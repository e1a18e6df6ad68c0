"""The forms in which a method hands over Y at one time. Only `Dense` holds all L² elements."""

from typing import NamedTuple, Protocol

import numpy as np

from lindflow._kernels.dense.products import abs2, congruence, product
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._types import Array


class Deviation(Protocol):
    def diagonal(self) -> Array: ...
    def on_bonds(self) -> Array:
        """Y_ij on the network's `bonds`."""

    def block(self, sites: Array) -> Array:
        """Y on distinct sites; the diagonal is ignored."""


def paired_rows(left: Array, right: Array, network: Network) -> Array:
    """left @ right† on the bonds."""
    starts, ends, _ = network.bonds
    if len(starts) * 30 > network.size**2:
        return product(left, right.conj().T)[starts, ends]
    pieces = np.array_split(np.arange(len(starts)), 1 + len(starts) * left.shape[1] // 2**20)
    return np.concatenate([np.vecdot(right[ends[piece]], left[starts[piece]]) for piece in pieces])


class Dense(NamedTuple):
    network: Network
    matrix: Array

    def diagonal(self) -> Array:
        return self.matrix.diagonal().real

    def on_bonds(self) -> Array:
        return self.matrix[self.network.bonds[:2]]

    def block(self, sites: Array) -> Array:
        return self.matrix[np.ix_(sites, sites)]


class Banded(NamedTuple):
    """planes[part, p, d] is the real or imaginary part of Y between the sites at the positions p and p + d."""

    network: Network
    planes: Array
    position: Array

    def at(self, rows: Array, columns: Array) -> Array:
        return band_entries(self.planes, self.position[rows], self.position[columns])

    def diagonal(self) -> Array:
        return self.planes[0, self.position, 0]

    def on_bonds(self) -> Array:
        return self.at(*self.network.bonds[:2])

    def block(self, sites: Array) -> Array:
        return self.at(sites[:, None], sites)


def band_entries(planes: Array, rows: Array, columns: Array) -> Array:
    gaps = np.abs(columns - rows)
    real, imaginary = planes[:, np.minimum(rows, columns), np.minimum(gaps, planes.shape[2] - 1)]
    return (real + 1j * np.sign(columns - rows) * imaginary) * (gaps < planes.shape[2])


class InBasis:
    """basis @ matrix @ basis†."""

    def __init__(self, network: Network, basis: Array, matrix: Array) -> None:
        self._network, self._basis, self._matrix = network, basis, matrix

    @lazy
    def _half(self) -> Array:
        return product(self._basis, self._matrix)

    def diagonal(self) -> Array:
        return np.vecdot(self._basis, self._half).real

    def on_bonds(self) -> Array:
        return paired_rows(self._half, self._basis, self._network)

    def block(self, sites: Array) -> Array:
        return congruence(self._basis[sites], self._matrix)


class Factored(NamedTuple):
    """diag(offset) + Σ w ψ ψ†, with the ψ as columns."""

    network: Network
    offset: Array
    vectors: Array
    weights: Array

    def diagonal(self) -> Array:
        return self.offset + abs2(self.vectors) @ self.weights

    def on_bonds(self) -> Array:
        if len(self.weights) == 1:
            starts, ends, _ = self.network.bonds
            return self.weights * self.vectors[starts, 0] * self.vectors[ends, 0].conj()
        return paired_rows(self.vectors * self.weights, self.vectors, self.network)

    def block(self, sites: Array) -> Array:
        return congruence(self.vectors[sites], self.weights)
