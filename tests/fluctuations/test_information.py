"""Entropies, mutual information and negativity."""

import math

import fock_information
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from oracles import between, close, random_hermitian
from quadratic_oracles import Fock

import lindflow as lf

ORDERS = (0.25, 0.5, 1, 2, math.inf)


def _of_one_fermion(n, order=1):
    if order == math.inf:
        return -math.log1p(-n)
    if order == 1:
        return -n * math.log(n) - (1 - n) * math.log1p(-n)
    return math.log1p(n**order + math.expm1(order * math.log1p(-n))) / (1 - order)


def _closed(length):
    return lf.chain(length, rate=0, statistics="fermion")


def test_an_open_quench_against_fock_space():
    system = between(3 * random_hermitian(4, 1), statistics="fermion")
    fock, filling = Fock(system), np.array([1, 0, 0.3, 1])
    start = np.diag(np.prod([abs(1 - n - (a.T @ a).diagonal()) for a, n in zip(fock.a, filling)], axis=0))
    exact = scipy.sparse.linalg.expm_multiply(1.7 * fock.generator, start.ravel() + 0j).reshape(start.shape)
    state = lf.evolve(system, [1.7], filling)[0]
    for order in ORDERS:
        parts = [fock_information.fermions_on(exact, fock.a, sites) for sites in ([3], [0, 1], [3, 0, 1])]
        first, second, both = (fock_information.entropy(part, order) for part in parts)
        close(lf.entropy(state, [-1, 0, 1], order), both)
        close(lf.mutual_information(state, 3, [0, 1], order), first + second - both)
    reversed_in_time = fock_information.fermions_on(exact, fock.a, [0, 2, 1, 3], 2)
    close(lf.negativity(state, [0, 2], [1, 3]), fock_information.log_trace_norm(reversed_in_time))


def test_jin_and_korepin():
    """J. Stat. Phys. 116, 79: a block of the infinite half-filled chain."""
    state = lf.evolve(_closed(100), [0], scipy.linalg.toeplitz(np.sinc(np.arange(100) / 2) / 2))[0]
    close(lf.entropy(state), 2.26112203, 3e-9)


@pytest.mark.parametrize("order", ORDERS)
def test_pure_states_give_zero(order):
    length = 120
    orbitals = np.linalg.eigh(random_hermitian(length, 0))[1][:, :50]
    for initial in (np.arange(length) % 2, lf.Orbitals(orbitals.T), orbitals @ orbitals.conj().T):
        for state in lf.evolve(_closed(length), [0, 30], initial):
            assert lf.entropy(state, order=order) == 0
    for filling in (0, 1):
        state = lf.steady_state(lf.chain(500, occupation=filling, dephasing=0.1, statistics="fermion"))
        assert lf.entropy(state, range(100), order) == lf.negativity(state, 0, 1) == 0


def test_the_two_parts_of_a_pure_state():
    """Most modes of a part are empty or full, so an order below 1 would see the roots of their rounding errors."""
    left, right = range(70), range(70, 160)
    state = lf.evolve(_closed(160), [25], np.arange(160) < 70)[0]
    close(lf.entropy(state, left, 0.5), [lf.entropy(state, right, 0.5), lf.negativity(state, left, right)])
    close(lf.mutual_information(state, left, right), 2 * lf.entropy(state, left))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("time", [1e-130, 1e-60, 1e-9, 1e-3, 1.0])
def test_the_start_of_a_quench(time, order):
    for initial in ([1, 0], lf.Orbitals([1, 0])):
        state = lf.evolve(_closed(2), [time], initial)[0]
        close(lf.entropy(state, 0, order), _of_one_fermion(math.sin(time / 2) ** 2, order))
    close(lf.negativity(state, 0, 1), math.log1p(math.sin(time)))


