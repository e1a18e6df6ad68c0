"""How the local entries of X answer local sources in B X + X B† = S, for a banded B: X = ∫ G S G† dω/2π.

G = (B + iω)⁻¹ comes from elimination without pivoting, at WIDTH frequencies at once.
"""

import numpy as np

from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import WIDTH, Lanes, abs2, complex_slots, conj, gather, get, load, put, real, spread, total
from lindflow._kernels.threads import in_parallel, slices
from lindflow._types import Array, Sparse

_SEED = 1e-120 + 0j  # a source on every site, so that no element of G is subnormal


@inlined
def _factorise(band: Array, ends: Array, shift: Lanes, factors: Array) -> None:
    """L, the inverse pivots and U, laid out like the band."""
    size, stride = band.shape
    width = stride // 2
    for i in range(size):
        for k in range(ends[0, i] - i + width, ends[1, i] - i + width):
            put(factors, i * stride + k, spread(band[i, k]))
    for i in range(size):
        own = i * stride + width
        pivot = 1.0 / (get(factors, own) + shift)
        put(factors, own, pivot)
        for row in range(i + 1, ends[1, i]):
            below = row * stride + width + i - row
            factor = get(factors, below) * pivot
            put(factors, below, factor)
            for k in range(1, ends[1, i] - i):
                put(factors, below + k, get(factors, below + k) - factor * get(factors, own + k))


@inlined
def _column(factors: Array, stride: int, ends: Array, source: int, column: Array) -> None:
    size, width = ends.shape[1], stride // 2
    for i in range(source):
        put(column, i, spread(_SEED))
    for i in range(source, size):
        value, start = spread(_SEED + (i == source)), i * stride + width - i
        for k in range(ends[0, i], i):
            value -= get(factors, start + k) * get(column, k)
        put(column, i, value)
    for i in range(size - 1, -1, -1):
        value, start = get(column, i), i * stride + width - i
        for k in range(ends[1, i] - 1, i, -1):
            value -= get(factors, start + k) * get(column, k)
        put(column, i, value * get(factors, start + i))


@kernel
def add_responses(
    start: int, stop: int, drift: tuple[Array, Array], rule: tuple[Array, Array], parity: int, sums: Array
) -> None:
    """For sources on these sites. `sums` is indexed by the source's kind and site, then by the answer's."""
    (band, ends), (shifts, weights) = drift, rule
    size, stride, sites = band.shape[0], band.shape[1], sums.shape[1]
    factors, scratch = complex_slots(size * stride), complex_slots(1)
    first, second = complex_slots(size), complex_slots(size)
    for group in range(0, len(shifts), WIDTH):
        _factorise(band, ends, gather(shifts, group, scratch), factors)
        weight = load(weights, group)
        for j in range(start, stop):
            out = sums[:, j]
            _column(factors, stride, ends, 2 * j if parity else j, first)
            if not parity:
                for i in range(sites):
                    out[0, 0, i] += total(weight * abs2(get(first, i)))
                continue
            _column(factors, stride, ends, 2 * j + 1, second)
            for i in range(sites):
                xx, px, xp, pp = get(first, 2 * i), get(first, 2 * i + 1), get(second, 2 * i), get(second, 2 * i + 1)
                straight, crossed = real(xx * conj(pp)), real(xp * conj(px))
                if parity < 0:
                    out[0, 0, i] += total(weight * (straight - crossed))
                    continue
                from_x = (abs2(xx) + abs2(px)) * 0.5, (abs2(xx) - abs2(px)) * 0.5, real(xx * conj(px))
                from_p = (abs2(xp) + abs2(pp)) * 0.5, (abs2(xp) - abs2(pp)) * 0.5, real(xp * conj(pp))
                on_x, on_p = real(xx * conj(xp)), real(px * conj(pp))
                from_both = on_x + on_p, on_x - on_p, straight + crossed
                for kind in range(3):
                    out[0, kind, i] += total(weight * (from_p[kind] + from_x[kind]))
                    out[1, kind, i] += total(weight * (from_p[kind] - from_x[kind]))
                    out[2, kind, i] -= total(weight * from_both[kind])


def envelope(drift: Sparse) -> Array:
    """For each row, the start and the end of the columns that elimination can fill."""
    entries, places = drift.tocoo(), np.arange(drift.shape[0])
    last = places.copy()
    np.maximum.at(last, np.minimum(entries.row, entries.col), np.maximum(entries.row, entries.col))
    last = np.maximum.accumulate(last)
    return np.array([np.searchsorted(last, places), last + 1], np.int64)


def responses(drift: Sparse, parity: int, nodes: Array, weights: Array) -> Array:
    """The matrix from local sources to local moments, for a rule that is symmetric about zero.

    A complex B has `parity` 0, and its moments are X_jj. A real one alternates x and p. Its moments are X_xp for
    `parity` −1, and for 1 they are (X_xx ± X_pp) / 2 and X_xp, with the sources 1, −σ_z and −σ_x.
    """
    entries, ends, size = drift.tocoo(), envelope(drift), drift.shape[0]
    width = int((ends[1] - 1 - np.arange(size)).max())
    band = np.zeros((size, 2 * width + 1), complex)
    np.add.at(band, (entries.row, entries.col - entries.row + width), entries.data)
    sites, kinds, rate = size // 2 if parity else size, 3 if parity > 0 else 1, np.abs(band).max()
    beyond = 0.5 / rate - weights @ (1 / (nodes**2 + rate**2))  # the tail 1/ω² on the diagonal, which the rule misses
    if parity:
        nodes, weights = nodes[nodes > 0], 2 * weights[nodes > 0]
    sums = np.zeros((kinds, sites, kinds, sites))

    def add(sources: slice) -> None:
        add_responses(sources.start, sources.stop, (band, ends), (1j * nodes, weights), parity, sums)

    list(in_parallel(add, slices(sites, 160), "Responses"))
    found = sums.reshape(kinds * sites, -1).T
    found[np.diag_indices(len(found))] += beyond * np.repeat([1, -1, -1][:kinds], sites)
    return found
