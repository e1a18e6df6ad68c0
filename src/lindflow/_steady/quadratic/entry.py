"""The way from a system with collective baths, gain, a pump or pairing to its steady state."""

import numpy as np

from lindflow._equation.parts import connected_parts
from lindflow._equation.silent import require_bright
from lindflow._errors import NotUniqueError
from lindflow._model.initial import Initial, as_spdm
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._steady.certified import Certified
from lindflow._steady.solution import Problem


def _stays_gaussian(network: Network) -> bool:
    """Dephasing spares only a state that it leaves alone, which is a uniform one."""
    if not network.is_dephased:
        return True
    if Term.PAIRING in network.terms:
        return network.exchange_sign < 0 and np.array_equal(network.levels, [0.5])
    return len(network.levels) < 2 and Term.PUMP not in network.terms


def quadratic_answers(network: Network, initial: Initial | None, method: str, rtol: float) -> tuple[Certified, bool]:
    """The answers, and whether the state is Gaussian."""
    parts = connected_parts(network, network.components) if network.is_dephased else []
    is_gaussian = all(_stays_gaussian(part.network) for part in parts)
    try:
        if not network.collectives and Term.PAIRING not in network.terms:  # elsewhere the solver runs into dark modes
            require_bright(network)
        return Certified(Problem(network, rtol), method), is_gaussian
    except NotUniqueError:
        if initial is None:
            raise
    from lindflow._steady.quadratic.trapped import Trapped

    answers = Trapped(network, as_spdm(initial), method, rtol)
    return answers, is_gaussian and answers.is_gaussian
