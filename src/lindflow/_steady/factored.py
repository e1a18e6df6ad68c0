"""The steady state without dephasing as V X V†, vouched for without multiplying that out.

To first order its error comes from the modes' residual E = H_eff V − V Λ, as the solution for the source
−i V⁻¹E X + h.c. One digit of that is enough, so single precision serves.
"""

import numpy as np

from lindflow._equation.estimates import Estimate
from lindflow._kernels.dense.lyapunov import EigenLyapunov
from lindflow._kernels.dense.products import abs2, congruence, hermitian_product, product, single
from lindflow._model.network import Network
from lindflow._steady.solution import Solution
from lindflow._types import EPS, Array

_MARGIN = 10.0


class FactoredSolution(Solution):
    def __init__(self, network: Network, modes: EigenLyapunov, rough: EigenLyapunov) -> None:
        contacts, lowest = network.contacts, network.levels[0]
        feed = network.on_sites(contacts.rates * (contacts.occupations - lowest))
        fed = np.flatnonzero(feed)
        shares = modes.inverse[:, fed]
        missed = -modes.basis @ shares
        missed[fed, np.arange(len(fed))] += 1
        shares = shares + modes.inverse @ missed
        self._basis, self._in_modes = modes.basis, hermitian_product(shares * feed[fed], shares)
        self._in_modes *= modes.lifetimes
        excess = modes.diagonal(self._in_modes)
        # Rounding in E may hide an error of its own size, which a mode gathers for as long as it lives.
        weights = abs2(rough.basis)
        lifetimes = weights @ single(np.abs(modes.lifetimes.diagonal()) * np.linalg.norm(weights, axis=0))
        hidden = EPS * (network.spectral_width * float(lifetimes.max()) + 10 * modes.condition**2)
        self._error = excess.max() * (hidden + _MARGIN * self._first_order(network, modes, rough, excess.max()))
        populations = np.clip(lowest + excess, lowest, network.levels[-1])
        currents = contacts.rates * ((contacts.occupations - lowest) - excess[contacts.sites])
        inflows = np.column_stack([currents, contacts.rates * self._error])
        error = self._error / populations.min() if populations.min() > 0 else np.inf
        super().__init__(network, populations, float(error), inflows)

    def _first_order(self, network: Network, modes: EigenLyapunov, rough: EigenLyapunov, scale: float) -> float:
        """The largest error of a population, over `scale`."""
        residual = product(network.hopping(), modes.basis)
        residual += ((network.onsite - network.centre - 0.5j * network.rates)[:, None] - modes.energies) * modes.basis
        unit = EPS * network.spectral_width
        source = (rough.inverse @ single(residual * (-1j / unit))) @ single(self._in_modes / scale)
        source += source.conj().T
        source *= rough.lifetimes
        return unit * float(np.abs(rough.diagonal(source)).max())

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        hopping = self.network.element(j, i)
        value = complex(hopping * (self._basis[i] @ self._in_modes @ self._basis[j].conj()))
        error = abs(hopping) * self._error
        return Estimate(value.real, error), Estimate(value.imag, error)

    def coherences(self) -> tuple[Array, Array]:
        starts, ends, hoppings = self.network.bonds
        values = self.block(np.arange(self.network.size))[starts, ends]
        return hoppings.conj() * values, np.abs(hoppings) * self._error

    def block(self, sites: Array) -> Array:
        return congruence(self._basis[sites], self._in_modes)
