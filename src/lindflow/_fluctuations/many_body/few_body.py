"""The stationary equation of the k-particle density matrix, −i[H, G] − decay ∘ G + source = 0, for any k.

Collective baths add −(i/2) Γ to the hopping, so that the commutator becomes H G − G H†.

It is the SPDM's equation on the graph of k-particle configurations, and is solved the same way: a Lyapunov equation
for the motion between dephasing events, and Krylov steps for what those events put back. That much
is done in doubles. Refinement then gives as many digits as the residual is evaluated with.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from lindflow._equation.estimates import Declined
from lindflow._equation.rate_equations import hopping_rates, rate_equation_solver
from lindflow._fluctuations.counting.counted_baths import Counted
from lindflow._fluctuations.many_body.arithmetic import Arithmetic
from lindflow._fluctuations.many_body.sectors import Sector
from lindflow._kernels.dense.krylov import RecyclingSolver
from lindflow._kernels.dense.lyapunov import factorise
from lindflow._kernels.precision.multiprecision import rounded
from lindflow._kernels.stepping.superoperator import packed, real_superoperator, superoperator, unpacked
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._progress import Task, progress
from lindflow._types import Array, Sparse

_DIRECT_DIMENSION = 40
_RESCUE_DIMENSION = 130
_MOST_KRYLOV_STEPS = 250
Approximation = Callable[[Array, float], Array]
Tracks = Sequence[Array]
"""A matrix, and a rough copy of it. What follows from the two differs by about its own error."""


def _factorised(matrix: Sparse) -> Callable[[Array], Array]:
    try:
        return splu(matrix.tocsc()).solve
    except RuntimeError:
        raise Declined("the equations are singular within rounding") from None


class FewBodyEquation:
    def __init__(self, network: Network, sector: Sector, arithmetic: Arithmetic) -> None:
        counts, cast, baths = sector.occupations, arithmetic.cast, Counted.every_bath(network, network.exchange_sign)
        one_body = np.array(cast(network.dense()))
        damping = (baths.widened() if arithmetic.bits else baths).matrix(cast(baths.rates), network.size)
        self._gross: Array | None = None  # the size of the terms in Γ / 2, where they can cancel
        if network.collectives:
            one_body = one_body - 0.5j * np.where(np.eye(network.size, dtype=bool), 0, damping)
            gross = baths.unsigned().matrix(np.abs(baths.rates) / 2, network.size)
            self._gross = np.abs(rounded(sector.second_quantised(gross)))
        np.fill_diagonal(one_body, one_body.diagonal() - network.centre)
        self._arithmetic, self._hamiltonian = arithmetic, sector.second_quantised(one_body)
        energies = self._hamiltonian.diagonal()
        self._hop = arithmetic.multiplier(np.where(np.eye(len(energies), dtype=bool), 0, self._hamiltonian))
        losses = counts @ damping.diagonal().real
        # ½ Σ κ (n − n')², summed so that a large κ on one site cannot swamp a small one on another.
        half = np.repeat(losses[:, None] / 2, len(losses), axis=1)
        for site, rate in enumerate(cast(network.dephasing)):
            rows = np.flatnonzero(counts[:, site])
            half[rows] += np.maximum(counts[rows, site, None] - counts[:, site], 0) ** 2 * (rate / 2)
        # The energies go with the decay, where they cancel exactly on the populations.
        self._decay = half + half.T + 1j * (energies[:, None] - energies)
        hamiltonian = rounded(self._hamiltonian)
        self._doubles = hamiltonian if hamiltonian.imag.any() else hamiltonian.real, rounded(self._decay).real
        self._losses = rounded(losses).real
        self._damping = self._losses + counts**2 @ network.dephasing
        self._restored = (counts * network.dephasing) @ counts.T

    @lazy
    def _direct(self) -> Approximation:
        solve = _factorised(-real_superoperator(*self._doubles))
        return self._from_doubles(lambda source, tolerance: unpacked(solve(packed(source))))

    def _from_doubles(self, approximate: Approximation) -> Approximation:
        cast = self._arithmetic.cast  # not self, which would make a reference cycle

        def scaled(source: Array, tolerance: float) -> Array:
            source = rounded(source)
            scale = np.abs(source).max() or 1.0
            return cast(approximate(source / scale, tolerance) * scale)

        return scaled

    def _wide(self, frequency: float) -> Approximation:
        """By elimination in the full precision, for rates too far apart to be solved in doubles at all."""
        import flint

        identity = np.eye(len(self._decay), dtype=int)
        matrix = np.multiply(1j, np.kron(self._hamiltonian, identity) - np.kron(identity, self._hamiltonian.conj()))
        np.fill_diagonal(matrix, self._decay.ravel() - 1j * frequency)
        units = flint.acb_mat(np.eye(len(matrix), dtype=int).tolist())
        try:
            inverse = flint.acb_mat(matrix.tolist()).mid().solve(units, algorithm="approx").mid()
        except ZeroDivisionError:
            raise Declined("the equations are singular within rounding") from None

        def solve(source: Array, tolerance: float) -> Array:
            column = flint.acb_mat(source.reshape(-1, 1).tolist()).mid()
            return np.reshape((inverse * column).mid().entries(), source.shape)

        return solve

    @lazy
    def _wide_at_rest(self) -> Approximation:
        return self._wide(0.0)

    def _iterative(self, task: Task) -> Approximation:
        size, shift = len(self._decay), float(self._damping.min())
        hamiltonian, decay = self._doubles
        lyapunov = factorise(hamiltonian - 0.5j * np.diag(self._damping - shift), shift)
        hops, energies = scipy.sparse.coo_array(np.triu(hamiltonian, 1)), hamiltonian.diagonal().real
        if self._gross is not None:  # hops may go one way only
            hops = scipy.sparse.coo_array(np.triu(np.hypot(abs(hamiltonian), abs(hamiltonian.T)) / np.sqrt(2), 1))
        widths = np.maximum(decay[hops.row, hops.col], self._restored.diagonal().mean() / 10)
        hops.data = hopping_rates(hops.data, energies[hops.row] - energies[hops.col], widths)
        classical = rate_equation_solver(hops + hops.T, np.abs(self._losses))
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

        def fresh() -> RecyclingSolver:
            return RecyclingSolver(
                lambda x: precondition(x - packed(between_events(scattered(x)))[fed]), len(fed), _MOST_KRYLOV_STEPS
            )

        kept = None if self._arithmetic.bits else fresh()  # many digits would overfill one search space

        def solve(source: Array, tolerance: float) -> Array:
            unscattered = between_events(source)
            if (unknowns := (kept or fresh()).solve(precondition(packed(unscattered)[fed]), tolerance)) is None:
                raise Declined(f"the iteration did not converge in {_MOST_KRYLOV_STEPS} steps")
            return unscattered + between_events(scattered(unknowns))

        return self._from_doubles(solve)

    def _residual(self, source: Array, solution: Array, frequency: float | None) -> Array:
        left = self._hop(solution)
        if frequency is None:
            return source - 1j * (left - left.conj().T) - self._decay * solution
        right = self._hop(solution.conj().T).conj().T
        return source - 1j * (left - right - frequency * solution) - self._decay * solution

    def _rounding(self, source: Array, solution: Array, frequency: float | None) -> Array:
        """A sample of the rounding errors of the residual. They can repeat, so corrections alone may not show them."""
        hamiltonian, decay = self._doubles
        sizes, energies = np.abs(rounded(solution)), np.abs(hamiltonian.diagonal())
        links = np.abs(hamiltonian - np.diag(hamiltonian.diagonal()))
        hopping = Arithmetic().multiplier(links if self._gross is None else links + self._gross)
        turning = energies[:, None] + energies
        np.fill_diagonal(turning, 0.0)
        terms = hopping(sizes) + hopping(sizes.T).T + (turning + np.abs(decay) + abs(frequency or 0)) * sizes
        draws = np.random.default_rng(0).uniform(-1, 1, (2, *sizes.shape))
        sample = (terms + np.abs(rounded(source))) * np.tensordot([1, 1j], draws + np.sign(draws), 1)
        if frequency is None:
            sample = np.triu(sample, 1) + np.triu(sample, 1).conj().T + np.diag(sample.diagonal().real)
        return self._arithmetic.rounding * sample

    def _refined(self, approximate: Approximation, sources: Tracks, frequency: float | None = None) -> Tracks:
        """A `frequency` goes with an approximation whose results need not be Hermitian."""
        bits, goal, (source, rough_source) = self._arithmetic.bits, self._arithmetic.goal, sources
        solution, previous = approximate(source, 1e-13), np.inf
        largest = np.abs(rounded(solution)).max()
        while True:
            tolerance = np.clip(goal * largest / previous, 1e-12, 1e-3) if bits else 1e-3
            correction = approximate(self._residual(source, solution, frequency), tolerance)
            size = np.abs(rounded(correction)).max()
            if not goal * largest < size < previous / 3:
                break
            solution, previous = solution + correction, size
        # With digits to spare, stagnation means a slow mode that the approximation does not see.
        if not size <= (goal if bits else 1e-4) * largest:
            raise Declined("the refinement did not converge")
        disturbance = rough_source - source + self._rounding(source, solution, frequency)
        return solution + correction, solution + approximate(disturbance, 1e-3)

    def solve(self, sources: Tracks) -> Tracks:
        """G for a Hermitian source."""
        size = len(self._decay)
        with progress(f"Few-particle equations of dimension {size:,}") as task:
            if self._arithmetic.eliminates:
                return self._refined(self._wide_at_rest, sources, 0.0)
            if size > _DIRECT_DIMENSION:
                try:
                    return self._refined(self._iterative(task), sources)
                except Declined:
                    if size > _RESCUE_DIMENSION:
                        raise
            return self._refined(self._direct, sources)

    def response(self, sources: Tracks, frequency: float) -> Tracks:
        """The amplitude of G for a source that oscillates as exp(−iωt)."""
        if self._arithmetic.eliminates:
            return self._refined(self._wide(frequency), sources, frequency)
        operator = superoperator(*self._doubles)
        solve = _factorised(-1j * frequency * scipy.sparse.eye_array(operator.shape[0]) - operator)
        approximate = self._from_doubles(lambda source, tolerance: solve(source.ravel()).reshape(source.shape))
        return self._refined(approximate, sources, frequency)
