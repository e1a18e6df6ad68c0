"""The method "network" with collective baths, gain, pumps and pairing."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from oracles import close, dense
from quadratic_oracles import TERMS, channels, compare_with_fock_space, non_reciprocal_chain, random_system

import lindflow as lf
from lindflow._equation import banded_form

ENDS = {"left": lf.Reservoir(0, 0.7, 0.9), "right": lf.Reservoir(-1, 0.4, 0.2)}


def _hops(size, upper, lower, distance=1):
    return scipy.sparse.diags_array([upper, lower], offsets=[distance, -distance], shape=(size, size), dtype=complex)


def _by_elimination(system):
    """ρ and M, from one sparse solve for all ⟨A_m A†_n⟩, where A = (a, a†)."""
    size, sign = system.size, 1 if system.statistics == "boson" else -1
    hamiltonian = dense(system.hamiltonian)
    pairing = np.zeros((size, size)) if system.pairing is None else dense(system.pairing)
    loss, gain = (sum(jump[k] * np.outer(jump[1].conj(), jump[1]) for jump in channels(system)) for k in (2, 3))
    drift = 1j * hamiltonian + (loss - sign * gain + np.diag(system.dephasing)) / 2
    drift = scipy.sparse.csr_array(np.block([[drift, 1j * pairing], [-1j * pairing.conj(), drift.conj()]]))
    charges, one = np.repeat([1, -1], size), scipy.sparse.eye_array(2 * size)
    returned = np.outer(charges, charges) * np.tile(np.diag(system.dephasing), (2, 2))
    matrix = scipy.sparse.kron(drift, one) + scipy.sparse.kron(one, drift.conj())
    source = np.block([[loss, 0 * loss], [0 * loss, gain.conj()]]).astype(complex)
    found = scipy.sparse.linalg.spsolve((matrix - scipy.sparse.diags_array(returned.ravel())).tocsc(), source.ravel())
    found = found.reshape(2 * size, 2 * size)
    return found[size:, size:].T, found[:size, size:]


@pytest.mark.parametrize("most_sites", [1, 6], ids=["wide modes", "narrow modes"])
@pytest.mark.parametrize(
    "terms", [("modes",), ("pairing",), ("modes", "gain", "dephasing"), ("pairing", "dephasing"), TERMS], ids="+".join
)
def test_in_fock_space(terms, most_sites, monkeypatch):
    monkeypatch.setattr(banded_form, "_MOST_SITES_OF_NARROW", most_sites)
    compare_with_fock_space(random_system({*terms} - {"pump"}, "fermion", 3, 1), 1, 1e-13, "network")
    compare_with_fock_space(random_system(terms, "boson", 2, 1, strength=0.004), 5, 2e-10, "network")


def _shared(size, rng):
    sites = np.arange(12)
    baths = {
        "left": lf.Reservoir(sites, 0.1, 0.9, modes=np.exp(-0.1 * (1 + 2j) * sites)),
        "right": lf.Reservoir(-1 - 2 * sites, [0.1, 0.2], [0.2, 0], modes=rng.normal(size=(2, 12))),
    }
    return lf.System(_hops(size, 0.5, 0.5), baths, rng.uniform(0.5, 2, size))


def _flux_and_gain(size, rng):
    baths = ENDS | {"gain": lf.Gain(range(5, 25), 1e-3, modes=rng.normal(size=20) + 1j)}
    return lf.System(_hops(size, 0.5, 0.5) + _hops(size, 0.2j, -0.2j, 2), baths, 1.5)


def _ising(size, rng, sign=1):
    field = scipy.sparse.diags_array(rng.uniform(1, 2, size))
    return lf.System(
        _hops(size, 1, 1) + field, ENDS, rng.uniform(0.3, 3, size), "fermion", pairing=_hops(size, sign, -sign)
    )


def _weak_kitaev(size, rng):
    return lf.System(_hops(size, 1, 1), ENDS, 1.0, "fermion", pairing=_hops(size, 0.01j, -0.01j))


def _squeezed_in_places(size, rng):
    baths, pairing = ENDS | {"loss": lf.Reservoir(range(size), 0.6, 0)}, np.diag(0.2 * np.exp(6j * rng.random(size)))
    return lf.System(_hops(size, 0.5j, -0.5j), baths, 2 * (rng.random(size) < 0.5), pairing=pairing)


def _shuffled(size, rng):
    order, system = np.r_[0, 1 + rng.permutation(size - 2), size - 1], _ising(size, rng, -1)
    hamiltonian, pairing = (dense(each)[np.ix_(order, order)] for each in (system.hamiltonian, system.pairing))
    return system.replace(H=hamiltonian, pairing=pairing)


@pytest.mark.parametrize("build", [_shared, _flux_and_gain, _ising, _weak_kitaev, _squeezed_in_places, _shuffled])
def test_against_elimination_on_all_moments(build):
    system = build(56, np.random.default_rng(0))
    state, (spdm, anomalous) = lf.steady_state(system, method="network"), _by_elimination(system)
    assert np.abs(state.populations / spdm.diagonal().real - 1).max() <= state.error
    close(state.spdm(), spdm, atol=1e-11)
    close(state.anomalous(), anomalous, atol=1e-11)
    close(state.bond_currents().toarray(), 2 * (dense(system.hamiltonian).T * spdm).imag, atol=1e-11)
    sign, currents = 1 if system.statistics == "boson" else -1, dict.fromkeys(system.reservoirs, 0.0)
    for name, row, loss, gain in channels(system):
        currents[name] += (gain * row @ row.conj() - (loss - sign * gain) * row @ spdm @ row.conj()).real
    close([state.current(name) for name in currents], list(currents.values()), 1e-8)


def test_long_non_reciprocal_chain_in_both_directions():
    """The populations fall so steeply that the first cut-off of the flights is too short."""
    forward, backward = (
        lf.steady_state(non_reciprocal_chain(600, way, 0.5), method="network") for way in (True, False)
    )
    close(forward.current("drain") / backward.current("drain"), (1.15 / 0.85) ** 1198, 1e-8)


def test_long_diffusive_chain_keeps_its_digits():
    """Modes on single sites are ordinary reservoirs, for which there is a closed form."""
    plain = lf.chain(20_000, rate=(0.7, 0.4), occupation=(0.9, 0.2), dephasing=2.0)
    baths = {"left": lf.Reservoir([0, 1], 0.7, 0.9, modes=[1j, 0]), "right": ENDS["right"]}
    state, exact = lf.steady_state(plain.replace(reservoirs=baths)), lf.steady_state(plain)
    assert (state.method, exact.method) == ("network", "closed_form")
    close(state.populations, exact.populations, 1e-8)
    close([state.current(link) for link in ("left", (9999, 10_000))], exact.current("left"), 1e-8)
    close(state.spdm([700, 701]), exact.spdm([700, 701]), atol=1e-10)


def test_mode_on_all_of_a_long_ring():
    """The state is the same on every site, which leaves two unknowns."""
    size = 400
    ring = _hops(size, 0.5, 0.5) + _hops(size, 0.5, 0.5, size - 1)
    baths = {"all": lf.Reservoir(range(size), 0.01, 0.3, modes=np.ones(size)), "gain": lf.Gain(range(size), 1e-3)}
    state = lf.steady_state(lf.System(ring, baths, 1.0, "fermion"), method="network")
    # The uniform mode holds m, and dephasing moves it towards the mean n.
    m, n = np.linalg.solve([[4 + 1e-3 + 1, -1], [4, 1e-3 * size]], [4 * 0.3 + 1e-3, 4 * 0.3 + 1e-3 * size])
    close(state.populations, n, 1e-8)
    close(state.current("all"), 4 * (0.3 - m), 1e-8)


def test_single_site():
    cavity = lf.System([[0.0]], {"loss": lf.Reservoir(0, 1, 0), "gain": lf.Gain(0, 0.2)}, 0.5)
    close(lf.steady_state(cavity, method="network").populations, 0.2 / (1 - 0.2), 1e-10)
    squeezed = cavity.replace(pairing=[[0.1j]])
    close(lf.steady_state(squeezed, method="network").spdm(), _by_elimination(squeezed)[0], 1e-10)


def test_refusals():
    hamiltonian = _hops(6, 0.5, 0.5)
    lasing = lf.System(hamiltonian, {"loss": lf.Reservoir(0, 1, 0), "gain": lf.Gain(range(6), 0.3)}, 1.0)
    with pytest.raises(lf.AccuracyError, match="may grow"):
        lf.steady_state(lasing, method="network")
    with pytest.raises(lf.UnstableError):
        lf.steady_state(lasing)
    with pytest.raises(lf.ModelError, match="beyond any gain"):
        lf.steady_state(lasing.replace(dephasing=0.2), method="network")
    apart = lf.System(np.diag([0.0, 1, 2]), {"shared": lf.Reservoir([0, 1], 1, 0.5, modes=[1, 1])}, 1.0)
    with pytest.raises(lf.NotUniqueError):
        lf.steady_state(apart, method="network")
