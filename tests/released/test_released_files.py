"""What release 0.1.0 stored opens whole. The files in `stored/` are its own output, and are never written again."""

import csv
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import released_cases as cases
import xarray
from released_interface import run_command

import lindflow as lf

STORED = Path(__file__).parent / "stored"
SYSTEMS = json.loads((STORED / "systems.json").read_text())
FREE_TO_CHANGE = ("lindflow_version", "method", "error")

pytestmark = pytest.mark.filterwarnings("ignore:.*(points failed|reads and writes)")


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def assert_holds(found, released):
    """Everything that was released is there, and numbers agree to the promised accuracy."""
    if isinstance(released, dict):
        for key in released.keys() - FREE_TO_CHANGE:
            assert_holds(found[key], released[key])
    elif isinstance(released, list):
        assert len(found) == len(released)
        for pair in zip(found, released):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(released, rel=2e-8, abs=1e-14) if isinstance(released, float) else released)


def assert_is_system(system, released):
    matrix = system.hamiltonian
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    assert np.array_equal(matrix, np.array(released["real"]) + 1j * np.array(released["imag"]))
    assert dict(system.reservoirs) == {name: lf.Reservoir(*bath) for name, bath in released["reservoirs"].items()}
    assert (system.dephasing.tolist(), system.statistics) == (released["dephasing"], released["statistics"])
    assert_holds(lf.steady_state(system).populations, released["populations"])


@pytest.mark.parametrize("name", cases.MODELS)
def test_model_files_give_the_same_system(name):
    assert_is_system(lf.load(f"{name}.toml"), SYSTEMS[f"{name}.toml"])


@pytest.mark.parametrize("age", ["fresh", "used"])
@pytest.mark.parametrize("name", ["chain", "dense", "sparse"])
def test_pickled_systems_open(name, age):
    system = pickle.loads(pickle.loads(Path(f"{name}.pickle").read_bytes())[age])
    assert_is_system(system, SYSTEMS[f"{name}.pickle"])
    assert repr(pickle.loads(pickle.dumps(system))) == repr(cases.systems()[name])


def read_result(path):
    def cell(text):
        try:
            return float(text)
        except ValueError:
            return text

    if path.suffix == ".json":
        return json.loads(path.read_text())
    if path.suffix == ".csv":
        return {name: [*map(cell, column)] for name, *column in zip(*csv.reader(path.read_text().splitlines()))}
    content = xarray.load_dataset(path, engine="h5netcdf").to_dict()
    content["attrs"]["model"] = json.loads(content["attrs"]["model"])
    return content


@pytest.mark.parametrize("suffix", [".json", ".csv", ".nc"])
@pytest.mark.parametrize("name", cases.RESULTS)
def test_results_open_and_are_still_written_that_way(name, suffix):
    run_command(f"{cases.RESULTS[name]} --out new{suffix}")
    assert_holds(read_result(Path(f"new{suffix}")), read_result(Path(f"result_{name}{suffix}")))


def cut_short(store, lost):
    """As a kill leaves it: without its last points, the first of them half written."""
    lines = store.read_text().splitlines(keepends=True)
    kept = "".join(lines[: len(lines) - lost])
    store.write_text(kept + (lines[-lost][:9] if lost else ""))
    return kept, [json.loads(line) for line in lines[len(lines) - lost :]]


@pytest.mark.parametrize("lost", [0, 2])
@pytest.mark.parametrize("name", cases.SWEEPS)
def test_stores_from_python_resume(name, lost):
    store, arguments = Path(f"python_{name}.jsonl"), cases.SWEEPS[name]
    cut_short(store, lost)
    cases.CALLS.clear()
    resumed = lf.sweep(**arguments, store=store)
    assert len(cases.CALLS) == lost
    xarray.testing.assert_allclose(resumed, lf.sweep(**arguments), rtol=2e-8, atol=1e-14)


@pytest.mark.parametrize("lost", [0, 2])
@pytest.mark.parametrize("name", cases.COMMAND_LINE_SWEEPS)
def test_stores_from_the_command_line_resume(name, lost):
    store, line = Path(f"shell_{name}.jsonl"), f"sweep {cases.COMMAND_LINE_SWEEPS[name]} --json"
    kept, missing = cut_short(store, lost)
    resumed = json.loads(run_command(f"{line} --store {store}"))
    assert store.read_text().startswith(kept)
    added = store.read_text().removeprefix(kept).splitlines()
    assert [json.loads(each)[0] for each in added] == [index for index, _ in missing]
    assert_holds(resumed, json.loads(run_command(line)))
