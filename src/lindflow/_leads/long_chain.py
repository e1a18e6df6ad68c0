"""The transmission of a chain between a terminal on each end, at as many energies as it has resonances, in O(L log L).

The transfer matrix of a block of sites is a polynomial in ω, which a few values fix on a narrow enough interval. Each
time that the interval is halved, neighbouring blocks can be multiplied together. The twin uses other points.
"""

from functools import cache

import numpy as np

from lindflow._kernels.precision.twofold import two_sum
from lindflow._lazy import lazy
from lindflow._leads.fillings import Energies
from lindflow._leads.graph import Graph
from lindflow._leads.green import Precision
from lindflow._leads.waves import Sample, View, Waves
from lindflow._types import Array

_POINTS = 28
_RESOLVED = 1e-12  # for the last six Chebyshev coefficients; those beyond them are below rounding
_FEW_BLOCKS = 8
_SHORTEST = 400  # then nothing that a double could hold passes at 1.5 times the bandwidth
_ANGLES = np.pi * np.array([(np.arange(_POINTS) + 0.5) / _POINTS, np.arange(_POINTS) / (_POINTS - 1)])
_NODES = np.cos(_ANGLES)
_WEIGHTS = (-1.0) ** np.arange(_POINTS) * np.array([np.sin(_ANGLES[0]), np.r_[0.5, np.ones(_POINTS - 2), 0.5]])
_LAST_COEFFICIENTS = 2 / _POINTS * np.cos(np.outer(_ANGLES[0], np.arange(_POINTS - 6, _POINTS)))


def _interpolation(points: Array) -> Array:
    """(twin, nodes, points)."""
    terms = _WEIGHTS[..., None] / (points[..., None, :] - _NODES[..., None] + 1e-200)
    return terms / terms.sum(axis=1, keepdims=True)


@cache
def _to_half(side: int) -> Array:
    return _interpolation((_NODES + side) / 2)


def _paired(blocks: Array) -> Array:
    """Products of neighbours in (twin, row, column, blocks, energies)."""
    earlier, later = blocks[..., :-1:2, :], blocks[..., 1::2, :]
    products = later[:, :, :1] * earlier[:, None, 0] + later[:, :, 1:] * earlier[:, None, 1]
    return np.concatenate([products, blocks[..., -1:, :]], axis=3) if blocks.shape[3] % 2 else products


def _multiplied(blocks: Array) -> tuple[Array, Array]:
    """The whole product as (twin, row, column, energies), and the power of two that was taken out of it."""
    exponent = np.zeros(blocks.shape[4], int)
    while blocks.shape[3] > 1:
        if (blocks := _paired(blocks)).shape[3] > _FEW_BLOCKS:
            powers = np.frexp(np.abs(blocks[0]).max(axis=(0, 1)))[1]
            blocks, exponent = np.ldexp(blocks, -powers), exponent + powers.sum(axis=0)
    return blocks[:, :, :, 0], exponent


class _Interval:
    """Holds its blocks until it is halved."""

    def __init__(self, centre: float, half: float, blocks: Array, exponent: int) -> None:
        while blocks.shape[3] > _FEW_BLOCKS:
            paired = _paired(blocks)
            sizes = np.abs(paired[0]).max(axis=(0, 1))
            if (np.abs(paired[0] @ _LAST_COEFFICIENTS).max(axis=(0, 1, 3)) > _RESOLVED * sizes.min(axis=1)).any():
                break
            powers = np.frexp(sizes.max(axis=1))[1]
            blocks, exponent = paired * np.ldexp(1.0, -powers)[:, None], exponent + int(powers.sum())
        self._centre, self._half, self._blocks, self._exponent = centre, half, blocks, exponent
        self._halves: list[_Interval] = []

    def _at(self, interpolation: Array) -> Array:
        return (self._blocks.reshape(2, -1, _POINTS) @ interpolation).reshape(2, 2, 2, -1, interpolation.shape[2])

    def fill(self, anchors: Array, offsets: Array, chosen: Array, matrices: Array, exponents: Array) -> None:
        """The whole chain's transfer matrix at the chosen energies."""
        places = ((anchors[chosen] - self._centre) + offsets[chosen]) / self._half
        if not self._halves and self._blocks.shape[3] > _FEW_BLOCKS and len(chosen) > _POINTS:
            half = self._half / 2
            self._halves = [
                _Interval(self._centre + side * half, half, self._at(_to_half(side)), self._exponent)
                for side in (-1, 1)
            ]
            self._blocks = np.empty(0)
        if not self._halves:
            matrices[..., chosen], exponent = _multiplied(self._at(_interpolation(places)))
            exponents[chosen] = exponent + self._exponent
        for interval, own in zip(self._halves, (chosen[places < 0], chosen[places >= 0])):
            if len(own):
                interval.fill(anchors, offsets, own, matrices, exponents)


