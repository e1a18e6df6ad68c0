"""`sample` and `to_qutip` with collective baths, gain, a pump and pairing."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import close, random_hermitian
from test_interaction import populations, scores

import lindflow as lf
from lindflow._kernels.threads import thread_limit

TERMS = ("modes", "gain", "pump", "pairing", "dephasing")
MIXTURES = [terms for size in range(1, 6) for terms in itertools.combinations(TERMS, size) if terms != ("dephasing",)]


def model(terms, size=3, statistics="boson", weak=1.0):
    """A system, and its jumps by name as (l, rate of c, rate of c†). `weak` scales all that makes particles."""
    rng, sign = np.random.default_rng(size), 1 if statistics == "boson" else -1
    rows, options = (rng.normal(size=(size + 4, size, 2)).view(complex)[..., 0] / 2), {}
    baths = {"all": lf.Reservoir(range(size), 1.2, 0.3 * weak)}
    jumps = {"all": [(row, 1.2 + sign * 0.36 * weak, 0.36 * weak) for row in np.eye(size)]}
    if "modes" in terms:
        baths["shared"] = lf.Reservoir(range(size), 0.8, 0.9 * weak, modes=rows[:1])
        baths["matrix"] = lf.Reservoir(range(size), np.outer(rows[1].conj(), rows[1]), 0.0)
        jumps |= {"shared": [(rows[0], 0.8 + sign * 0.72 * weak, 0.72 * weak)], "matrix": [(rows[1], 1, 0)]}
    if "gain" in terms:
        baths["gain"], jumps["gain"] = lf.Gain(range(size), 0.2 * weak, modes=rows[2:3]), [(rows[2], 0, 0.2 * weak)]
    if "pump" in terms:
        options["pump"] = rows[3] * weak**0.5
    if "pairing" in terms:
        options["pairing"] = (rows[4:] + sign * rows[4:].T) * 0.15 * weak**0.5
    hamiltonian = random_hermitian(size, 1) / 3 + 0.4 * np.eye(size)
    return lf.System(
        hamiltonian, baths, np.linspace(0, 0.8, size) * ("dephasing" in terms), statistics, **options
    ), jumps


def derivatives(system, jumps, mean, spdm, pairs):
    """What each link adds to the rates of ⟨a_i⟩, ⟨a†_j a_i⟩ and ⟨a_i a_j⟩, from Heisenberg's equations."""
    size, sign, kappa = system.size, 1 if system.statistics == "boson" else -1, system.dephasing

    def linear(drift, source=0):
        return drift @ mean, drift @ spdm + spdm @ drift.conj().T + source, drift @ pairs + pairs @ drift.T

    parts = {"H": linear(-1j * system.hamiltonian - np.diag(kappa) / 2, np.diag(kappa * spdm.diagonal()))}
    parts["κ"] = 0 * mean, 0 * spdm, -np.diag(kappa * pairs.diagonal())
    for name, own in jumps.items():
        loss, gain = (sum(each[k] * np.outer(each[0].conj(), each[0]) for each in own) for k in (1, 2))
        parts[name] = linear(-(loss - sign * gain) / 2, gain)
    if system.pump is not None:
        force = -1j * system.pump
        half, both = np.outer(force, mean.conj()), np.outer(force, mean)
        parts["pump"] = force, half + half.conj().T, both + both.T
    if system.pairing is not None:
        mixing = -1j * system.pairing
        half = mixing @ pairs.conj()
        grown = mixing @ spdm.T + (np.eye(size) + sign * spdm) @ mixing.T
        parts["pairing"] = mixing @ mean.conj(), half + half.conj().T, grown
    return parts


def moments(system, jumps, time):
    """At a time after the vacuum, or stationary for None."""
    size = system.size

    def unpacked(vector):
        mean, spdm, pairs = np.split(vector.view(complex), [size, size + size**2])
        return mean, spdm.reshape(size, size), pairs.reshape(size, size)

    def rate(vector):
        parts = derivatives(system, jumps, *unpacked(vector)).values()
        return sum(np.concatenate([each.ravel() for each in part]) for part in parts).view(float)

    units = np.eye(2 * size + 4 * size**2)
    source = rate(0 * units[0])
    matrix = np.array([rate(unit) - source for unit in units]).T
    if time is None:
        return unpacked(np.linalg.solve(matrix, -source))
    return unpacked(
        scipy.linalg.expm(np.pad(np.column_stack([matrix, source]), ((0, 1), (0, 0))) * time)[:-1, -1].copy()
    )


def fock_moments(system, cutoff=None, **options):
    qutip = pytest.importorskip("qutip")
    hamiltonian, jumps, a = lf.to_qutip(system, cutoff, **options)
    state = qutip.steadystate(hamiltonian, jumps)
    products = [[j.dag() * i for j in a] for i in a], [[i * j for j in a] for i in a]
    return np.array(qutip.expect(a, state)), *(
        np.array([qutip.expect(row, state) for row in each]) for each in products
    )


