"""Time evolution, and its result."""

import operator
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lindflow._dynamics import chebyshev, ladder, rational
from lindflow._dynamics.motion import Moment, Motion
from lindflow._errors import AccuracyError, ModelError
from lindflow._lazy import lazy
from lindflow._limits import fits_in_memory, require_memory, require_time
from lindflow._model import checks
from lindflow._model.matrices import initial_state
from lindflow._model.system import Bond, System, network_of
from lindflow._progress import Task, progress
from lindflow._steady.state import State
from lindflow._summary import Summarised, abridged, counted
from lindflow._types import Array, Link

METHODS: dict[str, ModuleType] = {"chebyshev": chebyshev, "doubling": ladder, "rational": rational}
"""Each module has cost (seconds), memory (bytes) and propagate."""

_BONDS_PER_SITE_KEPT = 8


def evolve(
    system: System,
    times: ArrayLike,
    initial: ArrayLike = 0.0,
    *,
    keep_states: bool = False,
    method: str = "auto",
    rtol: float = 1e-8,
) -> "Run":
    """Solve `dρ/dt = −i(H_eff ρ − ρ H_eff†) + diag(κ_j ρ_jj + γ_j n̄_j)` from t = 0.

    Args:
        system: The system, with or without reservoirs.
        times: The times to report, shape (T,), not negative and not decreasing.
        initial: The state at t = 0: a number (that population on each site), populations (L,), or an SPDM (L, L).
        keep_states: Keep the whole SPDM at every time. Otherwise it is computed again when `run[k]` needs it.
        method: `"auto"` takes the cheapest of `"chebyshev"`, `"doubling"` and `"rational"`.
        rtol: The error allowed in the elements of ρ, relative to the largest occupation difference in the problem.

    Raises:
        AccuracyError: If rounding adds up to more than `rtol`, as after about 10⁷ undamped oscillations.
        TooLargeError: If the work does not fit in memory, or would take hours.

    Examples:
        >>> run = lf.evolve(lf.chain(3), times=[0, 2, 1000])
        >>> run.current("left").round(4)
        array([1.    , 0.2955, 0.25  ])
        >>> run[-1].populations
        array([0.75, 0.5 , 0.25])
    """
    network = network_of(system)
    instants, rtol = checks.times(times), checks.tolerance(rtol)
    checks.choice("method", method, ("auto", *METHODS))
    job = f"The evolution of {counted(network.size, 'site')} at {counted(len(instants), 'time')}"
    stored = len(instants) * network.size * (16.0 * network.size * keep_states + 8 + 8 * _BONDS_PER_SITE_KEPT)
    require_memory(stored + 200.0 * network.size**2, job, "Use fewer sites or times.")
    motion = Motion(network, len(system.reservoirs), initial_state(initial, network.size, system.statistics))
    costs = {name: module.cost(motion, instants) for name, module in METHODS.items()}
    if method == "auto":
        method = min(costs, key=lambda name: (not fits_in_memory(METHODS[name].memory(motion, instants)), costs[name]))
    elif costs[method] == np.inf:
        raise ModelError(f"method {method!r} does not apply to this system; use method='auto'")
    require_memory(METHODS[method].memory(motion, instants), job, "Use fewer sites.")
    require_time(costs[method], job, "Use fewer sites or a shorter time, or lf.steady_state for the long-time limit.")
    return Run(system, motion, instants, method, rtol, keep_states)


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

    def __init__(self, system: System, motion: Motion, times: Array, method: str, rtol: float, keep: bool) -> None:
        self.system, self.times, self.method, self.error = system, checks.frozen(times), method, 0.0
        self._motion, self._rtol = motion, rtol
        self._kept: list[Array] = []
        self._cursor: tuple[int, Moment | None, Iterator[Moment]] | None = None
        network = motion.network
        self._keeps_bonds = network.bond_count <= _BONDS_PER_SITE_KEPT * network.size
        starts, ends, hoppings = network.bonds if self._keeps_bonds else np.empty((3, 0), int)
        diagonals, self._bond_currents = np.empty((len(times), network.size)), np.empty((len(times), len(starts)))
        integrals = np.empty((len(times), len(motion.meters)))
        with progress("Evolution", float(times[-1])) as task, np.errstate(over="ignore", invalid="ignore"):
            for k, (deviation, integrals[k], error) in enumerate(self._moments(task)):
                if not error <= rtol:
                    raise AccuracyError(
                        f"By t = {times[k]:g} the error may be {error:.1e}, above rtol = {rtol:g}. Raise rtol, or use "
                        "lf.steady_state for the long-time limit."
                    )
                self.error = max(self.error, float(error))
                diagonals[k] = deviation.diagonal().real
                self._bond_currents[k] = 2 * (hoppings.conj() * deviation[starts, ends]).imag
                self._kept += [deviation] * keep
        ceiling = 1.0 if system.statistics == "fermion" else np.inf
        self.populations = checks.frozen(np.clip(diagonals + motion.reference, 0.0, ceiling))
        self._contact_deviations = diagonals[:, network.contacts.sites]
        self._transferred = times[:, None] * motion.constant_currents - integrals

    def _moments(self, task: Task) -> Iterator[Moment]:
        return METHODS[self.method].propagate(self._motion, self.times, self._rtol, task)

    def _deviation(self, index: int) -> Array:
        """Asking in rising order repeats the run once in all."""
        if self._kept:
            return self._kept[index]
        cursor, self._cursor = self._cursor, None  # an interrupted generator cannot go on
        at, moment, moments = cursor if cursor and cursor[0] <= index else (-1, None, self._moments(Task("", None)))
        for _ in range(index - at):
            moment = next(moments)
        assert moment is not None
        self._cursor = (index, moment, moments)
        return moment.deviation

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cursor": None}

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> State:
        index = range(len(self))[operator.index(index)]
        gaussian = not self._motion.network.is_dephased or self.times[index] == 0
        return State(self.system, _Snapshot(self, index), gaussian=gaussian, time=float(self.times[index]))

    def __iter__(self) -> Iterator[State]:
        return map(self.__getitem__, range(len(self)))

    def current(self, link: Link) -> Array:
        """The current through a link at each time, shape (T,), with the signs of `State.current`."""
        where = self.system._link(link)
        if not isinstance(where, Bond):
            return self._inflows(where).sum(axis=1)
        hopping = self._motion.network.element(where.end, where.start)
        if not hopping:
            return np.zeros(len(self))
        if not self._keeps_bonds:
            return np.array([2 * (hopping * self._deviation(k)[where]).imag for k in range(len(self))])
        starts, ends, _ = self._motion.network.bonds
        column = np.flatnonzero((starts == min(where)) & (ends == max(where)))[0]
        return self._bond_currents[:, column] * (1 if where.start < where.end else -1)

    def transferred(self, name: str) -> Array:
        """The net number of particles taken from a reservoir since t = 0, shape (T,)."""
        self.system._contacts_of(name)
        return self._transferred[:, list(self.system.reservoirs).index(name)].copy()

    def _inflows(self, contacts: Array) -> Array:
        sites, rates, occupations, _ = (column[contacts] for column in self._motion.network.contacts)
        return rates * (occupations - self._motion.reference[sites] - self._contact_deviations[:, contacts])

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("times", abridged(self.times)), ("particles", abridged(self.populations.sum(axis=1)))]
        for name in self.system.reservoirs:
            current = self.current(name)
            rows.append((f"current {name}", abridged(current * (abs(current) > self.error * abs(current).max()) + 0.0)))
        rows.append(("method", f"{self.method}, estimated error {self.error:.0e}"))
        return f"Evolution of {self.system._title}", rows


