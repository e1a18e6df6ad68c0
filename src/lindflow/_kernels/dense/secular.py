"""Eigenmodes of a Hermitian matrix with damping on few sites, several times faster than a general eigensolver.

The matrix is diagonalised without its damping, which is then switched on site by site. Each step adds a matrix of rank
one to a diagonal one, so the new eigenvalues solve the secular equation Σ_j w_j / (z − d_j) = 1. Only the modes'
amplitudes on the damped sites are carried along: they fix the rest at the end.
"""

from functools import partial

import numpy as np

from lindflow._kernels.blas import blas_threads
from lindflow._kernels.compile import kernel
from lindflow._kernels.dense.products import product
from lindflow._kernels.lanes import WIDTH, abs2, complex_slots, conj, gather, get, put, spread, sqrt, where_less
from lindflow._kernels.threads import in_parallel, slices
from lindflow._progress import interruptible
from lindflow._types import EPS, Array, Matrix

_MOST_SWEEPS = 60
_BLOCK = 64  # modes in one piece of work
_FEW_SITES = 8
_DEGENERATE = 1e-11  # of the bandwidth; the secular equation needs distinct poles
_STIFF = 100.0  # damping over bandwidth, past which the residual is too large
_FAINTEST = 1e-40  # amplitudes are raised to this, so that no weight vanishes
_WORST_RESIDUAL = 1e-11  # of the bandwidth


def damped_modes(matrix: Array) -> tuple[Array, Array, Array] | None:
    """Eigenvalues, unit eigenvectors and their inverse. None where a general eigensolver is faster, or is needed."""
    sites = np.flatnonzero(matrix.diagonal().imag)
    damping = -2 * matrix.diagonal().imag[sites]
    hermitian = matrix.copy()
    hermitian[sites, sites] += 0.5j * damping
    if not np.array_equal(hermitian, hermitian.conj().T):
        return None
    return modes_with_channels(hermitian if hermitian.imag.any() else hermitian.real.copy(), sites, damping)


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
    if np.diff(levels).min() <= _DEGENERATE * width or np.abs(damping).max() > _STIFF * width:
        return None
    levels /= width
    amplitudes = seen(basis)
    amplitudes[np.abs(amplitudes) < _FAINTEST] = _FAINTEST
    strengths = np.sqrt(-0.5j * damping[:, None] / width)
    # In the eigenbasis the matrix is diag(levels) + couplings[-1]ᵀ couplings[0].
    couplings = strengths * np.array([amplitudes] if is_real else [amplitudes, amplitudes.conj()])
    with np.errstate(all="ignore"):
        with blas_threads(1):  # the threads are ours
            if (switched := _switched_on(levels + 0j, couplings)) is None:
                return None
            shifts, final = switched
            in_levels = np.empty((len(couplings), len(levels), len(levels)), complex)

            def fill(modes: slice) -> float:
                vectors = _vectors(levels + 0j, couplings, shifts, final, modes).transpose(0, 2, 1)
                in_levels[:, :, modes] = vectors
                residuals = np.linalg.norm(strengths * (couplings @ vectors - final[:, :, modes]), axis=1)
                return float((residuals / np.linalg.norm(vectors, axis=1)).max())

            if not np.max(list(in_parallel(fill, slices(len(levels), _BLOCK), "Modes"))) <= _WORST_RESIDUAL:
                return None
        sides = [product(basis.conj() if side else basis, vectors) for side, vectors in enumerate(in_levels)]
        right, left = sides[0], sides[-1]
        right /= _norms(right)
        inverse = (left / np.einsum("ia,ia->a", left, right)).T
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


def _switched_on(poles: Array, couplings: Array) -> tuple[Array, Array] | None:
    """The shift of each pole, and the couplings of the damped modes.

    Many sites are taken in two halves, so that each half's couplings pass through the other's steps all at once.
    """
    if couplings.shape[1] <= _FEW_SITES:
        return _one_by_one(poles, couplings)
    first, second = np.array_split(couplings, 2, axis=1)
    if (found := _switched_on(poles, first)) is None:
        return None
    shifts, first_on = found
    second = _carried(second, poles, first, *found)
    if (found := _switched_on(poles + shifts, second)) is None:
        return None
    return shifts + found[0], np.hstack([_carried(first_on, poles + shifts, second, *found), found[1]])


def _vectors(poles: Array, before: Array, shifts: Array, after: Array, modes: slice) -> Array:
    """The new right eigenvectors, and the left ones if they differ, as rows in the old eigenbasis."""
    vectors = after[:, :, modes].transpose(0, 2, 1) @ before[::-1]
    vectors *= _cauchy(poles, poles[modes], shifts[modes])
    return vectors


def _carried(others: Array, poles: Array, before: Array, shifts: Array, after: Array) -> Array:
    """Other sites' couplings in the new eigenbasis."""

    def part(modes: slice) -> Array:
        return others @ _vectors(poles, before, shifts, after, modes).transpose(0, 2, 1)

    return np.concatenate(list(in_parallel(part, slices(len(poles), _BLOCK), "Modes")), axis=2)


