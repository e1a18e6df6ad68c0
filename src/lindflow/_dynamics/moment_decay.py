"""The slowest decay of the second moments, with dephasing and with collective baths, gain or pairing.

They obey dX/dt = −i(A X − X A†) + F ∘ X for X_pq = ⟨Ψ†_q Ψ_p⟩, with the A of `effective` and dephasing's feedback F.
That keeps X positive, so the slowest decay is a real eigenvalue with a positive X. Only paired fermions escape this:
their X is odd under the exchange of a and a†, which no positive matrix is.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from lindflow._dynamics.effective import Effective
from lindflow._dynamics.eigenmodes import ZERO, balanced, balancing
from lindflow._dynamics.eigenproblem import CANCELLED, Eigenproblem, within_blocks
from lindflow._dynamics.slowest_mode import Flow, longest_lifetime
from lindflow._equation.arithmetic import Numbers, like, total
from lindflow._equation.estimates import PATIENCE_SECONDS, Declined
from lindflow._equation.moment_inverse import MomentSolver, inverses
from lindflow._equation.quadratic import Equation, Moments
from lindflow._equation.terms import adjoint
from lindflow._errors import AccuracyError
from lindflow._kernels.precision.twofold import Twofold
from lindflow._limits import require_memory, require_time
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._progress import Task, progress
from lindflow._types import EPS, Array, Sparse

_FEW, _MANY = 100, 1600  # moments, up to which all eigenvalues are the first choice, and the last
_MOST_SHIFTS = 60


class _Moments:
    def __init__(self, network: Network, rtol: float, task: Task) -> None:
        self.network, self.rtol, self.task, self.is_paired = network, rtol, task, Term.PAIRING in network.terms
        self.effective = Effective.of(network, self.is_paired)
        self.matrix, self.size = self.effective.dense(ZERO), self.effective.size
        self.blocks = self.matrix * within_blocks(self.matrix.high)  # which give the same rates
        self.feedback = np.diag(network.dephasing)
        if self.is_paired:
            self.feedback = np.kron([[1, -1], [-1, 1]], self.feedback)
        # X_pq = ± X_q'p', where ' exchanges a and a†. So half of the elements are enough.
        rows, columns = np.divmod(numbers := np.arange(self.size**2), self.size)
        self.mirrors = (columns + network.size) % self.size * self.size + (rows + network.size) % self.size
        self.sign = network.exchange_sign if self.is_paired else 0
        self.kept = np.flatnonzero((numbers < self.mirrors + (self.sign > 0)) | (not self.is_paired))

    def dense(self, zero: Numbers) -> Numbers:
        """i times the generator, on the elements that are kept."""
        matrix, (p, q) = self.effective.dense(zero), np.divmod(self.kept[:, None], self.size)

        def block(places: Array, weights: Array) -> Numbers:
            r, s = np.divmod(places[None], self.size)
            fed = like(zero, 1j * self.feedback[p, q] * (q == s) * (p == r) * weights)
            return (
                matrix[p, r] * like(zero, (q == s) * weights)
                - matrix[q, s].conj() * like(zero, (p == r) * weights)
                + fed
            )

        mirrors = self.mirrors[self.kept]
        return block(self.kept, np.ones(len(mirrors))) + block(mirrors, 1.0 * self.sign * (mirrors != self.kept))

    def generator(self, matrix: Array) -> Sparse:
        from scipy.sparse import csr_array, diags_array, eye_array, kron

        drift, identity = csr_array(-1j * matrix), eye_array(self.size)
        return kron(drift, identity, "csr") + kron(identity, drift.conj(), "csr") + diags_array(self.feedback.ravel())

    def derivative(self, matrix: Twofold, shift: float, high: Array, low: Array) -> Array:
        from scipy.sparse import csr_array

        exact = Twofold(high, low)
        half = total([(csr_array(-1j * matrix.high), exact), (csr_array(-1j * matrix.low), exact)])
        return (half + half.conj().T + exact * self.feedback + exact * np.array(shift)).high


def _by_all_eigenvalues(moments: _Moments) -> float:
    problem, network = Eigenproblem(moments.dense, moments.rtol), moments.network
    may_cancel = Term.GAIN in network.terms or moments.sign > 0
    for energies, errors in problem.estimates():
        low, high = (-energies.imag - errors).min(), (-energies.imag + errors).min()
        if max(abs(low), abs(high)) <= CANCELLED * problem.scale * may_cancel:
            return 0.0
        if high - low <= moments.rtol * abs(low):
            return float(low + high) / 2 if may_cancel or low > 0 else 0.0
    raise Declined("high precision would take too long")


def _by_inverse(moments: _Moments, way: int) -> float:
    """With the inverses that give steady states."""
    size = moments.network.size

    def flow(network: Network, matrix: Twofold) -> Flow:
        makers = list(inverses(Equation(network), moments.task))
        if way >= len(makers):
            raise Declined("there is no other inverse")
        return Flow(moments.size, partial(moments.derivative, matrix, 0.0), partial(solved, makers[way]()))

    def solved(inverse: MomentSolver, source: Array, tolerance: float) -> Array:
        if not moments.is_paired:
            return inverse(Moments(source + 0j), tolerance).normal
        even = (source + source.ravel()[moments.mirrors].reshape(source.shape)) / 2
        normal, pairs = inverse(Moments(even[:size, :size], even[:size, size:]), tolerance)
        assert pairs is not None
        return np.block([[normal, pairs], [pairs.conj(), normal.T]])

    sides = (moments.network, moments.matrix), (adjoint(moments.network), moments.matrix.T)
    return 1 / longest_lifetime([flow(*side) for side in sides], moments.rtol)


def _is_positive(matrix: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def _solved(factors: Any, side: str, source: Array, tolerance: float = 0.0) -> Array:
    solution = factors.solve(source.ravel() + 0j, side).reshape(source.shape)
    return (solution + solution.conj().T) / 2


def _by_shifts(moments: _Moments) -> float:
    """For a sparse A, whose slowest modes may crowd together and be far from normal.

    A uniform gain, raised as long as the stationary X stays positive, brings the slowest mode near to standing still.
    Meanwhile the sites are rescaled so that its left and right eigenvectors look alike.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    exponents, identity, rtol = balancing(moments.blocks.high), np.eye(moments.size), moments.rtol
    safe, shift = -2.1 * moments.effective.norm, 0.0
    for _ in range(_MOST_SHIFTS):
        moments.task.advance()
        matrix = balanced(moments.blocks, exponents)
        try:
            generator = moments.generator(matrix.high) + shift * eye_array(identity.size)
            factors = splu(-generator.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:
            factors = None
        if factors is None or not _is_positive(right := _solved(factors, "N", identity)):
            shift = (safe + shift) / 2
            continue
        safe, left = shift, identity
        for _ in range(6):
            before, left = right / np.abs(right).max(), _solved(factors, "T", left / np.abs(left).max())
            right = _solved(factors, "N", before)
        lifetime = float(np.sum(left * right).real / np.sum(left * before).real)
        skew = np.log2(np.abs(right.diagonal() / left.diagonal())) / 4
        overlap = np.sum(left * right).real / np.linalg.norm(left) / np.linalg.norm(right)
        if not (lifetime > 0 and np.isfinite(skew).all()):
            break
        if np.abs(right / lifetime - before).max() < 1e-4 and (overlap > 1e-2 or np.ptp(skew) < 3):
            sides = (matrix, "N"), (matrix.T, "T")
            flows = [
                Flow(moments.size, partial(moments.derivative, own, shift), partial(_solved, factors, side))
                for own, side in sides
            ]
            rest = 1 / longest_lifetime(flows, tolerance := rtol / 10)
            if tolerance * rest <= rtol * abs(shift + rest):
                return shift + rest
        exponents, shift = exponents + np.round(skew - skew.mean()).astype(int), shift + 0.9 / lifetime
    raise Declined("the slowest mode was not isolated")


def _by_propagation(moments: _Moments) -> float:
    """For paired fermions, whose slowest mode may oscillate: it is the largest eigenvalue of a stretch of the flow."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    count, matrix = len(moments.kept), balanced(moments.blocks, balancing(moments.blocks.high)).high
    places = np.concatenate([moments.kept, moments.mirrors[moments.kept]]), np.tile(np.arange(count), 2)
    odd = csr_array((np.repeat([1.0, -1.0], count), places), shape=(moments.size**2, count))
    generator = (moments.generator(matrix)[moments.kept] @ odd).tocsr()
    norm = float(abs(generator).sum(axis=0).max())
    allowance = iter(range(int(PATIENCE_SECONDS / 160 / (1e-5 + 4e-9 * generator.nnz))))

    def flown(step: Sparse, vector: Array) -> Array:
        if next(allowance, None) is None:
            raise Declined("the slowest modes crowd together")
        for _ in range(8):  # any polynomial has the same eigenvectors, and this one orders them as the flow does
            term = vector
            for order in range(1, 21):
                vector = vector + (term := step @ term / order)
        return vector

    def slowest(side: Sparse) -> tuple[Array, Array]:
        operator = LinearOperator(side.shape, partial(flown, side * (3 / norm)), dtype=complex)
        start = np.random.default_rng(0).normal(size=count) + 0j
        try:
            vectors = eigs(operator, 4, v0=start, ncv=40, tol=max(1e-5 * moments.rtol, 4 * EPS))[1]
        except ArpackError:
            raise Declined("Arnoldi's iteration did not converge") from None
        return np.vecdot(vectors.T, (side @ vectors).T), vectors

    (values, rights), (others, lefts) = slowest(generator), slowest(generator.T.tocsr())
    value, right = values[best := values.real.argmax()], rights[:, best]
    left = lefts[:, np.abs(right @ lefts).argmax()]
    error = (np.linalg.norm(generator @ right - value * right) + 4 * EPS * norm) / abs(left @ right)
    if not max(error, abs(value.real - others.real.max())) <= -moments.rtol * value.real:
        raise Declined("the slowest mode is lost in rounding")
    return -float(value.real)


def _methods(moments: _Moments) -> Iterator[Callable[[_Moments], float]]:
    count, entries = len(moments.kept), moments.effective.rounded.tocoo()
    if count <= _FEW:
        yield _by_all_eigenvalues
    if moments.sign < 0:
        yield _by_propagation
    else:
        # Where a few bonds cut the system in two, the factors of the generator stay sparse.
        sites = moments.network.size
        band = (1 + moments.is_paired) * max(1, np.abs(entries.row % sites - entries.col % sites).max(initial=0))
        seconds = 5e-8 * (moments.size * float(band)) ** 3
        is_narrow = entries.nnz < 12 * moments.size and seconds < PATIENCE_SECONDS / 10
        yield from [_by_shifts] * is_narrow
        yield from (partial(_by_inverse, way=way) for way in range(2))
    if _FEW < count <= _MANY:
        yield _by_all_eigenvalues


def slowest_moment_rate(network: Network, rtol: float, is_dark: bool) -> float:
    """Negative if the moments grow. With `is_dark` it is known not to be positive."""
    job, size = (
        f"The relaxation time of {network.size:,} dephased sites",
        network.size * (1 + (Term.PAIRING in network.terms)),
    )
    require_memory(1500.0 * size**2, job)
    require_time(1e-6 * size**3, job, "Use fewer sites.")
    with progress("Relaxation time") as task, np.errstate(all="ignore"):
        moments = _Moments(network, rtol, task)
        for method in _methods(moments):
            with suppress(Declined):
                if math.isfinite(rate := method(moments)):
                    return rate * (not is_dark or rate < -1e-10 * moments.effective.norm)
    raise AccuracyError(
        f"{job} cannot be found to rtol = {rtol:g}: it is too long beside the fastest time scale, or the system is too "
        "near an exceptional point."
    )
