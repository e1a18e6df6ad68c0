"""The moments that any source leaves in a `BandedForm` before a dephasing event, by integration over frequency.

The equation is B X + X B† = S on nodes. Without pairing those are the places. With it, each place has the real nodes x
and p, as in `real_form`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lindflow._equation.banded_form import BandedForm
from lindflow._equation.triplets import Triplets, added_up, joined
from lindflow._kernels.banded.cuts import Sites, fill_answers
from lindflow._kernels.banded.elimination import CHUNK, Envelope
from lindflow._kernels.banded.moments import by_columns, within_envelope
from lindflow._kernels.dense.quadrature import frequency_count, frequency_grid
from lindflow._kernels.lanes import WIDTH
from lindflow._kernels.threads import in_parallel, slices
from lindflow._lazy import lazy
from lindflow._limits import require_memory, require_time
from lindflow._types import EPS, Array

_PIECE = 1_000_000  # elements times frequencies


class Source(NamedTuple):
    """For ρ and M on the places. One that only bounds others has the symmetry of bosons, whatever the particles."""

    normal: Triplets
    anomalous: Triplets | None = None
    is_bound: bool = False

    @staticmethod
    def bounding(sizes: Array) -> "Source":
        return Source(Triplets.diagonal(sizes), is_bound=True)

    def times(self, factor: float) -> "Source":
        return Source(self.normal.times(factor), self.anomalous and self.anomalous.times(factor))

    def with_scattering(self, rates: Array, normal: Array, anomalous: Array) -> "Source":
        """With what dephasing adds for these moments on the sites."""
        pairs = Triplets.diagonal(-rates * anomalous)
        pairs = pairs if self.anomalous is None else joined(self.anomalous, pairs)
        return Source(joined(self.normal, Triplets.diagonal(rates * normal)), pairs)


class Quadrature(NamedTuple):
    """The `twin` has other frequencies, and rounds the baths' terms differently. So it reveals the errors of both."""

    tolerance: float
    twin: bool = False


def _envelope(moving: Array, rows: Array, columns: Array) -> Envelope:
    nodes, last = np.arange(len(moving)), np.arange(len(moving))
    np.maximum.at(last, np.minimum(rows, columns), np.maximum(rows, columns))
    ends = np.maximum.accumulate(last) + 1
    starts = np.searchsorted(ends, nodes, side="right")
    return Envelope(starts, ends, np.cumsum(ends - starts) - ends, moving)


def _packed(envelope: Envelope, terms: Triplets) -> Array:
    return added_up(
        envelope.offsets[terms.rows] + terms.columns, terms.values, envelope.offsets[-1] + len(envelope.ends)
    )


