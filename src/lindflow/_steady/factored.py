"""The steady state without dephasing as V X V†, vouched for without multiplying that out.

Its error is the solution for its own residual R, which is cheap to apply to a few vectors. The longest-lived modes get
one each. The other modes share theirs, with random signs, so each column of R comes with noise from some others. That
only raises the estimate. One digit of it is enough, so single precision serves.
"""

import numpy as np

from lindflow._equation.estimates import Estimate
from lindflow._kernels.dense.lyapunov import EigenLyapunov
from lindflow._kernels.dense.products import (
    abs2,
    congruence,
    congruence_diagonal,
    hermitian_product,
    product,
    row_runs,
    single,
)
from lindflow._model.network import Network
from lindflow._steady.solution import Solution
from lindflow._types import EPS, Array

_MARGIN = 10.0
_PROBES = 12  # for the longest-lived modes, and as many for the rest


class FactoredSolution(Solution):
    def __init__(self, network: Network, modes: EigenLyapunov) -> None:
        contacts, lowest = network.contacts, network.levels[0]
        self.network, self._feed = network, network.on_sites(contacts.rates * (contacts.occupations - lowest))
        fed = np.flatnonzero(self._feed)
        shares = modes.inverse[:, fed]
        missed = -(modes.basis @ shares)
        missed[fed, np.arange(len(fed))] += 1
        shares = shares + modes.inverse @ missed
        self._basis, self._in_modes = modes.basis, hermitian_product(shares * self._feed[fed], shares)
        self._in_modes *= modes.lifetimes
        excess = modes.diagonal(self._in_modes)
        self._errors = self._errors_of(modes, np.abs(excess).max())  # an element has the geometric mean of its two
        populations = np.clip(lowest + excess, lowest, network.levels[-1])
        currents = contacts.rates * ((contacts.occupations - lowest) - excess[contacts.sites])
        inflows = np.column_stack([currents, contacts.rates * self._errors[contacts.sites]])
        error = 2 * EPS + (self._errors / populations).max() if populations.min() > 0 else np.inf
        super().__init__(network, populations, float(error), inflows)

    def _residual(self, modes: EigenLyapunov, columns: Array) -> Array:
        """R @ columns, in the basis of the modes."""
        network, hopping = self.network, self.network.hopping()
        own = (network.onsite - network.centre - 0.5j * network.rates)[:, None]
        probes = (columns.conj().T @ modes.inverse).conj().T
        both = np.hstack([probes, product(hopping, probes) + own.conj() * probes])
        plain, moved = np.hsplit(self._basis @ (self._in_modes @ (both.conj().T @ self._basis).conj().T), 2)
        return modes.inverse @ (self._feed[:, None] * probes - 1j * (product(hopping, plain) + own * plain - moved))

    def _errors_of(self, modes: EigenLyapunov, scale: float) -> Array:
        """Of each population."""
        lives, size = np.abs(modes.lifetimes.diagonal()), len(self._basis)
        ranks = np.argsort(np.argsort(-lives))
        probes = np.where(ranks < _PROBES, ranks, _PROBES + ranks % _PROBES)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
        mixed = self._residual(modes, signs[:, None] * (probes[:, None] == np.arange(2 * _PROBES))) / (EPS * scale)
        solution = np.empty((size, size), np.complex64)
        for part in row_runs(solution):
            solution[part] = single(mixed[part].take(probes, axis=1) * signs * modes.lifetimes[part])
        basis = single(self._basis)
        sampled = float(np.abs(congruence_diagonal(basis, solution)).max())
        # Rounding in R may hide an error of its own size, which a mode gathers for as long as it lives.
        weights = abs2(basis)
        hidden = weights @ single(self.network.spectral_width * lives * np.linalg.norm(weights, axis=0))
        return EPS * scale * (_MARGIN * sampled + hidden.astype(float) + 10 * modes.condition**2)

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        hopping = self.network.element(j, i)
        value = complex(hopping * (self._basis[i] @ self._in_modes @ self._basis[j].conj()))
        error = abs(hopping) * float(np.sqrt(self._errors[[i, j]]).prod())
        return Estimate(value.real, error), Estimate(value.imag, error)

    def coherences(self) -> tuple[Array, Array]:
        starts, ends, hoppings = self.network.bonds
        values, roots = self.block(np.arange(self.network.size))[starts, ends], np.sqrt(self._errors)
        return hoppings.conj() * values, np.abs(hoppings) * roots[starts] * roots[ends]

    def block(self, sites: Array) -> Array:
        return congruence(self._basis[sites], self._in_modes)
