"""The eigenmodes of H_eff on a chain, right in every component, in O(L) memory."""

import math

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._model.network import Network
from lindflow._types import Array


class ChainModes:
    """The eigenmodes of a connected chain, in the gauge of positive hoppings and in units of `unit`."""

    def __init__(self, network: Network, damping: Array) -> None:
        from lindflow._kernels.chains.tridiagonal import eigenvalues

        chain = network.chain
        assert chain is not None
        strength = np.abs(chain.hopping)
        self.chain = chain
        self.unit = 2.0 ** math.frexp(strength.max() if network.size > 1 else damping[0])[1]
        self.hopping = strength / self.unit
        self.diagonal = (chain.onsite - network.centre - 0.5j * damping[chain.order]) / self.unit
        energies = eigenvalues(self.diagonal, self.hopping)
        if energies is None:
            raise Declined("the eigenvalues did not converge")
        self.energies = energies

    def sum(self, sources: Array, sites: Array) -> list[Array]:
        """What `sum_modes` gives, for all modes. Arguments and populations are in the network's numbering."""
        from lindflow._kernels.chains.mode_sums import sum_modes
        from lindflow._kernels.chains.tridiagonal import mode_slices
        from lindflow._kernels.threads import in_parallel

        along_chain, places = sources.take(self.chain.order, axis=1) / self.unit, self.chain.position[sites]

        def part(modes: slice) -> tuple[Array, ...]:
            return sum_modes(self.diagonal, self.hopping, self.energies, modes.start, modes.stop, along_chain, places)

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
        from lindflow._kernels.chains.mode_sums import sum_modes

        sites = np.arange(len(self.energies))
        no_sources = np.empty((0, len(sites)))
        vector = sum_modes(self.diagonal, self.hopping, self.energies, mode, mode + 1, no_sources, sites)[2][:, 0]
        return float(
            np.vdot(vector, self.diagonal.real * vector).real + 2 * np.vdot(vector[1:], self.hopping * vector[:-1]).real
        )

    def phases(self, sites: Array) -> Array:
        return self.chain.gauge()[self.chain.position[sites]]
