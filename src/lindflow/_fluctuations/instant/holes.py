"""Fermions on nearly full sites. There 1 − ρ has lost its digits, so it is found as the state of the holes."""

from weakref import WeakKeyDictionary

from lindflow._equation.state import State, rtol_of
from lindflow._fluctuations.origins import is_unique
from lindflow._model.holes import system_of_holes
from lindflow._model.system import System
from lindflow._steady.solve import steady_state
from lindflow._types import Array

_NEARLY_FULL = 1e-2
_flipped: WeakKeyDictionary[System, System] = WeakKeyDictionary()
_solved: WeakKeyDictionary[State, State] = WeakKeyDictionary()


def flipped(system: System) -> System:
    """The system of the holes. It is kept, so that questions share their solves."""
    if system not in _flipped:
        _flipped[system] = system_of_holes(system)
    return _flipped[system]


def holes_if_fuller(state: State, sites: Array) -> State | None:
    """The steady state of the holes, if one site is nearly full and none is as nearly empty."""
    system, populations = state.system, state.populations[sites]
    if system.statistics != "fermion" or state.time is not None or not len(sites):
        return None
    if 1 - populations.max() > min(_NEARLY_FULL, populations.min()):
        return None
    if state not in _solved and is_unique(state):
        _solved[state] = steady_state(flipped(system), rtol=min(rtol_of(state), 1e-8))
    return _solved.get(state)
