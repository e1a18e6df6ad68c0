"""Drives in model files, and the commands that use or refuse them."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import lindflow as lf
from lindflow._cli import main

CHAIN = "[chain]\nlength = 3\n"
GATE = "[drives.gate]\nonsite = 2\nsites = 1\nfrequency = 1\n"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text):
    Path("model.toml").write_text(CHAIN + text)
    return "model.toml"


@pytest.fixture
def lindflow(monkeypatch, capsys):
    def run(line):
        monkeypatch.setattr(sys, "argv", ["lindflow", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        return printed.err if stop.value.code else json.loads(printed.out)

    return run


def test_every_key_gives_its_term():
    first = 'onsite = [1, -1]\nhopping = ["1j"]\nrepeat = true\ntilt = 0.5\namplitude = 2\nperiod = 4\nphase = 0.3'
    second = "hamiltonian = [[0, 0, 1], [0, 0, 0], [1, 0, 0]]\ntimes = [1, 2]\nvalues = [3, -1]\nperiod = 6"
    _, ((one, f), (two, g)), period = lf.load_driven(written(f"[drives.a]\n{first}\n[drives.b]\n{second}"))
    assert one.toarray().tolist() == [[1, 1j, 0], [-1j, -0.5, 1j], [0, -1j, 2]]
    assert two.toarray().tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
    assert f(9.0) == pytest.approx(2 * np.cos(4.5 * np.pi + 0.3))
    assert [g(time) for time in (0, 1, 1.9, 2, 7.5)] == [-1, 3, 3, -1, 3]
    assert period == 12


def test_a_piecewise_drive_names_its_own_pulses():
    pulses = f"[drives.kick]\nhopping = [1, 0]\ntimes = [0.5, {0.5 + 2**-20}]\nvalues = [{2**16}, 0]\n"
    for period, count in (("", 1), ("period = 1", 10)):
        _, drive, _ = lf.load_driven(written(pulses + period))
        run = lf.evolve(lf.System(np.zeros((3, 3))), [10], [1, 0, 0], drive=drive)
        assert run.populations[0, 1] == pytest.approx(np.sin(count / 16) ** 2, abs=1e-8)


def test_the_commands_use_the_drive(lindflow):
    written(GATE)
    drive = [(np.diag([0, 2, 0]), lambda t: np.cos(2 * t))]
    runs = {
        "evolve --time 3": lf.evolve(lf.chain(3), np.linspace(0, 3, 4), drive=drive),
        "periodic": lf.periodic_state(lf.chain(3), drive, np.pi, points=4),
    }
    for command, run in runs.items():
        found = lindflow(f"{command} model.toml --points 4 --bond 0,1 --set gate.frequency=2 --json --out run.nc")
        np.testing.assert_allclose(found["populations"], run.populations, atol=1e-8)
        np.testing.assert_allclose(found["work"], run.work, atol=1e-8)
        np.testing.assert_allclose(found["transferred"]["0,1"], run.transferred((0, 1)), atol=1e-8)
    found = lindflow("entropy model.toml --time 3 --set gate.frequency=2 --rtol 1e-6 --atol 1e-5 --json")
    assert found["entropy"][-1] == pytest.approx(lf.entropy(runs["evolve --time 3"][-1], atol=1e-5), abs=1e-4)


@pytest.mark.parametrize(
    "command",
    ["steady", "spectrum", "cumulants", "distribution", "entropy", "gradient", "sweep --over dephasing=0:1:2"],
)
def test_no_command_ignores_the_drive(lindflow, command):
    assert "has a drive" in lindflow(f"{command} {written(GATE)}")


def test_questions_that_do_not_fit_are_refused(lindflow):
    with pytest.raises(lf.ModelError, match="load_driven"):
        lf.load(written(GATE))
    assert "finite --time" in lindflow("evolve model.toml")
    assert "no drive" in lindflow("periodic --length 3")
    written(GATE + "[drives.other]\ntilt = 1\nperiod = 6.28")
    assert "no common period" in lindflow("periodic model.toml")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("frequency = 1", "what it drives"),
        ("tilt = 1", "frequency or period"),
        ("tilt = 1\nperiod = 0", "positive"),
        ("tilt = 1\nperiod = 1\nfrequency = 1", "either"),
        ("tilt = 1\ntimes = [0, 1]", "both times and values"),
        ("tilt = 1\ntimes = [0, 1]\nvalues = [1, 2, 3]", "one per time"),
        ("tilt = 1\ntimes = [0, 1]\nvalues = [1, 2]\nperiod = 1", "below the period"),
        ("onsite = [1, -1]\nperiod = 1", "one per site"),
        ("hamiltonian = [[1]]\nperiod = 1", "3 x 3"),
        ('tilt = 1\nperiod = 1\namplitude = "cos(t)"', "cannot be read"),
        ('tilt = 1\nfunction = "cos(t)"', "unknown key"),
    ],
)
def test_bad_drives_are_refused(table, message):
    with pytest.raises(lf.ModelError, match=rf"drives\.gate.*{message}|{message}.*drives\.gate"):
        lf.load_driven(written(f"[drives.gate]\n{table}"))
