"""Damping on every site turns the steady state into a resistor network: O(L) for chains and strips.

With w = γ + κ, the potentials u = (κ ρ_jj + γ n̄) / w obey Kirchhoff's equations

    Σ_j C_ij (u_j − u_i) + (γ_i w_i / κ_i)(n̄_i − u_i) = 0,

where the conductances C_ij = w_i w_j ∫ |G_ij|² dω/2π fall off exponentially with distance.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lindflow._equation.estimates import PATIENCE_SECONDS, UNDERFLOW, Declined, Estimate, summed
from lindflow._equation.methods import compiling
from lindflow._kernels.threads import in_parallel, slices
from lindflow._lazy import lazy
from lindflow._limits import fits_in_memory
from lindflow._model.network import Network
from lindflow._model.support import ALWAYS, BATHS, SOURCES
from lindflow._steady.by_origin import Levels, combine, levels_of, nearest_level
from lindflow._steady.methods import general
from lindflow._steady.solution import Problem, Solution, from_upper
from lindflow._steady.windows import FINEST, Banded, finer, first_tolerance
from lindflow._types import EPS, Array

TREATS = ALWAYS | BATHS | SOURCES
NEEDS = "dephasing or a reservoir on every site, beyond any gain or squeezing, and with those a sparse system"
LEAST_DEPHASING = 1e-30  # as a share of γ: stands in for κ = 0, where the potential is pinned to n̄
_MOST_CANCELLATION = 100
_TILE = 128


def _banded(network: Network, rtol: float) -> Banded:
    """Planned once for each network, since the cost estimate needs the plan too."""
    return network.planned(Banded, first_tolerance(rtol))


def cost(problem: Problem) -> float | None:
    network, rtol = problem.network, problem.rtol
    if problem.is_widened:
        from lindflow._steady.quadratic import banded

        return banded.cost(problem)
    if not network.damping.all():
        return None
    from lindflow._kernels.resistors.star_mesh import eliminate

    first_use = compiling(eliminate, network.size)
    if network.is_dense:  # a bound, so that nothing of size L² is built only to be passed over
        frequencies = 100 + 12 * network.spectral_width / network.damping.min()
        return first_use + 1.5e-9 * frequencies * network.size**3
    if not fits_in_memory(_band_memory(_banded(network, rtol))):
        return math.inf
    return first_use + _seconds(_banded(network, rtol))


def _seconds(banded: Banded) -> float:
    network, width, reach = banded.network, banded.width, banded.reach
    per_site = 3e-9 + 6e-11 * reach if network.chain is not None else 1.5e-9 * width**2 + 3e-10 * width * reach
    work = sum(window.frequency_count * (window.sites.stop - window.sites.start) for window in banded.windows)
    integrals = work * per_site
    return integrals + min(1.5 * integrals, 3e-3) + 1e-10 * network.size * reach**2  # a small job has one thread


def _band_memory(banded: Banded) -> float:
    return 64.0 * banded.network.size * banded.width


def memory(problem: Problem) -> float:
    network, rtol = problem.network, problem.rtol
    if problem.is_widened:
        from lindflow._steady.quadratic import banded

        return banded.memory(problem)
    if not fits_in_memory(_band_memory(_banded(network, rtol))):
        return _band_memory(_banded(network, rtol))
    return _memory(_banded(network, rtol))


def _memory(banded: Banded) -> float:
    network = banded.network
    bands = 8.0 * network.size * (banded.reach + 40) * (1 + is_directed(network))
    window = min(network.size, 1024 + 6 * banded.reach) * 1100.0 * banded.width
    return bands + window + _band_memory(banded) + 64.0 * max(each.frequency_count for each in banded.windows)


def is_directed(network: Network) -> bool:
    """A magnetic flux makes C_ij differ from C_ji."""
    return network.chain is None and np.iscomplexobj(network.matrix)


class _Conductances:
    """The bands of C, filled window by window."""

    def __init__(self, banded: Banded) -> None:
        from lindflow._kernels.resistors.star_mesh import PADDING

        network = banded.network
        self.banded, self.is_directed = banded, is_directed(network)
        self._strength = None if network.chain is None else np.abs(network.chain.hopping) / banded.unit
        self.backward = np.zeros((network.size, banded.reach + PADDING))
        self.forward = np.zeros_like(self.backward) if self.is_directed else self.backward
        self.reach = np.zeros(network.size, np.int64)

    def _fill(self, batch: slice) -> tuple[int, int]:
        from lindflow._kernels.resistors.conductances import band_conductances, chain_conductances

        banded, windows = self.banded, self.banded.windows[batch]
        for window in windows:
            common = (*window.grid(), window.rows.start - window.sites.start, banded.reach, banded.tolerance)
            reach = self.reach[window.rows]
            if self._strength is not None:
                hopping = self._strength[window.sites.start : window.sites.stop - 1]
                chain_conductances(banded.diagonal(window), hopping, *common, self.forward[window.rows], reach)
                continue
            band_conductances(banded.effective(window, transposed=False), *common, self.backward[window.rows], reach)
            if self.is_directed:
                band_conductances(banded.effective(window, transposed=True), *common, self.forward[window.rows], reach)
        return windows[0].rows.start, windows[-1].rows.stop

    def filling(self) -> Iterator[tuple[int, int]]:
        """Ranges of rows, in order, as they become ready."""
        count = len(self.banded.windows)
        return in_parallel(self._fill, slices(count, min(16, 1 + count // 16)), "Conductances")


def potentials_of(banded: Banded, leaks: Array) -> tuple[Array, float]:
    """The potentials of each level, and how steeply they vary, for the conductances `leaks` (L, levels)."""
    from lindflow._kernels.resistors import star_mesh

    bands, resistances = _Conductances(banded), np.empty(len(leaks))
    for rows in bands.filling():
        star_mesh.eliminate(
            bands.forward, bands.backward, not bands.is_directed, bands.reach, leaks, resistances, *rows
        )
    return star_mesh.potentials(bands.forward, bands.reach, leaks, resistances)


def _shares_by_exchange(banded: Banded, potentials: Array) -> tuple[Array, Array]:
    """ρ_ii = u_i + Σ_j C_ij (u_j − u_i) / w_i, and the size of its terms. It needs C again, but no 1/κ."""
    from lindflow._kernels.resistors.star_mesh import exchange

    bands = _Conductances(banded)
    list(bands.filling())
    values = np.vstack([potentials, np.ones(len(bands.reach))])
    flows = exchange(bands.forward, bands.backward, bands.reach, values) / banded.damping
    shares, sizes = (flows[:-1] + (1 + sign * flows[-1]) * potentials for sign in (-1, 1))
    return shares.take(banded.position, axis=1), sizes.take(banded.position, axis=1)


def _shares(banded: Banded, levels: Levels) -> tuple[Array, Array, Array, float]:
    """Potentials (in the banded order), shares, the size of their terms, and the steepness."""
    from lindflow._kernels.resistors.superposition import contact_shares

    network = banded.network
    touched = network.rates.nonzero()[0]
    rates, sources = network.rates[touched], levels.sources[:, touched]
    dephasing = np.maximum(network.dephasing[touched], LEAST_DEPHASING * rates)
    leaks = np.zeros((network.size, len(sources)))
    leaks[banded.position[touched]] = (sources * ((rates / dephasing + 1) / banded.unit)).T
    potentials, steepness = potentials_of(banded, leaks)

    shares = potentials.take(banded.position, axis=1)
    sizes = shares.copy()
    contact_shares(shares, levels.sources, dephasing, touched, sizes)
    if np.count_nonzero(sizes[:, touched] > _MOST_CANCELLATION * np.abs(shares[:, touched])):
        other_shares, other_sizes = _shares_by_exchange(banded, potentials)
        shares, sizes = np.where(other_sizes < sizes, other_shares, shares), np.minimum(other_sizes, sizes)
    return potentials, shares, sizes, steepness


def drift_between(coarse: Array, fine: Array) -> float:
    """The largest relative change of a potential that has not underflowed."""
    return float((np.abs(fine - coarse) / (fine + UNDERFLOW)).max())


class ResistorSolution(Solution):
    coarser: float | None = None  # the tolerance before the last, if the first was not enough
    drift = 0.0  # of the potentials since then

    def __init__(self, problem: Problem) -> None:
        network, rtol = problem.network, problem.rtol
        self._problem, self.banded, self.levels = problem, _banded(network, rtol), levels_of(network)
        self.potentials, shares, sizes, steepness = _shares(self.banded, self.levels)
        stiffness = max(window.spectrum[0] / window.spectrum[1] for window in self.banded.windows)
        self.accuracy = 10 * self.banded.tolerance + EPS * (30 + 2 * network.size + 10 * stiffness)
        if steepness <= 100 * self.banded.reach:
            sizes *= self.accuracy
            super().__init__(network, *combine(network, self.levels, shares, sizes))
            return
        # Where a potential falls steeply, as under loss, the rare long jumps that were cut off may be what feeds it.
        while (tolerance := self.banded.tolerance) > FINEST[1]:
            self.banded = Banded(network, finer(tolerance))
            if not fits_in_memory(_memory(self.banded)) or _seconds(self.banded) > PATIENCE_SECONDS:
                raise Declined("the populations fall too steeply")
            coarse, potentials = shares, self.potentials
            self.potentials, shares, sizes, _ = _shares(self.banded, self.levels)
            self.coarser, self.drift = tolerance, drift_between(potentials, self.potentials)
            errors = self.accuracy * sizes + np.abs(shares - coarse)
            super().__init__(network, *combine(network, self.levels, shares, errors))
            if self.error(rtol) <= rtol:
                return

    @lazy
    def _stand_in(self) -> Solution | None:
        """Under weak damping the integrals below take millions of frequencies, and coherences are cheaper elsewhere."""
        if 10 * general.cost(self._problem) < _seconds(self.banded) > 0.1:
            with suppress(Declined), np.errstate(all="ignore"):
                if (solution := general.solve(self._problem)).error(self._problem.rtol) <= self._problem.rtol:
                    return solution
        return None

    def _integrands(self, places: Array) -> Iterator[tuple[Array, Array]]:
        """Off the diagonal ρ_ij = ∫ Σ_k G_ik w_k (u_k − u) G*_jk dω/2π, for any constant u.

        Gives pieces of that sum: G in a row for each of these rising places in the order; and the weights, with a
        second row that bounds their errors.
        """
        from lindflow._kernels.resistors.conductances import green_columns

        banded = self.banded
        window = banded.window(int(places[0]), int(places[-1]) + 1)
        emptiest = places[self.populations[banded.order[places]].argmin()]
        offsets = nearest_level(self.levels, self.populations[banded.order[emptiest]])
        potentials, damping = self.potentials[:, window.sites], banded.damping[window.sites]
        source = offsets @ potentials
        source = damping * (source - source[emptiest - window.sites.start])
        sources = np.array([source, self.accuracy * np.abs(source) + 16 * EPS * damping * (abs(offsets) @ potentials)])
        band, (nodes, weights) = banded.effective(window, transposed=True), window.grid()
        for chunk in slices(len(nodes), 8 * max(1, 100_000 // (len(places) * len(band)))):
            green = green_columns(band, nodes[chunk], places - window.sites.start).reshape(len(places), -1)
            yield green, (sources[:, :, None] * weights[chunk]).reshape(2, -1)

    def _on_bonds(self, starts: Array, ends: Array, hoppings: Array) -> tuple[Array, Array]:
        places, rows = np.unique(self.banded.position[np.concatenate([starts, ends])], return_inverse=True)
        values, errors = np.zeros(len(starts), complex), np.zeros(len(starts))
        for green, weights in self._integrands(places):
            terms = green[rows[: len(starts)]] * green[rows[len(starts) :]].conj()
            values += terms @ weights[0].astype(complex)
            errors += np.abs(terms) @ weights[1]
        return hoppings.conj() * values, np.abs(hoppings) * errors

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        if self._stand_in is not None:
            return self._stand_in.coherence(i, j)
        (value,), (error,) = self._on_bonds(np.array([i]), np.array([j]), np.array([self.network.element(i, j)]))
        return Estimate(float(value.real), float(error)), Estimate(float(value.imag), float(error))

    def coherences(self) -> tuple[Array, Array]:
        if self._stand_in is not None:
            return self._stand_in.coherences()
        bonds = self.network.bonds
        order = np.argsort(self.banded.position[bonds[0]])
        pieces = [order[piece] for piece in slices(len(order), _TILE)]
        found = in_parallel(lambda piece: self._on_bonds(*(each[piece] for each in bonds)), pieces, "Bond currents")
        values, errors = (np.concatenate(column)[np.argsort(order)] for column in zip(*found))
        return values, errors

    def energy_inflow(self, contacts: Array) -> Estimate:
        if len(contacts) < _TILE:
            return super().energy_inflow(contacts)
        network, (starts, ends, _) = self.network, self.network.bonds
        sites, (values, errors) = network.contacts.sites[contacts], self.coherences()
        rates = np.bincount(sites, network.contacts.rates[contacts], network.size)
        on_bonds, onsite = rates[starts] + rates[ends], network.onsite[sites]
        on_sites = self.inflows[contacts] * np.column_stack([onsite, np.abs(onsite)])
        return summed([*on_sites.tolist(), *zip((-on_bonds * values.real).tolist(), (on_bonds * errors).tolist())])

    def block(self, sites: Array) -> Array:
        if self._stand_in is not None:
            return self._stand_in.block(sites)
        order = np.argsort(self.banded.position[sites])
        places = self.banded.position[sites][order]
        matrix = np.zeros((len(sites), len(sites)), complex)
        start = 0
        while start < len(places):
            stop = int(np.searchsorted(places, places[start] + _TILE))
            end = int(np.searchsorted(places, places[stop - 1] + 2 * self.banded.reach, side="right"))
            for green, weights in self._integrands(places[start:end]):
                matrix[start:stop, start:end] += (green[: stop - start] * weights[0]) @ green.conj().T
            start = stop
        return from_upper(order, matrix)


def solve(problem: Problem) -> Solution:
    if problem.is_widened:
        from lindflow._steady.quadratic import banded

        return banded.solve(problem)
    return ResistorSolution(problem)
