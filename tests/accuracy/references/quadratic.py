"""Any quadratic master equation, from the action of its adjoint on products of the 2L operators Ψ = (a, a†).

The unknowns are the plain moments ⟨Ψ_p⟩ and ⟨Ψ_p Ψ_q⟩. All matrices are exact at the precisions of the campaign.
"""

import numpy as np
import scipy.sparse
from flint import acb, arb, ctx

from references.balls import TooWide, array, matrix, solve, wide


def _dense(values):
    return wide(scipy.sparse.csr_array(values).toarray().astype(complex))


def _blocks(own, partner):
    return np.block([[own, partner], [partner.conj(), own.conj()]])


def _bath(bath, size, sign):
    """The matrices of the rates of loss and of gain."""
    sites = np.atleast_1d(bath.sites)
    rows = wide(np.zeros((len(sites) if bath.modes is None else bath.modes.shape[0], size)))
    rows[:, sites] = _dense(np.eye(len(sites)) if bath.modes is None else bath.modes)
    rates = _dense(bath.rate if np.ndim(bath.rate) == 2 else np.diag(np.broadcast_to(bath.rate, len(rows))))
    total = rows.conj().T @ rates @ rows
    if not hasattr(bath, "occupation"):
        return total * 0, total
    gain = rows.conj().T @ (rates * wide(np.broadcast_to(bath.occupation, len(rows)))) @ rows
    return total + gain * sign, gain


class QuadraticEquation:
    """Each part of the generator is (A, b, N), for d⟨Ψ⟩/dt = A⟨Ψ⟩ + b and dC/dt = A C + C Aᵀ + b⟨Ψ⟩ᵀ + ⟨Ψ⟩bᵀ + N."""

    def __init__(self, system):
        size = self.size = system.size
        sign = self.sign = 1 if system.statistics == "boson" else -1
        zero, nothing = wide(np.zeros((size, size))), wide(np.zeros(2 * size))
        self.hamiltonian, self.dephasing = _dense(system.hamiltonian), system.dephasing.tolist()
        self.pump = wide(np.zeros(size) if system.pump is None else system.pump)
        self.pairing = zero if system.pairing is None else _dense(system.pairing)
        silence = _blocks(zero, zero)
        self.parts = {None: (_blocks(self.hamiltonian * -1j, zero), nothing, silence)}
        if system.pump is not None:
            self.parts["pump"] = (silence, np.concatenate([self.pump * -1j, self.pump.conj() * 1j]), silence)
        if system.pairing is not None:
            self.parts["pairing"] = (_blocks(zero, self.pairing * -1j), nothing, silence)
        for name, bath in system.reservoirs.items():
            loss, gain = _bath(bath, size, sign)
            self.parts[name] = (
                _blocks((gain * sign - loss) / 2, zero),
                nothing,
                np.block([[zero, loss], [gain.T, zero]]),
            )
        self.links = [name for name in self.parts if name is not None]
        self.drift, self.force, self.noise = (sum(each) for each in zip(*self.parts.values()))
        self.is_unique = True

    def _generator(self):
        size, one = self.size, np.eye(2 * self.size, dtype=int)
        generator = np.kron(self.drift, one) + np.kron(one, self.drift)
        for j, rate in enumerate(self.dephasing):
            charge = one[j] - one[j + size]
            generator[np.diag_indices(len(generator))] -= wide(((charge[:, None] + charge) ** 2).ravel()) * rate / 2
        return generator

    def _solved(self, generator, source, slowness, start):
        """With ⟨a a†⟩ tied to ⟨a† a⟩, so that the commutators hold by construction."""
        count, size = 2 * self.size, self.size
        generator = generator.copy()
        generator[np.diag_indices(count**2)] -= slowness
        source = source + start * slowness
        for p in range(count):
            for q in range(p + 1 - (self.sign > 0)):
                generator[p * count + q] = wide(np.zeros(count**2))
                generator[p * count + q, p * count + q] += 1
                generator[p * count + q, q * count + p] -= self.sign
                source[p, q] = acb(self.sign * (p == q + size))
        return solve(generator, -source.ravel()).reshape(count, count)

    def steady(self, initial=None):
        """⟨Ψ⟩ and ⟨Ψ Ψᵀ⟩. With `initial` they are means over time, with the weight exp(−t / 10⁶⁰)."""
        slowness, zero = arb(0) if initial is None else arb(2) ** -200, wide(np.zeros((self.size,) * 2))
        start = zero if initial is None else wide(initial)
        start = np.block([[zero, np.eye(self.size, dtype=int) + start * self.sign], [start.T, zero]])
        damping = np.diag(wide(np.tile(self.dephasing, 2)) / 2 + slowness)
        means = solve(self.drift - damping, -self.force) if any(each != 0 for each in self.force) else self.force
        source = self.noise + np.outer(self.force, means) + np.outer(means, self.force)
        return means, self._solved(self._generator(), source, slowness, start)

    def growth(self):
        """The largest real part in the spectrum of the second moments."""
        with ctx.workprec(200):
            return max(float(value.real) for value in matrix(self._generator()).mid().eig(algorithm="approx"))

    def is_stable(self):
        """The flow keeps ⟨Ψ Ψ†⟩ positive, so it decays exactly if the identity as a source leaves a positive matrix."""
        swap = np.roll(np.eye(2 * self.size, dtype=int), self.size, axis=1)
        found = solve(self._generator(), -wide(swap).ravel()).reshape(swap.shape) @ swap
        minors = [matrix(found[:k, :k]).det().real for k in range(1, len(swap) + 1)]
        if any(minor < 0 for minor in minors) or all(minor > 0 for minor in minors):
            return all(minor > 0 for minor in minors)
        raise TooWide

    def spdm(self, moments):
        return moments[self.size :, : self.size].T

    def anomalous(self, moments):
        return moments[: self.size, : self.size]

    def currents(self, link, means, moments):
        """Of particles and of energy."""
        drift, force, noise = self.parts[link]
        moved = array(matrix(drift) * matrix(moments) + matrix(moments) * matrix(drift.T))
        change = moved + noise + np.outer(force, means) + np.outer(means, force)
        spdm, pairs, amplitudes = self.spdm(change), self.anomalous(change), (drift @ means + force)[: self.size]
        energy = (
            (self.hamiltonian.T * spdm).sum()
            + 2 * self.pump.conj() @ amplitudes
            + (self.pairing.conj() * pairs.T).sum()
        )
        return spdm.trace().real, energy.real
