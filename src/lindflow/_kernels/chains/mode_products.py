"""The product of a chain's adjoint state λ and its state ρ, as one sum over the eigenmodes.

In the terms of `mode_sums`, ρ = Σ v rᵀ / (vᵀv) and λ = Σ q vᵀ / (vᵀv). Modes are orthogonal, so λρ = Σ q rᵀ / (vᵀv).

The derivatives by H are in its imaginary part, to which a mode gives no more than its own tiny decay rate, however
large the real part is. All numbers of such a mode are nearly real, and complex arithmetic keeps both parts right.
"""

import numpy as np

from lindflow._kernels.chains.mode_sums import describe, faint_fractions, halves
from lindflow._kernels.chains.tridiagonal import continued_fractions, eigenvectors, spread_from_peak
from lindflow._kernels.compile import kernel
from lindflow._kernels.lanes import (
    WIDTH,
    Lanes,
    abs2,
    combine,
    complex_slots,
    conj,
    gather,
    get,
    imag,
    load,
    norm1,
    put,
    real,
    spread,
    store,
    total,
    where_less,
)
from lindflow._types import Array

_NARROW = 1e-19  # a decay rate that the mode gives with a smaller error than this replaces the eigenvalue's
_FAINT = 1e-18  # below this Γ, the squares of a mode's amplitudes at the reservoirs may underflow


@kernel
def _fill_fractions(
    peak: Lanes, diagonal: Array, hopping: Array, work: Array, sources: Array, fed: Array, fractions: Array
) -> None:
    """Σ S|v|² / Σ γ|v|² for each source, which vanishes beyond the sites `fed`."""
    left, right, vector = work[0], work[1], work[2]
    loss, least, lanes = spread(0.0), spread(1.0), np.empty(3 * WIDTH)
    for i in fed:
        loss -= 2 * diagonal[i].imag * abs2(get(vector, i))
    for s in range(len(sources)):
        feed = spread(0.0)
        for i in fed:
            feed += sources[s, i] * abs2(get(vector, i))
        store(fractions, s * WIDTH, feed / loss)
        least = where_less(norm1(feed), least, norm1(feed), least)
    store(lanes, 0, peak)
    store(lanes, WIDTH, loss)
    store(lanes, 2 * WIDTH, least)
    for lane in range(WIDTH):
        if lanes[WIDTH + lane] < _FAINT and min(lanes[WIDTH + lane], lanes[2 * WIDTH + lane]) < 1e-290:
            faint_fractions(lane, int(lanes[lane]), diagonal, hopping, left, right, sources, fractions)


@kernel
def multiply_modes(
    diagonal: Array, hopping: Array, energies: Array, start: int, stop: int, sources: Array
) -> tuple[Array, Array]:
    """What modes `start` to `stop` give, where the first of the `sources` feeds ρ and the last feeds λ.

    Returns values and their errors, both (sources + 3, L). The rows are the populations of each source, the real and
    the imaginary part of (λρ)_jj, and the imaginary part of (λρ)_j,j−1 + (λρ)_j−1,j.
    """
    size, count = len(diagonal), len(sources)
    work, scratch = np.zeros((4 + count, size, 2, WIDTH)), complex_slots(1)
    left, right, vector, free = work[0], work[1], work[2], work[3]
    values, errors = np.zeros((count + 3, size)), np.zeros((count + 3, size))
    fractions, numbers, mirrored = np.zeros((2 * count, WIDTH)), np.arange(WIDTH) * 1.0, np.conj(diagonal)
    fed, sizes = np.nonzero((diagonal.imag != 0) | (sources[-1] != 0))[0], complex_slots(count * size)
    with_sizes = np.concatenate((sources, np.abs(sources)))
    for first in range(start, stop, WIDTH):
        own, energy = load(numbers, 0) + first, gather(energies, first, scratch)
        peak, norm, error, overlap = spread(0.0), spread(0.0), spread(0.0), spread(0j)
        for is_last in (False, True):
            peak, residual = eigenvectors(energy, diagonal, hopping, left, right, vector)
            norm, overlap, decay, error = describe(energy, residual, energies, own, diagonal, hopping, vector)
            if is_last or not total(where_less(decay * error, _NARROW, 1.0, 0.0)):
                break
            energy = where_less(decay * error, _NARROW, combine(real(energy), -0.5 * decay), energy)
        error = where_less(own, stop, error, 0.0)  # lanes beyond the last mode repeat it
        _fill_fractions(peak, diagonal, hopping, work, with_sizes, fed, fractions)
        continued_fractions(energy, mirrored, hopping, left, right)
        spread_from_peak(peak, hopping, left, right, free)
        projection, phase = spread(0j), spread(0.0)
        for i in range(size):
            value, other = get(vector, i), get(free, i)
            projection += conj(value) * other
            phase += (norm1(value) + norm1(other)) * (norm1(imag(value)) + norm1(imag(other)))
        phase, normaliser = phase / norm, where_less(own, stop, 1.0 / overlap, 0j)
        for s in range(count):
            filling, partner = load(fractions, s * WIDTH) * norm, work[4 + s]
            forced_part, forced_size = halves(peak, hopping, left, right, sources[s], vector, partner)
            amplitude, scale = (filling - forced_part) / projection, norm1(1.0 / projection)
            resonant = load(fractions, (count + s) * WIDTH) * norm * scale
            for i in range(size):
                forced, wave, value = get(partner, i), get(free, i), get(vector, i) * normaliser
                put(partner, i, forced + amplitude * wave)
                rest = norm1(forced) + forced_size * scale * norm1(wave)
                whole = rest + resonant * norm1(wave)
                put(sizes, s * size + i, combine(whole, rest + resonant * (norm1(imag(wave)) + phase * norm1(wave))))
                values[s, i] += total(real(value * get(partner, i)))
                errors[s, i] += total(norm1(value) * whole * error)
        state, adjoint, weight = work[4], work[3 + count], 2.0 * error * norm1(normaliser)
        for i in range(size):
            j, last = max(i - 1, 0), (count - 1) * size
            r, q, r_size, q_size = get(state, i) * normaliser, get(adjoint, i), get(sizes, i), get(sizes, last + i)
            values[count, i] += total(real(q * r))
            values[count + 1, i] += total(imag(q * r))
            values[count + 2, i] += total(imag(get(adjoint, j) * r + q * (get(state, j) * normaliser)))
            errors[count, i] += total(weight * real(q_size) * real(r_size))
            errors[count + 1, i] += total(weight * imag(q_size * r_size))
            errors[count + 2, i] += total(weight * imag(q_size * get(sizes, j) + get(sizes, last + j) * r_size))
    return values, errors
