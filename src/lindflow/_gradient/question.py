"""What a gradient method is asked, and what it returns."""

import math
from collections.abc import Set
from typing import NamedTuple

import numpy as np

from lindflow._gradient.baths import Block, Taps
from lindflow._gradient.bounded import Bounded
from lindflow._model.links import Bond
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._steady.solution import Problem, Solution
from lindflow._types import EPS, Array, Sparse


class Question(NamedTuple):
    """F is Σ weights_j n_j, or the current on a bond, or else the current from the baths that are counted."""

    problem: Problem
    solution: Solution  # the state's own, which the method of the same name builds on
    method: str
    taps: Taps
    blocks: tuple[Block, ...]
    weights: Array | None = None
    bond: Bond | None = None

    @property
    def network(self) -> Network:
        return self.problem.network

    @property
    def terms(self) -> Set[Term]:
        return self.network.terms | {Term.MODES} if self.blocks else self.network.terms

    @property
    def counts_baths(self) -> bool:
        return self.weights is None and self.bond is None

    @property
    def counted(self) -> Array:
        """For each of the network's contacts."""
        return self.taps.counted[self.taps.rates > 0]

    @property
    def trace(self) -> float:
        """Of O, apart from what the counted baths give. It is exact where the weights cancel."""
        if self.weights is None:
            return 0.0
        return float(self.weights.sum()) if self.weights.min() >= 0 else math.fsum(self.weights.tolist())

    def feeds(self) -> Array:
        """The rates on each site of the other baths and of the counted ones, which are the sources of 1 + λ and −λ."""
        network, counted = self.network, self.counted
        return np.array([network.on_sites(network.contacts.rates * side) for side in (~counted, counted)])

    def operator(self) -> Sparse:
        """O, apart from what the counted baths give."""
        import scipy.sparse

        shape = (self.network.size,) * 2
        if self.bond is not None:
            entry = 1j * self.network.element(*self.bond)
            return scipy.sparse.coo_array(([entry, entry.conjugate()], (self.bond, self.bond[::-1])), shape=shape)
        weights = np.zeros(shape[0]) if self.weights is None else self.weights
        sites = np.flatnonzero(weights)
        return scipy.sparse.coo_array((weights[sites] + 0j, (sites, sites)), shape=shape)

    def far_level(self, solution: Solution) -> float:
        """The occupation from which to measure ρ so that it is small where λ is large, and nothing cancels in λρ."""
        network = self.network
        if self.weights is None:
            return float(network.contacts.occupations[self.counted][0])
        typical = np.average(solution.populations, weights=np.abs(self.weights))
        return float(network.levels[np.abs(network.levels - typical).argmin()])

    def deficits(self, solution: Solution) -> Bounded:
        """n̄ − ρ_jj at the taps."""
        taps = self.taps
        populations, is_open = solution.populations[taps.sites], taps.rates > 0
        values, errors = taps.occupations - populations, (solution.population_error + EPS) * populations
        values[is_open], errors[is_open] = solution.inflows.T / taps.rates[is_open]
        return Bounded(values, errors)


class Derivatives(NamedTuple):
    onsite: Bounded
    bonds: Bounded  # G_ij on the network's bonds
    dephasing: Bounded
    responses: Bounded  # λ_jj at the taps, plus 1 where they are counted
    deficits: Bounded  # n̄ − ρ_jj at the taps
    blocks: tuple[tuple[Bounded, ...], ...] = ()  # what `Block.derivatives` gives


def on_chain_bonds(network: Network, along: Bounded) -> Bounded:
    """G_ij on the bonds of a connected chain, from its values along the chain in the gauge of positive hoppings."""
    chain = network.chain
    assert chain is not None
    if chain is network.source:
        hoppings = chain.hopping
    else:
        starts, ends, hoppings = network.bonds
        along = along[np.minimum(chain.position[starts], chain.position[ends])]
    phases = np.sign(hoppings)
    phases *= along.value
    return Bounded(phases, along.error)
