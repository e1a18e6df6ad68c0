"""The network with a further node, a port, for each channel that is more than the damping of one site.

A port has the diagonal 1 / Γ g(ω) and hops to the sites with its mode's coefficients, so that eliminating it gives the
self-energy. Then everything that emits and absorbs is a *source*: one node with a rate. Sources come in groups: first
the terminals, then each dephasing site, then each elastic probe.
"""

import numpy as np

from lindflow._kernels.precision.twofold import two_product, two_sum
from lindflow._lazy import lazy
from lindflow._leads.channels import channels_of
from lindflow._leads.fillings import Energies
from lindflow._model.network import Network
from lindflow._types import Array


def _row_widths(place: Array, starts: Array, ends: Array) -> Array:
    """How far left of the diagonal each row begins."""
    widths = np.zeros(len(place), np.int64)
    np.maximum.at(widths, np.maximum(place[starts], place[ends]), np.abs(place[starts] - place[ends]))
    return widths


def _places(natural: Array, is_gain: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Each node's turn in the elimination, and the rows' widths. Gain comes last."""

    def arranged(key: Array) -> tuple[Array, Array]:
        place = np.empty(len(key), np.int64)
        place[np.argsort(key + 2.0 * len(key) * is_gain, kind="stable")] = np.arange(len(key))
        return place, _row_widths(place, starts, ends)

    given = arranged(natural)
    if given[1].sum() <= 2 * len(natural):
        return given
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = csr_array((np.ones(len(starts)), (starts, ends)), shape=(len(natural),) * 2)
    banded = arranged(np.argsort(reverse_cuthill_mckee(pattern)))
    return banded if 1.5 * np.square(banded[1]).sum() < np.square(given[1]).sum() else given


class Graph:
    def __init__(self, network: Network) -> None:
        self.network, self.channels = network, channels_of(network)
        channels, size = self.channels, network.size
        rows, sites, values = channels.entries
        is_port = ~(channels.is_local & np.isinf(channels.widths) & (channels.rates > 0))
        self.ports = np.flatnonzero(is_port)
        nodes, rates, linked = size + np.cumsum(is_port) - 1, channels.rates * ~is_port, is_port[rows]
        nodes[rows[~linked]] = sites[~linked]
        rates[rows[~linked]] *= np.abs(values[~linked]) ** 2

        probes = np.zeros(size) if network.elastic_dephasing is None else network.elastic_dephasing
        self.dephased, self.probed = np.flatnonzero(network.dephasing), np.flatnonzero(probes)
        self.terminal_count = len(channels.fillings)
        self.nodes = np.concatenate([nodes, self.dephased, self.probed])  # of each source, as are the next two
        self.rates = np.concatenate([rates, network.dephasing[self.dephased], probes[self.probed]])  # 0 for a port
        singles = self.terminal_count + np.arange(len(self.dephased) + len(self.probed))
        self.groups = np.concatenate([channels.terminals, singles])
        self.size = size + len(self.ports)
        self.damping = np.bincount(self.nodes, self.rates, self.size)

        links = (nodes[rows[linked]], sites[linked], values[linked])
        self.bonds = starts, ends, _ = tuple(np.concatenate(pair) for pair in zip(network.bonds, links))
        natural = np.concatenate([np.arange(size), np.full(len(self.ports), np.inf)])
        np.minimum.at(natural, links[0], links[1] - 0.5)
        self.is_gain = np.concatenate([np.zeros(size, bool), channels.rates[self.ports] < 0])
        self.place, self.widths = _places(natural, self.is_gain, starts, ends)

    def sources(self, groups: Array) -> Array:
        return np.flatnonzero(np.isin(self.groups, groups))

    def port_diagonals(self, energies: Energies, is_wide: bool) -> Array:
        """1 / Γ g(ω) as (ports, 3, energies): the real part, the imaginary part, and the rest of the real one."""
        rates, widths, centres, is_chain = (column[self.ports, None] for column in self.channels[3:7])
        is_flat, widths = np.isinf(widths), np.where(np.isinf(widths), 1.0, widths)
        high, low = two_sum(energies.anchor, -centres)
        high, more = two_sum(high, energies.offset)
        high, low = np.where(is_flat, 0.0, high), np.where(is_flat, 0.0, low + more)
        (below, below_low), (above, above_low) = two_sum(high, widths), two_sum(high, -widths)
        (below, below_low), (above, above_low) = two_sum(below, below_low + low), two_sum(above, above_low + low)
        square = below * above
        root, is_closed = np.sqrt(np.abs(square)), is_chain & (square > 0)
        real, lost = two_sum(high, np.where(is_closed, np.copysign(root, high), 0.0))
        unit = rates * widths / 2
        result = np.zeros((len(self.ports), 3, len(energies.anchor)))
        result[:, 0], result[:, 1] = (real + low) / unit, np.where(is_chain, root * ~is_closed, widths) / unit
        if is_wide:
            near, near_low = two_product(root, root)
            rest = (square - near) - near_low + two_product(below, above)[1] + below * above_low + above * below_low
            low = low + lost + np.where(is_closed, np.sign(high) * rest / (2 * root), 0.0)
            back, back_low = two_product(result[:, 0], unit)
            result[:, 2] = ((real - back) - back_low + low - result[:, 0] * two_product(rates, widths)[1] / 2) / unit
        return result

    def source_rates(self, sources: Array, diagonals: Array) -> Array:
        """(sources, energies), from `port_diagonals`."""
        rates = np.repeat(self.rates[sources, None], diagonals.shape[2], axis=1)
        ports = self.nodes[sources] - self.network.size
        rates[ports >= 0] = 2 * diagonals[ports[ports >= 0], 1]
        return rates

    def open_channels(self, energies: Energies) -> Array:
        """(terminals, energies): how many channels of each have states there. No transmission exceeds that."""
        rates = self.source_rates(np.arange(len(self.channels.rates)), self.port_diagonals(energies, False))
        firsts = np.searchsorted(self.channels.terminals, np.arange(self.terminal_count))
        return np.add.reduceat((rates != 0).astype(int), firsts, axis=0)

    @lazy
    def are_linked(self) -> Array:
        """(terminals, terminals): whether any path leads from one to the other, or on through other terminals."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        starts = np.concatenate([self.bonds[0], self.nodes[: len(self.channels.rates)]])
        ends = np.concatenate([self.bonds[1], self.size + self.channels.terminals])
        pattern = csr_array((np.ones(len(starts)), (starts, ends)), shape=(self.size + self.terminal_count,) * 2)
        labels = connected_components(pattern, directed=False)[1][self.size :]
        return labels[:, None] == labels


def graph_of(network: Network) -> Graph:
    return network.planned(Graph)
