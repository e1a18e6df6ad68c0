"""Solvers of (ω − A) x = b for many frequencies at once, with a column for each."""

from collections.abc import Callable

import numpy as np

from lindflow._dynamics.effective import Effective
from lindflow._equation.arithmetic import diagonal_matrix
from lindflow._progress import interruptible
from lindflow._types import EPS, Array, Sparse

Solver = Callable[[Array], Array]
Resolvent = Callable[[Array], Solver]  # from the frequencies


def is_tridiagonal(matrix: Sparse) -> bool:
    entries = matrix.tocoo()
    return bool(np.abs(entries.row - entries.col).max(initial=0) <= 1)


def elimination_seconds(matrix: Sparse) -> float:
    size = matrix.shape[0]
    return float(2e-7 * size if is_tridiagonal(matrix) else 1e-6 * size + 3e-9 * matrix.nnz**1.5)


def by_modes(matrix: Sparse) -> Resolvent:
    energies, vectors = interruptible(np.linalg.eig, matrix.toarray())
    try:
        inverse = interruptible(np.linalg.inv, vectors)
    except np.linalg.LinAlgError:
        inverse = np.full_like(vectors, np.nan)
    return lambda omega: lambda source: vectors @ (inverse @ source / (omega - energies[:, None]))


def by_elimination(matrix: Sparse, norm: float) -> Resolvent:
    """The frequencies are the blocks of one long matrix. A width far below rounding keeps it regular."""
    from scipy.linalg.lapack import zgttrf, zgttrs
    from scipy.sparse import eye_array, kron
    from scipy.sparse.linalg import splu

    size, width = matrix.shape[0], 1j * EPS**3 * (norm or 1.0)
    below, diagonal, above = np.append(-matrix.diagonal(-1), 0), matrix.diagonal(), np.append(-matrix.diagonal(1), 0)

    def tridiagonal(omega: Array) -> Solver:
        lower, upper = (np.append(np.tile(each, len(omega)), 0) for each in (below, above))
        factors = zgttrf(lower, np.append((omega + width)[:, None] - diagonal, [1, 1]), upper)[:5]  # it takes 3 rows
        return lambda source: _unstacked(zgttrs(*factors, np.append(source.T, [0, 0]))[0][:-2], size)

    def sparse(omega: Array) -> Solver:
        stacked = diagonal_matrix(np.repeat(omega + width, size)) - kron(eye_array(len(omega)), matrix, format="csr")
        try:
            factors = splu(stacked.tocsc())
        except RuntimeError:
            if len(omega) == 1:
                return lambda source: source * np.nan
            halves = [sparse(half) for half in np.array_split(omega, 2)]
            return lambda source: np.hstack([f(half) for f, half in zip(halves, np.array_split(source, 2, axis=1))])
        return lambda source: _unstacked(factors.solve(source.T.ravel()), size)

    return tridiagonal if is_tridiagonal(matrix) else sparse


def _unstacked(values: Array, size: int) -> Array:
    return np.ascontiguousarray(values.reshape(-1, size).T)


def in_wide(effective: Effective, place: int, omega: Array, width: float) -> Array:
    """For a source at one place, in the precision in force, with this relative width added to every line."""
    import flint

    matrix, identity = effective.dense(np.zeros(1, object)), np.eye(effective.size, dtype=int)
    matrix, unit, source = (flint.acb_mat(each.tolist()) for each in (matrix, identity, identity[:, [place]]))
    offset = flint.acb(-effective.centre, flint.arb(width) * (effective.norm or 1.0))
    solutions = [(unit * (offset + each) - matrix).mid().solve(source, algorithm="approx") for each in omega.tolist()]
    return np.array([each.entries() for each in solutions], object).T
