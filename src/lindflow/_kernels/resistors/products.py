"""Two damped states and their product, near the diagonal, in a time that does not depend on how far coherences reach.

With the potentials u of a state and v of its adjoint, ρ − diag u = ∫ G s G† dω/2π and λ − diag v = ∫ G† o G dω/2π, where
s = −i[H, u] and o = i[H, v] hold differences across bonds alone. The product of the two is i ∫ G s G† o G dω/2π. All three
integrands are blocks of one inverse, with A = ω − H_eff:

    ⎛ A  −s   0 ⎞⁻¹   ⎛ G  G s G†  G s G† o G ⎞
    ⎜ 0   A† −o ⎟   = ⎜ 0    G†      G† o G   ⎟
    ⎝ 0   0   A ⎠     ⎝ 0    0         G      ⎠

So the usual recurrences for G give them, if each number is replaced by such a triangle of five.
"""

from typing import Any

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
    norm1,
    put,
    real,
    spread,
    total,
)
from lindflow._types import Array

Triangle = Any  # five complex lanes: G, G†, G s G†, G† o G, G s G† o G
Short = Any  # on the diagonal of a chain: G; G s G† and G† o G, which are real; and G s G† o G


@inlined
def _resolved(pivot: Lanes, state: Lanes, adjoint: Lanes, product: Lanes) -> Short:
    weight = 1.0 / abs2(pivot)
    green, state = conj(pivot) * weight, state * weight
    return green, state, adjoint * weight, green * (green * product + state * adjoint)


@inlined
def _across(site: Short, coupling: float, x: float, y: float) -> Short:
    """The self-energy that a site gives its neighbour, whose potentials are higher by x and y."""
    green, state, adjoint, product = site
    width = 2.0 * imag(green)
    shifted = state + x * width
    turned = combine(real(product), imag(product) + (y * shifted + x * adjoint))
    return coupling * green, coupling * shifted, coupling * (adjoint + y * width), coupling * turned


@inlined
def _add(sums: Array, slot: int, weight: Lanes, value: Lanes) -> None:
    put(sums, slot, get(sums, slot) + weight * value)


@kernel
def chain_products(
    diagonal: Array, hopping: Array, steps: Array, nodes: Array, weights: Array, first: int, result: Array
) -> None:
    """`steps` (2, L + 1) holds u and v less those of the site before; they and `hopping` have a zero at each end.

    The columns of `result`, for the sites from `first` on: the real and the imaginary part of ∫ G s G† o G, ρ − u, λ − v,
    the derivative by the logarithm of the hopping before the site, over 2; then the size of the terms of the product,
    of ρ − u, and of λ − v.
    """
    size, rows = len(diagonal), len(result)
    from_left, sums = complex_slots(3 * size), complex_slots(4 * rows)
    for chunk in range(0, len(nodes), WIDTH):
        omega, weight = load(nodes, chunk), load(weights, chunk)
        own = (spread(0j), spread(0.0), spread(0.0), spread(0j))
        for i in range(first + rows):
            put(from_left, 3 * i, own[0])
            put(from_left, 3 * i + 1, combine(own[1], own[2]))
            put(from_left, 3 * i + 2, own[3])
            site = _resolved(omega - diagonal[i] - own[0], own[1], own[2], own[3])
            own = _across(site, hopping[i + 1] ** 2, steps[0, i + 1], steps[1, i + 1])
        own = (spread(0j), spread(0.0), spread(0.0), spread(0j))
        for i in range(size - 1, first - 1, -1):
            pivot = omega - diagonal[i] - own[0]
            if i < first + rows:
                left, both, product = get(from_left, 3 * i), get(from_left, 3 * i + 1), get(from_left, 3 * i + 2)
                site = _resolved(pivot - left, own[1] + real(both), own[2] + imag(both), own[3] + product)
                through, crossed = site[0] * product + left * site[3], site[1] * imag(both) + site[2] * real(both)
                at = 4 * (i - first)
                _add(sums, at, weight, site[3])
                _add(sums, at + 1, weight, combine(site[1], site[2]))
                _add(sums, at + 2, weight, combine(2.0 * real(through) + crossed, norm1(through) + norm1(crossed)))
                sizes = combine(norm1(own[1]) + norm1(real(both)), norm1(own[2]) + norm1(imag(both)))
                _add(sums, at + 3, weight * abs2(site[0]), sizes)
            own = _across(_resolved(pivot, own[1], own[2], own[3]), hopping[i] ** 2, -steps[0, i], -steps[1, i])
    for row in range(rows):
        for k in range(4):
            value = get(sums, 4 * row + k)
            result[row, 2 * k], result[row, 2 * k + 1] = total(real(value)), total(imag(value))


