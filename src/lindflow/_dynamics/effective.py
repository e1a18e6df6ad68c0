"""H_eff with every term, as the matrix A in i dΨ/dt = A Ψ. Ψ is the L operators a, or with pairing (a, a†)."""

from dataclasses import dataclass

import numpy as np

from lindflow._equation.arithmetic import Numbers, diagonal_matrix, like, total
from lindflow._equation.quadratic import Equation
from lindflow._kernels.precision.twofold import Twofold
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._types import Array, Sparse


@dataclass(frozen=True, eq=False)
class Effective:
    """A − centre, kept as hamiltonian − centre − (i/2)(diag dephasing + rows† rates rows) to round nothing."""

    hamiltonian: Sparse
    centre: float
    dephasing: Array
    rows: Sparse
    rates: Sparse
    fillings: Array  # of each row: n̄ for a, and 1 ± n̄ for a†

    @staticmethod
    def of(network: Network, is_paired: bool) -> "Effective":
        from scipy.sparse import block_array, block_diag

        equation, hamiltonian = Equation(network), network.sparse
        rows, rates, occupations, _ = equation.channels
        if not is_paired:
            return Effective(hamiltonian, network.centre, network.dephasing, rows, rates, occupations)
        pairing = equation.pairing
        return Effective(
            block_array([[hamiltonian, pairing], [-pairing.conj(), -hamiltonian.conj()]], format="csr"),
            0.0,
            np.tile(network.dephasing, 2),
            block_diag([rows, rows.conj()], format="csr"),
            block_diag([rates, rates.conj()], format="csr"),
            np.concatenate([occupations, 1 + network.exchange_sign * occupations]),
        )

    @property
    def size(self) -> int:
        return len(self.dephasing)

    def transposed(self) -> "Effective":
        hamiltonian, rates = self.hamiltonian.T.tocsr(), self.rates.T.tocsr()
        return Effective(hamiltonian, self.centre, self.dephasing, self.rows.conj(), rates, self.fillings)

    def on(self, places: Array) -> "Effective":
        """The block of these rows and columns."""
        rows = self.rows[:, places]
        used = np.flatnonzero(np.diff(rows.indptr))
        hamiltonian, rates = self.hamiltonian[places][:, places], self.rates[used][:, used]
        return Effective(hamiltonian, self.centre, self.dephasing[places], rows[used], rates, self.fillings[used])

    @lazy
    def _centred(self) -> Sparse:
        return self.hamiltonian - diagonal_matrix(np.full(self.size, self.centre))

    @lazy
    def rounded(self) -> Sparse:
        damping = self.rows.conj().T @ (self.rates @ self.rows) + diagonal_matrix(self.dephasing)
        return (self._centred - 0.5j * damping).tocsr()

    @lazy
    def magnitudes(self) -> Sparse:
        """The sizes of the terms in each element of `rounded`, which bound its rounding."""
        damping = abs(self.rows).T @ (abs(self.rates) @ abs(self.rows)) + diagonal_matrix(self.dephasing)
        return (abs(self._centred) + damping / 2).tocsr()

    @lazy
    def norm(self) -> float:
        return float(max(self.magnitudes.sum(axis=0).max(), self.magnitudes.sum(axis=1).max()))

    def distances(self, place: int, limit: float = np.inf) -> Array:
        """In hops; infinite beyond the limit."""
        from scipy.sparse.csgraph import dijkstra

        return dijkstra(self.magnitudes, indices=place, unweighted=True, limit=limit)

    def times(self, values: Numbers) -> Numbers:
        """The product with columns, as exact as their arithmetic."""
        absorbed = total([(self.rates, total([(self.rows, values)]))])
        onsite = self.hamiltonian.diagonal().real
        detuning = Twofold.of(onsite) - np.array(self.centre)
        diagonals = [diagonal_matrix(detuning.high - 0.5j * self.dephasing), diagonal_matrix(detuning.low)]
        terms = [(matrix, values) for matrix in (self.hamiltonian - diagonal_matrix(onsite), *diagonals)]
        return total([*terms, (-0.5j * self.rows.conj().T.tocsr(), absorbed)])

    def dense(self, zero: Numbers) -> Numbers:
        """In the arithmetic of `zero`."""
        return self.times(like(zero, np.eye(self.size)))
