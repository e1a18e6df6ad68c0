import weakref

import flint
import numpy as np
import pytest
import qutip
import scipy.linalg
from oracles import LOCALISED, MANY_BODY, between, cases, close, random_hermitian, system_of

import lindflow as lf
from lindflow._fluctuations.many_body.few_body import FewBodyEquation

BOTH = pytest.mark.parametrize("statistics", ["fermion", "boson"])


def network(statistics, dephasing=0.0, size=4, **options):
    return between(random_hermitian(size, 7), [0, 1], statistics=statistics, dephasing=dephasing, **options)


@cases(MANY_BODY)
def test_reference(case):
    system, atol = system_of(case), case["absolute_tolerance"]
    close(lf.cumulants(system, "left", 4), case["cumulants_left"], 0, atol)
    noise, generating = case["noise_spectrum_left"], case.get("generating_function_left", {})
    close(lf.noise_spectrum(system, "left", [*map(float, noise)]), [*noise.values()], 0, atol)
    close(lf.generating_function(system, "left", [*map(float, generating)]), [*generating.values()], 0, atol)


@cases(MANY_BODY, lambda case: np.any(case["dephasing"]) and "generating_function_left" in case)
def test_dephased_cumulants_sum_to_the_reference_generating_function(case):
    terms = lf.cumulants(system_of(case), "left", 22) / np.cumprod(np.arange(1.0, 23))
    for s, value in case["generating_function_left"].items():
        close(terms @ float(s) ** np.arange(1, 23), value, 1e-8)


@pytest.mark.parametrize("dephasing", [0.0, 0.4])
def test_against_qutip(dephasing):
    system = between(random_hermitian(3, 7), statistics="fermion", dephasing=dephasing)
    hamiltonian, jumps, a = lf.to_qutip(system)
    liouvillian, counted = (
        qutip.liouvillian(hamiltonian, jumps),
        [(0.7 * 0.9) ** 0.5 * a[0].dag(), (0.7 * 0.1) ** 0.5 * a[0]],
    )
    currents, noise, _ = qutip.countstat_current_noise(
        liouvillian, counted, [0, 0.8], rhoss=qutip.steadystate(liouvillian), sparse=False
    )
    signs = np.array([1, -1])
    close(lf.cumulants(system, "left")[0], signs @ currents)
    close(lf.noise_spectrum(system, "left", [0, 0.8]), np.einsum("i,ijw,j->w", signs, noise, signs), 1e-7)


@pytest.mark.parametrize("sign", [-1, 1])
def test_one_level_to_twelfth_order(sign):
    (a, b), (m, n) = (0.7, 0.4), (0.9, 0.2)
    system = lf.chain(1, rate=(a, b), occupation=(m, n), statistics="boson" if sign > 0 else "fermion")

    def exact(up, down):
        transfer = m * (1 + sign * n) * (up - 1) + n * (1 + sign * m) * (down - 1)
        return sign * ((a + b) / 2 - ((a + b) ** 2 / 4 - sign * a * b * transfer).sqrt())

    with flint.ctx.workprec(200):
        flint.ctx.cap = 13
        s = flint.arb_series([0, 1], prec=13)
        series = np.array([float(c) for c in exact(s.exp(), (-s).exp()).coeffs()[1:]])
        points = [-1.5, 1e-9, -1e-4, 0.3] + [40.0, -300.0] * (sign < 0)
        values = [
            float(exact(flint.arb(s).exp(), flint.arb(-s).exp()) - exact(flint.arb(1), flint.arb(1))) for s in points
        ]
    close(lf.cumulants(system, "left", 12), series * np.cumprod(np.arange(1.0, 13)), 1e-8)
    close(lf.generating_function(system, "left", points), values, 1e-8)


@BOTH
def test_fluctuation_symmetry(statistics):
    sign = 1 if statistics == "boson" else -1
    affinity = np.log(0.9 * (1 + sign * 0.2) / (0.2 * (1 + sign * 0.9)))
    system, s = network(statistics), np.array([[-0.5, 0.0], [0.01, 0.2]])
    close(lf.generating_function(system, "left", s), lf.generating_function(system, "left", -affinity - s), 1e-8, 1e-13)
    rates = lf.rate_function(system, "left", [0.3, -0.3])
    close(rates[1] - rates[0], 0.3 * affinity, 1e-8)


def test_bosons_are_infinite_outside_the_domain():
    # A perfect resonance diverges where n̄(eˢ − 1) reaches 1.
    system, edge = lf.chain(3, occupation=(2, 0)), np.log(1.5)
    values = lf.generating_function(system, "left", [edge - 1e-6, edge + 1e-6, 2, 30, -30])
    assert list(np.isfinite(values)) == [True, False, False, False, True]


