"""The equation in the variables of the power series.

    ρ = reference + X + Σ ± ψ ψ†

The columns ψ move by themselves, ψ' = B ψ, and the first is the amplitudes, if there are any. The matrix obeys
X' = B X + X B† + refill + source. It is left out where it stays zero, which makes few particles cost O(L).
Without pairs B = −i H_eff, and X is packed as Re X + Im X. With pairs, all is real and on the 2L quadratures.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lindflow._dynamics.taylor.operators import Refill
from lindflow._dynamics.taylor.series import Source
from lindflow._equation.quadratic import Equation, Moments, from_quadratures, in_quadratures, real_form
from lindflow._equation.start import Start
from lindflow._lazy import lazy
from lindflow._model.initial import Orbitals, as_spdm
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._types import Array, Sparse


class Point(NamedTuple):
    matrix: Array | None
    vectors: Array | None


def packed(matrix: Array | Sparse) -> Array | Sparse:
    return matrix.real + matrix.imag


def unpacked(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2 + 0.5j * (matrix - matrix.T)


def _edges(matrix: Sparse) -> tuple[float, float]:
    """Bounds on the eigenvalues of a Hermitian matrix. Gershgorin's are tight enough if rows have few entries."""
    size = matrix.shape[0]
    if 7 * size < matrix.nnz and size <= 1500:
        levels = np.linalg.eigvalsh(matrix.toarray())
        return float(levels[0]), float(levels[-1])
    diagonal = matrix.diagonal().real
    radii = abs(matrix).sum(axis=1) - np.abs(diagonal)
    return float((diagonal - radii).min()), float((diagonal + radii).max())


def _norms(generator: Sparse) -> tuple[float, float]:
    """Bounds on the norms of ψ ↦ B ψ and of X ↦ B X + X B†."""
    adjoint = generator.conj().T
    (low, high), damping = _edges(0.5j * (generator - adjoint)), max(map(abs, _edges((generator + adjoint) / 2)))
    return max(-low, high) + damping, high - low + 2 * damping


