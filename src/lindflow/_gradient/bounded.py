"""Arrays that carry their absolute errors through arithmetic."""

from typing import Any, Union

import numpy as np

from lindflow._types import EPS, Array

Operand = Union["Bounded", Array, complex]


class Bounded:
    """`error` has the shape of `value`, or is one number for all."""

    __slots__ = ("error", "value")
    __array_ufunc__ = None  # so that NumPy leaves mixed operations to this class

    def __init__(self, value: Any, error: Any = 0.0) -> None:
        self.value, self.error = value, error

    def __getitem__(self, index: Any) -> "Bounded":
        return Bounded(self.value[index], self.error[index] if getattr(self.error, "ndim", 0) else self.error)

    def __neg__(self) -> "Bounded":
        return Bounded(-self.value, self.error)

    def __add__(self, other: Operand) -> "Bounded":
        other = other if isinstance(other, Bounded) else Bounded(other)
        return _rounded(self.value + other.value, self.error + other.error)

    def __sub__(self, other: Operand) -> "Bounded":
        return self + -other

    def __mul__(self, other: Operand) -> "Bounded":
        if not isinstance(other, Bounded):
            return _rounded(self.value * other, self.error * abs(other))
        error = self.error * (abs(other.value) + other.error) + abs(self.value) * other.error
        return _rounded(self.value * other.value, error)

    def __rmatmul__(self, matrix: Array) -> "Bounded":
        return Bounded(matrix @ self.value, np.abs(matrix) @ (self.error + 4 * EPS * np.abs(self.value)))

    def sum(self, axis: int) -> "Bounded":
        return Bounded(self.value.sum(axis), (self.error + 2 * EPS * np.abs(self.value)).sum(axis))

    @property
    def T(self) -> "Bounded":
        return Bounded(self.value.T, self.errors.T)

    def conj(self) -> "Bounded":
        return Bounded(self.value.conj(), self.error)

    @property
    def real(self) -> "Bounded":
        return _rounded(self.value.real, self.error)

    @property
    def imag(self) -> "Bounded":
        return _rounded(self.value.imag, self.error)

    @property
    def errors(self) -> Array:
        return self.error if getattr(self.error, "ndim", 0) else np.full(self.value.shape, self.error)

    def collected(self, slots: Array, count: int) -> "Bounded":
        """The sums of the real entries that share a slot."""
        errors = self.error + EPS * np.abs(self.value)
        return Bounded(np.bincount(slots, self.value, count), np.bincount(slots, errors, count))

    def extremes(self) -> tuple[float, float]:
        """The largest magnitude and the largest error, which is infinite unless all numbers are finite."""
        values, error = self.value, self.error
        if not values.size:
            return 0.0, 0.0
        largest = float(np.abs(values).max() if values.dtype.kind == "c" else max(values.max(), -values.min()))
        error = float(error.max() if getattr(error, "ndim", 0) else error)
        return (largest, error) if largest + error < np.inf else (0.0, np.inf)


def _rounded(value: Any, error: Any) -> Bounded:
    return Bounded(value, error + 2 * EPS * abs(value))


def either(condition: Array, first: Bounded, second: Bounded) -> Bounded:
    return Bounded(np.where(condition, first.value, second.value), np.where(condition, first.error, second.error))
