"""Initial states that are more than an SPDM: with amplitudes and pairs, or taken from a `State`."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lindflow._equation.state import State, connected_moments
from lindflow._errors import ModelError
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.initial import Initial, Orbitals, as_spdm, initial_state
from lindflow._model.matrices import is_sparse
from lindflow._model.system import System
from lindflow._summary import Summarised, counted
from lindflow._types import Array, Matrix

_SLACK = 1e-8  # admits moments that lindflow computed


class Gaussian(Summarised):
    """An initial state with amplitudes or pairs: coherent, squeezed or BCS. The default is the vacuum.

    Args:
        amplitudes: `α_j = ⟨a_j⟩`, for bosons: one number or one per site.
        normal: `⟨a†_j a_i⟩ − α_i α*_j`: a number, populations (L,), a matrix (L, L), or `Orbitals`.
        anomalous: `⟨a_i a_j⟩ − α_i α_j`, shape (L, L): symmetric for bosons, antisymmetric for fermions.

    Examples:
        >>> coherent = lf.Gaussian(amplitudes=[2, 0])
        >>> lf.evolve(lf.chain(2, rate=0), [np.pi], coherent)[0].amplitudes.imag.round(6) + 0
        array([0., 2.])
    """

    def __init__(
        self, amplitudes: ArrayLike = 0.0, normal: ArrayLike | Orbitals = 0.0, anomalous: Matrix | None = None
    ) -> None:
        def copied(name: str, value: Any) -> Array:
            dense = value.toarray() if is_sparse(value) else value
            return checks.frozen(checks.numbers(name, dense, allow_complex=True))

        self.amplitudes = copied("amplitudes", amplitudes)
        self.normal = normal if isinstance(normal, Orbitals) else copied("normal", normal)
        self.anomalous = None if anomalous is None else copied("anomalous", anomalous)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        given = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        rows = [(name, f"up to {np.abs(value).max(initial=0):.6g} in magnitude") for name, value in given.items()]
        return "Gaussian initial state", rows


AnyInitial: TypeAlias = ArrayLike | Orbitals | Gaussian | State


class Start(NamedTuple):
    """The second moments are connected ones. What vanishes is None."""

    normal: Initial
    amplitudes: Array | None = None
    anomalous: Array | None = None
    is_gaussian: bool = True

    @property
    def has_phases(self) -> bool:
        return self.amplitudes is not None or self.anomalous is not None


def _unless_zero(values: Array | None) -> Array | None:
    return values if values is not None and values.any() else None


def _from_state(state: State, system: System, rtol: float) -> Start:
    own = state.system
    if (own.size, own.statistics) != (system.size, system.statistics):
        raise ModelError(
            f"initial is a state of {own.statistics}s on {counted(own.size, 'site')}, and the system has "
            f"{system.statistics}s on {counted(system.size, 'site')}"
        )
    require_memory(128.0 * own.size**2, f"An initial state of {own.size:,} sites", "Pass its populations.")
    found = connected_moments(state, np.arange(own.size), rtol)
    normal = (found.normal.high + found.normal.high.conj().T) / 2
    if np.count_nonzero(normal) == np.count_nonzero(normal.diagonal()):
        normal = np.array(normal.diagonal().real)
    return Start(normal, _unless_zero(state.amplitudes), _unless_zero(found.anomalous.high), state.is_gaussian)


def _checked_pairs(pairs: Array, normal: Initial, system: System) -> Array:
    size, sign = system.size, 1 if system.statistics == "boson" else -1
    if pairs.shape != (size, size):
        raise ModelError(f"anomalous must be a {size} x {size} matrix, got shape {pairs.shape}")
    if np.abs(pairs - sign * pairs.T).max() > _SLACK * np.abs(pairs).max():
        raise ModelError(f"anomalous moments of {system.statistics}s must be {'anti' * (sign < 0)}symmetric")
    pairs, spdm = (pairs + sign * pairs.T) / 2, as_spdm(normal)
    levels = np.linalg.eigvalsh(np.block([[spdm, pairs], [pairs.conj().T, np.eye(size) + sign * spdm.T]]))
    if levels[0] < -_SLACK * levels[-1]:
        raise ModelError(
            "no state has these moments: anomalous is too large for normal. For one boson mode |⟨a²⟩|² ≤ n (n + 1), "
            "and for a pair of fermions |⟨a b⟩|² ≤ n (1 − n)."
        )
    return pairs


def starting(initial: Any, system: System, rtol: float) -> Start:
    """What `initial` stands for, checked."""
    if isinstance(initial, State):
        return _from_state(initial, system, rtol)
    if not isinstance(initial, Gaussian):
        return Start(initial_state(initial, system.size, system.statistics))
    normal = initial_state(initial.normal, system.size, system.statistics)
    amplitudes = _unless_zero(checks.one_or_each("amplitudes", initial.amplitudes, system.size, allow_complex=True))
    if amplitudes is not None and system.statistics != "boson":
        raise ModelError("fermions have no amplitudes ⟨a⟩. For a wave function ψ, pass initial=lf.Orbitals(ψ).")
    pairs = None if initial.anomalous is None else _checked_pairs(initial.anomalous, normal, system)
    return Start(normal, amplitudes, _unless_zero(pairs))
