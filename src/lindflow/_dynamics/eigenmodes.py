"""Eigenvalues and eigenvectors with thirty digits, by Newton's iteration from those in doubles."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lindflow._equation.arithmetic import doubles, total
from lindflow._equation.estimates import PATIENCE_SECONDS
from lindflow._kernels.dense.products import abs2
from lindflow._kernels.precision.twofold import Twofold
from lindflow._progress import interruptible
from lindflow._types import EPS, Array

ZERO = Twofold.of(np.zeros(1))
_MOST_STEPS = 8
_WORST_CONDITION = 1e11
_BITS = 1200
_MAGNIFIED = 2.0**200  # so that no residual underflows
_STRONG = 1e-3  # a mixing beyond this is no perturbation


class Eigenmodes(NamedTuple):
    """An iterate, with the errors that the next step reveals."""

    energies: Twofold
    vectors: Twofold  # columns of about unit length
    inverse: Array
    residual: Array
    energy_errors: Array
    mixing: Array  # how much of mode a may be missing from mode b
    is_distinct: Array  # which pairs are further apart than the rounding of the matrix


def balancing(matrix: Array) -> Array:
    """Exponents e that make |A_ij| 2^(e_j − e_i) most nearly symmetric.

    LAPACK's balancing looks at one row at a time, and so misses the steady skew of a non-reciprocal chain.
    """
    sizes = np.abs(matrix)
    np.fill_diagonal(sizes, 0.0)
    weights = np.sqrt(sizes) * np.sqrt(sizes.T)
    logarithms = np.log2(sizes, out=np.zeros_like(sizes), where=weights > 0)
    if np.abs(skew := (logarithms - logarithms.T) / 2).max() < 1e-6:
        return np.zeros(len(matrix), int)
    weights /= weights.max()
    degrees = weights.sum(axis=1)
    laplacian = np.diag(degrees * (1 + 1e-12) + (degrees == 0)) - weights
    exponents = np.linalg.solve(laplacian, (weights * skew).sum(axis=1))
    exponents = np.round(exponents - (exponents.max() + exponents.min()) / 2).astype(int)
    is_tame = np.ldexp(sizes, exponents - exponents[:, None]).max() <= 4 * sizes.max()
    return exponents * (is_tame and np.ptp(exponents) > 4)


def scaled(values: Array, exponents: Array) -> Array:
    return np.ldexp(values.real, exponents) + 1j * np.ldexp(values.imag, exponents)


def balanced(matrix: Twofold, exponents: Array) -> Twofold:
    shifts = exponents - exponents[:, None]
    return Twofold(scaled(matrix.high, shifts), scaled(matrix.low, shifts))


def _clusters(linked: Array) -> list[Array]:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(csr_array(linked), directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def _residual(matrix: Twofold, energies: Twofold, vectors: Twofold) -> Array:
    from scipy.sparse import csr_array

    product = total([(csr_array(matrix.high), vectors), (csr_array(matrix.low), vectors)])
    residual = np.empty(vectors.high.shape, complex)
    for start in range(0, len(residual), step := max(1, 8000 // len(residual))):  # which stay in the cache
        rows = slice(start, start + step)
        residual[rows] = (product[rows] - vectors[rows] * energies[None, :]).high
    return residual


def refinements(matrix: Twofold, start: tuple[Array, Array] | None = None) -> Iterator[Eigenmodes]:
    """Better and better modes, until no digit is gained. There are none at or very near an exceptional point."""
    size, scale = len(matrix.high), float(np.abs(matrix.high).sum(axis=1).max())
    energies, vectors = map(Twofold.of, start or interruptible(np.linalg.eig, matrix.high))
    inverse = None
    for _ in range(_MOST_STEPS):
        if inverse is None:
            try:
                inverse = interruptible(np.linalg.inv, vectors.high)
            except np.linalg.LinAlgError:
                return
        conditions = np.sqrt(abs2(inverse).sum(axis=1))
        if not conditions.max() < _WORST_CONDITION:
            return
        residual = _residual(matrix, energies, vectors)
        coupling, noise = inverse @ residual, 16 * EPS**2 * scale * conditions
        shifts, strengths, defects = coupling.diagonal(), np.abs(coupling), np.linalg.norm(residual, axis=0)
        moved = energies + shifts
        gaps = (moved.high - moved.high[:, None]) + (moved.low - moved.low[:, None])
        distances = np.abs(gaps)
        clusters = _clusters(strengths + noise[:, None] >= _STRONG * distances)
        is_apart = ~np.eye(size, dtype=bool)
        for cluster in clusters:
            is_apart[np.ix_(cluster, cluster)] = False
        steps = np.divide(coupling, gaps, out=np.zeros_like(gaps), where=is_apart)
        np.fill_diagonal(strengths, 0.0)
        second_order = np.where(is_apart, np.abs(steps) * strengths.T, strengths).sum(axis=0)
        changes = np.abs(shifts) + second_order + EPS * conditions * defects
        mixing = np.minimum((2 * strengths + noise[:, None]) / (distances + 1e-300), 1.0)
        np.fill_diagonal(mixing, 0.0)
        is_distinct = distances + 2 * strengths > EPS * scale
        yield Eigenmodes(energies, vectors, inverse, residual, 2 * changes + noise, mixing, is_distinct)
        if (changes <= noise).all() and (strengths <= noise[:, None]).all():
            return
        energies, vectors = moved, vectors + vectors.high @ steps
        for cluster in clusters:
            block = coupling[np.ix_(cluster, cluster)]
            np.fill_diagonal(block, gaps[cluster[0], cluster])
            block += coupling[cluster] @ steps[:, cluster]
            floor = noise[cluster].max() + 4 * EPS * conditions[cluster].max() * defects[cluster].max()
            if np.abs(block - np.diag(block.diagonal())).max() > floor:  # or else any basis is as good
                offsets, rotation = np.linalg.eig(block)
                own, rotated = energies[cluster[:1]] + offsets, vectors.high[:, cluster] @ rotation
                energies.high[cluster], energies.low[cluster] = own.high, own.low
                vectors.high[:, cluster], vectors.low[:, cluster] = rotated / np.linalg.norm(rotated, axis=0), 0
                inverse = None
        if np.abs(steps).max() > 1e-10:
            inverse = None


def sharpened(wide: Callable[[], Array], modes: Eigenmodes, rtol: float) -> Iterator[tuple[Array, Array]]:
    """Eigenvalues and their errors, while the iteration goes on in wide numbers for imaginary parts that need it.

    Only the residual is wide, so a step costs little, and gains a dozen digits for a mode that stands apart.
    """
    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.multiprecision import widened

    found, errors, basis = modes.energies.high.copy(), modes.energy_errors.copy(), modes.vectors.high
    chosen, conditions = np.flatnonzero(errors > rtol * np.abs(found.imag) / 4), np.linalg.norm(modes.inverse, axis=1)
    gaps = (modes.energies[None, chosen] - modes.energies[:, None]).high
    gaps[np.abs(gaps) <= 1e3 * (errors[chosen] + errors[:, None])] = np.inf
    with precision(_BITS):
        matrix = wide()
        rows, columns = np.nonzero((doubles(matrix) != 0) | np.eye(len(matrix), dtype=bool))
        entries, starts = matrix[rows, columns][:, None], np.searchsorted(rows, np.arange(len(matrix)))
        energies, vectors = (widened(each.high[..., chosen]) + each.low[..., chosen] for each in modes[:2])
    previous, seconds_left = np.full(len(chosen), np.inf), PATIENCE_SECONDS
    while len(chosen) and (seconds_left := seconds_left - 3e-6 * (len(rows) + 4 * len(matrix)) * len(chosen)) > 0:
        with precision(_BITS):
            products = np.hstack([np.add.reduceat(entries * each[columns, None], starts) for each in vectors.T])
            residual = doubles((products - vectors * energies) * _MAGNIFIED)
            coupling, defects = modes.inverse @ residual, np.abs(residual).sum(axis=0) / _MAGNIFIED
            found[chosen], errors[chosen] = doubles(energies), 4 * conditions[chosen] * defects
            energies = energies + widened(coupling[chosen, np.arange(len(chosen))]) / _MAGNIFIED
            vectors = vectors + widened(basis @ (coupling / gaps)) / _MAGNIFIED
        yield found.copy(), errors.copy()
        kept = (errors[chosen] > np.maximum(rtol * np.abs(found[chosen].imag) / 4, 1e-310)) & (defects < previous / 10)
        chosen, energies, vectors, gaps, previous = (
            each[..., kept] for each in (chosen, energies, vectors, gaps, defects)
        )
