"""Where a state came from, and so whether it can be found again with more digits."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from lindflow._dynamics.history import Snapshot
from lindflow._dynamics.motion import Motion
from lindflow._equation.parts import dark_mode_count
from lindflow._equation.state import MomentAnswers, State, answers_of, rtol_of
from lindflow._errors import LindflowError
from lindflow._model.support import ALWAYS, SEAS
from lindflow._model.system import System, network_of
from lindflow._model.terms import Term
from lindflow._steady.solve import steady_state
from lindflow._types import EPS, Array

_unique: WeakKeyDictionary[System, bool] = WeakKeyDictionary()


def motion_of(state: State) -> Motion | None:
    """None for a state at long times."""
    answers = answers_of(state)
    return answers.motion if isinstance(answers, Snapshot) else None


def is_unique(state: State) -> bool:
    """Whether it is a steady state that the system alone fixes."""
    if motion_of(state) is not None:
        return False
    network = network_of(state.system)
    if network.terms <= ALWAYS:
        return not network.planned(dark_mode_count)
    if state.system not in _unique:  # each solver of the other terms has its own way to find dark modes
        try:
            steady_state(state.system, rtol=max(rtol_of(state), 1e-8))
            _unique[state.system] = True
        except LindflowError:
            _unique[state.system] = False
    return _unique[state.system]


def may_hold(state: State, term: Term) -> bool:
    """Whether it may have what a pump or pairing gives: amplitudes, or connected pairs."""
    is_inherited = state.time is not None and isinstance(answers_of(state), MomentAnswers)
    return is_inherited or term in network_of(state.system).terms


def wide_size(state: State) -> int | None:
    """The number of eigenmodes from which `wide_states` builds the state, or None if it cannot.

    It and `information.roots` solve the equation anew, so whatever they do not treat must give None here.
    """
    network = network_of(state.system)
    if network.terms & SEAS or (network.is_dephased and state.time != 0):
        return None
    if motion_of(state) is not None:
        is_plain = network.terms <= ALWAYS and not (may_hold(state, Term.PUMP) or may_hold(state, Term.PAIRING))
        return network.size if is_plain else None
    return network.size * (1 + (Term.PAIRING in network.terms)) if is_unique(state) else None


def snapped(occupations: Array, sign: int) -> tuple[Array, Array]:
    """The eigenvalues of an initial SPDM, and which of them are within rounding of an empty or a full mode.

    Those count as exactly that. Otherwise no Slater determinant in doubles would be pure.
    """
    slack = 8 * EPS * math.sqrt(len(occupations)) * occupations.max()
    empty, full = occupations <= slack, (occupations >= 1 - slack) & (sign < 0)
    return np.where(empty, 0.0, np.where(full, 1.0, occupations)), empty | full
