"""Sums Σ_j c_j / (z − d_j) at a point z beside each pole d, in a fraction of the L² terms.

Consecutive poles are grouped in discs. Seen from a disc, all poles beyond three radii act like a ring of 32 stand-ins,
to the last digit. Each point is an offset from its own pole, which keeps the digits of a small distance.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lindflow._kernels.compile import inlined, kernel
from lindflow._kernels.lanes import WIDTH, Lanes, complex_slots, gather, get, put, spread
from lindflow._kernels.threads import in_parallel
from lindflow._types import Array

_MEMBERS = 64  # of a disc
_DOUBLINGS = 5
_RING = 2**_DOUBLINGS
_REACH = 3.0  # the ring's radius over the disc's; the stand-ins err by this to the power −_RING
_PIECE = 600  # points at least in one piece of work


class Field(NamedTuple):
    """The poles and their rows of `columns` are followed by the stand-ins of each disc."""

    poles: Array
    columns: Array
    centres: Array
    radii: Array
    sources: Array  # the poles that each disc sees; a last row has all true ones, for points that lie outside
    counts: Array


def _medians(values: Array) -> Array:
    return np.sort(values)[:, values.shape[1] // 2]


def _pieces(items: Array, points: int) -> list[Array]:
    return np.array_split(items, max(1, points // _PIECE))


def field_of(poles: Array, columns: Array) -> Field:
    """Sums are fast if most poles lie close to the real axis, in rising order."""
    size, discs = len(poles), np.arange(-(-len(poles) // _MEMBERS))
    members = np.pad(poles, (0, -size % _MEMBERS), "reflect").reshape(-1, _MEMBERS)
    centres = _medians(members.real) + 1j * _medians(members.imag)
    radii = 2.4 * _medians(np.abs(members - centres[:, None]))  # a fifth more than evenly spread poles need
    rings = centres[:, None] + _REACH * radii[:, None] * np.exp(2j * np.pi * np.arange(_RING) / _RING)
    extended = np.empty((size + rings.size, columns.shape[1]), complex)
    sources = np.empty((len(discs) + 1, size + _RING), np.uint32)
    extended[:size], sources[-1, :size] = columns, np.arange(size)
    field = Field(np.append(poles, rings), extended, centres, radii, sources, np.full(len(sources), size))
    list(in_parallel(partial(_place_stand_ins, field), _pieces(discs, size), "Modes"))
    return field


def at_points(function: Callable[..., Array], field: Field, offsets: Array, points: Array) -> Array:
    """Calls function(field, offsets, points, discs) in pieces. It returns a column for each point."""
    discs = points // _MEMBERS
    apart = field.poles[points] - field.centres[discs]
    discs[~(np.maximum(np.abs(apart), np.abs(apart + offsets[points])) < field.radii[discs])] = len(field.centres)
    order = np.argsort(-discs, kind="stable")  # the outsiders take longest, so they come first

    def part(piece: Array) -> Array:
        return function(field, offsets, points[piece], discs[piece])

    ordered = np.hstack(list(in_parallel(part, _pieces(order, len(order)), "Modes")))
    result = np.empty_like(ordered)
    result[:, order] = ordered
    return result


@inlined
def batch_end(discs: Array, start: int) -> int:
    """Up to WIDTH points of one disc go together."""
    stop = start + 1
    while stop < min(start + WIDTH, len(discs)) and discs[stop] == discs[start]:
        stop += 1
    return stop


@inlined
def picked(values: Array, points: Array, scratch: Array) -> Lanes:
    for lane in range(WIDTH):
        value = values[points[min(lane, len(points) - 1)]]
        scratch[0, 0, lane], scratch[0, 1, lane] = value.real, value.imag
    return get(scratch, 0)


@kernel
def _weigh(columns: Array, sources: Array, factors: Array, sums: Array) -> None:
    """sums[column] = Σ_k columns[sources[k], column] · factors[k]."""
    count = columns.shape[1]
    for first in range(0, count, 2):
        a, b, second = spread(0j), spread(0j), min(first + 1, count - 1)
        for k in range(len(sources)):
            factor, j = get(factors, k), sources[k]
            a, b = a + columns[j, first] * factor, b + columns[j, second] * factor
        put(sums, second, b)
        put(sums, first, a)


@kernel
def _place_stand_ins(field: Field, discs: Array) -> None:
    """As a function of 1 / (d − centre), 1 / (z − d) is nearly a polynomial, which is interpolated on the ring."""
    poles, columns, size = field.poles, field.columns, field.counts[-1]
    far, shares = np.empty(size, np.uint32), np.empty(size, np.complex128)
    factors, sums = complex_slots(size), complex_slots(columns.shape[1])
    for disc in discs:
        centre, reach, near, count = field.centres[disc], _REACH * field.radii[disc], field.sources[disc], 0
        for j in range(size):
            apart = poles[j] - centre
            square = (apart.real**2 + apart.imag**2) / reach**2
            if not square > 1.1:  # clear of the ring, where the interpolation cancels
                near[j - count] = j
                continue
            power = apart.conjugate() * (1 / (reach * square)) if square < _REACH**2 else 0j
            for _ in range(_DOUBLINGS * (square < _REACH**2)):
                power *= power
            far[count], shares[count] = j, 1 - power
            count += 1
        field.counts[disc] = size - count + _RING
        for start in range(0, _RING, WIDTH):
            first = size + disc * _RING + start
            ring = gather(poles, first, sums)
            for k in range(count):
                put(factors, k, shares[k] / (poles[far[k]] - ring))
            _weigh(columns, far[:count], factors, sums)
            for lane in range(WIDTH):
                near[size - count + start + lane], arm = first + lane, (poles[first + lane] - centre) / _RING
                for column in range(columns.shape[1]):
                    columns[first + lane, column] = arm * complex(sums[column, 0, lane], sums[column, 1, lane])


@kernel
def cauchy_sums(field: Field, offsets: Array, points: Array, discs: Array) -> Array:
    """A row for each column, and a last one with Σ_j c_j / (z − d_j)² for the first column."""
    poles, columns = field.poles, field.columns
    result = np.empty((columns.shape[1] + 1, len(points)), np.complex128)
    inverses, sums, start = complex_slots(field.sources.shape[1]), complex_slots(len(result)), 0
    while start < len(points):
        stop, sources = batch_end(discs, start), field.sources[discs[start], : field.counts[discs[start]]]
        pole, offset = picked(poles, points[start:stop], sums), picked(offsets, points[start:stop], sums)
        slope = spread(0j)
        for k in range(len(sources)):
            inverse = 1.0 / ((pole - poles[sources[k]]) + offset)
            put(inverses, k, inverse)
            slope += columns[sources[k], 0] * (inverse * inverse)
        put(sums, len(result) - 1, slope)
        _weigh(columns, sources, inverses, sums)
        for row in range(len(result)):
            for lane in range(stop - start):
                result[row, start + lane] = complex(sums[row, 0, lane], sums[row, 1, lane])
        start = stop
    return result
