"""Moments, phase space, currents and entropies with collective baths, gain, a pump and pairing."""

import itertools
import math
import random
from functools import cache, reduce

import fock_information
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from oracles import close, dense
from quadratic_oracles import Fock, random_system

import lindflow as lf
from lindflow._fluctuations.trajectories.symbols import current_symbol


def _subsets(*terms):
    return [chosen for count in range(1, len(terms) + 1) for chosen in itertools.combinations(terms, count)]


FERMIONS = [("fermion", terms) for terms in _subsets("modes", "matrix", "gain", "pairing")]
BOSONS = [("boson", terms) for terms in _subsets("modes", "matrix", "gain", "pump", "pairing")]


def over(systems):
    return pytest.mark.parametrize(("statistics", "terms"), systems, ids=["+".join((s, *t)) for s, t in systems])


def _in_fock_space(system, most):
    fock = Fock(system, most)
    size = len(fock.H)
    matrix = fock.generator + scipy.sparse.csr_array(([1.0], ([0], [0])), shape=fock.generator.shape)
    exact = scipy.sparse.linalg.spsolve(matrix.tocsc(), np.eye(size**2, 1)[:, 0]).reshape(size, size)
    return lf.steady_state(system), fock, exact / exact.trace()


@cache
def _solved(statistics, terms):
    if statistics == "fermion":
        return _in_fock_space(random_system(terms, statistics, 3, len(terms)), 1)
    return _in_fock_space(random_system(terms, statistics, 2, len(terms), strength=0.01), 7)


def _current(fock, system, link):
    """The operator whose mean is dN/dt through a link; for a bond, what arrives on its second site."""
    if isinstance(link, str):
        return (fock.parts[link].conj().T @ fock.number.ravel()).reshape(fock.number.shape)
    i, j = link
    forwards = -1j * dense(system.hamiltonian)[j, i] * fock.a[j].T @ fock.a[i]
    return forwards + forwards.conj().T


def _moment(fock, exact, create, annihilate, order):
    raised, lowered = [fock.a[j].T for j in create], [fock.a[j] for j in annihilate]
    return np.trace(reduce(np.matmul, raised + lowered if order == "normal" else lowered + raised, exact))


@over(FERMIONS + BOSONS)
def test_moments_and_correlations(statistics, terms):
    state, fock, exact = _solved(statistics, terms)
    words = [(), (0,), (1,), (1, 0), (1, 1), *[(2, 0), (0, 2, 1)] * (statistics == "fermion")]
    questions = [*itertools.product(words, words, ("normal", "antinormal"))]
    is_thorough = len(terms) == 4 + (statistics == "boson") or terms == ("pairing",)
    for create, annihilate, order in questions if is_thorough else random.Random(str(terms)).sample(questions, 10):
        slack = 1e-12 if order == "normal" else 1e-10
        close(lf.moment(state, create, annihilate, order), _moment(fock, exact, create, annihilate, order), 1e-6, slack)
    links = {link: _current(fock, state.system, link) for link in [*fock.parts, (0, 1)]}
    for (first, a), (second, b) in itertools.combinations_with_replacement(links.items(), 2):
        close(lf.current_correlation(state, first, second), np.trace(exact @ a @ b).real, 1e-7, 1e-11)


@over(BOSONS)
def test_phase_space(statistics, terms):
    state, fock, exact = _solved(statistics, terms)
    alpha = np.array([0.4 - 0.3j, 0.2 + 0.5j])
    up, down = (scipy.linalg.expm(sign * np.tensordot(alpha, fock.a.transpose(0, 2, 1), 1)) for sign in (1, -1))
    normal = np.trace(exact @ up @ down.conj().T)
    for order, vacuum in (("normal", 0), ("symmetric", 0.5), ("antinormal", 1)):
        close(lf.characteristic_function(state, alpha, order), normal * math.exp(-vacuum * 0.54), 1e-9)
    close(lf.husimi(state, alpha), (up[:, 0].conj() @ exact @ up[:, 0]).real * math.exp(-0.54) / math.pi**2, 1e-9)


@over([(statistics, terms) for statistics, terms in FERMIONS + BOSONS if not {"pump", "pairing"} & {*terms}])
def test_measured_laws(statistics, terms):
    state, fock, exact = _solved(statistics, terms)
    inner = fock.number.diagonal() < 6.5  # a gain is cut off in the highest states
    for link in [*fock.parts, (0, 1)]:
        values, vectors = np.linalg.eigh(_current(fock, state.system, link)[np.ix_(inner, inner)])
        weights = np.einsum("ak,ab,bk->k", vectors.conj(), exact[np.ix_(inner, inner)], vectors).real
        law = lf.current_distribution(state, link, "measured")
        close(law.pmf(values), np.isclose(values[:, None], values, 0, 1e-11) @ weights, 0, 1e-11)
        close(law.var(), weights @ values**2 - (weights @ values) ** 2, 1e-8)


