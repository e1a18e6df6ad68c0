import copy
import dataclasses
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from fractions import Fraction
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import sweep_tasks
import xarray
from distributed import Client, LocalCluster
from oracles import close

import lindflow as lf
from lindflow._kernels.blas import blas_threads

GRID = {"length": [2, 3, 5], "seed": range(4)}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        yield client


def run(executor=None, store=None):
    with pytest.warns(UserWarning, match=r"1 of 12 points failed.*planned failure"):
        return lf.sweep(sweep_tasks.transport, GRID, executor, store)


def calls(folder):
    return [int(line) for line in (folder / "calls").read_text().split()]


def test_results_and_failures_stand_at_their_points():
    data = run()
    assert data.current.dims == ("length", "seed")
    expected = sweep_tasks.transport(2, 3)
    point = data.sel(length=2, seed=3)
    assert (point.current, point.coherence, point.failure) == (expected["current"], expected["coherence"], "")
    close(point.populations, [*expected["populations"], np.nan, np.nan, np.nan])
    assert data.failure.sel(length=3, seed=1) == "RuntimeError: planned failure"
    assert np.isnan(data.current).sum() == 1


def test_the_executor_changes_nothing_and_limits_the_threads(client, tmp_path):
    expected = run()
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, get_context("spawn")) as processes:
        for name, executor in {"threads": threads, "processes": processes, "dask": client}.items():
            xarray.testing.assert_identical(run(executor, tmp_path / name), expected)
            xarray.testing.assert_identical(run(None, tmp_path / name), expected)
            counts = lf.sweep(sweep_tasks.thread_counts, {"index": range(8)}, executor).threads
            assert (counts[:, [0, 2]] == 1).all()
            assert (counts[3 * (name == "threads") :, 1] == 1).all()  # here, only once the function has started Numba


def test_the_blas_limit_passes_between_threads_and_is_undone():
    def blas():
        return sweep_tasks.thread_counts(0)["threads"][0]

    lf.sample(lf.chain(2), 10, seed=0)  # limits BLAS from this thread, which must not keep others from doing so
    before, first, second = blas(), blas_threads(2), blas_threads(1)
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        assert blas() == 1
        first.__exit__(None, None, None)
        assert blas() == 1
        other.submit(second.__exit__, None, None, None).result()
        assert blas() == before


