"""The SPDM equation in the variables that all time integrators use."""

from typing import NamedTuple

import numpy as np

from lindflow._equation.terms import plain_derivative
from lindflow._lazy import lazy
from lindflow._model.initial import Initial, as_spdm
from lindflow._model.network import Network
from lindflow._progress import Task
from lindflow._types import Array


class Moment(NamedTuple):
    deviation: Array
    integrals: Array  # ∫ Σ γ Y_jj dt for each reservoir, from the start
    error: float  # as a share of the largest deviation


class Motion:
    """Y = ρ − diag(reference) obeys Y' = 𝓛Y + F.

    The reference is the bath's occupation on a contact, and the lowest occupation elsewhere. A reservoir's current is
    then −γ Y_jj, which keeps its digits however large γ is and however small the bias.
    """

    def __init__(self, network: Network, initial: Initial, times: Array, rtol: float) -> None:
        self.network, self._initial, self.times, self.rtol = network, initial, times, rtol
        self.terms = network.terms
        self.task = Task("", None)  # counts the time that has been covered
        contacts, reservoir_count = network.contacts, len(network.names)
        self.reference = np.full(network.size, network.levels[0] if len(network.levels) else 0.0)
        self.reference[contacts.sites] = contacts.occupations
        offsets = contacts.rates * (contacts.occupations - self.reference[contacts.sites])
        self.reference[contacts.sites] += network.on_sites(offsets)[contacts.sites] / network.rates[contacts.sites]
        # Where baths share a site, each also passes a constant current to the others.
        shared = contacts.rates * (contacts.occupations - self.reference[contacts.sites])
        self.constant_currents = np.bincount(contacts.owners, shared, reservoir_count)
        self.meters = np.zeros((reservoir_count, network.size))
        self.meters[contacts.owners, contacts.sites] = contacts.rates

    def start(self) -> Array:
        return as_spdm(self._initial) - np.diag(self.reference)

    @lazy
    def forcing(self) -> Array:
        return -1j * self.network.dense() * (self.reference - self.reference[:, None])

    @lazy
    def width(self) -> float:
        """The highest frequency in the motion."""
        if self.network.size > 1500:
            return self.network.spectral_width
        energies = np.linalg.eigvalsh(self.network.centred())
        return float(energies[-1] - energies[0])

    @property
    def fastest_rate(self) -> float:
        return self.width + float(self.network.damping.max())

    @lazy
    def scale(self) -> float:
        """What errors are relative to."""
        return float(max(np.abs(self.start()).max(), np.ptp(self.reference))) or 1.0

    @lazy
    def emphasis(self) -> Array:
        """The weight of an error in each element. On a contact it is multiplied by the rate, in the current."""
        return (1 + np.diag(self.network.rates / (self.width or np.inf))) / self.scale

    def apply(self, deviation: Array) -> Array:
        return plain_derivative(self.network, deviation)
