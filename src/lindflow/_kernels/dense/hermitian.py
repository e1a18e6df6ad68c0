"""Eigenmodes of a Hermitian matrix that tell levels apart down to the last digit of its entries."""

from typing import NamedTuple

import numpy as np

from lindflow._kernels.dense.products import eigen_residual
from lindflow._types import EPS, Array

CLUSTER = 1e-6  # of the norm: levels this close are diagonalised together
BLUR = 1e-5 * EPS  # of the norm: what rounding is left in a refined level


class Levels(NamedTuple):
    energies: Array  # rising
    corrections: Array  # what a double cannot hold of them
    vectors: Array

    def gaps(self) -> Array:
        return np.diff(self.energies) + np.diff(self.corrections)


def grouped(gaps: Array, tolerance: Array | float) -> list[Array]:
    """The indices of rising levels, grouped where the gaps between them are within the tolerance."""
    return np.split(np.arange(len(gaps) + 1), np.flatnonzero(gaps > tolerance) + 1)


def refined(matrix: Array, energies: Array, vectors: Array) -> Levels:
    """LAPACK's result after a step of degenerate perturbation theory in its residual, found to extra digits."""
    unit = 2.0 ** np.frexp(np.abs(energies).max())[1]
    coupling = vectors.conj().T @ eigen_residual(matrix, energies, vectors)
    distances, clusters = energies - energies[:, None], grouped(np.diff(energies), CLUSTER * unit)
    for cluster in clusters:
        distances[np.ix_(cluster, cluster)] = np.inf
    vectors = vectors + vectors @ (coupling / distances)
    energies, corrections = energies.copy(), coupling.diagonal().real.copy()
    for cluster in clusters:
        if len(cluster) > 1:
            block = coupling[np.ix_(cluster, cluster)] + np.diag(energies[cluster] - energies[cluster[0]])
            corrections[cluster], rotation = np.linalg.eigh((block + block.conj().T) / 2)
            energies[cluster], vectors[:, cluster] = energies[cluster[0]], vectors[:, cluster] @ rotation
    return Levels(energies, corrections, vectors)
