"""The eigenmodes of a diagonal map plus a weak term of low rank, without a dense eigenproblem.

Elements that the weak term mixes strongly form clusters, which are diagonalised exactly. A fixed-point iteration then
removes the coupling between clusters. For N elements and rank s, a sweep costs N² s in place of N³.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from lindflow._kernels.dense.products import abs2
from lindflow._kernels.threads import slices
from lindflow._types import EPS, Array

STRONG = 0.1  # the coupling over the gap from which two elements share a cluster
_COLUMNS = 32
_MOST_SWEEPS = 40
_MOST_ROUNDS = 12


class _Group(NamedTuple):
    """All clusters of one size."""

    span: slice
    rotation: Array  # (clusters, size, size): the eigenvectors of each cluster on its own
    inverse: Array
    remainder: Array  # the diagonal term, less the cluster's centre, between those eigenvectors


def _blockwise(blocks: Array, rows: Array) -> Array:
    return (blocks @ rows.reshape(*blocks.shape[:2], -1)).reshape(rows.shape)


class _Clustered:
    """The map diag(rates) + left @ right in the basis that diagonalises each cluster, the clusters sorted by size."""

    def __init__(self, rates: Array, left: Array, right: Array, labels: Array, mirror: Array) -> None:
        sizes = np.bincount(labels)[labels]
        self.order = order = np.lexsort((labels, labels > labels[mirror], sizes))
        self.labels, sizes, rates = labels[order], sizes[order], rates[order]
        # A cluster and its mirror image have adjoint modes, so one of them is enough.
        self.shares = (1 + np.sign(labels[mirror] - labels)[order]) / 2
        self.left, self.right = left[order], right.T[order]
        self.centres, self.shifts, self.groups = np.empty_like(rates), np.empty_like(rates), []
        for size, start, count in zip(*np.unique(sizes, return_index=True, return_counts=True)):
            span, shape = slice(start, start + count), (count // size, size, -1)
            self.centres[span] = np.repeat(rates[span].reshape(shape).mean(axis=1), size)
            own = (rates[span] - self.centres[span]).reshape(shape) * np.eye(size)
            shifts, rotation = np.linalg.eig(own + self.left[span].reshape(shape) @ self.right[span].reshape(shape).mT)
            inverse = np.linalg.inv(rotation)
            self.shifts[span] = shifts.ravel()
            self.left[span] = _blockwise(inverse, self.left[span])
            self.right[span] = _blockwise(rotation.mT, self.right[span])
            self.groups.append(_Group(span, rotation, inverse, inverse @ own @ rotation))

    def batches(self) -> Iterator[tuple[slice, int]]:
        """Runs of whole clusters, and the size of these."""
        for group in self.groups:
            size, start = group.rotation.shape[1], group.span.start
            for part in slices(int(np.count_nonzero(self.shares[group.span])), size * max(1, _COLUMNS // size)):
                yield slice(start + part.start, start + part.stop), size

    def gaps(self, batch: slice) -> tuple[Array, Array]:
        """Every centre less those of the batch; and the batch's eigenvalues less all, infinite within a cluster."""
        offsets = self.centres[:, None] - self.centres[batch]
        gaps = self.shifts[batch] - self.shifts[:, None] - offsets
        gaps[batch][self.labels[batch, None] == self.labels[batch]] = np.inf
        return offsets, gaps

    def pairs(self, batch: slice, chosen: Array) -> Array:
        rows, columns = np.nonzero(chosen)
        return self.order[[rows, batch.start + columns]]

    def strong_pairs(self, batch: slice, closest: float) -> Array:
        gaps = abs2(self.gaps(batch)[1])
        return self.pairs(batch, abs2(self.left @ self.right[batch].T) + (STRONG * closest) ** 2 > STRONG**2 * gaps)

    def decoupled(self, batch: slice, size: int, tolerance: float) -> tuple[Array, Array, float] | Array:
        """X with the unit matrix on its own clusters, the blocks M in (map − centre) X = X M, and the last correction.

        Or, if the iteration fails, the pairs of elements that stand in its way.
        """
        offsets, gaps = self.gaps(batch)
        weights, width = 1 / gaps, batch.stop - batch.start
        together = self.labels[batch, None] == self.labels[batch]
        vectors = (self.left @ self.right[batch].T) * weights
        vectors[batch] += np.eye(width)
        for _ in range(_MOST_SWEEPS):
            image = self.left @ (self.right.T @ vectors)
            image += offsets * vectors
            for group in self.groups:
                if group.rotation.shape[1] > 1:
                    image[group.span] += _blockwise(group.remainder, vectors[group.span])
            blocks = image[batch] * together
            image -= vectors @ blocks if size > 1 else vectors * blocks.diagonal()
            image *= weights
            vectors += image
            change = float(np.sqrt(np.einsum("pq,pq->q", image.view(float), image.view(float)).max() * 2))
            if change <= tolerance:
                clusters = np.arange(width // size)
                return vectors, blocks.reshape(-1, size, width // size, size)[clusters, :, clusters], change
            if not change < 1:
                break
        return self.pairs(batch, ~(np.abs(image) < 0.3 * np.abs(image).max()))


class Decoupled:
    """The modes of X ↦ rates ∘ X + left @ (right @ X) on Hermitian matrices X, which `left` and `right` see flattened.

    Attributes:
        exponents: The eigenvalues of half the modes; the others are their adjoints.
        doubts: The error of each.
        error: The relative error of the modes.
    """

    def __init__(
        self, rates: Array, left: Array, right: Array, duration: float, tolerance: float, largest: int
    ) -> None:
        self._shape, count = rates.shape, rates.size
        mirror = np.arange(count).reshape(rates.shape).T.ravel()
        self._strength = float(np.abs(left).max() * np.abs(right).max() * len(right))
        closest = max(1e-3 * float(np.abs(left).max()), 100 * EPS * float(np.abs(rates.imag).max()))
        links = np.tile(np.arange(count), (2, 1))
        for _ in range(_MOST_ROUNDS):
            graph = scipy.sparse.coo_array((np.ones(2 * links.shape[1]), tuple(np.hstack([links, mirror[links]]))))
            labels = connected_components(graph, directed=False)[1]
            if (size := np.bincount(labels).max()) > largest:
                raise np.linalg.LinAlgError(f"dephasing mixes {size:,} coherences strongly")
            self._basis = _Clustered(rates.ravel(), left, right, labels, mirror)
            found = np.hstack([self._basis.strong_pairs(batch, closest) for batch, _ in self._basis.batches()])
            if not found.size and not (found := self._decouple(duration, tolerance)).size:
                return
            links = np.hstack([links, found])
        raise np.linalg.LinAlgError("the clusters of coherences do not settle")

    def _decouple(self, duration: float, tolerance: float) -> Array:
        """Returns the pairs that must share a cluster for it to succeed."""
        basis, obstacles, exponents, doubts = self._basis, [np.empty((2, 0), int)], [], []
        self._batches: list[tuple[slice, Array, Array, Array]] = []
        self.error = 0.0
        for batch, size in basis.batches():
            slowest = max(-(basis.centres + basis.shifts)[batch].real.max(), 1 / duration)
            needed = max(tolerance / (1 + self._strength / slowest), 10 * EPS)
            outcome = basis.decoupled(batch, size, needed)
            if not isinstance(outcome, tuple):
                obstacles.append(outcome)
                continue
            vectors, blocks, change = outcome
            shifts, rotation = np.linalg.eig(blocks)
            inverse = np.linalg.inv(rotation)
            self._batches.append((batch, vectors, rotation, inverse))
            conditions = np.sqrt(abs2(inverse).sum(axis=2))
            noise = 10 * EPS * (np.abs(shifts).max(axis=1, keepdims=True) + self._strength) * conditions
            exponents.append(basis.centres[batch] + shifts.ravel())
            doubts.append(noise.ravel() + change * self._strength * STRONG)
            self.error = max(self.error, (change + 10 * EPS) * float(conditions.max()))
        if len(obstacles) == 1:
            condition = max(float(np.sqrt(abs2(group.inverse).sum(axis=2).max())) for group in basis.groups)
            self.exponents, self.doubts = np.concatenate(exponents), condition * np.concatenate(doubts)
            self.error *= condition
        return np.hstack(obstacles)

    def matrix(self, amplitudes: Array) -> Array:
        """The Hermitian matrix with these amplitudes on the modes."""
        total, done = np.zeros(len(self._basis.order), complex), 0
        for _, vectors, rotation, _ in self._batches:
            total += vectors @ _blockwise(rotation, amplitudes[done : (done := done + vectors.shape[1])])
        half = np.empty_like(total)
        for group in self._basis.groups:
            half[self._basis.order[group.span]] = _blockwise(group.rotation, total[group.span])
        return half.reshape(self._shape) + half.reshape(self._shape).conj().T

    def amplitudes(self, matrix: Array) -> Array:
        """The inverse of `matrix`. The modes are close to those of the clusters, so it is found by iteration."""
        basis, amplitudes = self._basis, np.zeros(len(self.exponents), complex)
        residual, previous = matrix, np.inf
        while 0 < (size := float(np.linalg.norm(residual))) < 0.95 * previous:
            flat = residual.ravel()[basis.order]
            flat = np.concatenate([_blockwise(group.inverse, flat[group.span]) for group in basis.groups])
            flat *= basis.shares
            amplitudes += np.concatenate([_blockwise(inverse, flat[batch]) for batch, _, _, inverse in self._batches])
            residual, previous = matrix - self.matrix(amplitudes), size
            if size <= 100 * EPS * np.linalg.norm(matrix):
                break
        if not np.linalg.norm(residual) <= 10 * self.error * np.linalg.norm(matrix):
            raise np.linalg.LinAlgError("the modes of the coherences are too close to parallel")
        return amplitudes
