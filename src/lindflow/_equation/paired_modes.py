"""The eigenmodes of a drift with pairing and few channels, in real arithmetic as far as it goes.

Without damping the drift only turns L planes of quadratures, which a singular value decomposition of size L finds. The
secular equation then switches the channels on. Of two conjugate modes only one is ever formed.
"""

from typing import NamedTuple

import numpy as np

from lindflow._equation.arithmetic import diagonal_matrix
from lindflow._equation.quadratic import Equation, real_form
from lindflow._kernels.blas import blas_threads
from lindflow._kernels.dense.banded import banded_product
from lindflow._kernels.dense.drift import RealModes
from lindflow._kernels.dense.secular import secular_vectors, switched_on
from lindflow._kernels.threads import in_parallel, slices
from lindflow._progress import interruptible
from lindflow._types import EPS, Array, Sparse

# These are relative to the highest frequency.
_LEAST_GAP = 1e-11  # the secular equation needs distinct poles
_STILL = 1e-13  # a mode that turns more slowly is taken for real
_WORST_RESIDUAL = 1e-9
_FAINTEST = 1e-40  # amplitudes are raised to this, so that no weight vanishes


class _Planes(NamedTuple):
    """The motion takes column j of `right` to frequency_j times column L + j, and that to minus the same times it."""

    frequencies: Array  # falling
    right: Array
    left: Array  # the inverse, transposed


def _of_antisymmetric(motion: Array) -> _Planes:
    from scipy.linalg import block_diag, hessenberg

    size = len(motion) // 2
    if not (motion[:size, :size].any() or motion[size:, size:].any()):
        after, frequencies, before = interruptible(np.linalg.svd, motion[size:, :size])
        frame = block_diag(before.T, after)
    else:  # once it is tridiagonal, it also links only even rows with odd ones
        tridiagonal, frame = interruptible(lambda each: hessenberg(each, calc_q=True), motion)
        after, frequencies, before = interruptible(np.linalg.svd, np.tril(tridiagonal[1::2, ::2], 1))
        frame = np.hstack([frame[:, ::2].copy() @ before.T, frame[:, 1::2].copy() @ after])
    return _Planes(frequencies, frame, frame)


def _quarter_turn(matrix: Array) -> Array:
    """J @ matrix."""
    upper, lower = np.vsplit(matrix, 2)
    return np.vstack([-lower, upper])


def _of_bosons(motion: Array) -> _Planes:
    """The motion is ±J C Cᵀ if the energy has one sign, and so similar to ±Cᵀ J C. Otherwise Cholesky raises."""
    energy = -_quarter_turn(motion)
    sign = np.sign(energy[0, 0])
    root = interruptible(np.linalg.cholesky, sign * energy)
    frequencies, frame, _ = _of_antisymmetric(banded_product(root.T, sign * _quarter_turn(root)))
    left = banded_product(root, frame)
    right = _quarter_turn(_quarter_turn(left.T).T) * (sign / np.tile(frequencies, 2))
    return _Planes(frequencies, right, left)


def _planes(equation: Equation) -> _Planes:
    network, pairing = equation.network, equation.pairing
    phase = np.sign(pairing.data[np.abs(pairing.data).argmax()] + 0j)
    is_gauged = phase.imag != 0 and abs((pairing / phase).imag).max() <= 4 * EPS * abs(pairing).max()
    motion: Sparse = real_form(1j * network.sparse, 1j * ((pairing / phase).real if is_gauged else pairing))
    planes = (_of_bosons if network.exchange_sign > 0 else _of_antisymmetric)(motion.toarray())
    if not is_gauged:
        return planes
    gauge = real_form(diagonal_matrix(np.full(network.size, np.sqrt(phase))), 0 * pairing)
    return _Planes(planes.frequencies, gauge @ planes.right, gauge @ planes.left)


def _circular(rows: Array, way: int) -> Array:
    """From the planes' two axes to the modes that turn either way: on right vectors for 1, and on left ones for −1."""
    first, second = np.hsplit(rows, 2)
    return np.hstack([first - 1j * way * second, first + 1j * way * second]) / np.sqrt(2)


def _in_planes(poles: Array, couplings: Array, switched: tuple[Array, Array], pairs: Array, lone: Array) -> Array:
    """The real and imaginary parts of the right vectors as rows, and the rows of the inverse."""
    found, kept = np.empty((2, len(poles), len(poles))), np.concatenate([pairs, lone])

    def fill(piece: slice) -> None:
        vectors = secular_vectors(poles, couplings, *switched, kept[piece])  # type: ignore[arg-type]
        forward, backward = np.split(vectors, 2, axis=2)
        right, left = np.concatenate([forward + backward, (forward - backward) * [[[-1j]], [[1j]]]], axis=2)
        peaks = np.take_along_axis(right, np.abs(right).argmax(axis=1)[:, None], axis=1)
        right *= 1 / peaks  # which makes a lone mode real
        places = np.arange(piece.start, piece.stop)
        is_pair = places < len(pairs)
        left *= ((1 + is_pair) / (left * right).sum(axis=1))[:, None]
        found[:, np.where(is_pair, places, places + len(pairs))] = right.real, left.real
        found[:, places[is_pair] + len(pairs)] = right.imag[is_pair], -left.imag[is_pair]

    list(in_parallel(fill, slices(len(kept), 32), "Modes"))
    return found


def paired_modes(equation: Equation, rows: Sparse, damping: Array, shift: float) -> RealModes | None:
    """For the damping rows† diag(damping) rows + shift. None where a general eigensolver is needed."""
    try:
        frequencies, right, left = _planes(equation)
    except np.linalg.LinAlgError:
        return None
    unit = frequencies[0]
    levels = np.maximum(frequencies / unit, _LEAST_GAP)  # Majorana modes on two edges are degenerate
    if not -np.diff(levels).max() > _LEAST_GAP:
        return None
    poles, channels = np.concatenate([levels, -levels]) + 0j, real_form(rows, 0 * rows)
    amplitudes = np.array([_circular(channels @ right, 1), _circular(channels @ left, -1)])
    amplitudes[np.abs(amplitudes) < _FAINTEST] = _FAINTEST
    couplings = np.sqrt(-0.5j * np.tile(damping, 2)[:, None] / unit) * amplitudes
    with np.errstate(all="ignore"), blas_threads(1):
        if (switched := switched_on(poles, couplings)) is None:
            return None
        rates = 1j * (poles + switched[0]) + shift / (2 * unit)
        pairs, lone = np.flatnonzero(rates.imag > _STILL), np.flatnonzero(np.abs(rates.imag) <= _STILL)
        if 2 * len(pairs) + len(lone) != len(poles) or not np.abs(rates).min() > 10 * _LEAST_GAP:
            return None  # parting the Majorana modes must not light a dark one
        vectors, duals = _in_planes(poles, couplings, switched, pairs, lone)
    basis, inverse = banded_product(right, vectors.T), banded_product(duals, left.T)
    modes = RealModes(unit * rates[pairs], unit * rates.real[lone], basis, inverse, equation.network.exchange_sign)
    probe, (own, cross, partners) = np.cos(np.arange(len(poles)) ** 2.0), modes.rotations
    missed = equation.drift() @ (modes.basis @ probe) - modes.basis @ (own * probe + (cross * probe)[partners])
    return modes if np.abs(missed).max() <= _WORST_RESIDUAL * unit else None
