"""Truncated Wigner trajectories."""

import math
import sys
from pathlib import Path

import numpy as np
import scipy.sparse
from harness import compare, duration, show, timed

import lindflow as lf
from lindflow._fluctuations.trajectories import ensemble, legs
from lindflow._fluctuations.trajectories.equation import Equation

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "tests/fluctuations")]
from test_interaction import in_fock_space

BATHS, U = {"rate": 0.5, "occupation": (100, 1)}, 0.005


def equation_of(system):
    return Equation(system._network, np.full(system.size, U))


def stages(system, count, time):
    """The (duration, steps, tolerance) that lindflow chooses, so that the peer does no more work."""
    run, taken = ensemble.Ensemble(equation_of(system), count, np.random.default_rng(0)), []
    leg = run._leg
    run._leg = lambda *stage: taken.append(stage) or leg(*stage)
    run.advance(time)
    return taken


def numpy_wigner(system, count, plan, form):
    """The scheme of the compiled kernel, with the same steps and the same matrices, stored as `form` makes them."""
    rng = np.random.default_rng(0)
    amplitudes = legs.normals(rng, system.size, count) / 2
    for span, steps, tolerance in plan:
        matrices = legs.lean_step(equation_of(system), span / steps)[:2]
        propagator, noise = (form(np.where(np.abs(each) > tolerance / steps, each, 0)) for each in matrices)
        for step in range(steps + 1):
            twist = U * span / steps * (1 if 0 < step < steps else 0.5)
            amplitudes *= np.exp(-1j * twist * (amplitudes.real**2 + amplitudes.imag**2 - 1))
            if step < steps:
                amplitudes = propagator @ amplitudes
                amplitudes += noise @ legs.normals(rng, noise.shape[1], count)
    return (amplitudes + legs.normals(rng, system.size, count) / 2).T


def against_numpy():
    for length, count, time in ((4, 8800, 80.0), (30, 2000, 200.0), (100, 1000, 200.0)):
        system = lf.chain(length, **BATHS)
        plan = stages(system, count, time)
        ours = timed(lambda job: lf.sample(*job, seed=0, interaction=U).amplitudes, lambda j=(system, count, time): j)
        runs = [
            timed(lambda job: numpy_wigner(*job), lambda job=(system, count, plan, form): job)
            for form in (np.asarray, scipy.sparse.csr_array)
        ]
        theirs = min(runs, key=lambda run: run[0])
        ours, theirs = ((seconds, ensemble.populations(values).mean(axis=0)) for seconds, values in (ours, theirs))
        label = f"{length} sites, {count} samples, t = {time:g}"
        compare(label, ours, "the same scheme in NumPy", theirs, 6 / math.sqrt(count))


def settled():
    seconds, samples = timed(lambda _: lf.sample(lf.chain(100, **BATHS), 1000, seed=0, interaction=U))
    current = np.mean([samples.current((j, j + 1)) for j in range(99)])
    show("100 sites, 1000 samples", f"{duration(seconds)}; settled at t = {samples.time:g}; current {current:.3g}")


def against_fock_space():
    """The current through two sites, from n̄ to an empty reservoir, at U n̄ = 2J."""
    for occupation, most in ((0.25, 10), (0.5, 14), (1.0, 20), (2.0, 30), (4.0, 48)):
        system, strength = lf.chain(2, occupation=(occupation, 0)), 2 / occupation
        exact = in_fock_space(system, most, strength)[1, 1].real
        samples = lf.sample(system, 50_000, seed=0, times=np.arange(15, 135, 1.5), interaction=strength)
        ratios = -samples.current("right", along_paths=True).mean(axis=1) / exact
        show(f"n̄ = {occupation:g}", f"off by {ratios.mean() - 1:+.1%} ± {ratios.std() / math.sqrt(len(ratios)):.1%}")


BENCHMARKS = [against_numpy, settled, against_fock_space]
