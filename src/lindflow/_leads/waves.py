"""The waves that the sources emit, and what they add up to once the elastic probes have passed them on."""

from typing import NamedTuple

import numpy as np

from lindflow._kernels.dense.products import abs2
from lindflow._lazy import lazy
from lindflow._leads import green
from lindflow._leads.fillings import Energies
from lindflow._leads.graph import Graph
from lindflow._leads.kirchhoff import potentials
from lindflow._types import EPS, Array

NOTHING = np.empty(0, np.int64)
_VOID = 1e-300  # a leak from every probe, which is all there is at energies where no terminal reaches it
_CHUNK_BYTES = 2**25


def _summed(values: Array, groups: Array, axis: int) -> Array:
    """Over the sources of each group."""
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    return values if len(firsts) == len(groups) else np.add.reduceat(values, firsts, axis=axis)


class View:
    """What a question looks at: the waves of the `emitters` on some `sites`, and in the `receivers`.

    Both are rising numbers of groups that are no probes. With probes, the waves of all groups are needed.
    """

    can_widen = True

    def __init__(self, graph: Graph, emitters: Array, receivers: Array = NOTHING, sites: Array = NOTHING) -> None:
        self.graph, self.emitters, self.sites = graph, emitters, sites
        self.columns = np.arange(len(graph.nodes)) if len(graph.probed) else graph.sources(emitters)
        self.absorbing = graph.sources(receivers)
        wanted = np.concatenate([sites, graph.nodes[self.absorbing], graph.probed])
        self.rows, places = np.unique(wanted, return_inverse=True)
        self.site_rows, self.absorbing_rows, self.probe_rows = np.split(
            places, [len(sites), len(sites) + len(self.absorbing)]
        )

    @property
    def seconds_per_energy(self) -> float:
        probes = len(self.graph.probed)
        return green.seconds_per_energy(self.graph, len(self.rows), len(self.columns)) + 3e-10 * probes**3 + 5e-7

    @property
    def bytes_per_energy(self) -> float:
        return 96.0 * len(self.rows) * len(self.columns) + 500 * (1 + len(self.graph.ports))

    @property
    def memory(self) -> float:
        return green.workspace_bytes(self.graph, min(len(self.rows), len(self.columns))) + 24 * self.bytes_per_energy

    def energies_at_once(self, more_bytes: float = 0.0) -> int:
        """Enough to pay for setting up the workspace, as far as memory allows."""
        return max(8, int(_CHUNK_BYTES / (self.bytes_per_energy + more_bytes)))

    def waves(self, energies: Energies, precision: green.Precision) -> "Sample":
        graph = self.graph
        diagonals = graph.port_diagonals(energies, precision.is_wide)
        found, phases = green.elements(graph, energies, diagonals, self.rows, graph.nodes[self.columns], precision)
        if precision.is_wide:  # both would round to the same doubles, and hide what later steps make of that
            found[1] *= 1 + 2 * EPS * np.exp(1j * np.arange(found[1, ..., 0].size)).reshape(*found.shape[1:3], 1)
        return Sample(Waves(self, energies, found[0], diagonals), Waves(self, energies, found[1], diagonals), phases)


class Waves:
    """The last axis of every array runs over the energies."""

    def __init__(self, view: View, energies: Energies, elements: Array, diagonals: Array) -> None:
        self.view, self.energies, self.elements, self.diagonals = view, energies, elements, diagonals

    @lazy
    def emission(self) -> Array:
        """The rates of the view's columns."""
        return self.view.graph.source_rates(self.view.columns, self.diagonals)

    @lazy
    def absorption(self) -> Array:
        """The rates of the receivers' sources."""
        return self.view.graph.source_rates(self.view.absorbing, self.diagonals)

    @lazy
    def _direct(self) -> Array:
        return _summed(abs2(self.elements) * self.emission, self.view.graph.groups[self.view.columns], axis=1)

    @lazy
    def shares(self) -> Array:
        """(probes, groups + 1): how much of a probe's occupation is that of each other group, or of none."""
        seen, count = self._direct[self.view.probe_rows].transpose(2, 0, 1), len(self.view.graph.probed)
        sizes = np.abs(seen).sum(axis=2, keepdims=True)
        seen = seen / np.where(sizes > 0, sizes, 1.0)
        feeds = np.concatenate([seen[..., :-count], np.full(sizes.shape, _VOID)], axis=2)
        shares = potentials(seen[..., -count:], feeds.sum(axis=2, keepdims=True), feeds).transpose(1, 2, 0)
        shares[:, -1] *= shares[:, -1] > EPS**2
        return shares

    def _passed_on(self, direct: Array) -> Array:
        """From a column for each group that was solved for, to one for each emitter; with probes, and one for none."""
        if not (count := len(self.view.graph.probed)):
            return direct
        from_probes = np.ascontiguousarray(direct[:, -count:].transpose(2, 0, 1))
        result = (from_probes @ self.shares.transpose(2, 0, 1)[..., [*self.view.emitters, -1]]).transpose(1, 2, 0)
        result[:, :-1] += direct[:, self.view.emitters]
        return result

    def by_emitter(self, products: Array) -> Array:
        """Products of two elements, (any, columns), as the part that each emitter gives when it is full.

        With probes there is one more column, for those that no terminal reaches.
        """
        return self._passed_on(_summed(products * self.emission, self.view.graph.groups[self.view.columns], axis=1))

    @lazy
    def densities(self) -> Array:
        """(sites, emitters): the diagonal of G Γ G†, as from `by_emitter`."""
        return self._passed_on(self._direct[self.view.site_rows])

    @property
    def spectral_weights(self) -> Array:
        """(sites): the diagonal of i(G − G†), if the view has all emitters."""
        return self._direct[self.view.site_rows].sum(axis=1)

    @lazy
    def transmissions(self) -> Array:
        """(receivers, emitters). Meaningless from a group to itself."""
        arriving = self._passed_on(self._direct[self.view.absorbing_rows])[:, : len(self.view.emitters)]
        return _summed(arriving * self.absorption[:, None], self.view.graph.groups[self.view.absorbing], axis=0)

    def occupations(self, occupations: Array) -> Array:
        """Of the columns, from those of all groups that are no probes, and lastly of none."""
        if len(self.view.graph.probed):
            occupations = np.concatenate([occupations[:-1], np.einsum("pgn,gn->pn", self.shares, occupations)])
        return occupations[self.view.graph.groups[self.view.columns]]


class Sample(NamedTuple):
    waves: Waves
    twin: Waves  # rounded differently
    phases: Array
