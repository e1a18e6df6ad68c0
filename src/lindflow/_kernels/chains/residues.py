"""The populations that a source on each site gives a damped chain, as a sum over the poles of its Green's function.

With H_eff v = E v and vᵀv = 1, a unit source on site k puts P_jk = Im Σ_modes v_j G_jk v_k on site j, where
G = (E − H_eff*)⁻¹. For j > k, G_jk is G_kk times a factor for each step from k to j, so any block of P that lies on one
side of the diagonal is a matrix product.

Levels may lie far closer than the bandwidth, and a mode may be almost its own pole in G. So the energies and continued
fractions are those of `fine_roots`. Every factor is then right to rounding, and the rest only multiplies.
"""

from typing import NamedTuple

import numpy as np

from lindflow._kernels.chains.fine_roots import FineChain, Fractions, fill_fractions, new_fractions, two_sum
from lindflow._kernels.chains.tridiagonal import flushed, spread_from_peak
from lindflow._kernels.compile import kernel
from lindflow._kernels.lanes import (
    WIDTH,
    Lanes,
    abs2,
    combine,
    complex_slots,
    gather,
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
from lindflow._types import EPS, Array

_FAINT = 1e-12  # a mode that decays more slowly makes G too singular even for pairs of doubles
_SMALL_TWIST = 1e-6
_LEAF = 24


class Factors(NamedTuple):
    """Complex lanes of modes, each (groups, L, 2, WIDTH)."""

    vectors: Array  # v_k
    sourced: Array  # G_kk v_k
    steps: Array  # G_k,m / G_k−1,m for any m < k


@kernel
def _continue_faint(
    peak: Lanes, at_peak: Lanes, chain: FineChain, found: Fractions, twists: Array, pivots: Array
) -> None:
    """Continue a tiny 1 / G_ii from a mode's peak to both sides, for as long as it stays small; beyond, it is zero.

    That uses only the fractions that run towards the peak, and gives the pivots of those that run away from it.
    """
    size = len(chain.diagonal)
    twists[:] = 0.0
    for side, inward in enumerate((found.right, found.left)):
        twist = at_peak
        for place in range(size):
            i = size - 1 - place if side else place
            beyond = (i - peak) * (1 - 2 * side)
            green = get(inward, i)
            twist = where_less(0.0, beyond, twist / (green * (twist + chain.coupling[i + side] * green)), at_peak)
            twist = where_less(norm1(twist), _SMALL_TWIST, twist, 0j)
            known = where_less(beyond, 0.0, 0.0, norm1(twist))
            put(twists, i, where_less(0.0, known, twist, get(twists, i)))
            opposite = 4 * i + 2 - 2 * side
            high, low = two_sum(get(found.self_energies, opposite), twist)
            put(pivots, 4 * i + 2 * side, where_less(0.0, known, high, 0j))
            put(pivots, 4 * i + 2 * side + 1, low + get(found.self_energies, opposite + 1))


@kernel
def factorise(chain: FineChain, highs: Array, lows: Array, crowding: Array, factors: Factors) -> tuple[float, float]:
    """Fill `factors` for these eigenvalues. Returns the largest error of an eigenvector, and the longest lifetime."""
    size, worst, longest = len(chain.diagonal), 0.0, 0.0
    found, partner, scratch = new_fractions(size), complex_slots(size), complex_slots(1)
    left, right, twists, _ = found
    faint_twists, pivots = complex_slots(size), complex_slots(4 * size)
    mirrored = FineChain(np.conj(chain.diagonal), chain.jitter, chain.hopping, chain.coupling, chain.coupling_low)
    hopping, numbers = chain.hopping[1:-1], np.arange(WIDTH) * 1.0
    for group in range(len(factors.vectors)):
        vector, first = factors.vectors[group], group * WIDTH
        high, low = gather(highs, first, scratch), gather(lows, first, scratch)
        fill_fractions(high, low, chain, found, scratch[:0])
        peak, residual, overlap = spread(0.0), spread(np.inf), spread(0j)
        for i in range(size):
            peak = where_less(norm1(get(twists, i)), residual, i, peak)
            residual = where_less(norm1(get(twists, i)), residual, norm1(get(twists, i)), residual)
        spread_from_peak(peak, hopping, left, right, vector)
        length = spread(0.0)
        for i in range(size):
            overlap += get(vector, i) * get(vector, i)
            length += abs2(get(vector, i))
        normaliser = where_less(load(numbers, 0) + first, len(highs), 1.0 / overlap, 0j)
        cancelled = 0.25 * EPS * length  # the overlap vanishes at an exceptional point
        error = total((residual * real(gather(crowding, first, scratch)) + cancelled) * norm1(normaliser))
        worst = max(worst, error) if error >= 0 else np.inf

        fill_fractions(high, low, mirrored, found, scratch[:0])
        spread_from_peak(peak, hopping, left, right, partner)
        at_peak = spread(0j)  # 1 / G there, by Green's identity: a sum over the damping, which cannot cancel
        for i in range(size):
            at_peak += 2j * chain.diagonal[i].imag * get(vector, i) * get(partner, i)
        longest = max(longest, total(1.0 / norm1(at_peak)))
        if total(where_less(norm1(at_peak), _FAINT, 1.0, 0.0)):
            at_peak = where_less(norm1(at_peak), _FAINT, at_peak, 0j)
            _continue_faint(peak, at_peak, chain, found, faint_twists, pivots)
            fill_fractions(high, low, mirrored, found, pivots)
            for i in range(size):
                put(twists, i, where_less(0.0, norm1(get(faint_twists, i)), get(faint_twists, i), get(twists, i)))
        for i in range(size):
            put(factors.sourced[group], i, flushed(get(vector, i) * normaliser / get(twists, i)))
            put(factors.steps[group], i, chain.hopping[i] * get(right, i))
    return worst, longest


@kernel
def _sides(factors: Factors, start: int, middle: int, stop: int, values: Array, sizes: Array) -> None:
    """Rows whose dot products give P_jk for start ≤ k < middle ≤ j < stop; and likewise the size of its terms."""
    groups, size = factors.vectors.shape[:2]
    for first in range(0, groups, 4):  # few enough to be streamed together
        carried = complex_slots(4)
        for place in range(stop - start):
            k = middle - 1 - place if place < middle - start else start + place
            for group in range(first, min(first + 4, groups)):
                at, row = group * size + k, (k - start) * groups + group
                factor = spread(1.0 + 0j) if k == middle - 1 or k == middle else get(carried, group - first)
                onward = flushed(factor * get(factors.steps, at))
                put(carried, group - first, onward)
                value = flushed(factor * get(factors.sourced, at) if k < middle else onward * get(factors.vectors, at))
                put(values, row, value if k < middle else combine(imag(value), real(value)))
                store(sizes, row * WIDTH, norm1(value))


@kernel
def _add_leaf(factors: Factors, start: int, stop: int, response: Array, sizes: Array) -> None:
    groups, size = factors.vectors.shape[:2]
    sums = complex_slots(_LEAF * _LEAF)  # of the terms and of their sizes
    for group in range(groups):
        for k in range(start, stop):
            carried = get(factors.sourced, group * size + k)
            for j in range(k, stop):
                if j > k:
                    carried = flushed(carried * get(factors.steps, group * size + j))
                term, at = carried * get(factors.vectors, group * size + j), (k - start) * _LEAF + j - start
                put(sums, at, get(sums, at) + combine(imag(term), norm1(term)))
    for k in range(start, stop):
        for j in range(k, stop):
            both = get(sums, (k - start) * _LEAF + j - start)
            response[j, k] += total(real(both))
            sizes[j, k] += total(imag(both))


def add_response(factors: Factors, response: Array, sizes: Array) -> None:
    """Add these modes' terms to the lower triangle of P, and their absolute values to that of `sizes`."""
    groups, size = factors.vectors.shape[:2]
    values, magnitudes = np.empty((size, 2 * groups * WIDTH)), np.empty((size, groups * WIDTH))
    pending = [(0, size)]
    while pending:
        start, stop = pending.pop()
        if stop - start <= _LEAF:
            _add_leaf(factors, start, stop, response, sizes)
            continue
        middle = (start + stop) // 2
        _sides(factors, start, middle, stop, values, magnitudes)
        for target, rows in ((response, values), (sizes, magnitudes)):
            target[middle:stop, start:middle] += rows[middle - start : stop - start] @ rows[: middle - start].T
        pending += [(start, middle), (middle, stop)]


@kernel
def respond(factors: Factors, group: int, source: Array, magnitudes: Array, sums: Array, sizes: Array) -> None:
    """G (source ∘ v) on every site for a group of modes, and the size of its terms for a source of these sizes."""
    vector, sourced, steps = factors.vectors[group], factors.sourced[group], factors.steps[group]
    carried, carried_size = spread(0j), spread(0.0)
    for k in range(len(source)):
        carried = flushed(carried * get(steps, k) + source[k] * get(sourced, k))
        carried_size = real(flushed(carried_size * sqrt(abs2(get(steps, k))) + magnitudes[k] * norm1(get(sourced, k))))
        put(sums, k, carried)
        store(sizes, k * WIDTH, carried_size)
    carried, carried_size = spread(0j), spread(0.0)
    for k in range(len(source) - 2, -1, -1):
        carried = flushed((carried + source[k + 1] * get(vector, k + 1)) * get(steps, k + 1))
        carried_size += magnitudes[k + 1] * norm1(get(vector, k + 1))
        carried_size = real(flushed(carried_size * sqrt(abs2(get(steps, k + 1)))))
        scale = 1.0 / norm1(get(vector, k))  # the square of a mode's tail may underflow
        local = where_less(0.0, norm1(get(vector, k)), (get(sourced, k) * scale) / (get(vector, k) * scale), 0j)
        put(sums, k, get(sums, k) + local * carried)
        store(sizes, k * WIDTH, load(sizes, k * WIDTH) + norm1(local) * carried_size)


@kernel
def partners(factors: Factors, source: Array, sites: Array) -> tuple[Array, Array, Array]:
    """v and r = −i G (source ∘ v) at these sites, and the size of the terms of r; each (sites, modes). ρ = Σ v rᵀ."""
    groups, size = factors.vectors.shape[:2]
    shape = (len(sites), groups * WIDTH)
    modes, result, sizes = np.empty(shape, np.complex128), np.empty(shape, np.complex128), np.empty(shape)
    sums, sum_sizes = complex_slots(size), np.empty((size, WIDTH))
    for group in range(groups):
        vector = factors.vectors[group]
        respond(factors, group, source, np.abs(source), sums, sum_sizes)
        for row, site in enumerate(sites):
            for lane in range(WIDTH):
                modes[row, group * WIDTH + lane] = complex(vector[site, 0, lane], vector[site, 1, lane])
                result[row, group * WIDTH + lane] = complex(sums[site, 1, lane], -sums[site, 0, lane])
                sizes[row, group * WIDTH + lane] = sum_sizes[site, lane]
    return modes, result, sizes
