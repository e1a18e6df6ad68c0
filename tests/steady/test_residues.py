"""Chains with weak or patchy dephasing."""

import numpy as np
import pytest
from oracles import close, direct_spdm, wide_solution

import lindflow as lf

POTENTIALS = {
    "clean": np.zeros(12),
    "Fibonacci": lf.fibonacci(12, 1.0),
    "localised": lf.anderson(12, 30.0, 1),
    "two wells": 40.0 * np.array([0, 0, *[1] * 8, 0, 0]),
}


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


def test_reservoirs_anywhere_on_a_shuffled_chain():
    order = np.random.default_rng(0).permutation(9)
    hamiltonian = lf.chain(9, onsite=lf.anderson(9, 1, 0)).hamiltonian[order][:, order]
    baths = {"a": lf.Reservoir([0, 4], [1, 0.2], [1, 0.3]), "b": lf.Reservoir(7, 2, 0)}
    system = lf.System(hamiltonian, baths, 1e-4)
    close(lf.steady_state(system, method="residues").spdm(), direct_spdm(system), atol=1e-10)


@pytest.mark.parametrize("dephasing", [1e-8, 1e-3])
def test_more_modes_than_one_batch_holds(dephasing):
    state = lf.steady_state(lf.chain(700, rate=(0.7, 0.4), dephasing=dephasing), method="residues")
    close(state.current("left"), lf.paper.current(700, 1.0, (0.7, 0.4), (1, 0), dephasing), state.error)