def test_a_long_chain_needs_only_its_light_cone():
    def entropy(length):
        state = lf.evolve(_closed(length), [20], np.arange(length) < length // 2)[0]
        return lf.entropy(state, range(length // 2 - 50, length // 2))

    close(entropy(100_000), entropy(100))


@pytest.mark.parametrize("gap", [2.0**-20, 2.0**-50])
def test_nearly_full_and_nearly_empty_steady_states(gap):
    """The middle of a uniform chain has the mean of the two occupations."""
    for occupation in ((0, gap), (1, 1 - gap)):
        state = lf.steady_state(lf.chain(400, occupation=occupation, statistics="fermion"))
        close(lf.entropy(state, 200), _of_one_fermion(gap / 2))


def test_mutual_information_at_a_tiny_bias():
    """To second order it is |ρ_ij|² / n(1 − n), and all but that of the entropies cancels."""
    bias = 2.0**-30
    state = lf.steady_state(lf.chain(8, occupation=(0.5 + bias, 0.5 - bias), statistics="fermion"))
    close(lf.mutual_information(state, 3, 4), 4 * (bias / 2) ** 2)
    close(lf.negativity(state, 3, 4), 4 * (bias / 2) ** 2)
    assert lf.mutual_information(state, 1, 6) == 0


def test_thermal_bosons():
    for n in (1e-200, 0.3, 1e12):
        state = lf.steady_state(lf.chain(3, occupation=n))
        von_neumann = 3 * (math.log1p(n) + n * math.log1p(1 / n))
        close([lf.entropy(state), lf.entropy(state, order=1 + 1e-13)], von_neumann)
        close(lf.entropy(state, order=2), 3 * math.log1p(2 * n))
    assert lf.negativity(lf.steady_state(lf.chain(3)), 0, 1) == lf.entropy(state, []) == 0


def test_dark_modes_count():
    system = lf.System(np.ones((3, 3)), {"bath": lf.Reservoir(0, 1, 0.5)}, statistics="fermion")
    for state in (lf.steady_state(system, 0.25), lf.evolve(system, [np.inf], 0.25)[0]):
        close(lf.entropy(state), 2 * math.log(2) + _of_one_fermion(0.25))


def test_a_value_beyond_reach_raises_and_atol_accepts_it():
    state = lf.evolve(_closed(20_000), [1e-5], np.arange(20_000) < 10_000)[0]
    with pytest.raises(lf.AccuracyError, match="atol"):
        lf.entropy(state, 9_999)
    close(lf.entropy(state, 9_999, atol=1e-11), _of_one_fermion(0.25e-10), 0, 1e-11)


def test_dephasing_is_refused():
    system = lf.chain(3, dephasing=0.1, statistics="fermion")
    run = lf.evolve(system, [0, 1], 0.5)
    close(lf.entropy(run[0]), 3 * math.log(2))
    for state in (run[1], lf.steady_state(system)):
        for call in (lf.entropy, lambda s: lf.mutual_information(s, 0, 1), lambda s: lf.negativity(s, 0, 1)):
            with pytest.raises(lf.NotGaussianError, match="Dephasing"):
                call(state)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: lf.entropy(s, [0, -3]), "site 0 stands twice in sites"),
        (lambda s: lf.entropy(s, [3]), "out of range"),
        (lambda s: lf.entropy(s, order=0), "order must be positive"),
        (lambda s: lf.entropy(s, order=math.nan), "order must be finite"),
        (lambda s: lf.entropy(s, atol=-1), "atol"),
        (lambda s: lf.entropy(s.system), "state must come from"),
        (lambda s: lf.negativity(s, [0, 1], [1, 2]), "site 1 stands twice in a and b"),
        (lambda s: lf.mutual_information(s, 0.5, 1), "a must be an integer"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(lf.ModelError, match=cause):
        call(lf.steady_state(lf.chain(3)))


def test_too_many_sites_are_refused_at_once():
    with pytest.raises(lf.TooLargeError, match="fewer sites"):
        lf.entropy(lf.steady_state(lf.chain(1_000_000)))
