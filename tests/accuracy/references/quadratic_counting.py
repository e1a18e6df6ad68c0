"""Counting statistics of any quadratic master equation: to the second order by the algebra of words, with or without
dephasing, and beyond that from the eigenvalues of the Riccati equation."""

import itertools
from collections import defaultdict

import numpy as np
from flint import acb, arb, ctx

from references.balls import TooWide, array, inverse, matrix, solve, wide
from references.many_body import normal_order
from references.quadratic import _bath


def _sum(terms, sign):
    """Pairs of a factor and a word, as a polynomial in normal order."""
    total = defaultdict(acb)
    for factor, letters in terms:
        for ordered, count in normal_order(letters, sign):
            total[ordered] += factor * count
    return total


def _entries(values):
    return [(i, j, value) for (i, j), value in np.ndenumerate(values) if not value.is_zero()]


class Words:
    """The means of all normally ordered words of up to four letters."""

    def __init__(self, system, equation):
        size, sign = self.size, self.sign = system.size, equation.sign
        self.equation, self.baths = (
            equation,
            {name: _bath(bath, size, sign) for name, bath in system.reservoirs.items()},
        )
        self._hamiltonian = [(x, ((0, i), (1, j))) for i, j, x in _entries(equation.hamiltonian)]
        for i, j, x in _entries(equation.pairing):
            self._hamiltonian += [(x / 2, ((0, i), (0, j))), (x.conjugate() / 2, ((1, j), (1, i)))]
        for _, j, x in _entries(equation.pump[None]):
            self._hamiltonian += [(x, ((0, j),)), (x.conjugate(), ((1, j),))]
        self._jumps = self._jumps_of(*map(sum, zip(*self.baths.values())))
        self._jumps += [(x, ((0, j), (1, j)), ((0, j), (1, j)), 0) for j, x in enumerate(wide(equation.dephasing))]
        choose = itertools.combinations_with_replacement if sign > 0 else itertools.combinations
        step = 1 if system.pump is not None else 2 if system.pairing is not None else 8
        letters = list(itertools.product((0, 1), range(size)))
        every = [each for length in range(1, 5) for each in choose(letters, length)]
        self.words = [each for each in every if sum(2 * kind - 1 for kind, _ in each) % step == 0]
        rows = [self._rate_of_change(each) for each in self.words]
        self.generator = np.array([[row[each] for each in self.words] for row in rows])
        means = solve(self.generator, [-row[()] for row in rows])
        self._means = {(): acb(1), **dict(zip(self.words, means))}

    @staticmethod
    def _jumps_of(loss, gain):
        """The rate, what stands to the left and to the right of an observable, and the particles that are brought."""
        losses = [(x, ((0, i),), ((1, j),), -1) for i, j, x in _entries(loss)]
        return losses + [(x, ((1, j),), ((0, i),), 1) for i, j, x in _entries(gain)]

    def _rate_of_change(self, word):
        terms = [pair for x, term in self._hamiltonian for pair in ((x * 1j, term + word), (x * -1j, word + term))]
        for x, left, right, _ in self._jumps:
            terms += [(x, left + word + right), (-x / 2, left + right + word), (-x / 2, word + left + right)]
        return _sum(terms, self.sign)

    def is_stable(self):
        with ctx.workprec(300):
            return all(value.real.mid() < 0 for value in matrix(self.generator).mid().eig(algorithm="approx"))

    def mean(self, terms):
        return sum((x * self._means[word] for word, x in _sum(terms, self.sign).items()), acb(0))

    def _jumped(self, name, power, terms):
        jumps = self._jumps_of(*self.baths[name])
        return [(x * y * count**power, left + word + right) for x, left, right, count in jumps for y, word in terms]

    def current(self, link):
        if isinstance(link, str):
            return self._jumped(link, 1, [(1, ())])
        forwards = self.equation.hamiltonian[link[::-1]] * -1j
        return [(forwards, ((0, link[1]), (1, link[0]))), (forwards.conjugate(), ((0, link[0]), (1, link[1])))]

    def correlation(self, first, second):
        return self.mean([(x * y, a + b) for x, a in self.current(first) for y, b in self.current(second)]).real

    def noise(self, name, frequency):
        short, current = [each for each in self.words if len(each) <= 2], _sum(self.current(name), self.sign)
        block = np.eye(len(short), dtype=int) * acb(0, frequency) - self.generator[: len(short), : len(short)]
        later = list(zip(solve(block.T, [current[each] for each in short]), short))
        delayed = self.mean(self._jumped(name, 1, later)) - self.mean(self.current(name)) * self.mean(later)
        return (self.mean(self._jumped(name, 2, [(1, ())])) + 2 * delayed).real


def _both(own, factor=1):
    return np.block([[own, own * 0], [own * 0, own.T * factor]])


def generating_function(system, equation, name, s):
    """Without dephasing; None where it is infinite. Only sums over half the eigenvalues enter, so no balls are kept."""
    size, sign, s = system.size, equation.sign, arb(s)
    loss, gain = _bath(system.reservoirs[name], size, sign)
    loss, gain = loss * (-s).expm1(), gain * s.expm1()
    feed = gain + sum(_bath(bath, size, sign)[1] for bath in system.reservoirs.values())
    drift, source, meter = equation.drift + _both(gain * sign), _both(feed, sign), _both(gain + loss * sign, sign)
    source[:size, size:], source[size:, :size] = equation.pairing * -1j, (equation.pairing * -1j).conj().T
    whole = np.block([[drift.conj().T, meter], [-source, -drift]])
    roots = [root.real.mid() for root in matrix(whole).mid().eig(algorithm="approx")]
    if min(map(abs, roots)) < arb(2) ** -(ctx.prec // 3):
        if sign > 0:
            return None
        raise TooWide
    value = gain.trace() - sign * (sum(map(abs, roots)) / 2 + drift.trace()) / 2
    if system.pump is not None:
        value += (
            equation.force.conj() @ inverse(array(matrix(whole).mid()))[: 2 * size, 2 * size :] @ equation.force / 2
        )
    return value.real.mid()


def cumulants(theta):
    """Four of them, by differences. That takes a precision of some 1400 bits."""
    h = arb(2) ** -200
    far_left, left, right, far_right = (theta(k * h) for k in (-2, -1, 1, 2))
    differences = [(right - left) / 2, right + left, (far_right - far_left) / 2 - right + left]
    differences.append(far_right + far_left - 4 * (right + left))
    return [each / h**k for k, each in enumerate(differences, 1)]
