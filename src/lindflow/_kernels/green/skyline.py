"""Elements of (ω − H_eff)⁻¹ by Gaussian elimination within the matrix's envelope, at WIDTH energies at once.

Nothing is pivoted. So each pivot of a damped matrix lies in the upper half plane, and their arguments add up to the
phase of the determinant without ambiguity. The price is a growth of rounding errors, which `shake` makes visible.
"""

from typing import NamedTuple

import numpy as np

from lindflow._kernels.compile import kernel
from lindflow._kernels.green.arithmetic import (
    exactly,
    fetch,
    keep,
    less_product,
    minus_inverse,
    plus,
    rounded,
    two_sum,
)
from lindflow._kernels.lanes import WIDTH, Lanes, combine, imag, load, norm1, real, spread, store, where_less
from lindflow._types import Array

COLUMNS_AT_ONCE = 32
_TINY = 1e-140
_GOLDEN = 0.6180339887498949


class Envelope(NamedTuple):
    """Row i left of the diagonal, and column i above it, are entries `pointers[i]` to `pointers[i + 1]`."""

    pointers: Array
    lower: Array  # of −H
    upper: Array
    diagonal: Array  # of H_eff
    hopping: Array  # Σ_j |H_ij|
    ports: Array  # for a node whose diagonal is given at each energy, its number; otherwise −1
    passive: int  # the nodes before this one do not amplify


@kernel
def _factorise(
    matrix: Envelope, energies: Array, given: Array, start: int, displacement: float, shake: float, factors: Array
) -> tuple[Lanes, Lanes]:
    """Fills `factors` with L and U in turns, then −1 / pivot. The phase is π × the first result + the second's."""
    pointers, lower, upper, diagonal, hopping, ports, passive = matrix
    count, inverses, zero = energies.shape[1], 2 * pointers[-1], exactly(factors, 0j)
    anchor, offset = load(energies, start), combine(load(energies, count + start), load(energies, 2 * count + start))
    half_turns, direction, irregular = spread(0.0), spread(np.exp(1j)), 0.0
    for i in range(len(diagonal)):
        if ports[i] < 0:
            high, low = two_sum(anchor - diagonal[i].real + 0j, offset - 1j * diagonal[i].imag)
            low += two_sum(anchor, spread(-diagonal[i].real))[1]
        else:
            at = 3 * ports[i] * count + start
            high, low = combine(load(given, at), load(given, at + count)), load(given, at + 2 * count) + 0j
        irregular = irregular + _GOLDEN - (irregular >= 1 - _GOLDEN)
        size = norm1(high) + hopping[i]
        pivot = plus(exactly(factors, high), low + displacement * (1 + irregular) * size)
        own, first = pointers[i] - (i - (pointers[i + 1] - pointers[i])), i - (pointers[i + 1] - pointers[i])
        for j in range(first, i):
            other = pointers[j + 1] - j
            left, above = exactly(factors, lower[own + j]), exactly(factors, upper[own + j])
            for k in range(max(first, pointers[j] - other), j):
                left = less_product(left, fetch(factors, 2 * (own + k)), fetch(factors, 2 * (other + k) + 1))
                above = less_product(above, fetch(factors, 2 * (other + k)), fetch(factors, 2 * (own + k) + 1))
            left = less_product(zero, left, fetch(factors, inverses + j))
            keep(factors, 2 * (own + j), left)
            keep(factors, 2 * (own + j) + 1, above)
            pivot = less_product(pivot, left, above)
            size += norm1(rounded(left)) * norm1(rounded(above))
        pivot = plus(pivot, where_less(norm1(rounded(pivot)), _TINY, 1j * _TINY, shake * (1 + irregular) * size))
        keep(factors, inverses + i, minus_inverse(pivot))
        if i < passive:
            direction *= rounded(pivot) * (1.0 / norm1(direction))
            half_turns += where_less(imag(direction), 0.0, 1.0, 0.0)
            direction = where_less(imag(direction), 0.0, 0.0 - direction, direction)
    return half_turns, direction


@kernel
def _substitute(pointers: Array, factors: Array, columns: Array, first_row: int, waves: Array) -> None:
    """Fills `waves`, as (node, column), with these columns of the inverse from `first_row` on."""
    size, count, inverses, zero = len(pointers) - 1, len(columns), 2 * pointers[-1], exactly(factors, 0j)
    begin = columns.min()
    for index in range(first_row * count, begin * count):
        keep(waves, index, zero)
    for i in range(begin, size):
        own = pointers[i + 1] - i
        first = max(begin, pointers[i] - own)
        for c in range(0, count, 2):  # two at a time, to load each factor half as often
            d = min(c + 1, count - 1)
            one, two = exactly(factors, (columns[c] == i) + 0j), exactly(factors, (columns[d] == i) + 0j)
            for k in range(first, i):
                factor = fetch(factors, 2 * (own + k))
                one = less_product(one, factor, fetch(waves, k * count + c))
                two = less_product(two, factor, fetch(waves, k * count + d))
            keep(waves, i * count + c, one)
            keep(waves, i * count + d, two)
    for i in range(size - 1, first_row - 1, -1):
        own = pointers[i + 1] - i
        for c in range(count):
            value = less_product(zero, fetch(waves, i * count + c), fetch(factors, inverses + i))
            keep(waves, i * count + c, value)
            for k in range(max(first_row, pointers[i] - own), i):
                at = k * count + c
                keep(waves, at, less_product(fetch(waves, at), fetch(factors, 2 * (own + k) + 1), value))


@kernel
def green(
    matrix: Envelope,
    energies: Array,
    given: Array,
    span: tuple[int, int],
    displacement: float,
    shake: float,
    rows: Array,
    columns: Array,
    factors: Array,
    waves: Array,
    elements: Array,
    phases: Array,
) -> None:
    """Fills `elements` (rows, columns, energies) and `phases` for the energies in `span`, a multiple of WIDTH.

    An energy is a column of `energies`: two real parts that add up, and an imaginary one. `given` (ports, 3, energies)
    has the ports' diagonals: the real part, the imaginary part, and the rest of the real one. Each diagonal is moved by
    about `displacement` times its row, and each pivot by about `shake` times all that went into it.
    """
    parts = np.empty(3 * WIDTH)
    for start in range(span[0], span[1], WIDTH):
        half_turns, direction = _factorise(matrix, energies, given, start, displacement, shake, factors)
        store(parts, 0, real(direction))
        store(parts, WIDTH, imag(direction))
        store(parts, 2 * WIDTH, half_turns)
        for lane in range(WIDTH):
            phases[start + lane] = np.pi * parts[2 * WIDTH + lane] + np.arctan2(parts[WIDTH + lane], parts[lane]) - 1
        for first in range(0, len(columns), COLUMNS_AT_ONCE):
            chosen = columns[first : first + COLUMNS_AT_ONCE]
            _substitute(matrix.pointers, factors, chosen, rows.min(), waves)
            for r in range(len(rows)):
                for c in range(len(chosen)):
                    value = rounded(fetch(waves, rows[r] * len(chosen) + c))
                    store(parts, 0, real(value))
                    store(parts, WIDTH, imag(value))
                    for lane in range(WIDTH):
                        elements[r, first + c, start + lane] = complex(parts[lane], parts[WIDTH + lane])
