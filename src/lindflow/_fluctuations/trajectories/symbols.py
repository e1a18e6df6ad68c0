"""A link's current as a function of the amplitudes, whose mean over Husimi samples is the current."""

from typing import Any

import numpy as np

from lindflow._fluctuations.instant.currents import current_operator
from lindflow._model.couplings import Collective
from lindflow._model.links import Bond, located
from lindflow._model.quadratic import bath_matrices
from lindflow._model.system import System, network_of
from lindflow._model.terms import Term
from lindflow._types import Array, Link


def _form(left: Array, matrix: Any, right: Array) -> Array:
    """left† matrix right for each sample. The matrix may be sparse."""
    mapped = (matrix @ right.reshape(-1, right.shape[-1]).T).T.reshape(right.shape) if right.size else right
    return np.einsum("...k,...k->...", left.conj(), mapped)


def current_symbol(system: System, link: Link, amplitudes: Array) -> Array:
    network = network_of(system)
    where = located(network, link)
    inlet = None if isinstance(where, Bond) else network.inlet(where)
    if inlet is Term.PUMP:
        return 2 * (amplitudes.conj() @ network.pump).imag
    if inlet is Term.PAIRING:
        return 2 * _form(amplitudes, network.pairing, amplitudes.conj()).imag
    if isinstance(inlet, Collective):
        damping, source = bath_matrices(inlet, network.size)
        return (source.trace() + damping.trace() - _form(amplitudes, damping, amplitudes)).real
    operator = current_operator(system, link)
    local = amplitudes[..., operator.sites]
    return operator.husimi_constant + _form(local, operator.matrix, local).real
