import itertools
import math

import numpy as np
import pytest
import qutip
import scipy.integrate
import scipy.linalg
import scipy.stats
from oracles import MANY_BODY, between, cases, close, random_hermitian, system_of

import lindflow as lf

PAPER = (4, 1.3, (0.7, 0.4), (3.0, 0.5))


def in_fock_space(system, cutoff=None):
    hamiltonian, jumps, a = lf.to_qutip(system, cutoff)
    return qutip.steadystate(hamiltonian, jumps), a


@pytest.fixture(scope="module")
def dimer():
    system = between(random_hermitian(2, 3), occupation=(0.08, 0.01))
    return lf.steady_state(system), *in_fock_space(system, 11)


@cases(MANY_BODY)
def test_reference_correlations(case):
    state = lf.steady_state(system_of(case))
    table = [[lf.current_correlation(state, a, b) for b in case["links"]] for a in case["links"]]
    close(table, case["current_correlations"], 0, case["absolute_tolerance"])


@cases(MANY_BODY, lambda case: "measured_current_0_1" in case)
def test_reference_distributions(case):
    state = lf.steady_state(system_of(case))
    if np.any(case["dephasing"]):
        with pytest.raises(lf.NotGaussianError, match="lf.sample" if case["statistics"] == "boson" else "correlation"):
            lf.current_distribution(state, (0, 1), "measured")
    else:
        values, probabilities = np.transpose(case["measured_current_0_1"])
        close(
            lf.current_distribution(state, (0, 1), "measured").pmf(values), probabilities, 0, case["absolute_tolerance"]
        )


def test_characteristic_and_husimi_functions_against_their_definitions(dimer):
    state, fock, a = dimer
    alpha = np.array([0.2 + 0.3j, -0.1 + 0.25j])
    up = alpha[0] * a[0].dag() + alpha[1] * a[1].dag()
    rise, fall = up.expm(), (-up.dag()).expm()
    for order, operator in {
        "antinormal": fall * rise,
        "normal": rise * fall,
        "symmetric": (up - up.dag()).expm(),
    }.items():
        close(lf.characteristic_function(state, alpha, order), qutip.expect(operator, fock).real, 1e-8)
    coherent = qutip.tensor([qutip.coherent(11, value, method="analytic") for value in alpha])
    close(lf.husimi(state, alpha), qutip.expect(fock, coherent) / np.pi**2, 1e-8)
    close(lf.husimi(state, [[alpha[1]]] * 3, sites=[1]), qutip.qfunc(fock.ptrace(1), [-0.1], [0.25], g=2).item(), 1e-8)


@pytest.mark.parametrize("dephasing", [0.0, 0.6])
def test_the_corrected_equation_of_the_characteristic_function(dephasing):
    J, rates, occupations = 1.3, np.array([0.7, 0.4]), np.array([0.08, 0.01])
    system, alpha = lf.chain(2, J, rates, occupations, dephasing), np.array([0.5 + 0.3j, -0.2 + 0.6j])
    state = lf.steady_state(system)

    def chi(point):
        if not dephasing:
            return lf.characteristic_function(state, point)
        words = [word for k in range(7) for word in itertools.combinations_with_replacement((0, 1), k)]
        weight = {
            word: np.prod(point[list(word)]) / math.factorial(word.count(0)) / math.factorial(word.count(1))
            for word in words
        }
        terms = [
            (-1) ** len(c) * weight[c] * weight[d].conjugate() * lf.moment(state, c, d)
            for c in words
            for d in words
            if len(c) == len(d)
        ]
        return (sum(terms) * np.exp(-np.vdot(point, point))).real

    h, generator = 1e-3, 0.5j * J * np.array([[0, 1], [1, 0]]) + np.diag(rates) / 2
    drift = (chi(scipy.linalg.expm(-h * generator) @ alpha) - chi(scipy.linalg.expm(h * generator) @ alpha)) / (2 * h)
    # −(α∂ − α*∂*)² is the second derivative by the phase of α.
    turning = sum(chi(alpha * np.exp(1j * h * way * site)) - chi(alpha) for site in np.eye(2) for way in (1, -1)) / h**2
    close(drift + dephasing / 2 * turning, rates * (occupations + 1) @ abs(alpha) ** 2 * chi(alpha), 2e-6)


def product(a, create, annihilate, order):
    factors = [[a[site].dag() for site in create], [a[site] for site in annihilate]]
    return math.prod(itertools.chain(*factors[:: 1 if order == "normal" else -1]))


