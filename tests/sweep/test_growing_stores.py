"""A store serves every grid that extends its own, and notices what a function both reads and writes."""

import json
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import xarray

import lindflow as lf
from lindflow._sweep import growth

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CALLS = []
FIRST = {"length": [10, 20, 40], "seed": range(5)}


def cell(length, seed, offset=0):
    CALLS.append((length, seed, offset))
    return {"y": 1000 * length + seed + offset, "both": [length, seed]}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


def computed(grid, store):
    """The points that had to be run. The data must be those of a sweep without a store."""
    expected = lf.sweep(cell, grid)
    CALLS.clear()
    xarray.testing.assert_identical(lf.sweep(cell, grid, store=store), expected)
    return sorted(CALLS)


def points(grid):
    return set(product(grid["length"], grid["seed"], grid.get("offset", [0])))


def strip_labels(store):
    """As the first release wrote it."""
    first, *rest = store.read_text().splitlines(keepends=True)
    header = {key: value for key, value in json.loads(first).items() if key not in ("labels", "workspace")}
    store.write_text("".join([json.dumps(header) + "\n", *rest]))


@pytest.mark.parametrize("has_labels", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        {"seed": range(200)},
        {"length": [10, 20, 40, 80]},
        {"length": [5, 10, 20, 30, 40], "seed": range(100)},
        {"seed": range(-50, 50)},
        {"offset": [0.5, 0]},
    ],
)
def test_only_the_new_points_are_run(store, change, has_labels):
    computed(FIRST, store)
    if not has_labels:
        strip_labels(store)
    before, grown = store.read_bytes(), FIRST | change
    assert computed(grown, store) == sorted(points(grown) - points(FIRST))
    assert store.read_bytes().startswith(before)
    assert not computed(grown, store)
    assert not computed(FIRST, store)
    assert not computed({name: list(values)[::-2] for name, values in reversed(grown.items())}, store)
    again = grown | {"length": [*grown["length"], 7]}
    assert computed(again, store) == sorted(points(again) - points(grown))


def test_a_released_store_grows(store):
    shutil.copy(Path(__file__).parents[1] / "reference" / "sweep_format_1.jsonl", store)
    tag = json.loads(store.read_text().splitlines()[0])["function"][:12]
    data = lf.sweep(lambda x, name: {"number": -1}, {"name": ["a", "z", "bc"], "x": [0, 1, 2.5]}, store=store, tag=tag)
    assert data.number.values.tolist() == [[-1, 0.5, 1.25], [-1, -1, -1], [-1, 0.5, 1.25]]


def test_a_store_that_was_cut_short_or_failed_grows(store):
    def inverse(x):
        CALLS.append(x)
        return 1 / x

    with pytest.warns(UserWarning, match="1 of 3"):
        lf.sweep(inverse, {"x": [0, 1, 2]}, store=store)
    store.write_bytes(store.read_bytes()[:-4])
    for retry, expected in ((False, [4, 2]), (True, [0])):
        CALLS.clear()
        with pytest.warns(UserWarning, match="1 of 4"):
            data = lf.sweep(inverse, {"x": [4, 0, 1, 2]}, store=store, retry_failed=retry)
        assert expected == CALLS
        np.testing.assert_array_equal(data.result, [0.25, np.nan, 1, 0.5])


def test_repeated_and_large_values_keep_their_own_points(store):
    draws = iter(range(100))
    values = [1, 1, "1", np.arange(99), lf.chain(3)]
    lf.sweep(lambda x: next(draws), {"x": values}, store=store, tag="")
    data = lf.sweep(lambda x: next(draws), {"x": [lf.chain(4), *values, 1]}, store=store, tag="")
    assert data.result.values.tolist() == [5, 0, 1, 2, 3, 4, 6]


@pytest.mark.parametrize("has_labels", [True, False])
@pytest.mark.parametrize("change", [{"length": [10, 20, 50]}, {"seed": range(1, 99)}, {"length": [10.0, 20.0, 40.0]}])
def test_a_grid_that_replaces_values_is_refused(store, change, has_labels, monkeypatch):
    monkeypatch.setattr(growth, "_SEARCH_BYTES", 10**6)
    computed(FIRST, store)
    if not has_labels:
        strip_labels(store)
    before = store.read_bytes()
    with pytest.raises(lf.ModelError, match="different sweep: its grid"):
        lf.sweep(cell, FIRST | change, store=store)
    assert store.read_bytes() == before


def test_a_new_axis_must_hold_the_default(store):
    computed(FIRST, store)
    with pytest.raises(lf.ModelError, match="its grid has no offset"):
        lf.sweep(cell, FIRST | {"offset": [1, 2]}, store=store)


def test_the_tag_in_a_refusal_adopts_the_store(store):
    lf.sweep(lambda x: x, {"x": [1]}, store=store)
    with pytest.raises(lf.ModelError, match="pass tag=") as refusal:
        lf.sweep(lambda x: -x, {"x": [1, 2]}, store=store)
    tag = str(refusal.value).split("'")[-2]
    assert lf.sweep(lambda x: -x, {"x": [1, 2]}, store=store, tag=tag).result.values.tolist() == [1, -2]


def writing_an_entry(H):
    def function(x):
        H[0, 0] = x
        return H.sum()

    return function


def writing_in_a_helper(H):
    def total(x):
        np.add(H[1, 1], x, out=H[:1, 0])
        return H.sum()

    return lambda x: total(x)


def updating(H):
    settings = {"H": H}
    return lambda x: settings.update(x=x) or settings["H"].sum()


def rebinding(H):
    def function(x):
        nonlocal H
        H = H + x
        return H.sum()

    return function


@pytest.mark.parametrize("make", [writing_an_entry, writing_in_a_helper, updating, rebinding])
def test_a_change_to_what_is_read_and_written_is_noticed(store, make):
    function, options = make(np.eye(2)), {"grid": {"x": [1, 2]}, "store": store}
    for same in (function, function, make(np.eye(2))):  # run again in a notebook, and as a script
        lf.sweep(same, **options)
    changed = make(2 * np.eye(2))
    for _ in range(2):
        with pytest.warns(UserWarning, match="reads and writes (H|settings), whose content has changed") as caught:
            lf.sweep(changed, **options)
    lf.sweep(changed, **options, tag=str(caught[0].message).split("'")[-2])


def test_a_store_that_did_not_record_it_says_so(store):
    lf.sweep(writing_an_entry(np.eye(2)), {"x": [1]}, store=store)
    strip_labels(store)
    with pytest.warns(UserWarning, match="was not recorded"):
        lf.sweep(writing_an_entry(np.eye(2)), {"x": [1]}, store=store)
