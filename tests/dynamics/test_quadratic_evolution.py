"""Evolution with every Markovian term, and from states with amplitudes and pairs."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from driven_oracles import in_fock_space
from quadratic_oracles import TERMS, Fock, non_reciprocal_chain, random_system

import lindflow as lf

TIMES = [0, 0.3, 1.1, 2.5]
CASES = [("fermion", terms) for terms in (["modes"], ["matrix", "gain", "dephasing"], ["pairing"])]
CASES += [("fermion", [term for term in TERMS if term != "pump"])]
CASES += [("boson", terms) for terms in (["gain"], ["pump", "modes"], ["pump", "dephasing"], ["pairing"], TERMS)]


@pytest.mark.parametrize("method", ["taylor", "doubling"])
@pytest.mark.parametrize(("statistics", "terms"), CASES)
def test_every_term_agrees_with_fock_space(statistics, terms, method):
    system = random_system(
        terms, statistics, 3 if statistics == "fermion" else 2, 1, 1 if statistics == "fermion" else 0.03
    )
    fock, run = Fock(system, most=7), lf.evolve(system, TIMES, method=method)
    expected = in_fock_space(fock, TIMES)
    for k, state in enumerate(expected.states):
        np.testing.assert_allclose(run[k].spdm(), fock.spdm(state), atol=1e-9)
        np.testing.assert_allclose(run[k].anomalous(), fock.anomalous(state), atol=1e-9)
        np.testing.assert_allclose(run[k].amplitudes, fock.amplitudes(state), atol=1e-9)
        assert run[k].is_gaussian == (k == 0 or "dephasing" not in terms)
        for name in fock.parts:
            assert run.current(name)[k] == pytest.approx(fock.change(name, fock.number, state), abs=1e-9)
            assert run[k].current(name) == run.current(name)[k]
            assert run.transferred(name)[k] == pytest.approx(expected.transferred[name][k], abs=1e-9)
        for name in system.reservoirs:
            assert run[k].energy_current(name) == pytest.approx(fock.change(name, fock.H, state), abs=1e-9)


def test_an_amplifier_without_a_steady_state_squeezes_the_vacuum():
    times = np.linspace(0, 30, 7)
    run = lf.evolve(lf.System([[0]], pairing=[[0.5j]]), times)
    np.testing.assert_allclose(run.populations[:, 0], np.sinh(times / 2) ** 2, rtol=1e-8)
    np.testing.assert_allclose(run.transferred("pairing"), np.sinh(times / 2) ** 2, rtol=1e-8)
    assert run[3].anomalous()[0, 0] == pytest.approx(np.sinh(15) / 2, rel=1e-8)


def test_gain_grows_until_the_numbers_overflow():
    laser = lf.System([[1]], {"gain": lf.Gain(0, 2.0)}, dephasing=0.3)
    assert lf.evolve(laser, [50]).populations[0, 0] == pytest.approx(np.expm1(100), rel=1e-8)
    with pytest.raises(lf.AccuracyError, match="overflow"):
        lf.evolve(laser, [400])
    with pytest.raises(lf.UnstableError):
        lf.evolve(laser, [1, np.inf])


def test_a_coherent_state_turns_and_dephases():
    cavity = lf.System([[1000.0]], {"loss": lf.Reservoir(0, 0.2, 0.5)}, dephasing=0.3)
    state, amplitude = lf.evolve(cavity, [2], lf.Gaussian(amplitudes=3j))[0], 3j * np.exp(-2000j - 0.5)
    assert state.amplitudes[0] == pytest.approx(amplitude, rel=1e-8)
    assert state.anomalous()[0, 0] == pytest.approx(amplitude**2 * np.exp(-0.6), rel=1e-8)
    assert state.populations[0] == pytest.approx(0.5 + 8.5 * np.exp(-0.4), rel=1e-8)


@pytest.mark.parametrize("terms", [[], ["dephasing"], ["pump"], TERMS])
def test_a_state_continues_its_run_and_a_steady_one_stays(terms):
    system = random_system(terms, "boson", 4, 2)
    run = lf.evolve(system, [1, 2.5], [1, 0, 2, 0])
    later = lf.evolve(system, [0, 1.5], run[0])
    for ask in (lf.State.spdm, lf.State.anomalous, lambda state: state.amplitudes):
        np.testing.assert_allclose(ask(later[1]), ask(run[1]), atol=1e-8)
    assert later[0].is_gaussian == ("dephasing" not in terms)
    steady = lf.steady_state(system, run[0])
    ends = lf.evolve(system, [3, np.inf], steady)
    np.testing.assert_allclose(ends.populations, [steady.populations] * 2, atol=1e-8)
    np.testing.assert_allclose(ends[0].anomalous(), ends[1].anomalous(), atol=1e-8)
    assert ends.transferred("all")[1] == -np.inf
    assert pickle.loads(pickle.dumps(run))[1].spdm() == pytest.approx(run[1].spdm())


def test_dark_modes_keep_a_state_or_refuse_its_phases():
    closed, dephased = lf.chain(3, rate=0), lf.steady_state(lf.chain(3, dephasing=1.0))
    kept = lf.steady_state(closed, dephased)
    np.testing.assert_allclose(kept.spdm(), lf.steady_state(closed, dephased.spdm()).spdm())
    assert not kept.is_gaussian
    with pytest.raises(lf.NotUniqueError, match="amplitudes"):
        lf.evolve(closed, [np.inf], lf.Gaussian(amplitudes=1))


def test_a_non_reciprocal_chain_settles_in_its_steady_state():
    system = non_reciprocal_chain(20, dephasing=0.1)
    np.testing.assert_allclose(lf.evolve(system, [90])[0].spdm(), lf.steady_state(system).spdm(), atol=1e-8)


@pytest.mark.parametrize("dephasing", [0.0, 1e-9])
def test_a_nearly_dark_mode_decays_over_very_long_times(dephasing):
    """The odd mode of two emitters loses 10⁻⁷ of the even one's rate, and is mixed with it by dephasing."""
    baths = {"bath": lf.Reservoir([0, 1], [1.0, 1e-7], 0, modes=[[1, 1], [1, -1]])}
    times, start = np.array([1e5, 3e6]), lf.Orbitals([1, -1], 0.5)
    run = lf.evolve(lf.System(np.zeros((2, 2)), baths, dephasing), times, start, rtol=1e-6)
    left = np.exp(-(2e-7 + dephasing / 2) * times)
    np.testing.assert_allclose(run.populations.sum(axis=1), left, atol=1e-6)
    np.testing.assert_allclose(run.transferred("bath"), left - 1, atol=1e-6)


