"""Steady states of long-range, two-dimensional and tilted systems."""

from functools import partial

import numpy as np
from harness import RATES, compare, duration, product_seconds, show, time_lyapunov, time_main_job, timed

import lindflow as lf


def long_range():
    ends = {"left": lf.Reservoir(0, 1.0, 1.0), "right": lf.Reservoir(-1, 1.0, 0.0)}
    products, solves = [], []
    for _ in range(4):  # in turns, so that both see the machine in the same mood
        products.append(product_seconds(1000))
        solves.append(time_main_job(lambda: lf.System(lf.power_law(1000, 1.25, J=-2), ends, 1.0), 0.1))
    seconds, populations = min(each[0] for each in solves), solves[0][1][:-1]
    assert np.abs(populations + populations[::-1] - 1).max() < 1e-10
    show(
        "1000 sites",
        f"{duration(seconds)}; {seconds / min(products):.1f} complex products of {duration(min(products))}",
    )


def edges(length, width, dephasing, shuffled=False):
    size = length * width
    order = np.random.default_rng(0).permutation(size) if shuffled else np.arange(size)
    place, hamiltonian = np.argsort(order), lf.lattice(length, width, onsite=lf.anderson(size, 1.0, 0))
    reservoirs = {"left": lf.Reservoir(place[:width], RATES[0], 1), "right": lf.Reservoir(place[-width:], RATES[1], 0)}
    return lf.System(hamiltonian[order][:, order], reservoirs, dephasing)


def square():
    build = partial(edges, 50, 50, 0.0)
    compare("50 x 50", time_main_job(build), "solve_continuous_lyapunov", time_lyapunov(build()))
    show("50 x 50 with dephasing", duration(time_main_job(partial(edges, 50, 50, 0.5))[0]))


def weak_strips():
    product = product_seconds(1000)
    for dephasing in (1e-6, 1e-3, 1e-2):
        seconds = time_main_job(partial(edges, 250, 4, dephasing))[0]
        show(f"250 x 4, κ = {dephasing:g}", f"{duration(seconds)}; {seconds / product:.0f} complex products")


def weak_ring():
    ring = lf.lattice(6, 1, onsite=lf.anderson(6, 1.0, 0), periodic=(True, False))
    system = lf.System(ring, {"left": lf.Reservoir(0, 1, 1), "right": lf.Reservoir(3, 1, 0)}, 5e-6)
    state, expected = lf.steady_state(system, method="network"), lf.steady_state(system, method="precise").spdm()
    seconds, spdm = timed(lambda _: state.spdm(), seconds=1e-9)
    show("spdm of 6 sites at κ = 5e-6", f"{duration(seconds)}; error {np.abs(spdm - expected).max():.0e}")


def linear():
    for length in (1000, 10_000):
        show(f"shuffled strip {length} x 4", duration(time_main_job(partial(edges, length, 4, 0.5, shuffled=True))[0]))
    for length in (10**4, 10**5):
        build = partial(lf.chain, length, rate=RATES, onsite=0.1 * np.arange(length), dephasing=0.5)
        show(f"tilted chain of {length} sites", duration(time_main_job(build)[0]))


BENCHMARKS = [long_range, square, weak_strips, weak_ring, linear]
