"""Right to rtol, or it raises."""

import numpy as np
import pytest
from hard_cases import hard_system, links_of, relative_errors
from oracles import LOCALISED, between, cases, close, random_hermitian, wide_solution

import lindflow as lf


def assert_as_in_high_precision(system, method="auto"):
    state, links = lf.steady_state(system, method=method), links_of(system)
    populations, currents = wide_solution(system, links)
    assert relative_errors(state.populations, populations).max() <= state.error + 1e-15 <= 1.1e-8
    close([state.current(link) for link in links], currents, 1e-8, 1e-200)


@cases(LOCALISED)
def test_localised_chains(case):
    size = len(case["onsite"])
    state = lf.steady_state(lf.chain(size, case["J"], case["rate"], case["occupation"], onsite=case["onsite"]))
    close(
        [state.current("left"), -state.current("right"), state.current((size // 2, size // 2 + 1))],
        case["current_left"],
        1e-10,
    )
    close(state.populations, case["populations"], 1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_small_hard_cases_against_elimination_in_high_precision(seed):
    for method in ("auto", "precise"):
        assert_as_in_high_precision(hard_system(seed, largest=6), method)


@pytest.mark.parametrize("batch", range(10))
def test_the_error_estimate_is_honest(batch):
    for seed in range(100 + 30 * batch, 130 + 30 * batch):
        system = hard_system(seed, largest=15)
        state, exact = lf.steady_state(system), lf.steady_state(system, method="precise")
        values, truth = ([*each.populations, each.current("left"), each.current("right")] for each in (state, exact))
        assert relative_errors(values[:-2], truth[:-2]).max() <= state.error + 1e-15, seed
        assert relative_errors(values, truth).max() <= 1e-8, seed
        roots = np.sqrt(exact.populations)
        assert (np.abs(state.spdm() - exact.spdm()) <= 1e-8 * np.outer(roots, roots)).all(), seed


@pytest.mark.parametrize(
    "onsite", [lf.aubry_andre(144, 0.5), lf.aubry_andre(144, 1.0), lf.aubry_andre(144, 2.0), lf.fibonacci(144, 1.0)]
)
def test_quasiperiodic_chains(onsite):
    system = lf.chain(144, rate=(0.7, 0.4), onsite=onsite)
    state, exact = lf.steady_state(system), lf.steady_state(system, method="precise")
    close(state.current("left"), exact.current("left"), 1e-8)
    close(state.energy_current("left"), exact.energy_current("left"), 1e-8)
    close(state.populations, exact.populations, 1e-8)
    close(state.spdm(), exact.spdm(), 0, 1e-10)


def test_a_localised_ladder_gets_more_digits():
    system = between(lf.lattice(30, 2, onsite=lf.anderson(60, 16, 0)), [0, 1], [-2, -1])
    state = lf.steady_state(system)
    assert 0 < state.current("left") < 1e-20
    close(state.current((30, 32)) + state.current((31, 33)), state.current("left"), 1e-8)
    with pytest.raises(lf.AccuracyError, match="rtol"):
        lf.steady_state(system, method="general")


def test_a_tiny_current_beside_a_large_one():
    hamiltonian = np.diag(1e4 * np.arange(7.0)) + np.eye(7, k=1) + np.eye(7, k=-1)
    hamiltonian[0, 2] = hamiltonian[2, 0] = 1
    reservoirs = {"a": lf.Reservoir(0, 1, 1), "b": lf.Reservoir(0, 1, 0), "far": lf.Reservoir(6, 1, 0.2)}
    assert_as_in_high_precision(lf.System(hamiltonian, reservoirs))


def test_a_current_below_the_range_of_doubles_raises_and_the_populations_stand():
    state = lf.steady_state(lf.chain(2500, onsite=lf.anderson(2500, 8, 0), occupation=(0.9, 0.2)))
    close(state.populations[[0, -1]], [0.9, 0.2])
    with pytest.raises(lf.AccuracyError, match="too small for double"):
        state.current("left")
    assert state.current("left", atol=1e-250) == 0


def test_currents_that_vanish_by_symmetry_are_zero():
    state = lf.steady_state(between(lf.lattice(6, 2), [0, 1], [-2, -1], dephasing=0.5))
    assert state.current((4, 5)) == 0
    probed = {**lf.chain(5).reservoirs, "probe": lf.Reservoir(2, 0.3, 0.5)}
    assert lf.steady_state(lf.System(lf.chain(5).hamiltonian, probed)).current("probe") == 0
    cage = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, -1], [0, 1, -1, 0]])
    state = lf.steady_state(between(cage, occupation=(1, 0)))
    assert state.current("left") == state.populations[3] == 0


@pytest.mark.parametrize("distance", [0, 1e-15, 1e-12, -1e-8, 1e-4])
@pytest.mark.parametrize("method", ["auto", "general"])
def test_exceptional_point(distance, method):
    assert_as_in_high_precision(between([[0, -0.5], [-0.5, 1e-20]], rate=(2.5 + distance, 0.5)), method)


@pytest.mark.parametrize("rate", [1e-10, 1.0, 1e8])
@pytest.mark.parametrize("dephasing", [0, 1e-10, 1e8, [0, 0, 1e8, 1e-10, 0]])
@pytest.mark.parametrize("width", [1, 5])
def test_extreme_rates(rate, dephasing, width):
    hamiltonian = np.triu(np.tril(random_hermitian(5, 0), width), -width)
    assert_as_in_high_precision(between(hamiltonian, rate=(rate, 0.5 * rate), dephasing=dephasing))


@pytest.mark.parametrize("dephasing", [0.0, 0.4])
@pytest.mark.parametrize("width", [1, 6])
def test_units_offsets_and_bias_do_not_matter(dephasing, width):
    hamiltonian = np.round(np.triu(np.tril(random_hermitian(6, 1), width), -width) * 2**20) / 2**20
    plain = lf.steady_state(between(hamiltonian, occupation=(1, 0), dephasing=dephasing))
    for unit, offset, occupation in [
        (1e-24, 0, (1, 0)),
        (1e12, 0, (1, 0)),
        (1, 15000, (1, 0)),
        (1, 0, (1e12, 0)),
        (1, 0, (1 + 1e-12, 1)),
    ]:
        system = between(
            unit * hamiltonian + offset * np.eye(6),
            0,
            -1,
            (0.7 * unit, 0.4 * unit),
            occupation,
            dephasing=dephasing * unit,
        )
        state, bias = lf.steady_state(system), occupation[0] - occupation[1]
        assert state.method == plain.method
        close(state.populations, occupation[1] + bias * plain.populations, 1e-11)
        close(
            [state.current("left"), state.current((2, 3))],
            unit * bias * np.array([plain.current("left"), plain.current((2, 3))]),
            1e-10,
        )


def test_strong_loss_keeps_the_digits_of_tiny_populations():
    reservoirs = {"in": lf.Reservoir(0, 1, 1), "loss": lf.Reservoir(range(30), 8.0, 0)}
    system = lf.System(lf.chain(30).hamiltonian, reservoirs, dephasing=0.1)
    exact = lf.steady_state(system, method="precise").populations
    assert exact[-1] < 1e-30
    close(lf.steady_state(system).populations, exact, 1e-8)


def test_an_impossible_tolerance_raises():
    with pytest.raises(lf.AccuracyError, match="rtol = 1e-17"):
        lf.steady_state(lf.chain(3, onsite=[0, 1, 2]), rtol=1e-17)


def test_extreme_rates_on_systems_too_large_for_high_precision():
    # Between sites that dephase at κ and sites that do not, particles hop at the rate J²/κ.
    state = lf.steady_state(lf.chain(121, dephasing=1e8 * (np.arange(121) % 2)), method="general")
    close(state.current("left"), 1 / (120 * 1e8), 1e-6)
    # Contacts at a large rate γ act as weak ones at J²/γ on the next column.
    strong = between(lf.lattice(10, 8, onsite=lf.anderson(80, 1, 0)), range(8), range(-8, 0), (1e8, 1e8))
    weak = between(strong.hamiltonian[8:-8, 8:-8], range(8), range(-8, 0), (1e-8, 1e-8))
    close(*(lf.steady_state(system, method="general").current("left") for system in (strong, weak)), 1e-6)


@pytest.mark.parametrize(("rate", "expected"), [(1e308, [1, 0.5, 0]), (1e-320, [0.5] * 3)])
def test_rates_at_the_ends_of_the_range_of_doubles(rate, expected):
    close(lf.steady_state(lf.chain(3, rate=rate)).populations, expected, atol=1e-300)


def test_a_bond_far_from_the_sources_of_a_lossy_chain():
    reservoirs = {"ends": lf.Reservoir([0, -1], 1, [1, 0.3]), "loss": lf.Reservoir(range(9), 300.0, 0)}
    assert_as_in_high_precision(lf.System(lf.chain(9).hamiltonian, reservoirs))


@pytest.mark.parametrize(("loss", "dephasing"), [(0.3, 0.0), (5.0, 0.0), (1.0, 0.1), (0.1, 0.5)])
def test_long_lossy_chains(loss, dephasing):
    def lossy(length):
        reservoirs = {"in": lf.Reservoir(0, 1, 1), "loss": lf.Reservoir(range(length), loss, 0)}
        return lf.System(lf.chain(length).hamiltonian, reservoirs, dephasing)

    state, short = lf.steady_state(lossy(1200), method="network"), lossy(30)
    close(
        lf.steady_state(short, method="network").populations, lf.steady_state(short, method="precise").populations, 1e-8
    )
    # Deep in the tail, each site still loses what its two bonds bring in.
    site = int(np.argmax(state.populations < 1e-60))
    spdm = state.spdm([site - 1, site, site + 1])
    close((spdm[1, 0] - spdm[2, 1]).imag, loss * state.populations[site], 1e-8)
