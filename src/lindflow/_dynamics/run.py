"""The result of an evolution, as users hold it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from lindflow._dynamics.history import History, Snapshot
from lindflow._equation.state import State
from lindflow._model import checks
from lindflow._model.links import Bond, located
from lindflow._model.system import System, network_of
from lindflow._summary import Summarised, abridged
from lindflow._types import Array, Link

if TYPE_CHECKING:
    from lindflow._dynamics.limit import Limit
    from lindflow._dynamics.steady_limit import SteadyLimit
    from lindflow._dynamics.taylor.record import Record

Past: TypeAlias = "History | Record"
End: TypeAlias = "Limit | SteadyLimit"


class Run(Summarised):
    """The result of `evolve` and `periodic_state`. `run[k]` is the `State` at `run.times[k]`.

    With a drive, `run[k].system` has the Hamiltonian of that time, and every current uses it.
    A fluctuation of `run[k]` takes an initial SPDM to be Gaussian, like the vacuum or a thermal state: the SPDM alone
    does not tell it from a Fock or a coherent state.

    Attributes:
        system: The system.
        times: Shape (T,).
        populations: Shape (T, L).
        method: The integrator's name; the steady solver's if the only time is `inf`.
        error: The estimated error, on the scale of `rtol`.
    """

    def __init__(self, system: System, times: Array, history: Past | None, limit: End | None, gaussian: Array) -> None:
        self.system, self.times, self._network = system, times, network_of(system)
        self._history, self._limit, self._finite = history, limit, int(np.isfinite(times).sum())
        self._is_gaussian = gaussian
        parts = [part for part in (history, limit.state if limit else None) if part is not None]
        self.method, self.error = parts[0].method, max(part.error for part in parts)
        self.populations = checks.frozen(self._joined(lambda past: past.populations, lambda end: end.state.populations))

    def _joined(self, finite: Callable[[Past], Array], infinite: Callable[[End], Array | float]) -> Array:
        parts = [] if self._history is None else [finite(self._history)]
        if self._limit is not None:
            parts.append(np.array([infinite(self._limit)] * (len(self) - self._finite)))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> State:
        index = range(len(self))[operator.index(index)]
        time, gaussian = float(self.times[index]), self._is_gaussian[index]
        if self._limit is not None and index >= self._finite:
            return State(self.system, self._limit.state, gaussian=gaussian, time=time)
        if isinstance(self._history, History):
            return State(self.system, Snapshot(self._history, index), gaussian=gaussian, time=time)
        from lindflow._dynamics.taylor.instant import state_at

        assert self._history is not None
        return state_at(self._history, index, self.system, gaussian)

    def __iter__(self) -> Iterator[State]:
        return map(self.__getitem__, range(len(self)))

    def current(self, link: Link) -> Array:
        """The current through a link at each time, shape (T,), with the signs of `State.current`."""
        where = located(self._network, link)
        if isinstance(where, Bond):
            return self._joined(lambda past: past.bond_current(*where), lambda end: end.bond_current(*where))
        return self._joined(lambda past: past.inflows(where).sum(axis=1), lambda end: end.inflow(where))

    def transferred(self, name: Link) -> Array:
        """The net number of particles that have passed through a link since t = 0, shape (T,).

        This is the integral of `current`. At the time `inf` it is ±inf if the link carries a steady current.

        Args:
            name: A reservoir's name, `"pump"` or `"pairing"`, for the particles taken from it. Or a pair of sites
                `(i, j)`, for those that went from i to j; the first such question repeats the run.

        Raises:
            AccuracyError: If the value at `inf` cannot be found to `rtol`.

        Examples:
            >>> run = lf.evolve(lf.chain(3, occupation=0), [np.inf], initial=[1, 0, 0])
            >>> run.transferred("right"), run.transferred((0, 1))
            (array([-0.25]), array([0.25]))
        """
        where = located(self._network, name)
        if isinstance(where, Bond):
            return self._joined(lambda past: past.crossed(*where), lambda end: end.crossed(*where))
        owner = self._network.link_names.index(name)
        return self._joined(lambda past: past.taken[:, owner].copy(), lambda end: end.taken(where))

    @property
    def work(self) -> Array:
        """The work that the drive has done since t = 0, `∫ Σ ⟨H1⟩ df` with its jumps, shape (T,).

        It is the change of ⟨H(t)⟩, less what reservoirs and dephasing have brought. The first use repeats the run.
        """
        if self._history is None or isinstance(self._history, History) or self._limit is not None:
            return np.zeros(len(self))
        return self._history.work.copy()

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("times", abridged(self.times)), ("particles", abridged(self.populations.sum(axis=1)))]
        for name in self._network.link_names:
            current = self.current(name)
            rows.append((f"current {name}", abridged(current * (abs(current) > self.error * abs(current).max()) + 0.0)))
        rows.append(("method", f"{self.method}, estimated error {self.error:.0e}"))
        return f"Evolution of {self._network.title}", rows