@inlined
def _read(slots: Array, at: int) -> Triangle:
    at *= 5
    return get(slots, at), get(slots, at + 1), get(slots, at + 2), get(slots, at + 3), get(slots, at + 4)


@inlined
def _write(slots: Array, at: int, value: Triangle) -> None:
    put(slots, 5 * at, value[0])
    put(slots, 5 * at + 1, value[1])
    put(slots, 5 * at + 2, value[2])
    put(slots, 5 * at + 3, value[3])
    put(slots, 5 * at + 4, value[4])


@inlined
def _times(a: Triangle, b: Triangle) -> Triangle:
    corner = a[0] * b[4] + a[2] * b[3] + a[4] * b[0]
    return a[0] * b[0], a[1] * b[1], a[0] * b[2] + a[2] * b[1], a[1] * b[3] + a[3] * b[0], corner


@inlined
def _less(total: Triangle, a: Triangle, b: Triangle) -> Triangle:
    term = _times(a, b)
    return total[0] - term[0], total[1] - term[1], total[2] - term[2], total[3] - term[3], total[4] - term[4]


@kernel
def _factorise(slots: Array, size: int, width: int) -> None:
    """In place, as L, 1/D and U. Element (i, j) is in the slot 2·width·i + j + width."""
    for i in range(size):
        at, count = (2 * width + 1) * i + width, min(width, size - 1 - i)
        pivot = _read(slots, at)
        green, state, adjoint, product = _resolved(
            pivot[0], -1.0 * real(pivot[2]), -1.0 * real(pivot[3]), -1.0 * pivot[4]
        )
        inverse = (green, conj(green), state + 0j, adjoint + 0j, product)
        _write(slots, at, inverse)
        for j in range(1, count + 1):
            _write(slots, at + j, _times(inverse, _read(slots, at + j)))
        for k in range(1, count + 1):
            row = at + 2 * width * k
            below = _read(slots, row)
            for j in range(1, count + 1):
                _write(slots, row + j, _less(_read(slots, row + j), below, _read(slots, at + j)))
            _write(slots, row, _times(below, inverse))


@kernel
def _invert(slots: Array, size: int, width: int, first: int) -> None:
    """Takahashi's recurrence in place, for the elements within the band from row and column `first` on."""
    factors, zero, stride = complex_slots(10 * width), spread(0j), 2 * width
    for i in range(size - 1, first - 1, -1):
        at, count = (stride + 1) * i + width, min(width, size - 1 - i)
        for k in range(count):
            _write(factors, 2 * k, _read(slots, at + k + 1))
            _write(factors, 2 * k + 1, _read(slots, at + stride * (k + 1)))
        for j in range(1, count + 1):
            right = below = (zero, zero, zero, zero, zero)
            for k in range(count):
                right = _less(right, _read(factors, 2 * k), _read(slots, at + stride * (k + 1) + j))
            _write(slots, at + j, right)
            for k in range(count):
                below = _less(below, _read(slots, at + stride * j + k + 1), _read(factors, 2 * k + 1))
            _write(slots, at + stride * j, below)
            _write(slots, at, _less(_read(slots, at), _read(factors, 2 * j - 2), below))


@kernel
def band_products(bands: Array, nodes: Array, weights: Array, first: int, result: Array, sizes: Array) -> None:
    """`bands` holds H_eff, s and o, with element (i, j) at [i, j − i + width].

    Adds the three integrals to `result` (3, rows, 2·width + 1), on the diagonal and on the bonds, for the rows from `first`
    on; and the size of each row's terms to `sizes` (3, rows).
    """
    size, span = bands.shape[1:]
    width, slots = span // 2, complex_slots(5 * size * span)
    for chunk in range(0, len(nodes), WIDTH):
        omega, weight = load(nodes, chunk), load(weights, chunk)
        for i in range(size):
            for k in range(span):
                entry = omega - bands[0, i, k] if k == width else spread(-bands[0, i, k])
                sources = spread(-bands[1, i, k]), spread(-bands[2, i, k])
                _write(slots, i * span + k, (entry, conj(entry) if k == width else entry, *sources, spread(0j)))
        _factorise(slots, size, width)
        _invert(slots, size, width, max(0, first - width))
        for row in range(result.shape[1]):
            for part in range(3):
                magnitude = spread(0.0)
                for k in range(span):
                    if bands[0, first + row, k] != 0:
                        value = weight * get(slots, 5 * ((first + row) * span + k) + 2 + part)
                        result[part, row, k] += complex(total(real(value)), total(imag(value)))
                        magnitude += norm1(value)
                sizes[part, row] += total(magnitude)
