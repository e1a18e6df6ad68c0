"""What the amplitudes ⟨a_j⟩ add to the populations and the currents. All of it is linear in the size of the system."""

from typing import NamedTuple

import numpy as np

from lindflow._equation.arithmetic import total, twofold
from lindflow._equation.estimates import Estimate
from lindflow._equation.quadratic import Equation
from lindflow._equation.refinement import Amplitudes
from lindflow._kernels.dense.products import abs2
from lindflow._kernels.precision.twofold import Twofold
from lindflow._types import EPS, Array, Sparse


class Bounded(NamedTuple):
    """Numbers with more digits than a double has, and their absolute errors."""

    values: Twofold
    errors: Array

    def plus(self, other: "Bounded") -> "Bounded":
        return Bounded(self.values + other.values, self.errors + other.errors)

    def times(self, other: "Bounded") -> "Bounded":
        sizes, other_sizes = np.abs(self.values.high), np.abs(other.values.high)
        return Bounded(self.values * other.values, self.errors * (other_sizes + other.errors) + sizes * other.errors)

    def conj(self) -> "Bounded":
        return Bounded(self.values.conj(), self.errors)

    def at(self, index: Array | tuple[Array | slice, ...]) -> "Bounded":
        return Bounded(self.values[index], self.errors[index])

    def under(self, matrix: Sparse) -> "Bounded":
        """matrix @ these, for a vector."""
        return Bounded(total([(matrix, self.values[:, None])])[:, 0], abs(matrix) @ self.errors)

    def sum(self) -> "Bounded":
        return Bounded(self.values.sum(), self.errors.sum())

    def real(self) -> Estimate:
        value = float(self.values.high.real)
        return Estimate(value, float(self.errors) + EPS * abs(value))


def exact(values: Array) -> Bounded:
    return Bounded(Twofold.of(values), np.zeros(np.shape(values)))


class Coherent:
    def __init__(self, equation: Equation, amplitudes: Amplitudes) -> None:
        self._equation, self.amplitudes = equation, Bounded(twofold(amplitudes.values)[:, 0], amplitudes.errors)
        self.values = self.amplitudes.values.high
        self.populations = abs2(self.values)
        self.population_errors = amplitudes.errors * (2 * np.abs(self.values) + amplitudes.errors)
        self._in_channels = self.amplitudes.under(equation.channels.rows)
        self._supplied = self._in_channels.under(-equation.channels.rates)

    def inflows(self) -> Bounded:
        """Through each channel."""
        return self._supplied.times(self._in_channels.conj())

    def pump_inflows(self) -> Bounded:
        """On the sites that are pumped."""
        pump = self._equation.network.pump
        assert pump is not None
        pumped = np.flatnonzero(pump)
        return self.amplitudes.at(pumped).conj().times(exact(-2j * pump[pumped]))

    def pairing_inflow(self) -> Bounded:
        conjugate = self.amplitudes.conj()
        return conjugate.times(conjugate.under(-2j * self._equation.pairing)).sum()

    def energy_inflow(self, channels: Array) -> Bounded:
        equation, network = self._equation, self._equation.network
        assert network.pump is not None
        if not network.collectives:  # each site's force is then a quarter turn from its amplitude, and does no work
            return exact(np.array(0.0))
        force = self.amplitudes.under(network.sparse).plus(self.amplitudes.conj().under(equation.pairing))
        force = force.plus(exact(network.pump)).under(equation.channels.rows[channels])
        return self._supplied.at(channels).times(force.conj()).sum()

    def coherences(self, starts: Array, ends: Array, hoppings: Array) -> Bounded:
        """H_ji α_i α*_j, given H_ij."""
        return self.amplitudes.at(starts).times(self.amplitudes.at(ends).conj()).times(exact(hoppings.conj()))
