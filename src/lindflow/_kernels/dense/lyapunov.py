"""Factorisations that solve i(A X − X A†) + shift·X = S for many Hermitian S.

A is H_eff, with any damping that is common to all sites moved into `shift`. Each solver works in a basis of its own:
`solve` gives X in that basis, and `to_sites` or `diagonal` bring it back. A source may be given as its diagonal.
"""

import copy
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Self

import numpy as np

from lindflow._kernels.dense.products import (
    abs2,
    congruence,
    congruence_diagonal,
    hermitian_product,
    product,
    row_runs,
    single,
)
from lindflow._kernels.dense.quadrature import frequency_grid
from lindflow._progress import interruptible
from lindflow._types import EPS, Array

_WORST_EIGENVALUE_CONDITION = 1e4
_WORST_ROUGH_CONDITION = 100.0
_STIFF = 1e4
_SYLVESTER_LEAF = 48
SECULAR_SIZE = 400  # below this, LAPACK is done before Numba has loaded


class Lyapunov(ABC):
    basis: Array
    resolved = True
    """False if some mode is too long-lived, or too close to another, for doubles to tell."""

    @abstractmethod
    def solve(self, source: Array) -> Array: ...

    def populations(self, source: Array) -> Array:
        return self.diagonal(self.solve(source))

    def diagonal(self, solution: Array) -> Array:
        return congruence_diagonal(self.basis, solution)

    def to_sites(self, solution: Array) -> Array:
        return congruence(self.basis, solution)

    def response(self, sites: Array) -> Array | None:
        """The populations at `sites` for a unit source at each of them, if that is cheap."""
        return None

    def transfer(self, time: float, sites: Array) -> Array | None:
        """Roughly |U_jk|² among `sites` after this time without the `shift`, if that is cheap."""
        return None

    def rough(self) -> Self:
        """A copy that works in single precision, twice as fast; or this solver, if that would lose every digit."""
        return self

    def _in_single(self, *names: str) -> Self:
        twin = copy.copy(self)
        vars(twin).update({name: single(vars(self)[name]) for name in names if vars(self)[name] is not None})
        return twin


def _fits_single(lifetimes: Array) -> bool:
    sizes = np.abs(lifetimes.diagonal())
    return bool(sizes.min() > 1e-6 and sizes.max() < min(1e12, 1e9 * sizes.min()))


def factorise(matrix: Array, shift: float) -> Lyapunov:
    """By eigenmodes, or in Schur form near an exceptional point."""
    try:
        solver = EigenLyapunov(matrix, shift)
        if solver.condition <= _WORST_EIGENVALUE_CONDITION:
            return solver
    except np.linalg.LinAlgError:
        pass
    return SchurLyapunov(matrix, shift)


