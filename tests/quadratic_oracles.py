"""Systems with every Markovian term, and their steady states by ways that share no code with lindflow's solvers."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from oracles import close, dense, random_hermitian

import lindflow as lf

TERMS = ("modes", "matrix", "gain", "pump", "pairing", "dephasing")


def random_system(terms, statistics, size, seed, strength=1.0):
    """Complex throughout. `strength` scales all that feeds the system."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)

    sites, sign = list(range(size)), 1 if statistics == "boson" else -1
    baths = {"first": lf.Reservoir(0, 0.9, 0.3 * strength), "all": lf.Reservoir(sites, 0.7, 0.0)}
    if "modes" in terms:
        baths["modes"] = lf.Reservoir(sites[::-1], [0.6, 0.3], [0.4 * strength, 0.1 * strength], modes=draw(2, size))
    if "matrix" in terms:
        root = draw(size, size) / np.sqrt(size)
        baths["matrix"] = lf.Reservoir(sites, root @ root.conj().T, 0.2 * strength)
    if "gain" in terms:
        baths["gain"] = lf.Gain(sites, 0.1 * strength / size, modes=draw(size))
    pairing = draw(size, size) * (0.08 * np.sqrt(strength / size) if sign > 0 else 0.5)
    return lf.System(
        3 * random_hermitian(size, seed) + 0.3 * np.eye(size),
        baths,
        rng.uniform(0.2, 1, size) * ("dephasing" in terms),
        statistics,
        pump=0.15 * np.sqrt(strength) * draw(size) if "pump" in terms else None,
        pairing=pairing + sign * pairing.T if "pairing" in terms else None,
    )


def channels(system):
    """(name, coefficients on all sites, rate of D[c], rate of D[c†]) of every jump."""
    sign = 1 if system.statistics == "boson" else -1
    for name, bath in system.reservoirs.items():
        sites, rates = np.atleast_1d(bath.sites), bath.rate
        modes = np.eye(len(sites)) if bath.modes is None else dense(bath.modes)
        if np.ndim(rates) == 2:
            rates, vectors = np.linalg.eigh(rates)
            modes = vectors.conj().T
        filling = getattr(bath, "occupation", 0.0)
        for mode, rate, n in zip(modes, *np.broadcast_arrays(rates, filling, np.zeros(len(modes)))[:2]):
            row = np.zeros(system.size, complex)
            row[sites] = mode
            yield (name, row, 0.0, rate) if isinstance(bath, lf.Gain) else (name, row, rate * (1 + sign * n), rate * n)


class Fock:
    """The many-body master equation, with at most `most` bosons in all."""

    def __init__(self, system, most=1):
        size, fermions = system.size, system.statistics == "fermion"
        most = 1 if fermions else most
        lower, signs = np.diag(np.sqrt(np.arange(1, most + 1)), 1), np.diag([1, -1]) if fermions else np.eye(most + 1)
        self.a = []
        for j in range(size):
            operator = np.eye(1)
            for k in range(size):
                operator = np.kron(operator, signs if k < j else lower if k == j else np.eye(most + 1))
            self.a.append(operator)
        kept = np.flatnonzero(fermions | (sum(x.T @ x for x in self.a).diagonal() < most + 0.5))
        a = self.a = np.array([x[np.ix_(kept, kept)] for x in self.a])
        up = a.transpose(0, 2, 1)
        self.number = np.einsum("iab,ibc->ac", up, a)
        self.terms = {}
        if system.pump is not None:
            self.terms["pump"] = np.tensordot(system.pump, up, 1)
        if system.pairing is not None:
            self.terms["pairing"] = np.einsum("ij,iab,jbc->ac", dense(system.pairing) / 2, up, up, optimize=True)
        self.terms = {name: term + term.conj().T for name, term in self.terms.items()}
        self.H = np.einsum("ij,iab,jbc->ac", dense(system.hamiltonian), up, a, optimize=True) + sum(self.terms.values())
        self.parts = {name: self._turning(term) for name, term in self.terms.items()}
        self.generator = self._turning(self.H)
        for name, row, loss, gain in channels(system):
            c = np.tensordot(row, a, 1)
            part = loss * self._dissipator(c) + gain * self._dissipator(c.conj().T)
            self.parts[name], self.generator = self.parts.get(name, 0) + part, self.generator + part
        for j, rate in enumerate(system.dephasing):
            self.generator = self.generator + rate * self._dissipator(up[j] @ a[j])

    @staticmethod
    def _sides(left, right):
        return scipy.sparse.kron(scipy.sparse.csr_array(left), scipy.sparse.csr_array(right.T), format="csr")

    def _turning(self, term):
        one = np.eye(len(term))
        return -1j * (self._sides(term, one) - self._sides(one, term))

    def _dissipator(self, c):
        one, square = np.eye(len(c)), c.conj().T @ c
        return self._sides(c, c.conj().T) - (self._sides(square, one) + self._sides(one, square)) / 2

    def steady(self):
        size = len(self.H)
        matrix = scipy.sparse.vstack([scipy.sparse.csr_array(np.eye(size).reshape(1, -1)), self.generator[1:]])
        return np.linalg.solve(matrix.toarray(), np.eye(size**2, 1)[:, 0]).reshape(size, size)

    def amplitudes(self, state):
        return np.einsum("iab,ba->i", self.a, state)

    def spdm(self, state):
        return np.einsum("jba,ibc,ca->ij", self.a, self.a, state, optimize=True)

    def anomalous(self, state):
        return np.einsum("iab,jbc,ca->ij", self.a, self.a, state, optimize=True)

    def change(self, name, observable, state):
        """d⟨observable⟩/dt due to one link."""
        return np.trace(observable @ (self.parts[name] @ state.ravel()).reshape(state.shape)).real


def compare_with_fock_space(system, most, atol, method="auto"):
    state, fock = lf.steady_state(system, method=method), Fock(system, most)
    exact = fock.steady()
    spdm = fock.spdm(exact)
    close(state.spdm(), spdm, atol=atol)
    close(state.amplitudes, fock.amplitudes(exact), atol=atol)
    close(state.anomalous(), fock.anomalous(exact), atol=atol)
    close(state.bond_currents().toarray(), 2 * (dense(system.hamiltonian).T * spdm).imag, atol=10 * atol)
    for name in fock.parts:
        close(state.current(name), fock.change(name, fock.number, exact), atol=10 * atol)
    for name in system.reservoirs:
        close(state.energy_current(name), fock.change(name, fock.H, exact), atol=10 * atol)


def non_reciprocal_chain(size, forward=True, dephasing=0.0, occupation=(1.0, 0.0), statistics="boson"):
    """Hopping −1, and loss on √0.3 (a_j + i a_j+1) for every bond."""
    ones = np.ones(size - 1)
    modes = scipy.sparse.diags_array([ones + 0j, 1j * ones], offsets=[0, 1], shape=(size - 1, size))
    source, drain = (0, -1) if forward else (-1, 0)
    baths = {
        "source": lf.Reservoir(source, 1, occupation[0]),
        "drain": lf.Reservoir(drain, 1, occupation[1]),
        "bonds": lf.Reservoir(range(size), 0.3, occupation[1], modes=modes),
    }
    return lf.System(scipy.sparse.diags_array([-ones, -ones], offsets=[-1, 1]), baths, dephasing, statistics)
