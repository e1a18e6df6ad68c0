"""θ(s) and the rate function with dephasing, and for long systems without."""

import itertools
import math

import numpy as np
import pytest
import qutip
import scipy.sparse.linalg
from oracles import between, close, random_hermitian

import lindflow as lf
from lindflow._fluctuations.counting import fock, riccati_spectrum
from lindflow._fluctuations.counting.cumulants import Counter
from lindflow._fluctuations.counting.legendre import Legendre
from lindflow._fluctuations.counting.tilted import eigenvalue

BOTH = pytest.mark.parametrize("statistics", ["fermion", "boson"])


def chain(length, statistics="fermion", disorder=0.5, rate=(0.7, 0.4), occupation=(0.9, 0.2), dephasing=0.0):
    onsite = lf.anderson(length, disorder, 0)
    return lf.chain(length, 1.0, rate, occupation, dephasing, onsite=onsite, statistics=statistics)


def affinity(system):
    sign = 1 if system.statistics == "boson" else -1
    left, right = (bath.occupation for bath in system.reservoirs.values())
    return math.log(left * (1 + sign * right) / (right * (1 + sign * left)))


def by_qutip(system, s, cutoff=None):
    """The eigenvalue of the tilted Liouvillian that is nearest to a point far to the right of all."""
    hamiltonian, jumps, a = lf.to_qutip(system, cutoff)
    bath, sign, tilted = system.reservoirs["left"], 1 if cutoff else -1, qutip.liouvillian(hamiltonian, jumps)
    for site in np.atleast_1d(bath.sites):
        tilted += bath.rate * bath.occupation * math.expm1(s) * qutip.sprepost(a[site].dag(), a[site])
        tilted += bath.rate * (1 + sign * bath.occupation) * math.expm1(-s) * qutip.sprepost(a[site], a[site].dag())
    numbers = np.round(sum(each.dag() * each for each in a).diag().real)
    kept = np.flatnonzero((numbers[:, None] == numbers) & (numbers < (cutoff or np.inf)))
    matrix = tilted.to("csr").data_as("csr_matrix")[kept][:, kept]
    if cutoff is None:
        return np.linalg.eigvals(matrix.toarray()).real.max()
    return scipy.sparse.linalg.eigs(matrix.tocsc(), 1, sigma=1.0, v0=np.ones(len(kept)))[0].real.item()


@pytest.mark.parametrize("dephasing", [1e-3, [0.5, 0, 0.1, 2], 50.0])
def test_dephased_fermions_against_qutip(dephasing):
    system = between(random_hermitian(4, 7), [0, 1], statistics="fermion", dephasing=dephasing)
    fields = [-9.0, -1.5, -0.1, 0.4, 6.0]
    close(lf.generating_function(system, "left", fields), [by_qutip(system, s) for s in fields], 1e-8)


def test_dephased_bosons_against_qutip():
    system, fields = chain(2, "boson", occupation=(0.1, 0.02), dephasing=[0.7, 0.2]), np.array([-0.5, 0.8])
    expected = [by_qutip(system, s, 14) for s in fields]
    close(lf.generating_function(system, "left", [fields, -affinity(system) - fields]), [expected] * 2, 1e-8)


@pytest.mark.parametrize(("statistics", "length"), [("fermion", 7), ("boson", 3)])
def test_the_fluctuation_theorem_with_dephasing(statistics, length):
    system = chain(length, statistics, dephasing=0.6)
    fields, force = np.array([-0.4, 0.2]), affinity(system)
    close(lf.generating_function(system, "left", fields), lf.generating_function(system, "left", -force - fields), 2e-8)
    close(np.diff(lf.rate_function(system, "left", [0.15, -0.15])), 0.15 * force, 1e-8)
    assert abs(lf.generating_function(system, "left", -force)) < 1e-12


@pytest.mark.parametrize(("statistics", "length", "fields"), [("fermion", 7, [-5, 1e-7, 2]), ("boson", 2, [-1, 0.5])])
def test_weak_dephasing_gives_the_gaussian_result(statistics, length, fields):
    weak, none = (chain(length, statistics, dephasing=each) for each in (1e-12, 0.0))
    close(lf.generating_function(weak, "left", fields), lf.generating_function(none, "left", fields), 1e-8)


def test_strong_dephasing_gives_the_exclusion_process():
    """The rate of hopping is J²/2κ, and here the baths are as slow."""
    kappa, s = 1e5, 0.7
    pace, states = 0.5 / kappa, list(itertools.product((0, 1), repeat=3))
    generator = np.zeros((8, 8))
    for k, (a, b, c) in enumerate(states):
        moves = [((1, b, c), 1 - a, math.exp(s)), ((a, b, 0), c, 1), ((b, a, c), a != b, 1), ((a, c, b), b != c, 1)]
        for state, is_possible, weight in moves:
            generator[states.index(state), k] += is_possible * weight
            generator[k, k] -= is_possible
    system = lf.chain(3, rate=pace, dephasing=kappa, statistics="fermion")
    close(lf.generating_function(system, "left", s), pace * np.linalg.eigvals(generator).real.max(), 1e-8)


def test_dephased_bosons_are_infinite_where_the_noise_can_tune_them():
    # Detuned, the dimer transmits little. In tune it transmits all, which diverges where n̄(eˢ − 1) reaches 1.
    detuned = lf.chain(2, occupation=(2, 0), onsite=[0, 5])
    assert lf.generating_function(detuned, "left", 0.41) < math.inf
    assert lf.generating_function(detuned.replace(dephasing=0.1), "left", 0.41) == math.inf


