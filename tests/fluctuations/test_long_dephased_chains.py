"""The closed forms and the band of the pair matrix, against the few-particle equations and against physics."""

import itertools
import re

import numpy as np
import pytest
from counting_oracle import WideFock
from oracles import between, close

import lindflow as lf
from lindflow._fluctuations.many_body import damped_chain, hierarchy, routes, uniform_chain

BOTH = pytest.mark.parametrize("statistics", ["fermion", "boson"])
CHAIN = {"J": -1.3, "rate": (0.7, 0.4), "occupation": (0.2, 0.9), "dephasing": 0.6}


@pytest.fixture
def both_ways(monkeypatch):
    """The answer of a short cut with the few-particle equations ruled out, and their answer."""

    def ask(build, question):
        with monkeypatch.context() as patch:
            patch.setattr(hierarchy, "Hierarchy", None)
            patch.setattr(routes, "_LOADING_SECONDS", -np.inf)
            found = question(build())
        with monkeypatch.context() as patch:
            patch.setattr(uniform_chain, "circuit_if_closed", lambda network: None)
            patch.setattr(damped_chain, "applies", lambda network: False)
            return found, question(build())

    return ask


def shuffled(size, statistics, spread):
    """A chain with its sites out of order and with phases on its bonds. Without a spread it is uniform."""
    rng = np.random.default_rng(size)
    hoppings = 0.5 * (1 + spread * rng.random(size - 1)) * 1j ** rng.integers(4, size=size - 1)
    upper, order = np.diag(hoppings, 1), rng.permutation(size)
    hamiltonian = (upper + upper.conj().T + np.diag(3 + 2 * spread * rng.random(size)))[np.ix_(order, order)]
    left, right = np.argsort(order)[[0, -1]].tolist()
    return between(hamiltonian, left, right, dephasing=0.6 + spread * rng.random(size), statistics=statistics)


def disordered(length, dephasing, statistics="boson", **options):
    return lf.chain(length, onsite=lf.anderson(length, 1, 0), dephasing=dephasing, statistics=statistics, **options)


def four_point_functions(system):
    state, pairs = lf.steady_state(system), list(itertools.combinations_with_replacement(range(system.size), 2))
    bonds = np.argwhere(np.triu(system.hamiltonian, 1)).tolist()
    links = ["left", "right", *map(tuple, bonds)]
    moments = [lf.moment(state, a, b) for a, b in itertools.product(pairs, pairs[::2])]
    moments += [lf.moment(state, a, a, "antinormal") for a in pairs]
    return moments + [lf.current_correlation(state, a, b) for a, b in itertools.combinations_with_replacement(links, 2)]


@pytest.mark.parametrize("length", [1, 2, 3, 4])
@pytest.mark.parametrize("options", [CHAIN, {"rate": (1e7, 1e-3), "dephasing": 1e-9}, {"dephasing": 1e9}])
def test_the_noise_against_fock_space(length, options):
    system = lf.chain(length, **options, statistics="fermion")
    exact = WideFock(system, "right").cumulants(3)
    close(lf.paper.fermion_noise(length, **options), exact[1], 1e-13)
    close(lf.cumulants(system, "right", 3), exact, 1e-8)


@pytest.mark.parametrize("name", ["left", "right"])
def test_three_cumulants_of_a_uniform_chain(both_ways, name):
    close(*both_ways(lambda: shuffled(8, "fermion", 0), lambda system: lf.cumulants(system, name, 3)), 1e-9)


def test_moments_of_a_uniform_chain(both_ways):
    def question(system):
        state, sets = lf.steady_state(system), list(itertools.combinations(range(6), 3))
        return four_point_functions(system) + [lf.moment(state, a, b) for a, b in itertools.product(sets, repeat=2)]

    close(*both_ways(lambda: shuffled(6, "fermion", 0), question), 1e-9, 1e-14)


@pytest.mark.parametrize("length", [1, 2, 3, 7])
def test_density_correlations(monkeypatch, length):
    monkeypatch.setattr(uniform_chain, "circuit_if_closed", lambda network: None)
    state = lf.steady_state(lf.chain(length, **CHAIN, statistics="fermion"))
    n = state.populations
    pairs = np.array([[lf.moment(state, [i, j], [j, i]).real for j in range(length)] for i in range(length)])
    close(lf.paper.fermion_density_correlations(length, **CHAIN), pairs + np.diag(n) - np.outer(n, n), 1e-9)


