"""Entanglement after a quench, against the usual NumPy script."""

import numpy as np
import scipy.special
from harness import compare, timed

import lindflow as lf

LENGTH, TIMES = 600, np.linspace(0, 200, 21)


def _by_lindflow(filled, order):
    run = lf.evolve(lf.chain(LENGTH, rate=0, statistics="fermion"), TIMES, filled)
    return [lf.entropy(state, range(LENGTH // 2), order) for state in run]


def _by_numpy(filled, order):
    """One diagonalisation of H, and at each time the eigenvalues of a block of ρ."""
    energies, modes = np.linalg.eigh(lf.chain(LENGTH).hamiltonian.toarray())
    start, entropies = modes[filled].T + 0j, []
    for time in TIMES:
        orbitals = (modes[: LENGTH // 2] * np.exp(-1j * energies * time)) @ start
        n = np.linalg.eigvalsh(orbitals @ orbitals.conj().T).clip(0, 1)
        shannon = scipy.special.entr(n) + scipy.special.entr(1 - n)
        entropies.append((shannon if order == 1 else np.log(n**order + (1 - n) ** order) / (1 - order)).sum())
    return entropies


def quench():
    """At the order ½ the script's own error shows: it takes the roots of its rounding errors."""
    wall = np.arange(LENGTH) < LENGTH // 2
    for order, tolerance in ((1, 1e-8), (0.5, 1e-4)):
        ours, theirs = (timed(lambda _, f=f, order=order: f(wall, order)) for f in (_by_lindflow, _by_numpy))
        compare(f"Domain wall on {LENGTH} sites, order {order}", ours, "NumPy", theirs, tolerance)


BENCHMARKS = [quench]
