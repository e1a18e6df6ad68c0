"""The SPDM equation in the variables that all time integrators use."""

from copy import copy
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.cone import light_cone
from lindflow._dynamics.deviations import Deviation
from lindflow._dynamics.meters import Meters
from lindflow._equation.terms import plain_derivative
from lindflow._lazy import lazy
from lindflow._model.initial import Initial, Orbitals, as_spdm, populations_of
from lindflow._model.network import Network
from lindflow._progress import Task
from lindflow._types import Array


class Moment(NamedTuple):
    deviation: Deviation
    integrals: Array  # of each meter, from the start
    error: float  # as a share of the largest deviation


class Entries(NamedTuple):
    """A sparse Hermitian matrix, with each pair of sites listed once."""

    rows: Array
    columns: Array
    values: Array

    def dense(self, size: int) -> Array:
        matrix = np.zeros((size, size), complex)
        matrix[self.columns, self.rows] = self.values.conj()
        matrix[self.rows, self.columns] = self.values
        return matrix


def slope_at(network: Network, populations: Array) -> Entries:
    """dρ/dt at a diagonal ρ. It lives where the populations step, and on the contacts."""
    (starts, ends, hoppings), contacts, sites = network.bonds, network.contacts, np.arange(network.size)
    feed = network.on_sites(contacts.rates * (contacts.occupations - populations[contacts.sites]))
    values = np.concatenate([-1j * hoppings * (populations[ends] - populations[starts]), feed])
    used = np.flatnonzero(values)
    return Entries(np.concatenate([starts, sites])[used], np.concatenate([ends, sites])[used], values[used])


class Motion:
    """Y = ρ − diag(reference) obeys Y' = −𝓛Y + F, on the sites that a disturbance reaches by the last time.

    The reference is the bath's occupation on a contact, and the lowest occupation elsewhere. A reservoir's current is
    then −γ Y_jj, which keeps its digits however large γ is and however small the bias.

    Attributes:
        whole: The network that was given.
        given: Its state at the start.
        resting: Its populations then, which stay as they are outside `sites`.
        network: Its part on `sites`, which is all that a method sees.
        initial: The state of that part at the start.
    """

    def __init__(self, network: Network, initial: Initial, times: Array, rtol: float) -> None:
        self.whole, self.resting, self.times, self.rtol = network, populations_of(initial), times, rtol
        self.given, self.terms = initial, network.terms
        self.sites, self.network, self.initial = light_cone(network, initial, float(times[-1]), rtol)
        self.task = Task("", None)  # counts the time that has been covered
        network, contacts = self.network, self.network.contacts
        self.reference = np.full(network.size, network.levels[0] if len(network.levels) else 0.0)
        self.reference[contacts.sites] = contacts.occupations
        offsets = contacts.rates * (contacts.occupations - self.reference[contacts.sites])
        self.reference[contacts.sites] += network.on_sites(offsets)[contacts.sites] / network.rates[contacts.sites]
        # Where baths share a site, each also passes a constant current to the others.
        shared = contacts.rates * (contacts.occupations - self.reference[contacts.sites])
        self.constant_currents = np.bincount(contacts.owners, shared, len(network.names))
        self.meters = Meters.on_reservoirs(network)

    def with_rtol(self, rtol: float) -> "Motion":
        return Motion(self.whole, self.given, self.times, rtol)

    def metering(self, bonds: Array) -> "Motion":
        """The same motion with meters on these bonds of `network`."""
        twin = copy(self)
        twin.meters = Meters.on_bonds(self.network, bonds)
        return twin

    def start(self) -> Array:
        return as_spdm(self.initial) - np.diag(self.reference)

    @lazy
    def sparse_forcing(self) -> Entries:
        return slope_at(self.network, self.reference)

    @lazy
    def forcing(self) -> Array:
        return self.sparse_forcing.dense(self.network.size)

    @lazy
    def band_edges(self) -> tuple[float, float]:
        """Bounds on the energies, from the network's centre. Gershgorin's are tight enough if sites have few bonds."""
        network = self.network
        if network.size > (1500 if network.bond_count > 3 * network.size else 100):
            detuning = network.onsite - network.centre
            return float((detuning - network.hopping_sums).min()), float((detuning + network.hopping_sums).max())
        energies = np.linalg.eigvalsh(network.centred())
        return float(energies[0]), float(energies[-1])

    @property
    def width(self) -> float:
        """The highest frequency in the motion."""
        return self.band_edges[1] - self.band_edges[0]

    @property
    def fastest_rate(self) -> float:
        return self.width + float(self.network.damping.max())

    @lazy
    def scale(self) -> float:
        """What errors are relative to."""
        populations = populations_of(self.initial)
        if isinstance(self.initial, Orbitals):
            coherence = np.sqrt(np.sort(populations)[-2:]).prod()
        else:
            coherence = np.abs(np.triu(self.initial, 1)).max() if self.initial.ndim == 2 else 0.0
        spread = np.ptp(np.append(self.network.levels, self.reference))
        return float(max(np.abs(populations - self.reference).max(), coherence, spread)) or 1.0

    @lazy
    def emphasis(self) -> Array:
        """The weight of an error in each element. On a contact it is multiplied by the rate, in the current."""
        return (1 + np.diag(self.network.rates / (self.width or np.inf))) / self.scale

    def apply(self, deviation: Array) -> Array:
        return plain_derivative(self.network, deviation)