def worst_score(a, mean, spdm, pairs):
    normal, anomalous = a[:, :, None] * a[:, None].conj() - np.eye(len(mean)), a[:, :, None] * a[:, None]
    return max(scores(*pair).max() for pair in ((a, mean), (normal, spdm), (anomalous, pairs)))


@pytest.mark.parametrize("terms", MIXTURES, ids="+".join)
def test_samples_have_the_exact_moments_and_currents(terms):
    system, jumps = model(terms)
    early, late = lf.sample(system, 8000, seed=0, times=[0.3, 1.0]), lf.sample(system, 8000, seed=1)
    for k, time in enumerate(early.times):
        assert worst_score(early.paths[:, k], *moments(system, jumps, time)) < 4
    steady = moments(system, jumps, None)
    assert worst_score(late.amplitudes, *steady) < 4
    for stopped, limit in zip(moments(system, jumps, late.time), steady):
        close(stopped, limit, 0, 0.01 / 8000**0.5)
    for name, (_, change, _) in derivatives(system, jumps, *steady).items():
        if name not in ("H", "κ"):
            assert scores(late.current(name), change.trace()) < 4
            assert f"current {name}" in repr(late)
            close(early.current(name, along_paths=True)[:, 1], early.current(name), 1e-12, 1e-12)
            assert late.current(name, along_paths=True).shape == (8000, 0)


@pytest.mark.parametrize("terms", [("modes",), ("gain",), ("pump",), ("pairing",), TERMS], ids="+".join)
def test_fock_space_of_bosons_has_the_exact_moments(terms):
    system, jumps = model(terms, 2, weak=0.01)
    for found, exact in zip(fock_moments(system, 5), moments(system, jumps, None)):
        close(found, exact, 0, 1e-5)


@pytest.mark.parametrize("terms", [terms for terms in MIXTURES if "pump" not in terms], ids="+".join)
def test_fock_space_of_fermions_has_the_exact_moments(terms):
    system, jumps = model(terms, statistics="fermion")
    for found, exact in zip(fock_moments(system)[1:], moments(system, jumps, None)[1:]):
        close(found, exact, 0, 1e-12)


def test_interaction_with_every_term_agrees_with_fock_space():
    baths = {"loss": lf.Reservoir(0, 1.0, 0.2, modes=[[1 + 0.5j]]), "gain": lf.Gain(0, 0.25)}
    system = lf.System([[0.3]], baths, 0.1, pump=2 + 1j, pairing=[[0.4 - 0.5j]])
    a = lf.sample(system, 10_000, seed=2, interaction=0.04).amplitudes
    assert worst_score(a, *fock_moments(system, 70, interaction=0.04)) < 3.5
    assert worst_score(a, *fock_moments(system, 70, interaction=0.045)) > 6


def test_a_vanishing_interaction_changes_nothing():
    system, jumps = model(TERMS)
    assert worst_score(lf.sample(system, 4000, seed=3, interaction=1e-9).amplitudes, *moments(system, jumps, None)) < 4


def cavity(detuning=0.0, gain=0.0, **options):
    return lf.System([[detuning]], {"loss": lf.Reservoir(0, 1.0, 0.0), "gain": lf.Gain(0, gain)}, **options)


def test_interaction_saturates_a_parametric_oscillator():
    system = cavity(pairing=[[1.0]])
    a = lf.sample(system, 2000, seed=4, interaction=0.04).amplitudes
    assert worst_score(a, *fock_moments(system, 70, interaction=0.04)) < 3.5


def test_a_strongly_pumped_kerr_cavity_is_right_within_its_small_noise():
    """U n = 1 at n = 10⁶, so that the sampling error is 5e-5 of n, and the mean field is exact."""
    a = lf.sample(cavity(pump=1e3 * 1.25**0.5), 512, 40.0, 5, interaction=1e-6).amplitudes
    assert scores(a, -1e3 * 1.25**0.5 / (1 - 0.5j)) < 3.5
    assert scores(populations(a), 1e6) < 3.5


def test_the_threshold_of_a_dephased_amplifier():
    """It is at 4Δ² = γ(γ + 2κ)."""
    assert lf.sample(cavity(pairing=[[0.86]], dephasing=1.0), 1, seed=0).time > 500
    with pytest.raises(lf.UnstableError):
        lf.sample(cavity(pairing=[[0.87]], dephasing=1.0), 1)


def test_a_dephased_amplifier_near_threshold():
    """With more dephasing |a|² would have no variance, and its mean no standard error."""
    system, jumps = cavity(pairing=[[0.49]], dephasing=0.02), {"loss": [(np.ones(1), 1, 0)]}
    steady = moments(system, jumps, None)
    assert steady[1].real > 5
    assert worst_score(lf.sample(system, 2000, seed=6).amplitudes, *steady) < 3.5


