"""Solvers of B X + X B† = S for many S, where B need not be stable, and may be far from normal.

A real B takes real sources, all symmetric (`parity` 1) or all antisymmetric (−1). A source may be sparse or diagonal.
"""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np

from lindflow._kernels.dense.banded import add_congruence, banded_product, flushed
from lindflow._kernels.dense.lyapunov import Lyapunov
from lindflow._kernels.dense.products import hermitian_product, product, single
from lindflow._kernels.threads import slices
from lindflow._lazy import lazy
from lindflow._progress import Task, interruptible
from lindflow._types import EPS, Array, Matrix

FLIGHTS = (0.231, 0.878, 2.27)  # the sextiles 1, 3 and 5 of an exponential law, scaled to its second moment
_WORST_ROUGH_CONDITION = 100.0
_MOST_DOUBLINGS = 50
_MOST_ROUGH_DOUBLINGS = 16  # each may double what single precision has lost before it
_SPENT = 1e-10  # a power with no larger entry proves that the sum converges
_NEGLIGIBLE = 1e-150  # so that no product of two entries is subnormal
_ROUGH_CUT = 1e-7  # of the entries of a power
_FLIGHTS_PER_DOUBLING = 4
_ROWS_IN_CACHE = 16


def _sandwiched(basis: Array, source: Matrix, parity: int) -> Array:
    """basis @ source @ basis†."""
    if source.ndim == 1:
        used = np.flatnonzero(source)
        return hermitian_product(basis[:, used] * source[used], basis[:, used])
    if isinstance(source, np.ndarray):
        return hermitian_product(product(basis, source), basis, parity)
    used = np.unique(source.indices)
    return hermitian_product(basis @ source[:, used], basis[:, used], parity)


def _real_if_it_is(matrix: Array) -> Array:
    return matrix if not np.iscomplexobj(matrix) or matrix.imag.any() else matrix.real.copy()


def _real_gauge(matrix: Array) -> Array | None:
    """Powers g of i that make g* matrix g real, if the bonds between neighbours in the numbering reveal any."""
    bonds = np.where(matrix.diagonal(1) != 0, matrix.diagonal(1), matrix.diagonal(-1))
    gauge = np.array([1, 1j])[np.cumsum([0, *(bonds.real == 0)]) % 2]
    return None if (gauge.conj()[:, None] * matrix * gauge).imag.any() else gauge


class DriftSolver(Lyapunov):
    size: int
    grows: bool
    growth: float  # the rate at which X grows, if the solver knows it
    is_graded = False  # whether small elements of X keep their digits

    @abstractmethod
    def shifted(self, loss: float) -> Self:
        """For B + loss / 2."""

    @abstractmethod
    def flights(self, rate: float, rows: Array) -> Iterator[tuple[float, Array]]:
        """Weights and blocks of exp(−B t), a rough rule for ∫ dt of their squares, which decay at about this rate."""

    def entries(self, solution: Array, rows: Array, columns: Array) -> Array:
        distinct, places = np.unique(rows, return_inverse=True)
        half = self.basis[distinct] @ solution
        pieces = slices(len(rows), 64)  # which stay in the cache
        return np.concatenate([np.vecdot(self.basis[columns[piece]], half[places[piece]]) for piece in pieces])


