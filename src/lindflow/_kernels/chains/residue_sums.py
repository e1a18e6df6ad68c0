"""Products with the P of `residues` in O(L²), without forming it.

Within a block of sites the steps of G are taken into the other two factors, so that a mode's term of P_jk is Im a_j b_k
for j ≥ k. A sum over k is then a running sum, which takes one more factor as it enters the next block.
"""

from collections.abc import Iterable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from lindflow._kernels.chains.residues import Factors
from lindflow._kernels.chains.tridiagonal import flushed, mode_slices
from lindflow._kernels.compile import kernel
from lindflow._kernels.lanes import (
    WIDTH,
    abs2,
    combine,
    complex_slots,
    fused,
    get,
    imag,
    load,
    norm1,
    put,
    real,
    spread,
    sqrt,
    store,
    total,
    where_less,
)
from lindflow._kernels.threads import in_parallel
from lindflow._types import Array

_BLOCK = 16


class Terms(NamedTuple):
    """Of all modes, in 33 L² bytes."""

    pairs: Array  # (groups, L, 4, WIDTH): the complex lanes a and b
    links: Array  # (groups, blocks, 2, WIDTH): the factor into each block from the one before
    diagonal: Array  # P_jj, and the size of its terms
    steepness: float  # at least the factor by which G changes within a block


