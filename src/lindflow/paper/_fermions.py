"""The uniform fermion chain with dephasing, in exact fractions, since its formulas cancel at extreme rates.

Let R be the resistance, r = 2κ/J² that of one bond, and v = Rρ for a full left and an empty right reservoir. Then the
k-particle density matrix between the rising sites i_1 … i_k and j_1 … j_k is

    Π_m (v − (k − m) r)[i_m, j_m] / (R − (k − m) r),

plus the terms in which two neighbouring sites, common to both sides, give −1/J² in place of their two numerators.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from lindflow._types import Array
from lindflow.paper._circuit import Circuit

Fraction = Any


def exact(value: float) -> Fraction:
    return fmpq(*value.as_integer_ratio())


class Tridiagonal(NamedTuple):
    """A Hermitian matrix whose element [j + 1, j] is i·currents[j]/J."""

    diagonal: Array
    currents: Array

    def lowered(self, amount: Fraction) -> "Tridiagonal":
        return Tridiagonal(self.diagonal - amount, self.currents)

    def mirrored(self) -> "Tridiagonal":
        return Tridiagonal(self.diagonal[::-1], -self.currents[::-1])


class FermionChain:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit, self._length = circuit, circuit.length
        self._occupations = [exact(each) for each in circuit.occupation]
        self._contact = 1 / exact(circuit.J) ** 2 if circuit.length > 1 else fmpq(0)  # 1/J²
        self._step = 2 * exact(circuit.dephasing) * self._contact  # r
        self._baths = [1 / exact(rate) for rate in circuit.rate]
        self._broadenings = [self._contact / each for each in self._baths]
        self._resistance = sum(self._baths) + sum(self._broadenings) + (circuit.length - 1) * self._step

    def mirrored(self) -> "FermionChain":
        circuit = self._circuit
        return FermionChain(circuit._replace(rate=circuit.rate[::-1], occupation=circuit.occupation[::-1]))

    def _to_right(self, site: int) -> Fraction:
        """The resistance between a site and the right reservoir, which is v[site, site]."""
        bonds = self._length - 1 - site
        return (
            self._baths[1]
            + bonds * self._step
            + self._broadenings[1] * int(bonds > 0)
            + self._broadenings[0] * int(site == 0)
        )

    def _norm(self, particles: int) -> Fraction:
        return math.prod(self._resistance - k * self._step for k in range(particles))

    def element(self, rows: Sequence[int], columns: Sequence[int]) -> complex:
        """Of the density matrix of as many particles, between rising sites.

        A site common to both sides is filled either by the right reservoir's occupation, or by the bias on top of it.
        """
        if any(abs(i - j) > 1 for i, j in zip(rows, columns)):
            return 0j
        floor, bias = self._occupations[1], self._occupations[0] - self._occupations[1]
        # From the right end on: the sums over the sites so far, by the number of them that the bias fills.
        sums: dict[int, Fraction] = {0: fmpq(1)}
        earlier, neighbour, phase = sums, None, 1 + 0j
        for i, j in zip(rows[::-1], columns[::-1]):
            following: dict[int, Fraction] = defaultdict(fmpq)
            for count, value in sums.items():
                factor = self._to_right(i) - count * self._step if i == j else 1 / exact(self._circuit.J)
                following[count + 1] += value * factor * bias
                if i == j and floor:
                    following[count] += value * floor
            if i == j and neighbour == i + 1:
                for count, value in earlier.items():
                    following[count + 2] -= value * bias**2 * self._contact
            earlier, sums, neighbour, phase = sums, following, i if i == j else None, phase * 1j ** (i - j)
        return phase * float(sum(value / self._norm(count) for count, value in sums.items()))

    @property
    def _second(self) -> Fraction:
        """f2 in θ = f1 ω + f2 ω² + …, where ω = n̄_L (1 − n̄_R)(eˢ − 1) + n̄_R (1 − n̄_L)(e⁻ˢ − 1) and f1 = 1/R."""
        R, r, w = self._resistance, self._step, self._contact
        total = R * (R - r) * (2 * R - r) / 6 + w * R
        for bath, broadening in zip(self._baths, self._broadenings):
            end = bath + broadening
            total -= end * (end + r) * (2 * end + r) / 6 - r * bath**2 - 2 * w * end
        if self._length == 2:  # only then are the two contacts neighbours
            total -= R * self._broadenings[0] * self._broadenings[1]
        return -total / (R**3 * (R - r))

    def cumulants(self, third: Fraction = 0) -> list[Fraction]:
        """c1, c2 and c3 at the left end. The last needs f3 as `third`."""
        left, right = self._occupations
        net, gross = left - right, left * (1 - right) + right * (1 - left)
        first, second = 1 / self._resistance, self._second
        return [first * net, first * gross + 2 * second * net**2, net * (first + 6 * (second * gross + third * net**2))]

    def _profile(self) -> Tridiagonal:
        """v."""
        diagonal = np.array([self._to_right(site) for site in range(self._length)])
        return Tridiagonal(diagonal, np.ones(self._length - 1, object))

    def _beside_exit(self) -> Tridiagonal:
        """What stands for the last factor but one, times γ_R, when the last particle sits on the last site."""
        diagonal, currents = self._profile().lowered(self._step)
        diagonal[-1], currents[-1] = 0, 0
        diagonal[-2] -= self._broadenings[1]
        return Tridiagonal(diagonal, currents)

    def kick(self) -> Tridiagonal:
        """The change of the SPDM by a jump into the empty right reservoir, times the rate of such jumps."""
        after, before = self._norm(2), self._resistance**2
        return Tridiagonal(*(x / after - y / before for x, y in zip(self._beside_exit(), self._profile())))

    def _products(self, x: Tridiagonal, y: Tridiagonal) -> tuple[Array, Array]:
        """The elementwise product: on the sites, and on each bond in one of its two directions."""
        return x.diagonal * y.diagonal, x.currents * y.currents * -self._contact

    def _overlap(self, first: Sequence[Tridiagonal], second: Sequence[Tridiagonal], bonds: int) -> Fraction:
        """Of the numerators of two pair matrices, elementwise. The second has contact terms on its first `bonds`."""
        (sites, links), (later_sites, later_links) = map(self._products, first, second)
        sites, links, w = np.cumsum(sites), np.cumsum(links), self._contact
        total = sites[:-1] @ later_sites[1:] + 2 * ((sites[:-2] + links[:-1]) @ later_links[1:])
        total += 2 * (links[:-1] @ later_sites[2:] + links[:-2] @ later_links[2:])
        own, other = (x.diagonal[:-1] * y.diagonal[1:] for x, y in (first, second))
        return total - w * (other.sum() + own[:bonds].sum() - w * bonds)

    def third_without_relaxation(self) -> Fraction:
        """f3, but for the one term that does not close: the overlap of the mirrored `kick` with 𝓛⁻¹ `kick`."""
        R, r, bonds = self._resistance, self._step, self._length - 1
        v = self._profile()
        u = Tridiagonal(R - v.diagonal, -v.currents)
        leaving = (u, u.lowered(r))
        three = self._overlap(leaving, (v.lowered(2 * r), self._beside_exit()), bonds - 1) / self._norm(3)
        two = self._overlap(leaving, (v.lowered(r), v), bonds) / self._norm(2) / R
        sites, links = self._products(u, v)
        return (three - two) / self._norm(2) - self._second * (sites.sum() + 2 * links.sum()) / R**2
