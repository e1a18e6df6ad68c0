"""The inverse of the equation in `quadratic` in wide floats, for modes that decay too slowly for doubles.

With pairs it works on the blocks R = [[ρ, s M], [s M†, s ρᵀ]], which obey dR/dt = −B R − R B† + dephasing + source.
"""

import flint
import numpy as np

from lindflow._equation.arithmetic import Numbers, doubles
from lindflow._equation.moment_inverse import Unresolved, unstable
from lindflow._equation.parts import not_unique
from lindflow._equation.quadratic import Equation, Moments
from lindflow._equation.silent import is_seen
from lindflow._kernels.precision.multiprecision import eigensystem, jitter, widened
from lindflow._kernels.precision.routh import each, objects
from lindflow._types import Array


def _array(matrix: flint.acb_mat) -> Array:
    return objects(matrix.mid().entries()).reshape(matrix.nrows(), matrix.ncols())


def _congruence(basis: flint.acb_mat, matrix: Array) -> Array:
    return _array(basis * flint.acb_mat(matrix.tolist()) * basis.conjugate().transpose())


def _largest(values: Array) -> flint.arb:
    return max(abs(value).mid() for value in values.flat)


def wide_drift(equation: Equation, with_pairs: bool) -> Array:
    """B, without rounding: i H_eff, or its blocks on (α, α*)."""
    identity = widened(np.eye(equation.network.size))
    real = -equation.amplitude_derivative(identity, fed=False)
    if not with_pairs:
        return real
    imaginary = equation.amplitude_derivative(identity * 1j, fed=False) * 1j
    linear, antilinear = (real + imaginary) / 2, (real - imaginary) / 2
    return np.block([[linear, antilinear], [antilinear.conj(), linear.conj()]])


class WideInverse:
    """At the precision in force. With `is_final`, what that cannot tell from zero is taken to be zero."""

    def __init__(self, equation: Equation, with_pairs: bool, is_final: bool) -> None:
        network = equation.network
        self._size, self._sign, self._with_pairs = network.size, network.exchange_sign, with_pairs
        drift = wide_drift(equation, with_pairs)
        self._rates, vectors, inverse = eigensystem(drift)
        self._basis, self._inverse = flint.acb_mat(vectors.tolist()), flint.acb_mat(inverse.tolist())
        self._blur = 100 * len(drift) * jitter() * _largest(vectors) * _largest(inverse)
        may_grow, resolution = self._sign > 0 and not equation.is_passive, self._blur * _largest(drift)
        slowest = min(rate.real for rate in self._rates)
        if slowest < -resolution and may_grow:
            raise unstable(-2 * float(slowest))
        if not slowest > resolution:
            if is_final and may_grow and self._blur < 1e-100:
                marginal = vectors[:, [not rate.real > resolution for rate in self._rates]]
                if is_seen(network, doubles(marginal / _largest(marginal))):
                    raise unstable(0.0)
                raise not_unique(-(-marginal.shape[1] // (1 + with_pairs)))
            raise Unresolved("some modes decay too slowly")
        self._lifetimes = 1 / (self._rates[:, None] + self._rates.conj())
        self._blur *= _largest(drift) / slowest

        sites = np.flatnonzero(network.dephasing)
        partners, rates = sites + network.size, network.dephasing[sites]
        places = [
            (sites, sites, rates),
            (partners, partners, rates),
            (sites, partners, -rates),
            (partners, sites, -rates),
        ]
        rows, columns, self._feeds = map(np.concatenate, zip(*places[: 1 if not with_pairs else 3 + self._sign]))
        self._places = rows, columns
        if len(sites):
            self._set_feedback(vectors, inverse, may_grow, is_final)

    def _set_feedback(self, vectors: Array, inverse: Array, may_grow: bool, is_final: bool) -> None:
        (rows, columns), lifetimes = self._places, flint.acb_mat(self._lifetimes.tolist())
        balance = widened(np.eye(len(rows)))
        for k, (row, column, feed) in enumerate(zip(rows, columns, self._feeds.tolist())):
            paths = _array(flint.acb_mat((vectors[rows] * inverse[:, row]).tolist()) * lifetimes)
            balance[:, k] -= (paths * (vectors[columns] * inverse[:, column]).conj()).sum(axis=1) * feed
        identity = flint.acb_mat(np.eye(len(rows), dtype=int).tolist())
        try:
            self._feedback = _array(flint.acb_mat(balance.tolist()).mid().solve(identity, algorithm="approx"))
            is_resolved = _largest(self._feedback) * self._blur < 1e-6
        except ZeroDivisionError:
            is_resolved = False
        if not is_resolved:
            if is_final and may_grow and self._blur < 1e-100:
                raise unstable(0.0)
            raise Unresolved("some modes fill too slowly")
        if may_grow:  # the test of `moment_inverse`
            local = self._feedback[:, rows == columns].sum(axis=1).reshape(1 + 3 * self._with_pairs, -1)
            pairs = local[2] if self._with_pairs else local[0] * 0
            if not all(population.real > abs(pair) for population, pair in zip(local[0], pairs)):
                raise unstable(0.0)

    def _unscattered(self, source: Array) -> Array:
        return _congruence(self._basis, _congruence(self._inverse, source) * self._lifetimes)

    def __call__(self, source: Moments, tolerance: float) -> Moments:
        (matrix, pairs), sign, size = source, self._sign, self._size
        if pairs is not None:
            matrix = np.block([[matrix, pairs * sign], [pairs.conj(), matrix.T * sign]])
        solution = self._unscattered(matrix)
        if len(self._feeds):
            matrix = matrix.copy()
            matrix[self._places] += (self._feedback @ solution[self._places]) * widened(self._feeds)
            solution = self._unscattered(matrix)
        normal, pairs = solution[:size, :size], solution[:size, size:]
        return Moments((normal + normal.conj().T) / 2, (pairs * sign + pairs.T) / 2 if self._with_pairs else None)

    def amplitudes(self, residual: Numbers) -> Array:
        column = np.vstack([residual, residual.conj()]) if self._with_pairs else residual
        in_modes = _array(self._inverse * flint.acb_mat(column.tolist())) / self._rates[:, None]
        return each(lambda ball: ball.mid(), _array(self._basis * flint.acb_mat(in_modes.tolist()))[: self._size])
