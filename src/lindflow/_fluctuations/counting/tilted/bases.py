"""The counted Liouvillian in the bases that keep its form.

With R = Σ a†_j · a_j and L = Σ a_j · a†_j, both exp(μL) and exp(νR) commute with H and with dephasing, and only mix the
coefficients of each bath. μ = ν = 0 is Fock space, and μ = 1 gives the normally ordered moments, counted from a thermal
state of occupation ν. Weighting each particle by its site keeps the form as well.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import flint
import numpy as np

from lindflow._fluctuations.counting.counted_baths import Counted
from lindflow._fluctuations.counting.tilted.operator import Coefficients
from lindflow._kernels.precision.integer_algebra import precision
from lindflow._kernels.precision.routh import each
from lindflow._model.network import Network
from lindflow._types import Array

_BALANCING_SWEEPS = 150


@contextmanager
def exactly() -> Iterator[None]:
    """Enough bits for any two doubles to cancel."""
    with precision(2400):
        yield


def wide(values: Any) -> Array:
    return each(flint.arb, np.asarray(values, float).astype(object))


class Basis(NamedTuple):
    lowered: Any = 0  # μ
    raised: Any = 0  # ν


def _of_baths(size: int, baths: Counted, basis: Basis, up: int, down: int, staying: int) -> Coefficients:
    """The terms for jumps into the system, for jumps out of it, and for no jump, with these weights."""
    sign, (mu, nu), rates = baths.sign, basis, wide(baths.rates)
    gain, loss = rates * baths.occupations, rates * (1 + sign * wide(baths.occupations))
    # A bath is αR + βL − δ(1 + ε{n, ·}) + εγ/2. These three operators close under commutation.
    alpha, beta, delta = gain * up, loss * down, (gain + loss * sign) * staying / 2
    beta, delta = beta + (alpha * mu - 2 * delta) * mu * sign, delta - alpha * mu
    alpha, delta = alpha + (beta * nu - 2 * delta) * nu * sign, delta - beta * nu
    terms = Coefficients(*(wide(0 * places) for places in Coefficients.places(size)))
    np.add.at(terms.real, (baths.sites, baths.sites), delta * -sign)
    np.add.at(terms.raising, baths.sites, alpha)
    np.add.at(terms.lowering, baths.sites, beta)
    terms.constant[0] = (rates * (sign * staying / 2) - delta).sum()
    return terms


def liouvillian(network: Network, counted: Counted, basis: Basis) -> tuple[Coefficients, Coefficients, Coefficients]:
    """Its terms in 1, in eˢ − 1 and in e⁻ˢ − 1."""
    plain = _of_baths(network.size, Counted.every_bath(network, counted.sign), basis, 1, 1, 1)
    hamiltonian = network.dense()
    plain = plain._replace(
        real=plain.real + wide(hamiltonian.imag),
        imaginary=wide(np.eye(network.size) * network.centre) - hamiltonian.real,
        half_dephasing=wide(network.dephasing) / 2,
    )
    return plain, _of_baths(network.size, counted, basis, 1, 0, 0), _of_baths(network.size, counted, basis, 0, 1, 0)


def tilted(network: Network, counted: Counted, basis: Basis, s: float) -> Coefficients:
    plain, up, down = liouvillian(network, counted, basis)
    return _balanced(plain.plus(flint.arb(s).expm1(), up).plus(flint.arb(-s).expm1(), down))


def weighted(terms: Coefficients, weights: Array) -> Coefficients:
    """For X → wXw, where w has one of these factors for each particle."""
    ratios = weights[:, None] / weights
    return terms._replace(
        real=terms.real * ratios,
        imaginary=terms.imaginary * ratios,
        raising=terms.raising * (weights * weights),
        lowering=terms.lowering / (weights * weights),
    )


def _balanced(terms: Coefficients) -> Coefficients:
    """Osborne's balancing, in logarithms. It spreads a large eˢ over a particle's whole way between two baths."""

    def logarithms(values: Array) -> Array:
        return each(lambda value: -np.inf if value.contains(0) else float(abs(value).log()), values, float)

    hopping = logarithms(terms.real * terms.real + terms.imaginary * terms.imaginary)
    np.fill_diagonal(hopping, -np.inf)
    raising, lowering = logarithms(terms.raising), logarithms(terms.lowering)
    levels = np.zeros(len(hopping))  # ln w²
    for _ in range(_BALANCING_SWEEPS):
        before, pace = levels.copy(), (hopping + levels[:, None] - levels).max() / 2  # makes a rate of |h|²
        for site in range(len(levels)):
            inward = np.logaddexp.reduce(hopping[site] - levels, initial=raising[site] + pace)
            outward = np.logaddexp.reduce(hopping[:, site] + levels, initial=lowering[site] + pace)
            if np.isfinite(inward) and np.isfinite(outward):
                levels[site] = (outward - inward) / 2
        if np.abs(levels - before).max() < 1e-3:
            break
    return weighted(terms, each(flint.arb.exp, wide(levels / 2)))


def centred(baths: Counted, is_counted: Array, s: float) -> tuple[Basis, float] | None:
    """For bosons, the basis in which a cut-off costs least, and the most that one more particle leaves of the error.

    Each bath alone has a right eigenvector qᴺ and a left one t⁻ᴺ. The basis is a Möbius map that centres the interval
    of the q on 0 and that of the t on ∞. There is none if they overlap, which is where perfect transmission diverges.
    """
    lefts = each(flint.arb.exp, wide(s * is_counted))
    rights = lefts * baths.occupations / (1 + wide(baths.occupations))
    a, b, c, d = (extreme(value.mid() for value in points) for points in (rights, lefts) for extreme in (min, max))
    if not b < c:
        return None
    middle = (c * d - a * b) / (c + d - a - b)
    spread = ((middle - a) * (middle - b)).sqrt()
    right, left = middle - spread, middle + spread
    ratio = (b - right) / (left - b) * (left - c) / (c - right)
    return Basis(1 / left, right / (1 - right / left)), float(ratio)
