"""Timing, comparing, and the SciPy and QuTiP scripts that lindflow is measured against."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse

import lindflow as lf

RATES = (0.7, 0.4)


def timed(function, prepare=lambda: None, seconds=3.0):
    """The best time of as many calls as fit in `seconds`, and the result. `prepare` makes each call's argument."""
    best, spent = np.inf, 0.0
    while spent < seconds:
        argument = prepare()
        start = time.perf_counter()
        result = function(argument)
        elapsed = time.perf_counter() - start
        best, spent = min(best, elapsed), spent + elapsed
    return best, result


def in_turns(contenders, rounds=3):
    """The times, with a row for each contender. They take turns, so that all see the machine in the same mood."""
    runs = [[timed(lambda _, run=run: run(), seconds=1e-9) for run in contenders] for _ in range(rounds)]
    assert all(np.array_equal(result, runs[0][0][1]) for turn in runs for _, result in turn)
    return np.array([[seconds for seconds, _ in turn] for turn in runs]).T


def product_seconds(size):
    """Of one complex matrix product."""
    matrix = np.random.default_rng(0).random((size, 2 * size)).view(complex)
    return timed(lambda _: matrix @ matrix, seconds=0.5)[0]


def peak_memory(code):
    """What the code prints in a process of its own, and that process's peak memory in GiB."""
    code += "; print(open('/proc/self/status').read())"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent, text=True)
    return printed.partition("Name:")[0].strip(), int(printed.split("VmHWM:")[1].split()[0]) / 2**20


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def show(label, text):
    print(f"  {label}: {text}", flush=True)


def compare(label, ours, peer_name, theirs, tolerance=1e-8):
    """Both sides are (seconds, numbers)."""
    difference = np.abs(np.subtract(ours[1], theirs[1])).max() / np.abs(theirs[1]).max()
    assert difference < tolerance, f"{label}: the results differ by {difference:.1e}"
    ratio = theirs[0] / ours[0]
    show(
        label, f"{duration(ours[0])}; {peer_name} {duration(theirs[0])}; ratio {ratio:,.1f}; agree to {difference:.0e}"
    )


def main_job(system):
    state = lf.steady_state(system)
    return np.append(state.populations, state.current("left"))


def time_main_job(build, seconds=3.0):
    """Each call gets a fresh system, so that nothing is remembered from the one before."""
    return timed(main_job, build, seconds)


def on_sites(system):
    """γ and γn̄."""
    rates, feed = np.zeros((2, system.size))
    for bath in system.reservoirs.values():
        rates[np.atleast_1d(bath.sites)] += bath.rate
        feed[np.atleast_1d(bath.sites)] += bath.rate * bath.occupation
    return rates, feed


def with_current(system, populations):
    left = system.reservoirs["left"]
    return np.append(populations, np.sum(left.rate * (left.occupation - populations[np.atleast_1d(left.sites)])))


def sparse_equation(system):
    rates, feed = on_sites(system)
    identity = scipy.sparse.eye_array(system.size)
    effective = scipy.sparse.csr_array(system.hamiltonian) - 0.5j * scipy.sparse.diags_array(rates + system.dephasing)
    matrix = -1j * (
        scipy.sparse.kron(effective, identity, "csr") - scipy.sparse.kron(identity, effective.conj(), "csr")
    )
    return matrix + scipy.sparse.diags_array(np.diag(system.dephasing).ravel()), np.diag(feed + 0j).ravel()


def time_lyapunov(system):
    """Only the solver's call is timed."""
    rates, feed = on_sites(system)
    generator, source = -1j * system.hamiltonian.toarray() - np.diag(rates) / 2, np.diag(-feed + 0j)
    seconds, spdm = timed(lambda _: scipy.linalg.solve_continuous_lyapunov(generator, source))
    return seconds, with_current(system, spdm.diagonal().real)
