"""How the moments on each site answer sources on the sites beyond it.

Across a cut, G_ij = Σ_a Z_ia G_aj, where a runs over the few nodes that touch the other side. So each answer is a dot
product of two real rows, one for each site, over the frequencies and the pairs ab. Cut c serves the sites within the
largest power of two that divides c, which covers every pair once.
"""

from typing import NamedTuple

import numpy as np

from lindflow._kernels.banded.elimination import (
    CHUNK,
    Envelope,
    dot,
    factorise,
    fetch,
    invert,
    keep,
    less,
    reals,
    room,
    same,
    times,
)
from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import WIDTH, Lanes, conj, get, imag, load, real, spread, store, total
from lindflow._types import Array


class Sites(NamedTuple):
    """With `parity` 0 a site has one node, and its moment is X_jj. Otherwise it has the nodes x and p, and its moments
    are the traces with σ_y for `parity` −1, and with 1, σ_z and σ_x for 1."""

    cuts: Array  # the first node at each site, and the number of nodes
    x: Array
    p: Array
    parity: int


@inlined
def _write(rows: Array, at: int, value: Lanes, factor: float, sign: float) -> None:
    """tr(R Qᵀ) of Hermitian matrices is the dot product of Re R − Im R with Re Q + Im Q."""
    store(rows, at, (real(value) + sign * imag(value)) * factor)


@inlined
def _pack(
    sites: Sites, span: tuple[int, int], waves: Array, width: int, factors: Array, sign: float, rows: Array
) -> None:
    kinds, length = factors.shape[1], width * width * CHUNK
    for site in range(span[0], span[1]):
        x, p, at = 2 * width * sites.x[site], 2 * width * sites.p[site], (site - span[0]) * kinds * length
        for a in range(0, 2 * width, 2):
            for b in range(0, 2 * width, 2):
                for k in range(2):
                    xa, xb = get(waves, x + a + k), conj(get(waves, x + b + k))
                    pa, pb = get(waves, p + a + k), conj(get(waves, p + b + k))
                    if sites.parity == 0:
                        _write(rows, at, xa * xb, factors[site, 0], sign)
                    elif sites.parity < 0:
                        _write(rows, at, 1j * (xa * pb - pa * xb), -sign * factors[site, 0], sign)
                    else:
                        _write(rows, at, xa * xb + pa * pb, factors[site, 0], sign)
                        _write(rows, at + length, xa * xb - pa * pb, factors[site, 1], sign)
                        _write(rows, at + 2 * length, xa * pb + pa * xb, factors[site, 2], sign)
                    at += WIDTH


@inlined
def _add_products(near: Array, far: Array, tile: Array, length: int, span: tuple[int, int, int], band: Array) -> None:
    """Four rows by WIDTH columns at a time, which fill the registers. Rows may spill into the band's padding."""
    (first, middle, stop), stride = span, band.shape[1]
    is_small = middle - first <= 4  # as seven cuts in eight are
    for m in range(first, middle * is_small):
        for n in range(middle, min(stop, m + stride)):
            answer = spread(0.0)
            for k in range(0, length, CHUNK):
                answer += dot(reals(near, (m - first) * length + k), reals(far, (n - middle) * length + k))
            band[m, n - m - 1] += total(answer)
    for n in range(middle, stop * (not is_small), WIDTH):
        if stop - n < WIDTH:
            tile[: length * WIDTH] = 0.0
        for lane in range(min(WIDTH, stop - n)):
            start = np.uint64((n + lane - middle) * length)  # unsigned, or each index is tested for being negative
            for k in range(length):
                tile[np.uint64(k * WIDTH + lane)] = far[start + np.uint64(k)]
        for m in range(max(first, n + WIDTH - 1 - stride), middle, 4):
            a, b, c, d = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
            at, step = np.uint64((m - first) * length), np.uint64(length)
            for k in range(length):
                column, own = load(tile, k * WIDTH), at + np.uint64(k)
                a, b = a + near[own] * column, b + near[own + step] * column
                c, d = c + near[own + step + step] * column, d + near[own + step + step + step] * column
            for row, answers in enumerate((a, b, c, d)):
                if m + row < middle:
                    place = (m + row) * (stride - 1) + n - 1
                    store(band, place, load(band, place) + answers)


@kernel
def fill_answers(
    matrices: tuple[Envelope, Envelope, Array],
    nodes: Array,
    weights: Array,
    sites: Sites,
    reach: int,
    scales: tuple[Array, Array],
    band: Array,
) -> None:
    """Adds to band[m, d] the answer of moment m to the source of moment m + 1 + d on a later site, within `reach`.

    `matrices` has B's envelope, that of its mirror image, and its values. `scales` multiply the answers and the
    sources, and have a row for each site. The last WIDTH columns of the band are padding, and are left at zero.
    """
    envelope, mirrored, values = matrices
    starts, ends, offsets, _ = envelope
    (size, kinds), last, backwards, roots = scales[0].shape, len(values) - 1, values[::-1].copy(), np.sqrt(weights)
    widest = (ends - 1 - np.arange(len(ends))).max()
    factors, others, green, waves = room(last + 1), room(last + 1), room(last + 1), room(len(ends) * widest)
    longest = CHUNK * widest**2
    near, far, tile = np.zeros((reach * kinds + 3) * longest), np.empty(reach * kinds * longest), room(4 * widest**2)
    for chunk in range(0, len(nodes), CHUNK):
        factorise(envelope, values, nodes, chunk, factors)
        factorise(mirrored, backwards, nodes, chunk, others)
        invert(mirrored, others, green)
        for cut in range(1, size):
            node, half = sites.cuts[cut], min(cut & -cut, reach)
            width, first, stop = ends[node - 1] - node, cut - half, min(size, cut + half)
            for a in range(width):
                for b in range(width):
                    keep(waves, (node + b) * width + a, times(same((a == b) + 0j), reals(roots, chunk)))
                for i in range(node - 1, sites.cuts[first] - 1, -1):
                    value = same(0j)
                    for k in range(i + 1, ends[i]):
                        value = less(value, fetch(factors, offsets[i] + k), fetch(waves, k * width + a))
                    keep(waves, i * width + a, value)
            _pack(sites, (first, cut), waves, width, scales[0], -1.0, near)
            for a in range(width):
                for j in range(starts[node + a], node + a + 1):
                    keep(waves, j * width + a, fetch(green, last - offsets[node + a] - j))
                for j in range(node + a + 1, sites.cuts[stop]):
                    value = same(0j)
                    for k in range(starts[j], j):
                        value = less(value, fetch(waves, k * width + a), fetch(others, last - offsets[k] - j))
                    keep(waves, j * width + a, value)
            _pack(sites, (cut, stop), waves, width, scales[1], 1.0, far)
            _add_products(near, far, tile, width * width * CHUNK, (first * kinds, cut * kinds, stop * kinds), band)
    band[:, -WIDTH:] = 0.0
