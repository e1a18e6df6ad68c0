"""The equation as one real sparse matrix on packed elements of Y: all of them, or the band that coherences reach."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.band import Band
from lindflow._dynamics.deviations import Banded, Dense, Deviation
from lindflow._dynamics.motion import Motion
from lindflow._equation.terms import sparse_generator
from lindflow._model.initial import Orbitals
from lindflow._types import Array, Sparse


class Packing(NamedTuple):
    """x' = operator @ x + forcing, for x = Re Y + Im Y."""

    operator: Sparse
    forcing: Array
    start: Array
    emphasis: Array  # as the motion's
    meters: Sparse
    deviation: Callable[[Array], Deviation]


def in_full(motion: Motion) -> Packing:
    from lindflow._kernels.stepping.superoperator import packed, unpacked

    network = motion.network
    return Packing(
        sparse_generator(network),
        packed(motion.forcing),
        packed(motion.start()),
        motion.emphasis.ravel(),
        motion.meters.on_packed(network.size),
        lambda vector: Dense(network, unpacked(vector)),
    )


def _initial_entries(motion: Motion, rows: Array, columns: Array) -> Array:
    if isinstance(initial := motion.initial, Orbitals):
        terms = (w * each[rows] * each[columns].conj() for w, each in zip(initial.occupations, initial.vectors))
        return sum(terms, np.zeros(len(rows)))
    return initial[rows] * (rows == columns) if initial.ndim == 1 else initial[rows, columns]


def in_band(motion: Motion, band: Band) -> Packing:
    import scipy.sparse

    network, meters, position, order = motion.network, motion.meters, band.position, np.argsort(band.position)
    size, reach = network.size, band.width - 1
    partners = np.arange(size)[:, None] + np.arange(-reach, reach + 1)
    exists = (partners >= 0) & (partners < size)
    # Numbered by their midpoints, the elements give an operator that is a band matrix too.
    firsts, seconds = np.nonzero(exists)[0], partners[exists]
    sequence, numbers = np.lexsort((np.abs(seconds - firsts), firsts + seconds)), np.zeros(exists.shape, int)
    numbers[exists] = np.argsort(sequence)
    rows, columns = order[firsts[sequence]], order[seconds[sequence]]
    count, on_diagonal = len(rows), rows == columns

    def reading(owners: Array, i: Array, j: Array, real: Array, imaginary: Array, height: int) -> Sparse:
        """Adds real·x_ij + imaginary·x_ji to each owner, for the elements that are in the band."""
        p, q = position[i], position[j]
        p, q, owners, real, imaginary = (each[np.abs(p - q) <= reach] for each in (p, q, owners, real, imaginary))
        places = np.concatenate([numbers[p, reach + q - p], numbers[q, reach + p - q]])
        matrix = scipy.sparse.csc_array((np.append(real, imaginary), (np.tile(owners, 2), places)), (height, count))
        matrix.eliminate_zeros()
        return matrix

    def deviation(vector: Array) -> Banded:
        p, gaps = np.nonzero(exists[:, reach:])
        above, below = vector[numbers[p, reach + gaps]], vector[numbers[p + gaps, reach - gaps]]
        planes = np.zeros((2, size, band.width))
        planes[:, p, gaps] = (above + below) / 2, (above - below) / 2
        return Banded(network, planes, position)

    hopping = scipy.sparse.csr_array(network.hopping())
    left, right = hopping[rows].tocoo(), hopping[columns].tocoo()
    decay = np.where(on_diagonal, network.rates[rows], (network.damping[rows] + network.damping[columns]) / 2)
    terms = [
        (np.arange(count), rows, columns, -1j * (network.onsite[rows] - network.onsite[columns]) - decay),
        (left.row, left.col, columns[left.row], -1j * left.data),
        (right.row, rows[right.row], right.col, 1j * right.data.conj()),
    ]
    owners, i, j, values = map(np.concatenate, zip(*terms))
    forcing, (starts, ends, feeds) = np.zeros(count), motion.sparse_forcing
    forcing[numbers[position[ends], reach + position[starts] - position[ends]]] = feeds.real - feeds.imag
    forcing[numbers[position[starts], reach + position[ends] - position[starts]]] = feeds.real + feeds.imag
    start = _initial_entries(motion, rows, columns) - motion.reference[rows] * on_diagonal
    real, imaginary = meters.weights.real / 2, meters.weights.imag / 2
    return Packing(
        reading(owners, i, j, values.real, values.imag, count),
        forcing,
        start.real + start.imag,
        (1 + on_diagonal * network.rates[rows] / (motion.width or np.inf)) / motion.scale,
        reading(meters.owners, meters.rows, meters.columns, real - imaginary, real + imaginary, meters.number),
        deviation,
    )