class _Snapshot:
    """The answers behind `run[k]`."""

    def __init__(self, run: Run, index: int) -> None:
        self._run, self._index, self._network = run, index, run._motion.network
        self.method, self.error, self.populations = run.method, run.error, run.populations[index]

    @lazy
    def _deviation(self) -> Array:
        return self._run._deviation(self._index)

    def inflow(self, contacts: Array, atol: float) -> float:
        return float(self._run._inflows(contacts)[self._index].sum())

    def energy_inflow(self, contacts: Array, atol: float) -> float:
        sites, rates = self._network.contacts.sites[contacts], self._network.contacts.rates[contacts]
        hopping = self._network.dense()[sites]
        hopping[np.arange(len(sites)), sites] = 0
        bond_energies = np.einsum("ck,kc->c", hopping, self._deviation[:, sites]).real
        return float(self._run._inflows(contacts)[self._index] @ self._network.onsite[sites] - rates @ bond_energies)

    def bond_current(self, i: int, j: int, atol: float) -> float:
        if self._run._keeps_bonds:
            return float(self._run.current((i, j))[self._index])
        return float(2 * (self._network.element(j, i) * self._deviation[i, j]).imag)

    def block(self, sites: Array) -> Array:
        return self._deviation[np.ix_(sites, sites)]
