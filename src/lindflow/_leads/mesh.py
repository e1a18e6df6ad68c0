"""The axis of energy, cut into panels whose ends are sums of two doubles."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from lindflow._kernels.precision.twofold import two_sum
from lindflow._leads.fillings import Energies, Thermal
from lindflow._leads.graph import Graph
from lindflow._types import Array

PLAIN, EDGE, TAIL = range(3)
"""A panel's points are start + length × t, t² or t / (1 − t). The second is for a band edge at its start."""

_GAUSS_POINTS = 10
_THERMAL_STEPS = np.array([4.0, 14.0, 40.0, 750.0])  # then the Fermi function underflows
_CUTS = np.array([0.4871, 0.2537, 2.9713])  # no round numbers, on which a resonance might sit
_PHASE_DEGREE = 11


class Rule(NamedTuple):
    points: Array  # on [0, 1]. The ends have no weight, and serve to follow the phase.
    weights: Array  # Kronrod's and Gauss's, as columns, for the inner points
    roughness: Array  # gives what a polynomial leaves of values on the points


@cache
def rule() -> Rule:
    from numpy.polynomial import legendre

    count = _GAUSS_POINTS
    gauss, gauss_weights = legendre.leggauss(count)
    # Kronrod adds the roots of the polynomial that is orthogonal to all lower ones under the weight P_count.
    fine, fine_weights = legendre.leggauss(2 * count)
    basis = legendre.legvander(fine, count + 1)
    products = (basis.T * (fine_weights * basis[:, count])) @ basis
    added = legendre.legroots(np.append(np.linalg.solve(products[:-1, :-1], -products[:-1, -1]), 1.0))
    points, weights = np.sort(np.concatenate([gauss, added])), np.zeros((2 * count + 1, 2))
    points = (points - points[::-1]) / 2
    weights[:, 0] = np.linalg.solve(legendre.legvander(points, 2 * count).T, np.eye(len(points))[0])
    weights[1::2, 1] = gauss_weights / 2
    points = np.concatenate([[-1.0], points, [1.0]])
    smooth = legendre.legvander(points, _PHASE_DEGREE)
    return Rule((points + 1) / 2, weights, np.eye(len(points)) - smooth @ np.linalg.pinv(smooth))