@BOTH
def test_the_rate_function_is_the_legendre_transform(statistics):
    system, h = network(statistics), 1e-5
    for s in (-0.8, 0.05, 0.3):
        below, value, above = lf.generating_function(system, "left", [s - h, s, s + h])
        slope = (above - below) / (2 * h)
        close(lf.rate_function(system, "left", slope), s * slope - value, 1e-8)
    assert lf.rate_function(system, "left", lf.cumulants(system, "left")[0]) == 0
    assert lf.rate_function(network(statistics, occupation=(0.5, 0)), "left", -0.01) == np.inf


@BOTH
@pytest.mark.parametrize(("dephasing", "order"), [(0.0, 8), ([0.5, 0, 0.1, 2], 4)])
def test_identities(statistics, dephasing, order):
    system = network(statistics, dephasing)
    left = lf.cumulants(system, "left", order)
    close(left, lf.cumulants(system, "right", order) * (-1.0) ** np.arange(1, order + 1), 1e-8)
    sign, n = system._network.exchange_sign, lf.steady_state(system).populations[:2]
    jumps = 0.7 * (0.9 * (1 + sign * n) + (1 + sign * 0.9) * n).sum()
    close(lf.noise_spectrum(system, "left", [0, 1e7]), [left[1], jumps], 1e-8)
    level = lf.cumulants(network(statistics, dephasing, occupation=(0.3, 0.3)), "left", 3)
    close(level, [0, 2 * left[0] / 0.7 * 0.3 * (1 + sign * 0.3), 0], 1e-8)


@BOTH
@pytest.mark.parametrize("size", [3, 11])
def test_continuity_as_dephasing_vanishes(statistics, size):
    weak, none = (network(statistics, dephasing, size) for dephasing in (1e-9, 0.0))
    close(lf.cumulants(weak, "left", 3), lf.cumulants(none, "left", 3), 1e-6)
    close(lf.noise_spectrum(weak, "left", 0.4), lf.noise_spectrum(none, "left", 0.4), 1e-6)


def test_the_fano_factor_tends_to_a_third():
    found = {size: lf.cumulants(lf.chain(size, dephasing=1.0, statistics="fermion"), "left") for size in (4, 6, 11, 23)}
    close(found[4], [1 / 10, 0.0385], 1e-11)
    close(found[6], [1 / 14, 0.026603498542274], 1e-11)
    excess = [found[size][1] / found[size][0] - 1 / 3 for size in (11, 23)]
    assert 0 < excess[1] < 0.6 * excess[0] < 0.02


def test_strong_dephasing_gives_the_exclusion_process():
    # With the rates equal to the hopping rate J²/2κ, the L + 1 steps are alike and c2/c1 = 1/3 + 1/(3(L + 1)) exactly.
    rate = 0.5e-6
    c1, c2 = lf.cumulants(lf.chain(10, rate=rate, dephasing=1e6, statistics="fermion"), "left")
    close([c1, c2 / c1], [rate / 11, 1 / 3 + 1 / (3 * 11)], 1e-8)


def test_a_localised_chain_keeps_its_tiny_cumulants():
    case = LOCALISED[2]
    conductance = case["current_left"] / 0.7

    def found(*occupation):
        system = lf.chain(40, case["J"], case["rate"], occupation, onsite=case["onsite"], statistics="fermion")
        return lf.cumulants(system, "left")

    close(found(0.3, 0.3), [0, 2 * 0.21 * conductance], 1e-8)
    # By Levitov and Lesovik, c2 depends on the occupations through ∫T and ∫T² alone.
    squared = conductance - found(1, 0)[1]
    close(found(0.9, 0.2), [0.7 * conductance, (0.9 * 0.8 + 0.2 * 0.1) * conductance - 0.49 * squared], 1e-8)


@BOTH
def test_localised_modes_beside_conducting_ones_need_no_high_precision(statistics):
    onsite = lf.anderson(300, 0.8, 0)
    system = lf.chain(300, rate=(0.7, 0.4), occupation=(0.9, 0.2), onsite=onsite, statistics=statistics)
    assert lf.spectrum(system).decay_rates.min() < 1e-55
    found = lf.cumulants(system, "left", 6)
    close(found[0], lf.steady_state(system).current("left"), 1e-8)
    series = found @ np.cumprod(0.1 / np.arange(1, 7))
    close(series, lf.generating_function(system, "left", 0.1, rtol=1e-6), 1e-6)


