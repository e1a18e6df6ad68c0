"""Steady states of chains, and start-up time."""

import os
import subprocess
import sys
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
    show,
    sparse_equation,
    time_lyapunov,
    time_main_job,
    timed,
    with_current,
)

import lindflow as lf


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
    code = "import chains as c; c.main_job(c.disordered(10**6, 1.0, 0.5)); print(open('/proc/self/status').read())"
    status = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent, text=True)
    peak = int(status.split("VmHWM:")[1].split()[0]) / 2**20
    show("10⁵ and 10⁶ sites", f"{duration(short)} and {duration(long)}; ratio {long / short:.1f}; {peak:.2f} GiB")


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


def start_up():
    commands = {
        "NumPy and scipy.sparse": [sys.executable, "-c", "import numpy, scipy.sparse"],
        "import lindflow": [sys.executable, "-c", "import lindflow"],
        "lindflow steady": [Path(sys.executable).with_name("lindflow"), "steady", "--length", "100"],
    }
    launch = partial(
        subprocess.run, check=True, stdout=subprocess.DEVNULL, env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    )
    times = in_turns([lambda line=line: launch(line).returncode for line in commands.values()], rounds=15).min(axis=1)
    for label, seconds in zip(commands, times):
        show(label, f"{duration(seconds)}; ratio {seconds / times[0]:.2f}")


BENCHMARKS = [dephased, scaling, coherent, fock_space, start_up]
