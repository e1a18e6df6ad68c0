"""The steady state of a network with several connected parts, or with particles trapped in dark modes."""

import math

import numpy as np

from lindflow._equation.dark_modes import Unreached, unreached
from lindflow._equation.parts import Part, connected_parts, not_unique, with_reservoirs
from lindflow._errors import AccuracyError, NotUniqueError
from lindflow._limits import require_memory
from lindflow._model.initial import Initial, as_spdm
from lindflow._model.network import Network
from lindflow._steady.certified import Certified
from lindflow._steady.dark_average import known_modes, trapped_state
from lindflow._steady.solution import Problem
from lindflow._summary import counted
from lindflow._types import Array


class Assembled:
    def __init__(self, network: Network, initial: Initial | None, method: str, rtol: float) -> None:
        self._network = network
        self.parts = connected_parts(network, with_reservoirs(network))
        dark = [unreached(part.network, part.network.contacts.sites) for part in self.parts]
        closed = [sites for sites in network.components if not network.rates[sites].any()]
        number = self.dark_mode_count = sum(found.number for found in dark) + sum(map(len, closed))
        if not self.parts and initial is None:
            raise NotUniqueError(
                "This system has no reservoir with a positive rate, so it keeps the particles that it starts with, in "
                f"{counted(number, 'dark mode')}. Pass initial= for the state at long times, follow it with lf.evolve, "
                "or attach an lf.Reservoir."
            )
        if number and initial is None:
            raise not_unique(number)
        if number:
            require_memory(128.0 * network.size**2, f"The dark part of a state of {network.size:,} sites")
        self.solved = [
            Certified(Problem(part.network, rtol, _deflation(found, part.network)), method)
            for part, found in zip(self.parts, dark)
        ]
        self._owner, self._local = np.full(network.size, -1), np.zeros(network.size, int)
        self.populations = np.zeros(network.size)
        for index, (part, solved) in enumerate(zip(self.parts, self.solved)):
            self._owner[part.sites], self._local[part.sites] = index, np.arange(len(part.sites))
            self.populations[part.sites] = solved.populations
        self.method = "+".join(sorted({solved.method for solved in self.solved})) or "equilibrium"
        self.error = max((solved.error for solved in self.solved), default=0.0)
        self.is_gaussian = all(len(part.network.levels) < 2 or not part.network.is_dephased for part in self.parts)
        self._trapped: Array | None = None
        if number and initial is not None:
            self._add_trapped(connected_parts(network, closed), dark, as_spdm(initial), rtol)

    def _add_trapped(self, closed: list[Part], dark: list[Unreached], initial: Array, rtol: float) -> None:
        """Errors on the sites that dark modes touch are relative to the largest occupation in their part."""
        everything = dark + [unreached(part.network, part.network.contacts.sites) for part in closed]
        trapped = trapped_state(self._network, self.parts + closed, everything, initial)
        if trapped.error > rtol:
            raise AccuracyError(f"The dark modes are known to {trapped.error:.1e} only, short of rtol = {rtol:g}.")
        self._trapped, self._noise = trapped.spdm, np.zeros(self._network.size)
        for part, found in zip(self.parts + closed, everything):
            if found.number:
                scale = max([initial.diagonal().real[part.sites].max(), *part.network.levels])
                self._noise[part.sites] = trapped.error * scale
                if len(part.contacts):  # the solvers fill every mode up to the lowest occupation, the dark ones too
                    modes = known_modes(found, part.network.size)
                    self._trapped[np.ix_(part.sites, part.sites)] -= part.network.levels[0] * (modes @ modes.conj().T)
        self.populations = np.maximum(self.populations + self._trapped.diagonal().real, 0.0)
        self.error = max(self.error, trapped.error)
        self.is_gaussian &= trapped.is_gaussian or not self._trapped.any()

    @property
    def absolute_error(self) -> float:
        """What the dark modes add to the error of an element of ρ."""
        return 0.0 if self._trapped is None else float(self._noise.max())

    def _by_part(self, contacts: Array) -> list[tuple[Certified, Array]]:
        own = [np.flatnonzero(np.isin(part.contacts, contacts)) for part in self.parts]
        return [(solved, local) for solved, local in zip(self.solved, own) if len(local)]

    def inflow(self, contacts: Array, atol: float) -> float:
        return math.fsum(solved.inflow(local, atol) for solved, local in self._by_part(contacts))

    def energy_inflow(self, contacts: Array, atol: float) -> float:
        return math.fsum(solved.energy_inflow(local, atol) for solved, local in self._by_part(contacts))

    def bond_current(self, i: int, j: int, atol: float) -> float:
        current = 0.0
        if self._owner[i] >= 0:
            current = self.solved[self._owner[i]].bond_current(int(self._local[i]), int(self._local[j]), atol)
        return current + float(self._circulating(i, j, self._network.element(i, j)))

    def bond_currents(self, atol: float) -> Array:
        starts, ends, hoppings = self._network.bonds
        currents = np.zeros(len(starts))
        for index, solved in enumerate(self.solved):
            currents[self._owner[starts] == index] = solved.bond_currents(atol)
        return currents + self._circulating(starts, ends, hoppings)

    def _circulating(self, i: Array | int, j: Array | int, hopping: Array | complex) -> Array | float:
        """The current that the dark modes carry from i to j, where H_ij is `hopping`."""
        if self._trapped is None:
            return 0.0
        current = 2 * (np.conj(hopping) * self._trapped[i, j]).imag
        return np.where(np.abs(current) > 2 * np.abs(hopping) * self._noise[i], current, 0.0)

    def block(self, sites: Array) -> Array:
        matrix = np.zeros((len(sites), len(sites)), complex)
        for index in set(self._owner[sites].tolist()) - {-1}:
            inside = np.flatnonzero(self._owner[sites] == index)
            matrix[np.ix_(inside, inside)] = self.solved[index].block(self._local[sites[inside]])
        return matrix if self._trapped is None else matrix + self._trapped[np.ix_(sites, sites)]


def _deflation(found: Unreached, network: Network) -> tuple[Array, float] | None:
    return (known_modes(found, network.size), found.error) if found.number and len(network.levels) > 1 else None
