"""What is kept of an evolution, and how the rest is found again."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lindflow._dynamics.methods import CHOOSER
from lindflow._dynamics.motion import Moment, Motion
from lindflow._errors import AccuracyError
from lindflow._lazy import lazy
from lindflow._model import checks
from lindflow._progress import Task, progress
from lindflow._types import Array

BONDS_PER_SITE_KEPT = 8


class History:
    """Populations and currents at every time."""

    def __init__(self, motion: Motion, method: str, keep: bool) -> None:
        self.motion, self.method, self.error = motion, method, 0.0
        self._kept: list[Array] = []
        self._cursor: tuple[int, Moment | None, Iterator[Moment]] | None = None
        network, times = motion.network, motion.times
        self.keeps_bonds = network.bond_count <= BONDS_PER_SITE_KEPT * network.size
        starts, ends, hoppings = network.bonds if self.keeps_bonds else np.empty((3, 0), int)
        diagonals, self._bond_currents = np.empty((len(times), network.size)), np.empty((len(times), len(starts)))
        integrals = np.empty((len(times), len(motion.meters)))
        with progress("Evolution", float(times[-1])) as motion.task, np.errstate(over="ignore", invalid="ignore"):
            for k, (deviation, integrals[k], error) in enumerate(self._moments()):
                if not error <= motion.rtol:
                    raise AccuracyError(
                        f"By t = {times[k]:g} the error may be {error:.1e}, above rtol = {motion.rtol:g}. Raise rtol, "
                        "or use lf.steady_state for the long-time limit."
                    )
                self.error = max(self.error, float(error))
                diagonals[k] = deviation.diagonal().real
                self._bond_currents[k] = 2 * (hoppings.conj() * deviation[starts, ends]).imag
                self._kept += [deviation] * keep
        motion.task = Task("", None)
        ceiling = 1.0 if network.exchange_sign < 0 else np.inf
        self.populations = checks.frozen(np.clip(diagonals + motion.reference, 0.0, ceiling))
        self._contact_deviations = diagonals[:, network.contacts.sites]
        self.transferred = times[:, None] * motion.constant_currents - integrals

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cursor": None}

    def _moments(self) -> Iterator[Moment]:
        return CHOOSER.named(self.method).solve(self.motion)

    def deviation(self, index: int) -> Array:
        """Asking in rising order repeats the run once in all."""
        if self._kept:
            return self._kept[index]
        cursor, self._cursor = self._cursor, None  # an interrupted generator cannot go on
        at, moment, moments = cursor if cursor and cursor[0] <= index else (-1, None, self._moments())
        for _ in range(index - at):
            moment = next(moments)
        assert moment is not None
        self._cursor = (index, moment, moments)
        return moment.deviation

    def inflows(self, contacts: Array) -> Array:
        sites, rates, occupations, _ = (column[contacts] for column in self.motion.network.contacts)
        return rates * (occupations - self.motion.reference[sites] - self._contact_deviations[:, contacts])

    def bond_current(self, i: int, j: int) -> Array:
        hopping = self.motion.network.element(j, i)
        if not hopping:
            return np.zeros(len(self.populations))
        if not self.keeps_bonds:
            return np.array([2 * (hopping * self.deviation(k)[i, j]).imag for k in range(len(self.populations))])
        starts, ends, _ = self.motion.network.bonds
        column = np.flatnonzero((starts == min(i, j)) & (ends == max(i, j)))[0]
        return self._bond_currents[:, column] * (1 if i < j else -1)

    def bond_currents(self, index: int) -> Array:
        if self.keeps_bonds:
            return self._bond_currents[index]
        starts, ends, hoppings = self.motion.network.bonds
        return 2 * (hoppings.conj() * self.deviation(index)[starts, ends]).imag


class Snapshot:
    """The answers behind `run[k]`."""

    def __init__(self, history: History, index: int) -> None:
        self._history, self._index, self._network = history, index, history.motion.network
        self.method, self.error, self.populations = history.method, history.error, history.populations[index]

    @lazy
    def _deviation(self) -> Array:
        return self._history.deviation(self._index)

    def inflow(self, contacts: Array, atol: float) -> float:
        return float(self._history.inflows(contacts)[self._index].sum())

    def energy_inflow(self, contacts: Array, atol: float) -> float:
        sites, rates = self._network.contacts.sites[contacts], self._network.contacts.rates[contacts]
        hopping = self._network.dense()[sites]
        hopping[np.arange(len(sites)), sites] = 0
        bond_energies = np.einsum("ck,kc->c", hopping, self._deviation[:, sites]).real
        return float(self._history.inflows(contacts)[self._index] @ self._network.onsite[sites] - rates @ bond_energies)

    def bond_current(self, i: int, j: int, atol: float) -> float:
        if self._history.keeps_bonds:
            return float(self._history.bond_current(i, j)[self._index])
        return float(2 * (self._network.element(j, i) * self._deviation[i, j]).imag)

    def bond_currents(self, atol: float) -> Array:
        return self._history.bond_currents(self._index)

    def block(self, sites: Array) -> Array:
        return self._deviation[np.ix_(sites, sites)]
