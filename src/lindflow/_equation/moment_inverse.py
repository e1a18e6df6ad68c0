"""Approximate inverses of the equation in `quadratic`, and whether its solutions grow.

As in `inverse`, a Lyapunov solver does all but the term by which dephasing feeds each site from its own moments. Those
local moments y solve y − Φ y = (what the source gives alone). For bosons Φ keeps them positive, so the equation is
stable exactly if the Lyapunov equation is, and y − Φ y = 1 has a positive solution.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from lindflow._equation.cascade import cascade_inverse, may_cascade
from lindflow._equation.eigenmodes import eigenmodes
from lindflow._equation.estimates import Declined
from lindflow._equation.inverse import LARGE, Inverse
from lindflow._equation.quadratic import Equation, Moments, from_quadratures, in_quadratures
from lindflow._errors import UnstableError
from lindflow._kernels.blas import blas_threads
from lindflow._kernels.dense.drift import Doubling, DriftSolver
from lindflow._kernels.dense.krylov import RecyclingSolver
from lindflow._kernels.dense.products import abs2, single
from lindflow._lazy import lazy
from lindflow._limits import fits_in_memory
from lindflow._progress import Task
from lindflow._types import EPS, Array, Matrix

_MOST_KRYLOV_STEPS = 600
_WORST_CONDITION = 1e4
_ROUGH_TOLERANCE = 1e-4  # what single precision can meet
_MOST_FLIGHTS = 1e12  # dephasing events before a particle leaves
_MOST_ROUGH_FLIGHTS = 1e4  # each adds to the rounding of single precision
MomentSolver = Callable[[Moments, float], Moments]


class Unresolved(Declined):
    """Some mode decays too slowly for double precision, or not at all."""


class _Grows(Exception):
    pass


def unstable(rate: float) -> UnstableError:
    how = (
        f"make the populations grow at the rate {rate:.3g}" if rate > 0 else "are at the threshold, or a hair beyond it"
    )
    return UnstableError(f"There is no steady state: gain or pairing {how}. Add loss, or follow it with lf.evolve.")


class MomentInverse:
    """Gives the moments that stand still when S and −i s Δ are replaced by any source."""

    def __init__(self, equation: Equation, solver: DriftSolver, task: Task) -> None:
        network = equation.network
        self.solver, self._task, self._sign = solver, task, network.exchange_sign
        self._size, self._is_real = network.size, solver.size > network.size
        self._sites = np.flatnonzero(network.dephasing)
        self._rates = network.dephasing[self._sites]
        self._parts = 3 if self._is_real and self._sign > 0 else 1  # n, and for bosons Re M and Im M
        may_grow = self._sign > 0 and not equation.is_passive
        if solver.grows and may_grow:
            raise _Grows
        if solver.grows or not solver.resolved:
            raise Unresolved("some modes decay too slowly for double precision")
        self._is_tame = True  # whether single precision will do for a few digits
        if len(self._sites):
            self._rough = self._rough_feedback(self._returns_of_flights())
            flights = np.abs(self._rough(self._padded(np.ones(len(self._sites))))).max()
            self._is_tame = flights < _MOST_ROUGH_FLIGHTS and not (may_grow or self._is_real or solver.is_graded)
            last_steps = partial(self._apply, roughly=True) if self._is_tame else None
            self._krylov = RecyclingSolver(self._apply, self._parts * len(self._sites), _MOST_KRYLOV_STEPS, last_steps)
            self._check_feedback(may_grow)

    def _scattered(self, local: Array) -> Matrix:
        """The source that dephasing makes of local moments."""
        import scipy.sparse

        feed = local.reshape(self._parts, -1) * self._rates
        if not self._is_real:
            return np.bincount(self._sites, feed[0], self._size)
        x, p = self._sites, self._sites + self._size
        if self._sign < 0:
            values, places = [feed[0], -feed[0]], ([x, p], [p, x])
        else:
            values, places = [feed[0] - feed[1], feed[0] + feed[1], -feed[2], -feed[2]], ([x, p, x, p], [x, p, p, x])
        entries = np.concatenate(values), tuple(map(np.concatenate, places))
        return scipy.sparse.csr_array(entries, shape=(2 * self._size,) * 2)

    def _local(self, solver: DriftSolver, solution: Array) -> Array:
        x, p = self._sites, self._sites + self._size
        if not self._is_real:
            return solver.diagonal(solution)[x]
        if self._sign < 0:
            return solver.entries(solution, x, p)
        xx, pp, xp = np.split(solver.entries(solution, np.concatenate([x, p, x]), np.concatenate([x, p, p])), 3)
        return np.concatenate([(xx + pp) / 2, (xx - pp) / 2, xp])

    def _returned(self, local: Array, roughly: bool = False) -> Array:
        """Φ y."""
        self._task.advance()
        solver, source = self._in_single if roughly else self.solver, self._scattered(local)
        return self._local(solver, solver.solve(source if solver is self.solver else single(source)))

    def _padded(self, populations: Array) -> Array:
        return np.concatenate([populations, np.zeros((self._parts - 1) * len(populations))])

    def _returns_of_flights(self) -> Array:
        """The populations that unit sources on the sites leave, very roughly, from flights of a few lengths."""
        count = len(self._sites)
        rows = np.concatenate([self._sites, self._sites + self._size]) if self._is_real else self._sites
        returns = np.zeros((count, count))
        for weight, flight in self.solver.flights(float(self._rates.sum() / self._size), rows):
            if self._is_real:
                (xx, xp), (px, pp) = flight.reshape(2, count, 2, count).swapaxes(1, 2)
                returns += weight * ((xx**2 + xp**2 + px**2 + pp**2) / 2 if self._sign > 0 else xx * pp - xp * px)
            else:
                returns += weight * abs2(flight)
        return returns

    def _rough_feedback(self, returns: Array) -> Callable[[Array], Array]:
        """Solves y − Φ y = b roughly. It is made exact for a flat profile."""
        from scipy.linalg import lu_factor, lu_solve

        count, known = len(self._sites), len(returns)
        returns *= np.tile(self._rates, known // count)
        exact, populations = self._returned(self._padded(np.ones(count)))[:count], returns[:count, :count]
        if self.solver.is_graded and (self._sign > 0 or not self._is_real):
            populations *= (exact / populations.sum(axis=1))[:, None]
        else:
            populations[np.diag_indices(count)] += exact - populations.sum(axis=1)
        balance = np.eye(known) * (1 + 16 * EPS) - returns
        if not np.isfinite(balance).all():
            raise Declined("the populations overflow")
        with blas_threads(1):  # SciPy's threads would fight NumPy's, which keep spinning between products
            factors = lu_factor(balance.T, check_finite=False)
        return lambda local: np.append(lu_solve(factors, local[:known], trans=1, check_finite=False), local[known:])

    def _apply(self, local: Array, scale: Array | float = 1.0, roughly: bool = False) -> Array:
        local = local * scale
        return self._rough(local - self._returned(local, roughly)) / scale

    def _feedback(self, unscattered: Array, tolerance: float) -> Array:
        krylov, scale = self._krylov, np.ones(len(unscattered))
        if self.solver.is_graded:  # each site is measured against about what it will come to
            sizes = np.abs(unscattered).reshape(self._parts, -1).sum(axis=0)
            expected = np.abs(self._rough(self._padded(sizes))[: len(sizes)])
            scale = np.tile(np.maximum(expected, sizes) + 1e-300, self._parts)
            krylov = RecyclingSolver(partial(self._apply, scale=scale), len(scale), _MOST_KRYLOV_STEPS)
        local = krylov.solve(self._rough(unscattered) / scale, tolerance)
        if local is None:
            raise Unresolved(f"the populations did not converge in {_MOST_KRYLOV_STEPS} steps")
        return local * scale

    def _least(self, local: Array) -> Array:
        """The smaller eigenvalue of each site's moments."""
        parts = local.reshape(self._parts, -1)
        return parts[0] - np.hypot(parts[1], parts[2]) if self._parts > 1 else parts[0]

    def _check_feedback(self, may_grow: bool) -> None:
        """A bottleneck that rounding has closed would pass any test of the residual."""
        feed = self._padded(np.random.default_rng(0).uniform(1, 2, len(self._sites)))  # no symmetry can hide from it
        if not (may_grow or self._is_real) and np.abs(self._rough(feed)).max() < 1e-4 * _MOST_FLIGHTS:
            return
        if may_grow and self.solver.is_graded:
            feed = self._padded(np.abs(self._rough(feed)[: len(self._sites)]) + 1)
        for tolerance in (1e-5, 1e-10, 1e-14):
            local = self._feedback(feed, tolerance)
            sizes = np.tile(feed[: len(self._sites)], self._parts)
            if not np.abs(local / sizes).max() < _MOST_FLIGHTS:
                break
            if np.abs((local - self._returned(local) - feed) / sizes).max() < 0.2:
                if may_grow and not self._least(local).min() > 0:
                    raise _Grows
                return
        raise Unresolved("some modes fill too slowly for double precision")

    @lazy
    def _in_single(self) -> DriftSolver:
        return self.solver.rough() if self.solver.size >= LARGE else self.solver

    def _scale_in_single(self, source: Array) -> float | None:
        """None where single precision will not do. A graded solver would pass over faint rows without a trace."""
        if not self._is_tame:
            return None
        rows = np.abs(source).max(axis=1)
        is_steep = self.solver.is_graded and rows.min() < 1e-6 * rows.max()
        return None if is_steep or self._in_single is self.solver else float(rows.max()) or 1.0

    def _solved(self, solver: DriftSolver, source: Matrix, tolerance: float) -> Array:
        solution = solver.solve(source)
        if len(self._sites):
            scattered = self._scattered(self._feedback(self._local(solver, solution), tolerance))
            solution += solver.solve(scattered if solver is self.solver else single(scattered))
        return solver.to_sites(solution)

    def __call__(self, source: Moments, tolerance: float) -> Moments:
        from scipy.sparse import csr_array

        self._task.advance()
        matrix = in_quadratures(source, self._sign) if self._is_real else source.normal
        if tolerance >= _ROUGH_TOLERANCE and (scale := self._scale_in_single(matrix)):
            solution = self._solved(self._in_single, single(matrix / scale), tolerance).astype(matrix.dtype) * scale
        else:
            is_sparse = len(matrix) >= LARGE and np.count_nonzero(matrix) < matrix.size / 20
            solution = self._solved(self.solver, csr_array(matrix) if is_sparse else matrix, tolerance)
        return from_quadratures(solution, self._sign) if self._is_real else Moments(solution)


