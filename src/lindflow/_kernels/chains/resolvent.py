"""Σ_k N_k |g_k|² for one column g of (ω − A)⁻¹ with a tridiagonal A, by continued fractions from both ends."""

import numpy as np

from lindflow._kernels.compile import kernel
from lindflow._types import Array

_FLOOR = 1e-295  # keeps the sums from turning subnormal


@kernel
def from_one_end(
    omega: Array, diagonal: Array, magnitudes: Array, inward: Array, outward: Array, noise: Array, shakes: Array
) -> tuple[Array, Array, Array, Array]:
    """What the sites from an end up to the place take from its ω − A_jj, and add to its N_j; and the change of each
    if every denominator moves by its shake times the size of its terms. `inward[k]` is A_k,k+1."""
    taken, taken_change = np.zeros(len(omega), np.complex128), np.zeros(len(omega), np.complex128)
    added, added_change = np.zeros(len(omega)), np.zeros(len(omega), np.complex128)
    for k in range(len(diagonal)):
        energy, both_ways, strength = diagonal[k], inward[k] * outward[k], abs(inward[k]) ** 2
        own, magnitude, shake = noise[k], magnitudes[k], shakes[k]
        for w in range(len(omega)):
            denominator = omega[w] - energy - taken[w]
            size = abs(omega[w]) + magnitude + abs(taken[w].real) + abs(taken[w].imag)
            square = 1 / (denominator.real**2 + denominator.imag**2)
            ratio = complex(denominator.real * square, -denominator.imag * square)
            relative = (taken_change[w] + complex(shake.real * size, shake.imag * size)) * ratio
            taken[w] = both_ways * ratio
            taken_change[w] = taken[w] * relative
            power, passed = own + added[w], strength * square
            added[w] = passed * power + _FLOOR
            added_change[w] = complex(
                passed * (added_change[w].real + 2 * power * relative.real) + _FLOOR,
                passed * (added_change[w].imag + 2 * power * relative.imag) + _FLOOR,
            )
    return taken, taken_change, added, added_change
