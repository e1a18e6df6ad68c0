"""Eigenproblems in floating point of any precision, on NumPy arrays of FLINT numbers."""

import random
from collections.abc import Iterator
from typing import Any

import flint
import numpy as np

from lindflow._kernels.precision.routh import each, objects
from lindflow._types import Array

_PATIENCE_SECONDS = 200.0


def eigensystem_seconds(size: int, bits: int) -> float:
    return 5e-6 * size**3 * (1 + (bits / 500) ** 1.6)


def rising_precisions(size: int) -> Iterator[int]:
    """The precisions at which a matrix of this size can be diagonalised in reasonable time. It takes two to compare."""
    bits = 192
    while eigensystem_seconds(size, max(bits, 384)) <= _PATIENCE_SECONDS and bits < 10_000:
        yield bits
        bits *= 2


def jitter() -> Any:
    """The relative size of the perturbation that `eigenvalues` and `eigensystem` apply."""
    return flint.arb(2) ** -(2 * flint.ctx.prec // 3)


def _jittered(matrix: Array) -> Any:
    """Degenerate and defective eigenvalues are split by a perturbation that vanishes as the precision rises."""
    result = flint.acb_mat(matrix.tolist())
    scale = jitter() * max(abs(entry).mid() for entry in result.entries())
    draw = random.Random(flint.ctx.prec).random
    for i in range(len(matrix)):
        result[i, i] += scale * draw()
    return result.mid()


def eigenvalues(matrix: Array) -> Array:
    return objects([value.mid() for value in _jittered(matrix).eig(algorithm="approx")])


def eigensystem(matrix: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues, eigenvectors as columns, and the inverse of those."""
    values, vectors = _jittered(matrix).eig(right=True, algorithm="approx")
    identity = flint.acb_mat(np.eye(len(matrix), dtype=int).tolist())
    inverse = vectors.mid().solve(identity, algorithm="approx")
    right, left = (objects(part.mid().entries()).reshape(matrix.shape) for part in (vectors, inverse))
    return objects([value.mid() for value in values]), right, left


def widened(values: Array) -> Array:
    return each(flint.acb, values.astype(object))


def rounded(values: Array) -> Array:
    return each(complex, values, complex) if values.dtype == object else values
