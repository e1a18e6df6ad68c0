"""Bonds, triangles, labels, pairs and wrapped rows; and lines that must not be skipped."""

import itertools

import numpy as np
import pytest
from oracles import dense

import lindflow as lf
from lindflow._files import matrix as matrix_files

TRIANGLE = np.array([[1, -0.5, 0.1], [-0.5, 2, -0.3], [0.1, -0.3, 3]])
PIGMENTS = np.array([[14850, 38], [38, 14860]])
PATH = np.array([[0.5, 1, 0], [1, 0, 1], [0, 1, 0]])
RING = -(np.ones((3, 3)) - np.eye(3))
DIMER = np.array([[1, 0.5 + 0.2j], [0.5 - 0.2j, 2]])
ENERGIES = [14850, 14860, 14900]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        """` / ` stands for a new line."""
        path = tmp_path / "h.txt"
        path.write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return dense((matrix_files.read if "as_list" in options else lf.read_matrix)(path, **options))

    return read


def random_hermitian(size, is_complex, seed=0):
    parts = np.random.default_rng(seed).integers(1, 999, (2, size, size)) / 8
    matrix = parts[0] + 1j * parts[1] if is_complex else parts[0]
    return matrix + matrix.conj().T


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("i j value / 1 2 1 / 2 3 1 / 1 1 0.5", PATH),
        ("# i j t / 1 2 1 / 2 3 1 / 1 1 0.5", PATH),
        (",row,col,value / 0,0,1,1 / 1,1,2,1 / 2,0,0,0.5", PATH),
        ("site 1;site 2;J (cm-1) / 1;2;1 / 2;3;1 / 1;1;0,5", PATH),
        ("0 0 0.5 / 0 1 1 / 1 0 1 / 1 2 1 / 2 1 1", PATH),
        ("3 4 / 1 1 0.5 / 1 2 1 / 3 2 1 / 2 2 0", PATH),
        ("[[0, 0, 0.5], [0, 1, 1], [1, 2, 1], [2, 2, 0]]", PATH),
        ("1 2 -1 / 2 3 -1", [[0, -1, 0], [-1, 0, -1], [0, -1, 0]]),
        ("from to hopping / 0 2 -1", [[0, 0, -1], [0, 0, 0], [-1, 0, 0]]),
        ("1 2 -1 0 / 2 3 -1 0 / 3 1 -1 0", RING),
        ("i j re im / 1 1 1 0 / 1 2 0.5 0.2 / 2 1 0.5 -0.2 / 2 2 2 0", DIMER),
        ("0 0 1 0 / 1 0 0.5 -0.2 / 1 1 2 0", DIMER),
        ("i j H / 0 0 1 / 0 1 0.5+0.2j / 1 1 2", DIMER),
        # Matrices of small whole numbers are not bonds.
        ("0 1 1 / 1 0 1 / 1 1 0", -RING),
        ("2 1 0 / 1 2 1 / 0 1 2", [[2, 1, 0], [1, 2, 1], [0, 1, 2]]),
        ("A B C / 1 2 1 / 2 3 1 / 1 1 0.5", [[1, 2, 1], [2, 3, 1], [1, 1, 0.5]]),
        ("0 0 1 0 / 1 0 0 0", [[0, 1], [1, 0]]),
        ("1 / -0.5 2 / 0.1 -0.3 3", TRIANGLE),
        ("Couplings / 3 / 1 / -0.5 2 / 0.1 -0.3 3", TRIANGLE),
        ("1 -0.5 0.1 / 2 -0.3 / 3", TRIANGLE),
        ("1,-0.5,0.1 / 2,-0.3 / 3", TRIANGLE),
        ("1,-0.5,0.1 / ,2,-0.3 / ,,3", TRIANGLE),
        ("1;; / -0,5;2; / 0,1;-0,3;3", TRIANGLE),
        (",0,1,2 / 0,1,-0.5,0.1 / 1,,2,-0.3 / 2,,,3", TRIANGLE),
        ("1 2 3 / 1 / -0.5 2 / 0.1 -0.3 3", TRIANGLE),
        ("602,1,-0.5,0.1 / 603,,2,-0.3 / 604,,,3", TRIANGLE),
        ("A 1 / B -0.5 2 / C 0.1 -0.3 3", TRIANGLE),
        ("[[1], [-0.5, 2], [0.1, -0.3, 3]]", TRIANGLE),
        ("Chl,602,603 / 602,14850,38 / 603,38,14860", PIGMENTS),
        ("Chl,612,603 / 612,14850,38 / 603,,14860", PIGMENTS),
        ("602 603 / 14850 38 / 38 14860", PIGMENTS),
        ("602 14850 38 / 603 38 14860", PIGMENTS),
        ("Chl,602,Lut / 602,14850,38 / Lut,38,14860", PIGMENTS),
        ("BChl 1 BChl 2 / BChl 1 14850 38 / BChl 2 38 14860", PIGMENTS),
        ("BChl 1 BChl 2 / 14850 38 / 38 14860", PIGMENTS),
        ("BChl 1 14850 38 / BChl 2 38 14860", PIGMENTS),
        ("Chl a 602 14850 38 / Chl b 601 38 14860", PIGMENTS),
        ("pigment,energy / 602,14850 / 603,14860 / 610,14900", ENERGIES),
        ("pigment,energy / 602,14850 / 603,14860", ENERGIES[:2]),
        ("site energy / 1 2 / 2 5", [2, 5]),
        ("BChl 1 14850 / BChl 2 14860", ENERGIES[:2]),
        ("Chl a 14850 / Chl b 14860 / Chl d 14900", ENERGIES),
        ("BChl 1,BChl 2,BChl 3 / 14850,14860,14900", ENERGIES),
        ("sep=, / 14850 / 14860 / 14900", ENERGIES),
        *(
            (f"{title} / 14850 / 14860 / 14900", ENERGIES)
            for title in (
                "Site energies",
                "E (cm-1)",
                "E/cm^-1",
                "E (1/cm)",
                "E1",
                "Site energies at 77 K",
                "Table 2",
                "2024-01-05",
            )
        ),
        ("3-element Vector{Float64}: /  14850.0 /  14860.0 /  14900.0", ENERGIES),
        ("1 0 0.5 0.2 / 0.5 -0.2 2 0", DIMER),
        ("ComplexF64[1.0 + 0.0im 0.5 + 0.2im; 0.5 - 0.2im 2.0 + 0.0im]", DIMER),
        ("H = Complex{Float32}[1.0f0 + 0.0f0im 0.5f0 + 0.2f0im; 0.5f0 - 0.2f0im 2.0f0 - 0.0f0im]", DIMER),
        ("2×2 Matrix{ComplexF64}: /  1.0+0.0im  0.5+0.2im /  0.5-0.2im  2.0+0.0im", DIMER),
        ("Rational{Int64}[1//2 1 0; 1 0 1; 0 1 0]", PATH),
        ("3×3 SparseMatrixCSC{Float64, Int64} with 5 stored entries: / 0.5 1.0 ⋅ / 1.0 ⋅ 1.0 / ⋅ 1.0 ⋅", PATH),
        *((f"1{gap}410 / 2{gap}530 / 3{gap}210", [1410, 2530, 3210]) for gap in "\u202f\u2009\u2007"),
        *((f"14{gap}850{cut}38 / 38{cut}14{gap}860", PIGMENTS) for gap in "\u202f\u00a0" for cut in " \t;"),
        ("−1\u202f410,5 / 0,123\u202f45", [-1410.5, 0.12345]),
        ("200\u00a0100\u00a0-1 / 100\u00a0200\u00a00 / -1\u00a00\u00a00", [[200, 100, -1], [100, 200, 0], [-1, 0, 0]]),
    ],
)
def test_read_as_meant(read, text, expected):
    options = {"decimal": ","} if "410,5" in text else {}
    assert np.array_equal(read(text, **options), expected)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("1 2 1 / 2 3 1 / 1 1 0.5", "layout to 'bonds'", {"layout": "bonds"}, PATH),
        ("1 2 1 / 2 3 1 / 1 1 0.5", "layout 'matrix'", {"layout": "matrix"}, [[1, 2, 1], [2, 3, 1], [1, 1, 0.5]]),
        ("0 1 -1 / 1 2 -1 / 2 0 -1", "layout to 'bonds'", {"layout": "bonds"}, RING),
        ("i j t err / 1 1 1 0 / 1 2 0.5 0.2 / 2 2 2 0", "'err', may not be an imaginary", {"layout": "bonds"}, DIMER),
        ("1 1 2 / 3 3 5", "layout to 'bonds'", {"layout": "bonds"}, np.diag([2, 0, 5])),
        ("0 1 / 1 2 / 2 3", "bonds without their values", {"layout": "list"}, [1, 2, 3]),
        ("site,E / 1,0.5 / 4,0.2 / 3,0.1", "skip sites", {"layout": "list"}, [0.5, 0.2, 0.1]),
        ("0.5 1.5 2.5 / 3.5 4.5", "layout", {"layout": "list"}, [0.5, 1.5, 2.5, 3.5, 4.5]),
        ("0.5 1.5 2.5 / 3.5 4.5", "layout", {"as_list": True}, [0.5, 1.5, 2.5, 3.5, 4.5]),
        ("1 -0.5 0.1 -0.5 / 2 -0.3 0.1 -0.3 / 3", "'wrapped'", {"layout": "wrapped"}, TRIANGLE),
        ("0.5 1 / 1.5 2 / 2.5 3", "'pairs'", {"layout": "pairs"}, [0.5 + 1j, 1.5 + 2j, 2.5 + 3j]),
        ("0.5 1 0 / 0 1 0.5", "'matrix'", {"layout": "matrix"}, [[0.5, 1, 0], [0, 1, 0.5]]),
        ("1 0.5 / 0.5", "without its last entry", {"hermitian": "upper"}, [[1, 0.5], [0.5, 0.5]]),
        ("1\u00a0410 / 2\u00a0530", "no-break space", {"decimal": "."}, [1410, 2530]),
        ("14,850\t38 / 38\t14,860", "option decimal", {"decimal": "."}, PIGMENTS),
        ("14.850,5;0,5 / 0,5;14.860", "option decimal", {"decimal": ","}, [[14850.5, 0.5], [0.5, 14860]]),
        ("1 / 0,5", "one number or two", {"decimal": ","}, [1, 0.5]),
        ("1,410 / 2,530 / 3,210", "one number or two", {"decimal": "."}, [410, 530, 210]),
    ],
)
def test_the_error_names_the_keyword_that_settles_it(read, text, message, options, expected):
    with pytest.raises(lf.ModelError, match=message):
        read(text)
    assert np.array_equal(read(text, **options), expected)