class _Transmitted(Waves):
    def __init__(self, view: View, energies: Energies, transmission: Array) -> None:
        self.view, self.energies = view, energies
        vars(self)["transmissions"] = np.array([[0, 1], [1, 0]])[..., None] * transmission


class LongChain(View):
    """Its waves have transmissions alone. ln |det G| stands in for the phase: each resonance is a sharp dip in it."""

    can_widen = False

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph, np.arange(2), np.arange(2))
        assert graph.network.chain is not None
        self._chain, self._centre = graph.network.chain, graph.network.centre
        reach = (np.abs(graph.network.onsite - self._centre) + graph.network.hopping_sums).max()
        self._half = 2.0 ** np.ceil(np.log2(1.5 * reach))  # a power of two is halved exactly

    @staticmethod
    def applies(graph: Graph) -> bool:
        network, channels, chain = graph.network, graph.channels, graph.network.chain
        if chain is None or network.size < _SHORTEST or len(graph.nodes) != 2 or len(channels.entries[1]) != 2:
            return False
        places = sorted(chain.position[channels.entries[1]].tolist())
        is_plain = graph.terminal_count == 2 and not graph.is_gain.any() and chain.hopping.all()
        return bool(is_plain and places == [0, network.size - 1])

    @property
    def seconds_per_energy(self) -> float:
        return 1.5e-6

    @property
    def memory(self) -> float:
        return 200.0 * _POINTS * self.graph.network.size

    @lazy
    def _root(self) -> _Interval:
        hopping = np.abs(self._chain.hopping)
        before, after = np.append(1.0, hopping)[:, None], np.append(hopping, 1.0)[:, None]
        blocks = np.zeros((2, 2, 2, len(before), _POINTS))
        blocks[:, 0, 0] = (self._half * _NODES[:, None] - (self._chain.onsite - self._centre)[:, None]) / after
        blocks[:, 0, 1], blocks[:, 1, 0] = -before / after, 1.0
        return _Interval(0.0, self._half, blocks, 0)

    def waves(self, energies: Energies, precision: Precision) -> Sample:
        graph, count = self.graph, len(energies.anchor)
        anchors, offsets = two_sum(energies.anchor, np.array(-self._centre))
        offsets += energies.offset
        is_inside = np.abs(anchors + offsets) <= self._half
        matrices, exponents = np.ones((2, 2, 2, count)), np.zeros(count, int)
        if is_inside.any():
            self._root.fill(anchors, offsets, np.flatnonzero(is_inside), matrices, exponents)
        _, sites, values = graph.channels.entries
        self_energies = np.repeat(-0.5j * graph.rates[:, None], count, axis=1)
        diagonals = graph.port_diagonals(energies, False)
        self_energies[graph.ports] = np.abs(values[graph.ports, None]) ** 2 / (diagonals[:, 0] + 1j * diagonals[:, 1])
        first, last = self_energies[np.argsort(self._chain.position[sites])]
        ends = matrices[:, :, 0] + matrices[:, :, 1] * first
        sizes = np.abs(ends[:, 0] - last * ends[:, 1])
        found = np.ldexp(4 * first.imag * last.imag / sizes**2, -2 * exponents)
        logarithms = np.log(sizes[0]) + np.log(2) * exponents
        found[:, ~is_inside] = logarithms[~is_inside] = 0.0
        return Sample(_Transmitted(self, energies, found[0]), _Transmitted(self, energies, found[1]), logarithms)
