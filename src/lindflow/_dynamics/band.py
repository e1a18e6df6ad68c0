"""Y as a band matrix, for the compiled stencil: which order of the sites, how wide a band, and the storage."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.cone import SLOPES, coherence_range, e_folds
from lindflow._dynamics.deviations import Banded
from lindflow._dynamics.motion import Entries, Motion
from lindflow._model.initial import Orbitals, as_spdm, populations_of, restricted
from lindflow._model.network import Network
from lindflow._types import Array

_MOST_DIAGONALS = 24


class Band(NamedTuple):
    position: Array  # of each site
    offsets: Array  # of the diagonals of H, rising
    width: int  # the diagonals of Y that are kept, from the main one on


def _orders(network: Network) -> list[Array]:
    """As given; folded in half, which makes a ring a narrow band; and along the chain, if it is one."""
    sites = np.arange(network.size)
    folded = np.minimum(2 * sites, 2 * (network.size - sites) - 1)
    return [sites, folded] if network.chain is None else [sites, network.chain.position]


def _coherent_sites(motion: Motion) -> Array:
    if isinstance(motion.initial, Orbitals):
        return np.flatnonzero(populations_of(motion.initial))
    return np.arange(motion.network.size * (motion.initial.ndim == 2))


def _initial_width(motion: Motion, position: Array) -> int:
    if isinstance(motion.initial, Orbitals):
        return max((int(np.ptp(position[row != 0])) for row in motion.initial.vectors if row.any()), default=0)
    places = np.nonzero(motion.initial)
    return int(np.abs(position[places[0]] - position[places[-1]]).max(initial=0))


def _band_in(motion: Motion, position: Array) -> Band | None:
    network, time, (starts, ends, hoppings) = motion.network, float(motion.times[-1]), motion.network.bonds
    gaps, kinds = np.unique(np.abs(position[ends] - position[starts]), return_inverse=True)
    if 2 * len(gaps) >= _MOST_DIAGONALS:
        return None
    width, border = float(network.size), int(gaps.max(initial=0))
    if 0 < 8 * border < network.size > 64:
        strengths = np.zeros((len(gaps), network.size))
        np.add.at(strengths, (np.tile(kinds, 2), np.concatenate([starts, ends])), np.tile(np.abs(hoppings), 2))
        growth = np.array([(np.sinh(slope * gaps / border) @ strengths).max() for slope in SLOPES])
        folds = e_folds(0.0, time, 1 + len(_coherent_sites(motion)), motion.rtol)
        hops = coherence_range(network, growth, time, folds)
        width = min(width, border * (hops + 2) + _initial_width(motion, position))
    return Band(position, np.concatenate([-gaps[::-1], [0], gaps]), int(width))


def narrowest_band(motion: Motion) -> Band | None:
    """None if H has many diagonals."""
    if motion.network.is_dense:
        return None
    bands = [band for position in _orders(motion.network) if (band := _band_in(motion, position))]
    return min(bands, key=lambda band: len(band.offsets) * (band.width + band.offsets[-1]), default=None)


class Planes:
    """The Chebyshev recurrence in the layout of `stencil`."""

    def __init__(self, motion: Motion, shift: float, band: Band) -> None:
        from lindflow._kernels.lanes import WIDTH
        from lindflow._kernels.stepping import stencil

        self._motion, self._position = motion, band.position
        network, size, self._border = motion.network, motion.network.size, int(band.offsets[-1])
        self._width = -(-band.width // WIDTH) * WIDTH
        self._metered = band.position[motion.meters.rows], band.position[motion.meters.columns]
        starts, ends, hoppings = self._upper(Entries(*network.bonds))
        generator = np.zeros((len(band.offsets), size + WIDTH), complex)
        own = shift / 2 - network.damping / 2 - 1j * (network.onsite - network.centre)
        generator[len(band.offsets) // 2, band.position] = own
        generator[np.searchsorted(band.offsets, ends - starts), starts] = -1j * hoppings
        generator[np.searchsorted(band.offsets, starts - ends), ends] = -1j * hoppings.conj()
        self.recur = partial(
            stencil.recur,
            tuple(band.offsets.tolist()),
            not np.iscomplexobj(hoppings),
            np.stack([generator.real, generator.imag], axis=1),
            network.dephasing[np.argsort(band.position)],
            self._upper(motion.sparse_forcing)[:],
        )

    def _upper(self, entries: Entries) -> Entries:
        """By position, and above the diagonal."""
        rows, columns = self._position[entries.rows], self._position[entries.columns]
        values = np.where(rows <= columns, entries.values, entries.values.conj())
        return Entries(np.minimum(rows, columns), np.maximum(rows, columns), values)

    def _inside(self, planes: Array) -> Array:
        return planes[:, self._border : self._border + len(self._position), self._border : self._border + self._width]

    def start(self) -> Array:
        motion, border = self._motion, self._border
        planes = np.zeros((2, motion.network.size + 2 * border, self._width + 2 * border))
        if len(sites := _coherent_sites(motion)):
            block = as_spdm(restricted(motion.initial, sites))
            rows, columns = np.nonzero(block)
            values, rows, columns = block[rows, columns], self._position[sites[rows]], self._position[sites[columns]]
            kept = (columns - rows >= -border) & (columns - rows < self._width)
            planes[:, border + rows[kept], border + (columns - rows)[kept]] = values[kept].real, values[kept].imag
        planes[0, border + self._position, border] = populations_of(motion.initial) - motion.reference
        return planes

    def deviation(self, planes: Array) -> Banded:
        return Banded(self._motion.network, self._inside(planes).copy(), self._position)

    def reader(self, planes: Array) -> tuple[Array, Array]:
        """The places in the flattened planes, and the real weights, that make up the meters."""
        (rows, columns), weights = self._metered, self._motion.meters.weights
        places = (self._border + np.minimum(rows, columns)) * planes.shape[2] + self._border + np.abs(columns - rows)
        return np.array([places, places + planes[0].size]), np.array(
            [weights.real, weights.imag * np.sign(rows - columns)]
        )
