"""Factors of B + iω and the elements of G within its envelope, at CHUNK frequencies at once.

Nothing is pivoted, which is safe while B + B† > 0. A number here is two complex lanes: the recurrences along the
matrix are serial, and two of them side by side keep the processor busy.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import WIDTH, Lanes, combine, conj, get, load, put, real, spread
from lindflow._types import Array

CHUNK = 2 * WIDTH
Two: TypeAlias = Any


class Envelope(NamedTuple):
    """A symmetric pattern. Element ij is entry `offsets[i] + j`, for j from `starts[i]` to `ends[i]`; both rise."""

    starts: Array
    ends: Array
    offsets: Array
    moving: Array  # 1 where the diagonal gets iω, and 0 for a node that follows the others at once


@inlined
def room(count: int) -> Array:
    """For so many numbers, aligned so that no load straddles two cache lines."""
    raw = np.empty(2 * CHUNK * count + WIDTH)
    start = -np.int64(raw.ctypes.data) // 8 % WIDTH
    return raw[start : start + 2 * CHUNK * count]


@inlined
def fetch(slots: Array, at: int) -> Two:
    return get(slots, 2 * at), get(slots, 2 * at + 1)


@inlined
def keep(slots: Array, at: int, x: Two) -> None:
    put(slots, 2 * at, x[0])
    put(slots, 2 * at + 1, x[1])


@inlined
def reals(values: Array, start: int) -> Two:
    return load(values, start), load(values, start + WIDTH)


@inlined
def same(value: complex) -> Two:
    return spread(value), spread(value)


@inlined
def times(a: Two, b: Two) -> Two:
    return a[0] * b[0], a[1] * b[1]


@inlined
def less(c: Two, a: Two, b: Two) -> Two:
    return c[0] - a[0] * b[0], c[1] - a[1] * b[1]


@inlined
def more(c: Two, a: Two, b: Two) -> Two:
    return c[0] + a[0] * b[0], c[1] + a[1] * b[1]


@inlined
def star(a: Two) -> Two:
    return conj(a[0]), conj(a[1])


@inlined
def real_part(a: Two) -> Two:
    return combine(real(a[0]), 0.0), combine(real(a[1]), 0.0)


@inlined
def dot(a: Two, b: Two) -> Lanes:
    return a[0] * b[0] + a[1] * b[1]


@kernel
def factorise(envelope: Envelope, values: Array, nodes: Array, chunk: int, factors: Array) -> None:
    """B + iω = L D U, stored as L, 1/D and U."""
    _, ends, offsets, moving = envelope
    omega, loaded = reals(nodes, chunk), 0
    for k in range(len(ends)):
        while loaded < offsets[ends[k] - 1] + ends[ends[k] - 1]:  # just in time, to stay in the cache
            keep(factors, loaded, same(values[loaded]))
            loaded += 1
        own = offsets[k]
        pivot = less(fetch(factors, own + k), same(-1j * moving[k]), omega)
        inverse = 1.0 / pivot[0], 1.0 / pivot[1]
        keep(factors, own + k, inverse)
        for i in range(k + 1, ends[k]):
            row = offsets[i]
            lower = times(fetch(factors, row + k), inverse)
            keep(factors, row + k, lower)
            for j in range(k + 1, ends[k]):
                keep(factors, row + j, less(fetch(factors, row + j), lower, fetch(factors, own + j)))
        for j in range(k + 1, ends[k]):
            keep(factors, own + j, times(fetch(factors, own + j), inverse))


@kernel
def invert(envelope: Envelope, factors: Array, green: Array) -> None:
    """Takahashi's recurrence."""
    _, ends, offsets, _ = envelope
    for k in range(len(ends) - 1, -1, -1):
        own = offsets[k]
        diagonal = fetch(factors, own + k)
        for j in range(k + 1, ends[k]):
            right, below = same(0j), same(0j)
            for i in range(k + 1, ends[k]):
                right = less(right, fetch(factors, own + i), fetch(green, offsets[i] + j))
                below = less(below, fetch(green, offsets[j] + i), fetch(factors, offsets[i] + k))
            keep(green, own + j, right)
            keep(green, offsets[j] + k, below)
            diagonal = less(diagonal, fetch(factors, own + j), below)
        keep(green, own + k, diagonal)
