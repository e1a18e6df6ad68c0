"""Evolution where only a cone of sites, a band of coherences or a few vectors are followed."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from oracles import baths, between, close, dense
from scipy.integrate import solve_ivp
from scipy.special import jv

import lindflow as lf


def test_one_particle_among_a_million_sites_follows_bessel_functions():
    x, times = np.arange(10**6) - 400_000, np.array([0, 3.0, 300.0])
    run = lf.evolve(lf.chain(len(x), rate=0), times, x == 0)
    near = np.abs(x) < 1000
    close(run.populations[:, near], jv(x[near], times[:, None]) ** 2, atol=1e-11)
    assert not run.populations[:, ~near].any()
    close(run.transferred((400_000, 400_001)), (1 - jv(0, times) ** 2) / 2, atol=1e-10)
    sites = np.array([400_290, 0, 400_003])
    wave = 1j ** x[sites] * jv(x[sites], 300.0)
    close(run[-1].spdm(sites), np.outer(wave, wave.conj()), atol=1e-11)


def test_a_domain_wall_melts_as_the_sum_of_its_particles():
    x, time = np.arange(10**5) - 50_000, 400.0
    run = lf.evolve(lf.chain(len(x), rate=0), [time], x < 0)
    weights = jv(np.arange(1000, -1000, -1), time) ** 2
    close(run.populations[0, 49_000:51_000], np.cumsum(weights)[::-1], atol=1e-10)
    close(run.transferred((49_999, 50_000)), run.populations[0, 50_000:].sum(), 1e-9)


def test_dephased_spreading_on_a_long_chain_has_the_exact_variance():
    x, times = np.arange(10**5) - 50_000, np.array([1.0, 60.0])
    run = lf.evolve(lf.chain(len(x), rate=0, dephasing=0.5), times, x == 0)
    close(run.populations @ x**2, (0.5 * times + np.expm1(-0.5 * times)) / 0.25, 1e-7)


def integrated(system, initial, time, bond):
    """ρ and the transfer through the bond, by Runge-Kutta steps on the whole matrix."""
    (rates, feed), size = np.zeros((2, system.size)), system.size
    for _, site, rate, occupation in baths(system):
        rates[site] += rate
        feed[site] += rate * occupation
    H = scipy.sparse.csr_array(system.hamiltonian)
    generator, hopping = -1j * H - scipy.sparse.diags_array(rates + system.dephasing) / 2, H[bond[::-1]]

    def slope(_, state):
        spdm = state[:-1].reshape(size, size)
        half = generator @ spdm
        change = half + half.conj().T + np.diag(system.dephasing * spdm.diagonal().real + feed)
        return np.append(change, 2 * (hopping * spdm[bond]).imag)

    end = solve_ivp(slope, (0, time), np.append(initial, 0j), "DOP853", [time], rtol=1e-12, atol=1e-14).y[:, 0]
    return end[:-1].reshape(size, size), end[-1].real


X = np.arange(160)
PACKET = np.exp(-((X - 80) ** 2) / 8 + 1j * X) * (abs(X - 80) < 6) / 2
PURE = np.outer(PACKET, PACKET.conj())
HAMILTONIANS = {
    "tilted": lf.chain(160, J=np.exp(1j * X[1:]), onsite=X / 50).hamiltonian,
    "ring": lf.lattice(160, 1, periodic=True, onsite=lf.anderson(160, 0.5, 0)),
    "ladder": lf.lattice(80, 2, flux=0.2),
}


@pytest.mark.parametrize("dephasing", [0.0, 3 + np.cos(X)], ids=["coherent", "dephased"])
@pytest.mark.parametrize(
    ("shape", "initial", "spdm"),
    [
        ("tilted", lf.Orbitals(PACKET), PURE),
        ("tilted", 0.9 * (X < 80), np.diag(0.9 * (X < 80))),
        ("ring", np.eye(160) / 5 + PURE, np.eye(160) / 5 + PURE),
        ("ladder", 0.9 * (X != 80), np.diag(0.9 * (X != 80))),
    ],
)
def test_what_is_left_out_does_not_matter(shape, initial, spdm, dephasing):
    system = between(HAMILTONIANS[shape], dephasing=dephasing)
    bond = (78, 80) if shape == "ladder" else (79, 80)
    expected, crossed = integrated(system, spdm, 2.0, bond)
    for method in ["chebyshev", *(["rational"] if np.any(dephasing) else ["orbitals", "modes"])]:
        run = pickle.loads(pickle.dumps(lf.evolve(system, [0.5, 2.0], initial, method=method)))
        close(run[-1].spdm(), expected, atol=2e-10)
        close(run.transferred(bond)[-1], crossed, atol=2e-10)
        close(dense(run[-1].bond_currents()), 2 * (dense(system.hamiltonian).T * expected).imag, atol=2e-10)
        close(run.current("right")[-1], 0.4 * (0.2 - expected[-1, -1].real), atol=2e-10)
        close(run.transferred("left")[-1] + run.transferred("right")[-1], (expected - spdm).trace().real, atol=1e-8)


@pytest.mark.parametrize("rate", [(1e3, 1e-3), (1e3, 1.0)])
def test_stiff_and_weakly_dephased_modes_agree_with_exact_steps(rate):
    system, times = lf.chain(16, rate=rate, dephasing=1e-5), np.geomspace(1, 1e6, 7)
    run, exact = (lf.evolve(system, times, method=method) for method in ("modes", "doubling"))
    close(run.populations, exact.populations, atol=run.error + exact.error)
    close(run.transferred("right"), exact.transferred("right"), 1e-7, 1e-9)


@pytest.mark.parametrize(
    ("system", "times"),
    [
        (lambda: lf.chain(10**5, dephasing=1e-3), [1e5]),
        (lambda: lf.chain(2000, rate=1e6, dephasing=1e-4), [1e6]),
        (lambda: lf.chain(10**6), np.arange(10**6)),
        (lambda: lf.chain(10**6, rate=0), [np.inf]),
    ],
)
def test_work_that_is_too_large_is_refused(system, times):
    with pytest.raises(lf.TooLargeError):
        lf.evolve(system := system(), times, np.arange(system.size) % 2)
