"""A driven quadratic master equation, as a linear one for (1, ⟨Ψ⟩, ⟨Ψ Ψᵀ⟩, what the links passed, ∫ f d⟨H1⟩)."""

import math

import numpy as np
from flint import acb_mat, arb

from references.balls import array, matrix, solve, wide

_ORDER = 36  # on steps within half a radian, which leaves less than 10⁻²⁰


def _affine(drift, force, noise):
    count = len(force)
    one, column = np.eye(count, dtype=int), force[:, None]
    generator = wide(np.zeros((1 + count + count**2,) * 2))
    generator[1:, 0] = np.concatenate([force, noise.ravel()])
    generator[1 : 1 + count, 1 : 1 + count] = drift
    generator[1 + count :, 1 : 1 + count] = np.kron(column, one) + np.kron(one, column)
    generator[1 + count :, 1 + count :] = np.kron(drift, one) + np.kron(one, drift)
    return generator


class DrivenEquation:
    """Of two `QuadraticEquation`s: the system's, and that of H1 alone."""

    def __init__(self, equation, driving):
        size, self.equation = equation.size, equation
        steady, driven = (_affine(each.drift, each.force, each.noise) for each in (equation, driving))
        self._first, self._count = 1 + 2 * size, len(steady)
        steady[self._first :, self._first :] = equation._generator()
        steady[1 : self._first, 1 : self._first] -= np.diag(wide(np.tile(equation.dephasing, 2)) / 2)
        number, self._energy = self._mean_of(wide(np.eye(size))), self._mean_of(driving.hamiltonian)
        self.meters = [number @ _affine(*equation.parts[link]) for link in equation.links]
        nothing = number * 0
        parts = ([*steady, *self.meters, nothing], [*driven, *[nothing] * len(self.meters), self._energy @ steady])
        padding = wide(np.zeros((len(parts[0]), len(self.meters) + 1)))
        self._steady, self._driven = (matrix(np.hstack([part, padding])) for part in parts)
        self.rate = sum(float(np.abs(each.drift.astype(complex)).sum(axis=1).max()) for each in (equation, driving))
        self.rate = 2 * (self.rate + max(equation.dephasing))

    def _mean_of(self, operator):
        zero = operator * 0
        return np.concatenate([wide(np.zeros(self._first)), np.block([[zero, zero], [operator, zero]]).ravel()])

    def constant(self, value, duration):
        """The propagator."""
        return ((self._steady + self._driven * value) * duration).exp()

    def harmonic(self, frequency, start, end):
        """The propagator under f = cos(frequency t), by Taylor series."""
        count, size = math.ceil(2 * (end - start) * max(self.rate, frequency)), self._steady.nrows()
        step, total = (arb(end) - start) / count, acb_mat(np.eye(size).tolist())
        for k in range(count):
            phase, terms = (start + k * step) * frequency, [total]
            series = [(phase + arb.pi() * m / 2).cos() * (step * frequency) ** m / math.factorial(m) for m in range(20)]
            for n in range(_ORDER):
                mixed = sum((term * weight for term, weight in zip(terms[::-1], series)), acb_mat(size, size))
                terms.append((self._steady * terms[-1] + self._driven * mixed) * (step / (n + 1)))
            total = sum(terms[1:], total).mid()
        return total

    def vector(self, amplitudes, normal, anomalous):
        """Of a state with these connected moments."""
        size, sign = self.equation.size, self.equation.sign
        means, normal, anomalous = wide(np.append(amplitudes, np.conj(amplitudes))), wide(normal), wide(anomalous)
        moments = np.block([[anomalous, np.eye(size, dtype=int) + normal * sign], [normal.T, anomalous.conj().T]])
        moments = moments + np.outer(means, means)
        return np.concatenate([wide(np.ones(1)), means, moments.ravel(), wide(np.zeros(len(self.meters) + 1))])

    def fixed_point(self, propagator):
        """Also the largest multiplier."""
        inner = array(propagator)[1 : self._count, : self._count]
        found = solve(np.eye(self._count - 1, dtype=int) - inner[:, 1:], inner[:, 0])
        largest = np.abs(np.linalg.eigvals(inner[:, 1:].astype(complex))).max()
        return np.concatenate([wide(np.ones(1)), found, wide(np.zeros(len(self.meters) + 1))]), largest

    def moments(self, vector):
        """⟨Ψ⟩ and ⟨Ψ Ψᵀ⟩."""
        return vector[1 : self._first], vector[self._first : self._count].reshape(self._first - 1, -1)

    def transferred(self, vector):
        return {link: value.real for link, value in zip(self.equation.links, vector[self._count :])}

    def stored(self, vector, value):
        """f ⟨H1⟩ − ∫ f d⟨H1⟩, whose change is the work."""
        return (self._energy @ vector[: self._count] * value - vector[-1]).real
