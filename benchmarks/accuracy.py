"""How often hard systems are refused, and whether the error estimate holds, against rigorous ball arithmetic."""

import sys
from collections import Counter
from pathlib import Path

from harness import show

import lindflow as lf

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from hard_cases import hard_system, links_of, relative_errors


def small_systems():
    tally, worst, worst_current, underestimates = Counter(), 0.0, 0.0, 0
    for seed in range(5000, 5600):
        system = hard_system(seed, largest=30)
        try:
            state = lf.steady_state(system)
        except lf.AccuracyError:
            tally["refused"] += 1
            continue
        exact = lf.steady_state(system, method="precise")
        tally[state.method] += 1
        error = relative_errors(state.populations, exact.populations).max()
        worst, underestimates = max(worst, error), underestimates + (error > state.error + 1e-15)
        for link in links_of(system)[:12]:
            try:
                worst_current = max(worst_current, relative_errors(state.current(link), exact.current(link)))
                tally["currents asked"] += 1
            except lf.AccuracyError:
                tally["currents refused"] += 1
    show("600 systems of up to 30 sites", dict(tally))
    show("worst errors", f"populations {worst:.1e}, currents {worst_current:.1e}; {underestimates} above the estimate")


def larger_systems():
    tally = Counter()
    for seed in range(6000, 6100):
        try:
            tally[lf.steady_state(hard_system(seed, largest=150)).method] += 1
        except lf.LindflowError as error:
            tally[f"refused ({type(error).__name__})"] += 1
    show("100 systems of up to 150 sites", dict(tally))


BENCHMARKS = [small_systems, larger_systems]