def test_bosons_whose_cut_off_does_not_settle_are_refused(monkeypatch):
    monkeypatch.setattr(eigenvalue, "_HIGHEST_CUTOFF", 20)
    with pytest.raises(lf.AccuracyError, match="edge"):
        lf.generating_function(lf.chain(2, occupation=(2, 0), dephasing=1.0), "left", math.log(1.5) - 1e-9)


@BOTH
def test_dephasing_on_a_lone_site_changes_nothing(statistics):
    dephased, plain = (chain(1, statistics, dephasing=each) for each in (3.0, 0.0))
    assert lf.generating_function(dephased, "left", 0.3) == lf.generating_function(plain, "left", 0.3)


@pytest.mark.parametrize("function", [lf.generating_function, lf.rate_function])
@pytest.mark.parametrize(("statistics", "most"), [("fermion", 11), ("boson", 6)])
def test_too_many_dephased_sites_are_refused_with_the_size_that_works(function, statistics, most):
    with pytest.raises(lf.TooLargeError, match=f"at most {most} {statistics} sites"):
        function(chain(most + 1, statistics, dephasing=0.5), "left", 0.1)


@pytest.mark.parametrize(("statistics", "length", "order"), [("fermion", 7, 20), ("boson", 2, 14)])
def test_the_taylor_series_sums_to_the_generating_function(statistics, length, order):
    system = chain(length, statistics, dephasing=0.6)
    counter = Counter(system, "left", 1e-8)
    terms = next(
        values
        for values, errors in fock.taylor(counter.network, counter.counted, order)
        if (errors < 1e-9 * np.abs(values)).all()
    )
    s = 0.5 if statistics == "fermion" else 0.15
    close(terms @ s ** np.arange(1, order + 1), lf.generating_function(system, "left", s), 1e-8)
    close(terms[:3] * [1, 2, 6], lf.cumulants(system, "left", 3), 1e-8)


def test_the_rate_of_no_transfer_with_dephasing():
    system = chain(3, occupation=(1, 0), dephasing=0.5)
    rates = lf.rate_function(system, "left", [-0.01, 0.0, lf.cumulants(system, "left")[0]])
    close(rates, [math.inf, -by_qutip(system, -60.0), 0.0], 1e-8)


def _long_systems():
    yield chain(70, disorder=0.3), [-20, -1, 0.3, 15]
    yield chain(70, "boson", disorder=0.3), [-1.5, 0.3, 0.8, 3]
    yield chain(64, disorder=0.0, rate=1.0, occupation=(1, 0)), [-30, 2]
    yield between(random_hermitian(60, 1), [0, 1, 2], [7, 8], statistics="fermion"), [-2, 0.5]
    three = chain(60, "boson", disorder=0.2)
    yield three.replace(reservoirs={**three.reservoirs, "probe": lf.Reservoir(30, 0.1, 0.5)}), [-0.4, 0.2]


@pytest.mark.parametrize(("system", "fields"), list(_long_systems()))
def test_the_integral_over_transmissions_agrees_with_the_eigenvalues(system, fields, monkeypatch):
    counter = Counter(system, "left", 1e-8)
    problem = counter.network, counter.baths, counter.is_own.astype(int)
    expected = [riccati_spectrum.in_doubles(*problem, s).value for s in fields]
    monkeypatch.delattr(riccati_spectrum, "in_doubles")
    close(lf.generating_function(system, "left", fields), expected, 1e-8)


def test_the_rate_function_of_a_long_chain_obeys_the_fluctuation_theorem():
    system, currents = chain(300, disorder=0.2), np.array([0.01, 0.05, 0.2])
    forward, backward = lf.rate_function(system, "left", [currents, -currents])
    close(backward - forward, currents * affinity(system), 1e-8)


@pytest.mark.parametrize(("up", "down"), [(1.0, 0.0), (2.0, 0.5), (1 + 1e-9, 1.0), (1e-12, 1e-12)])
def test_the_transform_of_two_poisson_processes(up, down):
    def theta(s):
        if abs(s) > 1:
            return up * math.expm1(s) + down * math.expm1(-s)
        return (up - down) * math.sinh(s) + (up + down) * 2 * math.sinh(s / 2) ** 2

    transform = Legendre(theta, up - down, 1.0, 600.0, 1e-8)
    for s in (-12.0, -0.3, -3e-10, 1e-4, 2.0, 80.0):
        if abs(s) > 1e-9 or up - down < 1e-8:
            current = up * math.exp(s) - down * math.exp(-s)
            close(transform(current), s * current - theta(s), 1e-11, 1e-8 * abs(theta(s)))


def test_the_transform_gives_up_soon_where_theta_is_refused():
    asked = []

    def theta(s):
        asked.append(s)
        raise lf.AccuracyError("No θ.")

    with pytest.raises(lf.AccuracyError, match=r"out of reach\. No θ"):
        Legendre(theta, 1.0, 1.0, 600.0, 1e-8)(2.0)
    assert len(asked) < 6


def test_a_lone_reservoir_on_several_sites_counts_nothing():
    system = lf.System([[0, 1], [1, 0]], {"both": lf.Reservoir([0, 1], 1, 0.5)})
    assert lf.generating_function(system, "both", 0.3) == 0
    assert lf.rate_function(system, "both", [0, 0.1]).tolist() == [0, np.inf]
