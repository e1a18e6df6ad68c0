"""Chains with weak or patchy dephasing."""

import numpy as np
import pytest
from hard_cases import hard_system
from oracles import close, direct_spdm, wide_solution

import lindflow as lf
from lindflow._kernels.resistors import iterative
from lindflow._steady.methods import residues

POTENTIALS = {
    "clean": np.zeros(12),
    "Fibonacci": lf.fibonacci(12, 1.0),
    "localised": lf.anderson(12, 30.0, 1),
    "two wells": 40.0 * np.array([0, 0, *[1] * 8, 0, 0]),
}


@pytest.fixture
def iteration(monkeypatch):
    """As for a long chain, and with nothing to fall back on."""
    monkeypatch.setattr(residues, "_LARGEST_DIRECT", 0)
    monkeypatch.delattr(residues.ResidueSolution, "_by_elimination")


@pytest.fixture(params=["elimination", "iteration"])
def each_route(request):
    if request.param == "iteration":
        request.getfixturevalue("iteration")


@pytest.mark.usefixtures("each_route")
@pytest.mark.parametrize("potential", POTENTIALS)
@pytest.mark.parametrize("dephasing", [1e-8, 1e-2, np.eye(12)[5], np.tile([0, 1e-5, 3], 4)])
def test_against_elimination_in_high_precision(potential, dephasing):
    hopping = np.exp(1j * np.arange(11))
    system = lf.chain(12, hopping, (0.7, 0.4), (2, 0), dephasing, POTENTIALS[potential])
    state = lf.steady_state(system, method="residues")
    populations, currents = wide_solution(system, ["left", "right", (5, 6)], bits=300)
    close(state.populations, populations, state.error)
    close([state.current(link) for link in ("left", "right", (5, 6))], currents, state.error)
    roots, spdm = np.sqrt(populations), lf.steady_state(system, method="precise").spdm()
    assert (abs(state.spdm() - spdm) <= 1e-8 * np.outer(roots, roots)).all()


@pytest.mark.usefixtures("each_route")
def test_reservoirs_anywhere_on_a_shuffled_chain():
    order = np.random.default_rng(0).permutation(9)
    hamiltonian = lf.chain(9, onsite=lf.anderson(9, 1, 0)).hamiltonian[order][:, order]
    baths = {"a": lf.Reservoir([0, 4], [1, 0.2], [1, 0.3]), "b": lf.Reservoir(7, 2, 0)}
    system = lf.System(hamiltonian, baths, 1e-4)
    close(lf.steady_state(system, method="residues").spdm(), direct_spdm(system), atol=1e-10)


@pytest.mark.usefixtures("iteration")
@pytest.mark.parametrize("dephasing", [1e-8, 1e-3, 1.0])
def test_more_modes_than_one_batch_holds(dephasing):
    state = lf.steady_state(lf.chain(700, rate=(0.7, 0.4), dephasing=dephasing), method="residues")
    close(state.current("left"), lf.paper.current(700, 1.0, (0.7, 0.4), (1, 0), dephasing), state.error)


@pytest.mark.usefixtures("iteration")
@pytest.mark.parametrize("seed", [1, 9, 37, 147, 160, 264, 353, 1068, 1131, 1376, 1478])
def test_the_iteration_on_hard_chains(seed):
    system = hard_system(seed, largest=36)
    state, exact = (lf.steady_state(system, method=name) for name in ("residues", "precise"))
    close(state.populations, exact.populations, state.error)
    close(state.current("left"), exact.current("left"), state.error)


@pytest.mark.usefixtures("iteration")
@pytest.mark.parametrize(("disorder", "loss", "every"), [(30.0, 0.0, 1), (6.0, 0.0, 17), (0.3, 1.0, 1)])
def test_the_iteration_keeps_the_digits_of_tiny_currents(disorder, loss, every):
    hamiltonian = lf.chain(40, onsite=lf.anderson(40, disorder, 0)).hamiltonian
    baths = {"left": lf.Reservoir(0, 1, 1), "right": lf.Reservoir(-1, 1, 0), "loss": lf.Reservoir(range(40), loss, 0)}
    system = lf.System(hamiltonian, baths, 1e-7 * (np.arange(40) % every == 0))
    state, exact = (lf.steady_state(system, method=name) for name in ("residues", "precise"))
    assert abs(state.current("right")) < 1e-9
    close(state.populations, exact.populations, state.error)
    close(state.current("right"), exact.current("right"), state.error)


@pytest.mark.usefixtures("iteration")
@pytest.mark.parametrize("question", [{"current": "left"}, {"populations": 1e-30 * np.eye(40)[7]}])
def test_gradients_by_the_iteration(question):
    system = lf.chain(40, onsite=lf.anderson(40, 2.0, 0), dephasing=np.tile([0, 1e-3], 20))
    found, other = (lf.gradient(lf.steady_state(system, method=name), **question) for name in ("residues", "general"))
    assert found.method == "residues"
    close(found.dephasing, other.dephasing, atol=(found.error + other.error) * abs(other.dephasing).max())


@pytest.mark.parametrize(("steps", "rate"), [(0, 1.0), (5, 1.0), (250, 1e12)])
def test_elimination_takes_over_if_the_iteration_stalls_or_overflows(monkeypatch, steps, rate):
    system = lf.chain(40, rate=(rate, 1.0), onsite=lf.fibonacci(40, 0.5), dephasing=0.1)
    expected = lf.steady_state(system, method="residues").populations
    monkeypatch.setattr(residues, "_LARGEST_DIRECT", 0)
    monkeypatch.setattr(iterative, "_MOST_STEPS", steps)
    assert np.array_equal(lf.steady_state(system, method="residues").populations, expected)


def test_elimination_takes_over_if_the_iteration_is_too_rough_for_a_gradient(monkeypatch):
    system = lf.chain(40, onsite=lf.fibonacci(40, 0.5), dephasing=0.1)
    expected = lf.gradient(lf.steady_state(system, method="residues"), current="left")
    monkeypatch.setattr(residues, "_LARGEST_DIRECT", 0)
    state = lf.steady_state(system, method="residues")
    monkeypatch.setattr(iterative.IterativeKirchhoff, "bound", lambda _, currents: np.ones(currents.shape))
    found = lf.gradient(state, current="left")
    assert found.method == "residues"
    assert np.array_equal(found.dephasing, expected.dephasing)


def test_twin_modes_in_a_fibonacci_chain_with_patchy_dephasing():
    system = lf.chain(2000, rate=(0.7, 0.4), onsite=lf.fibonacci(2000, 0.5), dephasing=np.tile(np.eye(10)[0] / 2, 200))
    state = lf.steady_state(system, method="residues")
    close(state.current("left"), -state.current("right"), 2 * state.error)
