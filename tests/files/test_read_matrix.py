import io
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from oracles import dense

import lindflow as lf

REAL = np.array([[1.5, -0.25, 0], [-0.25, 2, 1e-3], [0, 1e-3, -3]])
COMPLEX = np.array([[1, 0.5 - 0.25j, 0], [0.5 + 0.25j, 2, -1j], [0, 1j, -3]])
LIST = np.array([1.5, -0.25, 3, 7])
CLEAN = "1.5 -0.25 0\n-0.25 2 0.001\n0 0.001 -3\n"
NAMES = ["BChl a", "B,2", "third"]


def saved(array, **options):
    text = io.StringIO()
    np.savetxt(text, array, **options)
    return text.getvalue()


def read(tmp_path, content, name="h.txt", **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return dense(lf.read_matrix(path, **options))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.replace(" ", delimiter) for delimiter in (" ", "\t", ",", ", ", ";", " \t ", "|", "\u00a0")),
        *(CLEAN.replace(" ", delimiter).replace(".", ",") for delimiter in (";", "\t", " ")),
        *(
            CLEAN.replace("-", "−").encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\t\n", " # note, 1\n", "\n\n")),
        CLEAN.replace(" ", ",").replace("\n", ",,\n") + ",,,,\n",
        "".join(f",{line}\n" for line in CLEAN.replace(" ", ",").splitlines()),
        '"1,5","-0,25",0\n"-0,25",2,"0,001"\n0,"0,001",-3',
        CLEAN.replace("0.001", "1.0D-03"),
        ("Énergies en cm-1\n\n% comment\n" + CLEAN).encode("cp1252"),
        "3 site Hamiltonian\n" + CLEAN,
        "2024-01-05\n" + CLEAN.replace("\n", " %note\n"),
        "# name: H\n# type: matrix\n# rows: 3\n# columns: 3\n" + CLEAN,
        *(pd.DataFrame(REAL, labels, labels).to_csv() for labels in (["H", "I", "J"], ["1s", "2s", "2p"])),
        "     [,1] [,2] [,3]\n" + "".join(f"[{k},] {line}\n" for k, line in enumerate(CLEAN.splitlines(), 1)),
        "H = [1.5 -0.25 ...\n 0; -0.25 2 0.001; 0 0.001 -3];",
        repr(REAL).replace("]])", "]], dtype=float32)"),
        CLEAN.replace("0.001", "0.1000-002"),
        CLEAN.replace("1.5", "１．５"),
        "Hamiltonian 2024\n3\n" + CLEAN,
        "sep=;\nTitle;;\n" + CLEAN.replace(" ", ";"),
        *(
            pd.DataFrame(REAL, labels, labels).to_csv(**options)
            for labels in (None, [1, 2, 3], NAMES)
            for options in (
                {},
                {"index": False},
                {"header": False},
                {"index_label": "site"},
                {"sep": ";", "decimal": ","},
                {"sep": "\t"},
            )
        ),
        pd.DataFrame(REAL, [10, 20, 30], [10, 20, 30]).to_csv(),
        pd.DataFrame(REAL, NAMES).to_csv(),
        pd.DataFrame(REAL).to_string(),
        str(REAL),
        repr(REAL),
        str(REAL.tolist()),
        "H = [1.5 -0.25 0; -0.25 2 0.001\n 0 0.001 -3];",
        "{{3/2, -1/4, 0},\n {-0.25, 2, 1.*^-3}, {0, 0.001`20., -3}}",
        "%%MatrixMarket matrix coordinate real symmetric\n% note\n3 3 5\n1 1 1.5\n2 1 −0.25\n2 2 2\n3 2 1D-3\n3 3 -3\n",
    ],
)
def test_real_matrices_as_people_save_them(tmp_path, content):
    assert np.array_equal(read(tmp_path, content), REAL)


@pytest.mark.parametrize(
    "content",
    [
        saved(COMPLEX),
        saved(COMPLEX, delimiter=","),
        str(COMPLEX),
        repr(COMPLEX),
        pd.DataFrame(COMPLEX).to_csv(),
        "1+0i,0.5-0.25i,0\n0.5+0.25i,2,0-1i\n0,1i,-3",
        "1.0 + 0.0i   0.5 - 0.25i  0\n0.5 + 0.25i  2  -0.0 - 1.0i\n0  0.0 + 1.0i  -3",
        '1,"0.5 - 0.25*I",0\n"0.5 + 0.25*I",2,"-I"\n0,"I",-3',
        "1\t0.5 - 0.25*I\t0\n0.5 + 0.25*I\t2\t-I\n0\tI\t-3",
        "{{1, 1/2 - I/4, 0}, {Complex[0.5, 0.25], 2, -I}, {0, 0. + 1. I, -3}}",
        "(1.0, 0.0) (0.5,-0.25) (0,0)\n(0.5,2.5D-1) (2,0) (0,-1)\n(0,0) (0,1) (-3,0)",
    ],
)
def test_complex_matrices(tmp_path, content):
    assert np.array_equal(read(tmp_path, content), COMPLEX)


