"""What can be made of a drift of `quadratic` that is banded, and damped on every site."""

import numpy as np

from lindflow._equation.inverse import LARGE
from lindflow._equation.quadratic import Equation
from lindflow._kernels.dense.quadrature import frequency_count, frequency_grid
from lindflow._kernels.warmth import worth_compiling
from lindflow._types import Array, Sparse

_LEAST_LOCAL_DAMPING = 3e-3  # of the drift's norm
_WIDEST_LOCAL = 10  # sites
_ROUGH = 1e-2  # the rule's nominal tolerance, which is far on the safe side


def banded_order(equation: Equation, drift: Sparse) -> Array | None:
    """The two quadratures of each site side by side. None for a complex drift, which is in order."""
    return np.arange(drift.shape[0]).reshape(2, -1).T.ravel() if drift.shape[0] > equation.network.size else None


def _least_decay(drift: Sparse) -> float:
    """A lower bound for the Hermitian part, by Gershgorin's circles."""
    damping = (drift + drift.conj().T) / 2
    return float((2 * damping.diagonal().real - abs(damping).sum(axis=0)).min())


def _norm(matrix: Sparse) -> float:
    return float(abs(matrix).sum(axis=0).max())


def is_local(equation: Equation, drift: Sparse) -> bool:
    """Whether every site is damped and fed, so that what comes to it from afar is negligible."""
    network, entries = equation.network, drift.tocoo()
    if drift.shape[0] < LARGE:
        return False
    if np.abs(entries.row % network.size - entries.col % network.size).max(initial=0) > _WIDEST_LOCAL:
        return False
    least = _least_decay(drift)
    is_fed = (network.dephasing > least) | (equation.source.diagonal() != 0) | (np.diff(equation.pairing.indptr) > 0)
    return bool(least > _LEAST_LOCAL_DAMPING * _norm(drift) and is_fed.all())


def rough_returns(equation: Equation, drift: Sparse) -> Array | None:
    """The local moments that unit sources on the sites leave, to a few digits. None where that does not pay."""
    network, size = equation.network, drift.shape[0]
    if size < LARGE or not network.dephasing.all() or drift.nnz > size**2 / 10:
        return None
    may_grow = network.exchange_sign > 0 and not equation.is_passive
    least = max(2 * _least_decay(drift), 0.0 if may_grow else float(network.dephasing.min()))
    if not least > 0:
        return None
    from lindflow._kernels.dense.responses import add_responses, envelope, responses

    order = banded_order(equation, drift)
    drift = (drift if order is None else drift[order][:, order]) / least
    spectrum = _norm(drift - drift.conj().T) / 2, 1.0, _norm(drift + drift.conj().T), _ROUGH
    per_row = np.diff(envelope(drift), axis=0).mean()
    # The factors are measured, against a dozen solutions of the Lyapunov equation.
    if frequency_count(*spectrum) * (per_row + 4) > 25 * size or not worth_compiling(5e-9 * size**3, add_responses):
        return None
    found = responses(drift, 0 if order is None else network.exchange_sign, *frequency_grid(*spectrum)) / least
    return found if np.isfinite(found).all() else None
