"""X for Hermitian sources within the envelope: all its elements there, or whole columns.

G S G† is the covariance of the solution of (B + iω) a = s, if s has the covariance S. Each step of the elimination
mixes a few neighbours, so it can be followed in the covariance without leaving the envelope.
"""

import numpy as np

from lindflow._kernels.banded.elimination import (
    CHUNK,
    Envelope,
    dot,
    factorise,
    fetch,
    invert,
    keep,
    less,
    more,
    real_part,
    reals,
    room,
    same,
    star,
    times,
)
from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import Lanes, imag, real, total
from lindflow._types import Array


@inlined
def _summed(value: Lanes) -> complex:
    return complex(total(real(value)), total(imag(value)))


@kernel
def _eliminate(envelope: Envelope, factors: Array, source: Array, work: Array) -> None:
    """Leaves in column k the covariances of the source of node k with those that remain."""
    _, ends, offsets, _ = envelope
    loaded = 0
    for k in range(len(ends)):
        while loaded < offsets[ends[k] - 1] + ends[ends[k] - 1]:
            keep(work, loaded, same(source[loaded]))
            loaded += 1
        own = offsets[k]
        for i in range(k + 1, ends[k]):
            row = offsets[i]
            lower = fetch(factors, row + k)
            shared = less(star(fetch(work, own + i)), lower, fetch(work, own + k))
            keep(work, row + k, shared)
            for j in range(i, ends[k]):
                value = less(fetch(work, row + j), lower, fetch(work, own + j))
                value = less(value, shared, star(fetch(factors, offsets[j] + k)))
                keep(work, row + j, value if j > i else real_part(value))  # an imaginary part would grow


@kernel
def _substitute(
    envelope: Envelope, factors: Array, green: Array, work: Array, weights: Array, chunk: int, result: Array
) -> None:
    _, ends, offsets, _ = envelope
    weight = reals(weights, chunk)
    for k in range(len(ends) - 1, -1, -1):
        own = offsets[k]
        inverse = fetch(factors, own + k)
        with_source, through = times(star(fetch(work, own + k)), inverse), same(0j)
        for j in range(k + 1, ends[k]):
            opposed, value = same(0j), same(0j)  # the first is minus the covariance of a_j with the source of k
            for i in range(k + 1, ends[k]):
                opposed = less(opposed, fetch(green, offsets[j] + i), fetch(work, offsets[i] + k))
                value = less(value, fetch(work, offsets[j] + i), star(fetch(factors, own + i)))
            value = less(value, opposed, star(inverse))
            with_source = more(with_source, fetch(factors, own + j), opposed)
            through = less(through, fetch(factors, own + j), value)
            keep(work, own + j, star(value))
        for j in range(k + 1, ends[k]):
            value = star(fetch(work, own + j))
            keep(work, offsets[j] + k, value)
            result[offsets[j] + k] += _summed(dot(weight, value))
        value = real_part(more(through, inverse, star(with_source)))
        keep(work, own + k, value)
        result[own + k] += total(real(dot(weight, value)))


@kernel
def within_envelope(envelope: Envelope, values: Array, nodes: Array, weights: Array, sources: Array) -> Array:
    """X on and below the diagonal, for each row of `sources`."""
    factors, green, work = room(len(values)), room(len(values)), room(len(values))
    result = np.zeros(sources.shape, np.complex128)
    for chunk in range(0, len(nodes), CHUNK):
        factorise(envelope, values, nodes, chunk, factors)
        invert(envelope, factors, green)
        for row in range(len(sources)):
            _eliminate(envelope, factors, sources[row], work)
            _substitute(envelope, factors, green, work, weights, chunk, result[row])
    return result


@kernel
def by_columns(
    envelope: Envelope, values: Array, nodes: Array, weights: Array, source: Array, rows: Array, columns: Array
) -> Array:
    """X[rows, columns], transposed."""
    starts, ends, offsets, _ = envelope
    size, result = len(ends), np.zeros((len(columns), len(rows)), np.complex128)
    factors, first, second = room(len(values)), room(size), room(size)
    for chunk in range(0, len(nodes), CHUNK):
        factorise(envelope, values, nodes, chunk, factors)
        weight = reals(weights, chunk)
        for place, column in enumerate(columns):
            for i in range(size):  # this loop and the next give a row of G
                value = same((i == column) + 0j)
                for k in range(max(starts[i], column), i):
                    value = less(value, fetch(first, k), fetch(factors, offsets[k] + i))
                keep(first, i, value)
            for i in range(size - 1, -1, -1):
                value = times(fetch(first, i), fetch(factors, offsets[i] + i))
                for k in range(i + 1, ends[i]):
                    value = less(value, fetch(first, k), fetch(factors, offsets[k] + i))
                keep(first, i, value)
            for i in range(size):
                value = same(0j)
                for k in range(starts[i], ends[i]):
                    if source[offsets[i] + k]:
                        value = more(value, same(source[offsets[i] + k]), star(fetch(first, k)))
                for k in range(starts[i], i):
                    value = less(value, fetch(factors, offsets[i] + k), fetch(second, k))
                keep(second, i, value)
            for i in range(size - 1, -1, -1):
                value = times(fetch(second, i), fetch(factors, offsets[i] + i))
                for k in range(i + 1, ends[i]):
                    value = less(value, fetch(factors, offsets[i] + k), fetch(second, k))
                keep(second, i, value)
            for at, row in enumerate(rows):
                result[place, at] += _summed(dot(weight, fetch(second, row)))
    return result
