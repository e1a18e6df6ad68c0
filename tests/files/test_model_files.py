import numpy as np
import pytest
from oracles import close, dense

import lindflow as lf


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
        ("dephasing = 1", "either hamiltonian"),
        ("format = 2\nhamiltonian = [[0]]", "format = 2"),
        ("\n\nlength = = 3", "line 3"),
    ],
)
def test_mistakes(tmp_path, text, message):
    with pytest.raises(lf.ModelError, match=rf"model\.toml: .*{message}"):
        load(tmp_path, text)


def test_an_absurd_length(tmp_path):
    with pytest.raises(lf.TooLargeError, match="10,000,000 sites"):
        load(tmp_path, "[chain]\nlength = 99999999999")