def _growth_rate(equation: Equation, solver: DriftSolver, task: Task) -> float:
    """To three digits: the least uniform loss that makes the equation stable."""
    if not (equation.network.is_dephased or solver.is_graded):
        return solver.growth
    high = 2.02 * float(abs(equation.drift(equation.network.centre)).sum(axis=0).max())
    low = high * 1e-13
    while high > 1.0005 * low:
        middle = math.sqrt(low * high)
        try:
            MomentInverse(equation, solver.shifted(middle), task)
            high = middle
        except _Grows:
            low = middle
        except Declined:
            return middle
    return high


def _is_skewed(drift: Matrix) -> bool:
    """Whether hops between neighbours in the numbering favour one way so steadily that eigenvectors will be useless."""
    forward, backward = np.abs(drift.diagonal(1)), np.abs(drift.diagonal(-1))
    steps = np.log(forward + 1e-300) - np.log(backward + 1e-300)
    return bool(drift.nnz < 20 * drift.shape[0] and np.ptp(np.cumsum([0.0, *steps])) > 2 * math.log(_WORST_CONDITION))


def inverses(equation: Equation, task: Task, with_pairs: bool = False) -> Iterator[Callable[[], MomentSolver]]:
    """Ways to make an inverse, the quickest first. Each may raise `Declined`, or `UnstableError`.

    `with_pairs` asks for M even where there is no pairing.
    """
    network, is_real = equation.network, with_pairs or equation.is_paired
    drift = cache(partial(equation.drift, network.centre, is_real))  # a dense one is dear, and the modes may do without
    parity = network.exchange_sign if is_real else 1

    def on_sites() -> MomentSolver:
        inverse = Inverse(network, task)
        return lambda source, tolerance: Moments(inverse(source.normal, tolerance))

    def around(solver: DriftSolver) -> MomentSolver:
        try:
            return MomentInverse(equation, solver, task)
        except _Grows:
            raise unstable(_growth_rate(equation, solver, task)) from None

    def by_modes() -> MomentSolver:
        try:
            modes = eigenmodes(equation, is_real)
        except np.linalg.LinAlgError:
            raise Declined("the modes are degenerate at an exceptional point") from None
        if not modes.condition <= _WORST_CONDITION:
            raise Declined("the modes are nearly parallel")
        return around(modes)

    def by_doubling() -> MomentSolver:
        side_by_side = np.arange(2 * network.size).reshape(2, -1).T.ravel() if is_real else None  # x and p of each site
        return around(Doubling(drift().toarray(), parity, task, side_by_side))

    if not (is_real or network.collectives or equation.anchor):
        yield on_sites
    else:
        if not is_real and network.is_dense and network.size >= LARGE and may_cascade(equation):
            yield partial(cascade_inverse, equation)
        if (network.is_dense and network.size > 20) or not _is_skewed(drift()):
            yield by_modes
    if fits_in_memory((1920.0 if is_real else 960.0) * network.size**2):
        yield by_doubling
