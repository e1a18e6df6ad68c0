"""Collective baths, pumps and pairing in model files and on the command line."""

import contextlib
import json
import sys

import numpy as np
import pytest
import xarray
from oracles import close, dense
from quadratic_oracles import non_reciprocal_chain

import lindflow as lf
from lindflow._cli import main

CAVITY = "pump = 0.5\n[chain]\nlength = 1\noccupation = 0\n"


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def written(text):
        (tmp_path / "model.toml").write_text(text)
        return "model.toml"

    return written


@pytest.fixture
def printed(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["lindflow", *arguments, "--json"])
        with contextlib.suppress(SystemExit):
            main()
        return json.loads(capsys.readouterr().out)

    return run


def test_terms_on_every_bond(write):
    text = 'pump = "2j"\npump_sites = [-1]\npairing = 0.25\nbond_pairing = [1, 2]\n[chain]\nlength = 3\nJ = 2\n'
    system = lf.load(
        write(text + '[reservoirs.bonds]\nsites = "all"\nbond_mode = [1, "1j"]\nrate = 0.3\noccupation = 0')
    )
    assert system.reservoirs["bonds"] == non_reciprocal_chain(3).reservoirs["bonds"]
    assert system.pump.tolist() == [0, 0, 2j]
    assert dense(system.pairing).tolist() == [[0.25, 1, 0], [1, 0.25, 2], [0, 2, 0.25]]
    fermions = lf.load(write('statistics = "fermion"\nbond_pairing = "1j"\n[chain]\nlength = 2'))
    assert dense(fermions.pairing).tolist() == [[0, 1j], [-1j, 0]]


def test_matrices_from_files(write):
    rates, modes, pairing = np.array([[2, 1j], [-1j, 1]]), np.array([[1, 2j]]), np.array([[0.5, 1j], [1j, 0]])
    np.save("rates.npy", rates)
    np.savetxt("real.csv", rates.real, delimiter=",")
    np.savetxt("modes.txt", modes)
    np.savetxt("pairing.txt", pairing)
    system = lf.load(
        write(
            'pairing = "pairing.txt"\n[chain]\nlength = 2\n[reservoirs]\n'
            'a = { sites = "all", rate = "rates.npy", occupation = 1 }\n'
            'b = { sites = "all", rate = "real.csv", kind = "gain" }\n'
            'c = { sites = [0, 1], rate = 1, occupation = 0, modes = "modes.txt" }'
        )
    )
    expected = lf.Reservoir([0, 1], rates, 1), lf.Gain([0, 1], rates.real), lf.Reservoir([0, 1], 1, 0, modes=modes)
    assert tuple(system.reservoirs[name] for name in "abc") == expected
    assert dense(system.pairing).tolist() == pairing.tolist()


@pytest.mark.parametrize(
    ("top", "table", "cause"),
    [
        ("pump_sites = 0", "", "needs pump"),
        ("pump = [1, 2]\npump_sites = [0]", "", "pump must be"),
        ('statistics = "fermion"\npairing = 1', "", "give bond_pairing"),
        ("bond_pairing = [1, 2, 3]", "", "one per bond"),
        ("", "bond_mode = [1, 1]", "needs sites"),
        ("", 'sites = "all"\nbond_mode = [1]', "two numbers"),
        ("", "sites = [0, 2]\nbond_mode = [1, 1]", "there are none"),
        ("", 'sites = "all"\nbond_mode = [1, 1]\nmodes = [1, 1, 1]', "give one"),
    ],
)
def test_bad_input(write, top, table, cause):
    with pytest.raises(lf.ModelError, match=cause):
        lf.load(write(f"{top}\n[chain]\nlength = 3\n[reservoirs.left]\n{table}"))


def test_steady_command(write, printed):
    found = printed("steady", write(CAVITY), "--set", "pairing=0", "--out", "state.nc")
    assert found["currents"] == pytest.approx({"left": -0.25, "right": -0.25, "pump": 0.5, "pairing": 0})
    assert found["amplitudes"] == {"real": [0], "imag": [-0.5]}
    with xarray.open_dataset("state.nc") as stored:
        assert stored["amplitude_imag"].values.tolist() == [-0.5]


def test_sweep_command_gives_a_lorentzian(write, printed):
    found = printed("sweep", write(CAVITY), "--over", "onsite=0,1,3", "--site", "0", "--out", "response.csv")
    amplitudes = -0.5 / (np.array([0, 1, 3]) - 1j)
    close(np.add(found["amplitude_real"], np.multiply(1j, found["amplitude_imag"])), amplitudes)
    close(np.array(found["current"])[:, found["reservoirs"].index("pump")], 2 * np.abs(amplitudes) ** 2)
    close(np.genfromtxt("response.csv", delimiter=",", names=True)["population"][::3], np.abs(amplitudes) ** 2)
