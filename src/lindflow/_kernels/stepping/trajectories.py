"""Strang splitting for trajectories with dephasing or interaction, BLOCK of them at a time.

The random numbers are SplitMix64 of a counter, turned into normals by Box and Muller's map with polynomials in place of
the logarithm and the sine. Every step of that vectorises, which NumPy's generators do not.
"""

import math

import numpy as np

from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import (
    WIDTH,
    Lanes,
    abs2,
    combine,
    complex_slots,
    conj,
    get,
    imag,
    load,
    put,
    real,
    spread,
    total,
)
from lindflow._types import Array

_PACKS = 4
BLOCK = _PACKS * WIDTH
LARGEST_PHASE_VARIANCE = 0.2  # keeps every phase within the range of the polynomials

_u = np.uint64
_ONE, _MANTISSA, _MAGIC = _u(0x3FF0000000000000), _u(0x000FFFFFFFFFFFFF), _u(0x4330000000000000)
_ROOT_HALF = _u(0x3FE6A09E667F3BCD)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves no digits for a fraction
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))


@inlined
def _turn(half_angle: Lanes) -> tuple[Lanes, Lanes]:
    """cos and sin of twice the argument, for |argument| ≤ π/2."""
    square = half_angle * half_angle
    cosine, sine = square * _COSINE[0] + _COSINE[1], square * _SINE[0] + _SINE[1]
    for k in range(2, 8):
        cosine, sine = cosine * square + _COSINE[k], sine * square + _SINE[k]
    sine = sine * half_angle
    return cosine * cosine - sine * sine, 2.0 * sine * cosine


@inlined
def _log(value: float) -> float:
    shifted = np.float64(value).view(np.uint64) + (_ONE - _ROOT_HALF)
    exponent = _u((shifted >> _u(52)) | _MAGIC).view(np.float64) - (2.0**52 + 1023)
    mantissa = _u((shifted & _MANTISSA) + _ROOT_HALF).view(np.float64)
    x = (mantissa - 1) / (mantissa + 1)
    y = x * x
    return exponent * math.log(2.0) + x * (2 + y * (2 / 3 + y * (2 / 5 + y * (2 / 7 + y * (2 / 9 + y * (2 / 11))))))


@kernel
def fill_normal(counter: np.uint64, first: Array, second: Array) -> None:
    """Standard normal numbers into two arrays of one length; that many values of the counter are used up."""
    for k in range(len(first)):
        bits = (counter + _u(k)) * _u(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> _u(30))) * _u(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> _u(27))) * _u(0x94D049BB133111EB)
        bits ^= bits >> _u(31)
        uniform = _u(((bits >> _u(28)) << _u(16)) | _ONE).view(np.float64) - (1 - 2.0**-37)
        angle = _u(((bits << _u(36)) >> _u(12)) | _ONE).view(np.float64) - 1.5
        radius = math.sqrt(-2 * _log(uniform))
        cosine, sine = _turn(math.pi * angle)
        first[k], second[k] = radius * cosine, radius * sine


@inlined
def _refill(counter: np.uint64, flat: Array) -> np.uint64:
    half = len(flat) // 2
    fill_normal(counter, flat[:half], flat[half:])
    return counter + _u(half)


