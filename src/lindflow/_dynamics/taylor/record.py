"""What is kept of an evolution by power series, and how the rest is found again."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from lindflow._dynamics.taylor import readings
from lindflow._dynamics.taylor.course import Piece, Steps
from lindflow._dynamics.taylor.form import Form, Point
from lindflow._dynamics.taylor.leaps import Leaps
from lindflow._dynamics.taylor.readings import Curve, Observable, summed
from lindflow._dynamics.taylor.schedule import Step
from lindflow._equation.estimates import Declined
from lindflow._lazy import lazy
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.drives import Drive
from lindflow._model.links import contacts_of
from lindflow._progress import progress
from lindflow._summary import counted
from lindflow._types import EPS, Array

_NODES = 32  # of the quadrature in a step, and the most times that are read at once
_BONDS_PER_SITE_KEPT = 8

Reading: TypeAlias = Callable[[Curve, Step, Array], Array]  # of shape (places, any)


class Stop(NamedTuple):
    """Some of the times that lie in one step."""

    piece: Piece
    indices: slice
    places: Array


@cache
def _quadrature() -> tuple[Array, Array]:
    """Nodes in (0, 1), and the map from values there to the Chebyshev series of the integral from 0."""
    nodes = chebyshev.chebpts1(_NODES)
    return (nodes + 1) / 2, chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)), lbnd=-1, scl=0.5)


def _integrating(places: Array) -> Array:
    return (np.cos(np.outer(np.arccos(2 * places - 1), np.arange(_NODES + 1))) @ _quadrature()[1]) * (places > 0)[
        :, None
    ]


class Record:
    """Populations and currents at every time. The functions of the drive are not called again once it is built."""

    def __init__(
        self,
        form: Form,
        way: Steps | Leaps,
        drive: Drive,
        start: Point,
        times: Array,
        rtol: float,
        keep: bool,
        start_error: float = 0.0,
    ) -> None:
        """Raises `Declined` if it cannot meet `rtol`."""
        self.form, self.times, self.rtol, self.method, self._way, self._start = (
            form,
            times,
            rtol,
            way.method,
            way,
            start,
        )
        network, count = form.network, len(times)
        self.strengths, self._first_strengths = drive.at(times), drive.at(np.zeros(1))[:, 0]
        self._cursor: tuple[Stop | None, Iterator[Stop]] | None = None
        self._crossed: dict[tuple[int, int], Array] = {}

        self._bonds = _joint_bonds(form)
        self._keeps_bonds = len(self._bonds[0]) <= _BONDS_PER_SITE_KEPT * network.size
        sites = np.arange(network.size)
        rows, columns = (np.append(sites, ends) if self._keeps_bonds else sites for ends in self._bonds)
        each = 24.0 * len(rows) + keep * sum(part.nbytes for part in start if part is not None)
        require_memory(count * each, f"A record of {counted(count, 'time')}", "Use fewer sites or times.")
        self._links = [readings.inflow(form, contacts_of(network, name)) for name in network.link_names]
        entries, self._currents = np.empty((count, len(rows)), complex), np.empty((count, len(self._links)))
        self.scales, taken, self._kept, self.error = np.empty((count, 2)), self._currents.copy(), list[Point](), EPS
        twins, is_metered = [self._points(twin) for twin in way.twins()], isinstance(way, Steps)
        for stop, integrals in self._integrals(self._inflows, with_integrals=is_metered):
            piece, indices, places = stop
            curve = Curve.of(form, piece)
            entries[indices], taken[indices] = curve.entries(rows, columns, places), integrals
            self._currents[indices], self.scales[indices] = self._inflows(curve, piece.step, places), piece.scales
            self._kept += [curve.point(place) for place in places] if keep else []
            if not (np.isfinite(entries[indices]).all() and np.isfinite(integrals).all()):
                raise Declined("the numbers overflow")
            if not (error := start_error + self._error_of(stop, twins)) <= rtol:
                raise Declined(f"by t = {times[indices][-1]:g} the error may be {error:.1e}")
            self.error = max(self.error, float(error))
        self._taken = taken if is_metered else None
        highest = 1.0 if network.exchange_sign < 0 else np.inf
        self.populations = checks.frozen(np.clip(entries[:, sites].real + form.reference, 0.0, highest))
        self._coherences = entries[:, network.size :].copy()

    def _inflows(self, curve: Curve, step: Step, places: Array) -> Array:
        return np.array([link.along(curve, places) for link in self._links]).reshape(-1, len(places)).T

    @property
    def taken(self) -> Array:
        """Shape (T, links). With leaps it takes a longer run, which is made on request."""
        if self._taken is None:
            self._taken = np.concatenate([found for _, found in self._integrals(self._inflows)])
        return self._taken

    def _error_of(self, stop: Stop, twins: list[Iterator[Point]]) -> float:
        """Where no bound is good enough, as when gain amplifies errors, runs by other ways measure them."""
        piece, curve, scatter = stop.piece, Curve.of(self.form, stop.piece), 0.0
        if not twins:
            return piece.error * math.exp(self.form.growth * piece.step.end)
        # The vectors matter in proportion to the root of all that is there.
        scales = (piece.scales[0], max(piece.scales[1], math.sqrt(piece.scales[0])))
        for place, twin in itertools.product(stop.places, twins):
            for own, other, scale in zip(curve.point(place), next(twin), scales):
                if own is not None and other is not None:
                    scatter = np.maximum(scatter, np.abs(own - other).max() / (scale or 1.0))
        return piece.error + 20 * scatter

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cursor": None}

    def _stops(self, way: Steps | Leaps, with_integrals: bool = False) -> Iterator[Stop]:
        """Every step has at least one, which may hold no times."""
        done = 0
        for piece in way.pieces(self._start, with_integrals):
            step = piece.step
            last = int(np.searchsorted(self.times, step.end, "right")) if piece.holds_times else done
            for first in range(done, max(last, done + 1), _NODES):
                indices = slice(first, min(first + _NODES, last))
                yield Stop(piece, indices, (self.times[indices] - step.start) / (step.length or 1.0))
            done = last

    def _points(self, way: Steps | Leaps) -> Iterator[Point]:
        for piece, _, places in self._stops(way):
            yield from map(Curve.of(self.form, piece).point, places)

    def _integrals(
        self, integrand: Reading, leap: Callable[[Curve, Step], Any] | None = None, with_integrals: bool = True
    ) -> Iterator[tuple[Stop, Array]]:
        """The stops that hold times, with the integrals up to those. `leap` is added at the start of each step."""
        (nodes, _), whole = _quadrature(), _integrating(np.ones(1))[0]
        piece, total, values = None, np.zeros(()), np.zeros(_NODES)
        with progress("Evolution", float(self.times[-1])) as task, np.errstate(all="ignore"):
            for stop in self._stops(self._way, with_integrals):
                if stop.piece is not piece:
                    piece, curve = stop.piece, Curve.of(self.form, stop.piece)
                    total = total + whole @ values + (leap(curve, piece.step) if leap else 0.0)
                    values = integrand(curve, piece.step, nodes)
                    values = values if leap else values * piece.step.length
                    task.advance(piece.step.length)
                if len(stop.places):
                    yield stop, total + _integrating(stop.places) @ values

    def point(self, index: int) -> Point:
        """Asking in rising order repeats the run once in all."""
        if self._kept:
            return self._kept[index]
        cursor, self._cursor = self._cursor, None  # an interrupted generator cannot go on
        stop, stops = cursor if cursor and cursor[0] and cursor[0].indices.start <= index else (None, None)
        stops = stops or self._stops(self._way)
        with np.errstate(all="ignore"):
            while stop is None or stop.indices.stop <= index:
                stop = next(stops)
        self._cursor = stop, stops
        return Curve.of(self.form, stop.piece).point(stop.places[index - stop.indices.start])

    def inflows(self, contacts: Array) -> Array:
        """Shape (T, 1), or (T, 0) for a link without effect."""
        network = self.form.network
        own = [len(contacts) and np.array_equal(contacts_of(network, name), contacts) for name in network.link_names]
        return self._currents[:, np.flatnonzero(own)]

    def _hoppings(self, i: int, j: int) -> Array:
        """H_ij and that element of each H1."""
        return np.array([self.form.network.element(i, j), *(matrix[i, j] for matrix in self.form.drives)])

    def bond_current(self, i: int, j: int) -> Array:
        hoppings = self._hoppings(j, i)
        if not hoppings.any():
            return np.zeros(len(self.times))
        if self._keeps_bonds:
            (bond,) = np.flatnonzero((self._bonds[0] == min(i, j)) & (self._bonds[1] == max(i, j)))
            coherences = self._coherences[:, bond] if i < j else self._coherences[:, bond].conj()
        else:
            pair, stops = np.array([[i], [j]]), self._stops(self._way)
            found = [Curve.of(self.form, piece).entries(pair[0], pair[1], s) for piece, _, s in stops if len(s)]
            coherences = np.concatenate(found)[:, 0]
        return 2 * ((hoppings[0] + hoppings[1:] @ self.strengths) * coherences).imag

    def crossed(self, i: int, j: int) -> Array:
        """The integral of a bond's current. It takes another run, which meters all bonds if that costs little more."""
        if not self._hoppings(i, j).any():
            return np.zeros(len(self.times))
        if (bond := (min(i, j), max(i, j))) not in self._crossed:
            form = self.form
            starts, ends = self._bonds if self._keeps_bonds and form.has_matrix else np.array(bond)[:, None]
            hoppings = np.array([matrix[ends, starts] for matrix in (form.network.sparse, *form.drives)])

            def currents(curve: Curve, step: Step, places: Array) -> Array:
                now = hoppings[0] + polynomial.polyval(places, step.coefficients.T).T @ hoppings[1:]
                return 2 * (now * curve.entries(starts, ends, places)).imag

            integrals = np.concatenate([found for _, found in self._integrals(currents)])
            self._crossed.update(zip(zip(starts.tolist(), ends.tolist()), integrals.T))
        return np.sign(j - i) * self._crossed[bond]

    @lazy
    def work(self) -> Array:
        """∫ Σ ⟨H1⟩ df. The polynomials' f leaps between steps, and from theirs to the true one at each time."""
        form, strengths = self.form, self._first_strengths
        if not form.drives:
            return np.zeros(len(self.times))
        means = [Observable(form, each, constant=form.reference * each.trace().real) for each in form.drives]

        def against(changes: Array, curve: Curve, places: Array) -> Array:
            return sum(change * mean.along(curve, places) for change, mean in zip(changes.T, means))  # type: ignore[return-value]

        def leap(curve: Curve, step: Step) -> Array:
            nonlocal strengths
            changes, strengths = step.coefficients[:, 0] - strengths, step.coefficients.sum(axis=1)
            return against(changes, curve, np.zeros(1))

        def power(curve: Curve, step: Step, places: Array) -> Array:
            return against(summed(polynomial.polyder(step.coefficients.T), places), curve, places)

        work = np.empty(len(self.times))
        for (piece, indices, places), integrals in self._integrals(power, leap):
            changes = self.strengths[:, indices].T - summed(piece.step.coefficients.T, places)
            work[indices] = integrals + against(changes, Curve.of(form, piece), places)
        return np.where(self.times > 0, work, 0.0)


def _joint_bonds(form: Form) -> tuple[Array, Array]:
    """The pairs i < j that H or any H1 joins."""
    starts, ends = sum((abs(each) for each in form.drives), abs(form.network.sparse)).nonzero()
    return starts[starts < ends], ends[starts < ends]