def test_small_tasks_are_batched():
    class Counting(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            return super().submit(*arguments)

    with Counting(2) as executor:
        assert (lf.sweep(lambda x: {"y": 2 * x}, {"x": range(5000)}, executor).y == 2 * np.arange(5000)).all()
    assert executor.submitted < 500


def test_a_killed_dask_worker_loses_nothing(client, tmp_path):
    (tmp_path / "kill-17").touch()
    assert (sweep_tasks.drive(tmp_path, 40, client).square == np.arange(40) ** 2).all()
    assert not (tmp_path / "kill-17").exists()
    client.wait_for_workers(2)


def test_a_killed_process_resumes_without_repeating(tmp_path):
    (tmp_path / "kill-7").touch()
    assert subprocess.run([sys.executable, sweep_tasks.__file__, tmp_path, "12"], timeout=120).returncode == -9
    with (tmp_path / "store").open("a") as store:
        store.write('[7, {"squ')
    assert (sweep_tasks.drive(tmp_path, 12).square == np.arange(12) ** 2).all()
    sweep_tasks.drive(tmp_path, 12)
    assert calls(tmp_path) == list(range(12))


def test_a_killed_dask_driver_resumes(client, tmp_path):
    store, deadline = tmp_path / "store", time.monotonic() + 120
    with subprocess.Popen([sys.executable, sweep_tasks.__file__, tmp_path, "200", client.scheduler.address]) as driver:
        try:
            while not (store.exists() and store.read_text().count("\n") > 20):
                assert time.monotonic() < deadline
                time.sleep(0.02)
            with pytest.raises(lf.ModelError, match="in use"):
                sweep_tasks.drive(tmp_path, 200)
        finally:
            driver.kill()
    finished = {json.loads(line)[0] for line in store.read_text().split("\n")[1:-1]}
    assert 20 <= len(finished) < 200
    assert (sweep_tasks.drive(tmp_path, 200, client).square == np.arange(200) ** 2).all()
    assert all(calls(tmp_path).count(index) == 1 for index in finished)


def scaled(factor):
    return lambda x: {"y": factor * x}


@pytest.mark.parametrize(
    ("function", "values"),
    [(scaled(2), [1, 3]), (scaled(3), [1, 2]), (lambda x: {"y": x + 2}, [1, 2]), (partial(scaled(2)), [1, 2, 3])],
)
def test_another_sweep_is_refused_and_the_store_kept(tmp_path, function, values):
    lf.sweep(scaled(2), {"x": [1, 2]}, store=tmp_path / "store")
    before = (tmp_path / "store").read_bytes()
    with pytest.raises(lf.ModelError, match="different sweep"):
        lf.sweep(function, {"x": values}, store=tmp_path / "store")
    assert (tmp_path / "store").read_bytes() == before


@pytest.mark.parametrize(
    ("content", "message"),
    [("my notes", "not a sweep store"), ('{"kind": "lindflow sweep", "format": 99}\n', "format 99")],
)
def test_other_files_are_left_alone(tmp_path, content, message):
    (tmp_path / "store").write_text(content)
    with pytest.raises(lf.ModelError, match=message):
        lf.sweep(scaled(2), {"x": [1]}, store=tmp_path / "store")
    assert (tmp_path / "store").read_text() == content


def test_a_tag_lets_a_mended_function_retry(tmp_path):
    options = {"grid": {"x": [0, 2]}, "store": tmp_path / "store", "tag": "inverse"}
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        lf.sweep(lambda x: {"y": 1 / x}, **options)
    assert list(lf.sweep(lambda x: {"y": -1.0}, **options, retry_failed=True).y) == [-1, 0.5]


def stored_function(x, name):
    return {"number": x / 2, "array": np.arange(2) * 1j * x, "letters": len(name)}


def test_a_store_of_format_1_opens_whole(tmp_path):
    original = Path(__file__).parents[1] / "reference" / "sweep_format_1.jsonl"
    shutil.copy(original, tmp_path / "store")
    data = lf.sweep(stored_function, {"x": [1, 2.5], "name": ["a", "bc"]}, store=tmp_path / "store")
    assert (tmp_path / "store").read_bytes() == original.read_bytes()
    close(data.number, [[0.5, 0.5], [1.25, 1.25]])
    close(data["array"].sel(x=2.5, name="a"), [0, 2.5j])
    close(data.letters, [[1, 2], [1, 2]])


@pytest.mark.parametrize(
    ("grid", "message"),
    [({}, "grid"), ({"x": 3}, "list of values"), ({"x": []}, "no values"), ({"z": [1]}, "keywords")],
)
def test_bad_grids(grid, message):
    with pytest.raises(lf.ModelError, match=message):
        lf.sweep(scaled(1), grid)


@dataclasses.dataclass(slots=True)
class Settings:
    rates: list


def reading(value):
    return lambda x: {"y": len(repr(value))}


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (np.random.SeedSequence(1), np.random.SeedSequence(2)),
        (Fraction(1, 3), Fraction(1, 5)),
        (Settings([1]), Settings([10])),
        ({"kappa": 1}, {"kappa": 2}),
        (np.sin, np.cos),
        (cache(scaled(1)), cache(scaled(2))),
        (lf.chain(3), lf.chain(3, J=2)),
    ],
)
def test_whatever_a_function_reads_identifies_it(tmp_path, one, other):
    for same in (one, copy.deepcopy(one)):
        lf.sweep(reading(same), {"x": [1]}, store=tmp_path / "store")
    with pytest.raises(lf.ModelError, match="different sweep"):
        lf.sweep(reading(other), {"x": [1]}, store=tmp_path / "store")


