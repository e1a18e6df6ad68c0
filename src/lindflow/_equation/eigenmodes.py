"""The eigenmodes of the drift of `quadratic`. It is faster to add a few channels to the modes without them."""

import numpy as np

from lindflow._equation.arithmetic import diagonal_matrix
from lindflow._equation.inverse import LARGE
from lindflow._equation.quadratic import Equation
from lindflow._kernels.dense.drift import ComplexModes, Modes, RealModes
from lindflow._kernels.dense.lyapunov import diagonalised
from lindflow._model.network import Network
from lindflow._model.quadratic import jumps, spread
from lindflow._progress import interruptible
from lindflow._types import EPS, Array, Matrix, Sparse

_FEW = 16  # channels
_SITES_PER_CHANNEL = 8  # at least: each channel costs L², and LAPACK costs L³


def _damped(network: Network) -> tuple[Sparse, Array, float]:
    """Unit rows and their damping, beyond a damping that all sites share."""
    import scipy.sparse

    baths, first, (shift, extra) = jumps(network), len(network.contacts.sites), network.split_damping
    rows = scipy.sparse.vstack([spread(None, np.arange(network.size), network.size), baths.modes[first:]], format="csr")
    norms = np.sqrt(abs(rows).power(2).sum(axis=1))
    damping = np.concatenate([extra, baths.rates[first:]]) * norms**2
    used = np.flatnonzero(damping)
    return diagonal_matrix(1 / norms[used]) @ rows[used], damping[used], shift


def _real_if_possible(rows: Sparse, damping: Array) -> tuple[Matrix, Array]:
    """Waves that run both ways alike damp as standing waves do, whose real rows halve the work."""
    if not np.iscomplexobj(rows) or len(damping) > _FEW or damping.min() < 0:
        return rows, damping
    roots = np.sqrt(damping)[:, None] * rows.toarray()
    _, strengths, standing = np.linalg.svd(np.vstack([roots.real, roots.imag]), full_matrices=False)
    inside = roots @ standing.T
    if np.abs((inside.conj().T @ inside).imag).max() > 16 * EPS * damping.min():
        return rows, damping
    kept = np.flatnonzero(strengths[: len(damping)] > 16 * EPS * strengths[0])
    return standing[kept], strengths[kept] ** 2


def _by_secular_equation(equation: Equation) -> Modes | None:
    from lindflow._equation.paired_modes import paired_modes
    from lindflow._kernels.dense.secular import modes_with_channels

    network = equation.network
    rows, damping, shift = _damped(network)
    if equation.is_paired:
        pays = len(damping) * _SITES_PER_CHANNEL < network.size
        return paired_modes(equation, rows, damping, shift) if pays and len(damping) else None
    found = modes_with_channels(network.centred(), *_real_if_possible(rows, damping)) if len(damping) else None
    return found and ComplexModes(found[0] - 0.5j * shift, *found[1:])


def eigenmodes(equation: Equation, is_real: bool) -> Modes:
    network = equation.network
    pays = is_real == equation.is_paired and network.size * (1 + is_real) >= LARGE and equation.anchor is None
    if pays and (modes := _by_secular_equation(equation)) is not None:
        return modes
    drift = equation.drift(network.centre, is_real).toarray()
    if is_real:
        return RealModes.of(*interruptible(np.linalg.eig, drift), network.exchange_sign)
    return ComplexModes(*diagonalised(-1j * drift))
