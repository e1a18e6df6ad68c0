"""Counting statistics."""

import multiprocessing
import resource
import time
from functools import partial

import numpy as np
from harness import RATES, compare, duration, show, timed

import lindflow as lf


def fermions(length, dephasing):
    return lf.chain(length, rate=RATES, onsite=lf.anderson(length, 0.05, 0), dephasing=dephasing, statistics="fermion")


def shared_factorisation():
    build = partial(fermions, 500, 0.0)
    steady, current = timed(lambda system: lf.steady_state(system, method="general").current("left"), build)
    seconds, found = timed(lambda system: lf.cumulants(system, "left", 4), build)
    assert abs(found[0] / current - 1) < 1e-8
    show("four cumulants at 500 sites", f"{duration(seconds)}; {seconds / steady:.2f} general steady states")


def qutip_noise(system):
    import qutip

    hamiltonian, jumps, a = lf.to_qutip(system)
    liouvillian = qutip.liouvillian(hamiltonian, jumps)
    # The left reservoir is full, so it only gives.
    counted, state = [np.sqrt(RATES[0]) * a[0].dag()], qutip.steadystate(liouvillian)
    return qutip.countstat_current_noise(liouvillian, counted, rhoss=state)[1].item()


def noise():
    for dephasing in (0.0, 0.5):
        build = partial(fermions, 6, dephasing)
        ours = timed(lambda system: lf.cumulants(system, "left")[1], build)
        compare(f"noise of 6 sites, κ = {dephasing}", ours, "countstat_current_noise", timed(qutip_noise, build))


def _measure(function, arguments, results):
    start = time.perf_counter()
    function(*arguments)
    results.put(
        f"{duration(time.perf_counter() - start)}, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB"
    )


def within(seconds, label, function, *arguments):
    """In a process of its own, which is stopped when the time is up."""
    context = multiprocessing.get_context("spawn")
    results = context.SimpleQueue()
    process = context.Process(target=_measure, args=(function, arguments, results))
    process.start()
    process.join(seconds)
    process.kill()
    show(label, results.get() if not results.empty() else "failed" if process.exitcode else f"over {seconds} s")


def reach():
    for dephasing in (0.0, 0.5):
        within(65, f"QuTiP, noise of 7 sites, κ = {dephasing}", qutip_noise, fermions(7, dephasing))
    within(90, "noise of 2800 sites, κ = 0", lf.cumulants, fermions(2800, 0.0), "left")
    within(90, "noise of 48 sites, κ = 0.5", lf.cumulants, fermions(48, 0.5), "left")


def dephased_sizes():
    for order, length in ((2, 40), (3, 12), (4, 8), (3, 18), (4, 11)):
        system = lf.chain(length, rate=RATES, onsite=lf.anderson(length, 0.5, 0), dephasing=0.5)
        within(200, f"order {order}, {length} boson sites", lf.cumulants, system, "left", order)


BENCHMARKS = [shared_factorisation, noise, reach, dephased_sizes]
