"""The space of k particles on a network, in the basis of occupation numbers."""

import itertools
import math

import numpy as np

from lindflow._fluctuations.many_body.arithmetic import Arithmetic
from lindflow._kernels.precision.multiprecision import rounded
from lindflow._types import Array


def dimension(size: int, particles: int, sign: int) -> int:
    return math.comb(size + particles - 1 if sign > 0 else size, particles)


def _configurations(size: int, particles: int, sign: int) -> list[tuple[int, ...]]:
    choose = itertools.combinations_with_replacement if sign > 0 else itertools.combinations
    return list(choose(range(size), particles))


class Sector:
    """With the operators a_j that lead from it to the sector of one particle fewer."""

    def __init__(self, size: int, particles: int, sign: int, arithmetic: Arithmetic) -> None:
        below = {sites: index for index, sites in enumerate(_configurations(size, particles - 1, sign))}
        configurations = _configurations(size, particles, sign)
        self.occupations: Array = np.zeros((len(configurations), size))
        rows, columns, values = [], [], []
        for column, sites in enumerate(configurations):
            for site in set(sites):
                place, count = sites.index(site), sites.count(site)
                self.occupations[column, site] = count
                rows.append(site * len(below) + below[sites[:place] + sites[place + 1 :]])
                columns.append(column)
                values.append(sign**place * count)
        self.dimension, self._below = len(configurations), len(below)
        # Each row of a_j has at most one entry: where it comes from, and with what amplitude.
        self._sources = np.zeros((size, len(below)), int)
        self._counts = np.zeros((size, len(below)))
        self._sources.flat[rows], self._counts.flat[rows] = columns, values
        self._amplitudes = np.sign(self._counts) * np.sqrt(arithmetic.cast(np.abs(self._counts)))

    def second_quantised(self, hamiltonian: Array) -> Array:
        """Σ H_ij a†_i a_j."""
        i, j = np.nonzero(rounded(hamiltonian))
        matrix = np.zeros((self.dimension, self.dimension), np.result_type(hamiltonian, self._amplitudes))
        values = hamiltonian[i, j, None] * self._amplitudes[i] * self._amplitudes[j]
        np.add.at(matrix, (self._sources[i], self._sources[j]), values)
        return matrix

    def source_of(self, site: int, state: int) -> tuple[int, float]:
        """The state that a_site turns into this state of the sector below, and the matrix element."""
        return int(self._sources[site, state]), complex(self._amplitudes[site, state]).real

    def lowered(self, weights: Array, matrix: Array) -> Array:
        """Σ weights_ij a_j X a†_i."""
        result, amplitudes = np.zeros((self._below, self._below), matrix.dtype), self._amplitudes
        for i, j in np.argwhere(rounded(weights)) if self.dimension else ():
            block = matrix[np.ix_(self._sources[j], self._sources[i])]
            result += np.outer(weights[i, j] * amplitudes[j], amplitudes[i]) * block
        return result

    def raised(self, weights: Array, matrix: Array) -> Array:
        """Σ weights_ij a†_i X a_j, for X on the sector below."""
        result = np.zeros((self.dimension, self.dimension), matrix.dtype)
        for i, j in np.argwhere(rounded(weights)):
            rows, columns = np.flatnonzero(self._counts[i]), np.flatnonzero(self._counts[j])
            factors = np.outer(weights[i, j] * self._amplitudes[i, rows], self._amplitudes[j, columns])
            result[np.ix_(self._sources[i, rows], self._sources[j, columns])] += factors * matrix[np.ix_(rows, columns)]
        return result
