"""Splitting a steady state by where its particles come from.

The equation is linear, so ρ = Σ_l n̄_l ρ^l, where ρ^l is the state with the baths of occupation n̄_l at 1 and the others
at 0. These shares are positive and add up to the identity. A bath's current, γ Σ_l (n̄ − n̄_l) ρ^l_jj, then has no term
from its own level, which is what cancels in γ(n̄ − ρ_jj).
"""

from typing import NamedTuple

import numpy as np

from lindflow._equation.estimates import UNDERFLOW
from lindflow._model.network import Network
from lindflow._types import Array

_MOST_LEVELS = 8


class Levels(NamedTuple):
    occupations: Array  # (levels,), rising
    sources: Array  # (levels, L): the rate at which each level feeds each site


def levels_of(network: Network) -> Levels:
    """With many distinct occupations, a few are kept and each bath is a mixture of the two around it."""
    from lindflow._kernels.resistors.superposition import level_sources

    occupations, contacts = network.levels, network.contacts
    if len(occupations) > _MOST_LEVELS:
        occupations = occupations[np.linspace(0, len(occupations) - 1, _MOST_LEVELS).round().astype(int)]
    return Levels(occupations, level_sources(occupations, *contacts[:3], network.size))


def combine(network: Network, levels: Levels, shares: Array, errors: Array) -> tuple[Array, float, Array]:
    """Populations, their relative error, and the inflows, from the shares and their absolute errors (levels, L)."""
    from lindflow._kernels.resistors.superposition import superpose

    return superpose(levels.occupations, *network.contacts[:3], shares, errors, UNDERFLOW)


def nearest_level(levels: Levels, population: float) -> Array:
    """Each level's occupation, measured from the one closest to this population."""
    return levels.occupations - levels.occupations[np.abs(levels.occupations - population).argmin()]
