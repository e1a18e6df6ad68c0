"""Laws and phase-space functions where the elements of ρ cancel, against 900-bit arithmetic."""

import itertools
import pickle

import flint
import numpy as np
import pytest
import scipy.stats
from oracles import between, close, equation

import lindflow as lf


@pytest.fixture(autouse=True)
def _wide_arithmetic():
    with flint.ctx.workprec(900):
        yield


def wide_block(system, sites):
    matrix, source = equation(system, flint.acb)
    solution = flint.acb_mat(matrix.tolist()).solve(flint.acb_mat((-source)[:, None].tolist()), algorithm="approx")
    return flint.acb_mat(np.array(solution.entries()).reshape(system.size, -1)[np.ix_(sites, sites)].tolist())


def in_bond_modes(system):
    """ρ on the forward and the backward mode of the bond (0, 1), which has a negative real hopping."""
    modes = flint.acb_mat([[1, -1j], [1, 1j]]) / flint.arb(2).sqrt()
    return modes * wide_block(system, [0, 1]) * modes.conjugate().transpose()


def travelling_wave(occupation, statistics="boson"):
    """A ring of four sites with a flux. A detached, weakly damped level feeds just its mode of wave number π/2."""
    hamiltonian = np.zeros((5, 5), complex)
    for site in range(4):
        hamiltonian[site, (site + 1) % 4] = -1
        hamiltonian[site, 4] = 1e-7 * 1j**site
    hamiltonian += hamiltonian.conj().T
    return between(hamiltonian, 4, [0, 1, 2, 3], (1e-7, 1e-15), (occupation, 0), statistics=statistics)


FERMIONS = [
    lf.chain(2, rate=1e7, statistics="fermion"),
    lf.chain(3, rate=(1e9, 1e-3), statistics="fermion"),
    lf.chain(4, onsite=[1e5, 0, 1e5, 3], statistics="fermion"),
    lf.chain(2, occupation=(1, 1 - 1e-13), statistics="fermion"),
    lf.chain(2, occupation=(1e-30, 0), statistics="fermion"),
    travelling_wave(1.0, "fermion"),
]


@pytest.mark.parametrize("system", FERMIONS)
def test_fermions_on_a_bond(system):
    rho = in_bond_modes(system)
    forward, backward = rho[0, 0] - rho.det(), rho[1, 1] - rho.det()
    expected = np.array([backward, 1 - forward - backward, forward]).astype(complex).real
    law = lf.current_distribution(lf.steady_state(system), (0, 1), "measured")
    quantum = abs(system.hamiltonian[0, 1])
    close(law.pmf(quantum * np.arange(-1, 2)), expected, 1e-8, 1e-250)
    close([law.cdf(0), law.sf(-quantum)], [expected[:2].sum(), expected[1:].sum()], 1e-8)
    close(law.var(), quantum**2 * float((forward + backward - (forward - backward) ** 2).real), 1e-8)


@pytest.mark.parametrize("occupation", [1e-6, 1.0, 1e14])
def test_bosons_in_one_travelling_wave(occupation):
    system = travelling_wave(occupation)
    rho, state = in_bond_modes(system), lf.steady_state(system)
    covariance, drift = rho + flint.acb_mat([[1, 0], [0, 1]]), (rho[0, 0] - rho[1, 1]).real
    assert drift > 0

    down = ((drift**2 + 4 * covariance.det().real).sqrt() - drift) / 2
    law = lf.current_distribution(state, (0, 1))
    close([law.cdf(0), law.pdf(-float(down))], [float(down / (2 * down + drift)), np.exp(-1) / float(2 * down + drift)])

    # ⟨z^I⟩ = 1 / (1 − f (z − 1) − b (1/z − 1)), whose poles give the ratios of successive probabilities.
    forward, backward = ((rho[k, k] + rho.det()).real for k in range(2))
    root = ((1 + forward + backward) ** 2 - 4 * forward * backward).sqrt()
    ratio = 2 * backward / (1 + forward + backward + root)
    law = lf.current_distribution(state, (0, 1), "measured")
    close([law.pmf(-2), law.cdf(0)], [float(ratio**2 / root), float(1 / (1 - ratio) / root)], 1e-8)

    against = np.array([1, -1j]) * 0.25
    close(np.log(lf.characteristic_function(state, against, sites=[0, 1])), -float(covariance[1, 1].real) / 8, 1e-8)
    logarithm = -covariance.inv()[1, 1] / 8 - (flint.arb.pi() ** 2 * covariance.det()).log()
    close(lf.husimi(state, against, [0, 1], log=True), float(logarithm.real), 1e-8)


@pytest.mark.parametrize("rates", [[1e7, 1e7, 1e7], [1e7, 2e7, 4e7]])
def test_a_reservoir_on_several_nearly_full_and_empty_sites(rates):
    system = between(lf.chain(4).hamiltonian, [0, 1, 2], 3, (rates, 1), ([1, 0, 1], 0), statistics="fermion")
    rho, expected = wide_block(system, [0, 1, 2]), {}
    for pattern in itertools.product((0, 1), repeat=3):
        weight = abs((rho - flint.acb_mat(np.diag(np.subtract(1, pattern)).tolist())).det())
        outcome = np.dot(rates, np.subtract([1, 0, 1], pattern))
        expected[outcome] = expected.get(outcome, 0) + float(weight)
    close(lf.current_distribution(lf.steady_state(system), "left", "measured").pmf([*expected]), [*expected.values()])


def test_a_law_has_the_mean_of_its_state():
    # By symmetry nothing crosses the rung (1, 2) of this bridge.
    hamiltonian = -np.array([[0, 1, 1, 0], [1, 0, 0.3, 1], [1, 0.3, 0, 1], [0, 1, 1, 0]])
    state = lf.steady_state(between(hamiltonian, [0, 1, 2], 3))
    assert [lf.current_distribution(state, (1, 2), kind).mean() for kind in ("husimi", "measured")] == [0, 0]


@pytest.mark.parametrize("kind", ["husimi", "measured"])
@pytest.mark.parametrize("link", ["left", "right", (0, 1)])
def test_far_tails_raise_no_warning(link, kind):
    state = lf.steady_state(between(lf.chain(3, J=1e-3).hamiltonian, [0, 1], rate=(1e-3, 1e-3)))
    law = pickle.loads(pickle.dumps(lf.current_distribution(state, link, kind)))
    far = np.array([1e4, 1e200, 1.7e308, np.inf])
    density = law.pdf if kind == "husimi" else law.pmf
    close([law.cdf(-far), law.sf(far), density(far), density(-far), 1 - law.cdf(far), 1 - law.sf(-far)], 0, 0, 1e-15)
    assert lf.characteristic_function(state, [1e200, -1e200j, 1e300]) == 0
    with pytest.raises(lf.AccuracyError, match="log=True"):
        lf.husimi(state, [1e200, -1e200j, 1e300])


def test_the_edge_of_a_wide_reservoirs_husimi_law():
    state = lf.steady_state(between(lf.lattice(2, 60), range(60), range(60, 120), (1, 1), (1, 1)))
    law, gamma, depths = lf.current_distribution(state, "left"), scipy.stats.gamma(60, scale=2), np.array([0.25, 1.0])
    close(law.sf(120 - depths), gamma.cdf(depths), 1e-8)
    close(law.ppf(1 - 2.0**-50), 120 - gamma.ppf(2.0**-50), 1e-8)
