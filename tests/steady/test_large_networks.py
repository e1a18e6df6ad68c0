"""The shortcuts that the general method takes from 200 sites on, against elimination on all L² unknowns."""

from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse
from hard_cases import hard_system, relative_errors
from scipy.sparse.linalg import splu

import lindflow as lf
from lindflow._steady import factored
from lindflow._steady.methods import general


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
    [
        (0.05, 0.0, 0.0),
        (0.05, 0.0, 0.02),
        (1.0, 1e-3, 0.0),
        (1.0, np.tile([0.0, 0.1], 102), 0.2),
        (1.0, 1.0, 0.0),
        (1.0, 3.0, 0.2),
    ],
    ids=["factored", "factored and complex", "flights", "patchy flights", "low rank", "low rank and complex"],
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


def test_a_factored_state_is_honest_on_small_hard_systems(monkeypatch):
    found = []
    monkeypatch.setattr(general, "LARGE", 0)
    monkeypatch.setattr(factored, "_PROBES", 2)
    monkeypatch.setattr(
        general, "FactoredSolution", lambda *given: found.append(factored.FactoredSolution(*given)) or found[-1]
    )
    for seed in range(60):
        system, count = hard_system(seed, largest=15), len(found)
        system = lf.System(system.hamiltonian, system.reservoirs)
        with suppress(lf.AccuracyError, lf.NotUniqueError):
            lf.steady_state(system, method="general")
        if len(found) > count and found[-1].network.size == system.size and found[-1].population_error < 0.1:
            exact = lf.steady_state(system, method="precise")
            assert relative_errors(found[-1].populations, exact.populations).max() <= found[-1].population_error, seed
            current = found[-1].inflow(found[-1].links()[0])
            assert abs(current.value - exact.current("left")) <= current.error, seed
    assert len(found) > 20
