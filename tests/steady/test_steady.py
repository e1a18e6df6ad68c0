import pickle

import numpy as np
import pytest
import qutip
from oracles import (
    MANY_BODY,
    baths,
    between,
    cases,
    close,
    complex_matrix,
    dense,
    direct_spdm,
    fock_spdm,
    random_hermitian,
    system_of,
)

import lindflow as lf


def methods(dephasing):
    return ["network" if np.any(dephasing) else "modes", "general", "precise"]


@pytest.mark.parametrize("length", [1, 2, 3, 4, 17])
@pytest.mark.parametrize("dephasing", [0.0, 0.3])
@pytest.mark.parametrize(("J", "occupation"), [(1.3, (0.9, 0.2)), (-0.6, (0.0, 5.0))])
def test_every_solver_gives_the_closed_form(length, dephasing, J, occupation):
    arguments = (length, J, (0.7, 0.4), occupation, dephasing)
    system, current = lf.chain(*arguments), lf.paper.current(*arguments)
    close(lf.paper.spdm(*arguments), direct_spdm(system), atol=1e-13)
    for method in ["closed_form", *methods(dephasing)]:
        state = lf.steady_state(system, method=method)
        assert state.method == method
        close([state.current("left"), -state.current("right")], current, 1e-11)
        close([state.current((j, j + 1)) for j in range(length - 1)], current, 1e-11)
        close(state.spdm(), lf.paper.spdm(*arguments), atol=1e-11)


def assert_matches(state, spdm):
    hamiltonian = dense(state.system.hamiltonian)
    close(state.spdm(), spdm, atol=1e-11)
    close(state.spdm([5, 0, 5, -1]), spdm[np.ix_(*[[5, 0, 5, -1]] * 2)], atol=1e-11)
    for name in state.system.reservoirs:
        own = [(j, rate, n) for owner, j, rate, n in baths(state.system) if owner == name]
        close(state.current(name), sum(rate * (n - spdm[j, j].real) for j, rate, n in own), atol=1e-13)
        energy = sum(rate * (n * hamiltonian[j, j] - hamiltonian[j] @ spdm[:, j]).real for j, rate, n in own)
        close(state.energy_current(name), energy, atol=1e-12)
    for i, j in np.argwhere(hamiltonian - np.diag(hamiltonian.diagonal()))[:30]:
        close(state.current((i, j)), 2 * (hamiltonian[j, i] * spdm[i, j]).imag, atol=1e-12)


