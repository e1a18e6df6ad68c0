import gzip

import numpy as np
import pytest

import lindflow as lf
from lindflow._files.wannier import read_hoppings

ONSITE = np.array([[1, 0.25j], [-0.25j, -1]])
HOP = np.array([[0.5, 0.125 + 0.25j], [0.75, -0.5]])
HOPPINGS = {(-1, 0, 0): HOP.conj().T, (0, 0, 0): ONSITE, (1, 0, 0): HOP}


def hr_text(hoppings=HOPPINGS, degeneracies=(2, 1, 2)):
    lines = [" written on 1Jan2025 at 12:00:00", "2", str(len(hoppings))]
    lines += ["".join(f"{d:5}" for d in degeneracies[k : k + 15]) for k in range(0, len(degeneracies), 15)]
    for (cell, block), degeneracy in zip(hoppings.items(), degeneracies):
        for n, m in np.ndindex(2, 2):
            value = degeneracy * block[m, n]
            lines.append("".join(f"{k:5}" for k in (*cell, m + 1, n + 1)) + f"{value.real:12.6f}{value.imag:12.6f}")
    return "\n".join(lines) + "\n"


def wsvec_text():
    """On a mesh of two cells, R = ±1 are one image. An orbital is equally far from both; the pair (1, 2) is not."""
    lines = ["## written on 1Jan2025 at 12:00:00  with use_ws_distance=.true."]
    for r in (-1, 0, 1):
        for m, n in np.ndindex(2, 2):
            targets = [0] if r == 0 else [-1, 1] if m == n else [m - n]
            lines += [f"{r} 0 0 {m + 1} {n + 1}", str(len(targets)), *(f"{target - r} 0 0" for target in targets)]
    return "\n".join(lines)


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for cell, block in expected.items():
        assert np.array_equal(found[cell], block), cell


def test_degeneracies_and_the_order_of_indices(tmp_path):
    (tmp_path / "a_hr.dat.gz").write_bytes(gzip.compress(hr_text().encode()))
    assert_same(read_hoppings(tmp_path / "a_hr.dat.gz"), HOPPINGS)
    many = {(r, 0, 0): np.eye(2) * abs(r) for r in range(-8, 9)}
    (tmp_path / "b_hr.dat").write_text(hr_text(many, [abs(r) + 1 for r in range(-8, 9)]))
    assert_same(read_hoppings(tmp_path / "b_hr.dat"), many)


def test_the_last_printed_digit_is_averaged(tmp_path):
    (tmp_path / "a_hr.dat").write_text(hr_text().replace("1.500000", "1.500001", 1))
    found = read_hoppings(tmp_path / "a_hr.dat")
    assert np.array_equal(found[1, 0, 0], found[-1, 0, 0].conj().T)
    assert found[1, 0, 0][1, 0] == pytest.approx(0.75000025, abs=1e-15)


def test_shifts_move_entries_to_the_nearest_image(tmp_path):
    (tmp_path / "a_hr.dat").write_text(hr_text())
    (tmp_path / "a_wsvec.dat").write_text(wsvec_text())
    hop = np.array([[0.5, 0], [0.875 - 0.25j, -0.5]])
    assert_same(read_hoppings(tmp_path / "a_hr.dat"), {(-1, 0, 0): hop.conj().T, (0, 0, 0): ONSITE, (1, 0, 0): hop})
    assert_same(read_hoppings(tmp_path / "a_hr.dat", wsvec=False), HOPPINGS)


@pytest.mark.parametrize(
    ("hr", "wsvec", "message"),
    [
        (hr_text().rsplit("\n", 2)[0], None, "declares 12 entries .* but 11"),
        (hr_text().replace("1.500000", "********", 1), None, "line 7: .* is not a finite number"),
        (hr_text().replace("1.500000", "1.600000", 1), None, "not Hermitian"),
        (hr_text(degeneracies=(2, 0, 2)), None, "line 4: expected the degeneracies"),
        (hr_text() + "0 0 0 1 1 1 0", None, "line 17: .*twice"),
        (hr_text() + "0 0 0 3 1 1 0", None, "outside 1 to 2"),
        ("1.5 2\n2 1.5", None, "line 2: expected the number of orbitals"),
        (hr_text(), wsvec_text().rsplit("\n", 1)[0], "a_wsvec.dat, line .*2 shifts, but 1"),
        (hr_text(), wsvec_text().rsplit("\n", 4)[0], "no shifts for 1 entries"),
        (hr_text(), wsvec_text().replace("-1 0 0 1 1", "-2 0 0 1 1"), "line 2: .*not in the _hr.dat"),
    ],
    ids=range(10),
)
def test_broken_files(tmp_path, hr, wsvec, message):
    (tmp_path / "a_hr.dat").write_text(hr)
    if wsvec:
        (tmp_path / "a_wsvec.dat").write_text(wsvec)
    with pytest.raises(lf.ModelError, match=message):
        read_hoppings(tmp_path / "a_hr.dat")


def test_read_matrix_points_here(tmp_path):
    (tmp_path / "a_hr.dat").write_text(hr_text())
    with pytest.raises(lf.ModelError, match="read_hoppings"):
        lf.read_matrix(tmp_path / "a_hr.dat")
