"""The SPDM's equation as one rational matrix on L² unknowns, and what follows from it."""

import itertools
from functools import cached_property

import numpy as np
import scipy.sparse
from flint import acb, arb, arb_mat, arb_poly, fmpq, fmpq_mat

from references.balls import TooWide, array, eigenvalues, rational, wide


class Equation:
    """The unknown is the real matrix X = Re ρ + Im ρ, by rows. A new term of the model goes into `generator`."""

    def __init__(self, system):
        self.size, self.dephasing = system.size, system.dephasing.tolist()
        self.sign = 1 if system.statistics == "boson" else -1
        self.hamiltonian = scipy.sparse.csr_array(system.hamiltonian).toarray().astype(complex)
        self.baths = {
            name: [
                (int(site) % self.size, float(rate), float(occupation))
                for site, rate, occupation in np.broadcast(each.sites, each.rate, each.occupation)
            ]
            for name, each in system.reservoirs.items()
        }
        self.every_bath = [bath for baths in self.baths.values() for bath in baths]
        self.occupations = [occupation for _, _, occupation in self.every_bath]
        self.bonds = [(i, j) for i, j in np.argwhere(np.triu(self.hamiltonian, 1)).tolist()]
        self.links = [*self.baths, *self.bonds]
        self.is_dephased = any(self.dephasing)
        self.bandwidth = np.ptp(np.linalg.eigvalsh(self.hamiltonian - self.hamiltonian[0, 0] * np.eye(self.size)))
        self.fastest_rate = self.bandwidth + max(self.dephasing) + sum(rate for _, rate, _ in self.every_bath)

    @cached_property
    def generator(self):
        size = self.size
        generator = fmpq_mat(size**2, size**2)
        for i, k in np.argwhere(self.hamiltonian).tolist():
            real, imaginary = rational(self.hamiltonian[i, k].real), rational(self.hamiltonian[i, k].imag)
            for j in range(size):
                generator[i * size + j, k * size + j] += imaginary
                generator[j * size + i, j * size + k] += imaginary
                generator[i * size + j, j * size + k] -= real
                generator[j * size + i, k * size + j] += real
        for i, j in itertools.product(range(size), repeat=2):
            rates = [rate for site, rate, _ in self.every_bath for end in (i, j) if site == end]
            rates += [self.dephasing[i], self.dephasing[j]] * (i != j)
            generator[i * size + j, i * size + j] -= sum(map(rational, rates), fmpq(0)) / 2
        return generator

    @cached_property
    def source(self):
        source = fmpq_mat(self.size**2, 1)
        for site, rate, occupation in self.every_bath:
            source[site * (self.size + 1), 0] += rational(rate) * rational(occupation)
        return source

    @cached_property
    def _steady(self):
        try:
            return self.generator.solve(-self.source).entries()
        except ZeroDivisionError:
            return None

    @property
    def is_unique(self):
        return self._steady is not None

    def _unpacked(self, entries):
        x = np.array([arb(entry) for entry in entries]).reshape(self.size, -1)
        return np.frompyfunc(acb, 2, 1)(x + x.T, x - x.T) / 2

    def _packed(self, spdm):
        return [rational(entry.real) + rational(entry.imag) for entry in spdm.ravel()]

    def steady_spdm(self):
        return self._unpacked(self._steady)

    def averaged_spdm(self, initial):
        """The mean of ρ(t) with the weight exp(−t / 10¹⁰⁰)."""
        rate, shifted = fmpq(1, 10**100), -self.generator
        for k in range(self.size**2):
            shifted[k, k] += rate
        start = fmpq_mat(self.size**2, 1, self._packed(initial))
        return self._unpacked(shifted.solve(self.source + start * rate).entries())

    def evolution(self, initial, step, counts):
        """ρ and the particles taken from each reservoir, after each of these rising numbers of steps."""
        unknowns = self.size**2
        rows = [[*row, feed] for row, feed in zip(self.generator.tolist(), self.source.entries())]
        rows.append([0] * (unknowns + 1))
        for baths in self.baths.values():
            rows.append([fmpq(0)] * (unknowns + 1))
            for site, rate, occupation in baths:
                rows[-1][site * (self.size + 1)] -= rational(rate)
                rows[-1][-1] += rational(rate) * rational(occupation)
        zeros = [0] * len(self.baths)
        flow = (arb_mat([row + zeros for row in rows]) * arb(step)).exp()
        vector, results = arb_mat([[entry] for entry in [*self._packed(initial), 1, *zeros]]), []
        for done, count in itertools.pairwise([0, *counts]):
            for _ in range(count - done):
                vector = flow * vector
            entries = array(vector)[:, 0]
            results.append((self._unpacked(entries[:unknowns]), dict(zip(self.baths, entries[unknowns + 1 :]))))
        return results

    def current_operator(self, link):
        """c and A in I = c + Σ A_ij a†_i a_j."""
        weights = wide(np.zeros((self.size, self.size)))
        if link not in self.baths:
            weights[link[::-1]] = acb(-1j * complex(self.hamiltonian[link[::-1]]))
            weights[link] = weights[link[::-1]].conjugate()
            return arb(0), weights
        for site, rate, _ in self.baths[link]:
            weights[site, site] -= rate
        return sum(arb(rate) * occupation for _, rate, occupation in self.baths[link]), weights

    def current(self, spdm, link):
        if link in self.baths:
            return sum((occupation - spdm[j, j].real) * rate for j, rate, occupation in self.baths[link])
        return 2 * (spdm[link] * complex(self.hamiltonian[link[::-1]])).imag

    def energy_current(self, spdm, name):
        H = wide(self.hamiltonian)
        return sum((H[j, j] * occupation - H[j] @ spdm[:, j]).real * rate for j, rate, occupation in self.baths[name])

    def effective_hamiltonian(self):
        effective = wide(self.hamiltonian)
        for site, rate, *_ in [*self.every_bath, *enumerate(self.dephasing)]:
            effective[site, site] -= acb(0, rate) / 2
        return effective

    def energies(self):
        return eigenvalues(self.effective_hamiltonian())

    @cached_property
    def _polynomial(self):
        return self.generator.charpoly().coeffs()

    def slowest_rate(self):
        """The rightmost of n roots is real, so from its right each Newton step covers 1/n to all of the way."""
        polynomial, x = arb_poly([arb(each) for each in self._polynomial]), arb(0)
        slope = polynomial.derivative()
        while (step := polynomial(x) / slope(x)).rel_accuracy_bits() > 60:
            x = (x - step).mid()
            if (remaining := self.size**2 * step) < -1e-15 * x:
                return -x + arb(0, remaining.upper())
        if polynomial(x).is_zero():
            return -x
        raise TooWide
