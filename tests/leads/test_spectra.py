"""Transmission, local density and linear response."""

import dataclasses

import numpy as np
import pytest
from lead_oracles import Spectral, chain_between
from numpy.testing import assert_allclose

import lindflow as lf


def _strip(length, width, T=0.0, **shape):
    leads = {"left": lf.strip_lead(range(width), 0.1, T), "right": lf.strip_lead(range(-width, 0), 0.1, T)}
    return lf.System(lf.lattice(length, width, **shape), leads, statistics="fermion")


def _three_terminals(flux, T=0.2, **terms):
    system = _strip(4, 3, T, flux=flux, onsite=lf.anderson(12, 1.0, 3))
    side = lf.Lead([3, 6], 0.6, 0.1, T, shape="lorentzian", width=1, modes=[1, 0.5])
    return system.replace(reservoirs={**system.reservoirs, "side": side}, **terms)


@pytest.mark.parametrize("terms", [{}, {"dephasing": 0.2}, {"elastic_dephasing": np.arange(12) % 3 / 5}])
def test_spectra_follow_the_definition(terms):
    system, energies = _three_terminals(0.1, **terms), np.linspace(-2.2, 2.2, 21)
    true = Spectral(system, energies)
    for pair in (("left", "right"), ("right", "left"), ("side", "left")):
        assert_allclose(lf.transmission(system, *pair, energies), true.transmission(*pair), 1e-9, 1e-15)
    assert_allclose(lf.local_density(system, energies), np.einsum("nii->ni", true.weight).real / (2 * np.pi), 1e-9)


def test_the_staircase_of_a_clean_strip():
    """Round energies make pivots vanish."""
    energies, thresholds = np.arange(-20, 21) / 10, -np.cos(np.pi * np.arange(1, 7) / 7)
    steps = (np.abs(energies[:, None] - thresholds) < 1).sum(axis=1)
    assert_allclose(lf.transmission(_strip(9, 6), "left", "right", energies), steps, 1e-9)


def test_any_numbering_gives_the_same():
    order = np.random.default_rng(0).permutation(60)
    system, place = _strip(15, 4, onsite=lf.anderson(60, 1, 0)), np.argsort(order)
    leads = {name: dataclasses.replace(lead, sites=place[list(lead.sites)]) for name, lead in system.reservoirs.items()}
    shuffled = system.replace(H=system.hamiltonian[order][:, order], reservoirs=leads)
    assert_allclose(lf.local_density(shuffled, [0.3, 1.1]), lf.local_density(system, [0.3, 1.1])[:, order], 1e-9)


def test_a_long_strip_in_either_direction():
    system, energies = _strip(70, 3, flux=0.02, onsite=lf.anderson(210, 0.3, 0)), np.array([-1.2, 0.1])
    for pair in (("left", "right"), ("right", "left")):
        assert_allclose(lf.transmission(system, *pair, energies), Spectral(system, energies).transmission(*pair), 1e-9)


def test_tunnelling_through_a_long_barrier():
    decay, k = np.arccosh(2 - 0.3), np.arccos(-0.3)
    true = 1 / (1 + (2 * np.sinh(100 * decay) / (np.sin(k) * np.sinh(decay))) ** 2)
    found = lf.transmission(chain_between(100, shape="chain", onsite=2.0), "left", "right", 0.3)
    assert (found, type(found)) == (pytest.approx(true, rel=1e-10, abs=0), float)


def test_a_resonance_of_width_1e_14():
    system, energies = chain_between(2, rate=(2e-14, 2e-14)), 0.5 + np.arange(-200, 200, 37) * 2.0**-53
    true = 1e-28 / ((((energies - 0.5) * (energies + 0.5)) - 1e-28) ** 2 + 4e-28 * energies**2)
    assert_allclose(lf.transmission(system, "left", "right", energies), true, 1e-9)


def test_interference_and_dark_modes_in_benzene():
    def ring(site):
        leads = {"a": lf.Lead(0, 1, 0, 0), "b": lf.Lead(site, 1, 0, 0)}
        return lf.System(lf.lattice(6, 1, periodic=True), leads, statistics="fermion")

    assert lf.transmission(ring(2), "a", "b", 0) == 0
    assert lf.transmission(ring(3), "a", "b", 0.5) == pytest.approx(lf.transmission(ring(3), "a", "b", 0.5 + 1e-10))


