import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
from oracles import between, close, random_hermitian

import lindflow as lf
from lindflow import _limits
from lindflow._fluctuations.trajectories import legs
from lindflow._kernels.stepping.trajectories import advance


def populations(amplitudes):
    return np.abs(amplitudes) ** 2 - 1


def scores(values, expected):
    """The deviations of the means, in sampling errors."""
    return np.abs(values.mean(axis=0) - expected) / values.std(axis=0) * len(values) ** 0.5


def in_fock_space(system, most, interaction):
    """The stationary SPDM with at most so many particles. ρ has no entries between different numbers of them."""
    hamiltonian, jumps, a = lf.to_qutip(system, most + 1, interaction=interaction)
    numbers = sum(each.dag() * each for each in a).diag().real.round()
    kept = np.flatnonzero(numbers <= most)

    def cut(operator):
        return scipy.sparse.csr_array(operator.to("csr").data_as("csr_matrix"))[kept][:, kept]

    jumps, one = [cut(jump) for jump in jumps], scipy.sparse.eye_array(len(kept))
    drift = -1j * cut(hamiltonian) - sum(jump.conj().T @ jump for jump in jumps) / 2
    pairs = [(drift, one), (one, drift), *zip(jumps, jumps)]
    entries = np.flatnonzero(numbers[kept, None] == numbers[kept])
    matrix = sum(scipy.sparse.kron(left, right.conj(), "csr")[entries][:, entries] for left, right in pairs).tocsc()
    rho = np.zeros((len(kept), len(kept)), complex)
    rho.flat[entries] = np.append(1, scipy.sparse.linalg.spsolve(matrix[1:, 1:], -matrix[1:, [0]].toarray()))
    return np.array([[(cut(j.dag() * i) @ rho).trace() for j in a] for i in a]) / rho.trace()


def test_it_converges_to_fock_space_at_fixed_mean_field():
    pytest.importorskip("qutip")
    errors = []
    for occupation, most in ((0.25, 8), (1.0, 18), (3.0, 36)):
        system, strength = lf.chain(2, rate=1.0, occupation=(occupation, 0)), 2 / occupation
        exact = in_fock_space(system, most, strength)[1, 1].real  # also the current, since the rate is 1
        paths = lf.sample(system, 10_000, seed=0, times=np.arange(15, 75, 1.5), interaction=strength).paths
        errors.append(abs(populations(paths[..., 1]).mean() / exact - 1))
        assert lf.steady_state(system).populations[1] > 1.5 * exact  # so there is something to get right
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < 0.02


def test_signs_sites_and_dephasing_agree_with_fock_space():
    pytest.importorskip("qutip")
    system, strengths = lf.chain(2, rate=1.0, occupation=(2, 0.5), onsite=[0, 1], dephasing=[0.3, 0]), [0.25, -0.1]
    a = lf.sample(system, 40_000, seed=1, interaction=strengths).amplitudes
    products, exact = a[:, :, None] * a[:, None].conj() - np.eye(2), in_fock_space(system, 26, strengths)
    assert scores(products, exact).max() < 3.5
    assert scores(products, lf.steady_state(system).spdm()).max() > 15


def test_the_qutip_hamiltonian_counts_pairs():
    pytest.importorskip("qutip")
    free, full = (lf.to_qutip(lf.chain(2), 4, interaction=each)[0].full() for each in (0, [2.0, -3.0]))
    pairs = np.array([0, 0, 1, 3])
    assert np.allclose(full - free, np.diag(np.add.outer(2 * pairs, -3 * pairs).ravel()), rtol=0, atol=1e-14)


@pytest.mark.parametrize("dephasing", [0.0, 0.5])
def test_a_vanishing_interaction_gives_the_exact_evolution(dephasing):
    system = between(random_hermitian(4, 1) + 50 * np.eye(4), [0, 1], occupation=(9, 0), dephasing=dephasing)
    samples = lf.sample(system, 20_001, seed=2, times=[0, 0.4, 3, 3], interaction=1e-9)
    for a, state in zip(samples.paths.swapaxes(0, 1), lf.evolve(system, samples.times)):
        assert scores(a[:, :, None] * a[:, None].conj(), state.spdm() + np.eye(4)).max() < 4
    assert (samples.paths[:, 2:] == samples.amplitudes[:, None]).all()


@pytest.mark.parametrize("occupation", [0, 20])
def test_equal_reservoirs_give_the_thermal_state_for_any_interaction(occupation):
    a = lf.sample(lf.chain(3, occupation=(occupation, occupation)), 2000, seed=3, interaction=0.05).amplitudes
    for values in np.abs(a.T) ** 2 / (occupation + 1):
        assert scipy.stats.kstest(values, "expon").pvalue > 0.003


