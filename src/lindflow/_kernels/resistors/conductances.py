"""The resistor network of a dephased system: C_ij = w_i w_j ∫ |G_ij(ω)|² dω/2π, with G = (ω − H_eff)⁻¹.

The kernels work on a window of sites and fill the rows `first` to `first + len(reach)` of it. Conductances are kept as
bands: `forward[r, d]` is C_ij and `backward[r, d]` is C_ji, for i = first + r and j = i + 1 + d. `reach[r]` counts the
entries in use, at most `longest`. A row ends where its terms are negligible beside the weakest cut that they
cross, so that a bottleneck keeps its digits.
"""

import numpy as np

from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import WIDTH, Lanes, abs2, complex_slots, get, load, put, spread, store, total
from lindflow._types import Array

_GROUP = 4  # lanes that advance together, to hide the latency of division and share one horizontal sum
_CHUNK = _GROUP * WIDTH


@kernel
def chain_conductances(
    diagonal: Array,
    hopping: Array,
    nodes: Array,
    weights: Array,
    first: int,
    longest: int,
    tolerance: float,
    forward: Array,
    reach: Array,
) -> None:
    """For a chain, where |G_i,j+1|² = |G_ij|² |t_j g_j+1|² with g the Green's function of the part to the right."""
    size, rows = len(diagonal), len(reach)
    damping = -2 * diagonal.imag
    squared = np.zeros(size + 1)
    squared[1:size] = hopping * hopping
    from_right = complex_slots((size + 1) * _GROUP)
    from_left = complex_slots(_GROUP)
    local, onward = np.empty((size, _CHUNK)), np.empty((size, _CHUNK))
    neighbour = np.full(size, np.inf)
    for chunk in range(0, len(nodes), _CHUNK):
        for i in range(size - 1, -1, -1):
            for k in range(_GROUP):
                green = 1.0 / (load(nodes, chunk + k * WIDTH) - diagonal[i] - get(from_right, (i + 1) * _GROUP + k))
                put(from_right, i * _GROUP + k, squared[i] * green)
                store(onward, i * _CHUNK + k * WIDTH, squared[i] * abs2(green))
        from_left[:] = 0.0
        for i in range(size - 1):
            step = spread(0.0)
            for k in range(_GROUP):
                pivot = load(nodes, chunk + k * WIDTH) - diagonal[i] - get(from_left, k)
                put(from_left, k, squared[i + 1] / pivot)
                value = load(weights, chunk + k * WIDTH) / abs2(pivot - get(from_right, (i + 1) * _GROUP + k))
                store(local, i * _CHUNK + k * WIDTH, value * damping[i])
                step += value * load(onward, (i + 1) * _CHUNK + k * WIDTH)
            neighbour[i] = total(step) * damping[i] * damping[i + 1]
        for row in range(rows):
            i = first + row
            at = i * _CHUNK
            a, b = load(local, at), load(local, at + WIDTH)
            c, e = load(local, at + 2 * WIDTH), load(local, at + 3 * WIDTH)
            weakest, used = neighbour[i], 0
            for d in range(min(longest, size - 1 - i)):
                j = i + 1 + d
                at = j * _CHUNK
                a, b = a * load(onward, at), b * load(onward, at + WIDTH)
                c, e = c * load(onward, at + 2 * WIDTH), e * load(onward, at + 3 * WIDTH)
                term = total((a + b) + (c + e)) * damping[j]
                forward[row, d] += term
                used = d + 1
                weakest = min(weakest, neighbour[j])
                if term * used * used <= tolerance * weakest:
                    break
            reach[row] = max(reach[row], used)


@inlined
def _at(i: int, j: int, width: int) -> int:
    """The slot of element (i, j) of a band matrix."""
    return i * 2 * width + j + width


@inlined
def _factorise(band: Array, omega: Lanes, factors: Array) -> None:
    """ω − H_eff = L D U, stored as L, 1/D and U. The damping keeps every pivot away from zero."""
    size, width = band.shape[0], band.shape[1] // 2
    for i in range(size):
        for k in range(2 * width + 1):
            put(factors, i * (2 * width + 1) + k, spread(-band[i, k]))
        put(factors, _at(i, i, width), omega - band[i, width])
    for i in range(size):
        inverse = 1.0 / get(factors, _at(i, i, width))
        put(factors, _at(i, i, width), inverse)
        end = min(size, i + width + 1)
        for j in range(i + 1, end):
            put(factors, _at(i, j, width), get(factors, _at(i, j, width)) * inverse)
        for k in range(i + 1, end):
            below = get(factors, _at(k, i, width))
            for j in range(i + 1, end):
                put(factors, _at(k, j, width), get(factors, _at(k, j, width)) - below * get(factors, _at(i, j, width)))
            put(factors, _at(k, i, width), below * inverse)


