"""Elements of (ω − H_eff)⁻¹ by Gaussian elimination within the matrix's envelope, at WIDTH energies at once.

Nothing is pivoted. So each pivot of a damped matrix lies in the upper half plane, and their arguments add up to the
phase of the determinant without ambiguity. The price is a growth of rounding errors, which a shake makes visible.
"""

from typing import NamedTuple

import numpy as np

from lindflow._kernels.chains.fine_roots import two_sum
from lindflow._kernels.compile import kernel
from lindflow._kernels.green.arithmetic import (
    exactly,
    fetch,
    keep,
    less_product,
    minus_inverse,
    plus,
    rounded,
    storage,
)
from lindflow._kernels.lanes import WIDTH, Lanes, combine, imag, load, norm1, real, spread, store, where_less
from lindflow._types import Array

_COLUMNS_AT_ONCE = 32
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


class Workspace(NamedTuple):
    """Node i has the slot `i & mask`. For the last rows of G, a short ring of slots will do, and stays in the cache."""

    mask: int
    step: int  # so many rows may be factorised before the first of them is overwritten
    ends: Array  # of each row in `factors`, which has L and U in turns
    factors: Array
    inverses: Array  # −1 / pivot
    waves: Array  # (slot, column)
    columns: int  # that fit


def workspace(matrix: Envelope, first_row: int, columns: int, is_wide: bool) -> Workspace:
    size, widest = len(matrix.diagonal), int(np.diff(matrix.pointers).max())
    slots = 2 ** (max(widest + 4, size - int(first_row), 32) - 1).bit_length()
    if slots * (2 * widest + columns) < matrix.pointers[-1]:
        mask, step, ends = slots - 1, slots - widest, (np.arange(size) % slots + 1) * widest
    else:
        mask, step, ends, slots, columns = -1, size, matrix.pointers[1:], size, min(columns, _COLUMNS_AT_ONCE)
    arrays = (storage(count, is_wide) for count in (2 * int(ends.max()), slots, slots * columns))
    return Workspace(mask, step, ends, next(arrays), next(arrays), next(arrays), columns)


@kernel
def _factorise(
    matrix: Envelope,
    space: Workspace,
    span: tuple[int, int],
    energies: Array,
    given: Array,
    start: int,
    changes: tuple[float, float],
    phase: tuple[Lanes, Lanes],
) -> tuple[Lanes, Lanes]:
    """The rows in `span`. The phase is a number of half turns, and a direction in the upper half plane."""
    pointers, lower, upper, diagonal, hopping, ports, passive = matrix
    mask, _, ends, factors, inverses, _, _ = space
    (displacement, shake), (half_turns, direction), count, zero = (
        changes,
        phase,
        energies.shape[1],
        exactly(factors, 0j),
    )
    anchor, offset = load(energies, start), combine(load(energies, count + start), load(energies, 2 * count + start))
    for i in range(span[0], span[1]):
        if ports[i] < 0:
            high, low = two_sum(anchor - diagonal[i].real + 0j, offset - 1j * diagonal[i].imag)
            low += two_sum(anchor, spread(-diagonal[i].real))[1]
        else:
            at = 3 * ports[i] * count + start
            high, low = combine(load(given, at), load(given, at + count)), load(given, at + 2 * count) + 0j
        irregular, size = 1 + (i + 1) * _GOLDEN - np.floor((i + 1) * _GOLDEN), norm1(high) + hopping[i]
        pivot = plus(exactly(factors, high), low + displacement * irregular * size)
        own, entry, first = ends[i] - i, pointers[i + 1] - i, i - (pointers[i + 1] - pointers[i])
        for j in range(first, i):
            other = ends[j] - j
            left, above = exactly(factors, lower[entry + j]), exactly(factors, upper[entry + j])
            for k in range(max(first, j - (pointers[j + 1] - pointers[j])), j):
                left = less_product(left, fetch(factors, 2 * (own + k)), fetch(factors, 2 * (other + k) + 1))
                above = less_product(above, fetch(factors, 2 * (other + k)), fetch(factors, 2 * (own + k) + 1))
            left = less_product(zero, left, fetch(inverses, j & mask))
            keep(factors, 2 * (own + j), left)
            keep(factors, 2 * (own + j) + 1, above)
            pivot = less_product(pivot, left, above)
            size += norm1(rounded(left)) * norm1(rounded(above))
        pivot = plus(pivot, where_less(norm1(rounded(pivot)), _TINY, 1j * _TINY, shake * irregular * size))
        keep(inverses, i & mask, minus_inverse(pivot))
        if i < passive:
            direction *= rounded(pivot) * (1.0 / norm1(direction))
            half_turns += where_less(imag(direction), 0.0, 1.0, 0.0)
            direction = where_less(imag(direction), 0.0, 0.0 - direction, direction)
    return half_turns, direction


