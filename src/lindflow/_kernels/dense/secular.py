"""Eigenmodes of a Hermitian matrix with damping on few sites, several times faster than a general eigensolver.

The matrix is diagonalised without its damping, which is then switched on site by site. Each step adds a matrix of rank
one to a diagonal one, so the new eigenvalues solve the secular equation Σ_j w_j / (z − d_j) = 1. Only the modes'
amplitudes on the damped sites are carried along: they fix the rest at the end.
"""

import numpy as np

from lindflow._kernels.blas import blas_threads
from lindflow._kernels.compile import kernel
from lindflow._kernels.dense.cauchy import Field, at_points, batch_end, cauchy_sums, field_of, picked
from lindflow._kernels.dense.products import product
from lindflow._kernels.lanes import abs2, complex_slots, conj, put, spread, sqrt, where_less
from lindflow._kernels.threads import in_parallel, slices
from lindflow._progress import interruptible
from lindflow._types import EPS, Array, Matrix

_MOST_SWEEPS = 60
_BLOCK = 64  # modes in one piece of work
_FEW_SITES = 8
_LEAST_GAP = 4 * EPS  # of the bandwidth; degenerate levels are parted, since the secular equation needs distinct poles
_STIFF = 100.0  # damping over bandwidth, past which the residual is too large
_FAINTEST = 1e-40  # amplitudes are raised to this, so that no weight vanishes
_WORST_RESIDUAL = 1e-11  # of the bandwidth


def damped_modes(matrix: Array) -> tuple[Array, Array, Array] | None:
    """Eigenvalues, unit eigenvectors and their inverse. None where a general eigensolver is faster, or is needed."""
    sites = np.flatnonzero(matrix.diagonal().imag)
    damping = -2 * matrix.diagonal().imag[sites]
    hermitian = (matrix if np.count_nonzero(matrix.imag) > len(sites) else matrix.real).copy()
    hermitian[sites, sites] = hermitian[sites, sites].real
    if not all(np.array_equal(hermitian[rows], hermitian[:, rows].conj().T) for rows in slices(len(matrix), _BLOCK)):
        return None
    return modes_with_channels(hermitian, sites, damping)


def modes_with_channels(hermitian: Array, channels: Matrix, damping: Array) -> tuple[Array, Array, Array] | None:
    """The same for hermitian − (i/2) channels† diag(damping) channels. Channels are sites or unit rows."""
    is_real = not (np.iscomplexobj(hermitian) or np.iscomplexobj(channels))

    def seen(vectors: Array) -> Array:
        return vectors[channels] if channels.ndim == 1 else channels @ vectors

    # Each channel costs L², and LAPACK costs L³; the factors are measured.
    if not 0 < len(damping) * (6 if is_real else 8) < len(hermitian):
        return None
    levels, basis = interruptible(np.linalg.eigh, hermitian)
    del hermitian
    width = levels[-1] - levels[0]
    if not np.abs(damping).max() <= _STIFF * width:
        return None
    ladder = _LEAST_GAP * np.arange(len(levels))
    levels = np.maximum.accumulate(levels / width - ladder) + ladder
    amplitudes = seen(basis)
    amplitudes[np.abs(amplitudes) < _FAINTEST] = _FAINTEST
    strengths = np.sqrt(-0.5j * damping[:, None] / width)
    # In the eigenbasis the matrix is diag(levels) + couplings[-1]ᵀ couplings[0].
    couplings = strengths * np.array([amplitudes] if is_real else [amplitudes, amplitudes.conj()])
    with np.errstate(all="ignore"):
        with blas_threads(1):  # the threads are ours
            if (switched := switched_on(levels + 0j, couplings)) is None:
                return None
            shifts, final = switched
            in_levels = np.empty((len(couplings), len(levels), len(levels)), complex)

            def fill(modes: slice) -> float:
                vectors = secular_vectors(levels + 0j, couplings, shifts, final, modes).transpose(0, 2, 1)
                in_levels[:, :, modes] = vectors
                residuals = np.linalg.norm(strengths * (couplings @ vectors - final[:, :, modes]), axis=1)
                return float((residuals / np.linalg.norm(vectors, axis=1)).max())

            if not np.max(list(in_parallel(fill, slices(len(levels), _BLOCK), "Modes"))) <= _WORST_RESIDUAL:
                return None
        sides = [product(basis.conj() if side else basis, vectors) for side, vectors in enumerate(in_levels)]
        right, left = sides[0], sides[-1]
        right *= 1 / _norms(right)
        inverse = np.multiply(left, 1 / np.einsum("ia,ia->a", left, right), out=in_levels[0] if is_real else left).T
    probe = np.cos(np.arange(len(levels)) ** 2.0)
    if not np.abs(inverse @ (right @ probe) - probe).max() < 1e-7:  # twin modes, as on the ends of a symmetric chain
        try:
            inverse = interruptible(np.linalg.inv, right)
        except np.linalg.LinAlgError:
            return None
    return width * (levels + shifts.real) - 0.5j * (damping @ np.abs(seen(right)) ** 2), right, inverse


def _norms(columns: Array) -> Array:
    """Unlike `np.linalg.norm`, this makes no copy of the matrix."""
    return np.sqrt(sum(np.einsum("ia,ia->a", part, part) for part in (columns.real, columns.imag)))


