"""The overhead of a sweep, and its gain from a second worker."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from harness import RATES, duration, in_turns, show

import lindflow as lf

SEEDS = range(10_000)


def realisation(seed):
    system = lf.chain(100, rate=RATES, onsite=lf.anderson(100, 1.0, seed), dephasing=0.5)
    return {"current": lf.steady_state(system).current("left")}


def swept(executor=None, store=None):
    return lf.sweep(realisation, {"seed": SEEDS}, executor, store).current.values


def stored():
    with tempfile.TemporaryDirectory() as folder:
        return swept(store=Path(folder, "store"))


def overhead():
    bare, plain, kept = in_turns([lambda: [realisation(seed)["current"] for seed in SEEDS], swept, stored], 20)
    # One run varies by more than the overhead, so each is set against the loop of its own round.
    added = [f"{np.median(times / bare) - 1:+.1%}" for times in (plain, kept)]
    show("10⁴ realisations", f"loop {duration(np.median(bare))}; sweep {added[0]}; with a store {added[1]}")


def workers():
    from distributed import Client

    def cluster(count):
        return Client(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)

    for name, start in {
        "process pool": lambda count: ProcessPoolExecutor(count, get_context("spawn")),
        "Dask": cluster,
    }.items():
        with start(1) as single, start(2) as double:
            one, two = in_turns([lambda single=single: swept(single), lambda double=double: swept(double)]).min(axis=1)
        show(name, f"one worker {duration(one)}; two {duration(two)}; ratio {one / two:.2f}")


BENCHMARKS = [overhead, workers]
