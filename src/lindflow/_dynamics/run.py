"""The result of an evolution, as users hold it."""

import operator
from collections.abc import Iterator

from lindflow._dynamics.history import History, Snapshot
from lindflow._equation.state import State
from lindflow._model.links import Bond, contacts_of, located
from lindflow._model.system import System
from lindflow._summary import Summarised, abridged
from lindflow._types import Array, Link


class Run(Summarised):
    """The result of `evolve`. `run[k]` is the `State` at `run.times[k]`.

    A fluctuation of `run[k]` takes the initial state to be Gaussian, like the vacuum or a thermal state: the SPDM alone
    does not tell it from a Fock or a coherent state.

    Attributes:
        system: The system.
        times: Shape (T,).
        populations: Shape (T, L).
        method: The integrator's name.
        error: The estimated error, on the scale of `rtol`.
    """

    def __init__(self, system: System, history: History) -> None:
        self.system, self._history, self._network = system, history, history.motion.network
        self.times, self.populations = history.motion.times, history.populations
        self.method, self.error = history.method, history.error

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> State:
        index = range(len(self))[operator.index(index)]
        gaussian = not self._network.is_dephased or self.times[index] == 0
        return State(self.system, Snapshot(self._history, index), gaussian=gaussian, time=float(self.times[index]))

    def __iter__(self) -> Iterator[State]:
        return map(self.__getitem__, range(len(self)))

    def current(self, link: Link) -> Array:
        """The current through a link at each time, shape (T,), with the signs of `State.current`."""
        where = located(self._network, link)
        return (
            self._history.bond_current(*where) if isinstance(where, Bond) else self._history.inflows(where).sum(axis=1)
        )

    def transferred(self, name: str) -> Array:
        """The net number of particles taken from a reservoir since t = 0, shape (T,)."""
        contacts_of(self._network, name)
        return self._history.transferred[:, self._network.names.index(name)].copy()

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("times", abridged(self.times)), ("particles", abridged(self.populations.sum(axis=1)))]
        for name in self.system.reservoirs:
            current = self.current(name)
            rows.append((f"current {name}", abridged(current * (abs(current) > self.error * abs(current).max()) + 0.0)))
        rows.append(("method", f"{self.method}, estimated error {self.error:.0e}"))
        return f"Evolution of {self._network.title}", rows