@pytest.mark.parametrize(
    "content",
    [
        saved(LIST),
        saved([LIST], delimiter=","),
        str(LIST),
        "energy\n" + saved(LIST),
        "1,5;-0,25;3;7",
        "J\n" + saved(LIST),
        "[1.5 -0.25\n 3 7]",
        pd.Series(LIST).to_csv(),
        pd.Series(LIST, list("abcd"), name="E").to_csv(),
        pd.Series(LIST).to_csv(sep=";", decimal=",", header=False),
    ],
)
def test_lists(tmp_path, content):
    assert np.array_equal(read(tmp_path, content), LIST)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2 3\n2 1\n3 1 0", "line 2: has 2 numbers"),
        ("1 2 3\n2 1 x\n3 1 0", "line 2: 'x' in column 3 is not a number"),
        (",a,b\na,1,0.5-\nb,0.5-,2", "line 2: '0.5-' in column 3 is not a number"),
        ("1,2,3\n2,,1\n3,1,0", "line 2: column 2 is empty"),
        ("4 2 3\n2 1 5\n", "neither a square matrix nor a list"),
        ("0 1 0\n1 0 1\n", "last row"),
        ("0.5x\n1\n2", "line 1: '0.5x'"),
        ("1\n#N/A\n2", "line 2: .*spreadsheet error"),
        ("1\nnan\n2", "line 2: 'nan' is not a finite"),
        ("1_0\n1", "line 1"),
        *((CLEAN.replace(" ", ";").replace("1.5", corner), "line 1") for corner in ("", "n/a", "about 1.5", "1,500.5")),
        (",1\n1,0", "line 1"),
        ("NA,1,0\n1,0,1\n0,1,0", "line 1"),
        ("Sqrt[2]\t1\n1\t0", "line 1"),
        *((f"{first}\n1\n2", "line 1") for first in ("Pi/2", "Sqrt[2]", "O.1", "0.1 meV", "********")),
        ("0,5\n1,5\n2,5", "line 1: '0,5' may be one number or two"),
        ("1\n#SPILL!\n2", "line 2"),
        ("1 2 3\n4 5 6\n7 8 9\n0", "line 4"),
        (pd.Series(LIST).sort_values().to_csv(), "line 1"),
        ("# name: H\n# type: sparse matrix\n1 1 0.5\n2 1 -1\n1 2 -1", "line 1: Octave saved a sparse matrix"),
        (CLEAN.replace("-0.25", "(0.25)"), r"line \d: '\(0.25\)'"),
        ("energy\nabout 1.5\n2\n3", "line 2"),
        ('energy\n""\n2\n3', "line 2: the cell is empty"),
        ("site,A,B,C\nA,1,?,0\nB,2,2,1\nC,0,1,3", "line 2: '\\?'"),
        ("1\n2\nend", "line 3"),
        ("1,5\n-0,25\n3,0", "option decimal"),
        ("15,015\t-53\n-53\t14,992", "line 1: .*thousands"),
        ("1.000,5;2\n2;1,5", "line 1"),
        ("1.0e+03 *\n1 2\n2 1", "line 1: .*MATLAB"),
        (",b,a\na,1,2\nb,2,3", "line 1: .*another order"),
        ("{{1, 2}, {2, 1}", "brackets"),
        ("[[1 ... 2]\n [2 ... 1]]", "line"),
        ("# nothing\n", "no numbers"),
        (pickle.dumps(REAL), "neither text nor"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1", "line 2: declares 2 entries, but 1"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n0 1 1", "line 3: .*count from 1"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1", "line 4: .*twice"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1,5", "line 3: '1,5'"),
        (b"\x93NUMPY\x01\x00broken", "damaged"),
    ],
)
def test_broken_files_name_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(lf.ModelError, match=rf"h\.txt.*{message}"):
        read(tmp_path, content)


def test_a_declared_decimal_comma(tmp_path):
    assert np.array_equal(read(tmp_path, "1,5\n-0,25\n3\n7,0", decimal=","), LIST)


@pytest.mark.parametrize("matrix", [REAL, COMPLEX])
def test_binary_formats(tmp_path, matrix):
    sparse = scipy.sparse.csr_array(matrix)
    np.save(tmp_path / "a.npy", matrix)
    np.savez_compressed(tmp_path / "b.npz", H=matrix)
    scipy.sparse.save_npz(tmp_path / "c.npz", sparse)
    scipy.io.mmwrite(tmp_path / "d.mtx", sparse)
    scipy.io.mmwrite(tmp_path / "e.mtx", matrix)
    scipy.io.savemat(tmp_path / "f.mat", {"H": matrix, "note": "text", "L": 3})
    scipy.io.savemat(tmp_path / "g.mat", {"H": sparse})
    scipy.io.savemat(tmp_path / "h.mat", {"H": matrix}, format="4")
    with h5py.File(tmp_path / "i.mat", "w", userblock_size=512) as file:
        file["H"] = np.rec.fromarrays([matrix.T.real, matrix.T.imag], names="real,imag")
        file["H"].attrs["MATLAB_class"] = np.bytes_("double")
    with (tmp_path / "i.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    for path in tmp_path.iterdir():
        assert np.array_equal(dense(lf.read_matrix(path)), matrix), path.name


def test_archives_with_several_arrays_need_a_name(tmp_path):
    np.savez(tmp_path / "h.npz", H=REAL, energies=LIST)
    assert np.array_equal(lf.read_matrix(tmp_path / "h.npz", variable="energies"), LIST)
    with pytest.raises(lf.ModelError, match="H, energies"):
        lf.read_matrix(tmp_path / "h.npz")


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "h.npy", np.array([{}, {}]))
    np.savez(tmp_path / "h.npz", H=np.array([{}, {}]))
    for name in ("h.npy", "h.npz"):
        with pytest.raises(lf.ModelError, match="pickled"):
            lf.read_matrix(tmp_path / name)


def test_absurd_sizes_are_refused_from_the_header(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    archive = io.BytesIO()
    np.savez(archive, format="coo", shape=[10**12] * 2, data=[1.0], row=[0], col=[0])
    for content in (
        header.getvalue(),
        archive.getvalue(),
        "%%MatrixMarket matrix coordinate real general\n1000000000000 1000000000000 1\n1 1 1",
    ):
        with pytest.raises(lf.TooLargeError, match="limited to 10,000,000 sites"):
            read(tmp_path, content)
