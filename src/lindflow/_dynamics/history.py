"""What is kept of an evolution at finite times, and how the rest is found again."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from lindflow._dynamics.cone import SHARE
from lindflow._dynamics.deviations import Deviation
from lindflow._dynamics.methods import CHOOSER
from lindflow._dynamics.motion import Moment, Motion
from lindflow._equation.estimates import Declined
from lindflow._equation.methods import Method, cost_of, name_of
from lindflow._errors import AccuracyError, TooLargeError
from lindflow._lazy import lazy
from lindflow._limits import fits_in_memory, require_memory
from lindflow._model import checks
from lindflow._progress import Task, progress
from lindflow._summary import counted
from lindflow._types import EPS, Array

T = TypeVar("T")
_BONDS_PER_SITE_KEPT = 8
_FINE_RTOLS = (1e-13, 1e-12, 1e-11)


def _checked(method: Method[Motion, Iterator[Moment]], motion: Motion) -> Iterator[Moment]:
    left_out = SHARE * motion.rtol * (motion.network is not motion.whole)
    for time, moment in zip(motion.times, method.solve(motion)):
        if not (error := moment.error + left_out) <= motion.rtol:
            raise Declined(f"by t = {time:g} the error may be {error:.1e}")
        yield moment._replace(error=error)


def _first_to_succeed(motion: Motion, name: str, record: Callable[[Iterator[Moment]], T]) -> tuple[str, T]:
    """The cheapest method that meets rtol, and what `record` made of its moments."""
    job, failures = f"The evolution of {counted(motion.whole.size, 'site')} at {counted(len(motion.times), 'time')}", []
    for method in CHOOSER.candidates(motion, name, job):
        try:
            with progress("Evolution", float(motion.times[-1])) as motion.task, np.errstate(all="ignore"):
                return name_of(method), record(_checked(method, motion))
        except Declined as reason:
            failures.append(f"{name_of(method)!r}: {reason}")
        finally:
            motion.task = Task("", None)
    advice = "ask for the time inf, which is the long-time limit" if name == "auto" else "use method='auto'"
    raise AccuracyError(f"{job} cannot meet rtol = {motion.rtol:g} ({'; '.join(failures)}). Raise rtol, or {advice}.")


class History:
    """Populations and currents at every time. Its sites, bonds and contacts are those of the whole network."""

    def __init__(self, motion: Motion, method: str, keep: bool) -> None:
        self.motion, self._asked, self._keep = motion, method, keep
        self._cursor: tuple[int, Moment | None, Iterator[Moment]] | None = None
        self._crossed: dict[int, Array] = {}
        network, count = motion.network, len(motion.times)
        self.keeps_bonds = network.bond_count <= _BONDS_PER_SITE_KEPT * network.size
        stored = 16.0 * motion.whole.size + 8.0 * network.bond_count * self.keeps_bonds + 16.0 * network.size**2 * keep
        require_memory(count * stored, f"A record of {counted(count, 'time')}", "Use fewer sites or times.")
        self.method, (diagonals, integrals) = _first_to_succeed(motion, method, self._record)
        self._contact_deviations = diagonals[:, network.contacts.sites]
        diagonals += motion.reference
        populations = np.clip(diagonals, 0.0, 1.0 if network.exchange_sign < 0 else np.inf, out=diagonals)
        if network is not motion.whole:
            populations = np.tile(motion.resting, (count, 1))
            populations[:, motion.sites] = diagonals
        self.populations = checks.frozen(populations)
        self.taken = motion.times[:, None] * motion.constant_currents - integrals

    def _record(self, moments: Iterator[Moment]) -> tuple[Array, Array]:
        network, count = self.motion.network, len(self.motion.times)
        diagonals, integrals = np.empty((count, network.size)), np.empty((count, self.motion.meters.number))
        self._bond_currents, self.error = np.empty((count, network.bond_count * self.keeps_bonds)), 0.0
        self._kept: list[Deviation] = []
        for k, (deviation, integrals[k], error) in enumerate(moments):
            self.error, diagonals[k] = max(self.error, float(error)), deviation.diagonal()
            if self.keeps_bonds:
                self._bond_currents[k] = self._currents_of(deviation)
            self._kept += [deviation] * self._keep
        if not (np.isfinite(diagonals).all() and np.isfinite(self._bond_currents).all()):
            raise Declined("the numbers overflow")
        return diagonals, integrals

    def _currents_of(self, deviation: Deviation) -> Array:
        return 2 * (self.motion.network.bonds[2].conj() * deviation.on_bonds()).imag

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cursor": None}

    def deviation(self, index: int) -> Deviation:
        """Asking in rising order repeats the run once in all."""
        if self._kept:
            return self._kept[index]
        cursor, self._cursor = self._cursor, None  # an interrupted generator cannot go on
        if not (cursor and cursor[0] <= index):
            cursor = -1, None, CHOOSER.named(self.method).solve(self.motion)
        at, moment, moments = cursor
        with np.errstate(all="ignore"):
            for _ in range(index - at):
                moment = next(moments)
        assert moment is not None
        self._cursor = (index, moment, moments)
        return moment.deviation

    @lazy
    def finer(self) -> "History | None":
        """The same run with as many digits as doubles allow, if those are more."""
        for rtol in _FINE_RTOLS:
            with suppress(AccuracyError, TooLargeError):
                return History(self.motion.with_rtol(rtol), "auto", False) if rtol < self.error / 3 else None
        return None

    @lazy
    def places(self) -> Array:
        """Each site's number in the motion's network, or −1."""
        places = np.full(self.motion.whole.size, -1)
        places[self.motion.sites] = np.arange(len(self.motion.sites))
        return places

    def moving(self, contacts: Array) -> Array:
        """These contacts' numbers in the motion's network. The others pass no current."""
        inside = self.places[self.motion.whole.contacts.sites] >= 0
        return (np.cumsum(inside) - 1)[contacts[inside[contacts]]]

    def inflows(self, contacts: Array) -> Array:
        """Shape (T, those of the contacts that are `moving`)."""
        contacts = self.moving(contacts)
        sites, rates, occupations, _ = (column[contacts] for column in self.motion.network.contacts)
        return rates * (occupations - self.motion.reference[sites] - self._contact_deviations[:, contacts])

    def bond(self, i: int, j: int) -> int | None:
        """The bond's number in the motion's network."""
        (starts, ends, _), (start, end) = self.motion.network.bonds, sorted(self.places[[i, j]])
        first, last = np.searchsorted(starts, [start, start + 1])
        found = np.flatnonzero(ends[first:last] == end)
        return int(first + found[0]) if len(found) else None

    def bond_currents(self, index: int) -> Array:
        """On the bonds of the motion's network."""
        return self._bond_currents[index] if self.keeps_bonds else self._currents_of(self.deviation(index))

    def bond_current(self, i: int, j: int) -> Array:
        if (bond := self.bond(i, j)) is None:
            return np.zeros(len(self.populations))
        return np.sign(j - i) * np.array([self.bond_currents(k)[bond] for k in range(len(self.populations))])

    def crossed(self, i: int, j: int) -> Array:
        """The integral of a bond's current. It takes another run, which meters all bonds if that costs little more."""
        if (bond := self.bond(i, j)) is None:
            return np.zeros(len(self.populations))
        if bond not in self._crossed:
            bonds = np.arange(self.motion.network.bond_count)
            (few, _), (many, room) = (self._cheapest(self.motion.metering(each)) for each in (bonds[[bond]], bonds))
            if not (self.keeps_bonds and many < 3 * few + 0.01 and fits_in_memory(room)):
                bonds = bonds[[bond]]
            _, integrals = _first_to_succeed(
                self.motion.metering(bonds), self._asked, lambda moments: np.array([m.integrals for m in moments])
            )
            self._crossed.update(zip(bonds.tolist(), integrals.T))
        return np.sign(j - i) * self._crossed[bond]

    def _cheapest(self, motion: Motion) -> tuple[float, float]:
        """Seconds and bytes."""
        methods = CHOOSER.methods if self._asked == "auto" else [CHOOSER.named(self._asked)]
        return min((cost, each.memory(motion)) for each in methods if (cost := cost_of(each, motion)) is not None)