class Modes(DriftSolver):
    """B = V diag(rates) V⁻¹."""

    def __init__(self, rates: Array, basis: Array, inverse: Array, parity: int) -> None:
        self.size, self.basis, self.inverse, self._parity = len(rates), np.ascontiguousarray(basis), inverse, parity
        self.condition = float(np.sqrt(np.vecdot(inverse, inverse).real.max()))
        self._set_rates(rates)

    def _set_rates(self, rates: Array) -> None:
        vars(self).pop("_lifetimes", None)
        resolution = 20 * EPS * self.condition * np.abs(rates).max()
        self.rates, self.growth = rates, -2 * float(rates.real.min())
        self.grows, self.resolved = self.growth > 1e3 * resolution, self.growth < -resolution

    def shifted(self, loss: float) -> Self:
        twin = copy.copy(self)
        Modes._set_rates(twin, self.rates + loss / 2)
        return twin

    def rough(self) -> Self:
        if self.condition > _WORST_ROUGH_CONDITION or not 1e-8 < np.abs(self.rates).max() < 1e8:
            return self
        return self._in_single("basis", "inverse")

    @property
    @abstractmethod
    def rotations(self) -> tuple[Array, Array, Array]:
        """Among the real columns of the basis, B takes column j to own_j times itself plus cross_j times partner_j."""

    @abstractmethod
    def divided(self, source: Array) -> Array:
        """The solution, in place of a source that is in the basis of the modes already."""

    def pooled(self, values: Array) -> Array:
        """One for each column, added up over the columns that make a mode."""
        return values

    def solve(self, source: Matrix) -> Array:
        return self.divided(_sandwiched(self.inverse, source, self._parity))

    @abstractmethod
    def _flown(self, rows: Array, factors: Array) -> Array:
        """These rows of the basis, after each mode has been multiplied by its factor."""

    def flights(self, rate: float, rows: Array) -> Iterator[tuple[float, Array]]:
        inverse = single(self.inverse[:, rows])
        for flight in FLIGHTS:
            factors = np.exp(flight * (0.5 - self.rates / rate))
            yield 1 / (rate * len(FLIGHTS)), single(self._flown(rows, factors)) @ inverse

    def to_sites(self, solution: Array) -> Array:
        return _sandwiched(self.basis, solution, self._parity)


class ComplexModes(Modes):
    def __init__(self, energies: Array, basis: Array, inverse: Array) -> None:
        """Of −i B."""
        super().__init__(1j * energies, basis, inverse, 1)

    @lazy
    def _lifetimes(self) -> Array:
        return 1 / (self.rates[:, None] + self.rates.conj())

    def _flown(self, rows: Array, factors: Array) -> Array:
        return self.basis[rows] * factors

    @property
    def rotations(self) -> tuple[Array, Array, Array]:
        return np.repeat(self.rates.real, 2), np.outer(self.rates.imag, [-1, 1]).ravel(), np.arange(2 * self.size) ^ 1

    def divided(self, source: Array) -> Array:
        source *= self._lifetimes
        return source


class RealModes(Modes):
    """The basis holds the real and the imaginary parts of the modes of a real B, so that all products are real."""

    def __init__(self, pairs: Array, lone: Array, basis: Array, inverse: Array | None, parity: int) -> None:
        """The rates of one mode in each conjugate pair, and the real ones. It takes over the matrices."""
        self._first, self._second = slice(len(pairs)), slice(len(pairs), 2 * len(pairs))
        self._partners = np.r_[self._second, self._first, 2 * len(pairs) : len(basis)]
        probe = np.cos(np.arange(len(basis)) ** 2.0)
        if inverse is None or not np.abs(inverse @ (basis @ probe) - probe).max() < 1e-7:  # as with twin modes
            inverse = interruptible(np.linalg.inv, basis)
        squares = np.einsum("ia,ia->a", basis, basis)
        norms = np.sqrt(np.where(np.arange(len(basis)) < self._second.stop, self.pooled(squares), squares))
        basis /= norms
        inverse *= norms[:, None]
        super().__init__(np.concatenate([pairs, pairs.conj(), lone]).astype(complex), basis, inverse, parity)

    @classmethod
    def of(cls, rates: Array, vectors: Array, parity: int) -> Self:
        """From what LAPACK gives."""
        pairs, lone = rates.imag > 0, rates.imag == 0
        basis = np.hstack([vectors.real[:, pairs], vectors.imag[:, pairs], vectors.real[:, lone]])
        return cls(rates[pairs], rates[lone], basis, None, parity)

    @lazy
    def _lifetimes(self) -> Array:
        """Without the rows of the conjugate modes, which follow from the others."""
        return 1 / (np.delete(self.rates, self._second)[:, None] + self.rates.conj())

    def _flown(self, rows: Array, factors: Array) -> Array:
        basis, turns = self.basis[rows], factors.imag[self._first]
        flown = basis * factors.real
        flown[:, self._first] -= basis[:, self._second] * turns
        flown[:, self._second] += basis[:, self._first] * turns
        return flown

    @property
    def rotations(self) -> tuple[Array, Array, Array]:
        return self.rates.real.copy(), -self.rates.imag, self._partners

    def pooled(self, values: Array) -> Array:
        return values + values[self._partners]

    def divided(self, source: Array) -> Array:
        first, second = self._first, self._second
        for piece in slices(first.stop, _ROWS_IN_CACHE):
            partners = slice(first.stop + piece.start, first.stop + piece.stop)
            rows = self._rows_divided(source[piece] - 1j * source[partners], self._lifetimes[piece])
            source[piece], source[partners] = rows.real, -rows.imag
        source[second.stop :] = self._rows_divided(source[second.stop :] + 0j, self._lifetimes[first.stop :]).real
        return source

    def _rows_divided(self, rows: Array, lifetimes: Array) -> Array:
        first, second = self._first, self._second
        turned = 1j * rows[:, second]
        rows[:, second] = rows[:, first] - turned
        rows[:, first] += turned
        rows *= lifetimes
        turned = (rows[:, second] - rows[:, first]) * 0.5j
        rows[:, first] = (rows[:, first] + rows[:, second]) / 2
        rows[:, second] = turned
        return rows


