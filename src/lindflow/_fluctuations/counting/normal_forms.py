"""Solvers of the equations that the counting statistics of a Gaussian state lead to, each in a basis of its own:

(B − iω) x = b,        B X + X B† − iω X = S,        with the drift B = i H_eff, or its blocks on (a, a†).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lindflow._equation.arithmetic import is_wide
from lindflow._equation.estimates import Declined
from lindflow._equation.quadratic import Equation
from lindflow._equation.terms import effective_hamiltonian
from lindflow._kernels.dense.drift import Doubling
from lindflow._kernels.dense.lyapunov import diagonalised, polished
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._model.support import SOURCES
from lindflow._progress import Task, interruptible
from lindflow._types import EPS, Array

_SLOWEST = 1e-28  # of the largest rate; well above the square of rounding
_WORST_CONDITION = 1e4


def times(first: Array, second: Array) -> Array:
    """A product of matrices, which NumPy is slow at if they hold FLINT numbers."""
    if not (is_wide(first) and first.size and second.size):
        return first @ second
    import flint

    return np.array((flint.acb_mat(first.tolist()).mid() * flint.acb_mat(second.tolist()).mid()).tolist())


class Modes(NamedTuple):
    """B = i vectors diag(energies) inverse."""

    energies: Array
    vectors: Array
    inverse: Array

    def _rates(self) -> Array:
        return (self.energies[:, None] - self.energies.conj()) * 1j

    def stationary(self, source: Array) -> Array:
        return source / self._rates()

    def responses(self, weights: Array, source: Array, frequencies: list[float]) -> Iterator[Array]:
        """weights ∘ X, for each frequency."""
        rates, weighted = self._rates(), weights * source
        return (weighted / (rates - 1j * frequency) for frequency in frequencies)

    def amplitudes(self, force: Array, frequency: float = 0.0) -> Array:
        return force / ((self.energies[:, None] - frequency) * 1j)


class Sites:
    """For a drift whose modes are nearly parallel, as with non-reciprocal hopping or in a cascade."""

    def __init__(self, drift: Array) -> None:
        self.vectors = self.inverse = np.eye(len(drift), dtype=complex)
        self._drift, self._doubling = drift, Doubling(drift, 1, Task("", None))
        if not self._doubling.resolved:
            raise Declined("some modes decay too slowly for double precision")

    def stationary(self, source: Array) -> Array:
        return self._doubling.to_sites(self._doubling.solve(source))

    @lazy
    def _schur(self) -> tuple[Array, Array]:
        """Of a drift with noise in every element, since the form's own errors are of that kind."""
        from scipy.linalg import schur

        seed = int(self._drift.view(np.uint64).sum())
        return interruptible(schur, self._drift + _noise(self._drift.shape, seed) * _everywhere(self._drift))

    def responses(self, weights: Array, source: Array, frequencies: list[float]) -> Iterator[Array]:
        from scipy.linalg.lapack import ztrsyl

        for frequency in frequencies:
            if frequency == 0:
                yield weights * self.stationary(source)
                continue
            triangle, basis = self._schur
            shifted, turned = triangle - 1j * frequency * self.vectors, basis.conj().T @ source @ basis
            solution, scale, _ = ztrsyl(shifted, triangle, turned, tranb="C")
            yield weights * (basis @ solution @ basis.conj().T) / scale

    def amplitudes(self, force: Array, frequency: float = 0.0) -> Array:
        return np.linalg.solve(self._drift - 1j * frequency * self.vectors, force)


Form = Modes | Sites


def with_contacts(network: Network) -> list[Modes]:
    """The modes after and before one step of perturbation theory in their residual."""
    matrix = effective_hamiltonian(network)
    energies, vectors, inverse = diagonalised(matrix)
    better_energies, better_vectors = polished(matrix, energies, vectors)
    floor = _SLOWEST * network.rates.max()
    return [
        Modes(_decaying(better_energies, floor), better_vectors, np.linalg.inv(better_vectors)),
        # Another floor and other roundings: if those matter, the two disagree.
        Modes(_decaying(energies, 10 * floor), _shaken(vectors, 0), _shaken(inverse, 1)),
    ]


def _shaken(matrix: Array, seed: int) -> Array:
    return matrix * (1 + EPS * np.random.default_rng(seed).integers(-4, 5, matrix.shape, np.int8))


def _decaying(energies: Array, floor: float) -> Array:
    """Strongly localised modes carry nothing, but the rounding in their feed would overfill them without a floor."""
    return energies.real + 1j * np.minimum(energies.imag, -floor)


def _noise(shape: tuple[int, ...], seed: int) -> Array:
    """A few units of rounding, in each part of each element."""
    draws = np.random.default_rng(seed).uniform(-2, 2, (2, *shape))
    return EPS * np.tensordot([1, 1j], draws + np.sign(draws), 1)


def _everywhere(sizes: Array) -> float:
    """The size of random elements that make a matrix of about the same norm."""
    return float(np.abs(sizes).sum(axis=0).max() / np.sqrt(len(sizes)))


def _drift(network: Network) -> tuple[Array, Array]:
    """B, and the size of the terms in each of its elements. A pump or pairing fixes the zero of energy."""
    equation, hamiltonian = Equation(network), network.dense() if network.terms & SOURCES else network.centred()
    rows, rates = abs(equation.channels.rows), abs(equation.channels.rates)
    drift = 1j * hamiltonian + equation.damping.toarray() / 2
    sizes = np.abs(hamiltonian) + (rows.T @ rates @ rows).toarray() / 2
    if not equation.is_paired:
        return drift, sizes
    pairing = 1j * equation.pairing.toarray()
    sizes = np.block([[sizes, np.abs(pairing)], [np.abs(pairing), sizes]])
    return np.block([[drift, pairing], [pairing.conj(), drift.conj()]]), sizes


def shaken_modes(network: Network) -> list[Modes]:
    """Of the drift, and of two that rounding cannot tell from it."""
    (drift, sizes), found = _drift(network), []
    for seed in range(3):
        shake = _noise(drift.shape, seed) * (sizes + _everywhere(sizes)) if seed else 0.0
        rates, vectors = interruptible(np.linalg.eig, drift + shake)
        inverse = interruptible(np.linalg.inv, vectors)
        condition = np.linalg.norm(inverse, axis=1).max()
        if not (condition < _WORST_CONDITION and rates.real.min() > 100 * EPS * condition * sizes.sum(axis=0).max()):
            raise Declined("the modes are nearly parallel, or decay too slowly")
        found.append(Modes(-1j * rates, vectors, inverse))
    return found


def shaken_sites(network: Network) -> Iterator[Sites]:
    """Likewise. Their errors are relative to each element, but for the diagonal, to which a large number is added."""
    drift, sizes = _drift(network)
    sizes = sizes + sizes.sum(axis=0).max() * np.eye(len(sizes))
    return (Sites(drift + _noise(drift.shape, seed) * sizes * bool(seed)) for seed in range(3))
