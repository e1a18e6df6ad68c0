"""Derivatives of the steady state, one parameter at a time, from the equation on L² unknowns in balls."""

import itertools

import numpy as np
import scipy.sparse
from flint import acb, acb_mat, arb

import lindflow as lf
from references.balls import TooWide, array, matrix, wide


def _dense(values):
    return values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)


class Model:
    """Parameters are arrays of balls, by the keys "hamiltonian", "dephasing", ("rate", name), ("occupation", name)."""

    def __init__(self, system):
        self.size, self._rows, self._gains = system.size, {}, {}
        self.parameters = {"hamiltonian": _dense(system.hamiltonian), "dephasing": system.dephasing}
        for name, bath in system.reservoirs.items():
            rows = np.eye(self.size)[np.atleast_1d(bath.sites)]
            self._rows[name] = wide(rows if bath.modes is None else _dense(bath.modes) @ rows)
            self.parameters["rate", name] = bath.rate
            if isinstance(bath, lf.Gain):
                self._gains[name] = -1 if system.statistics == "boson" else 1
            else:
                self.parameters["occupation", name] = bath.occupation
        self.parameters = {key: np.array(wide(np.asarray(each)), object) for key, each in self.parameters.items()}

    def _bath(self, parameters, name):
        """Its Γ and its source."""
        rows, rate = self._rows[name], parameters["rate", name]
        damped = rate @ rows if rate.ndim == 2 else rate.reshape(-1, 1) * rows
        damping = rows.conj().T @ damped
        if name in self._gains:
            return self._gains[name] * damping, damping
        return damping, rows.conj().T @ (parameters["occupation", name].reshape(-1, 1) * damped)

    def _terms(self, parameters):
        """B and S in dρ/dt = S − Bρ − ρB† + diag(κ ρ_jj)."""
        damping, source = map(sum, zip(*(self._bath(parameters, name) for name in self._rows)))
        return parameters["hamiltonian"] * 1j + (damping + np.diag(parameters["dephasing"])) / 2, source

    def _generator(self, parameters):
        drift, size = self._terms(parameters)[0], self.size
        generator = acb_mat(size**2, size**2)
        for i, k in itertools.product(range(size), repeat=2):
            for j in range(size * (not drift[i, k].is_zero())):
                generator[i * size + j, k * size + j] += drift[i, k]
                generator[j * size + i, j * size + k] += drift[i, k].conjugate()
        for j, rate in enumerate(parameters["dephasing"]):
            generator[j * (size + 1), j * (size + 1)] -= rate
        return generator

    def _solved(self, parameters, sources):
        try:
            columns = self._generator(parameters).solve(matrix([each.ravel() for each in sources]).transpose())
        except ZeroDivisionError:
            raise TooWide from None
        return list(array(columns).T.reshape(-1, self.size, self.size))

    def _spdm(self, parameters):
        return self._solved(parameters, [self._terms(parameters)[1]])[0]

    def _value(self, parameters, spdm, current=None, populations=None):
        if current is None:
            return (spdm.diagonal() * wide(np.asarray(populations, float))).sum().real
        if isinstance(current, str):
            damping, source = self._bath(parameters, current)
            return (source.trace() - (damping * spdm.T).sum()).real
        is_bond = not self.parameters["hamiltonian"][current].is_zero()
        return 2 * (parameters["hamiltonian"][current[::-1]] * spdm[current]).imag * is_bond

    def _directions(self):
        """The key, the index, and 1 or i: of every real parameter."""
        for key, values in self.parameters.items():
            for index in np.ndindex(values.shape):
                if values.ndim < 2 or index[0] == index[1]:
                    yield key, index, 1
                elif index[0] < index[1] and not (key == "hamiltonian" and values[index].is_zero()):
                    yield from [(key, index, 1), (key, index, 1j)]

    def _moved(self, direction, step):
        key, index, turn = direction
        values = self.parameters[key].copy()
        values[index] += step * acb(turn)
        if len(set(index)) == 2:
            values[index[::-1]] = values[index].conjugate()
        return self.parameters | {key: values}

    def _gradient(self, slopes):
        found = {key: np.array(wide(np.zeros(values.shape)), object) for key, values in self.parameters.items()}
        for (key, index, turn), slope in zip(self._directions(), slopes):
            found[key][index] += slope * acb(turn) / max(1, len(set(index)))
            found[key][index[::-1]] = found[key][index].conjugate()
        return found

    def differences(self, questions, step=2.0**-200):
        """The gradient for each of these keyword arguments of `lf.gradient`, by central differences."""
        slopes = []
        for direction in self._directions():
            sides = [self._moved(direction, arb(step) * sign) for sign in (1, -1)]
            above, below = (
                [self._value(each, spdm, **q) for q in questions] for each in sides for spdm in [self._spdm(each)]
            )
            slopes.append([(a - b) / (2 * step) for a, b in zip(above, below)])
        return [self._gradient(column) for column in zip(*slopes)]

    def tangents(self, questions):
        """The same exactly. The equation is linear in each parameter, so a step of 1 gives its change."""
        spdm, moved = self._spdm(self.parameters), [self._moved(each, arb(1)) for each in self._directions()]
        changes = []
        for parameters in moved:
            drift, source = self._terms(parameters)
            half = array(matrix(drift) * matrix(spdm))
            changes.append(source - half - half.conj().T + np.diag(parameters["dephasing"] * spdm.diagonal()))
        changes = self._solved(self.parameters, changes)
        return [
            self._gradient(
                self._value(parameters, spdm, **question)
                + self._value(self.parameters, spdm + change, **question)
                - 2 * self._value(self.parameters, spdm, **question)
                for parameters, change in zip(moved, changes)
            )
            for question in questions
        ]


def entries_of(found):
    """A result of `lf.gradient`, by the keys of a `Model`."""
    baths = {(kind, name): value for kind in ("rate", "occupation") for name, value in getattr(found, kind).items()}
    return {"hamiltonian": _dense(found.hamiltonian), "dephasing": found.dephasing, **baths}
