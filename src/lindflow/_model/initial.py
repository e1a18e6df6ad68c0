"""The state at t = 0, in the three forms that users give it: populations, an SPDM, or orbitals."""

from __future__ import annotations

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import ModelError
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.matrices import hermitian, is_sparse
from lindflow._summary import Summarised, abridged, counted
from lindflow._types import Array

_HINT = "For a wave function ψ, or several as rows, pass initial=lf.Orbitals(ψ)."


class Orbitals(Summarised):
    """The initial state `ρ = Σ w ψ ψ†`, from wave functions. The L × L matrix is not formed.

    Args:
        vectors: One wave function, shape (L,), or several as rows, shape (N, L). They need not be orthogonal, and are
            not normalised for you: ψ holds `w ‖ψ‖²` particles.
        occupations: w ≥ 0, one number or one per wave function.

    Examples:
        >>> bonding = lf.Orbitals([0.6, 0.8j])
        >>> lf.evolve(lf.chain(2, rate=0), [0], bonding).populations
        array([[0.36, 0.64]])
    """

    def __init__(self, vectors: ArrayLike, occupations: ArrayLike = 1.0) -> None:
        rows = checks.numbers("vectors", _as_rows(vectors), allow_complex=True)
        if rows.ndim not in (1, 2) or rows.size == 0:
            raise ModelError(
                f"vectors must be one wave function (L,) or several as rows (N, L), got shape {rows.shape}"
            )
        self._vectors = checks.frozen(np.atleast_2d(rows))
        self._occupations = checks.one_or_each("occupations", occupations, len(self._vectors), "vector", minimum=0.0)

    @property
    def vectors(self) -> Array:
        """The wave functions as rows, shape (N, L), read-only."""
        return self._vectors

    @property
    def occupations(self) -> Array:
        """w, shape (N,), read-only."""
        return self._occupations

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        count, size = self._vectors.shape
        rows = [("occupations", abridged(self._occupations)), ("particles", f"{populations_of(self).sum():.6g}")]
        return f"{counted(count, 'orbital')} on {counted(size, 'site')}", rows


Initial: TypeAlias = Array | Orbitals  # an array holds populations (L,) or an SPDM (L, L)


def _is_qobj(value: Any) -> bool:
    return (qutip := sys.modules.get("qutip")) is not None and isinstance(value, qutip.Qobj)


def _as_rows(vectors: Any) -> Any:
    if is_sparse(vectors):
        require_memory(32.0 * np.prod(vectors.shape, dtype=float), f"Orbitals of shape {vectors.shape}")
        return vectors.toarray()
    if _is_qobj(vectors) and vectors.isket:
        return vectors.full().ravel()
    return [_as_rows(row) for row in vectors] if isinstance(vectors, list) and any(map(_is_qobj, vectors)) else vectors


def initial_state(initial: Any, size: int, statistics: str) -> Initial:
    """What `initial` stands for, checked. A diagonal SPDM comes back as its populations."""
    state: Initial
    if isinstance(initial, Orbitals):
        state, occupations = initial, _natural_occupations(initial, size)
    else:
        state = _as_array(initial, size)
        occupations = state if state.ndim == 1 else np.linalg.eigvalsh(state)
    slack = 1e-8 * occupations.max()  # admits an SPDM that lindflow computed
    if occupations.min() < -slack:
        raise ModelError(f"initial must be positive semidefinite, but has the eigenvalue {occupations.min():.6g}")
    if statistics == "fermion" and occupations.max() > 1 + slack:
        hint = " Orbitals are not normalised for you." * isinstance(state, Orbitals)
        raise ModelError(f"initial puts {occupations.max():.9g} fermions in one mode; at most 1 fits.{hint}")
    return state


def _natural_occupations(orbitals: Orbitals, size: int) -> Array:
    """The eigenvalues of ρ, apart from zeros."""
    count, length = orbitals.vectors.shape
    if length != size:
        hint = " The wave functions go in the rows, so transpose them." * (count == size)
        raise ModelError(f"initial must have orbitals on {counted(size, 'site')}, got shape {count, length}.{hint}")
    with np.errstate(over="ignore", invalid="ignore"):
        rows = orbitals.vectors * np.sqrt(orbitals.occupations)[:, None]
        overlaps = rows @ rows.conj().T if count <= size else rows.conj().T @ rows
    if not np.isfinite(overlaps).all():
        raise ModelError("initial holds more particles than double precision can count")
    return np.linalg.eigvalsh(overlaps)


def _as_array(initial: Any, size: int) -> Array:
    if _is_qobj(initial):
        if initial.isket:
            raise ModelError(f"initial is a ket. {_HINT}")
        initial = hermitian("initial", initial)
    if not is_sparse(initial) or initial.ndim == 1:
        initial = checks.numbers("initial", initial.toarray() if is_sparse(initial) else initial, allow_complex=True)
    if initial.ndim < 2:
        if initial.ndim and (np.iscomplexobj(initial) or (initial < 0).any()):
            site = np.flatnonzero((initial.imag != 0) | (initial.real < 0))[0]
            raise ModelError(
                f"initial must be real and at least 0, since a list is read as populations; got {initial[site]} at "
                f"index {site}. {_HINT}"
            )
        return checks.one_or_each("initial", initial, size, minimum=0.0)
    if initial.shape != (size, size):
        hint = f" {_HINT}" * (size in initial.shape)
        raise ModelError(f"initial must be a {size} x {size} SPDM, got shape {initial.shape}.{hint}")
    matrix = hermitian("initial", initial)
    diagonal = np.array(matrix.diagonal().real)
    if (matrix.nnz if is_sparse(matrix) else np.count_nonzero(matrix)) == np.count_nonzero(diagonal):
        return diagonal
    require_memory(64.0 * size**2, f"An initial SPDM of {size:,} sites", _HINT)
    return matrix.toarray() if is_sparse(matrix) else matrix


def populations_of(state: Initial) -> Array:
    if isinstance(state, Orbitals):
        return state.occupations @ np.abs(state.vectors) ** 2
    return state if state.ndim == 1 else state.diagonal().real


def restricted(state: Initial, sites: Array) -> Initial:
    if isinstance(state, Orbitals):
        return Orbitals(state.vectors[:, sites], state.occupations)
    return state[sites] if state.ndim == 1 else state[np.ix_(sites, sites)]


def as_spdm(state: Initial) -> Array:
    if isinstance(state, Orbitals):
        matrix = (state.vectors.T * state.occupations) @ state.vectors.conj()
        return (matrix + matrix.conj().T) / (2 + 0j)
    return (np.diag(state) if state.ndim == 1 else state).astype(complex)