def test_a_pumped_chain_needs_no_matrix():
    size = 50_000
    pump = np.zeros(size)
    pump[0] = 0.3
    hopping = scipy.sparse.diags_array([np.ones(size - 1)] * 2, offsets=[-1, 1])
    long, short = (
        lf.evolve(lf.System(hopping.tocsr()[:n, :n], {"loss": lf.Reservoir(0, 1, 0)}, pump=pump[:n]), [3])
        for n in (size, 40)
    )
    np.testing.assert_allclose(long.populations[:, :40], short.populations, atol=1e-10)


@pytest.mark.parametrize(
    ("statistics", "initial", "message"),
    [
        ("fermion", lf.Gaussian(amplitudes=1), "no amplitudes"),
        ("boson", lf.Gaussian(amplitudes=[1, 2, 3]), "one per site"),
        ("boson", lf.Gaussian(anomalous=np.eye(2)), "no state has these moments"),
        ("fermion", lf.Gaussian(normal=0.5, anomalous=np.eye(2) / 4), "antisymmetric"),
        ("fermion", lf.steady_state(lf.chain(2)), "state of bosons"),
    ],
)
def test_impossible_initial_states_are_refused(statistics, initial, message):
    with pytest.raises(lf.ModelError, match=message):
        lf.evolve(lf.chain(2, statistics=statistics), [1], initial)


def test_a_mode_slower_than_rounding_is_not_taken_for_dark():
    """It fills at a rate near 1e-20, so the populations of the sites 1 and 2 have left 1 for 2."""
    hamiltonian = np.diag([0, 0, 8.367835323879452e-11, 0j])
    hamiltonian[0, 1:], hamiltonian[1:, 0] = [-1j, -1j, 1j], [1j, 1j, -1j]
    baths = {"left": lf.Reservoir(0, 1.1474444588726866, 2), "right": lf.Reservoir(3, 0.1853631583774828, 2)}
    start = lf.Gaussian(np.eye(4)[0], np.zeros((4, 4)), np.zeros((4, 4)))
    with pytest.raises(lf.AccuracyError):
        lf.evolve(lf.System(hamiltonian, baths), [2.0**68], start)
