"""Evolution without dephasing, by following the few vectors of `factors`: time and memory are linear in the size.

Each leg of the way is one Chebyshev series, which also gives the vectors at the times and the quadrature nodes in it.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from lindflow._dynamics.deviations import Factored
from lindflow._dynamics.factors import Bundle, Factors
from lindflow._dynamics.motion import Moment, Motion
from lindflow._kernels.dense.products import abs2, congruence
from lindflow._kernels.stepping.series import Ellipse, summed
from lindflow._kernels.threads import slices
from lindflow._model.terms import Term
from lindflow._types import EPS, Array

TREATS = frozenset({Term.RESERVOIRS})
NEEDS = "hopping, detuning or damping"
_REACH = 80.0
_GROWTH = 3.0  # less than for a matrix, since the integrals add up the rounding of the vectors
_TOLERANCE = EPS / 4
_BATCH = 2**13  # elements of the vectors that are followed together
_HELD = 2**21  # elements that one leg hands over
_MOST_TIMES = 32  # in one leg
_WHOLE_BLOCK = 400  # sites, up to which a request for a block sums all of ρ

Integrand = Callable[[Array, Array, Array], Array]
"""Sums over nodes and vectors, from the vectors (nodes, sites, vectors), their weights, and rules (moments, nodes)."""


def _ellipse(motion: Motion) -> Ellipse:
    return Ellipse.around(motion.width / 2, float(motion.network.damping.max()) / 2, _REACH, _GROWTH)


def _node_count(motion: Motion, duration: float) -> int:
    """Gauss's rule is then exact in doubles for a product of two vectors."""
    phase = math.hypot(motion.width, motion.network.damping.max()) * duration / 2
    return math.ceil(phase / 2 + 5.5 * phase ** (1 / 3) + 3)