@kernel
def _forward(pointers: Array, space: Workspace, span: tuple[int, int], columns: Array) -> None:
    """Applies L⁻¹ to these columns of the identity, for the rows in `span`."""
    mask, _, ends, factors, _, waves, _ = space
    count, begin = len(columns), columns.min()
    for i in range(span[0], span[1]):
        own, first = ends[i] - i, max(begin, i - (pointers[i + 1] - pointers[i]))
        for c in range(0, count, 2):  # two at a time, to load each factor half as often
            d = min(c + 1, count - 1)
            one, two = exactly(factors, (columns[c] == i) + 0j), exactly(factors, (columns[d] == i) + 0j)
            for k in range(first, i):
                factor = fetch(factors, 2 * (own + k))
                one = less_product(one, factor, fetch(waves, (k & mask) * count + c))
                two = less_product(two, factor, fetch(waves, (k & mask) * count + d))
            keep(waves, (i & mask) * count + c, one)
            keep(waves, (i & mask) * count + d, two)


@kernel
def _backward(pointers: Array, space: Workspace, count: int, first_row: int) -> None:
    """Applies U⁻¹, as far up as `first_row`."""
    mask, _, ends, factors, inverses, waves, _ = space
    zero = exactly(factors, 0j)
    for i in range(len(ends) - 1, first_row - 1, -1):
        own = ends[i] - i
        for c in range(count):
            value = less_product(zero, fetch(waves, (i & mask) * count + c), fetch(inverses, i & mask))
            keep(waves, (i & mask) * count + c, value)
            for k in range(max(first_row, i - (pointers[i + 1] - pointers[i])), i):
                at = (k & mask) * count + c
                keep(waves, at, less_product(fetch(waves, at), fetch(factors, 2 * (own + k) + 1), value))


@kernel
def green(
    matrix: Envelope,
    space: Workspace,
    energies: Array,
    given: Array,
    span: tuple[int, int],
    changes: tuple[float, float],
    rows: Array,
    columns: Array,
    elements: Array,
    phases: Array,
) -> None:
    """Fills `elements` (rows, columns, energies) and `phases` for the energies in `span`, a multiple of WIDTH.

    An energy is a column of `energies`: two real parts that add up, and an imaginary one. `given` (ports, 3, energies)
    has the ports' diagonals: the real part, the imaginary part, and the rest of the real one. Of the `changes`, the
    first moves each diagonal relative to its row, and the second shakes each pivot relative to all that went into it.
    """
    size, parts = len(space.ends), np.empty(3 * WIDTH)
    for start in range(span[0], span[1], WIDTH):
        phase = spread(0.0), spread(np.exp(1j))
        for first in range(0, len(columns), space.columns):
            chosen = columns[first : first + space.columns]
            for row in range(0, size, space.step):
                stretch = row, min(row + space.step, size)
                if first == 0:
                    phase = _factorise(matrix, space, stretch, energies, given, start, changes, phase)
                _forward(matrix.pointers, space, stretch, chosen)
            _backward(matrix.pointers, space, len(chosen), rows.min())
            for r in range(len(rows)):
                for c in range(len(chosen)):
                    value = rounded(fetch(space.waves, (rows[r] & space.mask) * len(chosen) + c))
                    store(parts, 0, real(value))
                    store(parts, WIDTH, imag(value))
                    for lane in range(WIDTH):
                        elements[r, first + c, start + lane] = complex(parts[lane], parts[WIDTH + lane])
        store(parts, 0, real(phase[1]))
        store(parts, WIDTH, imag(phase[1]))
        store(parts, 2 * WIDTH, phase[0])
        for lane in range(WIDTH):
            phases[start + lane] = np.pi * parts[2 * WIDTH + lane] + np.arctan2(parts[WIDTH + lane], parts[lane]) - 1
