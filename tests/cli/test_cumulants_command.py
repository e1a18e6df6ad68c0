from pathlib import Path

import pytest
from oracles import close
from test_cli import shell  # noqa: F401

import lindflow as lf

BATHS = """
[chain]
length = 4
[reservoirs.bonds]
sites = "all"
bond_mode = [1, "1j"]
rate = 0.3
occupation = 0
[reservoirs.gain]
kind = "gain"
sites = 1
rate = 0.05
"""


@pytest.mark.parametrize("terms", ["dephasing = 0.5", "pump = 0.5\nbond_pairing = 0.02"])
def test_with_quadratic_terms(shell, terms):  # noqa: F811
    Path("model.toml").write_text(terms + BATHS)
    printed = shell("cumulants model.toml --reservoir bonds --points 21 --json --plot noise.png")
    close(printed["cumulants"], lf.cumulants(lf.load("model.toml"), "bonds"))
    assert Path("noise.png").stat().st_size > 5000
