"""Two damped states and their product, near the diagonal, in a time that does not depend on how far coherences reach.

With the potentials u of a state and v of its adjoint, ρ − diag u = ∫ G s G† and λ − diag v = ∫ G† o G, over dω/2π.
Here s = −i[H, u] and o = i[H, v] hold differences across bonds alone. The product of the two is i ∫ G s G† o G. All
three integrands are blocks of one inverse, with A = ω − H_eff:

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


@inlined
def _kept(slots: Array, site: int) -> Short:
    both = get(slots, 3 * site + 1)
    return get(slots, 3 * site), real(both), imag(both), get(slots, 3 * site + 2)


@inlined
def _keep(slots: Array, site: int, value: Short) -> None:
    put(slots, 3 * site, value[0])
    put(slots, 3 * site + 1, combine(value[1], value[2]))
    put(slots, 3 * site + 2, value[3])


@inlined
def _add_site(sums: Array, row: int, weight: Lanes, detuning: Lanes, left: Short, right: Short) -> None:
    site = _resolved(detuning - left[0] - right[0], left[1] + right[1], left[2] + right[2], left[3] + right[3])
    through, crossed = site[0] * left[3] + left[0] * site[3], site[1] * left[2] + site[2] * left[1]
    _add(sums, 4 * row, weight, site[3])
    _add(sums, 4 * row + 1, weight, combine(site[1], site[2]))
    _add(sums, 4 * row + 2, weight, combine(2.0 * real(through) + crossed, norm1(through) + norm1(crossed)))
    sizes = combine(norm1(left[1]) + norm1(right[1]), norm1(left[2]) + norm1(right[2]))
    _add(sums, 4 * row + 3, weight * abs2(site[0]), sizes)


@kernel
def chain_products(
    diagonal: Array, hopping: Array, steps: Array, nodes: Array, weights: Array, first: int, result: Array
) -> None:
    """`steps` (2, L + 1) holds u and v less those of the site before; `hopping` has a zero at each end.

    The columns of `result`, for the sites from `first` on: the real and the imaginary part of ∫ G s G† o G, ρ − u,
    λ − v, and half the derivative by the logarithm of the hopping before the site; then the size of the terms of that,
    of ρ − u, and of λ − v.
    """
    size, rows = len(diagonal), len(result)
    behind, sums = complex_slots(3 * size), complex_slots(4 * rows)
    for chunk in range(0, len(nodes), WIDTH):
        omega, weight = load(nodes, chunk), load(weights, chunk)
        left = right = (spread(0j), spread(0.0), spread(0.0), spread(0j))
        for i in range(size):  # the sweeps from both ends run together, to hide the latency of division
            j = size - 1 - i
            if i <= j:
                _keep(behind, i, left)
                _keep(behind, j, right)
            if i >= j and first <= i < first + rows:
                _add_site(sums, i - first, weight, omega - diagonal[i], left, _kept(behind, i))
            if i > j and first <= j < first + rows:
                _add_site(sums, j - first, weight, omega - diagonal[j], _kept(behind, j), right)
            site = _resolved(omega - diagonal[i] - left[0], left[1], left[2], left[3])
            left = _across(site, hopping[i + 1] ** 2, steps[0, i + 1], steps[1, i + 1])
            site = _resolved(omega - diagonal[j] - right[0], right[1], right[2], right[3])
            right = _across(site, hopping[j] ** 2, -steps[0, j], -steps[1, j])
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

    Adds the three integrals to `result` (3, rows, 2·width + 1), on the diagonal and on the bonds, for the rows from
    `first` on; and the size of each row's terms to `sizes` (3, rows).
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