def test_a_long_insulator_is_counted_at_its_empty_end():
    def found(statistics):
        system = lf.chain(400, rate=(0.7, 0.4), onsite=lf.anderson(400, 1, 0), statistics=statistics)
        return lf.cumulants(system, "left"), lf.steady_state(system).current("left")

    (fermions, current), (bosons, _) = found("fermion"), found("boson")
    assert current < 1e-8
    # c2 = ∫ (T + εT²) dω/2π between the occupations 1 and 0.
    close([fermions[0], bosons[0], (fermions[1] + bosons[1]) / 2], current, 1e-8)


def test_a_narrow_resonance_ends_the_domain():
    # The middle site transmits perfectly in a window of 1e-24, and perfect transmission diverges at s = ln 2.
    system = lf.chain(3, J=1e-12, onsite=[0, 1, 0])
    assert lf.generating_function(system, "left", 0.69) < 1e-23
    assert lf.generating_function(system, "left", 0.70) == np.inf


def test_exceptional_point():
    at, near = (lf.chain(2, rate=(2.5 + step, 0.5), statistics="fermion") for step in (0, 1e-9))
    close(lf.cumulants(at, "left", 4), lf.cumulants(near, "left", 4), 1e-7)
    close(lf.generating_function(at, "left", 1e-3), lf.generating_function(near, "left", 1e-3), 1e-7)


def test_a_lone_reservoir_transfers_nothing():
    system = between(scipy.linalg.block_diag(0.0, 1.0), statistics="fermion")
    assert not lf.cumulants(system, "left", 3).any()
    assert lf.generating_function(system, "left", 1.0) == 0
    close(lf.noise_spectrum(system, "left", [0, 0.7]), [0, 0.7 * 0.9 * 0.1])


def test_repeated_questions_reuse_the_solve(monkeypatch):
    state = lf.steady_state(lf.chain(5, dephasing=0.3))
    first = lf.current_correlation(state, "left", (1, 2))
    monkeypatch.setattr(FewBodyEquation, "solve", None)
    close(lf.current_correlation(state, (1, 2), "left"), first)
    assert lf.moment(state, [0, 0], [0, 0]).real > 0


def test_refusals():
    with pytest.raises(lf.TooLargeError, match="at most 64 sites"):
        lf.cumulants(between(lf.lattice(50, 2), dephasing=1), "left")
    with pytest.raises(lf.TooLargeError, match="at most 13 sites"):
        lf.moment(lf.steady_state(lf.chain(14, dephasing=1)), range(4), range(4))
    with pytest.raises(lf.NotUniqueError):
        lf.cumulants(between(lf.lattice(3, 3)), "left")
    with pytest.raises(lf.ModelError, match="order"):
        lf.cumulants(lf.chain(2), "left", 0)


def test_a_dropped_system_frees_its_solves_at_once():
    system = lf.chain(4, onsite=[0, 1, 0, 2], dephasing=0.5)
    lf.cumulants(system, "left")
    lf.steady_state(system)
    network = weakref.ref(system._network)
    del system
    assert network() is None


@pytest.mark.parametrize("occupation", [1e5, 1e8, 1e12])
def test_the_generating_function_at_large_occupations(occupation):
    transfer = occupation * 2 * np.expm1(-0.3) + (1 + occupation) * np.expm1(0.3)
    found = lf.generating_function(lf.chain(1, rate=(0.7, 0.4), occupation=(occupation, 1)), "left", -0.3)
    close(found, 0.55 - np.sqrt(0.55**2 - 0.28 * transfer), 1e-8)


def test_the_rate_of_no_transfer_at_an_exceptional_point():
    close(lf.rate_function(lf.chain(3, J=1 + 1j, rate=2, statistics="fermion"), "left", 0), 2, 1e-8)


@pytest.mark.parametrize(("options", "order"), [({"rate": 1000, "dephasing": 0.5}, 2), ({"dephasing": 100}, 4)])
@BOTH
def test_cancelling_jumps_with_dephasing(statistics, options, order):
    system = lf.chain(6, statistics=statistics, **options)
    left = lf.cumulants(system, "left", order)
    close(left, lf.cumulants(system, "right", order) * (-1.0) ** np.arange(1, order + 1), 1e-8)
    close(lf.noise_spectrum(system, "left", 0), left[1], 1e-8)


@pytest.mark.parametrize("dephasing", [0.0, 0.5])
def test_huge_occupations_become_classical(dephasing):
    def scaled(occupation):
        found = lf.cumulants(lf.chain(3, rate=(0.7, 0.4), occupation=(occupation, 0), dephasing=dephasing), "left", 3)
        return found / occupation ** np.arange(1, 4)

    close(scaled(1.234e12), scaled(3e10), 1e-8)
