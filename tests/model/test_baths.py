"""Reservoirs with modes, gains, leads, pumps and pairing as parts of a model."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse

import lindflow as lf
from lindflow._model.quadratic import damping_and_source, jumps
from lindflow._model.system import network_of
from lindflow._sweep.identity import fingerprint

H = np.array([[0, 1, 0], [1, 0.5, 1j], [0, -1j, 0]])
MODES = np.array([[1, 2j], [0.5, -1]])
PAIRING = np.array([[0, 1j, 0], [1j, 0, 0], [0, 0, 0.2]])
BATHS = {
    "site": lf.Reservoir(1, 0.25, 2),
    "dense": lf.Reservoir([2, 0], [0.5, 2], [1, 3], modes=MODES),
    "sparse": lf.Reservoir([0, 1], 1, 0, modes=scipy.sparse.csr_matrix(MODES)),
    "matrix": lf.Reservoir([0, 2], [[1, 1j], [-1j, 1]], 0.5),
    "gain": lf.Gain(-1, 0.125),
    "lead": lf.Lead(0, 1, -3, 0.5, shape="chain", width=2, centre=0.5),
}


def _everything():
    return lf.System(H, BATHS, 0.1, pump=[1j, 0, 0], pairing=PAIRING, elastic_dephasing=0.3)


def test_matrices_follow_the_definition():
    rows = np.array([[0, 1, 0], [2j, 0, 1], [-1, 0, 0.5], [1, 2j, 0], [0.5, -1, 0], [1, 0, 1j], [0, 0, 1]])
    rates, occupations = np.array([0.25, 0.5, 2, 1, 1, 1, -0.125]), np.array([2, 1, 3, 0, 0, 0.5, -1])
    network = network_of(_everything())
    found = jumps(network)
    for matrix, weights, own in zip(
        damping_and_source(network), (rates, rates * occupations), (found.rates, found.rates * found.occupations)
    ):
        expected = np.einsum("m,mi,mj->ij", weights, rows.conj(), rows)
        np.testing.assert_allclose(matrix.toarray(), expected, atol=1e-15)
        np.testing.assert_allclose((found.modes.conj().T * own @ found.modes).toarray(), expected, atol=1e-14)


@pytest.mark.parametrize("name", BATHS)
def test_a_bath_is_a_value(name):
    bath = BATHS[name]
    for copy in (pickle.loads(pickle.dumps(bath)), dataclasses.replace(bath)):
        assert (copy, hash(copy), fingerprint(copy)) == (bath, hash(bath), fingerprint(bath))
    assert [other for other in BATHS if BATHS[other] == bath] == [name]
    with pytest.raises(dataclasses.FrozenInstanceError):
        bath.rate = 1


def test_copies_keep_every_term():
    system = _everything()
    for copy in (pickle.loads(pickle.dumps(system)), system.replace(dephasing=0.1)):
        assert fingerprint(copy) == fingerprint(system)
        assert network_of(copy).terms == network_of(system).terms
    changes = [{"pump": None}, {"pairing": 2 * PAIRING}, {"elastic_dephasing": 0}, {}]
    assert len({fingerprint(system.replace(**change)) for change in changes}) == 4


def test_gain_of_fermions_is_a_full_reservoir():
    gained = lf.System(H, {"in": lf.Gain(0, 1), "out": lf.Reservoir(2, 1, 0)}, statistics="fermion")
    filled = gained.replace(reservoirs={**gained.reservoirs, "in": lf.Reservoir(0, 1, 1)})
    assert lf.steady_state(gained).current("in") == lf.steady_state(filled).current("in") > 0


def test_model_file(tmp_path):
    (tmp_path / "model.toml").write_text(
        'pump = ["1j", 0, 0]\nelastic_dephasing = 0.3\n[chain]\nlength = 3\nrate = 0.5\n'
        '[reservoirs.left]\nchemical_potential = -3\ntemperature = 0.5\nshape = "chain"\nwidth = 2\n'
        '[reservoirs.right]\nkind = "gain"\n'
        '[reservoirs.shared]\nsites = [0, 1]\nrate = 1\noccupation = 0\nmodes = [[1, "2j"], [0.5, -1]]\n'
    )
    system = lf.load(tmp_path / "model.toml")
    assert dict(system.reservoirs) == {
        "left": lf.Lead(0, 0.5, -3, 0.5, shape="chain", width=2),
        "right": lf.Gain(2, 0.5),
        "shared": BATHS["sparse"],
    }
    assert (system.pump.tolist(), system.elastic_dephasing.tolist()) == ([1j, 0, 0], [0.3] * 3)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: lf.Reservoir([0, 1], [[1, 2], [2, 1]], 0), "positive semidefinite, but has the eigenvalue -1.*Gain"),
        (lambda: lf.Reservoir([0, 1], [[1, 0.666667], [0.666667, 0.444444]], 0), "rounded.*all digits"),
        (lambda: lf.Reservoir([0, 1], [[1, 1j], [1j, 1]], 0), "not Hermitian"),
        (lambda: lf.Reservoir([0, 1], np.eye(3), 0), "each of the 2 sites"),
        (lambda: lf.Reservoir([0, 1], np.eye(2), [0, 1]), "occupation must be one number"),
        (lambda: lf.Reservoir([0, 1], np.eye(2), 0, modes=MODES), "not both"),
        (lambda: lf.Reservoir([0, 1], 1, 0, modes=[1, 1, 1]), "each of the 2 sites"),
        (lambda: lf.Gain([0, 1], [1, 1], modes=[1, 1]), "one per mode"),
        (lambda: lf.Gain(0, -1), "rate must be at least 0"),
        (lambda: lf.Lead(0, 1, 0, -1), "temperature must be at least 0"),
        (lambda: lf.Lead(0, 1, 0, 1, shape="chain"), "needs a width"),
        (lambda: lf.Lead(0, 1, 0, 1, shape="chain", width=0), "width must be positive"),
        (lambda: lf.Lead(0, 1, 0, 1, width=1), "flat lead has no width"),
        (lambda: lf.Lead(0, 1, 0, 1, shape="lorentz"), "Did you mean 'lorentzian'"),
        (lambda: lf.System(H, {"a": lf.Lead(0, 1, -5, 1)}), "statistics='fermion'"),
        (lambda: lf.System(H, {"a": lf.Lead(0, 1, -1, 1, shape="chain", width=1)}), "below its band"),
        (lambda: lf.System(H, statistics="fermion", pump=1), "pump needs bosons"),
        (lambda: lf.System(H, statistics="fermion", pairing=PAIRING), "must be antisymmetric"),
        (lambda: lf.System(H, pairing=H), "must be symmetric"),
        (lambda: lf.System(H, pairing=1), "3 x 3 matrix"),
        (lambda: lf.System(H, {"pump": BATHS["site"]}, pump=1), "another name"),
    ],
)
def test_bad_input(build, cause):
    with pytest.raises(lf.ModelError, match=cause):
        build()
