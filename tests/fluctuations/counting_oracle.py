"""Counting statistics of a few fermions from the whole Lindblad equation, in high precision."""

import math
from functools import reduce

import flint
import numpy as np
from oracles import baths, dense


def _matrix(array):
    return flint.acb_mat(np.asarray(array).tolist())


class WideFock:
    """Unknowns are the elements of the density matrix between states of equal particle number."""

    def __init__(self, system, name, bits=600):
        size, self.bits = system.size, bits
        factors = [np.diag([1, -1]), np.array([[0, 1], [0, 0]]), np.eye(2, dtype=int)]
        a = [reduce(np.kron, [factors[1 + np.sign(k - j)] for k in range(size)]) for j in range(size)]
        number, one = sum(each.T @ each for each in a).diagonal(), np.eye(2**size, dtype=int)
        kept = np.flatnonzero(number[:, None] == number)
        self.trace = _matrix(one.ravel()[None, kept])

        def both(left, right):
            return _matrix(np.kron(left, right.T)[np.ix_(kept, kept)])

        def dissipator(jump):
            return both(jump, jump.T) - (both(jump.T @ jump, one) + both(one, jump.T @ jump)) / 2

        with flint.ctx.workprec(bits):
            self.generator = self.up = self.down = both(one, one) * 0
            for (i, j), value in np.ndenumerate(dense(system.hamiltonian)):
                hop = a[i].T @ a[j]
                self.generator += (both(hop, one) - both(one, hop)) * flint.acb(-1j * complex(value))
            for j, rate in enumerate(system.dephasing.tolist()):
                self.generator += dissipator(a[j].T @ a[j]) * rate
            for owner, j, rate, occupation in baths(system):
                gain, loss = flint.acb(rate) * occupation, (1 - flint.acb(occupation)) * rate
                self.generator += dissipator(a[j].T) * gain + dissipator(a[j]) * loss
                if owner == name:
                    self.up, self.down = self.up + both(a[j].T, a[j]) * gain, self.down + both(a[j], a[j].T) * loss
            self.identity, self.empty = both(one, one), _matrix(np.eye(len(kept), 1))
            self.state = self.solved(self.empty)

    def solved(self, source, frequency=0.0):
        matrix = self.empty * self.trace - self.generator - self.identity * flint.acb(0, frequency)
        return matrix.mid().solve(source.mid(), algorithm="approx").mid()

    def cumulants(self, order):
        with flint.ctx.workprec(self.bits):
            states, found = [self.state], []
            for n in range(1, order + 1):
                steps = [(k, states[n - k] * math.comb(n, k)) for k in range(1, n + 1)]
                source = sum(((self.up + self.down * (-1) ** k) * state for k, state in steps), self.empty * 0)
                found.append((self.trace * source)[0, 0])
                states.append(
                    self.solved(reduce(lambda total, step: total - step[1] * found[step[0] - 1], steps, source))
                )
            return np.array([float(value.real) for value in found])

    def noise(self, frequency):
        with flint.ctx.workprec(self.bits):
            net = self.up - self.down
            kick = net * self.state - self.state * (self.trace * net * self.state)[0, 0]
            total = (self.up + self.down) * self.state + 2 * net * self.solved(kick, frequency)
            return float((self.trace * total)[0, 0].real)
