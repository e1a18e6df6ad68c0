"""Fermions on nearly full sites. There 1 − ρ has lost its digits, so it is found as the state of the holes."""

from weakref import WeakKeyDictionary

import numpy as np

from lindflow._equation.parts import dark_mode_count
from lindflow._equation.state import State
from lindflow._model.system import Reservoir, System, network_of
from lindflow._steady.solve import steady_state
from lindflow._types import Array

_NEARLY_FULL = 1e-2
_solved: WeakKeyDictionary[System, State] = WeakKeyDictionary()


def holes_if_fuller(state: State, sites: Array) -> State | None:
    """For quantities that are small where the sites are empty as well as where they are full."""
    populations = state.populations[sites]
    return holes_if_full(state, sites) if len(sites) and 1 - populations.max() <= populations.min() else None


def holes_if_full(state: State, sites: Array) -> State | None:
    """The steady state after a ↔ a†, in which every current changes sign; None where it would gain nothing."""
    system = state.system
    if (
        system.statistics != "fermion"
        or state.time is not None
        or not (1 - state.populations[sites] <= _NEARLY_FULL).any()
    ):
        return None
    if system not in _solved and not dark_mode_count(network_of(system)):
        flipped = {
            name: Reservoir(bath.sites, bath.rate, np.subtract(1, bath.occupation))
            for name, bath in system.reservoirs.items()
        }
        _solved[system] = steady_state(System(-system.hamiltonian.conj(), flipped, system.dephasing, "fermion"))
    return _solved.get(system)
