"""The part of a network in which anything happens, and how far coherences reach.

A region of uniform population, with no reservoir at another level, stays as it is until a disturbance arrives. Both
bounds come from weighting the sites with exp(λx), for a position x: H then amplifies a vector at a rate of at most
a(λ) = max_i Σ_j |H_ij| sinh(λ |x_i − x_j|), whatever its diagonal is. The best λ is taken.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lindflow._model.initial import Initial, Orbitals, populations_of, restricted
from lindflow._model.network import Network
from lindflow._types import Array

SLOPES = np.geomspace(1e-5, 8, 100)  # λ, for each hop
SHARE = 1e-3  # of rtol, for what is left out
_SMALL = 128  # sites; looking for a cone would take longer than it saves


class Cone(NamedTuple):
    sites: Array  # rising
    network: Network
    initial: Initial


def e_folds(speed: float, time: float, count: int, rtol: float) -> float:
    """By how much an element must have decayed to be dropped, if it acts for this long in `count` places."""
    return math.log(count / (SHARE * rtol)) + 2 * math.log1p(speed * time)


def coherence_range(network: Network, growth: Array, time: float, folds: float) -> float:
    """The distance beyond which ρ_ij is negligible, given a(λ) on SLOPES. A site feeds coherences as it dephases."""
    net = 2 * growth - network.damping.min()
    with np.errstate(divide="ignore", over="ignore"):
        fed = np.log1p(network.damping.max() * np.minimum(time, 1 / np.abs(net)))
        return float(((folds + fed + np.maximum(net, 0) * time) / SLOPES).min())


def _radius(network: Network, speed: float, time: float, folds: float) -> float:
    growth, dephasing = speed * np.sinh(SLOPES), network.dephasing.min()
    # Populations grow only by way of coherences, which decay. That turns the cone into a parabola.
    diffusive = growth - dephasing / 2 + np.hypot(growth - dephasing / 2, 2 * growth)
    with np.errstate(over="ignore"):
        ballistic, parabolic = (float(((rate * time + folds) / SLOPES).min()) for rate in (growth, diffusive))
    return min(ballistic, (parabolic + coherence_range(network, growth, time, folds)) / 2)


def _seeds(network: Network, initial: Initial, negligible: float) -> Array:
    """The sites at which the state begins to change."""
    populations, contacts, (starts, ends, _) = populations_of(initial), network.contacts, network.bonds
    if isinstance(initial, Orbitals):
        stirred = populations > negligible**2 * populations.max()
    else:
        stirred = np.zeros(network.size, bool)
        if initial.ndim == 2:
            stirred |= np.count_nonzero(initial, axis=1) > (populations != 0)
        steps = np.abs(populations[starts] - populations[ends]) > negligible * np.ptp(populations)
        stirred[starts[steps]] = stirred[ends[steps]] = True
    stirred[contacts.sites[contacts.occupations != populations[contacts.sites]]] = True
    return np.flatnonzero(stirred) if stirred.any() else np.zeros(1, int)


def _filled(sites: Array, network: Network) -> Array:
    """With the short gaps in the numbering closed, if that adds few: H then keeps its few diagonals."""
    offsets = network.bonds[1] - network.bonds[0]
    breaks = np.flatnonzero(np.diff(sites) > offsets[offsets < network.size / 2].max(initial=1))
    firsts, lasts = sites[np.append(0, breaks + 1)], sites[np.append(breaks, -1)]
    if (lasts - firsts + 1).sum() > 2 * len(sites):
        return sites
    return np.concatenate([np.arange(first, last + 1) for first, last in zip(firsts, lasts)])


def _reached(network: Network, initial: Initial, time: float, rtol: float) -> Array | None:
    if network.size <= _SMALL or network.is_dense:
        return None
    speed = float(network.hopping_sums.max())
    folds = e_folds(speed, time, network.size, rtol)
    seeds, limit = _seeds(network, initial, math.exp(-folds)), _radius(network, speed, time, folds)
    if len(seeds) > 0.9 * network.size or not limit < 2 * network.size:
        return None
    from scipy.sparse.csgraph import dijkstra

    distances = dijkstra(abs(network.sparse), indices=seeds, unweighted=True, limit=limit + 1, min_only=True)
    # Bonds along a front, as across a strip, carry nothing outwards.
    starts, ends, hoppings = network.bonds
    outwards = np.abs(hoppings) * (distances[starts] != distances[ends])
    speed = float((np.bincount(starts, outwards, network.size) + np.bincount(ends, outwards, network.size)).max())
    sites = _filled(np.flatnonzero(distances <= _radius(network, speed, time, folds) + 1), network)
    return sites if len(sites) < 0.9 * network.size else None


def light_cone(network: Network, initial: Initial, time: float, rtol: float) -> Cone:
    if (sites := _reached(network, initial, time, rtol)) is None:
        return Cone(np.arange(network.size), network, initial)
    inner, initial = network.part(sites)[0], restricted(initial, sites)
    if isinstance(initial, np.ndarray) and initial.ndim == 1 and len(inner.components) > 1:
        import scipy.sparse

        # No coherence joins the pieces, so each may have its own zero of energy. In a tilt they are far apart.
        zeros = np.empty(inner.size)
        for piece in inner.components:
            zeros[piece] = (inner.onsite[piece].min() + inner.onsite[piece].max()) / 2
        inner = replace(inner, source=inner.sparse - scipy.sparse.diags_array(zeros))
    return Cone(sites, inner, initial)
