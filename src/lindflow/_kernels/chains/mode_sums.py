"""The steady state of a chain without dephasing as a sum over its eigenmodes, in O(L) for each mode.

With H_eff v = E v and H_eff symmetric, the Lyapunov equation for a diagonal source S has the solution

    ρ = Σ_modes v rᵀ / (vᵀv),        r = −i (E − H_eff*)⁻¹ S v.

For a long-lived mode that inverse is nearly singular. So the row of the mode's peak is dropped, which leaves two
well-conditioned halves, and is replaced by the identity v†r / v†v = Σ S|v|² / Σ γ|v|², a ratio of positive sums.
"""

import math

import numpy as np

from lindflow._kernels.chains.tridiagonal import continued_fractions, eigenvectors, flushed, spread_from_peak
from lindflow._kernels.compile import kernel
from lindflow._kernels.lanes import (
    WIDTH,
    Lanes,
    abs2,
    complex_slots,
    conj,
    gather,
    get,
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

_FAINT = 1e-18  # below this Γ, the squares of a mode's amplitudes at the reservoirs may underflow
_BIG = 2.0**200


@kernel
def describe(
    energy: Lanes, residual: Lanes, energies: Array, own: Lanes, diagonal: Array, hopping: Array, vector: Array
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Σ|v|², vᵀv, Γ, and the relative error of the components of v and of Γ."""
    last = len(diagonal) - 1
    norm, overlap, loss = spread(0.0), spread(0j), spread(0.0)
    local_hopping, near_nodes, crowding = spread(0.0), spread(0.0), spread(0.0)
    for i in range(last + 1):
        value = get(vector, i)
        weight = abs2(value)
        norm += weight
        overlap += value * value
        if i < last:
            local_hopping += hopping[i] * norm1(value) * norm1(get(vector, i + 1))
        if diagonal[i].imag != 0:
            loss -= 2 * diagonal[i].imag * weight
            if 0 < i < last:  # at a node, the amplitude is a difference of its neighbours' sizes
                before, after = norm1(get(vector, i - 1)), norm1(get(vector, i + 1))
                near_nodes -= 2 * diagonal[i].imag * norm1(value) * where_less(before, after, before, after)
        crowding += where_less(norm1(own - i), 0.5, 0.0, 1.0 / norm1(energy - energies[i]))
    shift = (EPS * (norm1(energy) * norm + 2 * local_hopping) + residual) / sqrt(abs2(overlap))
    error = 3 * shift * crowding + EPS * (8 + 2 * math.sqrt(last))
    return norm, overlap, loss / norm, error * (1 + where_less(0.0, loss, near_nodes / loss, 0.0))


@kernel
def faint_fractions(
    lane: int, peak: int, diagonal: Array, hopping: Array, left: Array, right: Array, sources: Array, fractions: Array
) -> None:
    """Σ S|v|² / Σ γ|v|² for each source, with exponents kept apart because |v|² may underflow at every reservoir."""
    largest = -np.inf
    loss = 0.0
    fractions[:, lane] = 0.0
    for direction in (-1, 1):
        weight, exponent = 1.0, 0.0
        for i in range(peak + (direction > 0), len(diagonal) if direction > 0 else -1, direction):
            if i < peak:
                weight *= hopping[i] ** 2 * (left[i, 0, lane] ** 2 + left[i, 1, lane] ** 2)
            elif i > peak:
                weight *= hopping[i - 1] ** 2 * (right[i, 0, lane] ** 2 + right[i, 1, lane] ** 2)
            if weight < 1 / _BIG:
                weight, exponent = weight * _BIG, exponent - 1
            elif weight > _BIG:
                weight, exponent = weight / _BIG, exponent + 1
            if diagonal[i].imag != 0 or sources[-1, i] != 0:
                level = math.log(weight) + exponent * math.log(_BIG)
                fade = math.exp(min(largest - level, 0.0))
                largest = max(largest, level)
                scaled = math.exp(level - largest)
                loss = loss * fade - 2 * diagonal[i].imag * scaled
                for s in range(len(sources)):
                    fractions[s, lane] = fractions[s, lane] * fade + sources[s, i] * scaled
    for s in range(len(sources)):
        fractions[s, lane] /= loss


@kernel
def halves(
    peak: Lanes, hopping: Array, left: Array, right: Array, source: Array, vector: Array, x: Array
) -> tuple[Lanes, Lanes]:
    """Fill x with the response to −i S v in every row but the peak's, where x = 0. Returns v†x and |v|·|x|."""
    last = len(source) - 1
    inflow = spread(0j)
    for i in range(last + 1):
        inflow += source[i] * get(vector, i)
        put(x, i, inflow)
        if i < last:
            inflow = flushed(inflow * (hopping[i] * get(left, i)))
    inflow, value = spread(0j), spread(0j)
    for i in range(last, -1, -1):
        inflow += source[i] * get(vector, i)
        if i < last:
            value = where_less(i, peak, flushed((get(x, i) + hopping[i] * value) * get(left, i)), 0j)
        put(x, i, where_less(peak, i, inflow, value))
        if i > 0:
            inflow = flushed(inflow * (hopping[i - 1] * get(right, i)))
    value, overlap, size = spread(0j), spread(0j), spread(0.0)
    for i in range(last + 1):
        if i > 0:
            value = where_less(peak, i, flushed((get(x, i) + hopping[i - 1] * value) * get(right, i)), 0j)
        turned = -1j * where_less(peak, i, value, get(x, i))
        put(x, i, turned)
        overlap += conj(get(vector, i)) * turned
        size += norm1(get(vector, i)) * norm1(turned)
    return overlap, size


@kernel
def sum_modes(
    diagonal: Array, hopping: Array, energies: Array, start: int, stop: int, sources: Array, sites: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The part that modes `start` to `stop` give to the steady state of each row of `sources`.

    Returns the populations and their absolute errors, (sources, L); then v and r / vᵀv of the last source at `sites`,
    (sites, modes), with v normalised; then each mode's Γ and relative error.
    """
    size, count = len(diagonal), stop - start
    left, right, vector = complex_slots(size), complex_slots(size), complex_slots(size)
    free, partner, scratch = complex_slots(size), complex_slots(size), complex_slots(1)
    populations, errors = np.zeros(sources.shape), np.zeros(sources.shape)
    modes, partners = np.empty((len(sites), count), np.complex128), np.empty((len(sites), count), np.complex128)
    decays, mode_errors = np.empty(count + WIDTH), np.empty(count + WIDTH)
    fractions, numbers = np.zeros((len(sources), WIDTH)), np.arange(WIDTH) * 1.0
    peaks, mirrored, contacts = np.empty(WIDTH), np.conj(diagonal), np.nonzero(diagonal.imag)[0]
    for first in range(start, stop, WIDTH):
        own = load(numbers, 0) + first
        energy = gather(energies, first, scratch)
        peak, residual = eigenvectors(energy, diagonal, hopping, left, right, vector)
        norm, overlap, decay, error = describe(energy, residual, energies, own, diagonal, hopping, vector)
        store(peaks, 0, peak)
        store(decays, first - start, decay)
        store(mode_errors, first - start, error)
        projection = spread(0j)
        if len(sources):
            for s in range(len(sources)):
                feed = spread(0.0)
                for contact in contacts:
                    feed += sources[s, contact] * abs2(get(vector, contact))
                store(fractions, s * WIDTH, feed / (decay * norm))
            for lane in range(WIDTH):
                if decays[first - start + lane] < _FAINT:
                    faint_fractions(lane, int(peaks[lane]), diagonal, hopping, left, right, sources, fractions)
            continued_fractions(energy, mirrored, hopping, left, right)
            spread_from_peak(peak, hopping, left, right, free)
            for i in range(size):
                projection += conj(get(vector, i)) * get(free, i)
        for s in range(len(sources)):
            filling = load(fractions, s * WIDTH) * norm
            forced_part, forced_size = halves(peak, hopping, left, right, sources[s], vector, partner)
            normaliser = 1.0 / overlap
            amplitude = (filling - forced_part) / projection * normaliser
            amplitude_size = (norm1(filling) + forced_size) * norm1(normaliser / projection)
            for i in range(size):
                forced, resonant = get(partner, i) * normaliser, amplitude * get(free, i)
                put(partner, i, forced + resonant)
                value = get(vector, i)
                bound = norm1(value) * (norm1(forced) + amplitude_size * norm1(get(free, i))) * error
                populations[s, i] += total(where_less(own, stop, real(value * (forced + resonant)), 0.0))
                errors[s, i] += total(where_less(own, stop, bound, 0.0))
        store(peaks, 0, sqrt(norm))
        for k, site in enumerate(sites):
            for lane in range(min(WIDTH, stop - first)):
                modes[k, first - start + lane] = complex(vector[site, 0, lane], vector[site, 1, lane]) / peaks[lane]
                partners[k, first - start + lane] = (
                    complex(partner[site, 0, lane], partner[site, 1, lane]) * peaks[lane]
                )
    return populations, errors, modes, partners, decays[:count], mode_errors[:count]