@pytest.mark.parametrize(
    "first",
    [
        "250meV",
        "12410 cm-1",
        "~250",
        "about 250",
        "E = 250 meV",
        "E=250",
        "<0.1",
        "250±5",
        "1'410",
        "½",
        "-J",
        "pi",
        "n.d.",
    ],
)
@pytest.mark.parametrize("table", ["{} / 500 / 750", "0;{} / 1;500 / 2;750", "A;{} / B;500 / C;750", "E / {} / 5 / 7"])
def test_a_decorated_first_value_is_never_dropped(read, table, first):
    with pytest.raises(lf.ModelError, match=r"line [12]"):
        read(table.format(first))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,edge / 1, / 2,", "line 1"),
        ("250meV,500,750", "line 1: '250meV' may be a value"),
        ("A,B,C / 250,500,", "line 2: has 2 numbers under 3 names"),
        ("0, / 1,0.3", "numbered list that lacks a value"),
        (",E / 0,3 / 1,2 / 2,", "line 4"),
        ("9 9 9 9 / Chl 602 603 / 602 1.5 2 / 603 2 1.5", "line"),
        ("pigment,energy / 602, / 603,", "line 2: the column 'energy' is empty"),
        ("A,1 / B,2 / Total,3", "line 3: .*sum up"),
        ("value,j,i / 1,2,1 / 2,3,2 / 1,4,3 / 2,1,4", "named value, j, i"),
        ("1,0.5-,0.1 / ,2,-0.3 / ,,3", "line 1: '0.5-' in column 2"),
        ("Chl,602,603 / 602,14850,3B / 603,38,14860", "line 2: '3B' in column 3"),
        ("A, / B,500 / C,750", "line 1: 'A' may be data"),
        (",250 / 1,500 / 2,750", "line 1"),
        (",250 / b,500 / c,750", "line 1"),
        ("1meV,2meV / 2,3.5", "line 1"),
        ("1eV 2eV 3eV / 4 5 / 6", "line"),
        ("1 2 -1meV / 2 3 -1 / 3 4 -1 / 4 1 -1 / 1 3 -1", "line 1"),
        ("5 % / 10 %", "line 1: '5 %' may be a percentage"),
        ("1 410 / 2 050 / 3 210", "line 2: .*group digits"),
        ("i j t / 1 2 1 / 2 3 1 / 1 2 1", r"line 4: the bond \(1, 2\) is given twice"),
        ("1 2 1 / 2 3 1 / 3 4 1 / 1 2 1 / 4 1 1", "line 4: .*twice"),
        ("i j t / 602 603 38 / 603 604 5", "lowest site .* is 602"),
        ("i j t / 1 2 1 / 2 2.5 1", "line 3: .*whole numbers"),
        ("4 4 3 / 1 2 1 / 2 3 1 / 3 4 1", "line 1: .*gives the size"),
        ("7 / 1 2 1 / 2 3 1 / 3 4 1 / 4 1 1", "line 1: .*size"),
        ("x y V / 0 0 0.5 / 0 1 0.2 / 1 0 0.2 / 1 1 0.4", "named x, y, V"),
        ("A B 0.5 / B C 0.3 / C A 0.1", "not a number"),
        ("energy,rate / 12410,0.5 / 12530,0.2 / 12600,0.1", "neither"),
        ("Chl,603,602 / 602,14850,38 / 603,38,14860", "another order"),
        ("250meV,602,603 / 602,14850,38 / 603,38,14860", "line 1"),
        (",1.5,2 / ,,3 / ,,", "lack its diagonal"),
        (",A,B,C / B,1 / C,2,3", "lack its diagonal"),
        ("A B C / 1 / 2 3", "lack its diagonal"),
        ("1,-0.5,0.1 / ,2, / ,,3", "line"),
        ("[1; 2;; 3; 4]", "joins columns"),
    ],
)
def test_refused_with_the_cause(read, text, message):
    with pytest.raises(lf.ModelError, match=message):
        read(text)


