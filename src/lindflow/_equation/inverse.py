"""An approximate inverse of the SPDM equation for any network, O(L³) for each use.

Without the term diag(κ ρ_jj) the equation is a Lyapunov equation. Let P be the map from a diagonal source to the
populations of its solution. The populations then solve n − P(κ n) = (those of the source alone), which takes a few
dozen Krylov steps when preconditioned by a rate equation.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.rate_equations import classical_solver, flight_solver
from lindflow._equation.terms import effective_hamiltonian, exact_derivative, sparse_generator
from lindflow._kernels.dense.krylov import RecyclingSolver
from lindflow._kernels.dense.lyapunov import EigenLyapunov, LowRankLyapunov, Lyapunov, factorise
from lindflow._kernels.dense.products import abs2, single
from lindflow._kernels.dense.quadrature import frequency_count
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._progress import Task, interruptible
from lindflow._types import Array

_MOST_KRYLOV_STEPS = 600
LARGE = 200  # sites, from which matrix products take most of the time
_MOST_NODES = 3  # frequencies per site, which bounds their memory
_ROUGH_TOLERANCE = 1e-3  # what single precision can meet
ApproximateInverse = Callable[[Array, float], Array]


def first_tolerance(network: Network) -> float:
    """Enough for one correction to confirm the default rtol. Larger systems amplify errors more."""
    return 1e-11 if network.size <= 1500 else 1e-13


def _uniform_dephasing(network: Network) -> float:
    return float(network.dephasing.min())


def _extra_damping(network: Network, shift: float) -> Array:
    """Beyond the uniform dephasing, and without what is too faint for an approximate inverse."""
    extra = network.rates + (network.dephasing - shift)
    return extra * (extra > 1e-20 * extra.max())


def _low_rank_nodes(network: Network, width: float) -> int:
    """The frequencies that `LowRankLyapunov` takes for a spectrum of this width, or 0 where it does not pay."""
    size, shift = network.size, _uniform_dephasing(network)
    if shift == 0 or size < LARGE:
        return 0
    extra = _extra_damping(network, shift)
    nodes = frequency_count(width / 2, shift, shift + extra.max(), first_tolerance(network))
    pairs = int(np.count_nonzero(extra)) ** 2
    # Each use costs pairs × nodes × L. That is paid for by real products, or else only by a quicker start.
    affordable = size**2 / (12 if np.iscomplexobj(network.matrix) else 4)
    return nodes if 0 < pairs <= size and nodes <= _MOST_NODES * size and pairs * nodes <= affordable else 0


def _may_be_low_rank(network: Network) -> bool:
    """Gershgorin's bound can be several times too wide, so it is only asked to come close."""
    return _low_rank_nodes(network, network.spectral_width / 2) > 0


def _lyapunov(network: Network, dark: Array | None) -> Lyapunov:
    shift = _uniform_dephasing(network)
    if dark is None and _may_be_low_rank(network):
        energies, vectors = interruptible(np.linalg.eigh, network.centred())
        if _low_rank_nodes(network, energies[-1] - energies[0]):
            extra = _extra_damping(network, shift)
            sites = np.flatnonzero(extra)
            return LowRankLyapunov(energies, vectors, shift, sites, extra[sites], first_tolerance(network))
    matrix = effective_hamiltonian(network, shift)
    if dark is None:
        return factorise(matrix, shift)
    damping = 0.737 * network.spectral_width  # no round number, which a bright mode might share
    try:
        solver = EigenLyapunov(matrix - 0.5j * damping * (dark @ dark.conj().T), shift)
    except np.linalg.LinAlgError:
        raise Declined("the modes are degenerate at an exceptional point") from None
    solver.release(dark, damping, shift)
    return solver


