"""Steady states of long-range, two-dimensional and tilted systems."""

from functools import partial

import numpy as np
from harness import RATES, compare, duration, product_seconds, show, time_lyapunov, time_main_job, timed

import lindflow as lf


def in_products(label, build, rounds=2):
    """The main job's time, also in complex matrix products of its size. Returns the populations."""
    products, solves = [], []
    for _ in range(rounds):  # in turns, so that both see the machine in the same mood
        products.append(product_seconds(build().size))
        solves.append(time_main_job(build, 0.1))
    seconds, product = min(each[0] for each in solves), min(products)
    show(label, f"{duration(seconds)}; {seconds / product:.1f} complex products of {duration(product)}")
    return solves[0][1][:-1]


def hopping_far(size, dephasing):
    ends = {"left": lf.Reservoir(0, 1.0, 1.0), "right": lf.Reservoir(-1, 1.0, 0.0)}
    return lf.System(lf.power_law(size, 1.25, J=-2), ends, dephasing)


def long_range():
    for size, dephasing in ((1000, 1.0), (500, 1.0), (1500, 1.0), (1000, 0.1), (1000, 3.0)):
        populations = in_products(f"{size} sites, κ = {dephasing:g}", partial(hopping_far, size, dephasing), 4)
        assert np.abs(populations + populations[::-1] - 1).max() < 1e-10


def edges(length, width, dephasing, shuffled=False):
    size = length * width
    order = np.random.default_rng(0).permutation(size) if shuffled else np.arange(size)
    place, hamiltonian = np.argsort(order), lf.lattice(length, width, onsite=lf.anderson(size, 1.0, 0))
    reservoirs = {"left": lf.Reservoir(place[:width], RATES[0], 1), "right": lf.Reservoir(place[-width:], RATES[1], 0)}
    return lf.System(hamiltonian[order][:, order], reservoirs, dephasing)


def square():
    build = partial(edges, 50, 50, 0.0)
    compare("50 x 50", time_main_job(build), "solve_continuous_lyapunov", time_lyapunov(build()))
    for length, width in ((50, 50), (30, 30), (40, 25)):
        in_products(f"{length} x {width}", partial(edges, length, width, 0.0))
    show("50 x 50 with dephasing", duration(time_main_job(partial(edges, 50, 50, 0.5))[0]))


def weak_strips():
    for dephasing in (1e-6, 1e-3, 1e-2):
        in_products(f"250 x 4, κ = {dephasing:g}", partial(edges, 250, 4, dephasing))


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