@pytest.mark.parametrize("dephased", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_chain_with_reservoirs_anywhere(dephased, seed):
    rng = np.random.default_rng(seed)
    J = rng.uniform(0.5, 1.5, 13) * np.exp(2j * np.pi * rng.random(13))
    order = rng.permutation(14)
    hamiltonian = lf.chain(14, J, onsite=rng.normal(size=14) / 3).hamiltonian[order][:, order]
    reservoirs = {
        "a": lf.Reservoir([2, 7], [0.3, 1.1], [0.9, 0.5]),
        "b": lf.Reservoir(7, 0.4, 0.1),
        "many": lf.Reservoir(range(9), 0.05, rng.random(9)),
        "off": lf.Reservoir(3, 0, 1),
    }
    system = lf.System(hamiltonian, reservoirs, dephased * rng.uniform(0.3, 1, 14))
    assert lf.steady_state(system).method == methods(dephased)[0]
    for method in methods(dephased):
        assert_matches(lf.steady_state(system, method=method), direct_spdm(system))


@pytest.mark.parametrize("method", ["network", "general", "precise"])
@pytest.mark.parametrize("hamiltonian", [random_hermitian(9, 1), lf.lattice(6, 3, flux=0.1), lf.lattice(7, 2)])
def test_any_network(hamiltonian, method):
    system = between(hamiltonian, [0, 1], dephasing=0.6)
    assert_matches(lf.steady_state(system, method=method), direct_spdm(system))


@pytest.mark.parametrize("flux", [0, 0.2])
def test_long_strips_in_any_numbering_agree_with_the_general_solver(flux):
    order = np.random.default_rng(0).permutation(330)
    place = np.argsort(order)
    hamiltonian = lf.lattice(110, 3, onsite=lf.anderson(330, 1, 1), flux=flux)[order][:, order]
    system = between(hamiltonian, place[:3], place[-1], dephasing=2.0)
    state, general = lf.steady_state(system), lf.steady_state(system, method="general")
    assert state.method == "network"
    close(state.spdm(), general.spdm(), atol=1e-11)
    close(
        [state.current((place[150], place[k])) for k in (151, 153)],
        [general.current((place[150], place[k])) for k in (151, 153)],
        1e-8,
    )


@pytest.mark.parametrize("phase", [1, 1j])
def test_dense_long_range_hopping_satisfies_the_equation(phase):
    upper = np.triu(lf.power_law(260, 1.25), 1) * phase
    hamiltonian = upper + upper.conj().T
    spdm = lf.steady_state(between(hamiltonian, dephasing=4.0)).spdm()
    rates = np.zeros(260)
    rates[[0, -1]] = 0.7, 0.4
    half = (-1j * hamiltonian - np.diag(rates + 4) / 2) @ spdm
    feed = rates * np.linspace(0.9, 0.2, 260) + 4 * spdm.diagonal()
    close(half + half.conj().T + np.diag(feed), 0, atol=1e-13)


def test_windows_of_a_long_chain_join_up():
    arguments = (30_000, 1.0, (0.7, 0.4), (1.0, 0.0), 0.5)
    state = lf.steady_state(lf.chain(*arguments), method="network")
    close(state.populations, lf.paper.populations(*arguments), state.error)
    close(state.spdm([20_000, 20_001])[1, 0], 1j * lf.paper.current(*arguments), 1e-8)


def test_a_tilted_chain_has_the_resistance_of_its_bulk():
    # Far from the ends the profile is linear, and the diffusion constant is J²κ / 2(κ² + F²).
    state = lf.steady_state(lf.chain(5000, onsite=0.1 * np.arange(5000), dephasing=0.5))
    assert state.method == "network"
    close(state.current("left"), (state.populations[2000] - state.populations[3000]) / 1000 * 0.5 / (2 * 0.26), 1e-8)


@pytest.mark.parametrize(("dephasing", "method"), [(0.5, "network"), (1e-6, "residues"), (0.0, "modes")])
def test_the_cheapest_method_is_chosen(dephasing, method):
    assert lf.steady_state(lf.chain(80, onsite=lf.anderson(80, 0.5, 0), dephasing=dephasing)).method == method


@cases(MANY_BODY)
def test_fock_space_reference(case):
    state, atol = lf.steady_state(system_of(case)), case["absolute_tolerance"]
    close(state.spdm(), complex_matrix(case["spdm"]), 0, atol)
    close([state.current(link) for link in case["links"]], case["currents"], 0, atol)


@pytest.mark.parametrize(("statistics", "size", "cutoff", "atol"), [("fermion", 4, None, 1e-12), ("boson", 2, 8, 1e-8)])
def test_qutip_agrees_on_a_ring(statistics, size, cutoff, atol):
    system = between(random_hermitian(size, 2), occupation=(0.05, 0.01), dephasing=0.2, statistics=statistics)
    hamiltonian, jumps, a = lf.to_qutip(system, cutoff)
    close(lf.steady_state(system).spdm(), fock_spdm(qutip.steadystate(hamiltonian, jumps), a), 0, atol)


def test_exported_fermions_anticommute():
    a = lf.to_qutip(between(random_hermitian(4, 0), statistics="fermion"))[2]
    for i, j in np.ndindex(4, 4):
        close((a[i] * a[j].dag() + a[j].dag() * a[i]).full(), (i == j) * np.eye(16))
        close((a[i] * a[j] + a[j] * a[i]).full(), 0)


def test_export_refuses_a_large_fock_space():
    with pytest.raises(lf.TooLargeError, match=r"2\^40"):
        lf.to_qutip(lf.chain(40, statistics="fermion"))
    with pytest.raises(lf.ModelError, match="cutoff"):
        lf.to_qutip(lf.chain(2))


@pytest.mark.parametrize("dephasing", [0.0, [0.0, 0.3, 0.1, 0.0, 0.8, 0.2]])
def test_energy_balance(dephasing):
    system = between(random_hermitian(6, 3), dephasing=dephasing)
    state, kappa = lf.steady_state(system), system.dephasing
    damped = (kappa[:, None] + kappa) / 2 * (1 - np.eye(6)) * state.spdm()
    from_dephasing = -np.trace(system.hamiltonian @ damped).real
    close(state.energy_current("left") + state.energy_current("right") + from_dephasing, 0, atol=1e-14)
    assert abs(state.energy_current("left")) > 1e-4


@pytest.mark.parametrize("method", ["closed_form", "network", "general", "precise"])
def test_states_survive_pickling(method):
    state = lf.steady_state(lf.chain(5, dephasing=0.5), method=method)
    close(pickle.loads(pickle.dumps(state)).spdm(), state.spdm())


def test_the_spdm_of_a_weakly_dephased_ring_by_the_network_method():
    ring = lf.lattice(6, 1, onsite=lf.anderson(6, 1, 0), periodic=(True, False))
    system = between(ring, right=3, dephasing=1e-3)
    close(lf.steady_state(system, method="network").spdm(), direct_spdm(system), atol=1e-9)


@pytest.mark.parametrize("hamiltonian", [lf.chain(6).hamiltonian, random_hermitian(6, 0)], ids=["chain", "dense"])
def test_all_bond_currents_at_once(hamiltonian):
    system = between(hamiltonian, dephasing=0.2)
    expected = 2 * (dense(hamiltonian).T * direct_spdm(system)).imag
    close(lf.steady_state(system).bond_currents().toarray(), expected, atol=1e-12)


def test_a_closed_system_is_told_to_add_a_reservoir():
    with pytest.raises(lf.NotUniqueError, match="no reservoir") as caught:
        lf.steady_state(lf.System(lf.chain(3).hamiltonian))
    assert "dephasing" not in str(caught.value)
