import numpy as np
import pytest
import scipy.sparse
from oracles import between, close, propagated, random_hermitian

import lindflow as lf


def test_orbitals_stand_for_their_spdm():
    vectors, occupations = random_hermitian(4, 0)[:2], [2.0, 0.5]
    spdm = sum(w * np.outer(vector, vector.conj()) for w, vector in zip(occupations, vectors))
    system = between(random_hermitian(4, 1))
    for given in (vectors, scipy.sparse.csr_array(vectors)):
        close(lf.evolve(system, [2.0], lf.Orbitals(given, occupations))[0].spdm(), propagated(system, spdm, 2.0))


def test_a_dark_orbital_stays_in_the_steady_state():
    system = lf.System(lf.chain(3).hamiltonian, {"sink": lf.Reservoir(1, 1, 0)})
    close(lf.steady_state(system, lf.Orbitals([0.6, 0, -0.6])).populations, [0.36, 0, 0.36], atol=1e-12)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (lambda: [0.6, -0.8, 0], "lf.Orbitals"),
        (lambda: [0.6, 0.8j, 0], "lf.Orbitals"),
        (lambda: np.eye(3)[:2], "lf.Orbitals"),
        (lambda: lf.Orbitals(np.eye(3)[:, :2]), "transpose"),
        (lambda: lf.Orbitals([1, 1, 0]), "not normalised"),
        (lambda: lf.Orbitals([1, 0, 0], -1), "occupations"),
        (lambda: lf.Orbitals([1, np.nan, 0]), "vectors"),
        (lambda: lf.Orbitals([]), "vectors"),
    ],
)
def test_a_wrong_initial_state_is_named(initial, message):
    with pytest.raises(lf.ModelError, match=message):
        lf.evolve(lf.chain(3, statistics="fermion"), [1.0], initial())
