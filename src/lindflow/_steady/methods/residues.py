"""Chains with weak or patchy dephasing: a resistor network whose conductances are sums over the eigenmodes.

Let P_jk be the population of site j for a unit source on site k, if a dephasing event lost the particle. Since full
baths fill every site, Σ_k P_jk (γ + κ)_k = 1, and the steady state obeys

    Σ_k P_jk [κ_k (n_k − n_j) + γ_k (n̄_k − n_j)] = 0.

Times κ_j, these are Kirchhoff's equations on the dephased sites. The other populations follow from those.

A long chain iterates on products with P, in O(L²). Forming P and eliminating takes O(L³), but cannot stall, so it
also takes over where the iteration falls short.
"""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from fractions import Fraction
from functools import partial, reduce
from typing import TYPE_CHECKING

import numpy as np

from lindflow._equation.estimates import Declined, Estimate
from lindflow._equation.methods import compiling
from lindflow._kernels.blas import blas_threads
from lindflow._kernels.threads import in_parallel, slices
from lindflow._limits import require_memory
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._progress import progress
from lindflow._steady.by_origin import combine, levels_of, nearest_level
from lindflow._steady.solution import Problem, Solution, from_upper
from lindflow._types import EPS, Array

if TYPE_CHECKING:
    from lindflow._kernels.chains.residues import Factors

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING})
NEEDS = "a chain with some dephasing"
_MODES_AT_ONCE = 512
_QUICK_SWEEPS = 25
_LARGEST_DIRECT = 600  # beyond, iterating is quicker than forming P


def cost(problem: Problem) -> float | None:
    network = problem.network
    if network.chain is None or not network.is_dephased or network.size < 2:
        return None
    from lindflow._kernels.chains.residues import factorise

    return 5e-4 + 1.8e-7 * network.size**2 + compiling(factorise, network.size)


def memory(problem: Problem) -> float:
    return 33.0 * problem.network.size * (problem.network.size + 3 * _MODES_AT_ONCE)