def test_band_edges():
    clean = chain_between(4, shape="chain")
    assert_allclose(lf.transmission(clean, "left", "right", [[-1, 1 - 1e-16], [1, 2]]), [[0, 1], [0, 0]], 1e-9)
    assert_allclose(lf.local_density(clean, 1 - 2.0**-50), 1 / (np.pi * np.sqrt(2.0**-49)), 1e-8)
    with pytest.raises(lf.AccuracyError, match="band edge"):
        lf.local_density(clean, 1.0)


def _changed(system, **changes):
    leads = {
        name: dataclasses.replace(lead, chemical_potential=0.1 + mu, temperature=lead.temperature + T)
        for name, lead in system.reservoirs.items()
        for mu, T in [changes.get(name, (0, 0))]
    }
    return lf.steady_state(system.replace(reservoirs=leads), initial=0)


def _onsager_matrix(system, step=2.0**-30):
    """∂(particle and heat currents) / ∂(μ, T ln T), from steady states."""
    names, T = list(system.reservoirs), system.reservoirs["left"].temperature
    states = [_changed(system, **{name: change}) for name in names for change in ((step, 0), (0, T * step))]
    return np.array([[ask(name) for name in names for ask in (s.current, s.heat_current)] for s in states]).T / step


@pytest.mark.parametrize("elastic", [0, 0.3])
def test_onsagers_relations_and_a_floating_terminal(elastic):
    system = _three_terminals(0.1, 0.25, elastic_dephasing=elastic)
    matrix = _onsager_matrix(system)
    assert np.abs(matrix - matrix.T).max() > 1e-4
    assert_allclose(matrix, _onsager_matrix(_three_terminals(-0.1, 0.25, elastic_dephasing=elastic)).T, atol=1e-7)
    own = matrix[:2, :2] - matrix[:2, 4:] @ np.linalg.solve(matrix[4:, 4:], matrix[4:, :2])
    found = lf.linear_response(system, "left", "right")
    true = own[0, 0], own[0, 1] / own[0, 0] / 0.25, np.linalg.det(own) / own[0, 0] / 0.25
    assert_allclose(dataclasses.astuple(found), true, 1e-5)


@pytest.mark.parametrize("T", [1e-6, 1e-12])
def test_the_laws_of_wiedemann_franz_and_mott(T):
    found, cold = (lf.linear_response(_three_terminals(0.1, each), "left", "right") for each in (T, 0))
    assert found.conductance == pytest.approx(cold.conductance, rel=1e-8)
    assert found.thermal_conductance / (T * found.conductance) == pytest.approx(np.pi**2 / 3, rel=1e-8)
    dot = chain_between(1, (0, 0), (T, T), onsite=1.0)
    assert lf.linear_response(dot, "left", "right").thermopower == pytest.approx(np.pi**2 / 3 * T, rel=1e-3, abs=0)


def test_the_response_of_a_narrow_level():
    found = lf.linear_response(chain_between(1, (0, 0), (0.1, 0.1), rate=(1e-10, 1e-10), onsite=0.3), "left", "right")
    conductance = 0.5e-10 / (0.4 * np.cosh(1.5) ** 2)
    assert_allclose(dataclasses.astuple(found), [conductance, 3, 1e-20 / (2 * np.pi * 0.1)], 1e-8)


def test_the_quantum_of_thermal_conductance_of_bosons():
    system = chain_between(3, (-1.01, -1.01), (0.02, 0.02), "chain", statistics="boson")
    assert lf.linear_response(system, "left", "right").conductance == pytest.approx(1 / (2 * np.pi * np.expm1(0.5)))


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda: lf.transmission(chain_between(2), "left", "left", 0), "must differ"),
        (lambda: lf.transmission(chain_between(2), "left", "rihgt", 0), "unknown reservoir"),
        (lambda: lf.transmission(chain_between(2), "left", "right", 1j), "energy must be real"),
        (lambda: lf.local_density(lf.System([[0]]), 0), "δ peaks"),
        (lambda: lf.linear_response(chain_between(2), "left", "right"), "differ in μ or T"),
        (lambda: lf.linear_response(lf.chain(2), "left", "right"), "needs leads"),
        (lambda: lf.linear_response(chain_between(2, (0, 0), dephasing=1), "left", "right"), "heats"),
        (lambda: lf.strip_lead([], 0, 0), "at least one site"),
    ],
)
def test_bad_questions(ask, cause):
    with pytest.raises(lf.ModelError, match=cause):
        ask()
