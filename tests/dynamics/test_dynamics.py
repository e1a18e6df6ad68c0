import pickle

import flint
import numpy as np
import pytest
import qutip
from oracles import between, close, equation, fock_spdm, propagated, random_hermitian

import lindflow as lf

TIMES = [0, 1e-3, 0.7, 0.7, 3, 41.5]


@pytest.mark.parametrize(
    ("method", "dephasing"),
    [(name, 0) for name in ("orbitals", "chebyshev", "modes", "doubling")]
    + [(name, 1) for name in ("chebyshev", "doubling", "rational")]
    + [("modes", 0.01)],
)
@pytest.mark.parametrize(
    "hamiltonian", [lf.lattice(5, 2, flux=0.2, onsite=np.arange(10) / 9).toarray(), random_hermitian(19, 0)]
)
def test_every_integrator_against_the_matrix_exponential(hamiltonian, method, dephasing):
    size = len(hamiltonian)
    reservoirs = {"a": lf.Reservoir([0, 1], [0.7, 0.2], 0.9), "b": lf.Reservoir([1, -1], 0.4, [0.2, 0.1])}
    system = lf.System(hamiltonian, reservoirs, dephasing * np.linspace(0, 0.6, size))
    initial = random_hermitian(size, 1) @ random_hermitian(size, 1)
    run = lf.evolve(system, TIMES, initial, method=method)
    for k in (5, 0, 1, 3):
        expected = propagated(system, initial, TIMES[k])
        close(run[k].spdm(), expected, atol=1e-9)
        close(
            [run.current((1, 0))[k], run[k].current((1, 0))], 2 * (hamiltonian[0, 1] * expected[1, 0]).imag, atol=1e-9
        )
        close(
            [run.current("b")[k], run[k].current("b")], 0.4 * (0.3 - expected[1, 1] - expected[-1, -1]).real, atol=1e-9
        )
        energy = sum(
            0.4 * (n * hamiltonian[j, j] - hamiltonian[j] @ expected[:, j]).real for j, n in ((1, 0.2), (-1, 0.1))
        )
        close(run[k].energy_current("b"), energy, atol=1e-9)
    close(run.transferred("a") + run.transferred("b"), run.populations.sum(axis=1) - initial.trace().real, atol=1e-8)


def test_against_mesolve():
    system = between(random_hermitian(3, 4), dephasing=0.3, statistics="fermion")
    hamiltonian, jumps, a = lf.to_qutip(system)
    times = np.linspace(0, 6, 4)
    states = qutip.mesolve(
        hamiltonian, qutip.basis([2] * 3, [0, 1, 0]), times, jumps, options={"atol": 1e-12, "rtol": 1e-10}
    ).states
    for state, expected in zip(lf.evolve(system, times, [0, 1, 0], keep_states=True), states):
        close(state.spdm(), fock_spdm(expected, a), atol=1e-8)


@pytest.mark.parametrize(
    ("rate", "dephasing", "method"),
    [
        ((1e-3, 1e6), 0, "auto"),
        ((1e6, 1e6), 1e-3, "auto"),
        ((1e-3, 1.0), 1e6, "auto"),
        ((1e-3, 1e6), 0.3, "rational"),
        ((1.0, 1e-3), 1e6, "rational"),
    ],
)
def test_stiff_cases_against_high_precision(rate, dephasing, method):
    system = lf.chain(4, rate=rate, occupation=(0.9, 0.2), dephasing=dephasing, onsite=[0, 0.3, -0.2, 0.1])
    times, initial = [1e-6, 1.0, 1e3, 1e6], np.diag([0, 1, 0, 0.5])
    run = lf.evolve(system, times, initial, method=method)
    for k, time in enumerate(times):
        close(run[k].spdm(), propagated(system, initial, time, bits=300), atol=2e-9)
    close(run.transferred("left") + run.transferred("right"), run.populations.sum(axis=1) - 1.5, atol=1e-7)


def test_a_large_stiff_system_reaches_its_steady_state():
    system = lf.chain(60, rate=(1e6, 1e-3), dephasing=0.5)
    run = lf.evolve(system, [1.0, 1e7])
    assert run.method == "rational"
    close(run.populations[-1], lf.steady_state(system).populations, 1e-8)
    close(run.current("left")[-1], lf.steady_state(system).current("left"), 1e-7)


