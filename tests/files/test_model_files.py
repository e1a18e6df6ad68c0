import re

import numpy as np
import pytest
from oracles import close, dense

import lindflow as lf
from lindflow._files import model as models

EDGES = """
[reservoirs]
source = { edge = "left", rate = 1, occupation = 1 }
drain = { edge = "top", rate = 1, occupation = 0 }
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "model.toml").write_text(text, encoding)
    return lf.load(tmp_path / "model.toml")


def test_a_model_with_files_beside_it(tmp_path):
    (tmp_path / "h.csv").write_text("0;0,5\n0,5;1")
    (tmp_path / "rates.txt").write_text("site,rate\n0,0.25\n1,0.75")
    (tmp_path / "kappa.txt").write_text("0,1\n0,2")
    text = """
        statistics = "fermion"
        hamiltonian = "h.csv"
        dephasing = { file = "kappa.txt", decimal = "," }
        onsite = [1, 2]
        [reservoirs."the source"]
        sites = [0, -1]
        rate = "rates.txt"
        occupation = 1
    """
    system = load(tmp_path, text, "utf-16")
    close(dense(system.hamiltonian), [[1, 0.5], [0.5, 3]])
    close(system.dephasing, [0.1, 0.2])
    assert system.statistics == "fermion"
    assert system.reservoirs == {"the source": lf.Reservoir([0, -1], [0.25, 0.75], 1)}


def test_rows_in_place(tmp_path):
    close(load(tmp_path, 'hamiltonian = [[0, "1-2j"], ["1+2i", 0.5]]').hamiltonian, [[0, 1 - 2j], [1 + 2j, 0.5]])


def test_a_chain_with_disorder_and_more_reservoirs(tmp_path):
    text = """
        disorder = 2
        seed = 5
        [chain]
        length = 4
        J = [1, 2, 3]
        dephasing = 0.5
        [reservoirs]
        right = { rate = 0.1 }
        loss = { sites = [1, 2], rate = 0.2, occupation = 0 }
    """
    system = load(tmp_path, text)
    close(dense(system.hamiltonian), dense(lf.chain(4, [1, 2, 3], onsite=lf.anderson(4, 2, 5)).hamiltonian))
    assert list(system.reservoirs.values()) == [
        lf.Reservoir(0, 1, 1),
        lf.Reservoir(3, 0.1, 0),
        lf.Reservoir([1, 2], 0.2, 0),
    ]
    assert np.all(system.dephasing == 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dephasng = 1\n[chain]\nlength = 2", "Did you mean 'dephasing'"),
        ("[chain]\nlenght = 2", "Did you mean 'length'"),
        ("[chain]\nlength = 2\ndisorder = 1", "move it to the top"),
        ("[chain]\nlength = 2\nJ = true", "J: expected a number"),
        ("dephasing = 1\n[chain]\nlength = 2\ndephasing = 2", "twice"),
        ("hamiltonian = [[0]]\n[reservoirs.a]\nsite = 0", "Did you mean 'sites'"),
        ("hamiltonian = [[0]]\n[reservoirs.a]\nsites = 0\nrate = 1", "lacks the key 'occupation'"),
        ("hamiltonian = [[0]]\n[reservoirs.a]\nsites = 0\nrate = -1\noccupation = 0", r"reservoirs.a\]: rate"),
        ("hamiltonian = 'absent.csv'", r"absent\.csv: cannot be read"),
        ("", "is empty"),
        ("```toml\n[chain]", "Markdown"),
        ("[chain]\nlength = 2\nJ = ''", "J: is an empty string"),
        ("length = 2", r"move it below a line \[chain\]"),
        ("[chain]\nlength = 2\n[lattice]\nlength = 2", "has chain and lattice"),
        ("[lattice]\nlength = 2", "lacks the key 'width'"),
        ("[lattice]\nlength = 2\nwidth = 2\nperiodic = 'no'", "true or false"),
        ("fibonacci = 1\n[chain]\nlength = 2", "a table with strength"),
        ("[chain]\nlength = 2\n[reservoirs.left]\nedge = 'top'", "unknown edge 'top'"),
        ("[chain]\nlength = 2\n[reservoirs.left]\nedge = 'left'\nsites = 0", "both sites and edge"),
        ("[chain]\nlength = 2\n[reservoirs.left]\nsites = 'left'", 'write edge = "left"'),
        ("[chain]\nlength = 2\n[reservoirs.left]\nsites = '0:2'", "a list is written out"),
        ("[chain]\nlength = 2\n[reservoirs.left]\nsites = '0.50'", "must be an integer, got '0.50'"),
        ("[chain]\nlength = 2\nrate = '0,5'", "decimal mark is a point"),
        ('hamiltonian = "data\\table.csv"', "single quotes"),
        ("[crystal]\ncells = 2\nhoppings = { 1 = '-t' }", "neither a number nor a multiple"),
        ("[crystal]\ncells = 2\nhoppings = { 1 = 1 }\nparameters = { t = 1 }", "no hopping uses it"),
        ("[crystal]\ncells = 2\nhoppings = { 1 = 'tilt' }\nparameters = { tilt = 1 }", "another meaning"),
        ("[crystal]\ncells = 2\nhoppings = { x = 1 }", "lattice vector of integers"),
        ("[crystal]\ncells = 2\nhoppings = { '1,0' = 1, '(1, 0)' = 1 }", "twice"),
        ("dephasing = 1", "either hamiltonian"),
        ("format = 2\nhamiltonian = [[0]]", "format = 2"),
        ("\n\nlength = = 3", "line 3"),
    ],
)
def test_mistakes(tmp_path, text, message):
    with pytest.raises(lf.ModelError, match=rf"model\.toml: .*{message}"):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("line", "mended"),
    [
        ("statistics=fermion", 'statistics="fermion"'),
        ("hamiltonian = data/h 1.csv  # mine", 'hamiltonian = "data/h 1.csv"  # mine'),
        ("hamiltonian = { file = h.mat, variable = H }", 'hamiltonian = { file = "h.mat", variable = "H" }'),
        ("rate=(0.5,0.5)", "rate=[0.5,0.5]"),
        ("rate = (.5, 1.)", "rate = [0.5, 1.0]"),
        ("rate = 0.5, 0.5", "rate = [0.5, 0.5]"),
        ("rate = 0.5 0.5", "rate = [0.5, 0.5]"),
        ("rate = [0.5 0.5];", "rate = [0.5, 0.5]"),
        ("rate = 0,5", "rate = 0.5"),
        ("rate = 1d-3", "rate = 0.001"),
        ("rate = 1/4", "rate = 0.25"),
        ("J = [1+2j, 3]", 'J = ["1+2j", 3]'),
        ("J = −1", "J = -1"),
        ("length: 4", "length = 4"),
        ("length = 4  % sites", "length = 4  # sites"),
        ("statistics = “boson”", 'statistics = "boson"'),
        ("periodic = (True, False)", "periodic = [true, false]"),
        ("sites = range(1, 4)", "sites = [1, 2, 3]"),
        ("(1, 0) = 1", '"1, 0" = 1'),
        ("[reservoirs.the source]", '[reservoirs."the source"]'),
        (r'onsite = "C:\Users\e.txt"', r"onsite = 'C:\Users\e.txt'"),
    ],
)
def test_a_line_that_is_not_toml_is_shown_mended(tmp_path, line, mended):
    with pytest.raises(lf.ModelError, match=f"line 2.*: write {re.escape(mended)}$"):
        load(tmp_path, f"format = 1\n{line}\nseed = also wrong\n")


def test_names_in_a_legacy_code_page_come_with_a_warning(tmp_path, recwarn):
    text = "[chain]\nlength = 2\n[reservoirs.'entrée']\nsites = 0\nrate = 1\noccupation = 1"
    for harmless in ((text, "utf-8"), (text, "utf-16"), ("# é\n[chain]\nlength = 2", "cp1252")):
        load(tmp_path, *harmless)
    assert not recwarn
    with pytest.warns(UserWarning, match="line 3 is not UTF-8"):
        assert "entrée" in load(tmp_path, text, "cp1252").reservoirs


def test_integers_in_quotes(tmp_path):
    text = (
        'seed = "3"\ndisorder = "2"\n[chain]\nlength = "4"\n[reservoirs]\nleft.sites = "1"\nright.sites = ["2", "−1"]'
    )
    system = load(tmp_path, text)
    assert [reservoir.sites for reservoir in system.reservoirs.values()] == [1, (2, -1)]
    close(system.hamiltonian.diagonal(), lf.anderson(4, 2, 3))


def test_a_lattice_with_every_potential(tmp_path):
    text = """
        tilt = 0.25
        fibonacci = { strength = 2 }
        [aubry_andre]
        strength = 3
        frequency = 0.25
        [lattice]
        length = 4
        width = 3
        flux = 0.25
        periodic = [true, false]
        onsite = 1
    """
    system = load(tmp_path, text + EDGES)
    along_x = 1 + np.array([0, 0.25, 0.5, 0.75]) + [2, -2, 2, 2] + [3, 0, -3, 0]
    close(dense(system.hamiltonian), dense(lf.lattice(4, 3, 1, np.repeat(along_x, 3), 0.25, (True, False))))
    assert [reservoir.sites for reservoir in system.reservoirs.values()] == [(0, 1, 2), (2, 5, 8, 11)]


def test_long_range_hopping(tmp_path):
    system = load(tmp_path, "tilt = 1\n[chain]\nlength = 3\nJ = 2\nexponent = 2\nrate = 0.5")
    close(system.hamiltonian, [[0, -1, -0.25], [-1, 1, -1], [-0.25, -1, 2]])
    assert system.reservoirs == lf.chain(3, rate=0.5).reservoirs


def test_a_crystal_and_its_parameters(tmp_path):
    text = """
        [crystal]
        cells = 1
        parameters = { t = 2, J = "1j" }
        [crystal.hoppings]
        "0,0" = [[0, "-t"], ["−t", "0.5*t"]]
        "(0, 1)" = [["2j * J", 0], ["J", "1j"]]
    """
    close(dense(load(tmp_path, text + EDGES).hamiltonian), [[0, -2], [-2, 1]])
    description = models.read_description(tmp_path / "model.toml")
    system = models.build(models.with_values(description, {"width": 2.0, "crystal.parameters.t": 4, "J": 3}))
    close(dense(system.hamiltonian)[:2], [[0, -4, 6j, 0], [-4, 2, 3, 1j]])
    assert [reservoir.sites for reservoir in system.reservoirs.values()] == [(0, 1, 2, 3), (2, 3)]
    assert models.build(models.with_values(description, {"drain.sites": 1})).reservoirs["drain"].sites == 1
    assert description == models.read_description(tmp_path / "model.toml")


def test_a_crystal_from_wannier90(tmp_path):
    entries = "-1 0 0 1 1 0.0 -2.0\n0 0 0 1 1 3.0 0.0\n1 0 0 1 1 0.0 2.0"
    (tmp_path / "wire_hr.dat").write_text(f"written today\n1\n3\n2 1 2\n{entries}\n")
    for entry in ('"wire_hr.dat"', '{ file = "wire_hr.dat", wsvec = false }'):
        system = load(tmp_path, f"[crystal]\nhoppings = {entry}\ncells = [2, 1, 1]")
        close(dense(system.hamiltonian), [[3, 1j], [-1j, 3]])


def test_the_keywords_of_the_reader(tmp_path):
    (tmp_path / "h.csv").write_text("1,2\n0,3")
    close(load(tmp_path, 'hamiltonian = { file = "h.csv", hermitian = "upper" }').hamiltonian, [[1, 2], [2, 3]])


def test_a_description_has_only_the_keys_that_were_set(tmp_path):
    load(tmp_path, "[chain]\nlength = 2\ndephasing = '1'")
    expected = {"chain": {"length": 2}, "dephasing": 1.0, "reservoirs": {}}
    assert repr(models.read_description(tmp_path / "model.toml")) == repr(expected)


@pytest.mark.parametrize(
    "text",
    [
        "[chain]\nlength = 99999999999",
        "[chain]\nlength = 100000\nexponent = 1",
        "[lattice]\nlength = 9999\nwidth = 9999",
        "[crystal]\ncells = 9999\nhoppings = { '1,0' = 1 }",
    ],
)
def test_an_absurd_size(tmp_path, text):
    with pytest.raises(lf.TooLargeError, match="10,000,000 sites"):
        load(tmp_path, text)


def test_the_width_of_a_lead_is_no_integer(tmp_path):
    from lindflow._cli.sweep import _axis

    (tmp_path / "lead.toml").write_text(
        'statistics = "fermion"\n[chain]\nlength = 2\n[reservoirs.left]\n'
        'chemical_potential = 0\ntemperature = 0\nshape = "chain"\nwidth = "2.5"\n'
    )
    assert lf.load(tmp_path / "lead.toml").reservoirs["left"].width == 2.5
    assert _axis("left.width=0.5:1.5:3")[1] == [0.5, 1.0, 1.5]
    assert _axis("lattice.width=1:4:3")[1] == [1, 2, 4]
