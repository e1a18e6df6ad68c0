"""The modes that no terminal reaches: dark ones, and states bound outside the band of every lead."""

from dataclasses import replace

import numpy as np

from lindflow._equation.dark_modes import is_surely_bright, unreached
from lindflow._leads.channels import Channels, channels_of
from lindflow._leads.fillings import Energies
from lindflow._leads.graph import graph_of
from lindflow._leads.green import WIDE, elements
from lindflow._leads.mesh import band_edges, radius
from lindflow._model.couplings import Contacts
from lindflow._model.network import Network
from lindflow._types import Array

_BARELY_BOUND = 1e-20  # of the bandwidth. Such a state lies almost wholly in the leads.
_NO_CONTACTS = Contacts(*(np.empty(0, kind) for kind in (int, float, float, int)))


def _spanned_sites(channels: Channels) -> tuple[Array, Array]:
    """The sites of those terminals whose modes span all their sites, and the entries of the other terminals."""
    rows, sites, values = channels.entries
    is_spanned = channels.is_local[rows]
    for terminal in np.unique(channels.terminals[rows[~is_spanned]]):
        own = channels.terminals[rows] == terminal
        (_, i), (touched, j) = (np.unique(each[own], return_inverse=True) for each in (rows, sites))
        if len(touched) <= min(i.max() + 1, 2000):
            modes = np.zeros((i.max() + 1, len(touched)), values.dtype)
            modes[i, j] = values[own]
            is_spanned[own] |= np.linalg.matrix_rank(modes, rtol=1e-8) == len(touched)
    return sites[is_spanned], ~is_spanned


def dark_count(network: Network) -> int:
    """A collective mode is made a further site, from which the search starts. Probes pass it on as dephasing does."""
    channels = channels_of(network)
    seeds, others = _spanned_sites(channels)
    relays = network.dephasing + (0.0 if network.elastic_dephasing is None else network.elastic_dephasing)
    closed = Network(network.source, relays, _NO_CONTACTS)
    if len(closed.components) == 1 and is_surely_bright(closed, seeds):
        return 0
    if others.any():
        import scipy.sparse

        rows, sites, values = (column[others] for column in channels.entries)
        added, rows = np.unique(rows, return_inverse=True)
        values = values * (network.spectral_width or 1.0) / np.abs(values).max()
        modes = scipy.sparse.csr_array((values, (rows, sites)), shape=(len(added), network.size))
        matrix = scipy.sparse.block_array([[network.sparse, modes.conj().T], [modes, None]], format="csr")
        closed = replace(closed, source=matrix, dephasing=np.pad(relays, (0, len(added))))
        seeds = np.concatenate([seeds, network.size + np.arange(len(added))])
    count = 0
    for sites in map(np.sort, closed.components):
        own = np.flatnonzero(np.isin(sites, seeds))
        part = closed if len(sites) == closed.size else closed.part(sites)[0]
        count += unreached(part, own).number if len(own) else len(sites)
    return count


def bound_count(network: Network) -> int:
    """Where every lead is closed G⁻¹ is Hermitian, and its phase counts the eigenvalues that have changed sign."""
    channels = channels_of(network)
    if network.is_dephased or network.elastic_dephasing is not None or not channels.is_chain.all():
        return 0
    graph = graph_of(network)
    reach, (bottoms, tops) = radius(graph), band_edges(graph)
    order = np.lexsort(bottoms.T[::-1])
    starts, ends, covered = [], [], [network.centre - 2 * reach, 0.0]
    beyond = [network.centre + 2 * reach, 0.0]
    for bottom, top in [*zip(bottoms[order].tolist(), tops[order].tolist()), (beyond, beyond)]:
        if (bottom[0] - covered[0]) + (bottom[1] - covered[1]) > 4 * _BARELY_BOUND * reach:
            starts.append(covered)
            ends.append(bottom)
        covered = max(covered, top)
    anchors, offsets = np.array(starts + ends).T
    energies = Energies(anchors, offsets + np.repeat([1, -1], len(starts)) * _BARELY_BOUND * reach, 0 * anchors)
    last = np.argmax(graph.place, keepdims=True)
    phases = elements(graph, energies, graph.port_diagonals(energies, True), last, last, WIDE)[1].reshape(2, -1)
    return round(float((phases[0] - phases[1]).sum() / np.pi))
