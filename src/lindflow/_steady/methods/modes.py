"""Chains without dephasing, as a sum over eigenmodes with relative accuracy: O(L²) time and O(L) memory."""

import numpy as np

from lindflow._equation.chain_modes import ChainModes
from lindflow._equation.estimates import Estimate
from lindflow._equation.methods import compiling
from lindflow._limits import require_memory
from lindflow._model.terms import Term
from lindflow._steady.by_origin import combine, levels_of, nearest_level
from lindflow._steady.solution import Problem, Solution, from_upper
from lindflow._types import Array

TREATS = frozenset({Term.RESERVOIRS})
NEEDS = "a chain without dephasing"


def cost(problem: Problem) -> float | None:
    network = problem.network
    if network.chain is None:
        return None
    from lindflow._kernels.chains.mode_sums import sum_modes

    return 2e-8 * network.size**2 + compiling(sum_modes, network.size)


def memory(problem: Problem) -> float:
    return 2000.0 * problem.network.size


class ModeSolution(Solution):
    def __init__(self, problem: Problem) -> None:
        network = problem.network
        self._levels = levels_of(network)
        self.modes = ChainModes(network, network.rates)
        shares, errors, *_ = self.modes.sum(self._levels.sources, np.empty(0, np.int64))
        super().__init__(network, *combine(network, self._levels, shares, errors))

    def _factors(self, sites: Array) -> tuple[Array, Array, Array]:
        """V, R and each mode's relative error, where ρ = V Rᵀ off the diagonal."""
        source = nearest_level(self._levels, self.populations[sites[0]]) @ self._levels.sources
        _, _, modes, partners, _, errors = self.modes.sum(source[None, :], sites)
        phases = self.modes.phases(sites)[:, None]
        return phases * modes, phases.conj() * partners, errors

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        modes, partners, errors = self._factors(np.array([i, j]))
        terms = self.network.element(j, i) * modes[0] * partners[1]
        value, error = complex(terms.sum()), float(np.abs(terms) @ errors)
        return Estimate(value.real, error), Estimate(value.imag, error)

    def block(self, sites: Array) -> Array:
        require_memory(96 * len(sites) * self.network.size, f"The SPDM of {len(sites):,} sites", "Ask for fewer sites.")
        # Starting from the emptiest site measures from the lowest level, where all terms are small together.
        order = np.argsort(self.populations[sites], kind="stable")
        modes, partners, _ = self._factors(sites[order])
        return from_upper(order, modes @ partners.T)


solve = ModeSolution
