"""Exact time steps of any length, from a short Taylor step that is doubled again and again.

A propagator is kept as U − 1. In U itself, the slow motion of a stiff system would drown in the rounding of the ones.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lindflow._types import Array, Matrix

SHORT = 0.25  # the norm of generator × step up to which the series below is exact in doubles
_TERMS = 13


def halvings(rate: float, duration: float) -> int:
    """How often a step must be halved to be short."""
    return max(0, math.ceil(math.log2(rate / SHORT) + math.log2(duration))) if rate and duration else 0


def series(apply: Callable[[Array], Array], slope: Array, step: float) -> tuple[Array, Array]:
    """For x' = apply(x) + constant, starting with this slope: the change of x in a short step, and its integral."""
    term = step * slope
    change, integral = term.copy(), term * (step / 2)
    for order in range(2, _TERMS):
        term = apply(term) * (step / order)
        change += term
        integral += term * (step / (order + 1))
    return change, integral


def short_change(generator: Matrix, step: float) -> Array:
    """exp(generator·step) − 1."""
    return series(
        lambda x: generator @ x, generator if isinstance(generator, np.ndarray) else generator.toarray(), step
    )[0]


def doubled_change(change: Array) -> Array:
    return change @ change + 2 * change


class Flow(NamedTuple):
    """One step of X' = B X + X B† + F: X goes to U X U† + gain, and ∫ tr(meter X) dt is tr(readout X) + offset."""

    change: Array
    gain: Array
    readouts: Array  # (meters, L, L)
    offsets: Array

    @property
    def propagator(self) -> Array:
        return self.change + np.eye(len(self.change))

    def applied(self, state: Array) -> tuple[Array, Array]:
        propagator = self.propagator
        integrals = np.einsum("mij,ji->m", self.readouts, state).real + self.offsets
        return propagator @ state @ propagator.conj().T + self.gain, integrals

    def doubled(self) -> "Flow":
        propagator, (gain, integrals) = self.propagator, self.applied(self.gain)
        readouts = self.readouts + propagator.conj().T @ self.readouts @ propagator
        return Flow(doubled_change(self.change), (gain + gain.conj().T) / 2, readouts, self.offsets + integrals)


def short_flow(generator: Array, forcing: Array, meters: Array, step: float) -> Flow:
    """`meters` holds the Hermitian matrices to integrate against."""

    def both_sides(matrix: Array) -> Callable[[Array], Array]:
        return lambda x: (half := matrix @ x) + half.conj().T

    gain, integral = series(both_sides(generator), forcing + 0j, step)
    readouts = [series(both_sides(generator.conj().T), meter + 0j, step)[0] for meter in meters]
    shape = (len(meters), *generator.shape)
    offsets = np.array([np.vdot(meter, integral).real for meter in meters])
    return Flow(short_change(generator, step), gain, np.reshape(readouts, shape), offsets)
