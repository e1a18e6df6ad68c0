"""Chains without dephasing, as a sum over eigenmodes with relative accuracy: O(L²) time and O(L) memory."""

import math

import numpy as np

from lindflow._limits import require_memory
from lindflow._model.network import Network
from lindflow._steady.shares import combine, levels_of, nearest_level
from lindflow._steady.solution import Declined, Estimate, Solution
from lindflow._types import Array

NEEDS = "a chain without dephasing"


def cost(network: Network, rtol: float) -> float | None:
    return None if network.is_dephased or network.chain is None else 2e-8 * network.size**2


def memory(network: Network, rtol: float) -> float:
    return 2000.0 * network.size


class ChainModes:
    """The eigenmodes of a connected chain, in the gauge of positive hoppings and in units of `unit`."""

    def __init__(self, network: Network, damping: Array) -> None:
        from lindflow._kernels.tridiagonal import eigenvalues

        chain = network.chain
        assert chain is not None
        strength = np.abs(chain.hopping)
        self.chain = chain
        self.unit = 2.0 ** math.frexp(strength.max() if network.size > 1 else damping[0])[1]
        self._hopping = strength / self.unit
        self._diagonal = (chain.onsite - network.centre - 0.5j * damping[chain.order]) / self.unit
        energies = eigenvalues(self._diagonal, self._hopping)
        if energies is None:
            raise Declined("the eigenvalues did not converge")
        self.energies = energies

    def sum(self, sources: Array, sites: Array) -> list[Array]:
        """What `sum_modes` gives, for all modes. Arguments and populations are in the network's numbering."""
        from lindflow._kernels.mode_sums import sum_modes
        from lindflow._kernels.threads import in_parallel
        from lindflow._kernels.tridiagonal import mode_slices

        along_chain, places = sources.take(self.chain.order, axis=1) / self.unit, self.chain.position[sites]

        def part(modes: slice) -> tuple[Array, ...]:
            return sum_modes(self._diagonal, self._hopping, self.energies, modes.start, modes.stop, along_chain, places)

        results = in_parallel(part, mode_slices(len(self.energies), len(self.energies)), "Modes")
        populations, errors, *per_mode = next(results)
        pieces = [per_mode]
        for more_populations, more_errors, *per_mode in results:
            populations += more_populations
            errors += more_errors
            pieces.append(per_mode)
        if len(pieces) > 1:
            per_mode = [np.concatenate(column, axis=-1) for column in zip(*pieces)]
        return [populations.take(self.chain.position, axis=1), errors.take(self.chain.position, axis=1), *per_mode]

    def mean_energy(self, mode: int) -> float:
        """⟨H⟩ in one mode. It equals Re E, and keeps the digits that a large Im E takes from that."""
        from lindflow._kernels.mode_sums import sum_modes

        sites = np.arange(len(self.energies))
        no_sources = np.empty((0, len(sites)))
        vector = sum_modes(self._diagonal, self._hopping, self.energies, mode, mode + 1, no_sources, sites)[2][:, 0]
        return float(
            np.vdot(vector, self._diagonal.real * vector).real
            + 2 * np.vdot(vector[1:], self._hopping * vector[:-1]).real
        )

    def phases(self, sites: Array) -> Array:
        return self.chain.gauge()[self.chain.position[sites]]


class ModeSolution(Solution):
    def __init__(self, network: Network, rtol: float) -> None:
        self._levels = levels_of(network)
        self._modes = ChainModes(network, network.rates)
        shares, errors, *_ = self._modes.sum(self._levels.sources, np.empty(0, np.int64))
        super().__init__(network, *combine(network, self._levels, shares, errors))

    def _factors(self, sites: Array) -> tuple[Array, Array, Array]:
        """V, R and each mode's relative error, where ρ = V Rᵀ off the diagonal."""
        source = nearest_level(self._levels, self.populations[sites[0]]) @ self._levels.sources
        _, _, modes, partners, _, errors = self._modes.sum(source[None, :], sites)
        phases = self._modes.phases(sites)[:, None]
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
        upper = np.triu(modes @ partners.T, 1)
        back = np.argsort(order)
        return (upper + upper.conj().T)[np.ix_(back, back)]


solve = ModeSolution