@inlined
def _aligned_slots(count: int) -> Array:
    """Complex lanes that do not straddle cache lines."""
    flat = complex_slots(count + 1).reshape(-1)
    start = (WIDTH - np.int64(flat.ctypes.data) // 8 % WIDTH) % WIDTH
    return flat[start : start + count * 2 * WIDTH].reshape(count, 2, WIDTH)


@inlined
def _plus_row(
    a: Lanes, b: Lanes, c: Lanes, d: Lanes, matrix: tuple[Array, Array, Array], row: int, state: Array
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    pointers, columns, values = matrix
    for entry in range(pointers[_u(row)], pointers[_u(row + 1)]):
        value, source = values[_u(entry)], columns[_u(entry)] * _PACKS
        a += value * get(state, source)
        b += value * get(state, source + 1)
        c += value * get(state, source + 2)
        d += value * get(state, source + 3)
    return a, b, c, d


@inlined
def _times_i(value: Lanes) -> Lanes:
    return combine(0.0 - imag(value), real(value))


@inlined
def _turned_slightly(amplitude: Lanes, angle: Lanes) -> Lanes:
    """For |angle| ≤ 0.6, with half the arithmetic."""
    square = angle * angle
    cosine, sine = square * _COSINE[3] + _COSINE[4], square * _SINE[3] + _SINE[4]
    for k in range(5, 8):
        cosine, sine = cosine * square + _COSINE[k], sine * square + _SINE[k]
    return amplitude * combine(cosine, sine * angle)


@inlined
def _are_slight(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> bool:
    first, second = a * a + b * b, c * c + d * d
    return bool(total(first * first + second * second) < 0.6**4)


@inlined
def _turned(amplitude: Lanes, half_angle: Lanes) -> Lanes:
    half_angle -= ((half_angle * (1 / math.pi) + _ROUNDER) - _ROUNDER) * math.pi
    cosine, sine = _turn(half_angle)
    return amplitude * combine(cosine, sine)


@kernel
def advance(
    amplitudes: Array,
    step_matrix: tuple[Array, Array, Array],
    noises: int,
    spreads: Array,
    twists: Array,
    steps: int,
    key: np.uint64,
) -> None:
    """Take up to BLOCK trajectories (rows) through `steps` steps, in place.

    One step is a ↦ M z with the CSR `step_matrix`, where z is a, then `noises` complex normals of variance 2, then 1.
    It stands between two half turns of the phases. On each site a whole turn is −`twists` (|a|² − 1), plus a random
    angle with the standard deviation `spreads`. That leaves |a| alone, so it is exact.

    The matrix is complex, or else its real part stacked on its imaginary part. That takes a third of the arithmetic
    where each entry is one or the other, as on a lattice without potentials. Two more layers, the parts of a matrix N,
    add i (N z)*.
    """
    count, size = amplitudes.shape
    one, parts = (size + noises) * _PACKS, (len(step_matrix[0]) - 1) // size
    state, moved = _aligned_slots(one + _PACKS), _aligned_slots(one + _PACKS)
    for slot in range(one, one + _PACKS):
        put(state, slot, spread(1 + 0j))
        put(moved, slot, spread(1 + 0j))
    phases = np.zeros(size * BLOCK)
    for n in range(count):
        for i in range(size):
            state[i * _PACKS + n // WIDTH, 0, n % WIDTH] = amplitudes[n, i].real
            state[i * _PACKS + n // WIDTH, 1, n % WIDTH] = amplitudes[n, i].imag
    counter, is_dephased = key, spreads.any()
    for step in range(steps + 1):
        if step:
            counter = _refill(counter, state[size * _PACKS : one].reshape(-1))
        if is_dephased:
            counter = _refill(counter, phases)
        random_share, share = (0.5, 1.0) if 0 < step < steps else (math.sqrt(0.125), 0.5)
        for i in range(size):  # the four packs stay in registers, and hide each other's latency
            slot = i * _PACKS
            if step:
                a = b = c = d = spread(0j)
                for part in range(parts - 1, 0, -1):
                    a, b, c, d = _plus_row(a, b, c, d, step_matrix, part * size + i, state)
                    if part == 2:
                        a, b, c, d = conj(a), conj(b), conj(c), conj(d)
                    else:
                        a, b, c, d = _times_i(a), _times_i(b), _times_i(c), _times_i(d)
                a, b, c, d = _plus_row(a, b, c, d, step_matrix, i, state)
            else:
                a, b, c, d = get(state, slot), get(state, slot + 1), get(state, slot + 2), get(state, slot + 3)
            width, twist = random_share * spreads[i], share * twists[i]
            w, x = twist - abs2(a) * twist, twist - abs2(b) * twist
            y, z = twist - abs2(c) * twist, twist - abs2(d) * twist
            if not width and _are_slight(w, x, y, z):
                a, b = _turned_slightly(a, w), _turned_slightly(b, x)
                c, d = _turned_slightly(c, y), _turned_slightly(d, z)
            else:
                a = _turned(a, load(phases, slot * WIDTH) * width + w * 0.5)
                b = _turned(b, load(phases, (slot + 1) * WIDTH) * width + x * 0.5)
                c = _turned(c, load(phases, (slot + 2) * WIDTH) * width + y * 0.5)
                d = _turned(d, load(phases, (slot + 3) * WIDTH) * width + z * 0.5)
            put(moved, slot, a)
            put(moved, slot + 1, b)
            put(moved, slot + 2, c)
            put(moved, slot + 3, d)
        state, moved = moved, state
    for n in range(count):
        for i in range(size):
            slot = i * _PACKS + n // WIDTH
            amplitudes[n, i] = complex(state[slot, 0, n % WIDTH], state[slot, 1, n % WIDTH])