def eigenmodes(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and unit eigenvectors, with decay rates taken from the vectors: rounding destroys a small Im E."""
    energies, vectors = interruptible(np.linalg.eig, matrix)
    sizes = np.abs(energies)
    if sizes.max() > _STIFF * np.quantile(sizes, 0.25):  # LAPACK's errors are relative to the largest
        with suppress(np.linalg.LinAlgError):
            for _ in range(2):
                energies, vectors = polished(matrix, energies, vectors)
    return _with_decay_rates(matrix, energies, vectors)


def polished(matrix: Array, energies: Array, vectors: Array) -> tuple[Array, Array]:
    """One step of perturbation theory in the residual. Modes that are too close together are left unmixed."""
    residual = np.linalg.solve(vectors, matrix @ vectors - vectors * energies)
    gaps = energies - energies[:, None]
    mixing = np.divide(residual, gaps, out=np.zeros_like(residual), where=np.abs(residual) < 0.01 * np.abs(gaps))
    vectors = vectors + vectors @ mixing
    return _with_decay_rates(matrix, energies + residual.diagonal(), vectors / np.linalg.norm(vectors, axis=0))


def _with_decay_rates(matrix: Array, energies: Array, vectors: Array) -> tuple[Array, Array]:
    loss = 1j * (matrix - matrix.conj().T)
    if np.count_nonzero(loss) == np.count_nonzero(loss.diagonal()):
        decay = loss.diagonal().real @ abs2(vectors)
    else:
        decay = np.einsum("ia,ia->a", vectors.conj(), loss @ vectors).real
    return energies.real - 0.5j * decay, vectors


def diagonalised(matrix: Array) -> tuple[Array, Array, Array]:
    """`eigenmodes` and the inverse of the vectors, for callers that check them against a residual."""
    if len(matrix) >= SECULAR_SIZE:
        from lindflow._kernels.dense.secular import damped_modes

        if (modes := damped_modes(matrix)) is not None:
            return modes
    energies, vectors = eigenmodes(matrix)
    return energies, vectors, interruptible(np.linalg.inv, vectors)


class EigenLyapunov(Lyapunov):
    def __init__(self, matrix: Array, shift: float) -> None:
        self.energies, self.basis, self.inverse = diagonalised(matrix)
        self.condition = float(np.sqrt(abs2(self.inverse).sum(axis=1).max()))
        rates = 1j * (self.energies[:, None] - self.energies.conj()) + shift
        scale = np.abs(self.energies.real).max() + np.median(-self.energies.imag)
        slowest = np.abs(rates) / scale if scale else np.ones(rates.shape)
        slowest[np.diag_indices(len(matrix))] *= 1e12  # decay rates, unlike frequencies, have digits below rounding
        self.resolved = bool(slowest.min() > 50 * EPS)
        self.lifetimes = 1 / rates

    def release(self, dark: Array, damping: float, shift: float) -> None:
        """Take back a damping that was put on the `dark` columns to set them apart, and leave out their own block."""
        is_dark = abs2(dark.conj().T @ self.basis).sum(axis=0) > 0.5
        energies = self.energies + 0.5j * damping * is_dark
        self.lifetimes = 1 / (1j * (energies[:, None] - energies.conj()) + shift)
        self.lifetimes[np.ix_(is_dark, is_dark)] = 0

    def solve(self, source: Array) -> Array:
        solution = congruence(self.inverse, source)
        solution *= self.lifetimes
        return solution

    def response(self, sites: Array) -> Array | None:
        if len(sites) * len(self.basis) > 10_000:
            return None
        paths = (self.basis[sites, None, :] * self.inverse.T[sites]).reshape(-1, len(self.basis))
        return np.einsum("pa,pa->p", paths @ self.lifetimes, paths.conj()).real.reshape(len(sites), -1)

    def transfer(self, time: float, sites: Array) -> Array | None:
        if self.condition > _WORST_ROUGH_CONDITION:
            return None
        return abs2(single(self.basis[sites] * np.exp(-1j * time * self.energies)) @ single(self.inverse[:, sites]))

    def rough(self) -> Self:
        if self.condition > _WORST_ROUGH_CONDITION or not _fits_single(self.lifetimes):
            return self
        twin = self._in_single("basis", "inverse")
        twin.lifetimes = self.lifetimes.astype(np.complex64)
        return twin


class SchurLyapunov(Lyapunov):
    def __init__(self, matrix: Array, shift: float) -> None:
        from scipy.linalg import schur

        self._triangle, self.basis = interruptible(lambda a: schur(a, output="complex"), 1j * matrix)
        self._triangle[np.diag_indices(len(matrix))] += shift / 2
        self.resolved = bool(self._triangle.diagonal().real.min() > 50 * EPS * np.abs(self._triangle).max())

    def solve(self, source: Array) -> Array:
        solution = congruence(self.basis.conj().T, source)
        sylvester(self._triangle, self._triangle, solution)
        return (solution + solution.conj().T) / 2


def sylvester(a: Array, b: Array, x: Array) -> None:
    """Overwrite x with the solution of a X + X b† = x, for upper triangular a and b, by halving."""
    from scipy.linalg.lapack import ztrsyl

    if max(x.shape) <= _SYLVESTER_LEAF:
        solution, scale, _ = ztrsyl(a, b, x, tranb="C")
        x[:] = solution / scale
    elif len(a) >= len(b):
        half = len(a) // 2
        sylvester(a[half:, half:], b, x[half:])
        x[:half] -= a[:half, half:] @ x[half:]
        sylvester(a[:half, :half], b, x[:half])
    else:
        half = len(b) // 2
        sylvester(a, b[half:, half:], x[:, half:])
        x[:, :half] -= x[:, half:] @ b[:half, half:].conj().T
        sylvester(a, b[:half, :half], x[:, :half])


class LowRankLyapunov(Lyapunov):
    """For A = H − (i/2)·(extra damping on a few sites), with shift > 0, from the eigenvectors of H alone.

    With u the rows of the eigenvectors at those sites, the extra damping drains u†Z + Z†u from the source, where
    Z = extra · u X / 2. The rest is a division, so only Z's few rows take an integral over frequencies. A real H keeps
    the large products real.
    """

    def __init__(
        self, energies: Array, vectors: Array, shift: float, sites: Array, extra: Array, tolerance: float
    ) -> None:
        self.basis, self._rows = vectors, vectors[sites]
        self._inverse = np.ascontiguousarray(vectors.conj().T)
        detuning = energies - (energies[0] + energies[-1]) / 2
        self._energies, self._is_stiff = detuning, extra.max() > 100 * max(detuning[-1], shift)
        self._lifetimes = 1 / (shift + 1j * (detuning[:, None] - detuning))
        nodes, self._weights = frequency_grid(detuning[-1], shift, shift + extra.max(), tolerance)
        self._green = 1 / (nodes[:, None] + 0.5j * shift - detuning)
        # Woodbury's T = (u g u† − 2i / extra)⁻¹ at the nodes, and −iT at the poles of g†.
        self._scattering = np.linalg.inv(self._between(self._green, self._rows) - np.diag(2j / extra))
        self._at_poles = np.linalg.inv(self._between(self._lifetimes.T, self._rows) + np.diag(2 / extra))

    def _between(self, diagonals: Array, rows: Array) -> Array:
        """u D rows†, for each of these diagonal matrices D."""
        pairs = (self._rows[:, None] * rows.conj()).reshape(-1, len(self.basis))
        return (diagonals @ pairs.T).reshape(-1, len(rows), len(rows))

    def _drain(self, source: Array) -> Array:
        """Z = −i ∫ T u g S (g† − g† u† T† u g†) dω/2π, where g is the Green's function without the extra damping.

        The first term is a residue. In the second, partial fractions give u g S g† u† = i u g W† + h.c., where W is u X
        without the extra damping.
        """
        rows, scattering = self._rows, self._scattering
        undrained = sum(product(rows[:, part], source[part] * self._lifetimes[part]) for part in row_runs(source))
        half = 1j * self._between(self._green, np.asarray(undrained))
        twice = scattering @ (half + half.conj().mT) @ scattering.conj().mT
        summed = (twice.reshape(len(twice), -1).T.conj() * self._weights) @ self._green
        once = np.einsum("ast,ta->sa", self._at_poles, undrained)
        return once + 1j * (summed.conj().reshape(-1, *rows.shape) * rows).sum(axis=1)

    def solve(self, source: Array) -> Array:
        source = _turned(self._inverse, source)
        drain = self._drain(source)
        left, right = np.vstack([self._rows, drain]).conj().T, np.vstack([drain, self._rows])
        solution = np.empty_like(self._lifetimes)
        for part in row_runs(source):
            np.multiply(source[part] - left[part] @ right, self._lifetimes[part], out=solution[part])
        return solution

    def to_sites(self, solution: Array) -> Array:
        return _turned(self.basis, solution)

    def transfer(self, time: float, sites: Array) -> Array | None:
        """Without the extra damping either."""
        if self._is_stiff:
            return None
        vectors, turns = single(self.basis[sites]), time * self._energies
        if np.iscomplexobj(vectors):
            return abs2((vectors * single(np.exp(-1j * turns))) @ vectors.conj().T)
        real, imaginary = (hermitian_product(vectors * single(wave(turns)), vectors) for wave in (np.cos, np.sin))
        return real**2 + imaginary**2

    def rough(self) -> Self:
        if self._is_stiff or not (_fits_single(self._lifetimes) and abs(self._lifetimes[0, 0]) < 1e6):
            return self
        arrays = [name for name, value in vars(self).items() if isinstance(value, np.ndarray)]
        return self._in_single(*arrays)


def _turned(basis: Array, matrix: Array) -> Array:
    """`congruence`. A real basis keeps the real part symmetric and the imaginary one skew, so it can turn their sum."""
    if np.iscomplexobj(basis) or not np.iscomplexobj(matrix) or matrix.ndim == 1:
        return congruence(basis, matrix)
    halves, result = basis @ ((matrix.real + matrix.imag) / 2) @ basis.T, np.empty_like(matrix)
    for part in row_runs(result):
        mirrored = halves[:, part].T.copy()
        result.real[part], result.imag[part] = halves[part] + mirrored, halves[part] - mirrored
    return result