@pytest.mark.parametrize("order", ["normal", "antinormal"])
@pytest.mark.parametrize("dephasing", [0.0, [0.3, 0.0, 0.7, 0.2]])
@pytest.mark.parametrize("statistics", ["fermion", "boson"])
def test_moments_against_fock_space(statistics, dephasing, order):
    size, cutoff, occupation = (4, None, (0.9, 0.2)) if statistics == "fermion" else (2, 11, (0.04, 0.01))
    system = between(
        random_hermitian(size, 1), occupation=occupation, dephasing=np.resize(dephasing, size), statistics=statistics
    )
    state, (fock, a), rng = lf.steady_state(system), in_fock_space(system, cutoff), np.random.default_rng(0)
    for count in [1, 2, 2, 2, 3, 3, 3, 4]:
        create, annihilate = (rng.choice(size, count, replace=statistics == "boson") for _ in range(2))
        expected = qutip.expect(product(a, create, annihilate, order), fock)
        close(lf.moment(state, create, annihilate, order), expected, 1e-7, 1e-10)
    assert lf.moment(state, [0], []) == 0
    assert lf.moment(state) == 1


def test_high_moments():
    state = lf.steady_state(lf.chain(100, occupation=(2, 2)))
    close(lf.moment(state, [3] * 40, [3] * 40), math.factorial(40) * 2.0**40)
    close(lf.moment(state, range(15), range(15)[::-1]), 2.0**15)
    with pytest.raises(lf.TooLargeError, match="permanent of order 40"):
        lf.moment(state, range(40), range(40))
    with pytest.raises(lf.AccuracyError, match="too large"):
        lf.moment(state, [3] * 400, [3] * 400)


def test_the_general_code_gives_the_papers_laws():
    state, x = lf.steady_state(lf.chain(*PAPER)), np.linspace(-9, 9, 37) + 0.01
    close(lf.current_distribution(state, "left").pdf(x), lf.paper.left_current_pdf(x, *PAPER))
    close(lf.current_distribution(state, "right").pdf(-x), lf.paper.right_current_pdf(x, *PAPER))
    for bond in range(3):
        law, link = lf.current_distribution(state, (bond, bond + 1)), (bond, bond + 1)
        close(law.pdf(x), lf.paper.bond_current_pdf(x, bond, *PAPER))
        vacuum_noise = 1.3**2 / 4 * (state.populations[bond : bond + 2].sum() + 2)
        close(law.var() - vacuum_noise, lf.current_correlation(state, link, link) - law.mean() ** 2)


@pytest.mark.parametrize("length", [2, 3, 6])
def test_the_general_code_gives_the_papers_correlators(length):
    state = lf.steady_state(lf.chain(length, *PAPER[1:]))
    links, signs = ["left", *((j, j + 1) for j in range(length - 1)), "right"], np.array([1] * length + [-1])
    table = np.array([[lf.current_correlation(state, a, b) for b in links] for a in links])
    close(table * np.outer(signs, signs), lf.paper.correlations(length, *PAPER[1:]))


@pytest.mark.parametrize("link", ["left", "right", (0, 2)])
@pytest.mark.parametrize("rates", [0.5, [0.5, 1.0], [0.5, 2**0.5]])
@pytest.mark.parametrize("statistics", ["fermion", "boson"])
def test_measured_laws_are_consistent(statistics, rates, link):
    state = lf.steady_state(between(random_hermitian(3, 2), [0, 1], rate=(rates, 0.4), statistics=statistics))
    law = lf.current_distribution(state, link, "measured")
    values = law.outcomes(1e-13)
    weights = law.pmf(values)
    close(
        [weights.sum(), weights @ values, weights @ values**2],
        [1, state.current(link), lf.current_correlation(state, link, link)],
        1e-8,
    )
    close([law.mean(), law.var()], [weights @ values, weights @ (values - law.mean()) ** 2], 1e-8)
    close([law.cdf(values), law.cdf(values + 1e-4), 1 - law.sf(values)], [np.cumsum(weights)] * 3, atol=1e-11)
    assert not law.pmf(values + 1e-4).any()
    assert abs(law.rvs(20_000, random_state=0).mean() - law.mean()) < 4 * law.std() / 20_000**0.5