def spelt(value, in_pairs=False):
    return [repr(float(value.real)), repr(float(value.imag))] if in_pairs else [repr(value.item()).strip("()")]


@pytest.mark.parametrize("size", [2, 3, 4, 7])
@pytest.mark.parametrize("is_complex", [False, True])
def test_triangles_with_any_labels(read, size, is_complex):
    matrix = random_hermitian(size, is_complex)
    series = [
        [],
        [f"BChl {k + 1}" for k in range(size)],
        [str(602 + 3 * k) for k in range(size)],
        list("ABCDEFG")[:size],
    ]
    for shape, labels, cut in itertools.product(("whole", "lower", "upper"), series, " ,;\t"):
        lines = [cut.join(["site", *labels])] if labels else []
        for i, row in enumerate(matrix):
            kept = {"whole": range(size), "lower": range(i + 1), "upper": range(i, size)}[shape]
            lines.append(cut.join(labels[i : i + 1] + [spelt(x)[0] if j in kept else "" for j, x in enumerate(row)]))
        assert np.array_equal(read("\n".join(lines)), matrix), lines


@pytest.mark.parametrize("size", [4, 5, 6, 8])
@pytest.mark.parametrize("in_pairs", [False, True])
def test_rows_wrapped_by_fortran(read, size, in_pairs):
    matrix = random_hermitian(size, in_pairs)
    for shape, per_line in itertools.product(("whole", "lower", "upper"), (3, 4, 5, 100)):
        lines = []
        for i, row in enumerate(matrix):
            kept = {"whole": row, "lower": row[: i + 1], "upper": row[i:]}[shape]
            numbers = [part for value in kept for part in spelt(value, in_pairs)]
            lines += ["  ".join(numbers[k : k + per_line]) for k in range(0, len(numbers), per_line)]
        assert np.array_equal(read("\n".join(lines)), matrix), lines


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("both", [False, True])
def test_bonds_in_any_order(read, first, both):
    matrix = random_hermitian(6, True)
    places = [(i, j) for i, j in np.random.default_rng(1).permutation([*np.ndindex(6, 6)]) if both or i <= j]
    for in_pairs in (False, True):
        lines = [" ".join([str(i + first), str(j + first), *spelt(matrix[i, j], in_pairs)]) for i, j in places]
        assert np.array_equal(read("\n".join(lines)), matrix)


