"""Spreadsheets, HDF5, JLD2 and gzip."""

import datetime
import gzip
import io

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xlwt
from oracles import dense

import lindflow as lf
from lindflow._files import limits

REAL = np.array([[1.5, -0.25, 0], [-0.25, 2, 1 / 3], [0, 1 / 3, -3]])
COMPLEX = np.array([[1, 0.5 - 0.25j, 0], [0.5 + 0.25j, 2, -1j], [0, 1j, -3]])


def workbook(path, **sheets):
    """Each sheet's rows, from B3 on."""
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            for i, row in enumerate(rows, 2):
                for j, value in enumerate(row, 1):
                    sheet.write(i, j, value)
        book.save(path)
        return path
    with pd.ExcelWriter(path) as writer:
        for name, rows in sheets.items():
            frame = pd.DataFrame([dict(enumerate(row)) for row in rows], dtype=object)
            frame.to_excel(writer, sheet_name=name, header=False, index=False, startrow=2, startcol=1)
    return path


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
def test_spreadsheets(tmp_path, suffix):
    path = tmp_path / f"h{suffix}"
    assert np.array_equal(lf.read_matrix(workbook(path, H=REAL.tolist(), notes=[["From run 7"]], empty=[])), REAL)
    workbook(
        path,
        triangle=[["Couplings"], ["Chl", 602, 603], [602, 14850, "−38,5"], [603, None, 14860]],
        bonds=[["i", "j", "t"], [1, 2, "0.5+2i"]],
        energies=[["E"], [1.125], ["2,5"]],
        gap=[[1.5], [None], [2]],
        date=[[1.5], [True], [2]],
    )
    assert np.array_equal(lf.read_matrix(path, variable="triangle"), [[14850, -38.5], [-38.5, 14860]])
    assert np.array_equal(dense(lf.read_matrix(path, variable="bonds")), [[0, 0.5 + 2j], [0.5 - 2j, 0]])
    assert np.array_equal(lf.read_matrix(path, variable="energies", decimal=","), [1.125, 2.5])
    for variable, message in (
        (None, "sheets .triangle, bonds"),
        ("gap", "line 4: the cell is empty"),
        ("date", "line 4"),
    ):
        with pytest.raises(lf.ModelError, match=message):
            lf.read_matrix(path, variable=variable)


@pytest.mark.parametrize("bad", ["#N/A", "#DIV/0!", "=1+1", datetime.date(2024, 5, 1)])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("shape", ["column", "row", "titled column"])
def test_a_cell_without_a_number_is_never_skipped(tmp_path, bad, place, shape):
    values = [bad if k == place else 1.5 for k in range(3)]
    book = openpyxl.Workbook()
    for row in {"row": [values], "column": [*zip(values)], "titled column": [["E"], *zip(values)]}[shape]:
        book.active.append(row)
    book.save(tmp_path / "h.xlsx")
    with pytest.raises(lf.ModelError, match=r"line \d|never calculated"):
        lf.read_matrix(tmp_path / "h.xlsx")


def test_a_stray_cell_far_away_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "h.xlsx")
    with pytest.raises(lf.TooLargeError, match="1,048,576 x 16,384"):
        lf.read_matrix(tmp_path / "h.xlsx")


def test_plain_hdf5(tmp_path):
    path = tmp_path / "h.h5"
    with h5py.File(path, "w") as file:
        file["model/H"], file["L"], file["note"] = COMPLEX, 3, "text"
    assert np.array_equal(lf.read_matrix(path), COMPLEX)
    with h5py.File(path, "a") as file:
        file["fortran"] = np.rec.fromarrays([COMPLEX.T.real, COMPLEX.T.imag], names="Real,Imag")
        file["bonds"] = [[1, 2, 0.5], [2, 2, 1]]
        file.create_dataset("huge", (10**6, 10**6), float, chunks=(10, 10))
    assert np.array_equal(lf.read_matrix(path, variable="/model/H"), COMPLEX)
    assert np.array_equal(lf.read_matrix(path, variable="fortran", transpose=True), COMPLEX)
    assert np.array_equal(dense(lf.read_matrix(path, variable="bonds", layout="bonds")), [[0, 0.5], [0.5, 1]])
    with pytest.raises(lf.ModelError, match="bonds, fortran, huge, model/H"):
        lf.read_matrix(path)
    with pytest.raises(lf.TooLargeError):
        lf.read_matrix(path, variable="huge")


def test_jld2_is_stored_by_columns(tmp_path):
    def julia(values):
        return np.rec.fromarrays([values.real, values.imag], names="re,im")

    path, sparse = tmp_path / "h.data", scipy.sparse.csc_array(COMPLEX)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = julia(COMPLEX.T)
        arrays = {"colptr": sparse.indptr + 1, "rowval": sparse.indices + 1, "nzval": julia(sparse.data)}
        references = [file.create_dataset(f"_refs/{name}", data=values).ref for name, values in arrays.items()]
        fields = [("m", int), ("n", int), *((name, h5py.ref_dtype) for name in arrays)]
        file["S"] = np.array((3, 3, *references), fields)
        file["wrapper"] = np.array((references[0], 85), [("data", h5py.ref_dtype), ("uplo", "u4")])
    with path.open("r+b") as file:
        file.write(b"HDF5-based Julia Data Format, version 0.1.1\0")
    for name in "HS":
        assert np.array_equal(dense(lf.read_matrix(path, variable=name)), COMPLEX)
    with pytest.raises(lf.ModelError, match=r"save Matrix\(H\)"):
        lf.read_matrix(path, variable="wrapper")


def test_unsigned_matrix_market(tmp_path):
    (tmp_path / "h.mtx").write_text("%%MatrixMarket matrix coordinate unsigned-integer symmetric\n2 2 1\n2 1 7\n")
    assert np.array_equal(dense(lf.read_matrix(tmp_path / "h.mtx")), [[0, 7], [7, 0]])


@pytest.mark.filterwarnings("error")
def test_sparse_mat_files_do_not_warn(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": scipy.sparse.csc_array(REAL)})
    assert np.array_equal(dense(lf.read_matrix(tmp_path / "h.mat")), REAL)


def test_gzip(tmp_path, monkeypatch):
    np.savetxt(tmp_path / "h.txt.gz", COMPLEX)
    assert np.array_equal(lf.read_matrix(tmp_path / "h.txt.gz"), COMPLEX)
    market, array, path = io.BytesIO(), io.BytesIO(), tmp_path / "h.gz"
    scipy.io.mmwrite(market, scipy.sparse.csr_array(COMPLEX))
    np.save(array, REAL)
    path.write_bytes(gzip.compress(market.getvalue()))
    assert np.array_equal(dense(lf.read_matrix(path)), COMPLEX)
    for content, message in ((path.read_bytes()[:-9], "cut short"), (gzip.compress(array.getvalue()), "unpack it")):
        path.write_bytes(content)
        with pytest.raises(lf.ModelError, match=message):
            lf.read_matrix(path)
    monkeypatch.setattr(limits, "MOST_UNPACKED", 2**21)
    path.write_bytes(gzip.compress(b"0\n" * 2**20) * 2)  # the stated size is that of the last part alone
    with pytest.raises(lf.TooLargeError, match="unpacks to more"):
        lf.read_matrix(path)
