"""Complex arrays in double-double arithmetic. Each element keeps about thirty digits of the terms that went into it."""

import math
from dataclasses import dataclass
from typing import Any, Union

import numpy as np

from lindflow._kernels.dense.products import product
from lindflow._types import EPS, Array

_SPLITTER = 2.0**27 + 1
_IN_CACHE = 8000  # elements
_HEAD_BITS = 20  # twice these, and the bits of a sum's length, fit in a double
SPLIT_ERROR = 2.0**-_HEAD_BITS * EPS


def two_sum(a: Array, b: Array | float) -> tuple[Array, Array]:
    """a + b, and what its rounding lost."""
    result = a + b
    absorbed = result - a
    return result, (a - (result - absorbed)) + (b - absorbed)


def _halves(values: Array) -> tuple[Array, Array]:
    stretched = _SPLITTER * values
    head = stretched - (stretched - values)
    return head, values - head


def two_product(real: Array, other: Array) -> tuple[Array, Array]:
    (a, b), (c, d), result = _halves(real), _halves(other), real * other
    return result, ((a * c - result) + a * d + b * c) + b * d


@dataclass(frozen=True, eq=False)
class Twofold:
    """high + low, where high is the sum rounded."""

    high: Array
    low: Array
    __array_ufunc__ = None  # so that NumPy leaves mixed operations to this class

    @staticmethod
    def of(values: Union["Twofold", Array]) -> "Twofold":
        if isinstance(values, Twofold):
            return values
        return Twofold(np.asarray(values, complex), np.zeros(np.shape(values), complex))

    def __getitem__(self, index: Any) -> "Twofold":
        return Twofold(self.high[index], self.low[index])

    def __neg__(self) -> "Twofold":
        return Twofold(-self.high, -self.low)

    def __add__(self, other: Union["Twofold", Array]) -> "Twofold":
        shape = (other.high if isinstance(other, Twofold) else other).shape
        if self.high.size > _IN_CACHE and len(shape) == 2 and self.high.shape == shape:
            result = Twofold(np.empty(self.high.shape, complex), np.empty(self.high.shape, complex))
            step = max(1, _IN_CACHE // self.high.shape[1])
            for rows in (slice(start, start + step) for start in range(0, len(self.high), step)):
                result.high[rows], result.low[rows] = Twofold._plus(self[rows], other[rows])
            return result
        return Twofold(*self._plus(other))

    def _plus(self, other: Union["Twofold", Array]) -> tuple[Array, Array]:
        high, lost = two_sum(self.high, other.high if isinstance(other, Twofold) else other)
        lost += self.low
        if isinstance(other, Twofold):
            lost += other.low
        return two_sum(high, lost)

    def __sub__(self, other: Union["Twofold", Array]) -> "Twofold":
        return self + -other

    def __mul__(self, other: Union["Twofold", Array]) -> "Twofold":
        other = Twofold.of(other)
        (real, real_lost), (turned, turned_lost) = (
            two_product(x, other.high) for x in (self.high.real, self.high.imag)
        )
        high, lost = two_sum(real, 1j * turned)
        return Twofold(
            *two_sum(high, lost + (real_lost + 1j * turned_lost) + (self.high * other.low + self.low * other.high))
        )

    def conj(self) -> "Twofold":
        return Twofold(self.high.conj(), self.low.conj())

    @property
    def T(self) -> "Twofold":
        return Twofold(self.high.T, self.low.T)

    def sum(self) -> "Twofold":
        parts = np.concatenate([self.high.ravel(), self.low.ravel()])
        if not np.isfinite(parts).all():
            return Twofold.of(np.array(np.nan))
        real, imaginary = parts.real.tolist(), parts.imag.tolist()
        high = complex(math.fsum(real), math.fsum(imaginary))
        low = complex(math.fsum([*real, -high.real]), math.fsum([*imaginary, -high.imag]))
        return Twofold(np.array(high), np.array(low))


def _head(matrix: Array) -> Array:
    """Rounded to a grid that all entries share."""
    parts = np.ascontiguousarray(matrix).view(float)
    offset = math.ldexp(1.5, math.frexp(max(parts.max(), -parts.min()))[1] + 52 - _HEAD_BITS)
    head = parts + offset
    head -= offset
    return head.view(matrix.dtype)


def split_product(a: Array, b: Array) -> Twofold:
    """a @ b by BLAS, to `SPLIT_ERROR` of the largest terms. The high part is exact, but not the sum rounded."""
    a_head, b_head = _head(a), _head(b)
    high, low = product(a_head, b_head), product(a - a_head, b_head)
    low += product(a, np.subtract(b, b_head, out=b_head))
    return Twofold(high, low)
