"""The time inf, for systems and initial states that `limit` does not treat."""

import math

import numpy as np

from lindflow._equation.start import AnyInitial
from lindflow._equation.state import answers_of
from lindflow._errors import ModelError
from lindflow._model.system import System, network_of
from lindflow._steady.solve import steady_state
from lindflow._types import Array


class SteadyLimit:
    def __init__(self, system: System, initial: AnyInitial, rtol: float) -> None:
        steady, self._network = steady_state(system, initial, rtol=rtol), network_of(system)
        self.state, self.is_gaussian = answers_of(steady), steady.is_gaussian
        self._atol = rtol * float(steady.populations.max())

    def inflow(self, contacts: Array) -> float:
        return self.state.inflow(contacts, self._atol * self._network.spectral_width)

    def bond_current(self, i: int, j: int) -> float:
        hopping = abs(self._network.element(i, j))
        return self.state.bond_current(i, j, self._atol * hopping) if hopping else 0.0

    def taken(self, contacts: Array) -> float:
        return _endless(self.state.inflow(contacts, 0.0)) if np.size(contacts) else 0.0

    def crossed(self, i: int, j: int) -> float:
        return _endless(self.state.bond_current(i, j, 0.0)) if self._network.element(i, j) else 0.0


def _endless(current: float) -> float:
    if not current:
        raise ModelError(
            "This link carries no steady current. What has passed through it by t = inf is known only with reservoirs "
            "on single sites, and without gain, pumps, pairing or initial amplitudes. Ask for a long finite time."
        )
    return math.copysign(math.inf, current)