@pytest.mark.parametrize("link", ["modes", "matrix", "gain", "gains", (0, 2)])
def test_husimi_laws_against_draws_and_moments(link):
    system = random_system(("modes", "matrix", "gain"), "boson", 3, 4)
    system = system.replace(reservoirs={**system.reservoirs, "gains": lf.Gain([2, 0], [0.1, 0.03])})
    state, rng = lf.steady_state(system), np.random.default_rng(1)
    law = lf.current_distribution(state, link)
    noise = (rng.normal(size=(40_000, 3)) + 1j * rng.normal(size=(40_000, 3))) / math.sqrt(2)
    draws = current_symbol(system, link, noise @ np.linalg.cholesky(state.spdm() + np.eye(3)).T)
    levels = np.array([0.05, 0.5, 0.9])
    close((draws[:, None] < law.ppf(levels)).mean(axis=0), levels, 0, 0.01)
    close((law.rvs(40_000, 2)[:, None] < law.ppf(levels)).mean(axis=0), levels, 0, 0.01)
    close(law.sf(law.ppf(levels)), 1 - levels)
    x = np.linspace(*law.ppf([1e-12, 1 - 1e-12]), 4001)
    mean, square = (scipy.integrate.trapezoid(x**k * law.pdf(x), x) for k in (1, 2))
    close([mean, square - mean**2], [state.current(link), law.var()], 1e-3, 1e-4)
    assert (law.support()[0] == 0) == (link in ("gain", "gains"))


@over(FERMIONS)
def test_information_of_fermions(statistics, terms):
    state, fock, exact = _solved(statistics, terms)
    parts = {sites: fock_information.fermions_on(exact, fock.a, [*sites]) for sites in [(2,), (0,), (2, 0), (0, 1, 2)]}
    for (sites, part), order in itertools.product(parts.items(), (0.5, 1, 2, math.inf)):
        close(lf.entropy(state, sites, order), fock_information.entropy(part, order))
    first, second, both, _ = map(fock_information.entropy, parts.values())
    close(lf.mutual_information(state, 2, 0), first + second - both, 1e-8)
    for a, b in (([2], [0]), ([1], [2, 0]), ([2, 0], [1])):
        reversed_in_time = fock_information.fermions_on(exact, fock.a, a + b, len(a))
        close(lf.negativity(state, a, b), fock_information.log_trace_norm(reversed_in_time), 1e-8)


@over(BOSONS)
def test_information_of_bosons(statistics, terms):
    state, fock, exact = _solved(statistics, terms)
    tensor = fock_information.two_bosons(exact, fock.a)
    parts = {(0,): np.einsum("abcb->ac", tensor), (1,): np.einsum("abac->bc", tensor), (0, 1): exact}
    for (sites, part), order in itertools.product(parts.items(), (1, 2, math.inf)):
        close(lf.entropy(state, sites, order), fock_information.entropy(part, order), 1e-8)
    first, second, both = map(fock_information.entropy, parts.values())
    close(lf.mutual_information(state, 0, 1), first + second - both, 1e-7, 1e-12)
    transposed = tensor.transpose(2, 1, 0, 3).reshape(64, 64)
    close(lf.negativity(state, 0, 1), fock_information.log_trace_norm(transposed), 0, 1e-7)


def _cavity(pairing, pump=None, occupation=0.0, detuning=0.0):
    return lf.System([[detuning]], {"loss": lf.Reservoir(0, 1, occupation)}, pump=pump, pairing=[[pairing]])


def test_high_moments_of_a_bright_squeezed_cavity():
    state, fock, exact = _in_fock_space(_cavity(0.1 + 0.15j, 0.5 - 0.2j, 0.1, 0.3), 60)
    for raised, lowered, order in itertools.product((0, 3, 6), (1, 6), ("normal", "antinormal")):
        words = [0] * raised, [0] * lowered, order
        close(lf.moment(state, *words), _moment(fock, exact, *words), 1e-8)


