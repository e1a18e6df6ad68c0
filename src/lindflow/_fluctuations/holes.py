"""Fermions on nearly full sites. There 1 − ρ has lost its digits, so it is found as the state of the holes."""

import numpy as np

from lindflow._model.system import Reservoir, System
from lindflow._steady.assembled import dark_mode_count
from lindflow._steady.solve import steady_state
from lindflow._steady.state import State
from lindflow._types import Array

_NEARLY_FULL = 1e-3


def holes_if_fuller(state: State, sites: Array) -> State | None:
    """The steady state after a ↔ a†, in which every current changes sign; None where it would gain nothing."""
    system, populations = state.system, state.populations[sites]
    if system.statistics != "fermion" or state._time is not None or len(sites) == 0:
        return None
    if 1 - populations.max() > min(_NEARLY_FULL, populations.min()):
        return None
    if state._holes is None and not dark_mode_count(system._network):
        flipped = {
            name: Reservoir(bath.sites, bath.rate, np.subtract(1, bath.occupation))
            for name, bath in system.reservoirs.items()
        }
        state._holes = steady_state(System(-system.hamiltonian.conj(), flipped, system.dephasing, "fermion"))
    return state._holes
