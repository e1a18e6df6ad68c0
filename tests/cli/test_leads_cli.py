"""Leads in model files and on the command line."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from lead_oracles import chain_between
from numpy.testing import assert_allclose
from test_cli import shell  # noqa: F401

import lindflow as lf

DOTS = """statistics = "fermion"
chemical_potential = 0.05
bias = 0.5
[chain]
length = 3
[reservoirs.left]
temperature = 0.1
[reservoirs.right]
temperature = 0
"""


@pytest.fixture
def run(shell):  # noqa: F811
    Path("dots.toml").write_text(DOTS)
    return shell


def test_heat_currents(run):
    state, found = lf.steady_state(chain_between(3, T=(0.1, 0))), run("steady dots.toml --json --out a.nc")
    assert found["heat_currents"] == pytest.approx({name: state.heat_current(name) for name in ("left", "right")})
    assert xarray.load_dataset("a.nc")["heat_current"].sel(lead="left") == found["heat_currents"]["left"]
    assert "diverges" in run("steady dots.toml --dephasing 0.1")
    assert run("steady dots.toml --dephasing 0.1 --json")["heat_currents"]["left"] is None


def test_transmission(run):
    found = run("transmission dots.toml --drain left --energy -1 2 --points 4 --json --plot t.png --out t.csv")
    assert (found["source"], found["energies"], Path("t.png").exists()) == ("right", [-1, 0, 1, 2], True)
    assert_allclose(found["transmission"], lf.transmission(chain_between(3), "right", "left", np.arange(-1, 3)))
    assert "at 21 of 401 energies" in run("transmission dots.toml")
    assert "unknown reservoir" in run("transmission dots.toml --source nowhere", 2)


def test_sweeps_over_bias_and_temperature(run):
    found = run("sweep dots.toml --over bias=0.2,0.5 --over temperature=0.3 --json")
    true = [lf.steady_state(chain_between(3, (0.05 + b, 0.05 - b), (0.3, 0.3))).current("left") for b in (0.1, 0.25)]
    assert_allclose(np.array(found["current"])[:, 0, 0], true)
    assert "bias needs two leads" in run("steady --length 3 --set bias=1", 2)