def test_hafnian_of_many_sites():
    """Sites that are not coupled give a product. This one is large enough for the compiled recurrence."""
    pumps, pairings = 0.1 * np.arange(1, 8) * (1 + 1j), 0.05j * np.arange(1, 8)
    system = lf.System(np.zeros((7, 7)), {"loss": lf.Reservoir(range(7), 1, 0)}, pump=pumps, pairing=np.diag(pairings))
    state = lf.steady_state(system)
    close(lf.moment(state, range(7), range(7)), state.populations.prod())
    with pytest.raises(lf.TooLargeError, match="hafnian"):
        lf.moment(state, [*range(7)] * 3, [*range(7)] * 3)


def test_photon_blockade_by_interference():
    """Where ⟨a⟩² = −⟨δa²⟩, the leading terms of ⟨a†²a²⟩ cancel: twelve digits of them here."""
    strength = 1e-12
    state = lf.steady_state(_cavity(1j * strength, math.sqrt(strength) / 2))
    close(lf.moment(state, [0, 0], [0, 0]), 8 * strength**3, 1e-5)


def test_two_mode_squeezing():
    def squeezed(strength, occupation=0.0):
        baths = {"loss": lf.Reservoir([0, 1], 1, occupation)}
        return lf.steady_state(lf.System(np.zeros((2, 2)), baths, pairing=[[0, strength], [strength, 0]]))

    for strength in (0.15, 1e-30, 0.5 - 1e-9):
        close(lf.negativity(squeezed(strength), 0, 1), math.log1p(2 * strength))
    close(lf.negativity(squeezed(0.125, 0.125 - 2.0**-40), 0, 1), -math.log1p(-(2.0**-39) / 1.25))
    assert lf.negativity(squeezed(0.125, 0.125), 0, 1) == lf.negativity(squeezed(0.125, 0.2), 0, 1) == 0


@pytest.mark.parametrize("order", [0.25, 1, 2])
def test_pure_steady_states(order):
    coherent = lf.chain(40, occupation=0).replace(pump=np.eye(40)[0] * 1e3)
    assert lf.entropy(lf.steady_state(coherent), order=order) == 0
    # The mode (1, −i) is pumped by nothing, and the mode (1, i) is filled: one fermion in one orbital.
    baths = {"in": lf.Gain([0, 1], 1, modes=[1, 1j]), "out": lf.Reservoir([0, 1], 1, 0, modes=[1, -1j])}
    state = lf.steady_state(lf.System(np.zeros((2, 2)), baths, statistics="fermion"))
    assert lf.entropy(state, order=order) == 0
    close([lf.entropy(state, 0, order), lf.negativity(state, 0, 1)], math.log(2))


def test_a_collective_mode_that_is_nearly_empty():
    """Its sites are well filled, so all but 1e-20 of their moments cancels."""
    baths = {"in": lf.Reservoir([0, 1], 1, 1, modes=[3, -1]), "out": lf.Reservoir([0, 1], 0.1, 1e-20, modes=[1, 3])}
    state = lf.steady_state(lf.System(np.zeros((2, 2)), baths))
    close(lf.current_correlation(state, "out", "out"), 1e-20)
    law = lf.current_distribution(state, "out", "measured")
    close([law.var(), law.pmf(-1)], 1e-20)


def test_what_is_not_supported_names_the_term():
    for terms, statistics, name in ((["pump"], "boson", "a pump"), (["pairing"], "fermion", "pairing")):
        state = lf.steady_state(random_system(terms, statistics, 2, 0))
        with pytest.raises(lf.ModelError, match=f"cannot treat {name}.*current_correlation"):
            lf.current_distribution(state, (0, 1), "measured")
    for term in ("modes", "gain", "pump", "pairing"):
        state = lf.steady_state(random_system([term, "dephasing"], "boson", 2, 0))
        for call in (lambda s: lf.moment(s, [0, 1], [1, 0]), lambda s: lf.current_correlation(s, (0, 1), "all")):
            if term in ("pump", "pairing"):
                with pytest.raises(lf.ModelError, match="with dephasing cannot treat"):
                    call(state)
        for call in (lf.entropy, lambda s: lf.husimi(s, [0, 0])):
            with pytest.raises(lf.NotGaussianError, match="Dephasing"):
                call(state)


def test_a_dark_state_of_a_collective_bath():
    """Half of an excitation on one of two emitters stays, in their antisymmetric mode."""
    system = lf.System(np.zeros((2, 2)), {"shared": lf.Reservoir([0, 1], 1, 0, modes=[1, 1])}, statistics="fermion")
    state = lf.steady_state(system, initial=[1, 0])
    close([lf.entropy(state), lf.negativity(state, 0, 1)], [math.log(2), math.log((1 + math.sqrt(2)) / 2)], 1e-8)
    assert lf.entropy(lf.steady_state(system, lf.Orbitals(np.array([1, -1]) / math.sqrt(2)))) == 0
