"""Kirchhoff's equations on a dense network, by blocks and without a subtraction, as `star_mesh` does for bands."""

import numpy as np

from lindflow._kernels.compile import kernel
from lindflow._kernels.threads import slices
from lindflow._types import Array

_LEAF = 64


@kernel
def _leaf_inverse(conductances: Array, leaks: Array) -> Array:
    size = len(leaks)
    work = np.zeros((size, 2 * size + 1))  # conductances, the identity, and the leaks
    for i in range(size):
        for j in range(i):
            work[i, j] = work[j, i] = conductances[i, j]
        work[i, size + i], work[i, -1] = 1.0, leaks[i]
    for i in range(size):
        row = work[i]
        row[: i + 1] = 0.0
        row /= row[:size].sum() + row[-1]
        for other in range(size):
            target, share = work[other], work[other, i]
            for k in range(i + 1, len(row)):
                target[k] += share * row[k]
    return work[:, size:-1].copy()


class Kirchhoff:
    """The inverse of Laplacian + diag(leaks). It works in place on the strict lower triangle of `conductances`."""

    def __init__(self, conductances: Array, leaks: Array) -> None:
        self._matrix, leaks = conductances, leaks.copy()
        size = len(leaks)
        self._blocks = slices(size, _LEAF if size <= 32 * _LEAF else 8 * _LEAF)
        self._inverses: list[Array] = []
        for block in self._blocks:
            onward, own = conductances[block.stop :, block], conductances[block, block].copy()
            outward = leaks[block] + onward.sum(axis=0)
            is_leaf = len(own) <= _LEAF
            inverse = _leaf_inverse(own, outward) if is_leaf else Kirchhoff(own, outward).solve(np.eye(len(own)))
            shares = onward @ inverse
            leaks[block.stop :] += shares @ leaks[block]
            rest = conductances[block.stop :, block.stop :]
            for rows in slices(len(rest), 8 * _LEAF):
                rest[rows, : rows.stop] += shares[rows] @ onward[: rows.stop].T
            onward[:] = shares
            self._inverses.append(inverse)

    def solve(self, currents: Array) -> Array:
        """The potentials (nodes, k) for these injected currents. With none negative, each keeps its digits."""
        values = currents.copy()
        for block in self._blocks:
            values[block.stop :] += self._matrix[block.stop :, block] @ values[block]
        for block, inverse in zip(self._blocks[::-1], self._inverses[::-1]):
            values[block] = inverse @ values[block] + self._matrix[block.stop :, block].T @ values[block.stop :]
        return values


@kernel
def mirror(lower: Array) -> None:
    """Copy the lower triangle onto the upper one."""
    for start in range(0, len(lower), 16):
        for j in range(start, len(lower)):
            for k in range(start, min(j, start + 16)):
                lower[k, j] = lower[j, k]


@kernel
def weighted_distances(weights: Array, values: Array, places: Array, others: Array, factors: Array) -> Array:
    """Σ_k weights[j, places[k]] · factors[k] · |values[l, j] − others[l, k]| for each row l of the values."""
    result = np.zeros(values.shape)
    for j in range(values.shape[1]):
        for level in range(len(values)):
            own, total = values[level, j], 0.0
            for k in range(len(places)):
                total += weights[j, places[k]] * factors[k] * abs(own - others[level, k])
            result[level, j] = total
    return result
