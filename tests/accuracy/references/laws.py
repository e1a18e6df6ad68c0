"""The laws of I = c + Σ A_ij a†_i a_j in a Gaussian state."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from flint import arb

from references.balls import determinant, eigenvalues, identity, inverse, permanent, power, rational, wide


def _local(equation, spdm, link):
    constant, weights = equation.current_operator(link)
    sites = [site for site, _, _ in equation.baths[link]] if link in equation.baths else link
    return constant, weights[np.ix_(sites, sites)], spdm[np.ix_(sites, sites)]


class Husimi:
    """An edge plus independent exponentials, by partial fractions. Equal means are parted by 1e-20."""

    def __init__(self, equation, spdm, link):
        constant, weights, block = _local(equation, spdm, link)
        self.edge = constant - weights.trace().real
        means = eigenvalues(weights @ (block + identity(len(block))))
        self.means = [mean.real * (1 + arb(1e-20) * k) for k, mean in enumerate(means)]
        self.variance = sum(mean**2 for mean in self.means)

    def _tails(self, x):
        for mean in self.means:
            if (mean > 0) == (x > self.edge):
                share = math.prod(mean / (mean - other) for other in self.means if other is not mean)
                yield share * ((self.edge - x) / mean).exp(), abs(mean)

    def pdf(self, x):
        return sum((tail / width for tail, width in self._tails(x)), arb(0))

    def cdf(self, x):
        return 1 - self.sf(x) if x > self.edge else sum((tail for tail, _ in self._tails(x)), arb(0))

    def sf(self, x):
        return sum((tail for tail, _ in self._tails(x)), arb(0)) if x > self.edge else 1 - self.cdf(x)


class Outcome(NamedTuple):
    value: float
    pmf: arb
    sf: arb


def _thermal_difference(origin, quantum, up, down):
    """The law with ⟨z^k⟩ = 1 / (1 − up (z − 1) − down (1/z − 1)), near 0 and out to some 20 e-folds."""
    total = 1 + up + down
    root = (total**2 - 4 * up * down).sqrt()
    rise, fall = 2 * up / (total + root), 2 * down / (total + root)
    counts = {way * int(folds * float(1 / (1 - ratio))) for way, ratio in ((1, rise), (-1, fall)) for folds in (1, 20)}
    return [
        Outcome(
            float(origin + quantum * k),
            power(rise if k > 0 else fall, abs(k)) / root,
            power(rise, k + 1) / (1 - rise) / root if k >= 0 else 1 - power(fall, -k) / (1 - fall) / root,
        )
        for k in sorted(counts | {-1, 0, 1})
    ]


def _listed(origin, quanta, probabilities):
    """From the probabilities of lists of counts, which must include every outcome above the lowest."""
    merged, above, outcomes = {}, arb(0), []
    for counts, probability in probabilities.items():
        value = sum(rational(quantum) * count for quantum, count in zip(quanta, counts))
        merged[value] = merged.get(value, 0) + probability.real
    for value in sorted(merged, reverse=True):
        outcomes.append(Outcome(float(origin + arb(value)), merged[value], above))
        above += merged[value]
    return outcomes[::-1]


def measured(equation, spdm, link):
    """Rising outcomes: all for fermions, and a choice for bosons."""
    origin, weights, block = _local(equation, spdm, link)
    size, quanta = len(block), [weight.real for weight in weights.diagonal()]
    if link not in equation.baths:
        quantum = abs(weights[0, 1])
        modes = wide([[1, 1], [1, -1]]) * np.array([[1], [weights[1, 0] / quantum]])
        block, quanta = modes.conj().T @ block @ modes / 2, [quantum, -quantum]
        if equation.sign > 0:
            return _thermal_difference(origin, quantum, *((n + determinant(block)).real for n in block.diagonal()))
    if equation.sign < 0:
        probabilities = {
            counts: determinant(block - np.diag(wide(1 - np.array(counts)))) * (-1) ** counts.count(0)
            for counts in itertools.product((0, 1), repeat=size)
        }
        return _listed(origin, quanta, probabilities)
    if size == 1:
        return _thermal_difference(origin, -quanta[0], arb(0), block[0, 0].real)
    ratio, empty = block @ inverse(block + identity(size)), 1 / determinant(block + identity(size))
    rates, probabilities = -np.array(quanta, float), {}
    for number in range(4):
        for sites in map(list, itertools.combinations_with_replacement(range(size), number)):
            counts = tuple(map(sites.count, range(size)))
            if rates[sites].sum() < 3.5 * rates.min():
                ways = math.prod(map(math.factorial, counts))
                probabilities[counts] = empty * permanent(ratio[np.ix_(sites, sites)]) / ways
    return _listed(origin, quanta, probabilities)
