"""The state at one time of a record."""

import numpy as np

from lindflow._dynamics.taylor import readings
from lindflow._dynamics.taylor.form import Point
from lindflow._dynamics.taylor.readings import Curve
from lindflow._dynamics.taylor.record import Record
from lindflow._equation.state import Connected, State
from lindflow._kernels.precision.twofold import Twofold
from lindflow._lazy import lazy
from lindflow._model.system import System, network_of
from lindflow._types import EPS, Array

_HERE = np.zeros(1)


def state_at(record: Record, index: int, system: System, is_gaussian: bool) -> State:
    """Its system has the Hamiltonian of that time, so that every question about it uses H(t)."""
    if drives := record.form.drives:
        change = sum(strength * matrix for strength, matrix in zip(record.strengths[:, index], drives))
        system = system.replace(H=network_of(system).matrix + change)
    time = float(record.times[index])
    return State(system, _Instant(record, index, system), gaussian=is_gaussian, time=time, rtol=record.rtol)


class _Instant:
    def __init__(self, record: Record, index: int, system: System) -> None:
        self._record, self._index, self._form, self._network = record, index, record.form, network_of(system)
        self.method, self.error, self.populations = record.method, record.error, record.populations[index]
        self._turn = np.exp(-1j * record.form.centre * record.times[index])

    @lazy
    def _point(self) -> Point:
        return self._record.point(self._index)

    @property
    def _curve(self) -> Curve:
        return Curve(self._form, *(None if part is None else part[None] for part in self._point))

    @property
    def amplitudes(self) -> Array:
        if not self._form.has_amplitudes or (vectors := self._point.vectors) is None:
            return np.zeros(self._network.size, complex)
        return self._turn * self._form.amplitudes(vectors[:, 0])

    def inflow(self, contacts: Array, atol: float) -> float:
        return float(self._record.inflows(contacts)[self._index].sum())

    def energy_inflow(self, contacts: Array, atol: float) -> float:
        return float(readings.energy_inflow(self._form, contacts, self._network.sparse).along(self._curve, _HERE)[0])

    def _currents(self, starts: Array, ends: Array, hoppings: Array) -> Array:
        return 2 * (hoppings.conj() * self._curve.entries(starts, ends, _HERE)[0]).imag

    def bond_current(self, i: int, j: int, atol: float) -> float:
        return float(self._currents(np.array([i]), np.array([j]), np.array([self._network.element(i, j)]))[0])

    def bond_currents(self, atol: float) -> Array:
        return self._currents(*self._network.bonds)

    def block(self, sites: Array) -> Array:
        amplitudes = self.amplitudes[sites]
        return readings.connected(self._form, self._point, sites).normal + np.outer(amplitudes, amplitudes.conj())

    def connected(self, sites: Array, accuracy: float) -> Connected:
        form, (of_matrix, of_vectors) = self._form, self._record.scales[self._index]
        normal, anomalous = readings.connected(form, self._point, sites)
        scale = of_matrix if form.has_matrix else 4 * of_vectors**2 * (len(form.weights) > form.has_amplitudes)
        errors = np.full(normal.shape, self.error * scale + EPS * form.reference)
        return Connected(Twofold.of(normal), Twofold.of(self._turn**2 * anomalous), errors, errors * form.has_pairs)
