"""Systems between leads, against matrix products, Kwant and QuTiP's hierarchical equations of motion.

Kwant needs an older NumPy, so it lives in an environment of its own; set KWANT_PYTHON to that interpreter.
"""

import os
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from harness import compare, duration, main_job, show, time_main_job, timed

import lindflow as lf


def _chain(length, bias=0.5, T=0.02, disorder=0.0, dephasing=0.0, **band):
    leads = {"left": lf.Lead(0, 1, bias / 2, T, **band), "right": lf.Lead(-1, 1, -bias / 2, T, **band)}
    plain = lf.chain(length, onsite=lf.anderson(length, disorder, 0), dephasing=dephasing)
    return plain.replace(reservoirs=leads, statistics="fermion")


def steady_states():
    """Populations and current of 1000 sites. Target: within 10 complex matrix products."""
    matrix = np.random.default_rng(0).normal(size=(1000, 2000)).view(complex)
    product = timed(lambda _: matrix @ matrix, seconds=1.0)[0]
    cases = [{"dephasing": rate} for rate in (0, 1, 0.1, 0.01, 0.001)]
    cases += [{"disorder": 0.05}, {"disorder": 1, "dephasing": 0.1}, {"shape": "chain", "width": 1, "dephasing": 0.1}]
    for case in cases:
        main_job(_chain(200, **case))  # compiles
        seconds = time_main_job(lambda case=case: _chain(1000, **case), seconds=1.5)[0]
        show(", ".join(f"{k} {v}" for k, v in case.items()), f"{duration(seconds)}; {seconds / product:.1f} products")


def long_currents():
    """The current alone, without dephasing. Target: 10⁵ sites in seconds, in memory that grows as L."""
    for length, case in [(10**4, {}), (10**5, {}), (10**5, {"disorder": 0.005}), (10**5, {"T": 0.02})]:
        system = _chain(length, **{"bias": 0.2, "T": 0} | case)
        seconds, current = timed(lambda fresh: lf.steady_state(fresh).current("left"), system.replace, 1.0)
        tracemalloc.start()
        lf.steady_state(system).current("left")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        show(f"{length:,} sites {case or ''}", f"{duration(seconds)}; {peak / 2**20:.0f} MiB; current {current:.9f}")


def _against_kwant(label, onsite, energies, kwant_step):
    """Neither side's construction of the system is timed. Kwant's time is scaled up from a part of the energies."""
    length, width = onsite.shape
    leads = {"left": lf.strip_lead(range(width), 0, 0), "right": lf.strip_lead(range(-width, 0), 0, 0)}
    system = lf.System(lf.lattice(length, width, onsite=onsite), leads, statistics="fermion")
    lf.transmission(system, "left", "right", energies[:8], rtol=1e-13)  # compiles both precisions
    seconds, found = timed(lambda fresh: lf.transmission(fresh, "left", "right", energies), system.replace)
    if not (python := os.environ.get("KWANT_PYTHON")):
        show(label, f"{duration(seconds)}; Kwant is absent (set KWANT_PYTHON)")
        return
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "question.npz"), Path(folder, "answer.npz")
        np.savez(question, onsite=onsite, energies=energies[::kwant_step])
        subprocess.run([python, Path(__file__).with_name("kwant_peer.py"), question, answer], check=True)
        with np.load(answer) as theirs:
            scaled = float(theirs["seconds"]) * len(energies) / len(theirs["found"])
            compare(label, (seconds, found[::kwant_step]), str(theirs["name"]), (scaled, theirs["found"]), 1e-7)


def strip():
    """Target: 5× Kwant."""
    onsite = lf.anderson(9000, 0.5, 0).reshape(300, 30)
    _against_kwant("30 x 300 at 200 energies", onsite, np.linspace(-1.9, 1.9, 200), 1)


def long_chain():
    """Target: 100× Kwant."""
    _against_kwant("10⁶ sites at 200 energies", lf.anderson(10**6, 0.002, 0)[:, None], np.linspace(-0.9, 0.9, 200), 70)


def _heom(system, poles):
    """Depth 2 is exact for the SPDM of free fermions, so the error is that of the Padé series alone."""
    import qutip
    from qutip.solver.heom import HEOMSolver, LorentzianPadeBath

    modes = [qutip.fdestroy(system.size, j) for j in range(system.size)]
    matrix = system.hamiltonian.toarray()
    hamiltonian = sum(matrix[i, j] * modes[i].dag() * modes[j] for i, j in zip(*matrix.nonzero()))
    baths = [
        LorentzianPadeBath(modes[b.sites], b.rate, b.width, b.chemical_potential, b.temperature, poles)
        for b in system.reservoirs.values()
    ]
    state = HEOMSolver(hamiltonian, baths, max_depth=2, options={"progress_bar": ""}).steady_state()[0]
    return np.array([qutip.expect(a.dag() * a, state).real for a in modes])


def three_levels(patience=15.0):
    """Target: 1000× QuTiP's HEOM at equal accuracy. Its series grows until it agrees to 1e-8, or takes too long."""
    leads = {
        name: lf.Lead(site, 0.3, mu, 0.1, shape="lorentzian", width=1, centre=mu)
        for name, site, mu in (("left", 0, 0.3), ("right", 2, -0.3))
    }
    system = lf.chain(3, onsite=[0.1, -0.1, 0.2]).replace(reservoirs=leads, statistics="fermion")
    ours, found = time_main_job(system.replace, seconds=1.0)
    for poles in range(2, 30, 2):
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            error = np.abs(_heom(system, poles) / found[:3] - 1).max()
        seconds = time.perf_counter() - start
        text = f"{duration(seconds)}, error {error:.0e}; lindflow {duration(ours)}; ratio {seconds / ours:,.0f}"
        show(f"HEOM with {poles} Padé terms", text)
        if error < 1e-8 or seconds > patience:
            return


BENCHMARKS = [steady_states, long_currents, strip, long_chain, three_levels]