@pytest.mark.parametrize("dephasing", [0.0, 0.2])
def test_a_closed_chain_keeps_its_particles_and_spreads_as_it_should(dephasing):
    times, distance = np.linspace(0, 20, 6), np.arange(-40, 41)
    run = lf.evolve(lf.System(lf.chain(81).hamiltonian, dephasing=dephasing), times, distance == 0)
    close(run.populations.sum(axis=1), 1, 1e-9)
    spread = (dephasing * times + np.expm1(-dephasing * times)) / dephasing**2 if dephasing else times**2 / 2
    close(run.populations @ distance**2, spread, 1e-7)


def test_rounding_is_not_passed_off_as_a_result():
    with pytest.raises(lf.AccuracyError, match="rtol"):
        lf.evolve(lf.System(random_hermitian(3, 0)), [1e14], [1, 0, 0])
    close(lf.evolve(lf.chain(5), [1e14]).populations[0], lf.paper.populations(5))


def test_runs_check_their_arguments_and_pickle():
    for times in ([], [2, 1], [-1], [[1.0]]):
        with pytest.raises(lf.ModelError, match="times"):
            lf.evolve(lf.chain(2), times)
    run = lf.evolve(lf.chain(3), [1, 2])
    close(run[0].spdm(), pickle.loads(pickle.dumps(run))[0].spdm())
    with pytest.raises(IndexError):
        run[2]
    close(lf.evolve(lf.System([[1.0]]), [0, 5], 0.5).populations, 0.5)


@pytest.mark.parametrize(
    "system",
    [
        lf.chain(9, J=np.exp(1j * np.arange(8)), onsite=lf.anderson(9, 1, 0), dephasing=0.1),
        between(random_hermitian(7, 0)),
        lf.chain(4, J=[1, 0, 1], rate=(1, 0.5)),
        lf.chain(1),
        lf.chain(120, rate=3.0),
    ],
)
def test_modes_are_eigenvectors(system):
    found, size = lf.spectrum(system), system.size
    effective = system.hamiltonian - 0.5j * np.diag(system.dephasing)
    for bath in system.reservoirs.values():
        effective[bath.sites, bath.sites] -= 0.5j * bath.rate
    close(effective @ found.modes, found.modes * found.energies, atol=1e-12)
    close(found.energies.sum(), effective.trace(), atol=1e-11)
    assert np.linalg.matrix_rank(found.modes, 1e-4) == size
    assert (np.diff(found.energies.real) >= 0).all()


def test_tiny_decay_rates_agree_between_methods():
    # The far mode of a steep ladder of energies leaks through (t/ΔE)² on each step.
    onsite = 1e5 * np.arange(6.0)
    chain = lf.chain(6, rate=(1, 0), onsite=onsite)
    slowest = lf.spectrum(chain).decay_rates[-1]
    close(slowest, np.prod((0.5 / onsite[1:]) ** 2), 1e-8)
    looped = chain.hamiltonian.toarray()
    looped[0, 2] = looped[2, 0] = 1e-30
    close(lf.spectrum(lf.System(looped, chain.reservoirs)).decay_rates, lf.spectrum(chain).decay_rates, 1e-8)
    close(lf.relaxation_time(chain), 1 / slowest)


def test_exceptional_point_and_dark_modes():
    close(lf.spectrum(lf.chain(2, rate=(2.5, 0.5))).energies, -0.75j, 1e-9)
    assert np.count_nonzero(lf.spectrum(between(lf.lattice(3, 3))).decay_rates == 0) == 4


def test_the_perturbative_spectrum_errs_at_third_order():
    def errors(rate):
        exact = lf.spectrum(lf.chain(4, 1.5, rate)).energies
        k = np.arccos(-exact / 1.5)
        close(lf.paper.quantisation_condition(k, 4, 1.5, rate), 0, atol=1e-12)
        return np.array(
            [abs(exact - lf.paper.energies(4, 1.5, rate)).max(), abs(k - lf.paper.wave_numbers(4, 1.5, rate)).max()]
        )

    close(errors(0.02) / errors(0.01), 8, 0.01)
    close(lf.paper.lifetimes(6, rate=1e-4), 1 / lf.spectrum(lf.chain(6, rate=1e-4)).decay_rates, 1e-6)