class Doubling(DriftSolver):
    """X = Σ_k C^k F S F† C^†k with Cayley's transform C of B, summed by repeated squaring.

    Every step commutes with a rescaling of the sites. So the small elements of X keep their digits where X falls off
    steeply, and where B is similar to a tame matrix only through a huge rescaling, as with non-reciprocal hopping.
    `order` is a numbering in which B is banded.
    """

    is_graded = True

    def __init__(self, drift: Array, parity: int, task: Task, order: Array | None = None) -> None:
        self.size, self._drift, self._parity, self._task = len(drift), drift, parity, task
        self._order, self._places = order, np.arange(self.size) if order is None else np.argsort(order)
        self._negligible, self._last = _NEGLIGIBLE, 0.0  # no entry below the first is kept, nor a power up to the last
        self._gauge = _real_gauge(drift) if np.iscomplexobj(drift) else None  # which saves three quarters of the work
        drift = self._inward(drift)
        pole = 1.01 * float(np.abs(drift).sum(axis=0).max()) or 1.0  # so large that elimination swaps no rows
        resolvent = flushed(_resolvent(drift, pole), self._negligible)
        self._first, self._powers = resolvent * np.sqrt(2 / pole), [np.multiply(resolvent, 2, out=resolvent)]
        self._powers[0][np.diag_indices(self.size)] -= 1
        self._sizes = [_largest(self._powers[0])]
        while _SPENT < self._sizes[-1] < 1 / _NEGLIGIBLE and len(self._powers) <= _MOST_DOUBLINGS:
            self._square()
        self.resolved, self.grows = self._sizes[-1] <= _SPENT, self._sizes[-1] >= 1 / _NEGLIGIBLE

    def _square(self) -> None:
        self._powers.append(banded_product(self._powers[-1], self._powers[-1], self._negligible))
        self._sizes.append(_largest(self._powers[-1]))
        self._task.advance()

    def _each_power(self) -> Iterator[Array]:
        """The last few matter only where X falls off steeply, so they wait until they are asked for."""
        for doubling in range(_MOST_DOUBLINGS):
            if doubling == len(self._sizes):
                self._square()
            if self._sizes[doubling] <= self._last:
                return
            yield self._powers[doubling]

    def shifted(self, loss: float) -> Self:
        drift = self._drift + loss / 2 * np.eye(self.size)
        return type(self)(drift, self._parity, self._task, self._order)

    def rough(self) -> Self:
        is_tame = max(self._sizes) < 2 and len(self._powers) <= _MOST_ROUGH_DOUBLINGS
        if not (is_tame and 1e-4 < np.abs(self._first.diagonal()).max() < 1e4):
            return self
        twin, cut, first = copy.copy(self), _ROUGH_CUT, single(self._first)
        powers = [flushed(each.astype(first.dtype), cut) for each, size in zip(self._powers, self._sizes) if size > cut]
        vars(twin).update(_powers=powers, _first=first, _negligible=cut, _last=cut)
        return twin

    def flights(self, rate: float, rows: Array) -> Iterator[tuple[float, Array]]:
        rows = self._places[rows]
        flown, stride = self._first[:, rows], 1.0
        for doubling, power in enumerate(self._each_power()):
            for step in range(_FLIGHTS_PER_DOUBLING * (1 if doubling else 2)):
                yield (0.75 * stride if doubling and not step else stride), flown[rows]
                if not (flown := banded_product(power, flown, self._negligible)).any():
                    return
            stride *= 2

    def _inward(self, matrix: Array) -> Array:
        """Into the real gauge and the banded order."""
        if self._gauge is not None and matrix.ndim == 2:
            matrix = _real_if_it_is(matrix * self._gauge.conj()[:, None] * self._gauge)
        return matrix if self._order is None else matrix[np.ix_(*[self._order] * matrix.ndim)]

    def solve(self, source: Matrix) -> Array:
        source = self._inward(source if isinstance(source, np.ndarray) else source.toarray())
        used, powers = np.flatnonzero(source if source.ndim == 1 else source.any(axis=0)), self._each_power()
        if 0 < len(used) < self.size / 2:  # a few sites feed a few vectors, until doubling has made them many
            block = np.diag(source[used]) if source.ndim == 1 else source[np.ix_(used, used)]
            vectors = self._first[:, used]
            while vectors.shape[1] < self.size / 2 and (power := next(powers, None)) is not None:
                vectors = np.hstack([vectors, banded_product(power, vectors, self._negligible)])
            fed = (vectors.reshape(-1, len(used)) @ block).reshape(vectors.shape)
            solution = hermitian_product(fed, vectors, self._parity)
        else:
            solution = np.zeros((self.size, self.size), np.result_type(self._first, source))
            add_congruence(solution, self._first, np.diag(source) if source.ndim == 1 else source, self._parity)
        for power in powers:
            if _changes_nothing(power, solution):
                break
            add_congruence(solution, power, solution, self._parity)
        return solution

    def diagonal(self, solution: Array) -> Array:
        return solution.diagonal().real[self._places]

    def to_sites(self, solution: Array) -> Array:
        solution = solution if self._order is None else solution[np.ix_(self._places, self._places)]
        return solution if self._gauge is None else solution * self._gauge[:, None] * self._gauge.conj()

    def entries(self, solution: Array, rows: Array, columns: Array) -> Array:
        return solution[self._places[rows], self._places[columns]]


