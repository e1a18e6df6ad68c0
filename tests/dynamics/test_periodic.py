"""The state that one period maps onto itself."""

import numpy as np
import pytest
from driven_oracles import in_fock_space, rice_mele
from oracles import random_hermitian
from quadratic_oracles import TERMS, Fock, random_system

import lindflow as lf

GATE = [(np.diag([0, 1, 0]), np.cos)]


@pytest.mark.parametrize(
    ("statistics", "terms"),
    [("fermion", []), ("fermion", ["dephasing"]), ("fermion", ["pairing", "gain"]), ("fermion", TERMS[:3] + TERMS[4:])]
    + [("boson", terms) for terms in (["pump"], ["pump", "dephasing"], ["pump", "pairing"], TERMS)],
)
def test_it_is_where_fock_space_settles(statistics, terms):
    system, period = random_system(terms, statistics, 2, 7, 1 if statistics == "fermion" else 0.004), 8.0
    drive = [(random_hermitian(2, 4), lambda t: np.cos(np.pi * t / 4)), (np.diag([1, 0]), lambda t: t % 8 < 4)]
    run, fock = lf.periodic_state(system, drive, period, breaks=[0, 12], points=3), Fock(system, most=5)
    expected = in_fock_space(fock, 4.0 * np.arange(17), drive)
    for own, state in zip(run, expected.states[-3:]):
        np.testing.assert_allclose(own.spdm(), fock.spdm(state), atol=1e-9)
        np.testing.assert_allclose(own.anomalous(), fock.anomalous(state), atol=1e-9)
        np.testing.assert_allclose(own.amplitudes, fock.amplitudes(state), atol=1e-9)
        assert own.is_gaussian == ("dephasing" not in terms)
    assert run.work[-1] == pytest.approx(expected.heat[-3] - expected.heat[-1], abs=1e-9)
    for name, values in expected.transferred.items():
        assert run.transferred(name)[-1] == pytest.approx(values[-1] - values[-3], abs=1e-9)


@pytest.mark.parametrize("dephasing", [0.0, 1e-3, 2.0, [0.5] * 5 + [0] * 35])
def test_a_drive_that_a_gauge_removes_leaves_the_steady_state(dephasing):
    """A tilt f(t) x, with hoppings that turn against it."""
    size, system = 40, lf.chain(40, dephasing=dephasing)
    forward = -0.5 * np.eye(size, k=1)
    drive = [
        (np.diag(np.arange(size) - 20.0), lambda t: 0.1 * np.cos(t)),
        (forward + forward.T, lambda t: np.cos(0.1 * np.sin(t)) - 1),
        (1j * (forward - forward.T), lambda t: np.sin(0.1 * np.sin(t))),
    ]
    run, steady = lf.periodic_state(system, drive, 2 * np.pi, points=4), lf.steady_state(system)
    np.testing.assert_allclose(run.populations, [steady.populations] * 4, atol=1e-8)
    np.testing.assert_allclose(run.current((7, 8)), steady.current("left"), atol=1e-8)


def test_every_link_of_a_pump_passes_the_same_in_a_period():
    hamiltonian, drive = rice_mele(30, 10.0)
    system = lf.chain(30, occupation=(0.9, 0.2), dephasing=0.05, statistics="fermion").replace(H=hamiltonian)
    run = lf.periodic_state(system, drive, 10.0)
    passed = [run.transferred(link)[-1] for link in ("left", (0, 1), (17, 18))]
    np.testing.assert_allclose(passed, -run.transferred("right")[-1], atol=1e-8)
    np.testing.assert_allclose(lf.evolve(system, [30], run[0], drive=drive)[0].spdm(), run[-1].spdm(), atol=1e-8)


def test_a_uniform_state_ignores_the_drive():
    run = lf.periodic_state(lf.chain(3, occupation=0.4, dephasing=1.0), GATE, 2 * np.pi)
    assert (run.populations == 0.4).all()
    assert run[5].is_gaussian


@pytest.mark.parametrize("dephasing", [0.0, 0.05])
def test_a_drive_can_tip_an_amplifier_over_its_threshold(dephasing):
    """Its first sideband is resonant with the pairing."""
    amplifier = lf.System([[1.0]], {"loss": lf.Reservoir(0, 0.1, 0)}, dephasing, pairing=[[0.3]])
    assert lf.periodic_state(amplifier, [([[0.05]], lambda t: np.cos(2 * t))], np.pi).populations.max() < 10
    with pytest.raises(lf.UnstableError, match="no periodic state"):
        lf.periodic_state(amplifier, [([[1.8]], lambda t: np.cos(2 * t))], np.pi)


def test_dephasing_can_tip_an_amplifier_whose_amplitudes_decay():
    amplifier = lf.System([[1.0]], {"loss": lf.Reservoir(0, 0.01, 0)}, 0.5, pairing=[[0.3]])
    with pytest.raises(lf.UnstableError):
        lf.periodic_state(amplifier, [([[0.05]], np.cos)], 2 * np.pi)


def test_dark_modes_are_refused():
    middle = lf.chain(3).replace(reservoirs={"bath": lf.Reservoir(1, 1, 0.5), "drain": lf.Reservoir(1, 1, 0)})
    apart = lf.chain(3, J=[1, 0], rate=(1, 0), dephasing=1.0)
    for system in (lf.chain(3, rate=0, dephasing=1.0), middle, apart):
        with pytest.raises(lf.NotUniqueError):
            lf.periodic_state(system, GATE, 2 * np.pi)
    assert lf.periodic_state(middle, [(np.diag([1, 0, 0]), np.cos)], 2 * np.pi).populations == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("period", "f", "message"),
    [(6.2832, np.cos, "does not have the period"), (1, lambda t: t, "t % period"), (0, np.cos, "positive")],
)
def test_a_wrong_period_is_refused(period, f, message):
    with pytest.raises(lf.ModelError, match=message):
        lf.periodic_state(lf.chain(3), [(np.eye(3), f)], period)
