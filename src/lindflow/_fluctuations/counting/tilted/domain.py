"""Where θ of dephased bosons is finite. A cut-off cannot tell: beyond the edge its results may still seem to settle.

Dephasing is noise in the on-site energies, and ⟨exp(sN)⟩ is infinite if it is so for any course of that noise. For one
course the network is a linear map from the waves that come in to those that go out. With each weighted by its bath's
occupation and counting field, the mean is finite if that map amplifies nothing. So θ is infinite if some fixed detuning
of the dephased sites amplifies, and finite if a quadratic form that ignores their phases shows that nothing can.
"""

import itertools
import math

import numpy as np
from scipy.optimize import minimize

from lindflow._fluctuations.counting.counted_baths import Counted
from lindflow._fluctuations.counting.riccati_spectrum import may_diverge
from lindflow._model.network import Network
from lindflow._types import EPS, Array


class _WeightedWaves:
    """da/dt = −i H_eff a + inputs·w, and what goes out is outputs·a + direct·w. In units of the largest rate."""

    def __init__(self, network: Network, is_counted: Array, s: float) -> None:
        sites, rates, occupations, _ = network.contacts
        unit = max(rates.max(), network.spectral_width)
        self.hamiltonian = (network.centred() - 0.5j * np.diag(network.rates)) / unit
        self.is_dephased, self.margin = network.dephasing > 0, 1000 * EPS * (1 + occupations.max())
        couplings, tilts = (
            np.eye(network.size)[sites] * np.sqrt(rates / unit)[:, None],
            np.exp(s * (is_counted - 0.5) / 2),
        )
        self.direct = np.sqrt(occupations / (1 + occupations))
        self.inputs, self.outputs = couplings.T * (self.direct * tilts), -couplings / tilts[:, None]

    def _excess(self, detuning: Array) -> float:
        """ln of a gain that is 0 without any transmission, and 1 where the map starts to amplify."""
        energies = np.full(len(self.hamiltonian), detuning[0])
        energies[self.is_dephased] += detuning[1:]
        inside = np.linalg.solve(1j * (self.hamiltonian - np.diag(energies)), self.inputs)
        gain, room = self.outputs @ inside + np.diag(self.direct), np.sqrt(1 - self.direct**2)
        largest = max(np.abs(gain).max(), 1.0)
        form = ((gain / largest).conj().T @ (gain / largest) - np.diag(self.direct / largest) ** 2) / np.outer(
            room, room
        )
        return math.log(max(np.linalg.eigvalsh(form)[-1], 1e-300)) + 2 * math.log(largest)

    def can_amplify(self) -> bool:
        """The search starts at the resonances, both as they are and with the dephased sites in tune."""
        onsite = self.hamiltonian.diagonal().real * self.is_dephased
        for shift in (onsite, 0 * onsite):
            for energy in np.linalg.eigvals(self.hamiltonian - np.diag(shift)).real:
                start = np.append(energy, shift[self.is_dephased])
                search = minimize(lambda x: -min(self._excess(x), 0.1), start, method="BFGS", options={"gtol": 1e-7})
                if -search.fun > self.margin:
                    return True
        return False

    def is_passive(self) -> bool:
        """The bounded real lemma: some a†Pa never grows by more than the weight that comes in less what goes out."""
        size, leaving = len(self.hamiltonian), np.hstack([self.outputs, np.diag(self.direct)])
        base = leaving.conj().T @ leaving - np.diag(np.arange(leaving.shape[1]) >= size)
        motion, terms, start = np.hstack([-1j * self.hamiltonian, self.inputs]), [], []
        for i, j in itertools.product(range(size), repeat=2):
            if i == j or not (self.is_dephased[i] or self.is_dephased[j]):
                form = np.zeros((len(base), size), complex)
                form[i, j], form[j, i] = (1j, -1j) if i < j else (1, 1)
                terms.append(form @ motion + (form @ motion).conj().T)
                start.append(float(i == j))

        def growth(weights: Array) -> tuple[float, Array]:
            values, vectors = np.linalg.eigh(base + np.tensordot(weights, terms, 1))
            return values[-1], (np.array(terms) @ vectors[:, -1] @ vectors[:, -1].conj()).real

        return bool(minimize(growth, start, jac=True, options={"gtol": 0}).fun < -self.margin * np.abs(base).max())


@np.errstate(all="ignore")
def is_finite(network: Network, is_counted: Array, s: float) -> bool | None:
    """None if neither can be shown."""
    if not may_diverge(Counted.every_bath(network, network.exchange_sign), is_counted, s):
        return True
    waves = _WeightedWaves(network, is_counted, s)
    try:
        return False if waves.can_amplify() else waves.is_passive() or None
    except np.linalg.LinAlgError:
        return None
