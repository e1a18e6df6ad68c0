"""Where a state came from, and so whether it can be found again with more digits."""

import math

import numpy as np

from lindflow._dynamics.history import Snapshot
from lindflow._dynamics.motion import Motion
from lindflow._equation.parts import dark_mode_count
from lindflow._equation.state import State, answers_of
from lindflow._model.support import ALWAYS, SEAS
from lindflow._model.system import network_of
from lindflow._model.terms import Term
from lindflow._types import EPS, Array


def motion_of(state: State) -> Motion | None:
    """None for a state at long times."""
    answers = answers_of(state)
    return answers.motion if isinstance(answers, Snapshot) else None


def is_unique(state: State) -> bool:
    """Whether it is a steady state that the system alone fixes."""
    return state.time in (None, math.inf) and not dark_mode_count(network_of(state.system))


def wide_size(state: State) -> int | None:
    """The number of eigenmodes from which `wide_states` builds the state, or None if it cannot."""
    network = network_of(state.system)
    if network.terms & SEAS or (network.is_dephased and state.time != 0):
        return None
    if motion_of(state) is not None:
        return network.size if network.terms <= ALWAYS else None
    return network.size * (1 + (Term.PAIRING in network.terms)) if is_unique(state) else None


def snapped(occupations: Array, sign: int) -> tuple[Array, Array]:
    """The eigenvalues of an initial SPDM, and which of them are within rounding of an empty or a full mode.

    Those count as exactly that. Otherwise no Slater determinant in doubles would be pure.
    """
    slack = 8 * EPS * math.sqrt(len(occupations)) * occupations.max()
    empty, full = occupations <= slack, (occupations >= 1 - slack) & (sign < 0)
    return np.where(empty, 0.0, np.where(full, 1.0, occupations)), empty | full