class Form:
    """Where nothing fixes the zero of energy, the variables turn with the frequency `centre`."""

    def __init__(self, network: Network, drives: Sequence[Sparse], start: Start, with_matrix: bool = False) -> None:
        self.network, self.drives, self.equation = network, drives, Equation(network)
        self.reference, is_paired = self.equation.reference, self.equation.is_paired
        is_pumped = Term.PUMP in network.terms
        self.has_amplitudes = is_pumped or start.amplitudes is not None
        self.has_pairs = is_paired or start.anomalous is not None or (self.has_amplitudes and network.is_dephased)
        self.size = network.size * (1 + self.has_pairs)
        self.centre = 0.0 if is_pumped or is_paired else network.centre
        self._start, self._orbitals = start, None if with_matrix else self._few_orbitals(start)
        self.has_matrix = self._orbitals is None
        signs = np.zeros(0) if self._orbitals is None else np.sign(self._orbitals[1])
        self.weights = np.append([1.0 + self.has_pairs] * self.has_amplitudes, signs)  # of each ψ ψ†

        own = scipy.sparse.diags_array(1j * self.centre - network.dephasing / 2)
        steady = own - 1j * network.sparse - self.equation.damping / 2
        self.generators = [steady, *(-1j * matrix for matrix in drives)]
        if self.has_pairs:
            partners = [-1j * self.equation.pairing, *(scipy.sparse.csr_array(matrix.shape) for matrix in drives)]
            self.generators = list(map(real_form, self.generators, partners))
        self.vector_rates, self.matrix_rates = np.array([_norms(each) for each in self.generators]).T
        self.matrix_rates[0] += network.dephasing.max() * self.has_pairs
        self.rates = self.matrix_rates if self.has_matrix else self.vector_rates
        if len(self.weights):
            self.rates = np.maximum(self.rates, self.vector_rates)

    def _few_orbitals(self, start: Start) -> tuple[Sparse | Array, Array] | None:
        """Columns and weights that make up ρ − reference for all time."""
        normal, size = start.normal, self.network.size
        if self.has_pairs or self.network.is_dephased or self.equation.source.count_nonzero():
            return None
        if isinstance(normal, Orbitals):
            return None if self.reference or len(normal.vectors) > size else (normal.vectors.T, normal.occupations)
        if normal.ndim > 1 or len(sites := np.flatnonzero(normal != self.reference)) > (size + 1) // 2:
            return None
        return scipy.sparse.eye_array(size, format="csc")[:, sites], normal[sites] - self.reference

    @lazy
    def growth(self) -> float:
        """A bound on the rate at which errors grow."""
        if self.equation.is_passive or self.network.exchange_sign < 0:
            return 0.0
        scattering = scipy.sparse.diags_array(np.resize(self.network.dephasing, self.size))
        return max(0.0, _edges(self.generators[0] + self.generators[0].conj().T + scattering)[1])

    def column(self, amplitudes: Array) -> Array:
        return np.concatenate([amplitudes.real, amplitudes.imag]) if self.has_pairs else amplitudes.astype(complex)

    def amplitudes(self, column: Array) -> Array:
        """Along the last axis."""
        size = self.network.size
        return column[..., :size] + 1j * column[..., size:] if self.has_pairs else column

    def stored(self, normal: Array | Sparse, anomalous: Array | Sparse | None = None) -> Array | Sparse:
        if not self.has_pairs:
            return packed(normal)
        moments = Moments(normal, 0 * normal if anomalous is None else anomalous)
        return in_quadratures(moments, self.network.exchange_sign)

    def moments(self, matrix: Array) -> Moments:
        return from_quadratures(matrix, self.network.exchange_sign) if self.has_pairs else Moments(unpacked(matrix))

    def start(self) -> Point:
        start, size, columns, matrix = self._start, self.network.size, [], None
        if self.has_amplitudes:
            columns.append(self.column(np.zeros(size) if start.amplitudes is None else start.amplitudes))
        if self._orbitals is None:
            matrix = self.stored(as_spdm(start.normal) - self.reference * np.eye(size), start.anomalous)
        elif len(self._orbitals[1]):
            vectors, weights = self._orbitals
            columns.append((vectors if isinstance(vectors, np.ndarray) else vectors.toarray()) * np.abs(weights) ** 0.5)
        kind = float if self.has_pairs else complex
        return Point(matrix, np.ascontiguousarray(np.column_stack(columns), kind) if columns else None)

    @lazy
    def refill(self) -> Refill:
        """Dephasing turns a site's phase at random. On quadratures it puts J X Jᵀ back, for a quarter turn J."""
        x = np.flatnonzero(self.network.dephasing)
        rates, p = self.network.dephasing[x], x + self.network.size
        if not self.has_pairs:
            return Refill(x * (self.size + 1), x * (self.size + 1), rates)
        places = np.array([x, x, p, p]) * self.size + np.array([x, p, x, p])
        return Refill(places.ravel(), places[::-1].ravel(), np.concatenate([rates, -rates, -rates, rates]))

    @lazy
    def source(self) -> Source:
        vacuum = -1j * self.network.exchange_sign * self.equation.pairing
        entries = scipy.sparse.csr_array(self.stored(self.equation.source, vacuum)).tocoo()
        return Source(entries.row.astype(np.int64) * self.size + entries.col, entries.data[None])

    @lazy
    def pump(self) -> Source:
        force = self.column(np.zeros(0) if self.network.pump is None else -1j * self.network.pump)
        places = np.flatnonzero(force)
        return Source(places * len(self.weights), force[None, places])

    def scattered(self, amplitudes: Array) -> Source:
        """What dephasing moves from the amplitudes into the matrix, given their series."""
        targets, origins, rates = self.refill
        left, right = (amplitudes[:, places] for places in np.divmod(origins, self.size))
        series = np.zeros((2 * len(amplitudes) - 1, len(rates)))
        for power, term in enumerate(left):
            series[power : power + len(right)] += term * right
        return Source(targets, 2 * rates * series)