def test_a_long_chain_is_an_exclusion_process():
    length = 10**6
    system = lf.chain(length, dephasing=1.0, statistics="fermion")
    current, noise = lf.cumulants(system, "left")
    close(noise / current, 1 / 3, 2e-6)
    state, (i, j) = lf.steady_state(system), (length // 4, length // 2)
    covariance = lf.moment(state, [i, j], [j, i]).real - state.populations[[i, j]].prod()
    close(covariance, -0.25 * (1 - 0.5) / length, 1e-5)
    assert lf.current_correlation(state, "left", "right") < 0
    found = [lf.cumulants(lf.chain(size, dephasing=2.0, statistics="fermion"), "left", 3) for size in (50, 100)]
    short, long = (third / current for current, _, third in found)
    close(2 * long - short, 1 / 15, 2e-3)


def test_the_closed_forms_refuse_occupations_above_one():
    for function in (lf.paper.fermion_noise, lf.paper.fermion_density_correlations):
        with pytest.raises(lf.ModelError, match="at most 1"):
            function(4, occupation=(2, 0))


@BOTH
def test_the_band_gives_the_noise(both_ways, statistics):
    def question(system):
        return [*lf.cumulants(system, "right"), *lf.noise_spectrum(system, "left", [0.01, -0.7])]

    close(*both_ways(lambda: shuffled(14, statistics, 0.5), question), 1e-8)


@BOTH
def test_the_band_with_reservoirs_inside_the_chain(both_ways, statistics):
    def build():
        system = disordered(9, 1.0, statistics)
        return system.replace(reservoirs={**system.reservoirs, "probe": lf.Reservoir([0, 4], [0.2, 0.5], [0.3, 0.8])})

    close(*both_ways(build, lambda system: [lf.cumulants(system, name) for name in system.reservoirs]), 1e-8)


@BOTH
def test_the_band_gives_moments_and_correlations(both_ways, statistics):
    close(*both_ways(lambda: shuffled(6, statistics, 0.5), four_point_functions), 1e-8, 1e-9)


def test_the_band_against_the_closed_form(monkeypatch):
    monkeypatch.setattr(uniform_chain, "circuit_if_closed", lambda network: None)
    system = lf.chain(90, **CHAIN, statistics="fermion")
    close(lf.cumulants(system, "left")[1], lf.paper.fermion_noise(90, **CHAIN), 1e-8)


def test_long_disordered_chains_of_bosons():
    left, right = (lf.cumulants(disordered(120, 2.0), name) for name in ("left", "right"))
    close(left, right * [-1, 1], 1e-8)
    close(left[1] / left[0], 5 / 3, 3e-3)  # 1 + 2n̄/3 in a diffusive wire
    close(lf.cumulants(disordered(120, 2.0), "left", rtol=1e-11), left, 1e-8)


def test_equilibrium_noise_follows_from_the_conductance():
    conductance = lf.steady_state(disordered(80, 2.0)).current("left")
    close(lf.cumulants(disordered(80, 2.0, occupation=(3, 3)), "left"), [0, 2 * 3 * 4 * conductance], 1e-8)


@pytest.mark.parametrize(
    ("dephasing", "statistics", "order"), [(1.0, "boson", 2), (1e-3, "boson", 2), (1.0, "fermion", 3)]
)
def test_a_refusal_names_a_size_that_is_let_through(monkeypatch, dephasing, statistics, order):
    def started(*arguments):
        raise InterruptedError

    with pytest.raises(lf.TooLargeError, match="at most") as refusal:
        lf.cumulants(lf.chain(10**5, dephasing=dephasing, statistics=statistics), "left", order)
    most = int(re.findall(r"at most ([\d,]+) sites", str(refusal.value))[0].replace(",", ""))
    monkeypatch.setattr(routes, "DampedChain", started)
    monkeypatch.setattr(uniform_chain, "OneBodyEquation", started)
    with pytest.raises(InterruptedError):
        lf.cumulants(lf.chain(round(0.95 * most), dephasing=dephasing, statistics=statistics), "left", order)


@BOTH
def test_high_orders_come_from_fock_space(both_ways, statistics):
    size = 4 if statistics == "fermion" else 2
    close(*both_ways(lambda: shuffled(size, statistics, 0.5), lambda system: lf.cumulants(system, "left", 12)), 1e-8)


def test_small_moments_beside_the_drain(monkeypatch):
    def question():
        state = lf.steady_state(lf.chain(70, rate=30, dephasing=4.0, statistics="fermion"))
        return lf.moment(state, [68, 69], [69, 68]), lf.current_correlation(state, "right", (67, 68))

    exact = question()
    monkeypatch.setattr(uniform_chain, "circuit_if_closed", lambda network: None)
    close(question(), exact, 1e-8)
