"""The stationary equation of the k-particle density matrix, −i[H, G] − decay ∘ G + source = 0, for any k.

It is the SPDM's equation on the graph of k-particle configurations, and is solved the same way: a Lyapunov equation
for the motion between dephasing events, and Krylov steps for what those events put back.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from lindflow._equation.estimates import Declined
from lindflow._equation.inverse import hopping_rates, rate_equation_solver
from lindflow._fluctuations.many_body.sectors import Sector
from lindflow._kernels.dense.krylov import RecyclingSolver
from lindflow._kernels.dense.lyapunov import factorise
from lindflow._kernels.stepping.superoperator import packed, real_superoperator, unpacked
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._progress import Task, progress
from lindflow._types import Array, Matrix

_DIRECT_DIMENSION = 40
_RESCUE_DIMENSION = 130
_MOST_KRYLOV_STEPS = 250
_GOAL = 3e-13


def in_doubles(array: Matrix) -> Matrix:
    return array.astype(complex if array.dtype.kind == "c" else float)


class FewBodyEquation:
    def __init__(self, network: Network, sector: Sector) -> None:
        counts, contacts = sector.occupations, network.contacts
        self.hamiltonian = sector.second_quantised(network.centred())
        losses = counts[:, contacts.sites] @ contacts.rates
        # ½ Σ κ (n − n')², summed so that a large κ on one site cannot swamp a small one on another.
        self.decay = (losses[:, None] + losses) / 2
        for site in np.flatnonzero(network.dephasing):
            self.decay += network.dephasing[site] / 2 * (counts[:, site, None] - counts[:, site]) ** 2
        self._goal = _GOAL if counts.dtype == float else 0.0
        counts, self._losses = counts.astype(float), losses.astype(float)
        self._damping = self._losses + counts**2 @ network.dephasing
        self._restored = (counts * network.dephasing) @ counts.T

    @lazy
    def _factors(self) -> Callable[[Array], Array]:
        try:
            return splu(-real_superoperator(in_doubles(self.hamiltonian), in_doubles(self.decay))).solve
        except RuntimeError:
            raise Declined("the equations are singular within rounding") from None

    def _direct(self, task: Task) -> Callable[[Array, float], Array]:
        return lambda source, tolerance: unpacked(self._factors(packed(source)))

    def _iterative(self, task: Task) -> Callable[[Array, float], Array]:
        size, shift = len(self.decay), float(self._damping.min())
        hamiltonian = in_doubles(self.hamiltonian)
        lyapunov = factorise(hamiltonian - 0.5j * np.diag(self._damping - shift), shift)
        hops, energies = scipy.sparse.coo_array(np.triu(hamiltonian, 1)), hamiltonian.diagonal().real
        widths = np.maximum(in_doubles(self.decay[hops.row, hops.col]), self._restored.diagonal().mean() / 10)
        hops.data = hopping_rates(hops.data, energies[hops.row] - energies[hops.col], widths)
        classical = rate_equation_solver(hops + hops.T, self._losses)
        # The unknowns are the elements that dephasing feeds back: those whose two sides share a dephased site.
        fed = np.flatnonzero(self._restored)
        weights, on_diagonal = self._restored.ravel()[fed], np.flatnonzero(fed % (size + 1) == 0)
        configurations = fed[on_diagonal] // (size + 1)

        def scattered(unknowns: Array) -> Array:
            source = np.zeros(size * size)
            source[fed] = weights * unknowns
            return unpacked(source)

        def between_events(source: Array) -> Array:
            task.advance()
            return lyapunov.to_sites(lyapunov.solve(source))

        def precondition(unknowns: Array) -> Array:
            source = np.zeros(size)
            source[configurations] = (weights * unknowns)[on_diagonal]
            unknowns[on_diagonal] += classical(source)[configurations]
            return unknowns

        krylov = RecyclingSolver(
            lambda x: precondition(x - packed(between_events(scattered(x)))[fed]), len(fed), _MOST_KRYLOV_STEPS
        )

        def solve(source: Array, tolerance: float) -> Array:
            unscattered = between_events(source)
            if (unknowns := krylov.solve(precondition(packed(unscattered)[fed]), tolerance)) is None:
                raise Declined(f"the iteration did not converge in {_MOST_KRYLOV_STEPS} steps")
            return unscattered + between_events(scattered(unknowns))

        return solve

    def _refined(self, approximate: Callable[[Array, float], Array], source: Array) -> tuple[Array, Array]:
        """The residual has the precision of the source."""
        solution, previous = approximate(in_doubles(source), 1e-13).astype(source.dtype), np.inf
        hamiltonian = scipy.sparse.csr_array(self.hamiltonian) if len(source) > _DIRECT_DIMENSION else self.hamiltonian
        while True:
            commutator = -1j * (hamiltonian @ solution)
            correction = approximate(
                in_doubles(source + commutator + commutator.conj().T - self.decay * solution), 1e-3
            )
            size = np.abs(correction).max()
            if not self._goal * np.abs(solution).max() < size < previous / 3:
                if not size <= 1e-4 * np.abs(solution).max():
                    raise Declined("the refinement did not converge")
                # The jitter keeps the two from sharing the rounding errors of what is computed from them.
                jitter = np.random.default_rng(0).uniform(-2, 2, solution.shape) * np.finfo(solution.dtype).eps
                return solution + correction, solution + solution * (jitter + jitter.T)
            solution, previous = solution + correction, size

    def solve(self, source: Array) -> tuple[Array, Array]:
        """G after and before its last correction. What follows from the two differs by about its own error."""
        with progress(f"Few-particle equations of dimension {len(source):,}") as task:
            if len(source) > _DIRECT_DIMENSION:
                try:
                    return self._refined(self._iterative(task), source)
                except Declined:
                    if len(source) > _RESCUE_DIMENSION:
                        raise
            return self._refined(self._direct(task), source)
