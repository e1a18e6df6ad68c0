"""Corrections (δX, δθ) to an eigenvector and its eigenvalue, in doubles:

(θ − 𝓐) δX + δθ X = residual,       ⟨gauge, δX⟩ = 0.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, gcrotmk, splu

from lindflow._equation.estimates import Declined
from lindflow._fluctuations.counting.tilted.operator import Coefficients, FockSpace, unpacked
from lindflow._kernels.blas import blas_threads
from lindflow._lazy import lazy
from lindflow._progress import Task
from lindflow._types import Array, Sparse

Solver = Callable[[Array], tuple[Array, float]]

_ELIMINATED_AT_ONCE = 1500  # unknowns
_ELIMINATED_IF_NEED_BE = 15_000
_PINNED = 4.0  # damping over hopping, past which a site takes no part in the modes
_RESTART = 100
_MOST_RESTARTS = 3


def _eliminated(matrix: Sparse, value: float, vector: Array, gauge: Array) -> Callable[[Array], Array]:
    shifted = value * scipy.sparse.eye_array(len(vector)) - matrix
    border = scipy.sparse.csc_array(vector[:, None]), scipy.sparse.csr_array(gauge[None])
    try:
        return splu(scipy.sparse.block_array([[shifted, border[0]], [border[1], None]], format="csc")).solve
    except RuntimeError:
        raise Declined("the equation is singular within rounding") from None


class Corrections:
    def __init__(self, space: FockSpace, table: Array, gauge: Array, task: Task) -> None:
        self.space, self.table, self.gauge, self._task = space, table, gauge, task
        self.matrix = space.matrix(table)
        self._eliminates = space.size <= _ELIMINATED_AT_ONCE
        self._terms = Coefficients(*(table[0, places] for places in Coefficients.places(space.network.size)))
        hopping = np.hypot(self._terms.real, self._terms.imaginary) * (1 - np.eye(space.network.size))
        self._is_pinned = space.network.damping > _PINNED * np.maximum(hopping, hopping.T).sum(axis=0)

    def solver(self, value: float, vector: Array, tolerance: float) -> Solver:
        prepared: dict[bool, Callable[[Array], Array]] = {}

        def solve(residual: Array) -> tuple[Array, float]:
            if not (scale := np.abs(residual).max()) < np.inf:
                raise Declined("its terms overflow")
            if scale == 0:
                return residual, 0.0
            if self._eliminates not in prepared:
                prepared[self._eliminates] = (
                    _eliminated(self.matrix, value, vector, self.gauge)
                    if self._eliminates
                    else self._iterated(value, vector, tolerance)
                )
            try:
                solution = scale * prepared[self._eliminates](np.append(residual / scale, 0.0))
            except Declined:
                if self.space.size > _ELIMINATED_IF_NEED_BE:
                    raise
                self._eliminates = True
                return solve(residual)
            if not np.isfinite(solution).all():
                raise Declined("the equation is singular within rounding")
            return solution[:-1], float(solution[-1])

        return solve

    def _iterated(self, value: float, vector: Array, tolerance: float) -> Callable[[Array], Array]:
        """Preconditioned by a classical rate equation for the populations, and then by the motion between jumps."""
        places, size = self.space.populations, self.space.size + 1
        classical = _eliminated(self._rate_equation(value), value, vector[places], self.gauge[places])
        between_jumps = self._between_jumps(value)

        def apply(unknowns: Array) -> Array:
            self._task.advance()
            step = unknowns[:-1]
            return np.append(value * step - self.matrix @ step + unknowns[-1] * vector, self.gauge @ step)

        def precondition(target: Array) -> Array:
            coarse = classical(np.append(target[places], target[-1]))
            rest = target[:-1] + self._from_populations @ coarse[:-1] - coarse[-1] * vector
            rest[places] -= value * coarse[:-1]
            between_jumps(rest)
            rest[places] += coarse[:-1]
            return np.append(rest, coarse[-1])

        def solve(target: Array) -> Array:
            operator, inverse = (LinearOperator((size, size), each, dtype=float) for each in (apply, precondition))
            with blas_threads(1):  # the products are too short to share
                solution, failed = gcrotmk(
                    operator, target, rtol=tolerance, maxiter=_MOST_RESTARTS, M=inverse, m=_RESTART, k=5
                )
            if failed:
                raise Declined("the iteration does not converge")
            return solution

        return solve

    @lazy
    def _from_populations(self) -> Sparse:
        return self.matrix[:, self.space.populations].tocsc()

    @lazy
    def _diagonal(self) -> tuple[Array, Array, Array]:
        """The place of each element's transpose, and the real and imaginary part of 𝓐's diagonal."""
        transposed = np.concatenate([sector.places.T.ravel() for sector in self.space.sectors])
        return transposed, self.matrix.diagonal(), self.matrix[np.arange(self.space.size), transposed]

    def _rate_equation(self, value: float) -> Sparse:
        """𝓐 on the populations, with each coherence eliminated as if it were alone."""
        (transposed, real, imaginary), places = self._diagonal, self.space.populations
        widths = np.abs(value - real)
        squares = widths**2 + imaginary**2 + (1e-4 * self.space.network.hopping_sums.max()) ** 2
        squares[places] = np.inf
        spread = self._from_populations.tocsr()
        response = spread * (widths / squares)[:, None] + spread[transposed] * (imaginary / squares)[:, None]
        return spread[places] + self.matrix[places] @ response

    @lazy
    def _pinned_baths(self) -> tuple[list[Sparse], Array]:
        """A pinned fermion site flips fast, so its bath is diagonalised by X = Π (1 + step) Y, where each step² = 0.

        Returns the steps, and for each site the λ with which that adds λ (1 − {n, ·}) to the diagonal.
        """
        network, terms = self.space.network, self._terms
        steps, shifts = [], np.zeros(network.size)
        for site in np.flatnonzero(self._is_pinned & (network.rates > 0) & (network.exchange_sign < 0)):
            alpha, beta, decay = terms.raising[site], terms.lowering[site], -terms.real[site, site]
            if (root := math.sqrt(max(decay**2 + alpha * beta, 0.0))) > 0.1 * network.rates[site]:
                jump, total = self.space.jump(int(site)), root + abs(decay)
                first, second = (jump * alpha, jump.T * beta)[:: 1 if decay > 0 else -1]
                steps += [first / total, second / (-2 * root)]
                shifts[site] = math.copysign(alpha * beta / total, decay)
        return steps, shifts

    def _between_jumps(self, value: float) -> Callable[[Array], None]:
        """Applies in place the inverse of the diagonal of θ − 𝓐 in the modes' basis."""
        network, space, (steps, shifts), prepared = self.space.network, self.space, self._pinned_baths, []
        zeno = (network.hopping_sums[self._is_pinned] ** 2 / network.damping[self._is_pinned]).max(initial=0.0)
        diagonals = space.blocks(self._diagonal[1])
        for (basis, energies), sector, diagonal in zip(space.modes(self._is_pinned), space.sectors, diagonals):
            halves = shifts.sum() / 2 - sector.occupations @ shifts
            # The populations, which the rate equation has settled, must not respond as if nothing damped them.
            damping = value - diagonal - halves[:, None] - halves + np.eye(len(basis)) * network.dephasing.min()
            weights = np.abs(basis) ** 2
            widths = np.abs(weights.T @ damping @ weights) + zeno + 1e-12 * network.rates.max()
            inverse = 1 / (widths + 1j * (energies[:, None] - energies))
            prepared.append((basis, basis.conj().T.copy(), inverse.real.copy(), inverse.imag.copy()))

        def apply(vector: Array) -> None:
            for step in steps:
                vector -= step @ vector
            vector[0] = 0.0
            for (basis, adjoint, real, imaginary), block in zip(prepared, space.blocks(vector)):
                in_modes = _rotated(adjoint, block, basis)
                block[:] = _rotated(basis, real * in_modes + imaginary * in_modes.T, adjoint)
            for step in reversed(steps):
                vector += step @ vector

        return apply


def _rotated(left: Array, block: Array, right: Array) -> Any:
    if not np.iscomplexobj(left):
        return left @ block @ right
    matrix = left @ unpacked(block) @ right
    return matrix.real + matrix.imag