def _largest(matrix: Array) -> float:
    """Among the real and the imaginary parts."""
    parts = matrix.view(matrix.real.dtype)
    return float(max(parts.max(), -parts.min()))


def _changes_nothing(power: Array, solution: Array) -> bool:
    """Whether power @ solution @ power† is lost in the rounding of each row's diagonal element, however small."""
    if np.abs(power.diagonal()).max() > 1e-8 or _largest(power) > 1e-8:
        return False
    reach = np.abs(power) @ np.sqrt(np.abs(solution).max(axis=1))
    return bool((reach * reach.max() <= EPS * np.abs(solution.diagonal())).all())


def _resolvent(drift: Array, pole: float) -> Array:
    """(1 + drift / pole)⁻¹."""
    from scipy.linalg import bandwidth, solve_banded

    (lower, upper), identity = bandwidth(drift), np.eye(len(drift), dtype=drift.dtype)
    if lower + upper >= len(drift) // 50:
        return interruptible(np.linalg.inv, identity + drift / pole)
    # LAPACK works by columns, so the transposed matrix saves two copies.
    band = [np.pad(drift.diagonal(-k) / pole + (k == 0), (max(k, 0), max(-k, 0))) for k in range(lower, -upper - 1, -1)]
    return np.ascontiguousarray(solve_banded((upper, lower), band, identity.T, overwrite_b=True, check_finite=False).T)