class BandedMoments:
    def __init__(self, form: BandedForm) -> None:
        self.form, self.kinds = form, 3 if form.parity > 0 else 1  # of local moments: n, and for bosons Re M and Im M
        wiring, positions = form.wiring
        ranks = np.empty(form.places, np.int64)
        ranks[np.argsort(positions, kind="stable")] = np.arange(form.places)
        self._x, self._p = (2 * ranks, 2 * ranks + 1) if form.parity else (ranks, ranks)
        self.size = form.places * (2 if form.parity else 1)
        turning = self._on_nodes(form.hamiltonian.times(1j), form.pairing.times(1j))
        if form.parity:
            turning = turning.merged(self.size)
            swapped = Triplets(turning.rows ^ 1, turning.columns ^ 1, turning.values)
            if np.abs(swapped.rows - swapped.columns).sum() < np.abs(turning.rows - turning.columns).sum():
                turning, self._x, self._p = swapped, self._p, self._x  # an Ising chain is tridiagonal in one of the two
        self._half_width = float(turning.sizes(self.size).max())
        exact = joined(turning, self._on_nodes(joined(wiring, Triplets.diagonal(form.dephasing / 2))))
        self._rounded = self._on_nodes(form.narrow.times(0.5))
        self._drift, self._moving = joined(exact, self._rounded), np.zeros(self.size)
        self._gauge = self._real_gauge(positions)
        self._moving[self._x[: len(form.order)]] = self._moving[self._p[: len(form.order)]] = 1.0
        self._envelope = _envelope(self._moving, self._drift.rows, self._drift.columns)

    def _real_gauge(self, positions: Array) -> Array | None:
        """Phases g that make g* B g and the sources real. Negative frequencies then add nothing new."""
        if self.form.parity:
            return np.ones(len(positions))
        terms = joined(self._drift, self._on_nodes(self.form.damping))
        for gauge in np.ones(len(positions)), np.array([1, 1j])[positions % 2]:
            on_nodes = gauge[np.argsort(self._x)]
            if not (on_nodes[terms.rows].conj() * terms.values * on_nodes[terms.columns]).imag.any():
                return gauge
        return None

    def _on_nodes(self, linear: Triplets, antilinear: Triplets | None = None) -> Triplets:
        if not self.form.parity:
            return Triplets(self._x[linear.rows], self._x[linear.columns], linear.values)
        x, p, parts = self._x, self._p, []
        for sign, (i, j, values) in zip((1, -1), (linear,) if antilinear is None else (linear, antilinear)):
            blocks = (x, x, values.real), (x, p, -sign * values.imag), (p, x, values.imag), (p, p, sign * values.real)
            parts += [Triplets(left[i], right[j], own) for left, right, own in blocks]
        terms = joined(*parts)
        return terms.where(terms.values != 0)

    def _hermitian(self, source: Source) -> Triplets:
        if self.form.parity >= 0 or source.is_bound:
            return self._on_nodes(source.normal, source.anomalous)
        return self._on_nodes(source.normal.times(-1j), source.anomalous and source.anomalous.times(1j)).times(1j)

    def _moments(self, elements: Array, rows: Array, columns: Array, is_bound: bool = False) -> Array:
        """ρ and M, from the elements xx, xp, px and pp of the integral over the frequencies of `_rule`."""
        if not self.form.parity:
            normal = elements[0]
            if self._gauge is not None:
                phases = self._gauge[rows] * self._gauge[columns].conj()
                normal = (normal * phases.conj()).real * phases
            return np.array([normal, np.zeros(normal.shape, complex)])
        is_symmetric = self.form.parity > 0 or is_bound
        xx, xp, px, pp = (elements.real if is_symmetric else elements.imag) / 2
        linear, antilinear = (xx + pp) + 1j * (px - xp), (xx - pp) + 1j * (px + xp)
        return np.array([linear, antilinear] if is_symmetric else [1j * linear, -1j * antilinear])

    def _both(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The nodes of those elements."""
        x, p = self._x, self._p
        if not self.form.parity:
            return x[rows][None], x[columns][None]
        return np.array([x[rows], x[rows], p[rows], p[rows]]), np.array([x[columns], p[columns]] * 2)

    def accuracy(self, tolerance: float) -> float:
        """Of an integral, relative to the size of its terms."""
        return tolerance + EPS * (30 + 10 * (self._half_width + self.form.most) / self.form.least)

    @lazy
    def work(self) -> float:
        """Of an elimination at one frequency, in multiplications."""
        return float(((self._envelope.ends - np.arange(self.size)) ** 2.0).sum())

    def frequencies(self, tolerance: float) -> float:
        count = frequency_count(self._half_width, self.form.least, self.form.most, tolerance)
        return count if self._gauge is None else count / 2

    def _rule(self, quadrature: Quadrature) -> tuple[Array, Array]:
        least, most = self.form.least * (0.95 if quadrature.twin else 1.0), self.form.most
        nodes, weights = frequency_grid(self._half_width, least, most, quadrature.tolerance)
        # The rule stops short of the tail S/ω², and its outermost nodes know S.
        weights[[0, -1]] += (1 / most - weights @ (1 / (nodes**2 + most**2 / 4))) * nodes[-1] ** 2 / 2
        half = len(nodes) // 2
        return (nodes, weights) if self._gauge is None else (nodes[half:], 2 * weights[half:])

    @lazy
    def _shaken(self) -> Triplets:
        noise = np.random.default_rng(0).uniform(-4 * EPS, 4 * EPS, (2, len(self._rounded.values)))
        return joined(self._drift, self._rounded.times(noise[0] + 1j * noise[1] * (self._gauge is None)))

    def elements(self, sources: Sequence[Source], rows: Array, columns: Array, quadrature: Quadrature) -> Array:
        """ρ and M at these pairs of places, with the shape (sources, 2, pairs). Pairs far apart are dear."""
        terms, (left, right) = [self._hermitian(source) for source in sources], self._both(rows, columns)
        pattern = joined(self._drift, *terms)
        envelope = _envelope(self._moving, np.append(pattern.rows, left), np.append(pattern.columns, right))
        values = _packed(envelope, self._shaken if quadrature.twin else self._drift)
        packed, (nodes, weights) = np.array([_packed(envelope, each) for each in terms]), self._rule(quadrature)
        places = envelope.offsets[np.maximum(left, right)] + np.minimum(left, right)

        def integral(piece: slice) -> Array:
            return within_envelope(envelope, values, nodes[piece], weights[piece], packed)[:, places]

        found = sum(in_parallel(integral, self._pieces(len(nodes), packed.size), "Frequencies"), np.zeros(()))
        found = np.where(left < right, found.conj(), found)
        return np.array([self._moments(own, rows, columns, source.is_bound) for own, source in zip(found, sources)])

    def block(self, source: Source, rows: Array, columns: Array, quadrature: Quadrature) -> Array:
        """ρ and M between these two lists of places, at the price of one source for each column."""
        job, (nodes, weights) = f"The moments of {len(columns):,} sites", self._rule(quadrature)
        require_memory(300.0 * len(rows) * len(columns), job, "Ask for fewer.")
        require_time(1e-9 * len(columns) * len(nodes) * self.work, job, "Ask for fewer.")
        terms, kinds = self._hermitian(source), (self._x, self._p)[: 1 + bool(self.form.parity)]
        envelope = _envelope(self._moving, *joined(self._drift, terms)[:2])
        common = envelope, _packed(envelope, self._drift), nodes, weights, _packed(envelope, terms)
        left, right = (np.concatenate([each[places] for each in kinds]) for places in (rows, columns))
        pieces = slices(len(right), max(8, int(20 * _PIECE / (self.work * len(nodes)))))
        found = np.vstack(list(in_parallel(lambda piece: by_columns(*common, left, right[piece]), pieces, "Moments")))
        blocks = found.reshape(len(kinds), len(columns), len(kinds), len(rows)).transpose(2, 0, 3, 1)
        return self._moments(blocks.reshape(-1, len(rows), len(columns)), rows[:, None], columns)

    @staticmethod
    def _pieces(count: int, elements: int) -> list[slice]:
        work = count * elements / _PIECE
        pieces = 1 if work < 0.1 else 2 if work < 20 else 8  # each has a workspace of its own to fault in
        return slices(count, CHUNK * -(-count // (CHUNK * pieces)))

    def returns(self, tolerance: float, reach: int) -> Array:
        """What dephasing on one site returns to the local moments of the others, as the bands of `cuts`."""
        form, (starts, _, _, moving) = self.form, self._envelope
        x, p = self._x[form.order], self._p[form.order]
        forward, backward = bands = np.zeros((2, len(x) * self.kinds, (reach + 1) * self.kinds - 1 + WIDTH))
        sites = Sites(np.append(np.minimum(x, p), self.size), x, p, form.parity)
        mirrored = _envelope(moving[::-1].copy(), self.size - 1 - starts, np.arange(self.size)[::-1])
        answers = np.full((len(x), self.kinds), 0.5 if form.parity else 1.0)
        sources = form.dephasing[form.order, None] * np.array([1.0, -1.0, -1.0][: self.kinds])
        (nodes, weights), (rows, columns, values) = self._rule(Quadrature(tolerance)), self._drift
        own, transposed = (_packed(self._envelope, each) for each in (self._drift, Triplets(columns, rows, values)))
        jobs = [
            (own, slice(None), (answers, sources), forward),
            (transposed, slice(None), (sources, answers), backward),
        ]
        reversed_in_time = _packed(self._envelope, self._drift.times((-1.0) ** ((rows + columns) * form.parity)))
        is_reciprocal = self.kinds == 1 and sources.all() and np.array_equal(transposed, reversed_in_time)
        if is_reciprocal:  # one band gives the other, so each takes half of the frequencies
            middle = len(nodes) // (2 * CHUNK) * CHUNK
            jobs = [(own, slice(middle), (answers, sources), forward), (own, slice(middle, None), jobs[0][2], backward)]

        def fill(job: tuple[Array, slice, tuple[Array, Array], Array]) -> None:
            drift, part, scales, band = job
            fill_answers((self._envelope, mirrored, drift), nodes[part], weights[part], sites, reach, scales, band)

        list(in_parallel(fill, jobs, "Conductances"))
        if is_reciprocal:
            forward += backward
            later = sliding_window_view(np.append(sources[1:], np.ones(forward.shape[1])), forward.shape[1])
            np.divide(forward, later, out=backward)
            backward *= sources
        return bands
