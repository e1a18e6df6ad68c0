"""What a steady-state method is asked, and what it returns: numbers together with their uncertainties."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lindflow._equation.estimates import UNDERFLOW, Estimate, summed
from lindflow._equation.state import Connected
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._model.support import ALWAYS
from lindflow._model.terms import Term
from lindflow._types import EPS, Array

if TYPE_CHECKING:
    from lindflow._equation.quadratic import Anchor

_CANCELLED = 1e-10


class Problem(NamedTuple):
    """A connected network with a bias."""

    network: Network
    rtol: float
    dark: tuple[Array, float] | None = None  # the dark modes as columns, and their error
    with_moments: bool = False  # whether all connected second moments are wanted, with more digits than a double has
    anchor: "Anchor | None" = None  # for the dark modes of a widened problem

    @property
    def terms(self) -> frozenset[Term]:
        return self.network.terms if self.dark is None else self.network.terms | {Term.DARK_MODES}

    @property
    def is_widened(self) -> bool:
        """Whether it takes the equation of `_equation.quadratic`."""
        return self.with_moments or not self.network.terms <= ALWAYS

    @property
    def follows_pairs(self) -> bool:
        terms, is_anchored = self.network.terms, self.anchor is not None and self.anchor.anomalous is not None
        return Term.PAIRING in terms or is_anchored or (self.with_moments and {Term.PUMP, Term.DEPHASING} <= terms)


class Solution(ABC):
    """The steady state of a connected network.

    `inflows` has a row (value, error) for each contact and inlet, and `population_error` is relative.
    """

    amplitudes: Array | None = None

    def __init__(self, network: Network, populations: Array, population_error: float, inflows: Array) -> None:
        self.network = network
        self.populations = populations
        self.population_error = population_error
        self.inflows = inflows

    @abstractmethod
    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        """The real and the imaginary part of H_ji ρ_ij."""

    @abstractmethod
    def block(self, sites: Array) -> Array:
        """ρ on these distinct sites. The caller puts in the diagonal."""

    def connected(self, sites: Array, error: float) -> Connected | None:
        """On these distinct sites, given the solution's relative error. None if the anomalous ones are not known."""
        block = self.block(sites) if len(sites) > 1 else np.zeros((1, 1), complex)
        np.fill_diagonal(block, self.populations[sites])
        return Connected.of(block, error)

    def inflow(self, contacts: Array) -> Estimate:
        return summed(self.inflows.take(contacts, axis=0).tolist())

    def bond_current(self, i: int, j: int) -> Estimate:
        chain = self.network.chain
        if chain is None:
            return self.coherence(i, j)[1].times(2)
        # A bond of a chain carries what the reservoirs on either side of it supply.
        start, end = chain.position[i], chain.position[j]
        behind = chain.position[self.network.contacts.sites] <= min(start, end)
        sides = self.inflow(np.flatnonzero(behind)), self.inflow(np.flatnonzero(~behind)).times(-1)
        current = min(sides, key=lambda side: side.error).times(1 if start < end else -1)
        if current.relative_error < _CANCELLED or len(behind) <= 2:
            return current
        return min(current, self.coherence(i, j)[1].times(2), key=lambda estimate: estimate.error)

    def bond_currents(self) -> tuple[Array, Array]:
        """A quick first estimate on all of the network's bonds, and its errors."""
        network = self.network
        if network.chain is None:
            values, errors = self.coherences()
            return 2 * values.imag, 2 * errors
        values, errors = self.inflows.T
        inflows = np.array([network.on_sites(values), network.on_sites(errors + EPS * len(values) * np.abs(values))])
        return along_chain(network, inflows)

    def coherences(self) -> tuple[Array, Array]:
        """H_ji ρ_ij on all of the network's bonds, and its errors."""
        parts = np.array([self.coherence(i, j) for i, j in zip(*(each.tolist() for each in self.network.bonds[:2]))])
        return parts[:, 0, 0] + 1j * parts[:, 1, 0], parts[:, :, 1].max(axis=1)

    def energy_inflow(self, contacts: Array) -> Estimate:
        network, terms = self.network, []
        for contact in contacts.tolist():
            site, rate = int(network.contacts.sites[contact]), float(network.contacts.rates[contact])
            terms.append(Estimate(*self.inflows[contact].tolist()).times(float(network.onsite[site])))
            terms += [self.coherence(site, other)[0].times(-rate) for other in network.neighbours(site)]
        return summed(terms)

    @lazy
    def throughput(self) -> float:
        """The current that the reservoirs are certain to exchange."""
        return float(np.maximum(np.abs(self.inflows[:, 0]) - self.inflows[:, 1], 0).sum()) / 2

    @property
    def energy_scale(self) -> float:
        return self.network.spectral_width

    def links(self) -> list[Array]:
        return list(self.network.reservoirs.values())

    def is_one_way(self, contacts: Array) -> bool:
        """Whether these are all among the fullest baths, or all among the emptiest, so that nothing can cancel."""
        own = set(self.network.contacts.occupations[contacts].tolist())
        return own in ({self.network.levels[0]}, {self.network.levels[-1]})

    def underflows(self, contacts: Array, current: Estimate) -> bool:
        bias = self.network.levels[-1] - self.network.levels[0]
        smallest = UNDERFLOW * max(1.0, bias * self.network.contacts.rates[contacts].sum())
        return bool(abs(current.value) + current.error < smallest)

    def error(self, rtol: float) -> float:
        """The largest relative error of the populations and the reservoirs' currents.

        Currents that may be zero or that underflow are left out here, and judged when they are asked for.
        """
        worst = self.population_error
        for contacts in self.links():
            current = self.inflow(contacts)
            if math.isnan(current.value + current.error + worst):
                return math.inf
            error = current.relative_error
            excused = error > rtol and (
                self.underflows(contacts, current)
                or (current.error <= rtol * self.throughput and not self.is_one_way(contacts))
            )
            worst = worst if excused else max(worst, error)
        return worst


