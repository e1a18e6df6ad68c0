"""Counting statistics."""

import multiprocessing
import resource
import time
from functools import partial

import numpy as np
import scipy.sparse.linalg
from harness import RATES, compare, duration, show, timed

import lindflow as lf

MOST_GIB = 16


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


def by_hand(system):
    """Much faster than QuTiP's own routine: one sparse LU of its Liouvillian serves the state and the noise."""
    import qutip

    hamiltonian, jumps, a = lf.to_qutip(system)
    liouvillian = qutip.liouvillian(hamiltonian, jumps).to("csr").data_as("csr_matrix")
    jump = RATES[0] * qutip.sprepost(a[0].dag(), a[0]).to("csr").data_as("csr_matrix")
    trace = np.eye(hamiltonian.shape[0]).ravel()
    factors = scipy.sparse.linalg.splu(
        scipy.sparse.vstack([scipy.sparse.csr_array(trace[None]), liouvillian[1:]], "csc")
    )
    state = factors.solve(np.eye(1, len(trace))[0] + 0j)
    current = trace @ (jump @ state)
    kick = jump @ state - current * state
    kick[0] = 0
    return (current - 2 * trace @ (jump @ factors.solve(kick))).real


def noise():
    for dephasing in (0.0, 0.5):
        build = partial(fermions, 6, dephasing)
        ours = timed(lambda system: lf.cumulants(system, "left")[1], build)
        compare(f"noise of 6 sites, κ = {dephasing}", ours, "countstat_current_noise", timed(qutip_noise, build))
        compare(f"noise of 6 sites, κ = {dephasing}", ours, "QuTiP's Liouvillian by hand", timed(by_hand, build))


def _measure(function, arguments, results):
    resource.setrlimit(resource.RLIMIT_AS, (MOST_GIB * 2**30,) * 2)
    start = time.perf_counter()
    try:
        function(*arguments)
    except MemoryError:
        results.put(f"over {MOST_GIB} GiB")
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        results.put(f"{duration(time.perf_counter() - start)}, {peak:.1f} GiB")


def within(seconds, label, function, *arguments):
    """In a process of its own, which is stopped when the time is up."""
    context = multiprocessing.get_context("spawn")
    results = context.SimpleQueue()
    process = context.Process(target=_measure, args=(function, arguments, results))
    process.start()
    process.join(seconds)
    outcome = f"over {seconds} s" if process.is_alive() else "failed" if results.empty() else results.get()
    process.kill()
    show(label, outcome)


def reach():
    within(65, "QuTiP, noise of 7 sites, κ = 0", qutip_noise, fermions(7, 0.0))
    for length in (7, 8):
        within(65, f"QuTiP by hand, noise of {length} sites, κ = 0.5", by_hand, fermions(length, 0.5))
    within(90, "noise of 4000 sites, κ = 0", lf.cumulants, fermions(4000, 0.0), "left")
    within(90, "noise of 400 sites, κ = 0.5", lf.cumulants, fermions(400, 0.5), "left")


def dephased_sizes():
    for order, length in ((3, 12), (4, 8), (3, 18), (4, 11)):
        system = lf.chain(length, rate=RATES, onsite=lf.anderson(length, 0.5, 0), dephasing=0.5)
        within(200, f"order {order}, {length} boson sites", lf.cumulants, system, "left", order)


def waveguide(length, dephasing=0.0):
    phases = 0.3 * np.pi * np.arange(length)
    baths = {
        name: lf.Reservoir(range(length), 0.5, filling, modes=np.exp(way * 1j * phases))
        for name, way, filling in (("left", 1, 0.8), ("right", -1, 0.1))
    }
    return lf.System(np.sin(np.abs(phases[:, None] - phases)) / 2, baths, dephasing, "fermion")


def non_reciprocal(length):
    chain, modes = lf.chain(length, J=2.0), np.eye(length - 1, length) + 1j * np.eye(length - 1, length, k=1)
    return chain.replace(reservoirs={**chain.reservoirs, "bonds": lf.Reservoir(range(length), 0.3, 0, modes=modes)})


def kitaev(length):
    return fermions(length, 0.0).replace(pairing=0.2 * (np.eye(length, k=1) - np.eye(length, k=-1)))


def quadratic_terms():
    for build in (waveguide, non_reciprocal, kitaev):
        seconds, _ = timed(lambda system: lf.cumulants(system, "right", 4), partial(build, 300))
        show(f"four cumulants of 300 sites, {build.__name__}", duration(seconds))
    for length in (24, 40):
        within(
            100, f"noise of {length} emitters on a waveguide, κ = 0.3", lf.cumulants, waveguide(length, 0.3), "right"
        )


BENCHMARKS = [shared_factorisation, noise, reach, dephased_sizes, quadratic_terms]