class Snapshot:
    """The answers behind `run[k]`."""

    def __init__(self, history: History, index: int) -> None:
        self._history, self._index, self.motion = history, index, history.motion
        self.method, self.error, self.populations = history.method, history.error, history.populations[index]

    @property
    def absolute_error(self) -> float:
        return max(self.error, 4 * EPS) * self.motion.scale

    def finer(self) -> "Snapshot | None":
        return None if self._history.finer is None else Snapshot(self._history.finer, self._index)

    @lazy
    def _deviation(self) -> Deviation:
        return self._history.deviation(self._index)

    def inflow(self, contacts: Array, atol: float) -> float:
        return float(self._history.inflows(contacts)[self._index].sum())

    def energy_inflow(self, contacts: Array, atol: float) -> float:
        network, moving = self.motion.network, self._history.moving(contacts)
        (starts, ends, hoppings), sites = network.bonds, network.contacts.sites[moving]
        rates = np.bincount(sites, network.contacts.rates[moving], network.size)
        in_bonds = (rates[starts] + rates[ends]) @ (hoppings.conj() * self._deviation.on_bonds()).real
        onsite = self.motion.whole.onsite[self.motion.sites[sites]]
        return float(self._history.inflows(contacts)[self._index] @ onsite - in_bonds)

    def bond_current(self, i: int, j: int, atol: float) -> float:
        bond = self._history.bond(i, j)
        return 0.0 if bond is None else float(np.sign(j - i) * self._bond_currents[bond])

    @lazy
    def _bond_currents(self) -> Array:
        return self._history.bond_currents(self._index)

    def bond_currents(self, atol: float) -> Array:
        (starts, ends, _), inside = self.motion.whole.bonds, self._history.places >= 0
        currents = np.zeros(len(starts))
        currents[inside[starts] & inside[ends]] = self._bond_currents
        return currents

    def block(self, sites: Array) -> Array:
        places = self._history.places[sites]
        matrix, inside = np.zeros((len(sites), len(sites)), complex), np.flatnonzero(places >= 0)
        if len(inside) > 1:
            matrix[np.ix_(inside, inside)] = self._deviation.block(places[inside])
        return matrix
