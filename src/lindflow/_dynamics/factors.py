"""A motion without dephasing in terms of few vectors, each of which moves on its own.

    ρ(t) = diag(background) + U(t) Σ w ψ ψ† U†(t) + ∫₀ᵗ U(s) Σ f φ φ† U†(s) ds,      U(t) = exp(−i H_eff t)

The ψ are what the initial state adds to the background, and the φ diagonalise dρ/dt at the background. On a uniform
background each particle or hole is a ψ. On the initial populations themselves, each bond of a domain wall gives two φ.
"""

from typing import NamedTuple

import numpy as np

from lindflow._dynamics.motion import Entries, Motion, slope_at
from lindflow._model.initial import Orbitals
from lindflow._types import EPS, Array

SOURCE_COST = 3  # of following a φ, in units of a ψ


class Bundle(NamedTuple):
    """Σ w ψ ψ†."""

    vectors: Array  # as columns
    weights: Array


def _support(entries: Entries) -> Array:
    return np.union1d(entries.rows, entries.columns)


def _diagonalised(entries: Entries, size: int) -> Bundle:
    sites = _support(entries)
    if (entries.rows == entries.columns).all():
        weights, vectors = entries.values.real[np.argsort(entries.rows)], np.eye(len(sites))
    else:
        local = Entries(np.searchsorted(sites, entries.rows), np.searchsorted(sites, entries.columns), entries.values)
        weights, vectors = np.linalg.eigh(local.dense(len(sites)))
        kept = np.abs(weights) > 8 * EPS * np.abs(weights).max()
        weights, vectors = weights[kept], vectors[:, kept]
    columns = np.zeros((size, len(weights)), complex)
    columns[sites] = vectors
    return Bundle(columns, weights)


class Factors:
    """The counts are cheap upper bounds; the vectors are built on request."""

    def __init__(self, motion: Motion, *, with_walls: bool = True) -> None:
        network, initial, self._size = motion.network, motion.initial, motion.network.size
        self._added: Orbitals | Entries
        self.background = np.zeros(network.size)
        if isinstance(initial, Orbitals):
            self._added, self.rank = initial, len(initial.occupations)
        else:
            values, counts = np.unique(initial if initial.ndim == 1 else initial.diagonal().real, return_counts=True)
            # A level that only one site has would spoil the low rank of an SPDM, unless it keeps a tiny bias's digits.
            is_level = initial.ndim == 1 or counts.max() > network.size / 2 or values[0] > 2 * motion.scale
            self.background += values[counts.argmax()] * is_level
            added = initial - self.background if initial.ndim == 1 else np.triu(initial - np.diag(self.background))
            places = np.nonzero(added)
            self._added = Entries(places[0], places[-1], added[places])
            self.rank = len(_support(self._added))
        self._slope = slope_at(network, self.background)
        self.source_count = len(_support(self._slope))
        if with_walls and isinstance(initial, np.ndarray) and initial.ndim == 1:
            walls = slope_at(network, initial)
            if SOURCE_COST * (count := len(_support(walls))) < self.rank + SOURCE_COST * self.source_count:
                self.background, self._slope, self.source_count = initial, walls, count
                self._added, self.rank = Entries(*(column[:0] for column in walls)), 0

    def particles(self) -> Bundle:
        if isinstance(self._added, Orbitals):
            return Bundle(np.array(self._added.vectors.T, complex, order="C"), self._added.occupations)
        return _diagonalised(self._added, self._size)

    def sources(self) -> Bundle:
        return _diagonalised(self._slope, self._size)
