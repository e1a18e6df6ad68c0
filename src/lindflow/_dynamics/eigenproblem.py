"""The eigenvalues and eigenvectors of any matrix, vouched for: from thirty digits, or else from as many as it takes."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from lindflow._dynamics.eigenmodes import ZERO, balanced, balancing, refinements, scaled, sharpened
from lindflow._equation.arithmetic import Numbers, doubles, like
from lindflow._errors import AccuracyError
from lindflow._kernels.precision.twofold import Twofold
from lindflow._types import EPS, Array

CANCELLED = 1e-24  # of the largest row sum: where gain can cancel loss, a smaller rate is none
_SMALL = 24  # up to this size high precision takes a moment
_LARGE = 200  # from this size on, modes that are degenerate within rounding are not worth telling apart


def within_blocks(matrix: Array) -> Array:
    """Which elements the eigenvalues depend on. Hops that go one way only make no difference to them."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(csr_array(matrix != 0), connection="strong")[1]
    return (labels[:, None] == labels) | (matrix == 0)


def _partners(energies: Array, found: Array, rtol: float, width: float, blur: Array | float) -> Array:
    """For each of the energies, its place among those found. Small rates are compared with each other.

    Real parts are right to rtol × width only, which may be more than they differ by.
    """
    from scipy.optimize import linear_sum_assignment

    differences, allowed = energies[:, None] - found, rtol * max(width, np.ptp(found.real)) + EPS * np.abs(found).max()
    mismatch = np.abs(differences.real) / (allowed + 1e-300)
    mismatch += np.abs(differences.imag) / (rtol * np.abs(found.imag) + blur + 1e-300)
    return linear_sum_assignment(np.log1p(np.minimum(mismatch, 1e300)))[1]


