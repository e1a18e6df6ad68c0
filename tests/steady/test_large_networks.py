"""The shortcuts that the general method takes from 200 sites on, against elimination on all L² unknowns."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import splu

import lindflow as lf


def _strip(length, width, disorder, dephasing, flux=0.0):
    size = length * width
    reservoirs = {
        "left": lf.Reservoir(range(width), 0.7, 2),
        "right": lf.Reservoir(range(size - width, size), 0.4, 0.5),
    }
    return lf.System(lf.lattice(length, width, onsite=lf.anderson(size, disorder, 1), flux=flux), reservoirs, dephasing)


def _eliminated(system):
    rates, feed = np.zeros((2, system.size))
    for bath in system.reservoirs.values():
        rates[list(bath.sites)], feed[list(bath.sites)] = bath.rate, bath.rate * bath.occupation
    one = scipy.sparse.eye_array(system.size)
    effective = system.hamiltonian - 0.5j * scipy.sparse.diags_array(rates + system.dephasing)
    matrix = 1j * (scipy.sparse.kron(effective, one) - scipy.sparse.kron(one, effective.conj()))
    matrix = (matrix - scipy.sparse.diags_array(np.diag(system.dephasing).ravel())).tocsc()
    factors, source = splu(matrix), np.diag(feed + 0j).ravel()
    spdm = factors.solve(source)
    return (spdm + factors.solve(source - matrix @ spdm)).reshape(system.size, -1)


@pytest.mark.parametrize(
    ("disorder", "dephasing", "flux"),
    [(0.05, 0.0, 0.0), (0.05, 0.0, 0.02), (1.0, 1e-3, 0.0), (1.0, np.tile([0.0, 0.1], 102), 0.2)],
    ids=["factored", "factored and complex", "flights", "patchy flights"],
)
def test_strip(disorder, dephasing, flux):
    system = _strip(102, 2, disorder, dephasing, flux)
    state, expected = lf.steady_state(system, method="general"), _eliminated(system)
    populations = expected.diagonal().real
    assert np.abs(state.populations / populations - 1).max() <= max(state.error, 1e-12)
    np.testing.assert_allclose(state.spdm(), expected, atol=1e-8)
    assert state.current("left") == pytest.approx(0.7 * (2 - populations[:2]).sum(), rel=1e-8)
    bond = 2 * (system.hamiltonian[52, 50] * expected[50, 52]).imag
    assert state.current((50, 52)) == pytest.approx(bond, rel=1e-8)
    assert state.bond_currents()[50, 52] == pytest.approx(bond, rel=1e-8)
