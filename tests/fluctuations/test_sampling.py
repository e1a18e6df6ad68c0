import numpy as np
import pytest
import scipy.stats
from oracles import between, close, random_hermitian

import lindflow as lf
from lindflow._kernels.stepping.trajectories import fill_normal
from lindflow._kernels.threads import thread_limit


def assert_covariance(amplitudes, spdm):
    products = amplitudes[:, :, None] * amplitudes[:, None, :].conj()
    sampling_error = products.std(axis=0) / len(amplitudes) ** 0.5
    assert (np.abs(products.mean(axis=0) - spdm - np.eye(len(spdm))) < 4 * sampling_error).all()


@pytest.mark.parametrize(
    "system", [lf.chain(4, rate=0.5, occupation=(100, 1)), between(random_hermitian(4, 0), [0, 1], occupation=(5, 0))]
)
def test_samples_follow_the_exact_laws(system):
    state, samples = lf.steady_state(system), lf.sample(system, 3000, seed=1)
    for link in ["left", (0, 1), (1, 2), (3, 2), "right"]:
        assert scipy.stats.kstest(samples.current(link), lf.current_distribution(state, link).cdf).pvalue > 0.005


@pytest.mark.parametrize("dephasing", [0.0, 0.5, [0, 3, 0, 0.1]])
def test_paths_follow_the_spdm_equation(dephasing):
    system = between(random_hermitian(4, 1) + 50 * np.eye(4), occupation=(9, 1), dephasing=dephasing)
    samples = lf.sample(system, 20_001, seed=2, times=[0, 0.4, 3])
    for k, state in enumerate(lf.evolve(system, samples.times)):
        assert_covariance(samples.paths[:, k], state.spdm())
    assert (samples.current("left", along_paths=True)[:, -1] == samples.current("left")).all()


def test_dephased_samples_have_the_exact_first_and_second_moments():
    system = lf.chain(3, rate=0.5, occupation=(10, 1), dephasing=1.0)
    state, samples = lf.steady_state(system), lf.sample(system, 40_000, seed=3)
    assert_covariance(samples.amplitudes, state.spdm())
    squares = samples.current((0, 1)) ** 2
    exact = lf.current_correlation(state, (0, 1), (0, 1)) + (state.populations[:2].sum() + 2) / 4
    assert abs(squares.mean() - exact) < 3 * squares.std() / 200


def test_a_long_chain_settles():
    populations = (abs(lf.sample(lf.chain(200, occupation=(100, 1)), 2000, seed=4).amplitudes) ** 2).mean(axis=0) - 1
    close(populations[1:-1].mean(), 50.5, 0.01)


@pytest.mark.parametrize(("dephasing", "interaction"), [(0.0, 0.0), (0.3, 0.0), (0.0, 0.2)])
def test_a_seed_gives_the_same_samples_on_any_number_of_threads(dephasing, interaction):
    def run(threads, seed=5):
        token = thread_limit.set(threads)
        try:
            return lf.sample(lf.chain(40, dephasing=dephasing), 6000, 1.0, seed, interaction=interaction).amplitudes
        finally:
            thread_limit.reset(token)

    assert (run(1) == run(3)).all()
    assert (run(1) != run(1, seed=6)).all()


def test_the_kernels_normal_numbers():
    first, second = np.empty((2, 400_000))
    fill_normal(np.uint64(12345), first, second)
    for values in (first, second, (first + second) / 2**0.5, (first[1:] - first[:-1])[::2] / 2**0.5):
        assert scipy.stats.kstest(values, "norm").pvalue > 0.005
    close([np.mean(first**2), np.mean(second**4), np.mean(first**2 * second**2)], [1, 3, 1], 0.015)


def test_hopeless_requests_are_refused():
    with pytest.raises(lf.NotUniqueError, match="give a time"):
        lf.sample(between(lf.lattice(3, 3)), 10)
    with pytest.raises(lf.AccuracyError, match="shorter time"):
        lf.sample(lf.chain(60, onsite=lf.anderson(60, 10, 0)), 10)
    with pytest.raises(lf.TooLargeError, match="hours"):
        lf.sample(lf.chain(3, dephasing=1), 10**6, 1e7)
