"""The map of costs: every method that applies against the chooser, over a grid of systems. It draws `costs.png`."""

import time
from collections.abc import Callable
from typing import NamedTuple

import matplotlib
import numpy as np
from harness import RATES, duration, show
from matplotlib import colors, pyplot

import lindflow as lf
from lindflow._dynamics.methods import CHOOSER as INTEGRATORS
from lindflow._dynamics.motion import Motion
from lindflow._equation.methods import cost_of, name_of
from lindflow._model.system import network_of
from lindflow._steady.methods import CHOOSER
from lindflow._steady.solution import Problem

SHAPES = {
    "chain": [(16, 1), (64, 1), (256, 1), (1024, 1)],
    "strip": [(4, 4), (16, 4), (64, 4), (256, 4)],
    "lattice": [(4, 4), (8, 8), (16, 16), (32, 32)],
}
DEPHASINGS = (0.0, 1e-6, 1e-3, 0.03, 0.3, 10.0)
VARIANTS = ((0.1, 1.0), (1.0, 30.0))  # the disorder, and a factor on the rates
TIMES = np.linspace(0, 100, 21)  # of an evolution, which starts empty
LONGEST_RIVAL = 5.0  # seconds, as estimated; or as long as the chosen one took
CLIFF = 3.0


class Job(NamedTuple):
    run: Callable  # (system, method) -> a result with `.method` and `.populations`
    estimates: Callable  # system -> {method: seconds, or None}
    cold: tuple  # the methods that need no call in advance to compile their kernels


def _steady_estimates(system):
    return {name_of(method): cost_of(method, Problem(network_of(system), 1e-8)) for method in CHOOSER.methods}


def _evolution_estimates(system):
    motion = Motion(network_of(system), np.zeros(system.size), TIMES, 1e-8)
    return {name_of(method): cost_of(method, motion) for method in INTEGRATORS.methods}


JOBS = {
    "steady_state": Job(lambda system, method: lf.steady_state(system, method=method), _steady_estimates, ("precise",)),
    "evolve": Job(
        lambda system, method: lf.evolve(system, TIMES, method=method),
        _evolution_estimates,
        ("doubling", "modes", "rational"),
    ),
}


def _system(length, width, dephasing, disorder, factor):
    reservoirs = {
        "left": lf.Reservoir(range(width), factor * RATES[0], 1),
        "right": lf.Reservoir(range(-width, 0), factor * RATES[1], 0),
    }
    return lf.System(lf.lattice(length, width, onsite=lf.anderson(length * width, disorder, 0)), reservoirs, dephasing)


def _timed(job, case, method):
    """The best of up to three calls, and the result; None if it is refused."""
    best, result = np.inf, None
    for _ in range(3):
        system, start = _system(*case), time.perf_counter()
        try:
            result = job.run(system, method)
        except lf.LindflowError:
            return time.perf_counter() - start, None
        if (best := min(best, time.perf_counter() - start)) > 0.2:
            break
    return best, result


def _cell(job, case):
    """The chooser's time, its method, and how many times faster the best method is."""
    seconds, chosen = _timed(job, case, "auto")
    if chosen is None:
        show(f"{case}", f"refused after {duration(seconds)}")
        return seconds, "refused", 1.0
    estimates, times = job.estimates(_system(*case)), {chosen.method: seconds}
    for method, estimate in estimates.items():
        if estimate is not None and estimate < min(max(LONGEST_RIVAL, seconds), 10 * seconds):
            rival, result = _timed(job, case, method)
            if result is not None:
                assert np.allclose(result.populations, chosen.populations, rtol=1e-7, atol=1e-7), (case, method)
                times[method] = min(rival, times.get(method, np.inf))
    ratio = seconds / min(times.values())
    clocks = (f"{name} {duration(took)} (estimate {duration(estimates[name])})" for name, took in times.items())
    show(f"{case}", f"auto {duration(seconds)}; {'; '.join(clocks)}" + f"; CLIFF of {ratio:.1f}" * (ratio > CLIFF))
    return seconds, chosen.method, ratio


def _draw(ax, shapes, cells):
    """Each cell shows the slowest of its variants."""
    slowest = [[max(variants) for variants in row] for row in cells]
    seconds = np.array([[cell[0] for cell in row] for row in slowest])
    image = ax.imshow(seconds, norm=colors.LogNorm(1e-4, 1e2), cmap="magma_r", origin="lower", aspect="auto")
    for (row, column), value in np.ndenumerate(seconds):
        is_cliff = max(ratio for *_, ratio in cells[row][column]) > CLIFF
        label = slowest[row][column][1][:3] + "!" * is_cliff
        ax.text(column, row, label, ha="center", va="center", size=7, color="w" if value > 0.1 else "k")
    ax.set_xticks(range(len(DEPHASINGS)), [f"{value:g}".replace("e-0", "e−") for value in DEPHASINGS], size=7)
    ax.set_yticks(range(len(shapes)), [str(length * width) for length, width in shapes])
    ax.minorticks_off()
    return image


def cost_map():
    matplotlib.use("agg")
    pyplot.style.use("lindflow.plot.journal")
    figure, axes = pyplot.subplots(
        len(JOBS), len(SHAPES), figsize=(7, 0.3 + 1.9 * len(JOBS)), squeeze=False, sharey=True, layout="constrained"
    )
    ratios = []
    for (title, job), row in zip(JOBS.items(), axes):
        for case in [(8, 1, 0.0), (450, 1, 0.3), (110, 4, 0.0), (8, 4, 0.3)]:
            for method, estimate in job.estimates(_system(*case, 0.1, 1.0)).items():
                if estimate is not None and method not in job.cold:
                    _timed(job, (*case, 0.1, 1.0), method)  # compiles
        for (name, shapes), ax in zip(SHAPES.items(), row):
            cells = [
                [[_cell(job, (*shape, dephasing, *variant)) for variant in VARIANTS] for dephasing in DEPHASINGS]
                for shape in shapes
            ]
            ratios += [ratio for line in cells for variants in line for *_, ratio in variants]
            image = _draw(ax, shapes, cells)
            ax.set(title=f"{title}: {name}", xlabel="κ / J", ylabel="sites" * (ax is row[0]))
    figure.colorbar(image, ax=axes, label="seconds")
    figure.savefig("costs.png", dpi=170)
    show(f"{len(ratios)} jobs", f"the chooser is at worst {max(ratios):.1f} times slower than the best method")


BENCHMARKS = [cost_map]
