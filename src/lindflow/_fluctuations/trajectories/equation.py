"""da = −i[(H − iΓ/2) a + f + Δ a*] dt + dξ with ⟨dξ dξ†⟩ = (S + vacuum Γ) dt, and what turns the phases besides."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._model.quadratic import damping_and_source
from lindflow._model.support import ALWAYS, SOURCES
from lindflow._model.terms import Term
from lindflow._types import Array

HUSIMI, WIGNER = 1.0, 0.5  # the mean of |a|² in the vacuum


def _on_parts(direct: Array, conjugate: Array) -> Array:
    """The map a ↦ direct a + conjugate a*, as a real matrix on (Re a, Im a)."""
    plus, minus = direct + conjugate, direct - conjugate
    return np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])


@dataclass(frozen=True, eq=False)
class Equation:
    network: Network
    interaction: Array

    @lazy
    def strength(self) -> float:
        return float(np.abs(self.interaction).max())

    @property
    def is_plain(self) -> bool:
        return self.network.terms <= ALWAYS

    @lazy
    def is_paired(self) -> bool:
        return Term.PAIRING in self.network.terms

    @lazy
    def is_driven(self) -> bool:
        """Whether the populations can pass the occupations of the reservoirs."""
        return bool(self.network.terms & {Term.GAIN, *SOURCES})

    @property
    def is_split(self) -> bool:
        return bool(self.strength) or self.network.is_dephased

    @property
    def is_adaptive(self) -> bool:
        """Whether the step depends on the amplitudes."""
        return bool(self.strength or (self.is_split and self.network.terms & {Term.GAIN, Term.PAIRING}))

    @property
    def vacuum(self) -> float:
        """Interaction and pairing give the Husimi function a negative diffusion, and the Wigner function none."""
        return WIGNER if self.strength or self.is_paired else HUSIMI

    @property
    def centre(self) -> float:
        """The frequency of the frame in which the amplitudes move. A pump or pairing fixes it."""
        return 0.0 if self.network.terms & SOURCES else self.network.centre

    @lazy
    def baths(self) -> tuple[Array, Array]:
        """Γ and S."""
        network = self.network
        if network.collectives:
            damping, source = damping_and_source(network)
            return damping.toarray(), source.toarray()
        return np.diag(network.rates), np.diag(network.on_sites(network.contacts.rates * network.contacts.occupations))

    @lazy
    def losses(self) -> Array:
        """The diagonal of Γ without the gains."""
        baths = self.network.collectives
        return self.baths[0].diagonal().real + self._gains if baths else self.network.rates

    @lazy
    def _gains(self) -> Array:
        gains = tuple(each for each in self.network.collectives if each.is_gain)
        return self.network.rates - damping_and_source(replace(self.network, collectives=gains))[0].diagonal().real

    @lazy
    def ceiling(self) -> float:
        """The mean of |a|² in the fullest reservoir."""
        occupations = [self.network.contacts.occupations, *(each.occupations for each in self.network.collectives)]
        return float(np.concatenate(occupations).max(initial=0.0)) + self.vacuum

    @lazy
    def pairing(self) -> Array:
        pairing: Any = self.network.pairing
        return pairing if isinstance(pairing, np.ndarray) else pairing.toarray()

    @lazy
    def _squeezing(self) -> float:
        return 2 * float(np.abs(self.pairing).sum(axis=1).max()) if self.is_paired else 0.0

    @lazy
    def amplification(self) -> float:
        """The rate at which gain and pairing multiply particles, roughly."""
        return self._squeezing + (float(self._gains.max()) if Term.GAIN in self.network.terms else 0.0)

    @lazy
    def width(self) -> float:
        """A bound on the frequencies of the second moments."""
        network = self.network
        if not network.terms & SOURCES:
            return network.spectral_width
        return 2 * float((np.abs(network.onsite) + network.hopping_sums).max()) + self._squeezing

    @lazy
    def bath_rates(self) -> Array:
        """Σ_j |Γ_ij|."""
        return np.abs(self.baths[0]).sum(axis=1) if self.network.collectives else self.network.rates

    @lazy
    def rate(self) -> float:
        """A bound on the norm of the drift."""
        return self.width + float(self.bath_rates.max())

    # With pairing, the next three are real and act on (Re a, Im a).

    def drift(self) -> Array:
        hamiltonian = self.network.centred() if self.centre else self.network.dense()
        drift = -1j * hamiltonian - self.baths[0] / 2
        return _on_parts(drift, -1j * self.pairing) if self.is_paired else drift

    def diffusion(self) -> Array:
        noise = self.baths[1] + self.vacuum * self.baths[0]
        return _on_parts(noise / 2, 0 * noise) if self.is_paired else noise

    def force(self) -> Array | None:
        if self.network.pump is None:
            return None
        force = -1j * self.network.pump
        return np.append(force.real, force.imag) if self.is_paired else force
