"""The accuracy campaign of tests/accuracy, and larger steady states against `method="precise"`.

`python benchmarks/accuracy.py --help` shows how to run a part of the campaign, or to repeat one of its faults.
"""

import argparse
import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial, reduce
from pathlib import Path

from harness import show
from threadpoolctl import threadpool_limits

import lindflow as lf

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "tests/accuracy")]
from campaign import Tally, checks, examine
from families import FAMILIES
from hard_cases import hard_system, links_of, relative_errors

SYSTEMS = 5000
THINNING = 0.5  # half an hour of processor time


def _report(tally):
    print(f"  {'':44}{'right':>8}{'refused':>9}{'wrong':>7}{'worst error / allowed':>23}")
    for (name, method), score in sorted(tally.scores.items()):
        counts = f"{score.right:8}{score.refused.total():9}{len(score.faults):7}{score.worst:23.2g}"
        reasons = ", ".join(f"{count} {error}" for error, count in score.refused.most_common())
        print(f"  {name:30}{method:14}{counts}  {reasons}".rstrip())
    print(*tally.faults, sep="\n")


def campaign(families=tuple(FAMILIES), first=0, count=None, only=(), workers=None, thinning=THINNING):
    count = count or -(-SYSTEMS // len(families))
    systems = [(family, index) for index in range(first, first + count) for family in families]
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), threadpool_limits, (1,)) as pool:
        tally = reduce(
            Tally.add, pool.map(partial(examine, only=only, thinning=thinning), *zip(*systems), chunksize=10), Tally()
        )
    _report(tally)
    scores = tally.scores.values()
    right, refused = sum(score.right for score in scores), sum(score.refused.total() for score in scores)
    show(f"{len(systems):,} systems", f"{right:,} answers right, {refused:,} refused, {len(tally.faults):,} wrong")
    if tally.faults:
        sys.exit(1)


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


BENCHMARKS = [small_systems, larger_systems, campaign]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run the accuracy campaign, or a part of it.")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=tuple(FAMILIES), metavar="FAMILY")
    parser.add_argument("--first", type=int, default=0, help="the number of the first system of each family")
    parser.add_argument("--count", type=int, help=f"systems of each family; by default {SYSTEMS:,} in all")
    parser.add_argument("--only", nargs="+", choices=checks(), default=(), metavar="CHECK", help="on every system")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    parser.add_argument(
        "--thinning", type=float, default=THINNING, help="a factor on each check's share of the systems"
    )
    campaign(**vars(parser.parse_args()))