def test_a_pulse_is_given_time_to_cross_a_one_way_chain():
    """Every mode decays at the rate 2, but nothing is lost on the way."""
    size = 40
    bonds = scipy.sparse.diags_array([1, 1j], offsets=[0, 1], shape=(size - 1, size))
    baths = {"bonds": lf.Reservoir(range(size), 1, 0, modes=bonds), "ends": lf.Reservoir([0, -1], 1, 0)}
    system = lf.System(lf.chain(size).hamiltonian, baths, pump=np.eye(size)[0] * 5)
    drift = -1j * system.hamiltonian.toarray() - (bonds.conj().T @ bonds).toarray() / 2
    drift[[0, -1], [0, -1]] -= 0.5
    exact = np.linalg.solve(drift, 1j * system.pump)
    close(np.abs(exact), 5)
    samples = lf.sample(system, 2000, seed=7)
    assert scores(samples.amplitudes, exact).max() < 3.5
    assert samples.time < 4 * size


@pytest.mark.parametrize("interaction", [0.0, 1e-12])
@pytest.mark.parametrize("dephasing", [0.0, 0.5])
def test_an_amplifier_grows(dephasing, interaction):
    system = cavity(gain=1.5, dephasing=dephasing)
    a = lf.sample(system, 2000, 8.0, 8, interaction=interaction).amplitudes
    assert scores(populations(a), 3 * np.expm1(4)) < 3.5
    with pytest.raises(lf.UnstableError, match=r"rate 0\.5\. .* give a time"):
        lf.sample(system, 10, interaction=interaction)
    with pytest.raises((lf.AccuracyError, lf.TooLargeError), match="shorter time"):
        lf.sample(system, 10, 5000.0, interaction=interaction)


@pytest.mark.parametrize("interaction", [0, 1])
def test_an_enormous_pump_is_refused(interaction):
    with pytest.raises((lf.AccuracyError, lf.TooLargeError), match="shorter time"):
        lf.sample(cavity(pump=1e200), 10, 1.0, interaction=interaction)


def test_dephasing_alone_can_make_pairing_unstable():
    system = cavity(3.0, pairing=[[2.0]])
    assert lf.sample(system, 10).time < 100
    with pytest.raises(lf.UnstableError):
        lf.sample(system.replace(dephasing=2.0), 10)


def test_dark_modes_of_a_shared_bath_need_a_time_or_something_that_scatters():
    system = lf.System(np.zeros((2, 2)), {"shared": lf.Reservoir([0, 1], 1, 4, modes=[[1, 1j]])})
    with pytest.raises(lf.NotUniqueError, match="give a time"):
        lf.sample(system, 10)
    assert scores(populations(lf.sample(system, 2000, 1e6, 9).amplitudes), 2).max() < 3.5
    for each, interaction in ((system.replace(dephasing=[0.5, 0]), 0), (system, 0.2)):
        assert scores(populations(lf.sample(each, 1000, seed=9, interaction=interaction).amplitudes), 4).max() < 3.5


@pytest.mark.parametrize("interaction", [0.0, 1e-9])
def test_a_closed_system_is_pumped_without_end(interaction):
    system = lf.System([[0.0]], pump=2j)
    assert scores(lf.sample(system, 1000, 3.0, 10, interaction=interaction).amplitudes, 6) < 3.5
    with pytest.raises(lf.NotUniqueError):
        lf.sample(system, 10, interaction=interaction)


def test_sparse_pairing_and_terms_that_vanish():
    system = model(TERMS)[0]
    sparse = system.replace(pairing=scipy.sparse.csr_array(system.pairing))
    close(*(lf.sample(each, 5, 1.0, 0).current("pairing") for each in (system, sparse)))
    idle = lf.sample(lf.chain(2).replace(pump=0, pairing=np.zeros((2, 2))), 5, seed=0)
    close(idle.amplitudes, lf.sample(lf.chain(2), 5, seed=0).amplitudes)
    assert not idle.current("pump").any()
    assert not idle.current("pairing").any()


def test_a_seed_gives_the_same_samples_on_any_number_of_threads():
    def run(threads):
        token = thread_limit.set(threads)
        try:
            return lf.sample(model(TERMS)[0], 6000, 2.0, 0, interaction=0.1).amplitudes
        finally:
            thread_limit.reset(token)

    assert np.array_equal(run(1), run(3))


@pytest.mark.parametrize("call", [lf.sample, lf.to_qutip])
def test_leads_are_refused(call):
    with pytest.raises(lf.ModelError, match="cannot treat leads"):
        call(lf.System([[0.0]], {"sea": lf.Lead(0, 1, -2, 1, shape="chain", width=1)}), 2)