class Panels(NamedTuple):
    starts: Array  # (panels, 2)
    ends: Array  # of a tail, the point at t = ½
    kinds: Array
    is_wide: Array
    misfits: Array  # the relative error of the panel that this one was cut from

    @property
    def lengths(self) -> Array:
        """Negative if the panel runs downwards."""
        return (self.ends - self.starts).sum(axis=1)

    def where(self, chosen: Array | slice) -> "Panels":
        return Panels(*(column[chosen] for column in self))

    def points(self, height: float = 1e-6) -> tuple[Energies, Array]:
        """The rule's energies, panel after panel, and dω/2π dt as (panels, inner points). The ends are lifted."""
        t, lengths = rule().points, self.lengths[:, None]
        room = np.maximum(1 - t, 1e-6)
        offsets = self.starts[:, 1:] + lengths * np.array([t, t**2, t / room])[self.kinds]
        # Just above the axis, a narrow resonance at the border is seen from both sides however things are rounded.
        heights = np.zeros(offsets.shape)
        heights[:, [0, -1]] = np.abs(lengths) * np.where(self.kinds == EDGE, height**2, height)[:, None]
        slopes = np.abs(lengths) * np.array([np.ones(len(t)), 2 * t, room**-2])[self.kinds, 1:-1]
        return Energies(np.repeat(self.starts[:, 0], len(t)), offsets.ravel(), heights.ravel()), slopes / (2 * np.pi)

    def weights(self) -> Array:
        """Kronrod's and Gauss's, for each of the `points`."""
        return np.pad(self.points()[1] * rule().weights.T[:, None], [(0, 0), (0, 0), (1, 1)]).reshape(2, -1)

    def batches(self, energies: int) -> Iterator["Panels"]:
        """Each of one precision, and with about this many energies."""
        step = max(1, energies // len(rule().points))
        rising = self.where(np.argsort(self.starts[:, 0], kind="stable"))
        for alike in (rising.where(~rising.is_wide), rising.where(rising.is_wide)):
            yield from (alike.where(slice(start, start + step)) for start in range(0, len(alike.kinds), step))

    def middles(self) -> Energies:
        return Energies(self.starts[:, 0], self.starts[:, 1] + _CUTS[PLAIN] * self.lengths, np.zeros(len(self.kinds)))

    def halved(self) -> "Panels":
        cuts, is_tail = _moved(self.starts, _CUTS[self.kinds] * self.lengths), self.kinds == TAIL
        ends = np.where(is_tail[:, None], _moved(cuts, 4 * self.lengths), self.ends)
        return joined(
            Panels(self.starts, cuts, np.where(is_tail, PLAIN, self.kinds), *self[3:]),
            Panels(cuts, ends, np.where(is_tail, TAIL, PLAIN), *self[3:]),
        )


def joined(*parts: Panels) -> Panels:
    return Panels(*map(np.concatenate, zip(*parts)))


def _moved(points: Array, distances: Array) -> Array:
    return np.column_stack(two_sum(points[:, 0], points[:, 1] + distances))


def band_edges(graph: Graph) -> tuple[Array, Array]:
    """The bottom and the top of each chain's band."""
    widths, centres = (column[graph.channels.is_chain] for column in (graph.channels.widths, graph.channels.centres))
    return np.column_stack(two_sum(centres, -widths)), np.column_stack(two_sum(centres, widths))


def radius(graph: Graph) -> float:
    """Beyond this distance from the network's centre, G has no features."""
    network, channels = graph.network, graph.channels
    rows, sites, values = channels.entries
    norms = np.bincount(rows, np.abs(values), len(channels.rates))
    shifts = np.bincount(sites, np.abs(values * (channels.rates * norms)[rows]), network.size)
    bands = np.where(np.isinf(channels.widths), 0.0, np.abs(channels.centres - network.centre) + channels.widths)
    own = np.abs(network.onsite - network.centre) + network.hopping_sums + shifts + graph.damping[: network.size]
    return 1.0731 * float(max(own.max(), bands.max(initial=0.0))) or 1.0


def whole_axis(graph: Graph) -> Panels:
    """With borders at the band edges and the chemical potentials, and graded about those and far from the centre."""
    centre, reach = graph.network.centre, radius(graph)
    edges, marks = np.concatenate(band_edges(graph)), [np.array([[centre, -reach], [centre, reach]])]
    steps = np.concatenate([-_THERMAL_STEPS, [0.0], _THERMAL_STEPS])
    taken: list[Thermal] = []
    for filling in graph.channels.fillings:
        if isinstance(filling, Thermal) and not any(_shares_marks(filling, other) for other in taken):
            taken.append(filling)
            marks.append(
                np.column_stack([np.full(len(steps), filling.chemical_potential), filling.temperature * steps])
            )
    farthest = float(np.abs(np.concatenate(marks).sum(axis=1) - centre).max())
    rings = reach * 4.0 ** np.arange(1, np.log2(farthest / reach) / 2)
    marks += [np.column_stack([np.full(len(rings), centre), sign * rings]) for sign in (-1, 1)]
    points, places = np.unique(_moved(np.concatenate([edges, *marks]), np.zeros(1)), axis=0, return_inverse=True)
    is_edge = np.isin(np.arange(len(points)), places[: len(edges)])

    lower, upper, below, above = points[:-1], points[1:], is_edge[:-1], is_edge[1:]
    middles = _moved(lower, _CUTS[PLAIN] * (upper - lower).sum(axis=1))
    rising, outer = below | ~above, points[[0, -1]]
    starts = np.concatenate([lower[rising], upper[above], outer])
    ends = np.concatenate(
        [
            np.where(above[:, None], middles, upper)[rising],
            np.where(below[:, None], middles, lower)[above],
            _moved(outer, (outer[:, 0] - centre) + outer[:, 1]),
        ]
    )
    kinds = np.concatenate([np.where(below[rising], EDGE, PLAIN), np.full(above.sum(), EDGE), [TAIL, TAIL]])
    return Panels(starts, ends, kinds, np.zeros(len(kinds), bool), np.ones(len(kinds)))


def _shares_marks(a: Thermal, b: Thermal) -> bool:
    """Whether the Fermi edges are so alike that one set of marks resolves both."""
    apart = abs(a.chemical_potential - b.chemical_potential) + 100 * abs(a.temperature - b.temperature)
    return apart <= min(a.temperature, b.temperature)
