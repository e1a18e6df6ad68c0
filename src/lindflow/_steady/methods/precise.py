"""Any small network in ball arithmetic, with as many digits as it takes. The error bounds are rigorous.

With collective baths, gain, a pump or pairing it is iterative refinement to 300 digits instead.
"""

import math
from typing import Any

import numpy as np

from lindflow._equation.estimates import PATIENCE_SECONDS, Declined, Estimate
from lindflow._model.network import Network
from lindflow._model.support import BATHS, SOURCES
from lindflow._model.terms import Term
from lindflow._progress import progress
from lindflow._steady.solution import Problem, Solution
from lindflow._types import EPS, Array

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING}) | BATHS | SOURCES
NEEDS = ""
_ZERO_BITS = 1130  # a ball around zero that is this small holds no other double


def first_bits(network: Network) -> int:
    return 192 + 8 * network.size


def seconds(network: Network, bits: int) -> float:
    size, sources = float(network.size), np.count_nonzero(network.damping)
    operations = size * (sources * (12 * size + 5 * network.bond_count) + 3 * size) + sources**3 / 4
    return operations * (2.5e-7 + 3e-7 * (bits / 1000) ** 1.5)


def cost(problem: Problem) -> float:
    network = problem.network
    if problem.is_widened:
        from lindflow._steady.quadratic.refined import wide_seconds

        return wide_seconds(problem)
    polynomial = 0.0 if network.chain is not None else 6e-9 * float(network.size) ** 4
    return 0.01 + polynomial + 2 * seconds(network, 2 * first_bits(network))


def memory(problem: Problem) -> float:
    network = problem.network
    if problem.is_widened:
        return 8000.0 * network.size**2
    return np.count_nonzero(network.damping) * network.size * (48.0 * network.size + 2 * first_bits(network))


def _estimate(ball: Any) -> Estimate:
    if ball.contains(0):
        return Estimate(0.0, 0.0)
    value = float(ball)
    return Estimate(value, EPS * abs(value) + math.ulp(0.0))


class PreciseSolution(Solution):
    def __init__(self, problem: Problem) -> None:
        from lindflow._equation.unrounded import in_integers
        from lindflow._kernels.precision.integer_algebra import CharacteristicPolynomial, precision
        from lindflow._kernels.precision.routh import PrecisionExhausted

        self.network = network = problem.network
        self._integers = in_integers(network)
        polynomial = CharacteristicPolynomial(self._integers.effective)
        bits = first_bits(network)
        while seconds(network, bits) <= PATIENCE_SECONDS:
            try:
                with precision(bits):
                    missing = self._attempt(polynomial.balls())
            except PrecisionExhausted as exhausted:
                missing = bits * min(7.0, 1.5 / exhausted.args[0] - 1)
            if missing <= 0:
                return
            bits += int(min(missing, 8 * bits)) + 64
        raise Declined(f"{bits:,}-bit arithmetic would take too long")

    def _responses(self, polynomial: Any, sources: list[int]) -> tuple[Array, Array]:
        """Populations (L, sources) and ρ on the bonds (bonds, sources), for a unit feed on each source."""
        import flint

        from lindflow._kernels.precision.routh import each, factors

        integers, (starts, ends, _) = self._integers, self.network.bonds
        places = [integers.position[site] for site in sources]
        # In doubles, each column is scaled by the root of its site's damping, which brings it to order one.
        roots = np.array([flint.arb(-2 * integers.effective.entries[place, place][1]).sqrt() for place in places])
        populations: Any = 0
        coherences: Any = 0
        rounded = []
        with progress(f"Steady state in {flint.ctx.prec:,}-bit arithmetic", self.network.size) as task:
            for factor in factors(integers.effective, polynomial, places):
                factor = factor[integers.position]
                conjugate = factor.conj()
                populations = populations + factor * conjugate
                coherences = coherences + factor[starts] * conjugate[ends]
                rounded.append(each(complex, factor * roots, complex))
                task.advance()
        self._factor = np.stack(rounded, axis=1)
        return each(lambda ball: ball.real, populations), coherences

    def _attempt(self, polynomial: Any) -> float:
        """Solves at the precision in force, and returns how many more bits are needed."""
        import flint

        from lindflow._kernels.precision.routh import objects

        network, integers = self.network, self._integers
        contacts, lowest = network.contacts, float(network.levels[0])
        sources = np.flatnonzero(network.damping).tolist()
        populations, coherences = self._responses(polynomial, sources)

        targets = objects([flint.arb(occupation) - lowest for occupation in contacts.occupations.tolist()])
        feed = np.full(network.size, flint.arb(0), object)
        np.add.at(feed, contacts.sites, targets * objects(integers.contact_rates))
        feed = feed[sources]
        if network.is_dephased:
            scattering = populations[sources] * objects([integers.dephasing[site] for site in sources])[:, None]
            balance = flint.arb_mat((np.eye(len(sources), dtype=int) - scattering).tolist())
            feed = objects(balance.solve(flint.arb_mat(feed[:, None].tolist()), nonstop=True).entries())
        excess = populations @ feed
        deficits = targets - excess[contacts.sites]
        starts, ends, hoppings = network.bonds
        bond_values = (coherences @ feed) * hoppings.conj().astype(object) if len(starts) else []

        missing = self._missing_bits(excess, [*deficits, *(part for z in bond_values for part in (z.real, z.imag))])
        if missing <= 0:
            damping = [-2 * integers.effective.entries[(integers.position[site],) * 2][1] for site in sources]
            self._factor *= np.sqrt([max(0.0, float(ball / rate)) for ball, rate in zip(feed, damping)])
            pairs = zip(starts.tolist(), ends.tolist())
            self._bonds = {pair: (_estimate(z.real), _estimate(z.imag)) for pair, z in zip(pairs, bond_values)}
            inflows = np.array([_estimate(ball * rate) for ball, rate in zip(deficits, contacts.rates.tolist())])
            super().__init__(network, lowest + np.array([_estimate(ball).value for ball in excess]), 2 * EPS, inflows)
        return missing

    def _missing_bits(self, excess: Array, others: list[Any]) -> float:
        """Every number must have the digits of a double, or be zero beyond doubt."""
        import flint

        def exponent(ball: Any) -> int:
            mantissa, power = ball.man_exp()
            return int(power) + int(mantissa).bit_length()

        balls = [*excess, *others]
        sizes = [exponent(ball.mid()) for ball in excess if ball > 0] if all(ball.is_finite() for ball in balls) else []
        if not sizes or (self.network.chain is not None and len(sizes) < len(excess)):  # a chain has no empty site
            return flint.ctx.prec
        zero = min(sizes) - _ZERO_BITS
        return max(
            exponent(ball.rad()) - zero if ball.contains(0) else 60 - ball.rel_accuracy_bits()
            for ball in balls
            if not ball.is_zero()
        )

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        real, imaginary = self._bonds[min(i, j), max(i, j)]
        return real, imaginary.times(1 if i < j else -1)

    def block(self, sites: Array) -> Array:
        factor = self._factor[sites].reshape(len(sites), -1)
        matrix = factor @ factor.conj().T
        return (matrix + matrix.conj().T) / 2


def solve(problem: Problem) -> Solution:
    if problem.is_widened:
        from lindflow._steady.quadratic.refined import in_wide

        return in_wide(problem)
    return PreciseSolution(problem)