class Residues:
    """The eigenmodes of H_eff along the chain, in batches, in units of `unit`."""

    def __init__(self, network: Network) -> None:
        from lindflow._kernels.chains import fine_roots, tridiagonal

        assert network.chain is not None
        self.chain = chain = network.chain
        self.unit = unit = 2.0 ** math.frexp(np.abs(chain.hopping).max())[1]
        # Measuring from the centre or taking |H| would round H, and close levels magnify that.
        damping, hopping = network.damping[chain.order] / unit, np.pad(chain.hopping / unit, 1)
        jitter = fine_roots.JITTER * damping * np.random.default_rng(0).uniform(-1, 1, network.size)
        self._fine = fine_roots.FineChain(
            chain.onsite / unit - 0.5j * damping, jitter, abs(hopping), *_squares(hopping)
        )
        origin = network.centre / unit - 0.5j * damping.min()
        guesses = tridiagonal.eigenvalues(self._fine.diagonal - origin, self._fine.hopping[1:-1], _QUICK_SWEEPS)
        found = None if guesses is None else fine_roots.eigenvalues(self._fine, guesses + origin)
        if (found := found or fine_roots.eigenvalues(self._fine, None)) is None:
            raise Declined("the eigenvalues did not converge")
        self._roots = np.vstack(found)
        self.error, self.lifetime = fine_roots.JITTER, 0.0

    def batches(self) -> Iterator["Factors"]:
        from lindflow._kernels.chains.residues import Factors, factorise
        from lindflow._kernels.chains.tridiagonal import mode_slices
        from lindflow._kernels.lanes import WIDTH

        size = self._roots.shape[1]
        storage = np.empty((3, -(-min(size, _MODES_AT_ONCE) // WIDTH), size, 2, WIDTH))

        def lanes(modes: slice) -> Factors:
            return Factors(*storage[:, modes.start // WIDTH : -(-modes.stop // WIDTH)])

        def fill(roots: Array, modes: slice) -> tuple[float, float]:
            return factorise(self._fine, roots[0, modes], roots[1, modes], roots[2, modes], lanes(modes))

        with progress("Residues", size) as task:
            for batch in slices(size, _MODES_AT_ONCE):
                count = batch.stop - batch.start
                found = in_parallel(partial(fill, self._roots[:, batch]), mode_slices(count, 8 * size), "Modes")
                self.error, self.lifetime = np.max([(self.error, self.lifetime), *found], axis=0).tolist()
                if not (self.error < 1e-9 and self.lifetime < 1e140):
                    raise Declined("some modes lie too close together, or live too long")
                yield lanes(slice(0, count))
                task.advance(count)

    @property
    def accuracy(self) -> float:
        """The relative error of a term, once all batches have been seen."""
        return EPS * (20 + 4 * math.sqrt(self._roots.shape[1])) + 4 * self.error

    def response(self) -> tuple[Array, Array]:
        """P along the chain, and its errors."""
        from lindflow._kernels.chains.residues import add_response
        from lindflow._kernels.resistors.dense import mirror

        size = self._roots.shape[1]
        response, errors = np.zeros((size, size)), np.zeros((size, size))
        for factors in self.batches():
            add_response(factors, response, errors)
        mirror(response)
        mirror(errors)
        errors *= self.accuracy
        errors += 1e-280 * (1 + self.lifetime)  # what the kernels flush to zero
        return np.maximum(response, 0.0, out=response), errors


def _squares(hopping: Array) -> Array:
    """|H|² as two rows that add up."""
    distinct, places = np.unique(hopping, return_inverse=True)
    exact = [Fraction(value.real) ** 2 + Fraction(value.imag) ** 2 for value in distinct.tolist()]
    parts = np.array([(float(square), float(square - Fraction(float(square)))) for square in exact])
    return np.ascontiguousarray(parts[places].T)


def _defect(filled: Array, errors: Array) -> Array:
    """How far full baths are from filling each site. A mode that was missed or counted twice shows here."""
    defect = np.abs(filled - 1)
    if not (defect <= 10 * errors).all():
        raise Declined("the modes are not complete")
    return defect


class ResidueSolution(Solution):
    def __init__(self, problem: Problem, may_iterate: bool = True) -> None:
        network = problem.network
        self.poles, self.levels = Residues(network), levels_of(network)
        chain, unit = self.poles.chain, self.poles.unit
        self.dephasing = network.dephasing[chain.order] / unit
        self.sources = self.levels.sources[:, chain.order] / unit
        self.iterates = may_iterate and network.size > _LARGEST_DIRECT
        while True:
            self.shares, self.errors = self.response_to(self.sources)
            shares = (each.take(chain.position, axis=1) for each in (self.shares, self.errors))
            super().__init__(network, *combine(network, self.levels, *shares))
            if not self.iterates or self.error(problem.rtol) <= problem.rtol:
                return
            self.iterates = False

    def response_to(self, sources: Array) -> tuple[Array, Array]:
        """The populations for each row of sources, and their errors. All are along the chain, and none is negative."""
        found = self._by_iteration(sources) if self.iterates else None
        self.iterates = found is not None
        # Short products gain nothing from threads, and would wait for any that is busy elsewhere.
        with blas_threads(1) if len(self.dephasing) <= _LARGEST_DIRECT else nullcontext():
            shares, errors, defect = found or self._by_elimination(sources)
        return shares, errors + (self.poles.accuracy + defect * (self.dephasing == 0)) * shares

    def _by_iteration(self, sources: Array) -> tuple[Array, Array, Array] | None:
        """Populations, errors, and `_defect`; or None if it cannot bound the errors."""
        from lindflow._kernels.chains.residue_sums import Response, separated
        from lindflow._kernels.resistors.iterative import IterativeKirchhoff

        dephased, rates = np.flatnonzero(self.dephasing), self.sources.sum(axis=0)
        terms, dephasing = separated(self.poles.batches(), len(rates)), self.dephasing[dephased]
        response = Response(terms, self.poles.accuracy, self.poles.lifetime)
        given = np.vstack([self.dephasing, rates, sources])
        arrived = response.from_others(given)
        if not np.isfinite(direct := arrived + response.from_itself(given)).all():
            return None
        defect = _defect(*direct[:, :2].sum(axis=1))
        degrees, currents = dephasing * arrived[:, 0, dephased], dephasing * direct[:, 1:, dephased]
        kirchhoff = IterativeKirchhoff(partial(response.inflows, dephased, dephasing), degrees, currents[:, 0])
        potentials, stray = kirchhoff.solve(*currents[:, 1:])
        settled, found = np.array([np.maximum(potentials, 0.0), kirchhoff.bound(stray)]), direct[:, 2:]
        if len(dephased) < len(rates):  # the potentials and their errors both spread to the other sites
            scattered = np.zeros((2 * len(sources), len(rates)))
            scattered[:, dephased] = dephasing * settled.reshape(-1, len(dephased))
            values, errors = response.from_others(scattered).reshape(2, *found.shape)
            found += values
            found[1] += errors.sum(axis=0)
        found[:, :, dephased] = settled
        return (np.maximum(found[0], 0.0), found[1], defect) if np.isfinite(found).all() else None

    def _by_elimination(self, sources: Array) -> tuple[Array, Array, Array]:
        from lindflow._kernels.resistors.dense import Kirchhoff, weighted_distances

        response, errors = self.poles.response()
        dephased, rates = np.flatnonzero(self.dephasing), self.sources.sum(axis=0)
        contacts, dephasing = np.flatnonzero(rates), self.dephasing[dephased]
        defect = _defect(response @ (self.dephasing + rates), errors @ (self.dephasing + rates))
        fed, leaks = response @ sources.T, response[np.ix_(dephased, contacts)] @ rates[contacts]
        conductances = response.copy() if len(dephased) == len(rates) else response[np.ix_(dephased, dephased)]
        conductances *= dephasing
        conductances *= dephasing[:, None]
        kirchhoff = Kirchhoff(conductances, dephasing * leaks)

        def settled(direct: Array) -> tuple[Array, Array]:
            scattered = np.zeros(direct.shape)
            scattered[dephased] = dephasing[:, None] * kirchhoff.solve(dephasing[:, None] * direct[dephased])
            return np.ascontiguousarray((direct + response @ scattered).T), scattered[dephased].T / dephasing

        shares, potentials = settled(fed)
        shares[:, dephased] = potentials
        # An error in P_jk passes a current that is proportional to the difference between its two ends.
        stray = weighted_distances(errors, shares, dephased, np.ascontiguousarray(potentials), dephasing)
        baths = np.ascontiguousarray(sources[:, contacts] / rates[contacts])
        stray += weighted_distances(errors, shares, contacts, baths, rates[contacts])
        if (elsewhere := sources * (rates == 0)).any():
            stray += elsewhere @ errors
        return shares, settled(stray.T)[0], defect

    def _factors(self, sites: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Batches of V and R, where ρ = V Rᵀ off the diagonal; and the errors of R."""
        from lindflow._kernels.chains.residues import partners

        offsets = nearest_level(self.levels, self.populations[sites[0]])
        source = offsets @ (self.sources + self.dephasing * self.shares)
        uncertain = self.dephasing * (np.abs(offsets) @ self.errors)
        places = self.poles.chain.position[sites]
        phases = self.poles.chain.gauge()[places, None]
        for factors in self.poles.batches():
            modes, others, _ = partners(factors, source, places)
            sizes = partners(factors, self.poles.accuracy * np.abs(source) + uncertain, places)[2]
            yield phases * modes, phases.conj() * others, sizes

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        value, error, hopping = 0j, 0.0, self.network.element(j, i)
        for modes, others, errors in self._factors(np.array([i, j])):
            value += complex(hopping * (modes[0] @ others[1]))
            error += abs(hopping) * float(np.abs(modes[0]) @ errors[1])
        return Estimate(value.real, error), Estimate(value.imag, error)

    def block(self, sites: Array) -> Array:
        require_memory(200 * _MODES_AT_ONCE * self.network.size, f"The SPDM of {len(sites):,} sites")
        order = np.argsort(self.populations[sites], kind="stable")
        terms = (modes @ others.T for modes, others, _ in self._factors(sites[order]))
        return from_upper(order, reduce(np.add, terms))


solve = ResidueSolution
