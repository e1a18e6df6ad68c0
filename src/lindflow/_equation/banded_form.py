"""The terms of `quadratic` with the sites in a row, and bounds on what they do.

A bath whose mode l covers many sites would fill the band. It gets two further places at each site on its way: one adds
up l·a from left to right, and one carries the bath's answer back.
"""

import math

import numpy as np

from lindflow._equation.quadratic import Equation
from lindflow._equation.triplets import Triplets, joined, narrowest_order, sandwiched
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._types import EPS, Array

_MOST_SITES_OF_NARROW = 6  # of a mode that goes into the band as it is


class BandedForm:
    """The first places are the sites. Rates are in units of `unit`."""

    def __init__(self, network: Network) -> None:
        self.network, self.equation, size = network, Equation(network), network.size
        self.parity = network.exchange_sign if self.equation.is_paired else 0
        rows, rates = self.equation.channels.rows, Triplets.of(self.equation.channels.rates)
        is_wide = np.diff(rows.indptr)[rates.rows] > _MOST_SITES_OF_NARROW
        wide, (narrow, takers, givers) = rates.where(is_wide), sandwiched(rows, rates.where(~is_wide))
        hamiltonian, pairing = Triplets.of(network.sparse), Triplets.of(self.equation.pairing)
        least, most = self._damping(narrow, takers, wide, pairing)
        self.unit = unit = 2.0 ** math.frexp(least)[1]
        self.least, self.most, self.dephasing = least / unit, most / unit, network.dephasing / unit
        self.narrow, self._wide, self.pairing = (each.times(1 / unit) for each in (narrow, wide, pairing))
        energies = Triplets.diagonal((network.onsite - (0.0 if self.parity else network.centre)) / unit)
        self.hamiltonian = joined(energies, hamiltonian.where(hamiltonian.rows != hamiltonian.columns).times(1 / unit))
        self.channels = np.append(takers, wide.rows)  # of each term of `damping`
        self.occupations = self.equation.channels.occupations[np.append(givers, wide.rows)]

        links = joined(self.hamiltonian, self.pairing, self.narrow)
        self.order, self.position, self.longest = narrowest_order(size, links.rows, links.columns)
        self._speed = links.times(self.position[links.rows] - self.position[links.columns]).sizes(size).max()
        self._modes = [slice(rows.indptr[row], rows.indptr[row + 1]) for row in wide.rows]
        self._spans = np.array([np.ptp(self.position[rows.indices[each]]) + 1 for each in self._modes], np.int64)
        self._ends = size + 2 * np.cumsum(self._spans) - 1  # of each wide mode's places
        self.places = size + 2 * int(self._spans.sum())

    def _damping(self, narrow: Triplets, channels: Array, wide: Triplets, pairing: Triplets) -> tuple[float, float]:
        """Bounds on i H_eff + h.c. with the pairing, by Gershgorin's circles. Shared loss counts only if that helps."""
        network, size, (rows, _, occupations, _) = self.network, self.network.size, self.equation.channels
        sizes, gains = np.zeros((2, size))
        for row, rate in zip(wide.rows, wide.values.real):
            own = slice(rows.indptr[row], rows.indptr[row + 1])
            bounds = abs(rate) * np.abs(rows.data[own]) * np.abs(rows.data[own]).sum()
            sizes[rows.indices[own]] += bounds
            gains[rows.indices[own]] += bounds * (rate < 0)
        squeezing, is_gain = 2 * pairing.sizes(size) * (self.parity > 0), occupations[channels] < 0
        base, losses = network.dephasing - squeezing - gains - narrow.where(is_gain).sizes(size), narrow.where(~is_gain)
        shared = 2 * losses.where(losses.rows == losses.columns).sizes(size) - losses.sizes(size)
        least = float(max((base + network.rates).min(), (base + shared).min()))
        most = float((network.dephasing + squeezing + sizes + narrow.sizes(size)).max())
        return least if least > 100 * EPS * most else 0.0, most

    def reach(self, tolerance: float) -> int:
        """The distance in sites beyond which |G|² is negligible, by the bound of Combes and Thomas."""
        distance = 1.0 + self._spans.max(initial=0)
        if self._speed:
            decay = math.asinh(self.least * self.longest / (2 * self._speed)) / self.longest
            far = -math.log(tolerance) / (2 * decay)
            distance += far + math.log(1 + far / self.longest) / decay + 2 * self.longest
        return max(1, int(min(self.network.size - 1, distance)))

    @lazy
    def wiring(self) -> tuple[Triplets, Array]:
        """The part of the drift that stands for the wide modes, and the position of every place."""
        rows, links, positions = self.equation.channels.rows, [Triplets.diagonal(np.zeros(0))], [self.position]
        for own, rate, span, end in zip(self._modes, self._wide.values, self._spans, self._ends):
            (sums, answers), ones = np.arange(end + 1 - 2 * span, end + 1).reshape(2, -1), np.ones(span)
            sites, mode = rows.indices[own], rows.data[own]
            steps = self.position[sites] - (first := self.position[sites].min())
            positions += [first + np.arange(span)] * 2
            links += [
                Triplets(sums, sums, ones),
                Triplets(sums[1:], sums[:-1], -ones[1:]),
                Triplets(sums[steps], sites, -mode),
                Triplets(answers[-1:], sums[-1:], ones[:1] * rate / 2),
                Triplets(answers, answers, ones),
                Triplets(answers[:-1], answers[1:], -ones[1:]),
                Triplets(sites, answers[steps], -mode.conj()),
            ]
        return joined(*links), np.concatenate(positions)

    @lazy
    def damping(self) -> Triplets:
        """Γ as a source. A wide mode feeds the start of its answer."""
        return joined(self.narrow, Triplets(self._ends, self._ends, self._wide.values))

    @lazy
    def drains(self) -> tuple[Triplets, Array]:
        """Γ as an observable, and the trace of each term. A wide mode drains the end of its sum."""
        sums, data = self._ends - self._spans, self.equation.channels.rows.data
        traces = np.append(self.narrow.rows == self.narrow.columns, [np.vdot(data[k], data[k]) for k in self._modes])
        drains = joined(self.narrow, Triplets(sums, sums, self._wide.values))
        return drains, (traces * drains.values).real
