"""Driven evolutions by SciPy's Runge-Kutta method, in Fock space."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from oracles import dense
from scipy.integrate import solve_ivp


class Expected(NamedTuple):
    states: list
    transferred: dict
    energies: np.ndarray
    heat: np.ndarray  # what the reservoirs and dephasing have brought


def in_fock_space(fock, times, drive=(), start=None):
    """From the vacuum, unless `start` is given. The drive may jump at the times only."""
    size, names = len(fock.H), list(fock.parts)
    terms = [np.einsum("ij,iba,jbc->ac", dense(matrix), fock.a, fock.a, optimize=True) for matrix, _ in drive]
    turnings = [fock._turning(term) for term in terms]
    counters = np.array([fock.parts[name].T @ fock.number.T.ravel() for name in names]).reshape(len(names), size**2)

    def hamiltonian(time):
        return fock.H + sum(f(time) * term for (_, f), term in zip(drive, terms))

    def slope(time, vector, first, last):
        state, time = vector[: size**2], np.clip(time, first + 1e-14, last - 1e-14)
        change = fock.generator @ state + sum(f(time) * (turning @ state) for (_, f), turning in zip(drive, turnings))
        return np.concatenate([change, counters @ state, [hamiltonian(time).T.ravel() @ change]])

    first = np.eye(size**2, 1)[:, 0] if start is None else start.ravel()
    rows = [np.concatenate([first, np.zeros(len(names) + 1)]) + 0j]
    for span in pairwise(times):
        rows.append(solve_ivp(slope, span, rows[-1], "DOP853", args=span, rtol=1e-12, atol=1e-14).y[:, -1])
    rows = np.array(rows)
    states = list(rows[:, : size**2].reshape(-1, size, size))
    energies = np.array([np.trace(hamiltonian(time) @ state).real for time, state in zip(times, states)])
    return Expected(states, dict(zip(names, rows[:, size**2 : -1].real.T)), energies, rows[:, -1].real)


def rice_mele(size, period, periodic=False):
    """H and the drive: the dimerisation and the staggered potential go round a circle."""
    signs, sites = (-1.0) ** np.arange(size), np.arange(size - (not periodic))

    def bonds(values):
        half = scipy.sparse.coo_array((values[sites], (sites, (sites + 1) % size)), shape=(size, size))
        return (half + half.T).tocsr()

    turning = 2 * np.pi / period
    return bonds(np.full(size, -0.5)), [
        (bonds(-0.4 * signs), lambda t: np.cos(turning * t)),
        (scipy.sparse.diags_array(0.8 * signs), lambda t: np.sin(turning * t)),
    ]
