import csv
from pathlib import Path

import numpy as np
import pytest
import xarray
from oracles import close
from test_cli import shell  # noqa: F401

import lindflow as lf

CHAIN = "entropy --length 6 --statistics fermion"
SYSTEM = lf.chain(6, statistics="fermion")


@pytest.fixture
def run(shell):  # noqa: F811
    return shell


def test_steady(run):
    printed = run(f"{CHAIN} --sites 0:2,2 --other -2:,3 --order 2 --json --out found.nc --plot profile.png")
    state, a, b = lf.steady_state(SYSTEM), [0, 1, 2], [4, 5, 3]
    expected = [lf.entropy(state, a, 2), lf.mutual_information(state, a, b, 2), lf.negativity(state, a, b)]
    assert (printed["sites"], printed["other"]) == (a, b)
    with xarray.open_dataset("found.nc") as stored:
        for source in (printed, stored):
            close([source[name] for name in ("entropy", "mutual_information", "negativity")], expected)
    assert Path("profile.png").stat().st_size > 5000
    close(run(f"{CHAIN} --order inf --json")["entropy"], lf.entropy(state, order=np.inf))


def test_in_time(run):
    printed = run(f"{CHAIN} --sites ::2 --site 1 --time 2 --points 3 --json --out curve.csv")
    expected = [lf.entropy(state, [0, 2, 4]) for state in lf.evolve(SYSTEM, [0, 1, 2], np.eye(6)[1])]
    close(printed["entropy"], expected)
    close([float(row["entropy"]) for row in csv.DictReader(Path("curve.csv").read_text().splitlines())], expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--sites left", "takes sites"),
        ("--sites 0:4:0", "takes sites"),
        ("--sites 0:7", "beyond the 6 sites"),
        ("--sites 3:3", "empty"),
        ("--sites 6", "out of range"),
        ("--other 2", "in both"),
        ("--order 0", "positive"),
        ("--dephasing 1", "non-Gaussian"),
    ],
)
def test_bad_questions(run, options, cause):
    assert cause in run(f"{CHAIN} {options}", status=2)