@kernel
def _separate(factors: Factors, pairs: Array, links: Array) -> tuple[Array, float]:
    """Fill in these modes' pairs and links, and return their part of the rest of `Terms`."""
    groups, size = factors.vectors.shape[:2]
    sums, steepness = complex_slots(size), spread(0.0)
    for group in range(groups):
        carried = spread(1.0 + 0j)
        for k in range(size):
            at = group * size + k
            if k:
                carried = carried * get(factors.steps, at)
                steepness += norm1(carried) + 1.0 / norm1(carried)
            if k % _BLOCK == 0:
                put(links, group * links.shape[1] + k // _BLOCK, carried)
                carried = spread(1.0 + 0j)
            vector, sourced = get(factors.vectors, at), get(factors.sourced, at)
            put(pairs, 2 * at, flushed(vector * carried))
            put(pairs, 2 * at + 1, flushed(sourced / carried))
            put(sums, k, get(sums, k) + combine(imag(vector * sourced), norm1(vector * sourced)))
    result = np.empty((2, size))
    for k in range(size):
        result[0, k], result[1, k] = total(real(get(sums, k))), total(imag(get(sums, k)))
    return result, total(steepness)


@kernel
def _sweep(pairs: Array, links: Array, side: int, sites: Array, given: Array, sums: Array) -> None:
    """Add a group's terms from the sites before each site, or from those after it.

    `given` has a weight, a potential and a source for each site. Summing by parts leaves only differences of the
    potentials, so nothing cancels where they are nearly equal.
    """
    flow, weight, count = spread(0j), spread(0j), len(sites)
    block, previous = sites[-side] // _BLOCK, 0.0
    for place in range(count):
        i = count - 1 - place if side else place
        while block != sites[i] // _BLOCK:
            link = get(links, block + 1 - side)
            flow, weight, block = flushed(flow * link), flushed(weight * link), block + 1 - 2 * side
        flow += (previous - given[i, 1]) * weight
        own = get(pairs, 2 * sites[i] + side)
        store(sums, i * WIDTH, fused(real(flow), imag(own), fused(imag(flow), real(own), load(sums, i * WIDTH))))
        term, previous = get(pairs, 2 * sites[i] + 1 - side), given[i, 1]
        weight += given[i, 0] * term
        flow += given[i, 2] * term


@kernel
def _sweep_sizes(pairs: Array, links: Array, side: int, sites: Array, given: Array, sums: Array) -> None:
    """A bound on the size of the terms of `_sweep`, and on that of its partial sums.

    A difference of potentials is at most their variation on the way, and at most their sum. Either may be far too much.
    """
    flow, plain, weight, count = spread(0.0), spread(0.0), spread(0.0), len(sites)
    block, previous = sites[-side] // _BLOCK, 0.0
    for place in range(count):
        i = count - 1 - place if side else place
        while block != sites[i] // _BLOCK:
            link = sqrt(abs2(get(links, block + 1 - side)))
            flow, plain = real(flushed(flow * link)), real(flushed(plain * link))
            weight, block = real(flushed(weight * link)), block + 1 - 2 * side
        by_variation, by_sum = flow + abs(previous - given[i, 1]) * weight, plain + abs(given[i, 1]) * weight
        flow = where_less(by_variation, by_sum, by_variation, where_less(flow, by_sum, by_sum, flow))
        store(sums, i * WIDTH, load(sums, i * WIDTH) + flow * norm1(get(pairs, 2 * sites[i] + side)))
        term, previous = norm1(get(pairs, 2 * sites[i] + 1 - side)), given[i, 1]
        weight += given[i, 0] * term
        flow += abs(given[i, 2]) * term
        plain += (given[i, 0] * abs(previous) + abs(given[i, 2])) * term


@kernel
def _sums(pairs: Array, links: Array, sites: Array, given: Array, with_sizes: bool) -> Array:
    sums = np.zeros((1 + with_sizes, len(given), len(sites), WIDTH))
    for group in range(len(pairs)):
        for row in range(len(given)):
            for side in range(2):
                _sweep(pairs[group], links[group], side, sites, given[row], sums[0, row])
                if with_sizes:
                    _sweep_sizes(pairs[group], links[group], side, sites, given[row], sums[1, row])
    result = np.empty(sums.size // WIDTH)
    for k in range(len(result)):
        result[k] = total(load(sums, k * WIDTH))
    return result


def _groups(modes: slice) -> slice:
    return slice(modes.start // WIDTH, -(-modes.stop // WIDTH))


def separated(batches: Iterable[Factors], size: int) -> Terms:
    count, done = -(-size // WIDTH), 0
    pairs, links = np.empty((count, size, 4, WIDTH)), np.empty((count, -(-size // _BLOCK), 2, WIDTH))
    diagonal, steepness = np.zeros((2, size)), 0.0

    def separate(factors: Factors, first: int, modes: slice) -> tuple[Array, float]:
        groups = _groups(modes)
        return _separate(Factors(*(each[groups] for each in factors)), pairs[first:][groups], links[first:][groups])

    for factors in batches:
        pieces = mode_slices(len(factors.vectors) * WIDTH, size)
        for own, steep in in_parallel(partial(separate, factors, done), pieces, "Modes"):
            diagonal, steepness = diagonal + own, steepness + steep
        done += len(factors.vectors)
    return Terms(pairs, links, diagonal, steepness)


class Response:
    """Each row of an argument is a case. A result stacks the values and their errors; NaN on overflow."""

    def __init__(self, terms: Terms, accuracy: float, lifetime: float) -> None:
        self._terms, self._accuracy = terms, accuracy
        self._flushed = 1e-280 * terms.steepness * (1 + lifetime)  # what the kernels flush to zero

    def from_itself(self, sources: Array) -> Array:
        """P_jj sources_j, for sources that are not negative."""
        values, sizes = self._terms.diagonal
        return np.array([values * sources, self._accuracy * sizes * sources])

    def from_others(self, sources: Array) -> Array:
        """Σ_k≠j P_jk sources_k."""
        return self._summed(np.arange(sources.shape[1]), 0.0, 0.0, sources, True)

    def inflows(self, sites: Array, rates: Array, potentials: Array, with_errors: bool) -> Array:
        """Σ_k rates_j P_jk rates_k (potentials_k − potentials_j), among these rising sites."""
        return rates * self._summed(sites, rates, potentials, 0.0, with_errors)

    def _summed(
        self, sites: Array, weights: Array | float, potentials: Array | float, sources: Array | float, with_errors: bool
    ) -> Array:
        pairs, links = self._terms[:2]
        given = np.stack(np.broadcast_arrays(weights, potentials, sources), axis=-1)
        largest = np.abs(given[..., 1:]).max(axis=(1, 2))[:, None]
        scale = np.ldexp(1.0, np.frexp(largest)[1])
        given[..., 1:] /= scale[..., None]

        def part(modes: slice) -> Array:
            return _sums(pairs[_groups(modes)], links[_groups(modes)], sites, given, with_errors)

        parts = in_parallel(part, mode_slices(pairs.shape[1], len(sites)), "Sums over the modes")
        result = scale * reduce(np.add, parts).reshape(-1, *given.shape[:2])
        result[1:] = self._accuracy * result[1:] + self._flushed * (1 + np.max(weights)) * largest
        return result
