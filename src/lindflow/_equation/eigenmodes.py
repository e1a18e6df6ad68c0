"""The eigenmodes of the drift of `quadratic`. Few jump operators only perturb a Hermitian matrix, which is faster."""

import numpy as np

from lindflow._equation.arithmetic import diagonal_matrix
from lindflow._equation.inverse import LARGE
from lindflow._equation.quadratic import Equation
from lindflow._kernels.dense.drift import ComplexModes, Modes, RealModes
from lindflow._kernels.dense.lyapunov import diagonalised
from lindflow._model.quadratic import jumps, spread
from lindflow._progress import interruptible
from lindflow._types import Array

_SPLITTING = 1e-9  # of the bandwidth


def _by_secular_equation(equation: Equation) -> tuple[Array, Array, Array] | None:
    """Of H_eff; or for paired fermions, of its blocks on (a, a†)."""
    import scipy.sparse

    from lindflow._kernels.dense.secular import modes_with_channels

    network, shift = equation.network, float(equation.network.dephasing.min())
    baths, patches = jumps(network), np.flatnonzero(network.dephasing > shift)
    rows = scipy.sparse.vstack([baths.modes, spread(None, patches, network.size)], format="csr")
    norms = np.sqrt(abs(rows).power(2).sum(axis=1))
    damping = np.concatenate([baths.rates, network.dephasing[patches] - shift]) * norms**2
    used = np.flatnonzero(damping)
    rows, damping = diagonal_matrix(1 / norms[used]) @ rows[used], damping[used]
    if equation.is_paired and len(used):
        # Majorana modes on two edges are degenerate. A faint hop between two baths parts them, and spares slow modes.
        hop = _SPLITTING * network.spectral_width * (rows[[0]].conj().T @ rows[[-1]])
        own, pairing = network.sparse + hop + hop.conj().T, equation.pairing
        hermitian = scipy.sparse.block_array([[own, pairing], [-pairing.conj(), -own.conj()]]).toarray()
        found = modes_with_channels(hermitian, scipy.sparse.block_diag([rows, rows.conj()], "csr"), np.tile(damping, 2))
    else:
        found = modes_with_channels(network.centred(), rows, damping) if len(used) else None
    return found and (found[0] - 0.5j * shift, *found[1:])


def _in_quadratures(energies: Array, vectors: Array) -> tuple[Array, Array] | None:
    """Rates and vectors as LAPACK gives them for the real drift. None if it is unclear which are real."""
    rates, (upper, lower) = 1j * energies, np.vsplit(vectors / np.sqrt(2), 2)
    vectors = np.vstack([upper + lower, -1j * (upper - lower)])
    lone = np.flatnonzero(np.abs(rates.imag) < 1e-13 * np.abs(rates).max())
    peaks = vectors[np.abs(vectors[:, lone]).argmax(axis=0), lone]
    vectors[:, lone] *= np.abs(peaks) / peaks
    rates[lone] = rates[lone].real
    is_clear = np.sign(rates.imag).sum() == 0 and np.abs(vectors[:, lone].imag).max(initial=0.0) < 1e-8
    return (rates, vectors) if is_clear else None


def eigenmodes(equation: Equation, is_real: bool) -> Modes:
    network = equation.network

    def drift() -> Array:
        return equation.drift(network.centre, is_real).toarray()

    is_hermitian = not is_real or (equation.is_paired and network.exchange_sign < 0)
    pays = is_hermitian and network.size * (1 + is_real) >= LARGE and equation.anchor is None
    found = _by_secular_equation(equation) if pays else None
    if not is_real:
        return ComplexModes(*(found or diagonalised(-1j * drift())))
    modes = (found and _in_quadratures(*found[:2])) or interruptible(np.linalg.eig, drift())
    return RealModes(*modes, network.exchange_sign)