def switched_on(poles: Array, couplings: Array) -> tuple[Array, Array] | None:
    """The shift of each pole, and the couplings of the damped modes.

    Many sites are taken in two halves, so that each half's couplings pass through the other's steps all at once.
    """
    if couplings.shape[1] <= _FEW_SITES:
        return _one_by_one(poles, couplings)
    first, second = np.array_split(couplings, 2, axis=1)
    if (found := switched_on(poles, first)) is None:
        return None
    shifts, first_on = found
    second = _carried(second, poles, first, *found)
    if (found := switched_on(poles + shifts, second)) is None:
        return None
    return shifts + found[0], np.hstack([_carried(first_on, poles + shifts, second, *found), found[1]])


def secular_vectors(poles: Array, before: Array, shifts: Array, after: Array, modes: slice) -> Array:
    """The new right eigenvectors, and the left ones if they differ, as rows in the old eigenbasis."""
    vectors = after[:, :, modes].transpose(0, 2, 1) @ before[::-1]
    for side in vectors:
        _divide(side, poles, poles[modes], shifts[modes])
    return vectors


def _carried(others: Array, poles: Array, before: Array, shifts: Array, after: Array) -> Array:
    """Other sites' couplings in the new eigenbasis."""

    def part(modes: slice) -> Array:
        return others @ secular_vectors(poles, before, shifts, after, modes).transpose(0, 2, 1)

    return np.concatenate(list(in_parallel(part, slices(len(poles), _BLOCK), "Modes")), axis=2)


def _one_by_one(levels: Array, couplings: Array) -> tuple[Array, Array] | None:
    shifts = np.zeros(len(levels), complex)
    for _ in range(couplings.shape[1]):  # each site in turn comes first, so that the first column holds its weights
        field = field_of(levels + shifts, (couplings * couplings[::-1, :1]).reshape(-1, len(levels)).T)
        if (offsets := _roots(field, len(levels))) is None:
            return None
        sums = at_points(cauchy_sums, field, offsets, np.arange(len(levels)))
        sums[: -1 : couplings.shape[1]] = 1  # the secular equation itself, whose terms cancel between close poles
        # Scaled so that left times right eigenvector is 1.
        couplings = np.roll((sums[:-1] * (1 / np.sqrt(sums[-1]))).reshape(couplings.shape), -1, axis=1)
        shifts += offsets[: len(levels)]
    return shifts, couplings


def _roots(field: Field, count: int) -> Array | None:
    """By Aberth's iteration, as offsets from the poles. Those of the stand-ins stay zero."""
    offsets, active, weights = np.zeros_like(field.poles), np.arange(count), field.columns[:count, 0]
    for _ in range(_MOST_SWEEPS):
        steps, crowding = at_points(_aberth_steps, field, offsets, active)
        offsets[active] -= steps
        # What remains after a step is at most its square over the distance to the other roots.
        remaining = np.abs(steps) * np.minimum(1.0, 10 * np.abs(steps) * crowding.real)
        active = active[~(remaining <= 64 * EPS * np.abs(offsets[active]))]
        if len(active) == 0:  # roots from distant poles do not repel each other, so the trace must show that all differ
            return offsets if abs(offsets.sum() - weights.sum()) <= _WORST_RESIDUAL * np.abs(weights).sum() else None
    return None


@kernel
def _aberth_steps(field: Field, offsets: Array, points: Array, discs: Array) -> Array:
    """The correction to each point's offset, and about the inverse distance to the other roots."""
    poles, weights = field.poles, field.columns[:, 0]
    result, scratch, start = np.empty((2, len(points)), np.complex128), complex_slots(2), 0
    while start < len(points):
        stop = batch_end(discs, start)
        pole, offset = picked(poles, points[start:stop], scratch), picked(offsets, points[start:stop], scratch)
        rest, slope, repulsion, crowding = spread(1.0 + 0j), spread(0j), spread(0j), spread(0.0)
        for j in field.sources[discs[start], : field.counts[discs[start]]]:
            apart = pole - poles[j]
            gap = apart + offset
            distance = gap - offsets[j]
            both = where_less(0.0, abs2(apart), 1.0 / (abs2(gap) * abs2(distance)), 0.0)
            inverse, closeness = conj(gap) * (both * abs2(distance)), both * abs2(gap)
            term = weights[j] * inverse
            rest -= term
            slope += term * inverse
            repulsion += inverse - conj(distance) * closeness
            crowding += closeness
        value = offset * rest - picked(weights, points[start:stop], scratch)
        put(scratch, 0, value / (rest + offset * slope + value * repulsion))
        put(scratch, 1, sqrt(crowding) + 0j)
        for row in range(2):
            for lane in range(stop - start):
                result[row, start + lane] = complex(scratch[row, 0, lane], scratch[row, 1, lane])
        start = stop
    return result


@kernel
def _divide(rows: Array, poles: Array, own_poles: Array, offsets: Array) -> None:
    """By root − pole, in place, with a row for each root."""
    for a in range(len(offsets)):
        pole, offset, row = own_poles[a], offsets[a], rows[a]
        for j in range(len(poles)):
            gap = (pole - poles[j]) + offset
            scale = 1 / (gap.real**2 + gap.imag**2)
            row[j] *= complex(gap.real * scale, -gap.imag * scale)
