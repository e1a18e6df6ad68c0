"""Steady states with collective baths, a pump or pairing, against SciPy on the same equations."""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from harness import compare, duration, show, timed

import lindflow as lf

ENDS = {"left": lf.Reservoir(0, 0.7, 0.9), "right": lf.Reservoir(-1, 0.4, 0.2)}


def _bonds(size, upper, lower):
    return scipy.sparse.diags_array([np.full(size - 1, lower), np.full(size - 1, upper)], offsets=[-1, 1], format="csr")


def plain(size, dephasing):
    """The chain that the others add to."""
    return lf.System(_bonds(size, -0.5, -0.5), ENDS, dephasing)


def shared_baths(size, dephasing, reach=None):
    """Each reservoir is coupled to one mode, by default on a tenth of the chain."""
    reach = reach or size // 10
    sites, mode = np.arange(reach), np.exp(-np.linspace(0, 3, reach) * (1 + 2j))
    baths = {"left": lf.Reservoir(sites, 0.1, 0.9, modes=mode), "right": lf.Reservoir(-1 - sites, 0.1, 0.2, modes=mode)}
    return plain(size, dephasing).replace(reservoirs=baths)


def waveguide(size, dephasing):
    """Emitters about a tenth of a wavelength apart, lit from the left. The slowest rates fall as 1/L³."""
    phases = 0.6 * np.arange(size)
    baths = {
        name: lf.Reservoir(range(size), 0.5, occupation, modes=np.exp(way * 1j * phases))
        for name, way, occupation in (("left", -1, 0.9), ("right", 1, 0.2))
    }
    return lf.System(np.sin(np.abs(phases[:, None] - phases)) / 2, baths, dephasing)


def non_reciprocal(size, dephasing):
    modes = scipy.sparse.eye_array(size - 1, size) + 1j * scipy.sparse.eye_array(size - 1, size, k=1)
    return lf.System(
        _bonds(size, -1.0, -1.0), ENDS | {"bonds": lf.Reservoir(range(size), 0.3, 0.2, modes=modes)}, dephasing
    )


def pumped(size, dephasing):
    return plain(size, dephasing).replace(pump=np.eye(1, size)[0])


def ising(size, dephasing):
    hamiltonian = _bonds(size, 1.0, 1.0) + 1.5 * scipy.sparse.eye_array(size)
    return lf.System(hamiltonian, ENDS, dephasing, "fermion", pairing=_bonds(size, 1.0, -1.0))


def kitaev(size, dephasing):
    """Unlike the Ising chain, it is no chain of Majorana operators."""
    return ising(size, dephasing).replace(pairing=_bonds(size, 0.6, -0.6))


def parametric(size, dephasing):
    """Lossy cavities, each squeezed."""
    system = plain(size, dephasing)
    return system.replace(
        reservoirs=ENDS | {"loss": lf.Reservoir(range(size), 0.1, 0)}, pairing=0.03 * scipy.sparse.eye_array(size)
    )


MODELS = (shared_baths, waveguide, non_reciprocal, pumped, ising, parametric)


def _ours(build, method="auto"):
    return timed(lambda system: lf.steady_state(system, method=method).populations, build, seconds=0.5)


def _equation(system):
    """B and S in B X + X B† = S + dephasing, and ⟨a⟩. With pairing X is the real matrix of the quadratures."""
    size, sign = system.size, 1 if system.statistics == "boson" else -1
    drift = 1j * scipy.sparse.csr_array(system.hamiltonian) + scipy.sparse.diags_array(system.dephasing / 2)
    source = scipy.sparse.csr_array((size, size))
    for bath in system.reservoirs.values():
        rows = scipy.sparse.eye_array(size, format="csr")[np.atleast_1d(bath.sites)]
        rows = rows if bath.modes is None else scipy.sparse.csr_array(bath.modes) @ rows
        damping = bath.rate * (rows.conj().T @ rows)
        drift, source = drift + damping / 2, source + bath.occupation * damping
    if system.pairing is None:
        amplitudes = np.zeros(size) if system.pump is None else scipy.sparse.linalg.spsolve(drift, -1j * system.pump)
        return drift, source + scipy.sparse.diags_array(system.dephasing * np.abs(amplitudes) ** 2), amplitudes

    def real(linear, antilinear):
        plus, minus = linear + antilinear, linear - antilinear
        return scipy.sparse.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csr")

    source = real(source, -1j * system.pairing) if sign > 0 else real(-1j * source, -system.pairing)
    return real(drift, 1j * system.pairing), source, np.zeros(size)


