"""Noise and correlations of long chains with dephasing."""

from functools import partial
from unittest import mock

from counting import within
from harness import RATES, compare, duration, show, timed

import lindflow as lf
from lindflow._fluctuations.counting import fock
from lindflow._fluctuations.many_body import damped_chain


def disordered(length, dephasing, statistics="boson"):
    return lf.chain(length, rate=RATES, onsite=lf.anderson(length, 1.0, 0), dephasing=dephasing, statistics=statistics)


def uniform(length):
    return lf.chain(length, rate=RATES, dephasing=1.0, statistics="fermion")


def noise(system, name="left"):
    return lf.cumulants(system, name)[1]


def moment(system):
    return lf.moment(lf.steady_state(system), [1, system.size // 2], [system.size // 2, 1])


def correlation(system):
    return lf.current_correlation(lf.steady_state(system), "left", (system.size // 2, system.size // 2 + 1))


def closed_form():
    for question in (noise, moment, correlation):
        seconds, _ = timed(lambda length, question=question: question(uniform(length)), lambda: 10**6, 1.0)
        show(f"{question.__name__} of 10⁶ fermion sites, building the system included", duration(seconds))
    for length in (100, 1000):
        seconds, found = timed(lambda system: lf.cumulants(system, "left", 3), partial(uniform, length), 1.0)
        show(f"three cumulants of {length} sites", f"{duration(seconds)}; c3/c1 = {found[2] / found[0]:.5f}")


def against_the_whole_matrix():
    for dephasing in (0.5, 2.0):
        build = partial(disordered, 36, dephasing)
        ours = timed(noise, build, 1.0)
        with mock.patch.object(damped_chain, "applies", return_value=False):
            compare(f"noise of 36 boson sites, κ = {dephasing}", ours, "whole pair matrix", timed(noise, build, 1.0))


def _both_ends(*chain):
    """Each end from a system of its own, so that they share no solve."""
    left, right = (noise(disordered(*chain), name) for name in ("left", "right"))
    assert abs(left / right - 1) < 2e-8


def long_chains():
    """Each in a new process, so the times include loading the kernels."""
    for chain in ((120, 2.0), (200, 0.5), (200, 0.5, "fermion"), (1000, 2.0), (80, 0.1)):
        within(600, f"noise of {chain}", noise, disordered(*chain))
    within(600, "noise at both ends of (120, 2.0), which agree", _both_ends, 120, 2.0)
    within(600, "a current correlation of (120, 2.0)", correlation, disordered(120, 2.0))


def high_orders():
    build, question = partial(disordered, 8, 0.5, "fermion"), partial(lf.cumulants, name="left", order=16)
    ours = timed(question, build)
    with mock.patch.object(fock, "taylor_seconds", return_value=float("inf")):
        compare("16 cumulants of 8 fermion sites", ours, "level by level", timed(question, build, 1e-9))


BENCHMARKS = [closed_form, against_the_whole_matrix, long_chains, high_orders]
