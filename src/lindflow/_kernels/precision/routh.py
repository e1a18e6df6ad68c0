"""Lyapunov equations in ball arithmetic, without eigenvalues: degeneracies and exceptional points do not matter.

For a unit source on site s the solution is ∫ p p† / |W|² dω/2π, with W = det(ω − A) and p = W·G(ω) e_s a vector of
polynomials. Euclid's algorithm on Re W and Im W (Routh's table) gives the polynomials Q_k that are orthogonal for the
weight 1/|W|². The coefficients F_k of p in that basis follow from a three-term recurrence in A, and the solution is
Σ_k N_k F_k F_k†, with N_k the squared norm of Q_k.
"""

from collections.abc import Callable, Iterator
from typing import Any

import flint
import numpy as np

from lindflow._kernels.precision.integer_algebra import IntegerMatrix
from lindflow._types import Array


class PrecisionExhausted(ArithmeticError):
    """The balls grew too wide after this share of the work."""


def objects(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def each(function: Callable[[Any], Any], array: Array, dtype: Any = object) -> Array:
    return np.fromiter(map(function, array.flat), dtype, array.size).reshape(array.shape)


def _recurrence(polynomial: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """The total damping, and (a_k, b_k) of Q_k+1 = (ω − a_k) Q_k − b_k Q_k−1, for k = L − 1 down to 1."""
    coefficients = polynomial.coeffs()[::-1]
    upper = objects([value.real for value in coefficients])
    half_damping = coefficients[1].imag
    lower = objects([value.imag for value in coefficients[1:]]) / half_damping
    steps: list[tuple[Any, Any]] = []
    while len(lower) > 1:
        centre = lower[1] - upper[1]
        remainder = np.append(lower[2:], 0) - lower[1:] * centre - upper[2:]
        if remainder[0].rel_accuracy_bits() < 8:
            raise PrecisionExhausted((len(steps) + 1) / len(coefficients))
        steps.append((centre, remainder[0]))
        upper, lower = lower, remainder * (1 / remainder[0])
    return 2 * half_damping, steps


def _multiplier(matrix: IntegerMatrix) -> Callable[[Array], Array]:
    if len(matrix.entries) > matrix.size**2 / 8:
        dense = matrix.balls()
        return lambda columns: objects((dense * flint.acb_mat(columns.tolist())).entries()).reshape(columns.shape)
    indices = sorted(matrix.entries.keys() | {(i, i) for i in range(matrix.size)})
    values = objects([flint.acb(*matrix.entries.get(index, (0, 0))) for index in indices])[:, None]
    rows, sources = np.array(indices).T
    starts = np.searchsorted(rows, np.arange(matrix.size))
    return lambda columns: np.add.reduceat(values * columns[sources], starts)


def factors(matrix: IntegerMatrix, polynomial: Any, sites: list[int]) -> Iterator[Array]:
    """√N_k F_k for every k, each of shape (L, sites)."""
    damping, steps = _recurrence(polynomial)
    multiply = _multiplier(matrix)
    current = np.full((matrix.size, len(sites)), flint.acb(0), object)
    current[sites, np.arange(len(sites))] = flint.acb(damping.rsqrt())
    behind = current * flint.acb(0, -damping / 2)
    yield current
    for centre, coupling in steps:
        root = coupling.sqrt()
        current, behind = (multiply(current) - current * centre - behind) * (1 / root), current * root
        yield current