def test_measured_law_of_several_sites_against_fock_space():
    system = between(random_hermitian(4, 2), [0, 1, 2], rate=([0.5, 0.5, 0.8], 0.4), statistics="fermion")
    fock, a = in_fock_space(system)
    outcomes = sum(rate * (0.9 - (a[j].dag() * a[j]).diag().real) for j, rate in enumerate([0.5, 0.5, 0.8]))
    expected = [fock.diag().real[abs(outcomes - value) < 1e-9].sum() for value in outcomes]
    close(lf.current_distribution(lf.steady_state(system), "left", "measured").pmf(outcomes), expected)


@pytest.mark.parametrize("occupation", [(2.0, 0.1), (1.0, 1.0)])
def test_husimi_law_of_several_sites(occupation):
    state = lf.steady_state(between(random_hermitian(4, 2), [0, 1, 2], occupation=occupation))
    law = lf.current_distribution(state, "left")
    x = np.linspace(law.ppf(1e-12), law.support()[1], 2001)
    close(
        [scipy.integrate.simpson(law.pdf(x) * (x - law.mean()) ** k, x=x) for k in range(3)],
        [1, 0, law.var()],
        1e-6,
        1e-7,
    )
    assert scipy.stats.kstest(law.rvs(500, random_state=0), law.cdf).pvalue > 0.01


def test_a_million_sites_need_only_a_block():
    state, middle = lf.steady_state(lf.chain(10**6)), (500_000, 500_001)
    close(lf.current_distribution(state, middle).mean(), 0.25)
    close(lf.current_correlation(state, "left", middle), 0.25**2)
    close(lf.characteristic_function(state, np.arange(10**6) == 7), np.exp(-1.5))


def test_husimi_does_not_underflow_silently():
    state = lf.steady_state(lf.chain(900, occupation=(1, 1)))
    close(lf.husimi(state, np.zeros(900), log=True), -900 * np.log(2 * np.pi))
    with pytest.raises(lf.AccuracyError, match="log=True"):
        lf.husimi(state, np.zeros(900))


def test_wick_is_kept_to_gaussian_states_and_phase_space_to_bosons():
    dephased, fermions = lf.chain(3, dephasing=0.1), lf.chain(3, statistics="fermion")
    averaged = lf.steady_state(lf.System([[0, 1], [1, 0]]), [1, 0])
    for state in (lf.steady_state(dephased), averaged):
        for call in (lf.husimi, lf.characteristic_function):
            with pytest.raises(lf.NotGaussianError, match=r"lf\.sample"):
                call(state, np.zeros(state.system.size))
    for state in (lf.evolve(dephased, [1.0])[0], averaged):
        with pytest.raises(lf.NotGaussianError):
            lf.moment(state, [0, 1], [0, 1])
    state = lf.steady_state(fermions)
    for call in (
        lambda: lf.husimi(state, [0, 0, 0]),
        lambda: lf.current_distribution(state, "left"),
        lambda: lf.sample(fermions, 5),
    ):
        with pytest.raises(lf.ModelError, match="Grassmann"):
            call()


def test_husimi_law_with_nearly_equal_means():
    # Six exponentials of one mean make a gamma law. Rounding splits the means, which upsets a general expm.
    state = lf.steady_state(between(lf.lattice(6, 6), range(6), range(30, 36), (1, 1), (1, 0)))
    gamma, x = scipy.stats.gamma(6, scale=1.75), np.array([-60, -5, 0, 11.0])
    law = lf.current_distribution(state, "left")
    close([law.cdf(x), law.sf(x), law.pdf(x)], [gamma.sf(12 - x), gamma.cdf(12 - x), gamma.pdf(12 - x)])


@pytest.mark.parametrize(
    "options", [{"rate": (1e8, 1)}, {"rate": (1e8, 1), "dephasing": 0.5}, {"onsite": 1e4 * np.arange(5), "rate": 0.3}]
)
def test_nearly_full_fermion_sites_keep_their_holes(options):
    # Under a full reservoir, I = γ a a† and so I² = γ I.
    state = lf.steady_state(lf.chain(5, statistics="fermion", **options))
    rate, current = state.system.reservoirs["left"].rate, state.current("left")
    close(lf.current_correlation(state, "left", "left"), rate * current)
    close(lf.moment(state, [0], [0], "antinormal"), current / rate)
    if "dephasing" not in options:
        law = lf.current_distribution(state, "left", "measured")
        close([law.pmf(rate), law.var()], [current / rate, current * (rate - current)])
