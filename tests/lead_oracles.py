"""Systems between leads straight from the definitions: dense inverses on a fixed grid of energies."""

import itertools

import numpy as np
import scipy.sparse

import lindflow as lf


def chain_between(length, mu=(0.3, -0.2), T=(0, 0), shape="flat", rate=(1, 1), onsite=0.0, width=1, **terms):
    band = {} if shape == "flat" else {"shape": shape, "width": width}
    leads = {
        name: lf.Lead(site, *values, **band) for name, site, *values in zip(("left", "right"), (0, -1), rate, mu, T)
    }
    return lf.chain(length, onsite=onsite).replace(reservoirs=leads, **{"statistics": "fermion"} | terms)


def _rows(bath, size):
    placed = np.eye(size)[np.atleast_1d(bath.sites)]
    return placed if bath.modes is None else scipy.sparse.csr_array(bath.modes) @ placed


def self_energy(bath, system, omega):
    """(energies, L, L)."""
    rows, x, is_amplifier = _rows(bath, system.size), omega[:, None], system.statistics == "boson"
    rates, shape = np.broadcast_to(bath.rate, len(rows)), getattr(bath, "shape", "flat")
    g = np.full(x.shape, 0.5j if isinstance(bath, lf.Gain) and is_amplifier else -0.5j)
    if shape != "flat":
        y = (x - np.array(bath.centre)) / np.array(bath.width)
        g = 0.5 / (y + 1j) if shape == "lorentzian" else (y - np.sqrt(y - 1 + 0j) * np.sqrt(y + 1 + 0j)) / 2
    return np.einsum("nm,mi,mj->nij", rates * g, rows.conj(), rows)


def occupation(bath, system, omega):
    if not isinstance(bath, lf.Lead):
        return np.full(len(omega), getattr(bath, "occupation", -1.0 if system.statistics == "boson" else 1.0))
    with np.errstate(all="ignore"):
        x = (omega - bath.chemical_potential) / bath.temperature
        return 1 / (np.exp(x) + 1) if system.statistics == "fermion" else np.where(x > 0, 1 / np.expm1(x), 0.0)


def grid(system, pieces=24):
    """Energies and dω/2π, with the tails mirrored so that principal values come out."""
    marks = {-8.0, -4.0, -2.0, 0.0, 2.0, 4.0, 8.0}
    for bath in system.reservoirs.values():
        if isinstance(bath, lf.Lead):
            marks.add(bath.chemical_potential)
            if bath.shape == "chain":
                marks.update(np.ravel([np.add(bath.centre, sign * np.array(bath.width)) for sign in (-1, 1)]))
    t, w = np.polynomial.legendre.leggauss(20)
    t, w = ((np.arange(pieces)[:, None] + (t + 1) / 2) / pieces).ravel(), np.tile(w, pieces) / (2 * pieces)
    parts = [(sign * 8 / t, 8 * w / t**2) for sign in (-1, 1)]
    for a, b in itertools.pairwise(sorted(marks)):
        parts.append((a + (b - a) * np.sin(np.pi * t / 2) ** 2, (b - a) * w * np.pi * np.sin(np.pi * t) / 2))
    omega, weights = map(np.concatenate, zip(*parts))
    return omega, weights / (2 * np.pi)


def _adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


class Spectral:
    def __init__(self, system, omega):
        self.system, self.omega = system, omega
        energies = {name: self_energy(bath, system, omega) for name, bath in system.reservoirs.items()}
        self.rates = {name: 1j * (each - _adjoint(each)) for name, each in energies.items()}
        self.fillings = {name: occupation(bath, system, omega) for name, bath in system.reservoirs.items()}
        self.hamiltonian = scipy.sparse.csr_array(system.hamiltonian).toarray()
        matrix = self.hamiltonian + sum(energies.values()) - 0.5j * np.diag(system.dephasing + system.elastic_dephasing)
        self.green = np.linalg.inv(omega[:, None, None] * np.eye(system.size) - matrix)
        self.weight = 1j * (self.green - _adjoint(self.green))

    def response(self, source):
        """G source G†, and what the probes emit again."""
        direct, probes = self.green @ source @ _adjoint(self.green), self.system.elastic_dephasing
        if not len(at := np.flatnonzero(probes)):
            return direct
        balance = -(np.abs(self.green[:, at][:, :, at]) ** 2) * probes[at]
        balance[:, range(len(at)), range(len(at))] += self.weight[:, at, at].real
        filled = np.linalg.solve(balance, direct[:, at, at].real[..., None])[..., 0]
        return direct + (self.green[:, :, at] * (probes[at] * filled)[:, None]) @ _adjoint(self.green[:, :, at])

    def transmission(self, source, drain):
        return np.einsum("nij,nji->n", self.rates[drain], self.response(self.rates[source])).real


class Steady(Spectral):
    def __init__(self, system, pieces=24):
        omega, self.weights = grid(system, pieces)
        super().__init__(system, omega)
        self.density = self.response(sum(self.rates[name] * self.fillings[name][:, None, None] for name in self.rates))
        if len(at := np.flatnonzero(system.dephasing)):
            each = [self.response(np.diag(system.dephasing * np.eye(system.size)[j])) for j in at]
            matrix = np.array([self.weights @ one[:, at, at].real for one in each]).T
            populations = np.linalg.solve(np.eye(len(at)) - matrix, self.weights @ self.density[:, at, at].real)
            self.density = self.density + np.tensordot(populations, each, 1)
        self.spdm = np.tensordot(self.weights, self.density, 1)

    def current(self, name, power=0):
        excess = self.fillings[name][:, None, None] * self.weight - self.density
        return self.weights * self.omega**power @ np.einsum("nij,nji->n", self.rates[name], excess).real

    def bond_currents(self):
        return 2 * (self.hamiltonian.T * self.spdm).imag


def three_terminals(statistics):
    baths = {
        "a": lf.Lead([0, 1], 0.9, -3.6, 1.5, shape="chain", width=2.5, modes=[[1, 0.3j], [0, 1]]),
        "b": lf.Lead([2, 1], 0.8, -3.5, 0.7, shape="chain", width=3, centre=0.2),
        "c": lf.Reservoir([0, 2], 0.5, 0.2, modes=[1, 0.4]),
        "d": lf.Gain(1, 0.05),
    }
    return lf.System([[0, 0.5j, 0.2], [-0.5j, 0.3, 0.4], [0.2, 0.4, -0.1]], baths, statistics=statistics)


def tilted_determinant(system, name, fields, pieces=8):
    """θ at complex fields, from the determinant of the Keldysh matrix on the sites."""
    (omega, weights), sign = grid(system, pieces), 1 if system.statistics == "boson" else -1
    found = Spectral(system, omega)
    feeds = {each: found.rates[each] * found.fillings[each][:, None, None] for each in found.rates}
    drains = {each: found.rates[each] + sign * feeds[each] for each in found.rates}
    inverse, feed = np.linalg.inv(found.green), sum(feeds.values())

    def determinant(s):
        into, out = feed + np.expm1(s) * feeds[name], sum(drains.values()) + np.expm1(-s) * drains[name]
        diagonal = -1j * inverse + sign * feed
        return np.linalg.det(np.block([[diagonal, sign * into], [out, _adjoint(diagonal)]]))

    return np.array([-sign * weights @ np.log(determinant(s) / determinant(0)) for s in fields])