def _one_by_one(levels: Array, couplings: Array) -> tuple[Array, Array] | None:
    shifts = np.zeros(len(levels), complex)
    for site in range(couplings.shape[1]):
        poles, weights = levels + shifts, couplings[0, site] * couplings[-1, site]
        if (offsets := _roots(poles, weights)) is None:
            return None
        rows = (couplings * couplings[::-1, site, None]).reshape(-1, len(levels))
        mixed = in_parallel(partial(_mixed, rows, poles, weights, offsets), slices(len(levels), 8 * _BLOCK), "Modes")
        couplings = np.hstack(list(mixed)).reshape(couplings.shape)
        shifts += offsets
    return shifts, couplings


def _roots(poles: Array, weights: Array) -> Array | None:
    """By Aberth's iteration. Each root is an offset from its own pole, which keeps the digits of a faint one."""
    offsets, active = np.zeros_like(poles), np.arange(len(poles))
    for _ in range(_MOST_SWEEPS):
        pieces = [active[piece] for piece in slices(len(active), 8 * _BLOCK)]
        results = in_parallel(partial(_aberth_steps, poles, weights, offsets), pieces, "Modes")
        steps, crowding = map(np.concatenate, zip(*results))
        offsets[active] -= steps
        # What remains after a step is at most its square over the distance to the other roots.
        remaining = np.abs(steps) * np.minimum(1.0, 10 * np.abs(steps) * crowding)
        active = active[~(remaining <= 64 * EPS * np.abs(offsets[active]))]
        if len(active) == 0:
            return offsets
    return None


@kernel
def _aberth_steps(poles: Array, weights: Array, offsets: Array, active: Array) -> tuple[Array, Array]:
    """The correction to each active offset, and about the inverse distance to the other roots."""
    own_poles, own_weights, own_offsets = poles[active], weights[active], offsets[active]
    steps, crowdings = np.empty(len(active), np.complex128), np.empty(len(active))
    scratch = complex_slots(2)
    for start in range(0, len(active), WIDTH):
        pole, offset = gather(own_poles, start, scratch), gather(own_offsets, start, scratch)
        rest, slope, repulsion, crowding = spread(1.0 + 0j), spread(0j), spread(0j), spread(0.0)
        for j in range(len(poles)):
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
        value = offset * rest - gather(own_weights, start, scratch)
        put(scratch, 0, value / (rest + offset * slope + value * repulsion))
        put(scratch, 1, sqrt(crowding) + 0j)
        for lane in range(min(WIDTH, len(active) - start)):
            steps[start + lane] = complex(scratch[0, 0, lane], scratch[0, 1, lane])
            crowdings[start + lane] = scratch[1, 0, lane]
    return steps, crowdings


def _mixed(rows: Array, poles: Array, weights: Array, offsets: Array, modes: slice) -> Array:
    """The couplings of these new modes, scaled so that left times right eigenvector is 1."""
    sums = _cauchy_sums(np.ascontiguousarray(rows.T), poles, weights, poles[modes], offsets[modes])
    return sums[:-1] / np.sqrt(sums[-1])


@kernel
def _cauchy_sums(columns: Array, poles: Array, weights: Array, own_poles: Array, offsets: Array) -> Array:
    """For each root, Σ_j columns[j] / (root − pole_j), and in a last row Σ_j weight_j / (root − pole_j)²."""
    count = columns.shape[1]
    result, sums, scratch = (
        np.empty((count + 1, len(offsets)), np.complex128),
        complex_slots(count + 1),
        complex_slots(1),
    )
    inverses = complex_slots(len(poles))
    for start in range(0, len(offsets), WIDTH):
        pole, offset, norm = gather(own_poles, start, scratch), gather(offsets, start, scratch), spread(0j)
        for j in range(len(poles)):
            inverse = 1.0 / ((pole - poles[j]) + offset)
            put(inverses, j, inverse)
            norm += weights[j] * (inverse * inverse)
        put(sums, count, norm)
        for row in range(0, count, 4):
            a, b, c, d = spread(0j), spread(0j), spread(0j), spread(0j)
            second, third, fourth = min(row + 1, count - 1), min(row + 2, count - 1), min(row + 3, count - 1)
            for j in range(len(poles)):
                inverse = get(inverses, j)
                a, b = a + columns[j, row] * inverse, b + columns[j, second] * inverse
                c, d = c + columns[j, third] * inverse, d + columns[j, fourth] * inverse
            put(sums, fourth, d)
            put(sums, third, c)
            put(sums, second, b)
            put(sums, row, a)
        for row in range(count + 1):
            for lane in range(min(WIDTH, len(offsets) - start)):
                result[row, start + lane] = complex(sums[row, 0, lane], sums[row, 1, lane])
    return result


@kernel
def _cauchy(poles: Array, own_poles: Array, offsets: Array) -> Array:
    """1 / (root − pole), with a row for each root."""
    cauchy = np.empty((len(offsets), len(poles)), np.complex128)
    for a in range(len(offsets)):
        pole, offset, row = own_poles[a], offsets[a], cauchy[a]
        for j in range(len(poles)):
            gap = (pole - poles[j]) + offset
            scale = 1 / (gap.real**2 + gap.imag**2)
            row[j] = complex(gap.real * scale, -gap.imag * scale)
    return cauchy
