"""Steady states of chains, and start-up time."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse.linalg
from harness import (
    RATES,
    compare,
    duration,
    in_turns,
    main_job,
    peak_memory,
    product_seconds,
    show,
    sparse_equation,
    time_lyapunov,
    time_main_job,
    timed,
    with_current,
)

import lindflow as lf

_KERNEL_JOB = "--length 600 --disorder 1 --dephasing 0.5"


def disordered(length, width, dephasing=0.0, **options):
    return lf.chain(length, rate=RATES, onsite=lf.anderson(length, width, 0), dephasing=dephasing, **options)


def dephased():
    build = partial(disordered, 600, 1.0, 0.5)
    matrix, source = sparse_equation(build())
    seconds, solution = timed(partial(scipy.sparse.linalg.spsolve, matrix.tocsc()), lambda: -source)
    compare("600 sites", time_main_job(build), "spsolve", (seconds, with_current(build(), solution[::601].real)))


def scaling():
    def mean_time(length, calls):
        return np.mean([time_main_job(partial(disordered, length, 1.0, 0.5), 1e-9)[0] for _ in range(calls)])

    # Ten short solves against one long one: the best of brief timings would be luckier.
    short, long = np.min([(mean_time(10**5, 10), mean_time(10**6, 1)) for _ in range(6)], axis=0)
    peak = peak_memory("import chains as c; c.main_job(c.disordered(10**6, 1.0, 0.5))")[1]
    show("10⁵ and 10⁶ sites", f"{duration(short)} and {duration(long)}; ratio {long / short:.1f}; {peak:.2f} GiB")


POTENTIALS = {
    "Fibonacci": lambda length: lf.fibonacci(length, 0.5),
    "critical Aubry-André": lambda length: lf.aubry_andre(length, 1.0),
    "weak disorder": lambda length: lf.anderson(length, 0.1, 0),
}


def weakly_dephased(length, potential="weak disorder", dephasing=1e-4, every=1):
    rates = dephasing * (np.arange(length) % every == 0)
    return lf.chain(length, rate=RATES, onsite=POTENTIALS[potential](length), dephasing=rates)


def _weak_label(potential, dephasing, every):
    return f"{potential}, κ = {dephasing:g}" + " on every tenth site" * (every > 1)


def weak():
    main_job(weakly_dephased(700))  # compiles
    product = product_seconds(1000)
    for potential in POTENTIALS:
        for dephasing, every in ((1e-8, 1), (1e-5, 1), (1e-2, 1), (0.5, 10)):
            seconds = time_main_job(partial(weakly_dephased, 1000, potential, dephasing, every), 1.0)[0]
            label = f"1000 sites, {_weak_label(potential, dephasing, every)}"
            show(label, f"{duration(seconds)}; {seconds / product:.1f} complex products")
    build = partial(weakly_dephased, 800)
    general = timed(lambda system: lf.steady_state(system, method="general").populations, build)
    compare("800 sites", timed(lambda system: lf.steady_state(system).populations, build), "'general'", general)
    for case in (("weak disorder", 1e-8, 1), ("critical Aubry-André", 1e-2, 1), ("Fibonacci", 0.5, 10)):
        weak_growth(*case)


def weak_growth(potential, dephasing, every, lengths=(1000, 2000, 4000, 10_000)):
    build = f"lambda: c.weakly_dephased(length, {potential!r}, {dephasing}, {every})"
    job = f"[c.time_main_job({build}, 1.0 if length < 3000 else 1e-9)[0] for length in {lengths}]"
    printed, peak = peak_memory(f"import chains as c; c.main_job(c.weakly_dephased(700)); print(*{job})")
    times = [float(each) for each in printed.split()]
    exponent = np.polyfit(np.log(lengths), np.log(times), 1)[0]
    each = ", ".join(f"{duration(seconds)} at {length:,}" for length, seconds in zip(lengths, times))
    show(_weak_label(potential, dephasing, every), f"{each} sites; exponent {exponent:.2f}; {peak:.1f} GiB")


def building():
    onsite = lf.anderson(600, 1.0, 0)
    matrix = lf.chain(600, onsite=onsite).hamiltonian

    def by_system(_):
        ends = {"left": lf.Reservoir(0, 1.0, 1.0), "right": lf.Reservoir(-1, 1.0, 0.0)}
        return main_job(lf.System(matrix, ends, 0.5))

    by_chain = timed(lambda _: main_job(lf.chain(600, onsite=onsite, dephasing=0.5)))
    compare("600 sites by lf.chain", by_chain, "by lf.System", timed(by_system))


def coherent():
    main_job(disordered(10, 0.05))
    for length in (10, 500, 1000, 2000):
        build = partial(disordered, length, 0.05)
        (seconds, ours), (peer_seconds, theirs) = time_main_job(build), time_lyapunov(build())
        compare(
            f"{length} sites, current", (seconds, ours[-1]), "solve_continuous_lyapunov", (peer_seconds, theirs[-1])
        )
        # Even this disorder localises the modes at the band edges, and SciPy fills them wrongly.
        show("  SciPy's populations differ by", f"{np.abs(ours - theirs).max():.0e}")
        if length <= 500:
            exact = lf.steady_state(build(), method="precise").populations
            show("  ours differ from ball arithmetic by", f"{np.abs(ours[:-1] / exact - 1).max():.0e}")
    show("10 sites with dephasing", duration(time_main_job(partial(disordered, 10, 1.0, 0.5))[0]))
    show(
        "building 10 sites",
        duration(timed(lambda onsite: lf.chain(10, rate=RATES, onsite=onsite), lambda: np.ones(10))[0]),
    )


def fock_space():
    import qutip

    build = partial(disordered, 7, 1.0, 0.5, statistics="fermion")
    hamiltonian, jumps, a = lf.to_qutip(build())
    seconds, state = timed(lambda _: qutip.steadystate(hamiltonian, jumps))
    populations = np.array([qutip.expect(each.dag() * each, state) for each in a])
    compare("7 fermion sites", time_main_job(build), "qutip.steadystate", (seconds, with_current(build(), populations)))


def first_use():
    """Each job in a fresh process with an empty cache of kernels, imports included."""
    for call in ("steady_state(system)", "spectrum(system)", "evolve(system, range(100))"):
        times = []
        for options in ("", "dephasing=0.5", "dephasing=1e-4"):
            code = f"import lindflow as lf; system = lf.chain(100, onsite=lf.anderson(100, 1, 0), {options}); lf.{call}"
            with tempfile.TemporaryDirectory() as empty:
                environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "NUMBA_CACHE_DIR": empty}
                launch = partial(subprocess.run, check=True, env=environment)
                times.append(timed(launch, lambda code=code: [sys.executable, "-c", code], 1e-9)[0])
        show(f"{call}, κ = 0, 0.5 and 1e-4", ", ".join(map(duration, times)))


def start_up():
    commands = {
        "NumPy and scipy.sparse": [sys.executable, "-c", "import numpy, scipy.sparse"],
        "import lindflow": [sys.executable, "-c", "import lindflow"],
        "lindflow steady": [Path(sys.executable).with_name("lindflow"), "steady", "--length", "100"],
        "the same by a kernel": [Path(sys.executable).with_name("lindflow"), "steady", *_KERNEL_JOB.split()],
    }
    launch = partial(
        subprocess.run, check=True, stdout=subprocess.DEVNULL, env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    )
    times = in_turns([lambda line=line: launch(line).returncode for line in commands.values()], rounds=15).min(axis=1)
    for label, seconds in zip(commands, times):
        show(label, f"{duration(seconds)}; ratio {seconds / times[0]:.2f}")


BENCHMARKS = [dephased, scaling, weak, building, coherent, fock_space, first_use, start_up]
