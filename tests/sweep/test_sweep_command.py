import concurrent.futures
import json
import shutil
from contextlib import ExitStack, nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

import lindflow as lf
from lindflow import _cli
from lindflow._cli import sweep as command


def run(line):
    arguments = ["sweep", *line.split(), "--json"]
    return json.loads(CliRunner().invoke(_cli.application, arguments, catch_exceptions=False).stdout)


def stored_points(store):
    return sum(line.startswith("[") for line in store.read_text().splitlines())


def test_a_study_grows_by_realisations_and_lengths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for lengths, realisations, total in (("3,5", 1, 2), ("3,5", 2, 4), ("3,4,5", 4, 12), ("4", 1, 12)):
        line = f"--over length={lengths} --disorder 2 --realisations {realisations}"
        assert run(f"{line} --store s") == run(line)
        assert stored_points(Path("s")) == total


def test_a_released_study_grows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parents[1] / "released" / "stored" / "shell_flags.jsonl", "s")
    line = "--over length=2,3,4 --over dephasing=0.01:1:5:log --rate 0.7 0.4 --disorder 2 --realisations 3"
    grown, fresh = run(f"{line} --store s"), run(line)
    assert stored_points(Path("s")) == 3 * 5 * 3
    assert [row[0] for block in grown["mean"] for row in block] == pytest.approx(
        [row[0] for block in fresh["mean"] for row in block], rel=2e-8
    )


@pytest.mark.parametrize("values", ["{0},{1},{2}", "{0}:{2}:3"])
@pytest.mark.parametrize("first", [10**15, 2**63, 2**100])
def test_large_seeds_are_taken_exactly(values, first):
    seeds = [first, first + 1, first + 2]
    found = run(f"--length 3 --disorder 2 --over seed={values.format(*seeds)}")
    assert found["grid"]["seed"] == seeds
    expected = [lf.steady_state(lf.chain(3, onsite=lf.anderson(3, 2, seed))).current("left") for seed in seeds]
    assert [row[0] for row in found["current"]] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("axis", ["J=1,x", "J=nan", "J=1:inf:3", "J=a,b", "length=2.5", "statistics=anyon", "=1", "J="])
def test_bad_values_are_refused(axis):
    with pytest.raises(lf.ModelError):
        run(f"--length 3 --over {axis}")


@pytest.mark.parametrize(("platform", "started"), [("win32", 61), ("linux", 100)])
def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch, platform, started):
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "1")
    monkeypatch.setattr(command, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(concurrent.futures, "ProcessPoolExecutor", lambda workers, *_: nullcontext(workers))
    assert command._executor(ExitStack(), 100, None) == started
