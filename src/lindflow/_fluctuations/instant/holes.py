"""Fermions on nearly full sites. There 1 − ρ has lost its digits, so it is found as the state of the holes."""

from weakref import WeakKeyDictionary

from lindflow._equation.parts import dark_mode_count
from lindflow._equation.state import State
from lindflow._model.holes import system_of_holes
from lindflow._model.system import System, network_of
from lindflow._steady.solve import steady_state
from lindflow._types import Array

_NEARLY_FULL = 1e-3
_solved: WeakKeyDictionary[System, State] = WeakKeyDictionary()


def holes_if_fuller(state: State, sites: Array) -> State | None:
    """The steady state after a ↔ a†, in which every current changes sign; None where it would gain nothing."""
    system, populations = state.system, state.populations[sites]
    if system.statistics != "fermion" or state.time is not None or len(sites) == 0:
        return None
    if 1 - populations.max() > min(_NEARLY_FULL, populations.min()):
        return None
    if system not in _solved and not dark_mode_count(network_of(system)):
        _solved[system] = steady_state(system_of_holes(system))
    return _solved.get(system)
