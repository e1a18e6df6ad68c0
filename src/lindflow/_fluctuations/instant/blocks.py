"""Functions of a Gaussian state's SPDM on a few sites, which keep their digits where its elements cancel.

A function is first evaluated in doubles, and again on blocks that are shaken by as much as they may be wrong. If that
moves it too far, the block is found anew in high precision.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lindflow._equation.parts import dark_mode_count
from lindflow._equation.state import State, rtol_of
from lindflow._errors import AccuracyError
from lindflow._fluctuations.instant.holes import holes_if_fuller
from lindflow._model.network import Network
from lindflow._model.system import network_of
from lindflow._types import Array

_TOLERANCE = 1e-8
_LEAST_ERROR = 1e-13
_HARMLESS_GROWTH = 30  # of the state's own error
_SHAKES = 3
_UNDERFLOW = 1e-300


class Block(NamedTuple):
    """Matrices of doubles, or of FLINT numbers."""

    filled: Array  # ρ
    vacant: Array  # 1 + ρ for bosons, 1 − ρ for fermions


def real(values: Any) -> Array:
    """The real parts as doubles."""
    return np.asarray(values).astype(complex).real


def _wide(matrix: Array) -> Any:
    import flint

    return flint.acb_mat(matrix.tolist())


def determinant(matrix: Array) -> Any:
    return _wide(matrix).det() if matrix.dtype == object else np.linalg.det(matrix)


def weighted_eigenvalues(weights: Array, matrix: Array) -> Array:
    """Of diag(weights) × a Hermitian matrix, rising."""
    if matrix.dtype != object:
        return np.linalg.eigvalsh(np.sqrt(weights)[:, None] * matrix * np.sqrt(weights))
    from lindflow._kernels.precision.multiprecision import eigenvalues

    return np.sort(real(eigenvalues(matrix * weights)))


def gaussian_exponent(covariance: Array, points: Array) -> tuple[Array, float]:
    """a† M⁻¹ a for each row a, and ln det M."""
    if covariance.dtype == object:
        solved = np.array(_wide(covariance).solve(_wide(points.T), algorithm="approx").tolist())
        return real((solved * points.T.conj()).sum(axis=0)), float(determinant(covariance).real.log())
    from scipy.linalg import solve_triangular

    factor = np.linalg.cholesky(covariance)
    whitened = solve_triangular(factor, points.T, lower=True)
    return (np.abs(whitened) ** 2).sum(axis=0), 2 * np.log(factor.diagonal().real).sum()


def in_doubles(state: State, sites: Array) -> tuple[Block, Array, float]:
    """The block, the scale of each element's error, and that error relative to its scale."""

    def bounds(matrix: Array) -> Array:
        roots = np.sqrt(np.abs(matrix.diagonal()))
        return np.outer(roots, roots)

    filled, identity = state.spdm(sites), np.eye(len(sites))
    block, scales = Block(filled, identity + network_of(state.system).exchange_sign * filled), bounds(filled)
    if not (holes := holes_if_fuller(state, sites[np.argsort(state.populations[sites])[-1:]])):
        return block, scales, state.error
    vacant = holes.spdm(sites).T
    better = bounds(vacant) < scales
    block = Block(np.where(better, identity - vacant, filled), np.where(better, vacant, block.vacant))
    return block, np.minimum(scales, bounds(vacant)), max(state.error, holes.error)


def _shaken(block: Block, errors: Array, sign: int) -> Iterator[Block]:
    rng = np.random.default_rng(0)
    for _ in range(_SHAKES):
        real_part, imaginary_part = rng.uniform(-1, 1, (2, *errors.shape))
        shift = errors * (real_part + real_part.T + 1j * (imaginary_part - imaginary_part.T))
        yield Block(block.filled + shift, block.vacant + sign * shift)


def _in_high_precision(network: Network, sites: Array, function: Callable[[Block], Array]) -> Iterator[Array]:
    """From the eigenmodes of H_eff, at rising precision."""
    from lindflow._equation.unrounded import wide_effective_hamiltonian
    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.multiprecision import eigensystem, rising_precisions, widened

    contacts = network.contacts
    for bits in rising_precisions(network.size):
        with precision(bits):
            energies, right, left = eigensystem(wide_effective_hamiltonian(network))
            fed = left[:, contacts.sites]
            source = (fed * (widened(contacts.rates) * contacts.occupations)) @ fed.conj().T
            in_modes = source / ((energies[:, None] - energies.conj()) * 1j)
            filled = right[sites] @ in_modes @ right[sites].conj().T
            values = function(Block(filled, np.eye(len(sites), dtype=int) + network.exchange_sign * filled))
        yield values


@np.errstate(over="ignore", invalid="ignore")
def settled(
    state: State, sites: Array, function: Callable[[Block], Array], what: str, floor: Array | float = 0.0
) -> Array:
    """The function's real values, each right relative to its size plus `floor`.

    Only a unique steady state is known that well. Any other is taken as it is.
    """
    network = network_of(state.system)
    block, scales, error = in_doubles(state, sites)
    error = max(error, _LEAST_ERROR)
    tolerance = max(min(_TOLERANCE, rtol_of(state)), _HARMLESS_GROWTH * error)

    def attempt(trial: Block) -> Array:
        try:
            return function(trial)
        except np.linalg.LinAlgError:
            return np.array(math.nan)

    def agree(first: Array, second: Array) -> bool:
        return bool(np.isclose(first, second, tolerance, tolerance * floor + _UNDERFLOW).all())

    values = attempt(block)
    shaken = _shaken(block, error * scales, network.exchange_sign)
    if state.time is None and all(agree(attempt(each), values) for each in shaken):
        return values
    if state.time is not None or dark_mode_count(network):
        if not np.isnan(values).any():
            return values
    elif not network.is_dephased:
        previous = np.array(math.nan)
        for values in _in_high_precision(network, sites, function):
            if agree(previous, values):
                return values
            previous = values
    raise AccuracyError(
        f"{what} cannot be found to {tolerance:.0e}: the state is so nearly pure on these sites that the elements of "
        "its SPDM cancel. Use a steady state of fewer sites, so that higher precision is practical."
    )
