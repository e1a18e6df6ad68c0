"""The bookkeeping of `_steady.by_origin`, compiled because a small system would spend most of its time on it."""

import numpy as np

from lindflow._kernels.compile import kernel
from lindflow._types import EPS, Array


@kernel
def level_sources(levels: Array, sites: Array, rates: Array, occupations: Array, size: int) -> Array:
    """The rate at which each level feeds each site. A bath between two levels is a mixture of them."""
    sources = np.zeros((len(levels), size))
    for bath, occupation in enumerate(occupations):
        upper = 1
        while levels[upper] < occupation:
            upper += 1
        gap = levels[upper] - levels[upper - 1]
        sources[upper, sites[bath]] += rates[bath] * ((occupation - levels[upper - 1]) / gap)
        sources[upper - 1, sites[bath]] += rates[bath] * ((levels[upper] - occupation) / gap)
    return sources


@kernel
def superpose(
    levels: Array, sites: Array, rates: Array, occupations: Array, shares: Array, errors: Array, underflow: float
) -> tuple[Array, float, Array]:
    """Populations, their largest relative error, and (current, error) for each bath.

    The shares must add up to 1. What they miss is added to `errors` in place, as an independent check.
    """
    lowest, highest = levels[0], levels[-1]
    populations, worst = np.empty(shares.shape[1]), 0.0
    for i in range(len(populations)):
        defect, excess, error = -1.0, 0.0, 0.0
        for level in range(len(levels)):
            defect += shares[level, i]
        for level in range(len(levels)):
            errors[level, i] += abs(defect * shares[level, i])
            excess += (levels[level] - lowest) * shares[level, i]
            error += (levels[level] - lowest) * errors[level, i]
        populations[i] = min(lowest + max(excess, 0.0), highest)
        error /= populations[i] + underflow * (highest - lowest)
        worst = max(worst, error) if error >= 0 else np.inf  # NaN fails the comparison
    inflows = np.zeros((len(sites), 2))
    for bath, site in enumerate(sites):
        for level in range(len(levels)):
            drive = rates[bath] * (occupations[bath] - levels[level])
            term = drive * shares[level, site]
            inflows[bath, 0] += term
            inflows[bath, 1] += abs(drive) * (errors[level, site] + 1e-12 * underflow) + 2 * EPS * abs(term)
    return populations, worst + 2 * EPS, inflows


@kernel
def contact_shares(potentials: Array, sources: Array, dephasing: Array, sites: Array, sizes: Array) -> None:
    """Turn potentials u into populations at these sites, by κρ = (γ + κ)u − γn̄, and note the size of what cancelled.

    For the level that feeds a site, one minus the other shares often cancels less.
    """
    count = len(sources)
    direct, direct_sizes = np.empty(count), np.empty(count)
    for k, site in enumerate(sites):
        damping = dephasing[k]
        for level in range(count):
            damping += sources[level, site]
        for level in range(count):
            direct[level] = (damping * potentials[level, site] - sources[level, site]) / dephasing[k]
            direct_sizes[level] = (damping * potentials[level, site] + sources[level, site]) / dephasing[k]
        for level in range(count):
            rest, rest_size = 1.0, 1.0
            for other in range(count):
                if other != level:
                    rest, rest_size = rest - direct[other], rest_size + direct_sizes[other]
            potentials[level, site] = rest if rest_size < direct_sizes[level] else direct[level]
            sizes[level, site] = min(rest_size, direct_sizes[level])