class Inverse:
    """Gives ρ with dρ/dt = 0 when the reservoirs' feed is replaced by any Hermitian source.

    `dark` holds the dark modes as columns. The result has no weight on them.
    """

    def __init__(self, network: Network, task: Task, dark: Array | None = None) -> None:
        self._network, self._task = network, task
        self.lyapunov = _lyapunov(network, dark)
        if not self.lyapunov.resolved:
            raise Declined("some modes decay too slowly for double precision")
        self._dephased = np.flatnonzero(network.dephasing)
        self._dark_weight = np.zeros(network.size) if dark is None else abs2(dark).sum(axis=1)
        self._direct: Array | None = None
        self._flights: Callable[[Array], Array] | None = None
        self._is_large = network.size >= LARGE and dark is None
        if network.is_dephased and (response := self.lyapunov.response(self._dephased)) is not None:
            self._direct = np.eye(len(response)) - response * network.dephasing[self._dephased]
        elif network.is_dephased:
            self._flights = flight_solver(network, self.lyapunov, self._dephased) if self._is_large else None
            rough = None if self._flights is None else partial(self._apply, rough=True)
            self._krylov = RecyclingSolver(self._apply, len(self._dephased), _MOST_KRYLOV_STEPS, rough)
        self._is_checked = False

    @staticmethod
    def cost(network: Network) -> float:
        """Of one refined solution. Damping on many sites needs a general eigensolver, which takes most of the time."""
        size, solves = float(network.size), 2 if network.is_dephased else 1
        if network.is_dense and not np.iscomplexobj(network.matrix) and _may_be_low_rank(network):
            solves = 1
        cubic = 1e-9 * solves if network.is_dephased else 5e-10
        is_patchy = 6 * np.count_nonzero(network.damping - _uniform_dephasing(network)) > size
        return 1e-3 + 1e-6 * solves * size**2 + (cubic + 3e-9 * bool(is_patchy)) * size**3

    @staticmethod
    def memory(network: Network) -> float:
        size, nodes = float(network.size), _low_rank_nodes(network, network.spectral_width)
        if not nodes:
            return (250.0 if _may_be_low_rank(network) else 200.0) * size**2
        return (180.0 if np.iscomplexobj(network.matrix) else 140.0) * size**2 + 24.0 * nodes * size

    def _scattered(self, populations: Array) -> Array:
        """κ n as a source on all sites, from the populations of the dephased ones."""
        source = np.zeros(self._network.size)
        source[self._dephased] = self._network.dephasing[self._dephased] * populations
        return source

    @lazy
    def _classical(self) -> Callable[[Array], Array]:
        return classical_solver(self._network, self._network.rates + self._network.spectral_width * self._dark_weight)

    @lazy
    def rough(self) -> Lyapunov:
        """The same in single precision, where that pays and is safe."""
        return self.lyapunov.rough() if self._is_large else self.lyapunov

    def _populations(self, source: Array, rough: bool) -> Array:
        """Those that a diagonal source gives before any dephasing event."""
        if not rough or self.rough is self.lyapunov:
            return self.lyapunov.populations(source)
        scale = np.abs(source).max() or 1.0
        return scale * self.rough.populations(single(source / scale))

    def _precondition(self, populations: Array) -> Array:
        if self._flights is not None:
            return self._flights(populations)
        return populations + self._classical(self._scattered(populations))[self._dephased]

    def _apply(self, populations: Array, rough: bool = False) -> Array:
        self._task.advance()
        return self._precondition(populations - self._populations(self._scattered(populations), rough)[self._dephased])

    def _feedback(self, unscattered: Array, tolerance: float) -> Array:
        """The populations of the dephased sites, from those that the source gives before any dephasing event."""
        if self._direct is not None:
            try:
                return np.linalg.solve(self._direct, unscattered[self._dephased])
            except np.linalg.LinAlgError:
                raise Declined("the populations relax too slowly for double precision") from None
        populations = self._krylov.solve(self._precondition(unscattered[self._dephased]), tolerance)
        if populations is None:
            raise Declined(f"the populations did not converge in {_MOST_KRYLOV_STEPS} steps")
        return populations

    def __call__(self, source: Array, tolerance: float) -> Array:
        self._task.advance()
        if not self._is_checked:
            self._require_equilibrium()
        if (
            tolerance < _ROUGH_TOLERANCE
            or self.rough is self.lyapunov
            or (self._network.is_dephased and self._flights is None)
        ):
            return self._solved(self.lyapunov, source, tolerance, np.asarray)
        scale = float(np.abs(source).max()) or 1.0
        return self._solved(self.rough, single(source / scale), tolerance, single).astype(complex) * scale

    def _solved(self, lyapunov: Lyapunov, source: Array, tolerance: float, cast: Callable[[Array], Array]) -> Array:
        if not self._network.is_dephased:
            return lyapunov.to_sites(lyapunov.solve(source))
        if source.ndim == 1:
            populations = self._feedback(lyapunov.populations(source), tolerance)
            return lyapunov.to_sites(lyapunov.solve(source + cast(self._scattered(populations))))
        solution = lyapunov.solve(source)
        solution += lyapunov.solve(cast(self._scattered(self._feedback(lyapunov.diagonal(solution), tolerance))))
        return lyapunov.to_sites(solution)

    def _require_equilibrium(self) -> None:
        """Full reservoirs must fill every mode. One that rounding has cut off would pass any test of the residual."""
        self._is_checked, network = True, self._network
        if self._flights is not None:  # they have ruled out a bottleneck between dephasing events
            if isinstance(self.lyapunov, LowRankLyapunov):
                return
            populations = self.lyapunov.populations(network.damping)
        else:
            populations = self.lyapunov.populations(network.rates)
            if network.is_dephased:
                populations += self.lyapunov.populations(
                    self._scattered(self._feedback(populations, 1e-3 / network.size))
                )
        if not np.abs(populations + self._dark_weight - 1).sum() < 0.2:
            raise Declined("some modes fill too slowly for double precision")


class SparseInverse:
    """The same by elimination on the L² unknowns. That is slower, but rates of very different sizes do not upset it."""

    def __init__(self, network: Network) -> None:
        from scipy.sparse.linalg import splu

        try:
            self._factors = splu(-sparse_generator(network))
        except RuntimeError:
            raise Declined("the equation is singular within rounding") from None
        # −𝓛⁻¹ keeps matrices positive, so a small residual for the identity shows that no slow mode was missed.
        identity = np.eye(network.size, dtype=complex)
        if not np.abs(exact_derivative(network, self(identity, 0.0)) + identity).sum(axis=0).max() < 0.5:
            raise Declined("some modes fill too slowly for double precision")

    @staticmethod
    def cost(network: Network) -> float:
        neighbours = max(1.0, network.bond_count / network.size)
        return min(4e-8 * network.size**3 * neighbours**9, 3e-10 * float(network.size) ** 6)

    def __call__(self, source: Array, tolerance: float) -> Array:
        from lindflow._kernels.stepping.superoperator import packed, unpacked

        return unpacked(self._factors.solve(packed(np.diag(source) if source.ndim == 1 else source)))
