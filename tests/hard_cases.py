"""Seeded systems that are hard for a steady-state solver. The accuracy benchmark draws from them too."""

import numpy as np
import scipy.sparse

import lindflow as lf


def _potential(rng, size):
    kind = rng.integers(7)
    if kind == 0:
        return lf.anderson(size, 10 ** rng.uniform(-2, 1.2), rng)
    if kind == 1:
        return lf.aubry_andre(size, rng.uniform(0.3, 3), rng.choice([0.0, rng.uniform(0, 6)]))
    if kind == 2:
        return lf.fibonacci(size, rng.uniform(0.2, 3))
    if kind == 3:
        return 10 ** rng.uniform(-2, 0.3) * np.arange(size)
    if kind == 4:
        mirrored = lf.anderson(size, rng.uniform(0.5, 6), rng)
        return (mirrored + mirrored[::-1]) / 2
    if kind == 5:
        return np.where(abs(np.arange(size) - size / 2) < rng.uniform(0.6, 3), 10 ** rng.uniform(0, 2), 0.0)
    return lf.anderson(size, 1e-3, rng)


def _hamiltonian(rng, largest):
    kind = rng.choice(["chain", "chain", "chain", "strip", "long range", "random graph"])
    size = int(rng.integers(2, largest + 1))
    if kind == "strip":
        width = int(rng.integers(2, 4))
        length = max(1, size // width)
        onsite = _potential(rng, length * width) + lf.anderson(length * width, 0.05, rng)
        return lf.lattice(length, width, onsite=onsite, flux=rng.choice([0, 0.13])).toarray()
    if kind == "long range":
        size = max(2, size // 2)
        return lf.power_law(size, rng.uniform(1, 8), onsite=_potential(rng, size))
    hopping = np.diag(-0.5 * 10 ** (rng.choice([0, 0, 0.5]) * rng.uniform(-1, 1, size - 1)), 1).astype(complex)
    if rng.random() < 0.15:
        hopping[(size - 1) // 2, (size - 1) // 2 + 1] *= 10 ** rng.uniform(-12, -2)
    if kind == "random graph":
        hopping += np.triu((rng.random((size, size)) < 2 / size) * rng.normal(size=(size, size)) * (0.3 + 0.4j), 2)
    return hopping + hopping.conj().T + np.diag(_potential(rng, size))


def hard_system(seed, largest=40):
    rng = np.random.default_rng(seed)
    hamiltonian = _hamiltonian(rng, largest)
    size = len(hamiltonian)

    def rate():
        return 10 ** (rng.uniform(-10, 8) if rng.random() < 0.35 else rng.uniform(-1, 0.5))

    full, empty = [(1.0, 0.0), (0.2, 0.9), (1e12, 1.0), (1 + 1e-12, 1.0)][rng.integers(4)]
    first = rate()
    reservoirs = {"left": lf.Reservoir(0, first, full), "right": lf.Reservoir(-1, rng.choice([first, rate()]), empty)}
    extra = rng.random()
    if extra < 0.2:
        reservoirs["probe"] = lf.Reservoir(int(rng.integers(size)), rate(), empty + rng.random() * (full - empty))
    elif extra < 0.3:
        reservoirs["loss"] = lf.Reservoir(range(size), 10 ** rng.uniform(-3, 1), 0.0)
    dephasing = rate() * [0, 0, 1, 1, rng.uniform(0.2, 1, size), rng.random(size) < 0.3][rng.integers(6)]
    return lf.System(hamiltonian, reservoirs, dephasing)


def links_of(system):
    starts, ends = np.nonzero(np.triu(scipy.sparse.csr_array(system.hamiltonian).toarray(), 1))
    return [*system.reservoirs, *zip(starts.tolist(), ends.tolist())]


def relative_errors(values, exact):
    values, exact = np.asarray(values), np.asarray(exact)
    return np.abs(values - exact) / np.maximum(np.abs(exact), 1e-270)