def _times_per_leg(elements: int) -> int:
    return min(_MOST_TIMES, max(1, _HELD // elements))


def cost(motion: Motion) -> float | None:
    if motion.fastest_rate == 0:
        return None
    network, factors, ellipse, last = motion.network, Factors(motion), _ellipse(motion), float(motion.times[-1])
    size, bonds, count = network.size, network.bond_count, len(motion.times)
    seconds = 1.5e-3 + count * (3e-5 + 2e-8 * (size + bonds) * (1 + factors.rank / 2))
    for vectors, is_source in ((factors.rank, False), (factors.source_count, True)):
        if vectors:
            legs = max(last / ellipse.longest_step, count / _times_per_leg(size * vectors), 1)
            terms, panels = ellipse.terms(last / legs, _TOLERANCE), legs + count
            nodes = panels * _node_count(motion, last / panels)
            watched = size + bonds if is_source else len(motion.meters.rows)
            batches = math.ceil(vectors / max(1, _BATCH // size))
            hop = 4e-10 * size**2 if network.is_dense else 3e-9 * (size + bonds)
            seconds += legs * (3e-4 + terms * (6e-6 * batches + vectors * (hop + 3e-9 * size)))
            seconds += 2e-10 * terms * vectors * (panels * size + nodes * watched) + 1e-9 * min(vectors, size) ** 3
            seconds += bool(watched) * (6e-5 * panels * batches + 6e-9 * nodes * watched * vectors)
    return seconds


def memory(motion: Motion) -> float:
    network, factors = motion.network, Factors(motion)
    vectors, entries = factors.rank + factors.source_count, network.size + network.bond_count
    return 100.0 * network.size * vectors + 300.0 * entries + (8000.0 if factors.source_count else 300.0) * entries


@cache
def _gauss(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


class _Leg(NamedTuple):
    """The panels between consecutive marks, each with its nodes."""

    durations: Array
    at_marks: Array  # coefficients of the series
    at_nodes: Array
    rules: list[Array]  # for ∫ and for ∫∫ over each panel


class _Flight:
    """Moves vectors through the motion's times, and integrates products of their amplitudes on some sites."""

    def __init__(self, motion: Motion) -> None:
        import scipy.sparse

        network, self._motion, self._ellipse = motion.network, motion, _ellipse(motion)
        detuning = network.onsite - network.centre - sum(motion.band_edges) / 2
        diagonal = scipy.sparse.diags_array(self._ellipse.shift - network.damping / 2 - 1j * detuning)
        self._doubled = (diagonal - 1j * network.hopping()) * (2 / self._ellipse.focus)
        if not network.is_dense:
            self._doubled = self._doubled.tocsr()
        self._leg = lru_cache(maxsize=2)(self._planned)

    def _planned(self, marks: tuple[float, ...], moments: int) -> _Leg:
        durations, nodes, rules = np.diff(marks, prepend=0.0), [], []
        for mark, duration in zip(marks, durations if moments else ()):
            places, weights = _gauss(_node_count(self._motion, duration))
            nodes.append(mark - duration * (1 - places))
            rules.append(np.array([duration * weights, duration**2 * weights * (1 - places)])[:moments])
        coefficients = self._ellipse.coefficients(np.concatenate([marks, *nodes]), _TOLERANCE)
        return _Leg(durations, coefficients[: len(marks)], coefficients[len(marks) :], rules)

    def _marks(self, most: int) -> Iterator[tuple[tuple[float, ...], int]]:
        """For each leg: the times in it and its end, from its start; and how many of them are to be reported."""
        mantissa, exponent = math.frexp(self._ellipse.longest_step)
        longest = math.ldexp(math.floor(64 * mantissa), exponent - 6)  # few bits, so that equal legs stay equal
        times, done, clock = self._motion.times, 0, 0.0
        while done < len(times):
            ends = [time for time in times[done : done + most].tolist() if time <= clock + longest]
            done += (reported := len(ends))
            if reported < most and done < len(times):
                ends.append(clock + longest)
            yield tuple(end - clock for end in ends), reported
            clock = ends[-1]

    def followed(
        self, bundle: Bundle, sites: Array | slice, integrand: Integrand, moments: int
    ) -> Iterator[tuple[Array, Array, int]]:
        """At each time: the vectors; the integrand integrated once, up to `moments` times; and the terms so far."""
        (vectors, weights), terms = bundle, 0
        sums = integrand(vectors[sites][None], weights, np.zeros((max(moments, 1), 1)))
        batches = slices(len(weights), max(1, _BATCH // len(vectors), 32 * self._motion.network.is_dense))
        for marks, reported in self._marks(_times_per_leg(max(vectors.size, sums.size))):
            leg = self._leg(marks, moments)
            moved = np.empty((len(marks), *vectors.shape), complex)
            gains = np.zeros((len(marks), *sums.shape), complex)
            splits = np.cumsum([rule.shape[1] for rule in leg.rules])[:-1]
            for batch in batches:
                wanted = [(leg.at_marks, slice(None)), (leg.at_nodes, sites)]
                moved[:, :, batch], *sampled = summed(self._doubled, vectors[:, batch], wanted[: 1 + bool(moments)])
                for gain, values, rule in zip(gains, np.split(sampled[0], splits) if moments else (), leg.rules):
                    gain += integrand(values, weights[batch], rule)
            vectors, terms = moved[-1], terms + leg.at_marks.shape[1]
            for index, (duration, gain) in enumerate(zip(leg.durations, gains)):
                gain[1:] += duration * sums[:-1]
                sums = sums + gain
                if index < reported:
                    yield moved[index], sums, terms


def _products(rows: Array, columns: Array, values: Array, weights: Array, rule: Array) -> Array:
    products = values.take(columns, axis=1)
    np.conjugate(products, out=products)
    products *= values.take(rows, axis=1)
    sums = (rule @ products.reshape(len(values), -1).view(float)).view(complex)
    return sums.reshape(len(rule), len(rows), len(weights)) @ weights


def _with_diagonal(rows: Array, columns: Array, values: Array, weights: Array, rule: Array) -> Array:
    """The diagonal, the size of its terms, and then the given entries."""
    squares = (rule @ abs2(values).reshape(len(values), -1)).reshape(len(rule), *values.shape[1:])
    return np.hstack([squares @ weights, squares @ np.abs(weights), _products(rows, columns, values, weights, rule)])


def _block(values: Array, weights: Array, rule: Array) -> Array:
    return congruence(values.transpose(1, 0, 2).reshape(values.shape[1], -1), np.outer(rule[0], weights).ravel())[None]


class _Replay:
    """Finds blocks of the sources' integral by following them again. Asking in rising order takes one run in all."""

    def __init__(self, motion: Motion, sources: Bundle) -> None:
        self._motion, self._sources = motion, sources
        self._cursor: tuple[Array, int, Array, Iterator[tuple[Array, Array, int]]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cursor": None}

    def block(self, index: int, sites: Array) -> Array:
        cursor, self._cursor = self._cursor, None  # an interrupted generator cannot go on
        if not (cursor and cursor[1] <= index and np.isin(sites, cursor[0]).all()):
            size = self._motion.network.size
            watched = np.arange(size) if size <= _WHOLE_BLOCK else np.sort(sites)
            cursor = watched, -1, np.empty(0), _Flight(self._motion).followed(self._sources, watched, _block, 1)
        watched, at, sums, flight = cursor
        for _ in range(index - at):
            sums = next(flight)[1]
        self._cursor, places = (watched, index, sums, flight), np.searchsorted(watched, sites)
        return sums[0][np.ix_(places, places)]


class _Fed(NamedTuple):
    """The particles, and what the sources have added."""

    particles: Factored
    added: Array  # on the bonds
    replay: _Replay
    moment: int

    def diagonal(self) -> Array:
        return self.particles.diagonal()

    def on_bonds(self) -> Array:
        return self.particles.on_bonds() + self.added

    def block(self, sites: Array) -> Array:
        return self.particles.block(sites) + self.replay.block(self.moment, sites)


def _of_particles(motion: Motion, flight: _Flight, particles: Bundle) -> Iterator[tuple[Array, Array, int]]:
    meters = motion.meters
    if not len(particles.weights):
        return ((particles.vectors, np.zeros((1, len(meters.rows))), 0) for _ in motion.times)
    sites, places = np.unique([meters.rows, meters.columns], return_inverse=True)
    return flight.followed(particles, sites, partial(_products, *places.reshape(2, -1)), min(1, len(sites)))


def solve(motion: Motion) -> Iterator[Moment]:
    network, meters, factors, flight = motion.network, motion.meters, Factors(motion), _Flight(motion)
    particles, sources, offset = factors.particles(), factors.sources(), factors.background - motion.reference
    constant = meters.read(offset[meters.rows] * (meters.rows == meters.columns))
    rows, columns = (np.concatenate(pair) for pair in zip(network.bonds, (meters.rows, meters.columns)))
    feeding = flight.followed(sources, slice(None), partial(_with_diagonal, rows, columns), 2)
    replay, parts = _Replay(motion, sources), np.cumsum([network.size, network.size, network.bond_count])
    moving = zip(motion.times, np.diff(motion.times, prepend=0.0), _of_particles(motion, flight, particles))
    for index, (time, duration, (vectors, sums, terms)) in enumerate(moving):
        carried, integrals = (
            Factored(network, offset, vectors, particles.weights),
            time * constant + meters.read(sums[0]),
        )
        largest = (abs2(vectors) @ np.abs(particles.weights)).max() / motion.scale
        error = EPS * (20 + 8 * terms) * max(1.0, largest)
        if not len(sources.weights):
            moment = Moment(carried, integrals, error)
        else:
            _, sums, terms = next(feeding)
            diagonal, sizes, on_bonds, metered = np.split(sums, parts, axis=1)
            fed = _Fed(carried._replace(offset=offset + diagonal[0].real), on_bonds[0], replay, index)
            # The terms of a wall's two sources cancel, where the particles cannot get away.
            error += EPS * (8 * terms + (100 + 10 * math.sqrt(terms)) * sizes[0].real.max() / motion.scale)
            moment = Moment(fed, integrals + meters.read(metered[1]), error)
        motion.task.advance(duration)
        yield moment
