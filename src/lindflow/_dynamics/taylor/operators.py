"""The next term of the series, Σ_k Σ_m f_km A_k x_(n−m), for each form of x."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lindflow._kernels.warmth import worth_compiling
from lindflow._types import Array, Matrix, Sparse

_SMALL = 32  # rows, which is what the kernel takes at once
_BRIEF_SECONDS = 0.05  # Numba takes far longer to load
_MOST_DIAGONALS = 48


class Refill(NamedTuple):
    """What dephasing puts back on the sites: x[targets] grows at rates · x[origins]."""

    targets: Array
    origins: Array
    rates: Array


def flat(stack: Array) -> Array:
    return stack.reshape(len(stack), -1).view(float)


def _side_by_side(generators: Sequence[Sparse]) -> Matrix:
    joined = scipy.sparse.hstack(generators, format="csr")
    return joined.toarray() if math.prod(joined.shape) < 20 * joined.nnz + 4000 else joined


class Operator(ABC):
    def begin(self, first: Array, fed: Sequence[Array], negligible: float) -> float:
        """Before a step with sources in these places. May drop a part of `first`, whose norm it returns."""
        return 0.0

    @abstractmethod
    def apply(self, terms: Array, last: int, coefficients: Array, factor: float) -> None:
        """Writes terms[last + 1]."""

    def finish(self, term: Array, running: Array) -> float:
        """Once the sources are in: adds the term to the running sum, and returns its squared norm."""
        running += term
        return float(np.vdot(term, term).real)


class OnVectors(Operator):
    """A x = B x, on columns."""

    def __init__(self, generators: Sequence[Sparse], like: Array) -> None:
        self._joined, self._stack = _side_by_side(generators), np.empty((len(generators), *like.shape), like.dtype)
        self._mixed, self._tall = flat(self._stack)[1:], self._stack.reshape(-1, like.shape[1])

    def _mix(self, terms: Array, last: int, coefficients: Array) -> None:
        self._stack[0] = terms[last]
        if len(coefficients):
            weights = np.ascontiguousarray(coefficients[:, last::-1])
            np.matmul(weights, flat(terms[last + 1 - weights.shape[1] : last + 1]), out=self._mixed)

    def apply(self, terms: Array, last: int, coefficients: Array, factor: float) -> None:
        self._mix(terms, last, coefficients)
        np.multiply(self._joined @ self._tall, factor, out=terms[last + 1])


class _OnMatrices(OnVectors):
    """A X = B X + X B†. X is real, or Hermitian and packed as R = Re X + Im X, so that R + iRᵀ = (1 + i) X*."""

    def __init__(self, generators: Sequence[Sparse], like: Array) -> None:
        super().__init__([generator.conj().astype(complex) for generator in generators], like)
        self._doubled = np.empty(self._stack.shape, complex)

    def apply(self, terms: Array, last: int, coefficients: Array, factor: float) -> None:
        self._mix(terms, last, coefficients)
        self._doubled.real, self._doubled.imag = self._stack, self._stack.mT
        half = self._joined @ self._doubled.reshape(self._tall.shape)
        np.multiply(half.real + half.imag.T, factor, out=terms[last + 1])


class _OnDiagonals(Operator):
    """The same by a kernel, on the band that coherences have reached. It never narrows, so the rest stays zero."""

    def __init__(self, parts: list[tuple[int, int, Sparse]], real_count: int, count: int) -> None:
        from lindflow._kernels.stepping import diagonals

        self._kernels, self._layout, size = diagonals, np.array([each[:2] for each in parts]), parts[0][2].shape[0]
        padded = [np.pad(part.diagonal(offset), (max(0, -offset), max(0, offset))) for _, offset, part in parts]
        self._generators = self._layout, np.array(padded, float), real_count
        self._border, self._first_width, self._width = int(np.abs(self._layout[:, 1]).max()), 0, 0
        self._ring = np.zeros((count, min(size, 2 * self._border + 1), size + 2 * self._border))
        self._second = np.zeros((size, size))

    def begin(self, first: Array, fed: Sequence[Array], negligible: float) -> float:
        gaps = (int(np.abs(np.subtract(*np.divmod(places, len(first)))).max(initial=0)) for places in fed)
        self._first_width, dropped = self._kernels.trim(first, max([self._first_width, *gaps]), negligible)
        return dropped

    def apply(self, terms: Array, last: int, coefficients: Array, factor: float) -> None:
        self._width, weights = self._first_width + (last + 1) * self._border, coefficients[:, : last + 1].copy()
        self._kernels.brackets(*self._generators, weights, factor, terms, last, self._width, self._ring, self._second)

    def finish(self, term: Array, running: Array) -> float:
        return self._kernels.finish(term, self._second, self._width, running)


def on_matrices(generators: Sequence[Sparse], like: Array, seconds: float) -> Operator:
    """`seconds` is what the work would take without a kernel."""
    if len(like) >= _SMALL and seconds > _BRIEF_SECONDS:
        real, imaginary = (
            [
                (k, int(offset), part)
                for k, part in enumerate(parts)
                for offset in np.unique(np.subtract(*part.nonzero()[::-1]))
            ]
            for parts in ([each.real for each in generators], [each.imag for each in generators])
        )
        if 0 < len(real + imaginary) <= min(_MOST_DIAGONALS, len(like)):
            from lindflow._kernels.stepping.diagonals import brackets

            if worth_compiling(seconds, brackets):
                return _OnDiagonals(real + imaginary, len(real), len(generators))
    return _OnMatrices(generators, like)
