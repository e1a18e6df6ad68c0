"""Steady states with collective baths, gain, pumps and pairing."""

import itertools

import pytest
from oracles import close, dense
from quadratic_oracles import TERMS, Fock, non_reciprocal_chain, random_system

import lindflow as lf


def _combinations(terms):
    return [chosen for count in range(1, len(terms) + 1) for chosen in itertools.combinations(terms, count)]


def _compare_with_fock_space(system, most, atol, method="auto"):
    state, fock = lf.steady_state(system, method=method), Fock(system, most)
    exact = fock.steady()
    spdm = fock.spdm(exact)
    close(state.spdm(), spdm, atol=atol)
    close(state.amplitudes, fock.amplitudes(exact), atol=atol)
    close(state.anomalous(), fock.anomalous(exact), atol=atol)
    close(state.bond_currents().toarray(), 2 * (dense(system.hamiltonian).T * spdm).imag, atol=10 * atol)
    for name in fock.parts:
        close(state.current(name), fock.change(name, fock.number, exact), atol=10 * atol)
    for name in system.reservoirs:
        close(state.energy_current(name), fock.change(name, fock.H, exact), atol=10 * atol)


@pytest.mark.parametrize("terms", _combinations([term for term in TERMS if term != "pump"]), ids="+".join)
def test_fermions_in_fock_space(terms):
    _compare_with_fock_space(random_system(terms, "fermion", 3, len(terms)), 1, 1e-13)


@pytest.mark.parametrize("terms", _combinations(TERMS), ids="+".join)
def test_bosons_in_fock_space(terms):
    _compare_with_fock_space(random_system(terms, "boson", 2, len(terms), strength=0.004), 5, 2e-10)


@pytest.mark.parametrize("statistics", ["boson", "fermion"])
def test_particles_and_energy_balance(statistics):
    terms = {*TERMS} - {"dephasing", "pump" * (statistics == "fermion")}
    system = random_system(terms, statistics, 12, 1)
    state, links = lf.steady_state(system), [*system.reservoirs, *terms & {"pump", "pairing"}]
    for current in (state.current, state.energy_current):
        values = [current(link) for link in links]
        assert abs(sum(values)) < 1e-12 * max(values)


def test_non_reciprocal_chain_in_both_directions():
    forward, backward = (lf.steady_state(non_reciprocal_chain(300, way)) for way in (True, False))
    close(forward.current("drain") / backward.current("drain"), (1.15 / 0.85) ** 598)
    for state in (forward, backward):
        close(state.current("source"), -state.current("drain") - state.current("bonds"))
