"""The numbers in which the few-particle equations are evaluated: doubles, or FLINT numbers in arrays of objects."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lindflow._kernels.precision.integer_algebra import precision
from lindflow._kernels.precision.multiprecision import rounded, widened
from lindflow._types import EPS, Array


class Arithmetic(NamedTuple):
    bits: int = 0  # that a solution is refined to; 0 stands for doubles
    eliminates: bool = False  # whether the equations are factorised in this precision too, rather than in doubles

    @property
    def _working_bits(self) -> int:
        """With room for the condition number of the equations."""
        return self.bits + (self.bits if self.eliminates else 64)

    @property
    def goal(self) -> float:
        return 2.0**-self.bits if self.bits else 3e-13

    @property
    def rounding(self) -> float:
        return 2.0**-self._working_bits if self.bits else EPS

    def in_force(self) -> AbstractContextManager[None]:
        return precision(self._working_bits) if self.bits else nullcontext()

    def cast(self, values: Array) -> Array:
        return widened(values) if self.bits else values

    def multiplier(self, matrix: Array) -> Callable[[Array], Array]:
        """X ↦ matrix @ X, for a matrix that is mostly zeros."""
        if not self.bits:
            return (scipy.sparse.csr_array(matrix) if len(matrix) > 40 else matrix).__matmul__
        filled = [np.flatnonzero(row) for row in rounded(matrix)]
        if sum(map(len, filled)) > 8 * len(matrix) + matrix.size / 40:
            import flint

            whole = flint.acb_mat(matrix.tolist())
            return lambda other: np.array((whole * flint.acb_mat(other.tolist()).mid()).tolist())
        return lambda other: np.array([row[columns] @ other[columns] for row, columns in zip(matrix, filled)], object)