def _populations(system, solution, amplitudes):
    size, diagonal = system.size, solution.diagonal().real
    if system.pairing is None:
        return diagonal + np.abs(amplitudes) ** 2
    return (diagonal[:size] + diagonal[size:]) / 2 if system.statistics == "boson" else solution.diagonal(size)


def _lyapunov(system):
    """Only the solver's call is timed, here and below."""
    drift, source, amplitudes = _equation(system)
    drift, source = drift.toarray(), source.toarray().astype(drift.dtype)
    seconds, solution = timed(lambda _: scipy.linalg.solve_continuous_lyapunov(drift, source), seconds=1e-9)
    return seconds, _populations(system, solution, amplitudes)


def _spsolve(system):
    """A real X is symmetric or antisymmetric, and only its upper triangle is solved for."""
    drift, source, amplitudes = _equation(system)
    size, count, sign = system.size, drift.shape[0], 1 if system.statistics == "boson" else -1
    one, places = scipy.sparse.eye_array(count), np.arange(count**2).reshape(count, count)
    matrix = scipy.sparse.kron(drift, one, "csr") + scipy.sparse.kron(one, drift.conj(), "csr")
    x, rates, spread = np.arange(size), system.dephasing, scipy.sparse.eye_array(count**2, format="csr")
    kept, entries = places.ravel(), (rates, (places[x, x], places[x, x]))
    if system.pairing is not None:
        p, kept = x + size, places[np.triu_indices(count, sign < 0)]
        rows, columns = [places[x, x], places[p, p], places[x, p]], [places[p, p], places[x, x], places[p, x]]
        entries = np.concatenate([rates, rates, -rates]), (np.concatenate(rows), np.concatenate(columns))
        spread = (spread + sign * spread[places.T.ravel()])[:, kept]
    matrix = ((matrix - scipy.sparse.csr_array(entries, shape=matrix.shape))[kept] @ spread).tocsc()
    target = source.toarray().ravel()[kept]
    seconds, found = timed(lambda _: scipy.sparse.linalg.spsolve(matrix, target), seconds=1e-9)
    return seconds, _populations(system, (spread @ found).reshape(count, count), amplitudes)


def _beside_plain(label, seconds, reference):
    show(label, f"{duration(seconds)}; {seconds / reference:.1f} times the plain chain by the method 'general'")


def _compile(dephasing):
    """So that no single timing includes a kernel's first use."""
    for model in MODELS:
        lf.steady_state(model(400, dephasing))
    lf.steady_state(plain(400, dephasing), method="general")


def without_dephasing():
    _compile(0.0)
    reference = _ours(partial(plain, 1000, 0.0), "general")[0]
    for model in MODELS:
        ours = _ours(partial(model, 1000, 0.0))
        _beside_plain(f"{model.__name__}, 1000 sites", ours[0], reference)
        compare(f"{model.__name__}, 1000 sites", ours, "solve_continuous_lyapunov", _lyapunov(model(1000, 0.0)), 1e-5)


def with_dephasing():
    _compile(0.1)
    reference = _ours(partial(plain, 1000, 0.1), "general")[0]
    for model in (*MODELS, kitaev):
        _beside_plain(f"{model.__name__}, 1000 sites", _ours(partial(model, 1000, 0.1))[0], reference)
        size = 60 if model is waveguide else 300  # its sparse equation fills in completely
        compare(
            f"{model.__name__}, {size} sites", _ours(partial(model, size, 0.1)), "spsolve", _spsolve(model(size, 0.1))
        )


def long_chains():
    for model in (partial(shared_baths, reach=30), non_reciprocal, ising, kitaev, parametric):
        times = [_ours(partial(model, size, 0.5))[0] for size in (10**3, 10**4, 10**5)]
        show(f"{getattr(model, 'func', model).__name__}, 10³, 10⁴ and 10⁵ sites", ", ".join(map(duration, times)))


def pumped_chain():
    for size in (10**4, 10**5, 10**6):
        seconds, without = (_ours(partial(model, size, 0.5), "network")[0] for model in (pumped, plain))
        show(f"{size:,} sites", f"{duration(seconds)}; by the same method without the pump {duration(without)}")


BENCHMARKS = [without_dephasing, with_dephasing, long_chains, pumped_chain]
