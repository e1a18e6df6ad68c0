"""A damped network with its sites in an order that keeps bonds short, cut into overlapping windows."""

import math
from typing import NamedTuple

import numpy as np

from lindflow._equation.triplets import narrowest_order
from lindflow._kernels.dense.quadrature import frequency_count, frequency_grid
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._types import Array

FINEST = (1e-290, 1e-305)  # tolerances that cut off nothing a double could hold


def first_tolerance(rtol: float) -> float:
    return max(1e-4 * min(rtol, 1e-6), 1e-16)


def finer(tolerance: float) -> float:
    return max(tolerance**2, FINEST[tolerance <= FINEST[0]])


class Window(NamedTuple):
    """Some rows, the sites that their Green's functions reach, and the extent of the spectrum there."""

    rows: slice
    sites: slice
    centre: float
    spectrum: tuple[float, float, float, float]  # the arguments of frequency_grid

    @property
    def frequency_count(self) -> int:
        return frequency_count(*self.spectrum)

    def grid(self) -> tuple[Array, Array]:
        return frequency_grid(*self.spectrum)


class Banded:
    """All arrays follow `order`, and energies are in units of `unit`."""

    def __init__(self, network: Network, tolerance: float) -> None:
        self.network, self.tolerance = network, tolerance
        if network.chain is not None:
            self.order, self.position, self.width = network.chain.order, network.chain.position, 1
        else:
            self.order, self.position, self.width = _narrowest_order(network)
        self.unit = 2.0 ** math.frexp(network.damping.min())[1]
        self.damping = network.damping[self.order] / self.unit
        self.onsite = network.onsite[self.order] / self.unit
        self.hopping_sums = network.hopping_sums[self.order] / self.unit

    @lazy
    def hopping(self) -> Array:
        """H[i, j] at [i, j − i + width], without the diagonal."""
        band = np.zeros((self.network.size, 2 * self.width + 1), complex)
        if self.network.chain is not None:
            rows, offsets, values = np.arange(self.network.size - 1), np.array(1), self.network.chain.hopping
        else:
            starts, ends, values = self.network.bonds
            rows = self.position[starts]
            offsets = self.position[ends] - rows
        band[rows, self.width + offsets] = values / self.unit
        band[rows + offsets, self.width - offsets] = values.conj() / self.unit
        return band

    @lazy
    def reach(self) -> int:
        """The distance beyond which |G_ij|² is negligible, by the bound of Combes and Thomas."""
        size, half_damping = self.network.size, self.damping.min() / 2
        if size <= 2 * self.width + 1:
            return max(size - 1, 1)
        decay = math.asinh(half_damping / self.hopping_sums.max()) / self.width
        if self.width > 1:
            strength, lengths = np.abs(self.hopping), np.abs(np.arange(-self.width, self.width + 1))
            while decay * self.width < 50 and (strength @ np.sinh(1.1 * decay * lengths)).max() < half_damping:
                decay *= 1.1
        distance = -math.log(self.tolerance) / (2 * decay)
        return int(min(size - 1, distance + math.log(1 + distance / self.width) / decay + 2 * self.width))

    def window(self, start: int, stop: int) -> Window:
        sites = slice(max(0, start - self.reach), min(self.network.size, stop + self.reach))
        onsite, damping = self.onsite[sites], self.damping[sites]
        lowest, highest = onsite.min(), onsite.max()
        half_width = (highest - lowest) / 2 + self.hopping_sums[sites].max()
        spectrum = (float(half_width), float(damping.min()), float(damping.max()), self.tolerance)
        return Window(slice(start, stop), sites, float(lowest + highest) / 2, spectrum)

    @lazy
    def windows(self) -> list[Window]:
        """Long windows waste less on overlap; short ones need fewer frequencies if the potential is tilted."""
        size = self.network.size
        rows = max(1024, 4 * self.reach)
        if size > 256:
            short = max(128, 2 * self.reach)
            if self.window(0, min(size, rows)).frequency_count > 1.6 * self.window(0, min(size, short)).frequency_count:
                rows = short
        rows = math.ceil(size / math.ceil(size / rows))
        return [self.window(start, min(size, start + rows)) for start in range(0, size, rows)]

    def diagonal(self, window: Window) -> Array:
        return self.onsite[window.sites] - window.centre - 0.5j * self.damping[window.sites]

    def effective(self, window: Window, transposed: bool) -> Array:
        """H_eff on the window, as a band."""
        band = self.hopping[window.sites].conj() if transposed else self.hopping[window.sites].copy()
        band[:, self.width] = self.diagonal(window)
        return band


def _narrowest_order(network: Network) -> tuple[Array, Array, int]:
    if network.is_dense:
        return np.arange(network.size), np.arange(network.size), network.size - 1
    return narrowest_order(network.size, *network.bonds[:2])
