"""The state that users hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

import numpy as np

from lindflow._errors import AccuracyError, LindflowError, ModelError
from lindflow._kernels.precision.twofold import Twofold
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.baths import Lead
from lindflow._model.links import Bond, contacts_of, located
from lindflow._model.support import SOURCES
from lindflow._model.system import System, network_of
from lindflow._summary import Summarised, abridged
from lindflow._types import EPS, Array, Link, Sparse

_MOST_RESERVOIRS_SHOWN = 20


class Answers(Protocol):
    """What stands behind a state. Its arguments have been checked."""

    @property
    def method(self) -> str: ...
    @property
    def error(self) -> float: ...
    @property
    def populations(self) -> Array: ...
    def inflow(self, contacts: Array, atol: float) -> float: ...
    def energy_inflow(self, contacts: Array, atol: float) -> float: ...
    def bond_current(self, i: int, j: int, atol: float) -> float: ...
    def bond_currents(self, atol: float) -> Array:
        """On the network's `bonds`."""

    def block(self, sites: Array) -> Array:
        """ρ on distinct sites; the diagonal is ignored."""


class LeadAnswers(Protocol):
    def energy_inflow(self, contacts: Array, atol: float, origin: float) -> float: ...


class Connected(NamedTuple):
    """ρ_ij − α_i α*_j and ⟨a_i a_j⟩ − α_i α_j on some sites, each with the absolute errors of its elements."""

    normal: Twofold
    anomalous: Twofold
    errors: Array
    pair_errors: Array

    @staticmethod
    def of(spdm: Array, error: float) -> Connected:
        roots, zero = np.sqrt(np.abs(spdm.diagonal())), np.zeros(spdm.shape)
        return Connected(Twofold.of(spdm), Twofold.of(zero), (error + 4 * EPS) * np.outer(roots, roots), zero)

    @property
    def relative_error(self) -> float:
        return float((self.errors.diagonal() / (np.abs(self.normal.high.diagonal()) + 1e-308)).max(initial=0.0))


@runtime_checkable
class MomentAnswers(Protocol):
    """What answers must offer besides, if the state can have amplitudes or pairs."""

    @property
    def amplitudes(self) -> Array: ...
    def connected(self, sites: Array, accuracy: float) -> Connected:
        """On distinct sites. It tries for this relative accuracy, and gives the best that it can reach."""


