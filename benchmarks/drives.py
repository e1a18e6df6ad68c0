"""Driven systems, against SciPy's `solve_ivp` at equal accuracy."""

import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from harness import compare, duration, on_sites, peak_memory, show, timed
from scipy.integrate import solve_ivp

import lindflow as lf

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from driven_oracles import rice_mele

SIZE, PERIOD, RTOL = 300, 2 * np.pi, 1e-8


def pump(size=SIZE, dephasing=0.0, rate=1.0):
    hamiltonian, drive = rice_mele(size, PERIOD)
    return lf.chain(size, rate=rate, dephasing=dephasing, statistics="fermion").replace(H=hamiltonian), drive


def shaken_chain(dephasing):
    tilt = scipy.sparse.diags_array(np.linspace(-3, 3, SIZE))
    return lf.chain(SIZE, dephasing=dephasing), [(tilt, np.cos)]


def gated_strip():
    """30 x 10 sites in a magnetic field."""
    baths = {"left": lf.Reservoir(range(10), 1, 1), "right": lf.Reservoir(range(-10, 0), 1, 0)}
    gate = scipy.sparse.diags_array(1.0 * (np.arange(SIZE) // 10 == 15))
    return lf.System(lf.lattice(30, 10, flux=0.1), baths, 0.1), [(gate, np.cos)]


def generator_of(system, drive):
    """t ↦ −i H_eff(t). All terms share one sparse pattern, so a call costs no more than a static one."""
    rates, _ = on_sites(system)
    parts = [-1j * scipy.sparse.csr_array(system.hamiltonian) - scipy.sparse.diags_array(rates + system.dephasing) / 2]
    parts += [-1j * scipy.sparse.csr_array(matrix) for matrix, _ in drive]
    joint = sum(map(abs, parts)).astype(complex).tocsr()
    values = np.array([part[joint.nonzero()] for part in parts])

    def generator(now):
        joint.data = np.array([1, *(f(now) for _, f in drive)]) @ values
        return joint

    return generator


def integrated(system, drive, start, times, tolerance):
    """DOP853 on the SPDM, or on a wave function. The states at the times."""
    generator, feed, size = generator_of(system, drive), on_sites(system)[1], system.size

    def slope(now, vector):
        if start.ndim == 1:
            return generator(now) @ vector
        half = generator(now) @ vector.reshape(size, size)
        half += half.conj().T
        half.flat[:: size + 1] += feed + system.dephasing * vector[:: size + 1]
        return half.ravel()

    options = {"rtol": tolerance, "atol": tolerance / 100}
    found = solve_ivp(slope, (0, times[-1]), start.ravel() + 0j, "DOP853", t_eval=times, **options)
    return found.y.T.reshape(len(times), *start.shape)


def _against_solve_ivp(label, system, drive, initial, times):
    """The peer gets the loosest tolerance, in factors of 3, at which it is right to rtol."""
    start = initial.vectors[0] if isinstance(initial, lf.Orbitals) else np.diag(initial)
    ours = timed(lambda _: lf.evolve(system, times, initial, drive=drive).populations, seconds=2)
    for tolerance in 1e-7 / 3.0 ** np.arange(10):
        seconds, states = timed(lambda _, t=tolerance: integrated(system, drive, start, times, t), seconds=0.3)
        populations = np.abs(states) ** 2 if start.ndim == 1 else np.einsum("tjj->tj", states).real
        if np.abs(populations - ours[1]).max() < RTOL * populations.max():
            break
    compare(label, ours, f"solve_ivp at rtol {tolerance:.0e}", (seconds, populations))


def evolution():
    times, alternating = np.linspace(0, 5 * PERIOD, 21), 1.0 * (np.arange(SIZE) % 2)
    cases = {
        "Rice-Mele pump, κ = 0.1": pump(dephasing=0.1),
        "Rice-Mele pump, κ = 0": pump(),
        "shaken chain, κ = 0.1": shaken_chain(0.1),
        "gated strip, κ = 0.1": gated_strip(),
    }
    for label, (system, drive) in cases.items():
        _against_solve_ivp(f"{label}, {SIZE} sites, 5 periods", system, drive, alternating, times)


def one_particle():
    for size in (SIZE, 100_000):
        packet = np.exp(-(((np.arange(size) - size / 2) / (size / 20)) ** 2) + 1j * np.arange(size))
        initial, times = lf.Orbitals(packet / np.linalg.norm(packet)), np.linspace(0, 5 * PERIOD, 21)
        _against_solve_ivp(f"Rice-Mele pump, {size:,} sites", *pump(size, rate=0.0), initial, times)


def periodic_state():
    """Settling takes days, so the peer's time is that of one period, times the periods that the slowest mode needs.

    With dephasing that number is a lower bound, from the decay of the smoothest profile of the populations.
    """
    for dephasing in (0.0, 0.01, 0.1, 1.0):
        system, drive = pump(dephasing=dephasing)
        seconds, run = timed(lambda _, job=(system, drive, PERIOD): lf.periodic_state(*job), seconds=1)
        spdm = run[0].spdm()
        began = time.perf_counter()
        (later,) = integrated(system, drive, spdm, [PERIOD], 1e-8)
        one_period, moved = time.perf_counter() - began, np.abs(later - spdm).max()
        assert moved < RTOL, f"solve_ivp moves the periodic state by {moved:.1e}"
        periods = _periods_to_settle(system, drive)
        show(
            f"Rice-Mele pump, {SIZE} sites, κ = {dephasing:g}",
            f"{duration(seconds)}; solve_ivp {periods:,.0f} periods of {duration(one_period)}; "
            f"ratio {periods * one_period / seconds:,.0f}; a period of it moves the state by {moved:.0e}",
        )


def _periods_to_settle(system, drive):
    if not system.dephasing.any():
        generator, identity = generator_of(system, drive), np.eye(system.size, dtype=complex)

        def slope(now, vector):
            return (generator(now) @ vector.reshape(identity.shape)).ravel()

        found = solve_ivp(slope, (0, PERIOD), identity.ravel(), "DOP853", t_eval=[PERIOD], rtol=1e-11, atol=1e-13)
        slowest = np.abs(np.linalg.eigvals(found.y.reshape(identity.shape))).max()
        return np.log(RTOL * system.size) / (2 * np.log(slowest))  # a mode puts about 1/L on a site
    empty = system.replace(reservoirs={name: lf.Reservoir(j, 1, 0) for name, j in (("left", 0), ("right", -1))})
    profile = np.sin(np.pi * (np.arange(system.size) + 0.5) / system.size)
    left = lf.evolve(empty, PERIOD * np.array([30, 40]), profile, drive=drive, rtol=1e-6).populations.sum(axis=1)
    return 10 * np.log(RTOL) / np.log(left[1] / left[0])


def settling():
    """A chain so short that the peer can be run to the end."""
    system, drive = pump(30, 0.1)
    ours = timed(lambda _: lf.periodic_state(system, drive, PERIOD).populations[0], seconds=1)
    began, spdm = time.perf_counter(), np.diag(np.full(30, 0.5))
    while np.abs(spdm.diagonal() - ours[1]).max() > RTOL / 2:
        (spdm,) = integrated(system, drive, spdm, [10 * PERIOD], 1e-9)
    compare("30 sites, κ = 0.1", ours, "solve_ivp until it settles", (time.perf_counter() - began, spdm.diagonal()))


def memory():
    calls = {
        "evolve, {:,} sites with dephasing": ((500, 1000), "lf.evolve(s, [10], drive=d)", "0.1"),
        "periodic_state, {:,} sites with dephasing": ((300, 600), "lf.periodic_state(s, d, PERIOD)", "0.1"),
        "one particle, {:,} sites": ((500_000, 10**6), "lf.evolve(s, [3], np.arange(s.size) == 9, drive=d)", "0, 0"),
    }
    for label, (sizes, call, arguments) in calls.items():
        for size in sizes:
            _, peak = peak_memory(f"from drives import *; s, d = pump({size}, {arguments}); {call}")
            show(label.format(size), f"{peak:.2f} GiB")


BENCHMARKS = [evolution, one_particle, periodic_state, settling, memory]