class Equilibrium(Solution):
    """Without a bias, every mode has the reservoirs' occupation."""

    def __init__(self, network: Network) -> None:
        occupation = network.levels[0] if len(network.levels) else 0.0
        super().__init__(network, np.full(network.size, occupation), 0.0, np.zeros((len(network.contacts.sites), 2)))

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        return Estimate(0.0, 0.0), Estimate(0.0, 0.0)

    def bond_currents(self) -> tuple[Array, Array]:
        return np.zeros(self.network.bond_count), np.zeros(self.network.bond_count)

    def block(self, sites: Array) -> Array:
        return np.zeros((len(sites), len(sites)), complex)


def along_chain(network: Network, inflows: Array) -> tuple[Array, Array]:
    """A chain's bond currents and their errors, from what enters each site (first row) and its error (second)."""
    chain, (starts, ends, _) = network.chain, network.bonds
    assert chain is not None
    inflows, cuts = inflows[:, chain.order], np.minimum(chain.position[starts], chain.position[ends])
    behind, ahead = np.cumsum(inflows, axis=1)[:, cuts], np.cumsum(inflows[:, ::-1], axis=1)[:, -2 - cuts]
    currents = np.where(behind[1] <= ahead[1], behind[0], -ahead[0])
    return np.where(chain.position[starts] == cuts, currents, -currents), np.minimum(behind[1], ahead[1])


def on_bond(network: Network, currents: tuple[Array, Array], i: int, j: int) -> Estimate:
    """From the values and the errors on all bonds."""
    starts, ends, _ = network.bonds
    first, last = np.searchsorted(starts, [min(i, j), min(i, j) + 1])
    bond = first + np.searchsorted(ends[first:last], max(i, j))
    return Estimate(float(currents[0][bond]), float(currents[1][bond])).times(1 if i < j else -1)


def from_upper(order: Array, matrix: Array) -> Array:
    """The Hermitian matrix, without its diagonal, whose rows and columns in this order have this upper triangle."""
    upper, back = np.triu(matrix, 1), np.argsort(order)
    return (upper + upper.conj().T)[np.ix_(back, back)]