class Eigenproblem:
    """`dense(zero)` gives the matrix in the arithmetic of its argument. A start is what LAPACK made of it."""

    def __init__(self, dense: Callable[[Numbers], Numbers], rtol: float, start: tuple[Array, Array] | None = None):
        matrix = dense(ZERO)
        self._dense, self._rtol, self._start, self._size = dense, rtol, start, len(matrix.high)
        self._needed = within_blocks(matrix.high)
        self._exponents = balancing(matrix.high) if start is None else np.zeros(self._size, int)
        self._matrix = balanced(matrix, self._exponents)
        self.scale = float(np.abs(self._matrix.high * self._needed).sum(axis=1).max())

    def _wide(self, kept: Array | bool) -> Array:
        import flint

        powers = np.array([flint.acb(2) ** exponent for exponent in self._exponents.tolist()], object)
        matrix = self._dense(np.zeros(1, object)) * powers / powers[:, None]
        return matrix * like(matrix, np.asarray(kept, float))

    def estimates(self) -> Iterator[tuple[Array, Array]]:
        """Better and better eigenvalues, and their errors."""
        matrix = Twofold(self._matrix.high * self._needed, self._matrix.low * self._needed)
        modes = None
        for modes in refinements(matrix):
            self._start = (modes.energies.high, modes.vectors.high) if self._needed.all() else None
            yield modes.energies.high, modes.energy_errors
        if modes is not None and self._size > _SMALL:
            yield from sharpened(lambda: self._wide(self._needed), modes, self._rtol)
        from lindflow._kernels.precision import multiprecision
        from lindflow._kernels.precision.integer_algebra import precision

        previous = None
        for bits in multiprecision.rising_precisions(self._size):
            with precision(bits):
                wide = multiprecision.eigenvalues(self._wide(self._needed))
                if previous is not None:
                    order = _partners(doubles(wide), doubles(previous), EPS, 0.0, 0.0)
                    errors = 4 * np.abs(doubles(wide - previous[order]))
            if previous is not None:
                yield doubles(wide), errors
            previous = wide

    def energies(self, width: float, dark: Callable[[], int], may_cancel: bool) -> Array | None:
        """With real parts to rtol × width, and imaginary parts to rtol. `dark` counts those known to be real."""
        dark, floor = cache(dark), CANCELLED * self.scale
        for energies, errors in self.estimates():
            rates = -energies.imag
            is_zero = np.abs(rates) + errors <= (floor if may_cancel else 1e-308)
            if (np.abs(rates) - errors).min() <= 1e-10 * self.scale:
                darkest = np.argsort(np.abs(rates))[: dark()]
                is_zero[darkest] |= np.abs(rates[darkest]) + errors[darkest] <= 1e-10 * self.scale
            is_right = errors <= self._rtol * np.abs(rates) / 2
            if (is_zero | is_right).all() and errors.max() <= self._rtol * width / 2 + floor:
                # A matrix of rates may be indefinite within rounding, but it makes nothing grow.
                return energies.real - 1j * rates * ~(is_zero | ((rates < 0) & (not may_cancel)))
        return None

    def _unbalanced(self, vectors: Array, errors: Array) -> tuple[Array, float]:
        """Columns of about unit length in the basis of the sites, and the largest error of a component."""
        exponents = self._exponents[:, None]
        shifts = exponents - np.where(vectors != 0, np.frexp(np.abs(vectors))[1] + exponents, -(2**30)).max(axis=0)
        return scaled(vectors, shifts), 4 * float(np.ldexp(errors, shifts).max())

    def _refined_vectors(self, energies: Array, width: float) -> tuple[Array | None, bool]:
        """Also whether even the modes that are degenerate within rounding have been told apart."""
        best, is_resolved = None, False
        for modes in refinements(self._matrix, self._start):
            sizes = np.abs(modes.vectors.high)
            vectors, error = self._unbalanced(modes.vectors.high, sizes @ (modes.mixing * modes.is_distinct))
            if error <= self._rtol:
                best, is_resolved = (modes, vectors), bool(modes.mixing[~modes.is_distinct].max() <= self._rtol / 10)
                if is_resolved or self._size >= _LARGE:
                    break
        if best is None:
            return None, False
        order = _partners(energies, best[0].energies.high, self._rtol, width, best[0].energy_errors)
        return best[1][:, order], is_resolved

    def _wide_vectors(self, energies: Array, width: float) -> Array | None:
        import flint

        from lindflow._kernels.precision import multiprecision
        from lindflow._kernels.precision.integer_algebra import precision

        previous = None
        for bits in multiprecision.rising_precisions(self._size):
            with precision(bits):
                wide, columns, _ = multiprecision.eigensystem(self._wide(True))
                columns = columns * np.array([[flint.acb(2) ** each] for each in self._exponents.tolist()], object)
                columns = columns / np.array([max(abs(entry).mid() for entry in each) for each in columns.T], object)
            order = _partners(energies, found := doubles(wide), self._rtol, width, 1e-50 * self.scale)
            found, vectors = found[order], doubles(columns)[:, order]
            vectors /= np.linalg.norm(vectors, axis=0)
            if previous is not None and np.abs(found - previous[0]).max() <= (1e-2 * self._rtol + EPS) * self.scale:
                is_lone = (np.abs(found - found[:, None]) <= 8 * EPS * self.scale).sum(axis=0) == 1
                moved = np.abs(vectors - previous[1] * np.vecdot(previous[1].T, vectors.T))[:, is_lone]
                if moved.max(initial=0.0) <= self._rtol:
                    return vectors
            previous = found, vectors
        return None

    def vectors(self, energies: Array, width: float) -> Array:
        """The right eigenvectors, in the order of these energies, whose real parts are right to rtol × width."""
        vectors, is_resolved = self._refined_vectors(energies, width)
        if vectors is None or not (is_resolved or self._size > _SMALL):
            vectors = vectors if (wide := self._wide_vectors(energies, width)) is None else wide
        if vectors is None:
            raise AccuracyError(
                f"Some of these {self._size:,} modes cannot be found to rtol = {self._rtol:g}: they are nearly "
                "parallel. Raise rtol, or use fewer sites, so that higher precision is practical."
            )
        return vectors
