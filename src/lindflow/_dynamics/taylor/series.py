"""The power series of x' = (A_0 + Σ f_k A_k) x + source on one step, where each f is a polynomial."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.taylor.schedule import Step
from lindflow._equation.estimates import Declined
from lindflow._kernels.warmth import worth_compiling
from lindflow._types import Array, Matrix, Sparse

MOST_TERMS = 120
_SMALL = 12  # rows; below, one dense product is as fast as a kernel
_MOST_DIAGONALS = 48


class Source(NamedTuple):
    places: Array  # distinct, in the flattened x
    series: Array  # (powers of s, places)


class Refill(NamedTuple):
    """What dephasing puts back on the sites: x[targets] grows at rates · x[origins]."""

    targets: Array
    origins: Array
    rates: Array


def _side_by_side(generators: Sequence[Sparse]) -> Matrix:
    import scipy.sparse

    joined = scipy.sparse.hstack(generators, format="csr")
    return joined.toarray() if math.prod(joined.shape) < 20 * joined.nnz + 4000 else joined


class OnVectors:
    """A x = B x, on columns."""

    def __init__(self, generators: Sequence[Sparse], rates: Array) -> None:
        self.rates, self._joined = rates, _side_by_side(generators)

    def apply(self, own: Array, stack: Array, factor: float, out: Array) -> None:
        """out = factor · Σ A_k x_k. x_0 is `own`, and the others follow a free place in `stack`."""
        stack[0] = own
        np.multiply(self._joined @ stack.reshape(-1, own.shape[1]), factor, out=out)


class OnMatrices:
    """A X = B X + X B† and the refill. X is real, or Hermitian and packed as Re X + Im X."""

    def __init__(self, generators: Sequence[Sparse], rates: Array, refill: Refill, seconds: float) -> None:
        self.rates, self._refill, size = rates, refill, generators[0].shape[0]
        found = [
            (k, int(offset), is_imaginary, part)
            for k, generator in enumerate(generators)
            for is_imaginary, part in enumerate((generator.real, generator.imag))
            for offset in np.unique(np.subtract(*part.nonzero()[::-1]))
        ]
        self._layout = None
        if size > _SMALL and 0 < len(found) <= min(_MOST_DIAGONALS, size) and seconds > 0.05:
            from lindflow._kernels.stepping.diagonals import both_sides

            if worth_compiling(seconds, both_sides):
                self._layout, self._rows = np.array([each[:3] for each in found]), np.empty((8, size))
                padded = [np.pad(part.diagonal(k), (max(0, -k), max(0, k))) for _, k, _, part in found]
                self._diagonals, self._kernel = np.array(padded, float), both_sides
        if self._layout is None:
            self._joined = _side_by_side([generator.conj().astype(complex) for generator in generators])
            self._doubled = np.empty((len(generators), size, size), complex)

    def apply(self, own: Array, stack: Array, factor: float, out: Array) -> None:
        if self._layout is not None:
            self._kernel(self._layout, self._diagonals, own, stack[1:], factor, out, self._rows)
        else:
            stack[0] = own
            self._doubled.real, self._doubled.imag = stack, stack.mT
            half = self._joined @ self._doubled.reshape(-1, len(own))
            np.add(half.real, half.imag.T, out=out)
            out *= factor
        targets, origins, rates = self._refill
        if len(rates):
            out.reshape(-1)[targets] += factor * rates * own.take(origins)


class Expansion(NamedTuple):
    terms: Array  # of the powers of s; valid until the next step
    norms: Array
    truncation: float  # a bound on the norm of the error


class Expander:
    """Holds the storage for one part of the state."""

    def __init__(self, operator: OnVectors | OnMatrices, like: Array) -> None:
        self._operator = operator
        self._terms = np.empty((48, *like.shape), like.dtype)
        self._stack = np.empty((len(operator.rates), *like.shape), like.dtype)

    def expand(self, first: Array, step: Step, sources: Sequence[Source], tolerance: float, scale: float) -> Expansion:
        """The series ends once its defect in the equation is below `tolerance` times the scale."""
        rates, length, stack = self._operator.rates, step.length, self._stack
        backwards, degree = np.ascontiguousarray(step.coefficients[:, ::-1]), step.coefficients.shape[1] - 1
        # The defect of n + 1 terms: the j-th leaves out the powers of f from n − j on.
        strengths = rates[1:] @ np.abs(backwards)
        strengths[-1] += rates[0]
        tails, fed = length * np.cumsum(strengths), np.zeros(2 * MOST_TERMS + 1)
        for source in sources:
            fed[: len(source.series)] += length * np.cumsum(np.linalg.norm(source.series, axis=1)[::-1])[::-1]
        terms, norms, mixed = self._terms, np.empty(MOST_TERMS), _flat(stack)[1:]
        terms[0], flat = first, _flat(terms)
        for n in range(MOST_TERMS):
            norms[n] = norm = math.sqrt(flat[n] @ flat[n])
            if not math.isfinite(norm):
                raise Declined("the numbers overflow")
            scale, oldest = max(scale, 1e-5 * norm), max(0, n - degree)
            if norm * tails[-1] <= (allowed := tolerance * scale * (n + 1)):
                defect = norms[oldest : n + 1] @ tails[oldest - n - 1 :] + fed[n]
                if defect <= allowed:
                    return Expansion(terms[: n + 1], norms[: n + 1], float(defect) / (n + 1))
            if n + 1 == len(terms):
                terms = self._terms = np.concatenate([terms, np.empty_like(terms[:12])])
                flat = _flat(terms)
            if len(mixed):
                np.dot(backwards[:, oldest - n - 1 :], flat[oldest : n + 1], out=mixed)
            self._operator.apply(terms[n], stack, length / (n + 1), terms[n + 1])
            for places, series in sources:
                if n < len(series):
                    terms[n + 1].reshape(-1)[places] += length / (n + 1) * series[n]
        raise Declined("its series does not converge")


def _flat(stack: Array) -> Array:
    return stack.reshape(len(stack), -1).view(float)