def test_what_a_function_writes_does_not(tmp_path):
    log, scratch = [], np.zeros(1)

    def function(x):
        log.append(x)
        scratch[0] = x
        return {"y": scratch}

    for _ in range(2):
        close(lf.sweep(function, {"x": [1, 2]}, store=tmp_path / "store").y, [[1], [2]])
    assert log == [1, 2]


def test_odd_values_and_results_are_all_kept(tmp_path):
    def function(e):
        return {"e": 2 * e if e[0] else np.nan, "e_result": 7}

    data = lf.sweep(function, {"e": np.eye(2)})
    close(data.e_result_result, [[2, 0], [np.nan, np.nan]])
    close(data.e_result, 7)
    data.to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    assert lf.sweep(lambda y_dim_0: {"y": [1, 2]}, {"y_dim_0": [0]}).y_result.shape == (1, 2)


@pytest.mark.parametrize(
    ("seeds", "kind"),
    [([1, 2**63 - 1], "i"), ([1, 2**63, 2**63 + 1], "u"), ([-1, 2**63 + 1], "U"), ([2**127, 2**127 + 1], "U")],
)
def test_large_seeds_keep_their_digits(tmp_path, seeds, kind):
    lf.sweep(lambda seed: seed % 2**64, {"seed": seeds}).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    data = xarray.load_dataset(tmp_path / "data.nc", engine="h5netcdf")
    assert (data.seed.dtype.kind, [*map(int, data.seed.values)]) == (kind, seeds)
    assert data.result.values.tolist() == [seed % 2**64 for seed in seeds]


def test_a_bare_number_or_array_is_named_result(tmp_path):
    for _ in range(2):
        close(lf.sweep(lambda x: x / 2, {"x": [1, 2]}, store=tmp_path / "store").result, [0.5, 1])
    close(lf.sweep(lambda x: [x, 1j], {"x": [1, 2]}).result, [[1, 1j], [2, 1j]])


@pytest.mark.parametrize("result", [None, "text", {"y": lf.chain(2)}, {1: 2.0}, {"y": [[1], [1, 2]]}])
@pytest.mark.parametrize("workers", [0, 1])
def test_the_first_result_that_cannot_be_stored_ends_the_sweep(tmp_path, result, workers):
    seen, options = [], {"grid": {"x": range(1000)}, "store": tmp_path / "store", "tag": "same"}
    with ThreadPoolExecutor(1) as pool, pytest.raises(lf.ModelError, match=r"at \{'x': \d+\} cannot be stored"):
        lf.sweep(lambda x: seen.append(x) or (x if x < 2 else result), executor=pool if workers else None, **options)
    assert seen == [0, 1, 2] or (workers and len(seen) < 10)
    if not workers:
        assert lf.sweep(lambda x: -1, **options).result.values.tolist() == [0, 1] + [-1] * 998


def test_results_that_will_not_fit_end_it_too():
    seen = []
    with pytest.raises(lf.TooLargeError, match="Return smaller arrays"):
        lf.sweep(lambda x, y: seen.append(x) or np.zeros(10**6), {"x": range(1000), "y": range(1000)})
    assert seen == [0]


def test_limiting_threads_leaves_numba_and_multiprocessing_alone_until_they_are_used():
    script = """if True:
        import multiprocessing, numba, pytest, lindflow as lf
        from concurrent.futures import ThreadPoolExecutor
        lf.sweep(lambda x: x, {"x": [1]}, threads=1)
        lf.sweep(lambda x: x, {"x": [1]}, ThreadPoolExecutor(1))
        pytest.raises(ValueError, numba.threading_layer)
        multiprocessing.set_start_method("spawn")
        print(*lf.sweep(lambda x: numba.get_num_threads(), {"x": range(3)}, threads=1).result.values[1:])
        print(numba.get_num_threads())
    """
    environment = os.environ | {"NUMBA_NUM_THREADS": "3"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True, timeout=120)
    assert printed.split() == ["1", "1", "3"]