def test_an_absurd_site_is_refused(read):
    with pytest.raises(lf.TooLargeError, match="10,000,000 sites"):
        read("i j t / 1 1e15 1")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1 0.5+0.2j / 0 2", {"hermitian": "upper"}, DIMER),
        ("1 7 / 0.5-0.2j 2", {"hermitian": "lower"}, DIMER),
        ("1+1e-9j 0.500001+0.2j / 0.499999-0.2j 2", {"hermitian": "average"}, DIMER),
        ("i j t / 1 2 -0.500001 / 2 1 -0.499999", {"hermitian": "average"}, [[0, -0.5], [-0.5, 0]]),
        ("1 0.5-0.2j / 0.5+0.2j 2", {"transpose": True}, DIMER),
    ],
)
def test_made_hermitian(read, text, options, expected):
    found = read(text, **options)
    assert np.array_equal(found, found.conj().T)
    assert np.allclose(found, expected, rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 0.5 / 0 2", {"hermitian": "average"}, "hermitian to 'upper'"),
        ("1 0 / 0.5 2", {"hermitian": "upper"}, "hermitian to 'lower'"),
        ("1-0.1j 0.5 / 0.5 2", {"hermitian": "average"}, "more than rounding"),
        ("1 / 2 / 3", {"hermitian": "upper"}, "square"),
        ("1.125 / 2", {"decimal": ","}, "may be a decimal mark or separate thousands"),
        ("1", {"hermitian": True}, "choose from"),
        ("1", {"layout": "bond"}, "Did you mean 'bonds'"),
        ("1", {"transpose": "yes"}, "true or false"),
    ],
)
def test_options_lose_no_term(read, text, options, message):
    with pytest.raises(lf.ModelError, match=message):
        read(text, **options)


def test_every_keyword_has_its_help():
    assert list(matrix_files.OPTIONS) == list(lf.read_matrix.__kwdefaults__)
