"""Continued fractions and eigenvalues of a damped chain in pairs of doubles, which resolve levels 1e-25 apart.

An energy is `high + low`. Arrays of energies have these two as rows.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lindflow._kernels.chains.tridiagonal import mode_slices
from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import (
    WIDTH,
    Lanes,
    abs2,
    combine,
    complex_slots,
    conj,
    fused,
    gather,
    get,
    imag,
    norm1,
    put,
    real,
    spread,
    sqrt,
    where_less,
)
from lindflow._kernels.threads import in_parallel
from lindflow._types import Array

JITTER = 4e-15  # of each site's damping: added to its energy, so that no two damped modes coincide
_MOST_SWEEPS = 150
_LEAF = 16
_NUDGE = 1e-100j  # keeps a pivot from being exactly zero


class FineChain(NamedTuple):
    diagonal: Array
    jitter: Array
    hopping: Array  # |H| into each site from the one before; zero at both ends, so L + 1 of them
    coupling: Array  # its square, rounded
    coupling_low: Array

    def part(self, start: int, stop: int) -> "FineChain":
        bonds = (np.pad(each[start + 1 : stop], 1) for each in self[2:])
        return FineChain(self.diagonal[start:stop], self.jitter[start:stop], *bonds)


@inlined
def two_sum(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    result = a + b
    absorbed = result - a
    return result, (a - (result - absorbed)) + (b - absorbed)


@inlined
def _two_product(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    result = fused(a, b, 0.0)  # a plain product might be fused into the next sum
    return result, fused(a, b, 0.0 - result)


@inlined
def _pivot(high: Lanes, low: Lanes, diagonal: complex, passed: Lanes, passed_low: Lanes) -> tuple[Lanes, Lanes]:
    """E − diagonal − self-energy."""
    detuning, first = two_sum(high, spread(-diagonal))
    pivot, second = two_sum(detuning, 0j - passed)
    return two_sum(pivot, (first + second) + (low - passed_low) + _NUDGE)


@inlined
def _self_energy(coupling: float, coupling_low: float, high: Lanes, low: Lanes, inverse: Lanes) -> tuple[Lanes, Lanes]:
    """coupling / pivot in two parts, from the rounded inverse of the pivot."""
    x, y = fused(coupling, real(inverse), 0.0), fused(coupling, imag(inverse), 0.0)
    xx, xx_low = _two_product(x, real(high))
    yy, yy_low = _two_product(y, imag(high))
    xy, xy_low = _two_product(x, imag(high))
    left, left_low = two_sum(spread(coupling), 0.0 - xx)
    remainder = combine(
        (left + yy) + (left_low + coupling_low + yy_low - xx_low), 0.0 - (fused(y, real(high), xy) + xy_low)
    )
    quotient = combine(x, y)
    return quotient, (remainder - quotient * low) * inverse


class Fractions(NamedTuple):
    """Complex lanes for each site."""

    left: Array  # as in `continued_fractions`
    right: Array
    twists: Array  # 1 / G_ii; and as many slots again for scratch
    self_energies: Array  # four slots: the two parts from the left, and those from the right


@inlined
def new_fractions(size: int) -> Fractions:
    return Fractions(complex_slots(size), complex_slots(size), complex_slots(2 * size), complex_slots(4 * size))


@kernel
def fill_fractions(high: Lanes, low: Lanes, chain: FineChain, found: Fractions, pivots: Array) -> None:
    """`pivots` is empty, or laid out like the self-energies. Those that are not zero replace what is computed here."""
    left, right, twists, parts = found
    size = len(chain.diagonal)
    down, down_low, up, up_low = spread(0j), spread(0j), spread(0j), spread(0j)
    for i in range(size):
        j = size - 1 - i
        pivot, pivot_low = _pivot(high, low - chain.jitter[i], chain.diagonal[i], down, down_low)
        other, other_low = _pivot(high, low - chain.jitter[j], chain.diagonal[j], up, up_low)
        put(twists, i, pivot)
        put(twists, size + i, pivot_low)
        if len(pivots):
            pivot, pivot_low = _replaced(pivot, pivot_low, pivots, 4 * i)
            other, other_low = _replaced(other, other_low, pivots, 4 * j + 2)
        inverse, other_inverse = 1.0 / pivot, 1.0 / other
        put(left, i, inverse)
        put(right, j, other_inverse)
        put(parts, 4 * i, down)
        put(parts, 4 * i + 1, down_low)
        put(parts, 4 * j + 2, up)
        put(parts, 4 * j + 3, up_low)
        down, down_low = _self_energy(chain.coupling[i + 1], chain.coupling_low[i + 1], pivot, pivot_low, inverse)
        up, up_low = _self_energy(chain.coupling[j], chain.coupling_low[j], other, other_low, other_inverse)
    for i in range(size):
        twist = (get(twists, i) - get(parts, 4 * i + 2)) + (get(twists, size + i) - get(parts, 4 * i + 3)) + _NUDGE
        put(twists, i, twist)


@inlined
def _replaced(high: Lanes, low: Lanes, others: Array, slot: int) -> tuple[Lanes, Lanes]:
    size = norm1(get(others, slot))
    return where_less(0.0, size, get(others, slot), high), where_less(0.0, size, get(others, slot + 1), low)


@kernel
def _steps(chain: FineChain, roots: Array, active: Array) -> Array:
    """For each active root, rows of: Newton's correction, Aberth's, and about the inverse distance to other roots."""
    size, highs, lows = len(chain.diagonal), roots[0][active], roots[1][active]
    found, scratch, result = new_fractions(size), complex_slots(3), np.empty((3, len(active)), np.complex128)
    for start in range(0, len(active), WIDTH):
        high, low = gather(highs, start, scratch), gather(lows, start, scratch)
        fill_fractions(high, low, chain, found, scratch[:0])
        trace, repulsion, crowding = spread(0j), spread(0j), spread(0.0)
        for i in range(size):
            trace += 1.0 / get(found.twists, i)
            distance = (high - roots[0, i]) + (low - roots[1, i])
            closeness = where_less(0.0, abs2(distance), 1.0 / abs2(distance), 0.0)
            repulsion += conj(distance) * closeness
            crowding += closeness
        put(scratch, 0, 1.0 / trace)
        put(scratch, 1, 1.0 / (trace - repulsion))
        put(scratch, 2, sqrt(crowding) + 0j)
        for lane in range(min(WIDTH, len(active) - start)):
            for row in range(3):
                result[row, start + lane] = complex(scratch[row, 0, lane], scratch[row, 1, lane])
    return result


def eigenvalues(chain: FineChain, guesses: Array | None) -> tuple[Array, Array] | None:
    """All eigenvalues by Aberth's iteration, and about the inverse distance from each to the others.

    Without guesses it starts from the eigenvalues of the chain's halves. That is slower, but a cluster of localised
    modes is then known before the iteration, which would be slow to resolve it, ever sees it.
    """
    size = len(chain.diagonal)
    if guesses is None and size <= _LEAF:
        bonds = np.diag(chain.hopping[1:-1], 1)
        guesses = np.linalg.eigvals(np.diag(chain.diagonal) + bonds + bonds.T)
    if guesses is None:
        first, second = (eigenvalues(chain.part(*ends), None) for ends in ((0, size // 2), (size // 2, size)))
        if first is None or second is None:
            return None
        roots = np.hstack([first[0], second[0]])
    else:
        roots = np.array([guesses, np.zeros(size)])
    # Guesses that coincide would not repel each other.
    roots[1] += 1e-30 * (1 + np.abs(roots[0])) * np.exp(2.4j * np.arange(size))
    active, crowding, lengths, is_checked = np.arange(size), np.empty(size), np.empty(size), False
    for sweep in range(_MOST_SWEEPS):
        pieces = [active[piece] for piece in mode_slices(len(active), 8 * size)]
        newton, steps, crowded = np.hstack(list(in_parallel(partial(_steps, chain, roots), pieces, "Eigenvalues")))
        crowding[active], lengths[active] = crowded.real, np.maximum(np.abs(steps), np.abs(newton))
        if sweep == 0:  # close guesses would part slowly, and symmetric ones never
            steps = np.where(lengths * crowding > 1e-3, newton * (1 + 0.5 * np.exp(2.4j * active)), steps)
        roots[:, active] = two_sum.py_func(roots[0, active], roots[1, active] - steps)  # type: ignore[attr-defined]
        active = active[~_is_settled(roots[0, active], lengths[active], crowding[active])]
        if len(active) == 0 and sweep and not is_checked:  # a root may have settled before its twin came near
            active, is_checked = np.flatnonzero(~_is_settled(roots[0], lengths, crowding.max())), True
        if len(active) == 0:
            return roots, crowding
    return None


def _is_settled(roots: Array, steps: Array, crowding: Array) -> Array:
    """What remains after a step is at most its square over the distance to the other roots."""
    finest = np.maximum(np.minimum(1 / crowding, -roots.imag), 1e-14)
    return (steps <= 1e-30 * (1 + np.abs(roots))) | (steps**2 * crowding <= 1e-17 * finest)