@pytest.mark.parametrize("dephasing", [0, 1e-6, 0.4, [0, 0, 3, 0, 0, 0]])
def test_relaxation_time_is_the_gap_of_the_equation(dephasing):
    system = between(random_hermitian(6, 5), dephasing=dephasing)
    close(lf.relaxation_time(system), -1 / np.linalg.eigvals(equation(system)[0]).real.max(), 1e-8)


def test_relaxation_time_scales():
    close(lf.relaxation_time(lf.chain(2000, rate=0.01)), 2001**3 / (0.04 * np.pi**2), 1e-3)
    close(lf.relaxation_time(lf.chain(120, dephasing=2.0)), 4 * 119.6**2 / np.pi**2, 0.01)
    close(lf.relaxation_time(lf.chain(12, dephasing=1e8)), 1e8 / (1 - np.cos(np.pi / 11)), 1e-6)


def test_long_times_are_not_refused_where_damping_erases_the_rounding():
    close(lf.evolve(lf.chain(10, rate=0, dephasing=1), [1e7], np.eye(10)[0]).populations, 0.1, 1e-8)
    system = lf.chain(5, rate=(1e6, 1e-3), onsite=[10, 0, -10, 0, 0])
    run = lf.evolve(system, np.geomspace(1e-6, 1e6, 13))
    close(run[-1].spdm(), propagated(system, np.zeros((5, 5)), 1e6, bits=300), atol=1e-9)


def test_relaxation_of_modes_that_only_weak_dephasing_brightens():
    close(lf.relaxation_time(between(lf.lattice(6, 1, periodic=True), 0, 3, dephasing=1e-8)), 2e8, 1e-6)


def exceptional(dephasing, phase=1):
    """Four modes of H_eff coalesce."""
    hamiltonian = lf.chain(4, J=phase * np.array([3**0.5, 2, 3**0.5])).hamiltonian
    return lf.System(hamiltonian, {"all": lf.Reservoir(range(4), [0.25, 2.25, 4.25, 6.25], [0.3, 2, 2, 2])}, dephasing)


@pytest.mark.parametrize("dephasing", [1e-2, 1e-5, 1e-8, 1e-12])
@pytest.mark.parametrize("phase", [1, 1j])
def test_relaxation_time_at_an_exceptional_point(dephasing, phase):
    system = exceptional(dephasing, phase)
    with flint.ctx.workprec(600):
        values = flint.acb_mat(equation(system, flint.acb)[0].tolist()).eig(algorithm="approx")
    close(lf.relaxation_time(system), -1 / max(float(value.real) for value in values), 1e-8)


@pytest.mark.parametrize("dephasing", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("method", ["chebyshev", "doubling", "rational"])
def test_evolution_at_an_exceptional_point(dephasing, method):
    run = lf.evolve(exceptional(dephasing), [0.1, 1, 4], method=method)
    for state, time in zip(run, run.times):
        close(state.spdm(), propagated(run.system, np.zeros((4, 4)), time, bits=300), 0, 2 * run.error + 1e-14)


@pytest.mark.parametrize("dephasing", [1e12, 1e20, [1e12, 3e12, 2e12], [1e12, 0, 0]])
@pytest.mark.parametrize(
    "hamiltonian", [lf.chain(3, onsite=[0.3, 0, 0.1]).hamiltonian.toarray(), random_hermitian(3, 0)]
)
def test_energies_keep_their_digits_beside_a_huge_damping(hamiltonian, dephasing):
    system = between(hamiltonian, rate=(1, 0.3), dephasing=dephasing)
    with flint.ctx.workprec(400):
        effective = flint.acb_mat(hamiltonian.tolist())
        for site, rate in [(0, 1.0), (2, 0.3), *enumerate(system.dephasing.tolist())]:
            effective[site, site] -= flint.acb(rate) * 0.5j
        expected = np.sort(np.array(effective.eig(algorithm="approx"), complex))
    found = lf.spectrum(system)
    close(found.energies.real, expected.real, 0, 1e-8)
    close(found.decay_rates, -2 * expected.imag, 1e-8)


def test_energies_of_a_dimer_under_huge_dephasing():
    energies = lf.spectrum(lf.chain(2, rate=(1, 0.3), dephasing=1e12)).energies.real
    close(energies, np.sqrt(0.25 - 0.175**2) * np.array([-1, 1]), 1e-12)
