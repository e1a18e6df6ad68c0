"""Cumulants and noise without dephasing, from one eigendecomposition of H_eff.

The tilted state is Gaussian. Its SPDM C solves i(H_eff C − C H_eff†) = diag(γ n̄) + (1 + εC) P (1 + εC) + ε C M C, and
θ = tr[P (1 + εC) + M C]. Each power of s is a Lyapunov equation, of which only the counted columns are needed, so it
costs O(L²). The same code runs on doubles and on FLINT numbers.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lindflow._equation.terms import effective_hamiltonian
from lindflow._fluctuations.counting.counted_baths import Counted, Uncertain
from lindflow._kernels.dense.lyapunov import diagonalised, polished
from lindflow._limits import require_memory, require_time
from lindflow._model.network import Network
from lindflow._types import EPS, Array

_SLOWEST = 1e-28  # of the largest rate; well above the square of rounding


class _Modes(NamedTuple):
    energies: Array
    vectors: Array
    inverse: Array


class Expansion:
    """Matrices are in the basis of the modes. `columns[k]` holds the counted columns of the coefficient of s^k in C."""

    def __init__(self, modes: _Modes, baths: Counted, counted: Counted) -> None:
        self._counted = counted
        self._rates = (modes.energies[:, None] - modes.energies.conj()) * 1j
        self._rows, self._units = modes.vectors[counted.sites], modes.inverse[:, counted.sites]
        feeds = modes.inverse[:, baths.sites]
        self._columns = [self._solve((feeds * baths.gain) @ feeds.conj().T)]

    def _solve(self, source: Array) -> Array:
        return (source / self._rates) @ self._rows.conj().T

    def _populations(self, power: int) -> Array:
        return (self._rows * self._columns[power].T).sum(axis=1)

    def _source(self, power: int) -> Array:
        """Of P + ε(PC + CP) + εC(εP + M)C."""
        sign, columns = self._counted.sign, self._columns[:power]
        gains, mixed = zip(*(self._counted.coefficients(k) for k in range(power + 1)))
        linear = sum(column * (gains[power - a] * sign) for a, column in enumerate(columns))
        partners = [sum(columns[b] * (mixed[power - a - b] * sign) for b in range(power - a)) for a in range(power)]
        left, right = [self._units, linear, *columns], [self._units * gains[power] + linear, self._units, *partners]
        return np.hstack(left) @ np.hstack(right).conj().T

    def taylor(self, order: int) -> tuple[Array, Array]:
        """θ_1 … θ_order, and the size of the terms that each is a sum of."""
        while len(self._columns) < order:
            self._columns.append(self._solve(self._source(len(self._columns))))
        values, sizes = [], []
        for power in range(1, order + 1):
            terms = [self._counted.coefficients(power)[0]]
            terms += [self._counted.coefficients(k)[1] * self._populations(power - k) for k in range(1, power + 1)]
            values.append(np.sum(terms))
            sizes.append(np.abs(terms).sum())
        return np.array(values), np.array(sizes)

    def noise(self, frequencies: Array) -> tuple[Array, Array]:
        """By quantum regression: the first-order source is what a counted jump does to the SPDM."""
        populations = self._populations(0)
        rate, gross = self._counted.jump_rate(populations), self._counted.gross_rate(populations)
        weights = ((self._rows.T * self._counted.rates) @ self._rows.conj()) * self._source(1)
        values, sizes = [], []
        for frequency in frequencies.tolist():
            terms = 2 * weights / (self._rates - 1j * frequency)
            values.append(rate - terms.sum())
            sizes.append(gross + np.abs(terms).sum())
        return np.array(values), np.array(sizes)


Question = Callable[[Expansion], tuple[Array, Array]]


def _in_doubles(network: Network) -> tuple[_Modes, _Modes]:
    """The modes after and before one step of perturbation theory in their residual."""
    matrix = effective_hamiltonian(network)
    energies, vectors, inverse = diagonalised(matrix)
    better_energies, better_vectors = polished(matrix, energies, vectors)
    floor = _SLOWEST * network.rates.max()
    return (
        _Modes(_decaying(better_energies, floor), better_vectors, np.linalg.inv(better_vectors)),
        # Another floor and other roundings: if those matter, the two disagree.
        _Modes(_decaying(energies, 10 * floor), _shaken(vectors, 0), _shaken(inverse, 1)),
    )


def _shaken(matrix: Array, seed: int) -> Array:
    return matrix * (1 + EPS * np.random.default_rng(seed).integers(-4, 5, matrix.shape, np.int8))


def _decaying(energies: Array, floor: float) -> Array:
    """Strongly localised modes carry nothing, but the rounding in their feed would overfill them without a floor."""
    return energies.real + 1j * np.minimum(energies.imag, -floor)


def estimates(network: Network, counted: Counted, question: Question) -> Iterator[Uncertain]:
    """Answers of rising accuracy: in doubles, then in as many bits as is practical."""
    job = f"The counting statistics of {network.size:,} sites"
    require_memory(250.0 * network.size**2, job)
    require_time(3e-9 * network.size**3, job, "Use fewer sites.")
    baths = Counted.every_bath(network, counted.sign)
    with suppress(np.linalg.LinAlgError):
        with np.errstate(all="ignore"):
            (best, sizes), (rough, _) = (
                question(Expansion(modes, baths, counted)) for modes in network.planned(_in_doubles)
            )
            errors = 4 * np.abs(best.real - rough.real) + 8 * EPS * sizes
        yield Uncertain(best.real, errors)

    from lindflow._equation.unrounded import wide_effective_hamiltonian
    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.multiprecision import eigensystem, rising_precisions, rounded

    previous = None
    for bits in rising_precisions(network.size):
        with precision(bits):
            modes = _Modes(*eigensystem(wide_effective_hamiltonian(network)))
            values = rounded(question(Expansion(modes, baths.widened(), counted.widened()))[0]).real
        if previous is not None:
            yield Uncertain(values, np.abs(values - previous) + EPS * np.abs(values))
        previous = values
