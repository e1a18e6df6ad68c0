"""Cumulants and noise without dephasing, from one eigendecomposition of H_eff.

The tilted state is Gaussian. Its SPDM C solves i(H_eff C − C H_eff†) = diag(γ n̄) + (1 + εC) P (1 + εC) + ε C M C, and
θ = tr[P (1 + εC) + M C]. Each power of s is a Lyapunov equation, of which only the counted columns are needed, so it
costs O(L²). The same code runs on doubles and on FLINT numbers.

Collective baths make γ n̄, P and M matrices. With pairing all is the same on Ψ = (a, a†), for the normally ordered C of
`_equation.wide_inverse`, and with half the trace. A pump leaves C alone. With W = P + M it adds Ψ† W Ψ to θ, where the
mean Ψ of the tilted state solves (i H_eff − P − C W) Ψ = −i f.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from lindflow._equation.arithmetic import doubles, like
from lindflow._equation.estimates import Declined
from lindflow._equation.quadratic import Equation
from lindflow._fluctuations.counting import normal_forms
from lindflow._fluctuations.counting.counted_baths import Counted, Uncertain
from lindflow._fluctuations.counting.normal_forms import Form, Modes, times
from lindflow._limits import fits_in_memory, require_memory, require_time
from lindflow._model.network import Network
from lindflow._model.support import ALWAYS
from lindflow._model.terms import Term
from lindflow._types import EPS, Array


class Expansion:
    """Matrices are in the basis of the form. `columns[k]` holds the counted columns of the coefficient of s^k in C."""

    def __init__(self, network: Network, form: Form, baths: Counted, counted: Counted) -> None:
        self._form, self._halves = form, 1 + (Term.PAIRING in network.terms)
        if self._halves > 1:
            baths, counted = baths.doubled(), counted.doubled()
        self._counted, self._signs = counted, self._parities(counted)
        adjoint = form.inverse.conj().T
        self._rows, self._units = counted.seen(form.vectors), counted.seen(adjoint).conj().T
        self._mixed_rows, feeds = counted.mixed(self._rows), baths.seen(adjoint)
        source = times(feeds.conj().T * (baths.gain * self._parities(baths)), baths.mixed(feeds))
        if self._halves > 1:
            pairing = like(adjoint, -1j * Equation(network).pairing.toarray())
            pairs = times(times(form.inverse[:, : network.size], pairing), adjoint[network.size :])
            source = source + pairs + pairs.conj().T
        self._columns, self._means = [self._solve(source)], list[Array]()
        if Term.PUMP in network.terms and network.pump is not None:
            force = np.concatenate([-1j * network.pump, 1j * network.pump.conj()])[: len(adjoint), None]
            self._means.append(self._rows @ form.amplitudes(form.inverse @ like(adjoint, force)))

    def _parities(self, baths: Counted) -> Array | int:
        """Putting a a† in normal order gives ε."""
        return np.repeat([1, baths.sign], len(baths.rates) // 2) if self._halves > 1 else 1

    def _solve(self, source: Array) -> Array:
        return times(self._form.stationary(source), self._rows.conj().T)

    def _coherent(self, power: int) -> list[Array]:
        """The terms of s^power in what the means add to the populations of the channels."""
        means = self._means[: power + 1]
        return [(self._counted.mixed(own) * other.conj())[:, 0] for own, other in zip(means, means[::-1])]

    def _populations(self, power: int) -> Array:
        """As rows of terms."""
        return np.array([(self._mixed_rows * self._columns[power].T).sum(axis=1) * self._signs, *self._coherent(power)])

    def _source(self, power: int) -> Array:
        """Of P + ε(PC + CP) + εC(εP + M)C."""
        counted, signs, columns = self._counted, self._signs, self._columns[:power]
        gains, mixed = zip(*(counted.coefficients(k) for k in range(power + 1)))
        linear = sum(column * (gains[power - a] * counted.sign) for a, column in enumerate(columns))
        weights = [each * (counted.sign * signs) for each in mixed]
        partners = [sum(columns[b] * weights[power - a - b] for b in range(power - a)) for a in range(power)]
        right: list[Any] = [self._units * (gains[power] * signs) + linear, self._units, *partners]
        return times(np.hstack([self._units, linear, *columns]), np.vstack([counted.mixed(x.conj().T) for x in right]))

    def _force(self, power: int) -> Array:
        """Of (P + C W) Ψ."""
        means = [self._counted.mixed(each) for each in self._means]
        gains, mixed = zip(*(self._counted.coefficients(k) for k in range(power + 1)))

        def weighted(weights: tuple[Array, ...], own: int) -> Array:
            return np.sum([weights[own - b][:, None] * means[b] for b in range(own)], axis=0)

        spread = (self._columns[a] @ weighted(mixed, power - a) for a in range(power))
        return sum(spread, self._units @ weighted(gains, power))

    def taylor(self, order: int) -> tuple[Array, Array]:
        """θ_1 … θ_order, and the size of the terms that each is a sum of."""
        for power in range(len(self._columns), order):
            self._columns.append(self._solve(self._source(power)))
            if self._means:
                self._means.append(self._rows @ self._form.amplitudes(self._force(power)))
        values, sizes, norms = [], [], self._counted.norms()
        populations = [self._populations(power) for power in range(order)]
        for power in range(1, order + 1):
            terms = np.concatenate(
                [[self._counted.coefficients(power)[0] * norms]]
                + [self._counted.coefficients(k)[1] * populations[power - k] for k in range(1, power + 1)]
            )
            values.append(terms.sum() / self._halves)
            sizes.append(np.abs(terms).sum())
        return np.array(values), np.array(sizes)

    def noise(self, frequencies: Array) -> tuple[Array, Array]:
        """By quantum regression: the first-order sources are what a counted jump does to the SPDM and the means."""
        counted, populations = self._counted, self._populations(0).sum(axis=0)
        rate, gross = counted.jump_rate(populations), counted.gross_rate(populations)
        weights = 2 * times(self._mixed_rows.T * (counted.rates * self._signs), self._rows.conj())
        if self._means:
            force, meter = self._force(1), 2 * (counted.rates * self._means[0][:, 0].conj()) @ self._mixed_rows
        values, sizes = [], []
        responses = self._form.responses(weights, self._source(1), frequencies.tolist())
        for frequency, response in zip(frequencies.tolist(), responses):
            parts = [response]
            if self._means:
                parts += [meter * self._form.amplitudes(force, way * frequency)[:, 0] for way in (1, -1)]
            values.append((rate - sum(terms.sum() for terms in parts)) / self._halves)
            sizes.append(gross + sum(np.abs(terms).sum() for terms in parts))
        return np.array(values), np.array(sizes)


Question = Callable[[Expansion], tuple[Array, Array]]


def _dimension(network: Network) -> int:
    return network.size * (1 + (Term.PAIRING in network.terms))


def require_size(network: Network) -> None:
    job, size, is_plain = (
        f"The counting statistics of {network.size:,} sites",
        _dimension(network),
        network.terms <= ALWAYS,
    )
    require_memory((250.0 if is_plain else 500.0) * size**2, job)
    require_time((3e-9 if is_plain else 2e-8) * size**3, job, "Use fewer sites.")


def _in_doubles(network: Network) -> Iterator[Callable[[], Iterable[Form]]]:
    """Ways to make a form, followed by rough copies of it."""
    if network.terms <= ALWAYS:
        yield partial(network.planned, normal_forms.with_contacts)
        return
    yield partial(network.planned, normal_forms.shaken_modes)
    if fits_in_memory(2000.0 * _dimension(network) ** 2):
        yield partial(normal_forms.shaken_sites, network)


def _wide_modes(network: Network) -> Modes:
    from lindflow._equation.unrounded import wide_effective_hamiltonian
    from lindflow._equation.wide_inverse import wide_drift
    from lindflow._kernels.precision.multiprecision import eigensystem

    if network.terms <= ALWAYS:
        return Modes(*eigensystem(wide_effective_hamiltonian(network)))
    return Modes(*eigensystem(wide_drift(Equation(network), Term.PAIRING in network.terms) * -1j))


def estimates(network: Network, counted: Counted, question: Question) -> Iterator[Uncertain]:
    """Answers of rising accuracy: in doubles, then in as many bits as is practical."""
    require_size(network)
    baths = Counted.every_bath(network, counted.sign)
    for forms in _in_doubles(network):
        with suppress(np.linalg.LinAlgError, Declined):
            with np.errstate(all="ignore"):
                answers = [question(Expansion(network, form, baths, counted)) for form in forms()]
                (best, sizes), *rough = answers
                errors = 4 * sum(np.abs(best.real - other.real) for other, _ in rough) + 8 * EPS * sizes
            yield Uncertain(best.real, errors)

    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.multiprecision import rising_precisions

    previous = None
    for bits in rising_precisions(_dimension(network)):
        try:
            with precision(bits):
                expansion = Expansion(network, _wide_modes(network), baths.widened(), counted.widened())
                values = doubles(question(expansion)[0]).real
        except ZeroDivisionError:  # the modes are parallel to this precision
            continue
        if previous is not None and np.isfinite([values, previous]).all():
            yield Uncertain(values, np.abs(values - previous) + EPS * np.abs(values))
        previous = values
