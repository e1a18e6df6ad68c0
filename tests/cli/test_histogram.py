from pathlib import Path

import numpy as np
import pytest
import xarray
from oracles import close
from test_cli import shell  # noqa: F401

import lindflow as lf

CHAIN = "distribution --length 3 --occupation 20 1"


@pytest.fixture
def run(request):
    return request.getfixturevalue("shell")


def test_an_interacting_histogram(run):
    Path("u.txt").write_text("0.05\n0\n0.02\n")
    found = run(f"{CHAIN} --interaction u.txt --samples 900 --sample-seed 4 --link 0,1 --json --out h.nc --plot h.png")
    samples = lf.sample(lf.chain(3, occupation=(20, 1)), 900, seed=4, interaction=[0.05, 0, 0.02])
    assert (found["mean"], found["time"]) == (samples.current((0, 1)).mean(), samples.time)
    close(np.sum(found["pdf"]) * np.diff(found["values"])[0], 1, 1e-12)
    with xarray.open_dataset("h.nc") as stored:
        assert stored.attrs["approximation"] == found["approximation"] == "truncated Wigner"
        assert stored["interaction"].values.tolist() == [0.05, 0, 0.02]
    assert Path("h.png").stat().st_size > 10_000
    assert "approximate" in run(f"{CHAIN} --interaction -0.05 --time 1")


def test_a_dephased_histogram(run):
    found = run(f"{CHAIN} --dephasing 1 --samples 3000 --points 20 --json --plot h.png")
    assert (len(found["values"]), found["approximation"]) == (20, "none")
    assert abs(found["mean"] - lf.paper.current(3, occupation=(20, 1), dephasing=1)) < 3.5 * found["standard_error"]


def test_a_histogram_of_a_shared_bath(run):
    Path("pair.toml").write_text(
        "hamiltonian = [[0, 0], [0, 0]]\n"
        "[reservoirs.shared]\nsites = [0, 1]\nrate = 1\noccupation = 4\nmodes = [[1, 1]]\n"
    )
    found = run("distribution pair.toml --samples 3000 --time 0.5 --json --plot h.png")
    assert abs(found["mean"] - 8 / np.e) < 3.5 * found["standard_error"]


def test_the_file_of_interactions_is_not_overwritten(run):
    Path("u.csv").write_text("0.05\n0\n0.02\n")
    assert "would be overwritten" in run(f"{CHAIN} --interaction u.csv --out u.csv", 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--interaction 1 --kind measured", "Husimi"),
        ("--time 3", "--samples"),
        ("--interaction 1 --statistics fermion --occupation 1 0", "Fermions"),
        ("--interaction 1e9 --link nowhere", "nowhere"),
        ("--interaction missing.txt", "missing.txt"),
    ],
)
def test_bad_histograms_are_refused(run, options, cause):
    assert cause in run(f"{CHAIN} {options}", 2)
