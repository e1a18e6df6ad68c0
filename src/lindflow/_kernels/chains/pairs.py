"""Hermitian matrices X[i, j; k, l] between the configurations i ≤ j and k ≤ l of two particles on a chain.

The elements with the same offsets (a, b) = (k − i, l − j) form a plane. Of a plane and its transpose (−a, −b) one is
kept. The real part (parity +1) and the imaginary part (parity −1) are separate vectors, in which X[i, j; k, l] stands
at `rows[plane, i + 1] + j`. Vectors have a margin at each end, so that a neighbour that does not exist can be read, and
multiplied by zero. `gap` is the least j − i: 0 for bosons and 1 for fermions.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from lindflow._kernels.compile import inlined, kernel
from lindflow._types import Array

_ROOT_TWO = math.sqrt(2.0)


class Layout(NamedTuple):
    gap: int
    offsets: Array  # (planes, 2); the first plane is (0, 0), the populations
    numbers: Array  # [a + L, b + L]: the plane that holds these offsets or their transpose, or −1
    rows: Array  # (planes, L + 2)
    starts: Array  # (planes + 1,)


def layout_of(size: int, gap: int, offsets: Array) -> Layout:
    """Planes that are added at the end leave the others in place."""
    (a, b), i = offsets.T[:, :, None], np.arange(-1, size + 1)
    first = i + gap + np.maximum(0, a - b)
    counts = np.maximum(size - np.maximum(0, b) - first, 0) * (np.minimum(i, i + a) >= 0)
    ends = size + 2 + np.cumsum(counts).reshape(counts.shape)
    numbers = np.full((2 * size + 1, 2 * size + 1), -1, np.int32)
    numbers[size + a, size + b] = numbers[size - a, size - b] = np.arange(len(offsets))[:, None]
    rows = np.where(counts > 0, ends - counts - first, 1)
    return Layout(gap, offsets, numbers, rows, np.append(size + 2, ends[:, -1]))


@inlined
def _run(gap: int, size: int, i: int, a: int, b: int) -> tuple[int, int]:
    """The first j of a row, and their number."""
    first = i + gap + max(0, a - b)
    return first, size - max(0, b) - first if i + a >= 0 else 0


@inlined
def _place(
    numbers: Array, rows: Array, planes: int, parity: float, i: int, j: int, k: int, m: int
) -> tuple[int, float]:
    """Where an element stands and with what sign, which is 0 if it is not among the first `planes`."""
    size = len(numbers) // 2
    plane = numbers[size + k - i, size + m - j]
    if not 0 <= plane < planes:
        return 0, 0.0
    if k > i or (k == i and m >= j):
        return rows[plane, i + 1] + j, 1.0
    return rows[plane, k + 1] + m, parity


@inlined
def _amplitudes(gap: int, distance: int) -> tuple[float, float]:
    """Of a hop away from the other particle, and towards it."""
    if distance > 1:
        return 1.0, 1.0
    return (_ROOT_TWO, 0.0) if distance == 0 else (1.0, 0.0 if gap else _ROOT_TWO)


@kernel
def commute(
    layout: Layout,
    hops: Array,
    energies: Array,
    decay: Array,
    span: tuple[int, int, int],
    parity: float,
    x: Array,
    base: Array,
    out: Array,
) -> None:
    """`out` = [H, x] / decay for a real part x, and [H, x] + decay·base for an imaginary part.

    `span` is the first plane to write, the end of those, and the end of those to read. hops[j] joins j − 1 and j.
    """
    gap, offsets, numbers, rows, _ = layout
    size, planes = len(energies), span[2]
    for plane in range(max(span[0], int(parity > 0)), span[1]):
        a, b = offsets[plane, 0], offsets[plane, 1]
        for i in range(size):
            j, count = _run(gap, size, i, a, b)
            if count <= 0:
                continue
            k, m = i + a, j + b
            own, present = uint64(rows[plane, i + 1] + j), plane < planes
            p0, s0 = _place(numbers, rows, planes, parity, i, j, k, m)
            p1, s1 = _place(numbers, rows, planes, parity, i - 1, j, k, m)
            p2, s2 = _place(numbers, rows, planes, parity, i + 1, j, k, m)
            p3, s3 = _place(numbers, rows, planes, parity, i, j - 1, k, m)
            p4, s4 = _place(numbers, rows, planes, parity, i, j + 1, k, m)
            p5, s5 = _place(numbers, rows, planes, parity, i, j, k - 1, m)
            p6, s6 = _place(numbers, rows, planes, parity, i, j, k + 1, m)
            p7, s7 = _place(numbers, rows, planes, parity, i, j, k, m - 1)
            p8, s8 = _place(numbers, rows, planes, parity, i, j, k, m + 1)
            s1, s2, s5, s6 = s1 * hops[i], s2 * hops[i + 1], s5 * hops[k], s6 * hops[k + 1]
            detuning = energies[i] - energies[k]
            # Only in the first two elements can the particles touch. The others then share their amplitudes.
            for start in range(min(count, 3)):
                away, towards = _amplitudes(gap, j + start - i)
                c1, c2, c3, c4 = s1 * away, s2 * towards, s3 * towards, s4 * away
                away, towards = _amplitudes(gap, m + start - k)
                c5, c6, c7, c8 = s5 * away, s6 * towards, s7 * towards, s8 * away
                for n in range(start, count if start == 2 else start + 1):
                    out[own + uint64(n)] = (
                        s0 * (detuning + (energies[uint64(j + n)] - energies[uint64(m + n)])) * x[uint64(p0 + n)]
                        + (c1 * x[uint64(p1 + n)] + c2 * x[uint64(p2 + n)])
                        + (c3 * hops[uint64(j + n)] * x[uint64(p3 + n)])
                        + (c4 * hops[uint64(j + n + 1)] * x[uint64(p4 + n)])
                        - (c5 * x[uint64(p5 + n)] + c6 * x[uint64(p6 + n)])
                        - (c7 * hops[uint64(m + n)] * x[uint64(p7 + n)])
                        - (c8 * hops[uint64(m + n + 1)] * x[uint64(p8 + n)])
                    )
            if parity > 0:
                for at in range(own, own + uint64(count)):
                    out[at] /= decay[at]
            elif present:
                for at in range(own, own + uint64(count)):
                    out[at] += decay[at] * base[at]


@kernel
def fill_diagonals(
    layout: Layout, hops: Array, energies: Array, rates: Array, dephasing: Array, decay: Array, weights: Array
) -> None:
    """The decay D of each element, and about the inverse of the diagonal of D + [H, [H, ·]/D]."""
    gap, offsets, _, rows, _ = layout
    size, squares = len(energies), hops[:-1] ** 2 + hops[1:] ** 2
    for plane in range(len(offsets)):
        a, b = offsets[plane, 0], offsets[plane, 1]
        for i in range(size):
            first, count = _run(gap, size, i, a, b)
            for j in range(first, first + count):
                k, m, total, spread = i + a, j + b, 0.0, 0.0
                for site, side in ((i, 1), (j, 1), (k, -1), (m, -1)):
                    surplus = int(site == i) + int(site == j) - int(site == k) - int(site == m)
                    total += (rates[site] + dephasing[site] * (side * surplus if surplus else 0)) / 2
                    spread += squares[site]
                spread += ((energies[i] - energies[k]) + (energies[j] - energies[m])) ** 2
                at = rows[plane, i + 1] + j
                decay[at], weights[at] = total, total / (total * total + spread)


@inlined
def _deposit(layout: Layout, i: int, j: int, k: int, m: int, value: complex, real: Array, imaginary: Array) -> float:
    """Adds to an element of the kept half. Returns |value|² if its plane is left out."""
    if k < i or (k == i and m < j):
        return 0.0
    at, sign = _place(layout.numbers, layout.rows, len(layout.offsets), 1.0, i, j, k, m)
    if sign == 0:
        return value.real**2 + value.imag**2
    real[at] += value.real
    imaginary[at] += value.imag
    return 0.0


@kernel
def add_source(layout: Layout, dephasing: Array, spdm: Array, band: int, real: Array, imaginary: Array) -> float:
    """What dephasing feeds into the connected part: two coherences that meet on a site feel the same noise there.

    Returns a bound on the sum of squares over the kept half of the planes that are left out.
    """
    size, sign, outside = len(dephasing), 1.0 - 2 * layout.gap, 0.0
    for site in range(size):
        near = range(max(0, site - band), min(size, site + band + 1))
        for x in near:
            for y in near:
                if x == site or y == site:
                    continue
                value = dephasing[site] * spdm[x, site] * spdm[site, y] * (sign if (x < site) == (y < site) else 1.0)
                outside += _deposit(
                    layout, min(site, x), max(site, x), min(site, y), max(site, y), value, real, imaginary
                )
                if sign > 0 and x <= y:  # a doubly occupied site, where the two halves of (x, x) may meet
                    value = -dephasing[site] * spdm[site, x] * spdm[site, y] * (1.0 if x == y else _ROOT_TWO)
                    outside += 2 * _deposit(layout, site, site, x, y, value, real, imaginary)
                    outside += 2 * _deposit(layout, x, y, site, site, value.conjugate(), real, imaginary)
    return outside


@kernel
def advance(
    step: float, direction: Array, image: Array, weights: Array, decay: Array, x: Array, residual: Array
) -> tuple[float, float]:
    """A step of conjugate gradients. Returns Σ r²·weights and Σ r²/decay of the new residual."""
    weighted = bound = 0.0
    for n in range(len(x)):
        x[n] += step * direction[n]
        residual[n] -= step * image[n]
        square = residual[n] ** 2
        weighted += square * weights[n]
        bound += square / decay[n]
    return weighted, bound


@kernel
def turn(memory: float, weights: Array, residual: Array, direction: Array) -> None:
    for n in range(len(direction)):
        direction[n] = memory * direction[n] + weights[n] * residual[n]