@pytest.mark.parametrize("strength", [1e-4, 1e-3, 0.3])
def test_the_turn_is_exact_for_any_angle(strength):
    start = legs.normals(np.random.default_rng(0), 19, 2) * 10
    moved, twists = start.copy(), np.array([strength, -strength / 3])
    advance(moved, (np.array([0, 1, 2, 2, 2]), np.arange(2), np.ones(2)), 0, np.zeros(2), twists, 3, np.uint64(0))
    close(moved, start * np.exp(-3j * twists * (np.abs(start) ** 2 - 1)), 1e-6)


@pytest.mark.parametrize(("strength", "dephasing", "time"), [(0.01, 0, 10), (-0.05, 1, 4), (0.3, 0, 2)])
def test_the_bias_of_the_step_is_below_the_sampling_error(monkeypatch, strength, dephasing, time):
    """The step for 512 samples against a third of it, each with enough samples to resolve a tenth of their error."""
    system, longest = lf.chain(2, rate=0.5, occupation=(100, 1), dephasing=dephasing), legs.longest_step

    def observed(parts):
        monkeypatch.setattr(legs, "longest_step", lambda equation, _, *rest: longest(equation, 512, *rest) / parts)
        samples = lf.sample(system, 100_000, time, parts, interaction=strength)
        return np.column_stack([populations(samples.amplitudes), samples.current((0, 1))])

    coarse, fine = observed(1), observed(3)
    assert (np.abs(coarse.mean(axis=0) - fine.mean(axis=0)) < 0.5 * fine.std(axis=0) / 512**0.5).all()


def test_a_site_that_fills_slowly_is_waited_for():
    system = lf.System(
        [[0, 0.5, 0.05], [0.5, 0, 0], [0.05, 0, 0]], {"a": lf.Reservoir(0, 1, 10), "b": lf.Reservoir(1, 1, 2)}
    )
    samples = lf.sample(system, 1000, seed=4, interaction=1e-9)
    exact = lf.steady_state(system).populations
    assert (exact - lf.evolve(system, [samples.time]).populations[0] < 0.25 * (exact + 1) / 1000**0.5).all()
    assert scores(populations(samples.amplitudes), exact).max() < 3.5


def test_a_settled_chain_carries_one_current():
    samples = lf.sample(lf.chain(6, rate=0.5, occupation=(100, 1)), 2000, seed=5, interaction=0.01)
    drained = -samples.current("right")
    for link in ["left", *((j, j + 1) for j in range(5))]:
        assert scores(samples.current(link) - drained, 0) < 3.5
    assert drained.mean() < 0.6 * lf.paper.current(6, rate=0.5, occupation=(100, 1))


def test_interaction_empties_the_dark_modes_that_it_touches():
    system = lf.System(lf.chain(3).hamiltonian, {"middle": lf.Reservoir(1, 1, 10)})
    assert scores(populations(lf.sample(system, 600, seed=6, interaction=0.05).amplitudes), 10).max() < 3.5
    with pytest.raises(lf.NotUniqueError, match="give a time"):
        lf.sample(system, 10, interaction=[0, 0.05, 0])


def test_trajectories_that_do_not_settle_raise(monkeypatch):
    with pytest.raises(lf.TooLargeError, match="cannot settle sooner"):
        lf.sample(lf.chain(3, rate=1e-12), 10, interaction=1)
    monkeypatch.setattr(_limits, "LONGEST_SECONDS", 5.0)
    with pytest.raises(lf.TooLargeError, match="have not settled"):
        lf.sample(lf.chain(5, occupation=(100, 1)), 10, seed=0, interaction=1)


def test_the_summary_says_when_it_is_approximate():
    samples = lf.sample(lf.chain(2), 3, 1.0, 0, interaction=[0.5, 0])
    assert samples.amplitudes.shape == (3, 2)
    assert samples.interaction.tolist() == [0.5, 0]
    assert all(words in repr(samples) for words in ("approximate", "truncated Wigner", "many particles"))
    assert "approximate" not in repr(lf.sample(lf.chain(2), 3, 1.0, 0, interaction=[0, 0]))


def test_a_closed_system_stays_empty():
    a = lf.sample(lf.System(lf.chain(3).hamiltonian, {}), 4000, 5.0, 7, interaction=0.5).amplitudes
    assert scores(populations(a), 0).max() < 3.5


@pytest.mark.parametrize("call", [lf.sample, lf.to_qutip])
def test_bad_interactions_are_refused(call):
    for interaction in ([1, 2], np.nan, 1j, "strong", np.eye(3)):
        with pytest.raises(lf.ModelError, match="interaction must"):
            call(lf.chain(3), 2, interaction=interaction)
    with pytest.raises(lf.ModelError, match=r"[Ff]ermions"):
        call(lf.chain(3, statistics="fermion"), 2, interaction=1)


@pytest.mark.parametrize("time", [1.0, None])
def test_an_enormous_interaction_is_refused(time):
    with pytest.raises(lf.TooLargeError, match="hours"):
        lf.sample(lf.chain(3), 10, time, interaction=1e308)
