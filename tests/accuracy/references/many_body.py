"""The Lindblad equation in Heisenberg's picture, on normally ordered products of a† and a.

A word is a tuple of letters (0, site) for a† and (1, site) for a. All that follows is derived from the commutation
rule by machine, for both statistics.
"""

import itertools
import math
from collections import Counter, defaultdict
from functools import cache

import numpy as np
from flint import acb, arb

from references.balls import determinant, identity, inverse, permanent, solve


def word(create, annihilate):
    return tuple((0, int(site)) for site in create) + tuple((1, int(site)) for site in annihilate)


def _adjoint(letters):
    return tuple((1 - kind, site) for kind, site in reversed(letters))


def _ordered_sum(terms, sign):
    total = Counter()
    for factor, letters in terms:
        for ordered, count in normal_order(letters, sign):
            total[ordered] += factor * count
    return tuple((ordered, count) for ordered, count in total.items() if count)


@cache
def normal_order(letters, sign):
    """Pairs of a sorted word and its coefficient."""
    for k, (left, right) in enumerate(itertools.pairwise(letters)):
        if left == right and sign < 0:
            return ()
        if left > right:
            before, after = letters[:k], letters[k + 2 :]
            contraction = [(1, before + after)] * (left[1] == right[1])
            return _ordered_sum([(sign, (*before, right, left, *after)), *contraction], sign)
    return ((letters, 1),)


@cache
def _commutator(operator, letters, sign):
    return _ordered_sum([(1, operator + letters), (-1, letters + operator)], sign)


@cache
def _dissipator(jump, letters, sign):
    back = _adjoint(jump)
    return _ordered_sum(
        [(1, back + letters + jump), (-0.5, back + jump + letters), (-0.5, letters + back + jump)], sign
    )


class Moments:
    """Of a state with this SPDM: by Wick's theorem, or with dephasing from the stationary equations."""

    def __init__(self, equation, spdm):
        self.equation, self.spdm, self.sign = equation, spdm, equation.sign
        self._normal, self._rate_of_change, self._inverse, self._solved = map(
            cache, (self._normal, self._rate_of_change, self._inverse, self._solved)
        )

    def unknowns(self, degree):
        return math.comb(self.equation.size + (degree - 1) * (self.sign > 0), degree) ** 2

    def _words(self, degree):
        choose = itertools.combinations_with_replacement if self.sign > 0 else itertools.combinations
        return list(itertools.starmap(word, itertools.product(choose(range(self.equation.size), degree), repeat=2)))

    def _jumps(self, baths):
        """The operator, its rate, and the particles that it brings."""
        for site, rate, occupation in baths:
            yield word([site], []), arb(rate) * occupation, 1
            yield word([], [site]), arb(rate) * (1 + self.sign * arb(occupation)), -1

    def _rate_of_change(self, letters):
        equation, terms = self.equation, defaultdict(acb)
        for i, j in np.argwhere(equation.hamiltonian).tolist():
            for other, count in _commutator(word([i], [j]), letters, self.sign):
                terms[other] += acb(1j * complex(equation.hamiltonian[i, j])) * count
        dephasing = [(word([j], [j]), arb(rate), 0) for j, rate in enumerate(equation.dephasing) if rate]
        for jump, rate, _ in [*self._jumps(equation.every_bath), *dephasing]:
            for other, count in _dissipator(jump, letters, self.sign):
                terms[other] += rate * count
        return terms

    def _block(self, degree):
        words = self._words(degree)
        return np.array([[self._rate_of_change(row).get(column, acb(0)) for column in words] for row in words])

    def _inverse(self, degree):
        return inverse(self._block(degree))

    def _stationary(self, degree, lower, source):
        """The means of this degree whose rates of change are `source`, given the means of lower degree."""
        words = self._words(degree)
        right = [
            source(row) - sum(x * lower(other) for other, x in self._rate_of_change(row).items() if other not in words)
            for row in words
        ]
        return dict(zip(words, self._inverse(degree) @ np.array(right, object)))

    def _solved(self, degree):
        return self._stationary(degree, self._normal, lambda _: acb(0))

    def _normal(self, letters):
        degree = len(letters) // 2
        if self.equation.is_dephased and degree > 1:
            return self._solved(degree)[letters]
        sites = [site for _, site in letters]
        pairs = self.spdm[np.ix_(sites[degree:][::-1], sites[:degree])]
        return acb(1) if not degree else permanent(pairs) if self.sign > 0 else determinant(pairs)

    def mean(self, letters):
        """Of a word with as many a† as a, in any order."""
        return sum((count * self._normal(ordered) for ordered, count in normal_order(letters, self.sign)), acb(0))

    def _current(self, link):
        constant, weights = self.equation.current_operator(link)
        return [((), constant), *((word([i], [j]), x) for (i, j), x in np.ndenumerate(weights) if not x.is_zero())]

    def correlation(self, first, second):
        pairs = itertools.product(self._current(first), self._current(second))
        return sum(x * y * self.mean(a + b) for (a, x), (b, y) in pairs).real

    def _after_jump(self, name, power, letters, mean):
        """Σ rate × particles^power × ⟨c† word c⟩ over the reservoir's jumps c."""
        return sum(
            (
                rate * particles**power * count * mean(ordered)
                for jump, rate, particles in self._jumps(self.equation.baths[name])
                for ordered, count in normal_order(_adjoint(jump) + letters + jump, self.sign)
            ),
            acb(0),
        )

    def cumulants(self, name, order):
        """By perturbation theory in s for the top eigenvalue of the equation whose jumps are weighted by e^±s."""

        def derivative(n):
            return lambda letters: solved(n, len(letters) // 2)[letters] if n else self._normal(letters)

        def tilt(n, letters):
            return sum(math.comb(n, k) * self._after_jump(name, k, letters, derivative(n - k)) for k in range(1, n + 1))

        @cache
        def cumulant(n):
            return tilt(n, ())

        @cache
        def solved(n, degree):
            def source(row):
                growth = sum(math.comb(n, k) * cumulant(k) * derivative(n - k)(row) for k in range(1, n + 1))
                return growth - tilt(n, row)

            return self._stationary(degree, derivative(n), source) if degree else {(): acb(0)}

        return [cumulant(n).real for n in range(1, order + 1)]

    def noise(self, name, frequency):
        """By quantum regression from the state just after a jump."""
        words, current = self._words(1), self._after_jump(name, 1, (), self._normal)
        excess = [self._after_jump(name, 1, row, self._normal) - current * self._normal(row) for row in words]
        later = dict(zip(words, solve(identity(len(words)) * acb(0, frequency) - self._block(1), excess)))
        delayed = self._after_jump(name, 1, (), lambda letters: later.get(letters, 0))
        return (self._after_jump(name, 2, (), self._normal) + 2 * delayed).real