@inlined
def _invert_within_band(factors: Array, size: int, width: int, green: Array) -> None:
    """Takahashi's recurrence for the elements of G within the band of H."""
    for i in range(size - 1, -1, -1):
        end = min(size, i + width + 1)
        diagonal = get(factors, _at(i, i, width))
        for j in range(i + 1, end):
            right, below = spread(0j), spread(0j)
            for k in range(i + 1, end):
                right -= get(factors, _at(i, k, width)) * get(green, _at(k, j, width))
                below -= get(green, _at(j, k, width)) * get(factors, _at(k, i, width))
            put(green, _at(i, j, width), right)
            put(green, _at(j, i, width), below)
            diagonal -= get(factors, _at(i, j, width)) * below
        put(green, _at(i, i, width), diagonal)


@kernel
def band_conductances(
    band: Array, nodes: Array, weights: Array, first: int, longest: int, tolerance: float, backward: Array, reach: Array
) -> None:
    """For H_eff[i, j] = band[i, j − i + width]. The transposed band gives the forward conductances."""
    size, width = band.shape[0], band.shape[1] // 2
    damping = -2 * band[:, width].imag
    factors, green = complex_slots(band.size), complex_slots(band.size)
    column = complex_slots(size)
    cut = np.empty(size)
    for chunk in range(0, len(nodes), WIDTH):
        weight = load(weights, chunk)
        _factorise(band[::-1, ::-1], load(nodes, chunk), factors)
        # The window is factorised from its far end, so column i of G continues towards larger j by substitution.
        _invert_within_band(factors, size, width, green)
        last = size - 1
        cut[:] = 0.0
        for i in range(last):
            crossing = 0.0
            for j in range(min(last, i + width), i, -1):
                crossing += total(weight * abs2(get(green, _at(last - j, last - i, width)))) * damping[i] * damping[j]
                cut[j - 1] += crossing
        for row in range(len(reach)):
            i = first + row
            for j in range(max(0, i - width), i + 1):
                put(column, j, get(green, _at(last - j, last - i, width)))
            weakest, used, quiet = np.inf, 0, 0
            for d in range(min(longest, last - i)):
                j = i + 1 + d
                value = spread(0j)
                for k in range(max(0, j - width), j):
                    value -= get(factors, _at(last - j, last - k, width)) * get(column, k)
                put(column, j, value)
                term = total(weight * abs2(value)) * damping[i] * damping[j]
                backward[row, d] += term
                used = d + 1
                weakest = min(weakest, cut[j - 1])
                quiet = quiet + 1 if term * used * used <= tolerance * weakest else 0
                if quiet > width:
                    break
            reach[row] = max(reach[row], used)


@kernel
def green_columns(band: Array, nodes: Array, sites: Array) -> Array:
    """G[i, site] at each frequency, shape (sites, L, frequencies)."""
    size, width = band.shape[0], band.shape[1] // 2
    factors, column = complex_slots(band.size), complex_slots(size)
    result = np.empty((len(sites), size, len(nodes)), np.complex128)
    for chunk in range(0, len(nodes), WIDTH):
        _factorise(band, load(nodes, chunk), factors)
        for s, site in enumerate(sites):
            column[:site] = 0.0
            for i in range(site, size):
                value = spread(1.0 + 0j if i == site else 0j)
                for k in range(max(site, i - width), i):
                    value -= get(factors, _at(i, k, width)) * get(column, k)
                put(column, i, value)
            for i in range(size - 1, -1, -1):
                value = get(column, i) * get(factors, _at(i, i, width))
                for k in range(i + 1, min(size, i + width + 1)):
                    value -= get(factors, _at(i, k, width)) * get(column, k)
                put(column, i, value)
                for lane in range(WIDTH):
                    result[s, i, chunk + lane] = complex(column[i, 0, lane], column[i, 1, lane])
    return result