class State(Summarised):
    """A state of a system, as `steady_state` returns it and `run[k]` gives it. Not built directly."""

    def __init__(
        self, system: System, answers: Answers, *, gaussian: bool, time: float | None = None, rtol: float = 1e-8
    ) -> None:
        self._system, self._answers, self._time, self._rtol = system, answers, time, rtol
        self._network, self._is_gaussian = network_of(system), bool(gaussian)

    @property
    def system(self) -> System:
        """The system that this is a state of."""
        return self._system

    @property
    def populations(self) -> Array:
        """⟨a†_j a_j⟩, shape (L,), read-only."""
        return checks.frozen(self._answers.populations)

    @property
    def amplitudes(self) -> Array:
        """⟨a_j⟩, shape (L,), read-only; accurate relative to `√ρ_jj`. Populations and SPDM include this part."""
        if isinstance(self._answers, MomentAnswers):
            return checks.frozen(self._answers.amplitudes)
        return checks.frozen(np.zeros(self._system.size, complex))

    @property
    def method(self) -> str:
        """The name of the solver that gave this state."""
        return self._answers.method

    @property
    def error(self) -> float:
        """The estimated relative error of the populations and of the reservoirs' currents."""
        return self._answers.error

    @property
    def time(self) -> float | None:
        """The time of a state from `evolve`; None for a steady state."""
        return self._time

    @property
    def is_gaussian(self) -> bool:
        """Whether Wick's theorem holds, so that the SPDM fixes every moment."""
        return self._is_gaussian

    def current(self, link: Link, *, atol: float = 0.0) -> float:
        """The particle current through a link.

        Args:
            link: A reservoir's name, for `Σ γ (n̄ − ⟨c†c⟩)` over its modes, positive into the system; likewise `"pump"`
                or `"pairing"`. Or a pair of sites `(i, j)`, for `2 Im(H_ji ρ_ij)`, positive from i to j.
            atol: An absolute error that is good enough, where `rtol` cannot be met.

        Raises:
            AccuracyError: If this current is too small to be known to `rtol` or `atol`.
        """
        where, atol = located(self._network, link), checks.number("atol", atol, minimum=0.0)
        if not isinstance(where, Bond):
            return self._answers.inflow(where, atol)
        return self._answers.bond_current(*where, atol) if self._network.element(*where) else 0.0

    def bond_currents(self, *, atol: float = 0.0) -> Sparse:
        """All bond currents as an antisymmetric SciPy CSR array: entry (i, j) is `current((i, j), atol=atol)`.

        Examples:
            >>> lf.steady_state(lf.chain(3)).bond_currents().toarray()
            array([[ 0.  ,  0.25,  0.  ],
                   [-0.25,  0.  ,  0.25],
                   [ 0.  , -0.25,  0.  ]])
        """
        import scipy.sparse

        currents = self._answers.bond_currents(checks.number("atol", atol, minimum=0.0))
        upper = scipy.sparse.csr_array((currents, self._network.bonds[:2]), shape=(self._network.size,) * 2)
        return upper - upper.T

    def energy_current(self, name: str, *, atol: float = 0.0) -> float:
        """d⟨H⟩/dt due to a reservoir: `Σ γ (n̄ H_jj − Re (Hρ)_jj)` over its sites.

        The energy includes the pump's and the pairing's terms, so their own energy currents are zero.
        Dephasing exchanges energy too, so with it the reservoirs' energy currents need not add up to zero. Between
        leads it is `∫ dω/2π ω I(ω)`, which includes the energy of the coupling.
        """
        return self._answers.energy_inflow(contacts_of(self._network, name), checks.number("atol", atol, minimum=0.0))

    def heat_current(self, name: str, *, atol: float = 0.0) -> float:
        """The heat that a lead gives to the system: `energy_current(name) − μ current(name)`, with its own digits.

        Examples:
            >>> leads = {"left": lf.Lead(0, 1, 0.2, 0, shape="chain", width=1)}
            >>> leads["right"] = lf.Lead(0, 1, 0.0, 0, shape="chain", width=1)
            >>> state = lf.steady_state(lf.System([[0]], leads, statistics="fermion"))
            >>> round(2 * np.pi * state.heat_current("left"), 9)  # half of the Joule heat goes into each lead
            -0.02
        """
        contacts, lead = contacts_of(self._network, name), self._system.reservoirs.get(name)
        if not isinstance(lead, Lead):
            raise ModelError(
                f"{name!r} is no lf.Lead, so it has no μ and no heat current; energy_current has its energy"
            )
        atol, answers = checks.number("atol", atol, minimum=0.0), cast(LeadAnswers, self._answers)
        return answers.energy_inflow(contacts, atol, lead.chemical_potential) if len(contacts) else 0.0

    def spdm(self, sites: Sequence[int] | Array | None = None) -> Array:
        """The single-particle density matrix `ρ_ij = ⟨a†_j a_i⟩`, whole or on the given sites.

        Each element is accurate relative to `√(ρ_ii ρ_jj)`.

        Raises:
            TooLargeError: If the matrix does not fit in memory.
        """
        chosen = self._chosen(sites, "The SPDM", "spdm")
        if len(chosen) == 0:
            return np.zeros((0, 0), complex)
        distinct, places = np.unique(chosen, return_inverse=True)
        matrix = self._answers.block(distinct) if len(distinct) > 1 else np.zeros((1, 1), complex)
        np.fill_diagonal(matrix, self.populations[distinct])
        return matrix if sites is None else matrix[np.ix_(places, places)]

    def anomalous(self, sites: Sequence[int] | Array | None = None) -> Array:
        """The anomalous moments `⟨a_i a_j⟩`, whole or on the given sites. They include `amplitudes[i] * amplitudes[j]`.

        Each element is accurate relative to `√(m_i m_j)`, where `m = ρ_jj + √ρ_jj`.

        Examples:
            >>> amplifier = lf.System([[0]], {"loss": lf.Reservoir(0, 1, 0)}, pairing=[[0.25j]])
            >>> lf.steady_state(amplifier).anomalous().real
            array([[0.33333333]])
        """
        chosen = self._chosen(sites, "The anomalous moments", "anomalous")
        amplitudes = self.amplitudes[chosen]
        may_pair = self._time is not None or not SOURCES.isdisjoint(self._network.terms)
        if not (len(chosen) and may_pair and isinstance(self._answers, MomentAnswers)):
            return np.outer(amplitudes, amplitudes)
        distinct, places = np.unique(chosen, return_inverse=True)
        found, sizes = self._answers.connected(distinct, self._rtol), self.populations[distinct]
        is_steady = self._time in (None, np.inf)  # otherwise the errors are on the scale of the whole run
        if is_steady and (found.pair_errors.diagonal() > self._rtol * (sizes + np.sqrt(sizes)) + 1e-140).any():
            raise AccuracyError(f"The anomalous moments cannot be found to rtol = {self._rtol:g}. Raise rtol.")
        return found.anomalous.high[np.ix_(places, places)] + np.outer(amplitudes, amplitudes)

    def _chosen(self, sites: Sequence[int] | Array | None, what: str, call: str) -> Array:
        size = self._system.size
        chosen = np.arange(size) if sites is None else np.array(checks.site_indices("sites", sites, size), np.int64)
        require_memory(64.0 * len(chosen) ** 2, f"{what} of {len(chosen):,} sites", f"Ask for a block: {call}(sites).")
        return chosen

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = []
        for name in self._network.link_names[:_MOST_RESERVOIRS_SHOWN]:
            try:
                rows.append((f"current {name}", f"{self.current(name): .10g}"))
            except AccuracyError:
                rows.append((f"current {name}", " too small to resolve"))
        try:
            rows.append(("populations", f" {abridged(self.populations)}"))
            if self._network.pump is not None:
                rows.append(("|amplitudes|", f" {abridged(np.abs(self.amplitudes))}"))
            rows.append(("method", f" {self.method}, estimated error {self.error:.0e}"))
        except LindflowError as refusal:  # between leads, they are solved for only now
            rows.append(("populations", f" {refusal}"))
        kind = "Steady state" if self._time is None else f"State at t = {self._time:g}"
        return f"{kind} of {self._network.title}", rows


def connected_moments(state: State, sites: Array, accuracy: float) -> Connected:
    """On distinct sites, with up to thirty digits. The errors say how close to the relative `accuracy` it came."""
    answers = state._answers  # noqa: SLF001
    if isinstance(answers, MomentAnswers):
        return answers.connected(sites, accuracy)
    return Connected.of(state.spdm(sites), state.error)


def rtol_of(state: State) -> float:
    """What was asked of a steady state, and so of all that is computed from it."""
    return state._rtol  # noqa: SLF001


def answers_of(state: State) -> Answers:
    return state._answers  # noqa: SLF001


def require_state(state: Any) -> State:
    if not isinstance(state, State):
        raise ModelError(f"state must come from lf.steady_state or lf.evolve, got a {type(state).__name__}")
    return state
