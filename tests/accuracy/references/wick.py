"""Means of products of the operators Ψ = (a, a†) in a Gaussian steady state of a `QuadraticEquation`."""

import numpy as np
from flint import acb

from references.balls import determinant, identity, inverse, wide


class Wick:
    def __init__(self, equation):
        self.equation, size = equation, equation.size
        self.means, moments = equation.steady()
        self.connected = moments - np.outer(self.means, self.means)
        self.spdm, self.pairs = equation.spdm(self.connected), self.connected[:size, :size]

    def mean(self, word):
        """The first operator stands alone, or is contracted with one of the others."""
        if not word:
            return acb(1)
        first, *rest = word
        total = self.means[first] * self.mean(rest) if self.equation.sign > 0 else acb(0)
        for k, other in enumerate(rest):
            total += self.equation.sign**k * self.connected[first, other] * self.mean(rest[:k] + rest[k + 1 :])
        return total

    def adjoint(self, word):
        return [(p + self.equation.size) % (2 * self.equation.size) for p in word[::-1]]

    def current(self, link):
        """(coefficient, word) for each term of the operator: a link's part of dN/dt, or what crosses a bond."""
        size = self.equation.size
        if not isinstance(link, str):
            forwards, word = self.equation.hamiltonian[link[::-1]] * -1j, [link[1] + size, link[0]]
            return [(forwards, word), (forwards.conjugate(), self.adjoint(word))]
        (drift, force, noise), terms = self.equation.parts[link], []
        for j in range(size):
            terms += [(noise[j + size, j], []), (force[j + size], [j]), (force[j], [j + size])]
            for p in range(2 * size):
                terms += [(drift[j + size, p], [p, j]), (drift[j, p], [j + size, p])]
        return [(weight, word) for weight, word in terms if not weight.is_zero()]

    def correlation(self, first, second):
        terms = (x * y * self.mean(a + b) for x, a in self.current(first) for y, b in self.current(second))
        return sum(terms, acb(0)).real

    def variance(self, link):
        mean = sum((x * self.mean(word) for x, word in self.current(link)), acb(0)).real
        return self.correlation(link, link) - mean * mean

    def log_characteristic(self, alpha):
        """In symmetric order: the first two cumulants of a†α − α†a."""
        weights = wide(np.append(-alpha.conj(), alpha))
        return weights @ self.means + weights @ self.connected @ weights / 2

    def log_husimi(self, point):
        one = identity(len(point))
        covariance = np.block([[self.spdm + one, self.pairs], [self.pairs.conj(), self.spdm.T + one]])
        offset = wide(np.append(point, point.conj())) - self.means
        logarithm = -(offset.conj() @ inverse(covariance) @ offset + determinant(covariance).real.log()) / 2
        return (logarithm - len(point) * acb.pi().log()).real
