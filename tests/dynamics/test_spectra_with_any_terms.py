"""Spectra and relaxation times with collective baths, gain, pumps and pairing; and the accuracy of the modes."""

import numpy as np
import pytest
import scipy.sparse
from quadratic_oracles import TERMS, Fock, channels, non_reciprocal_chain, random_system

import lindflow as lf

UNPUMPED = tuple(term for term in TERMS if term != "pump")


def _drift(system):
    """Of (a, a†)."""
    sign, damping = 1 if system.statistics == "boson" else -1, np.diag(system.dephasing).astype(complex)
    for _, row, loss, gain in channels(system):
        damping += (loss - sign * gain) * np.outer(row.conj(), row)
    effective = scipy.sparse.csr_array(system.hamiltonian).toarray() - 0.5j * damping
    pairing = 0 * effective if system.pairing is None else scipy.sparse.csr_array(system.pairing).toarray()
    return np.block([[effective, pairing], [-pairing.conj(), -effective.conj()]])


def _slowest_rate(system):
    """From the dense generator of ⟨Ψ Ψ⟩, whose commutator does not move."""
    size, drift = system.size, -1j * _drift(system) + np.diag(np.tile(system.dephasing, 2)) / 2
    one, charges = np.eye(2 * size), np.hstack([np.eye(size), -np.eye(size)])
    dephasing = np.tensordot(system.dephasing, (charges[:, :, None] + charges[:, None]) ** 2, 1) / 2
    generator = np.kron(drift, one) + np.kron(one, drift) - np.diag(dephasing.ravel())
    p, q = np.triu_indices(2 * size, system.statistics == "fermion")
    own, sign = p * 2 * size + q, 1 if system.statistics == "boson" else -1
    sector = generator[np.ix_(own, own)] + sign * (p != q) * generator[np.ix_(own, q * 2 * size + p)]
    return -np.linalg.eigvals(sector).real.max()


@pytest.mark.parametrize("statistics", ["boson", "fermion"])
@pytest.mark.parametrize("terms", [("modes", "gain"), ("matrix", "dephasing"), ("pairing",), UNPUMPED])
@pytest.mark.parametrize("size", [3, 11])
def test_against_dense_matrices(statistics, terms, size):
    system = random_system(terms, statistics, size, seed=size)
    found, count = lf.spectrum(system), size * (1 + ("pairing" in terms))
    drift = _drift(system)[:count, :count]
    assert found.energies.shape == (count,)
    assert np.sort(found.decay_rates) == pytest.approx(np.sort(-2 * np.linalg.eigvals(drift).imag), rel=1e-9)
    assert drift @ found.modes == pytest.approx(found.modes * found.energies, abs=1e-11)
    assert 1 / lf.relaxation_time(system) == pytest.approx(_slowest_rate(system), rel=1e-8)


@pytest.mark.parametrize("dephasing", [(), ("dephasing",)])
def test_paired_fermions_relax_with_the_gap_of_their_even_sector(dephasing):
    system = random_system(("modes", "pairing", *dephasing), "fermion", 3, seed=1)
    fock = Fock(system)
    even = np.flatnonzero((fock.number.diagonal()[:, None] + fock.number.diagonal()) % 2 == 0)
    rates = np.sort(-np.linalg.eigvals(fock.generator.toarray()[np.ix_(even, even)]).real)
    assert lf.relaxation_time(system) == pytest.approx(1 / rates[1], rel=1e-8)


def test_a_pump_slows_the_relaxation_to_that_of_the_amplitudes():
    cavity = lf.System([[0]], {"loss": lf.Reservoir(0, 0.5, 0)}, pump=0.1)
    assert lf.spectrum(cavity).energies == pytest.approx([-0.25j])
    assert lf.relaxation_time(cavity) == pytest.approx(4)
    assert lf.relaxation_time(cavity.replace(dephasing=0.25)) == pytest.approx(8 / 3)
    assert lf.relaxation_time(cavity.replace(dephasing=3)) == pytest.approx(2)


def test_growing_modes():
    squeezer = lf.System([[0]], {"loss": lf.Reservoir(0, 1, 0)}, pairing=[[0.75j]])
    assert lf.spectrum(squeezer).decay_rates == pytest.approx([-0.5, 2.5])
    laser = lf.chain(20, dephasing=0.3).replace(reservoirs={"gain": lf.Gain(range(20), 0.5)})
    for system in (squeezer, laser, laser.replace(dephasing=0)):
        with pytest.raises(lf.UnstableError, match=r"at the rate 0\.5\."):
            lf.relaxation_time(system)


def test_balanced_gain_and_loss_have_real_energies():
    dimer = lf.System([[0, 1], [1, 0]], {"loss": lf.Reservoir(0, 1.2, 0), "gain": lf.Gain(1, 1.2)})
    assert lf.spectrum(dimer).energies.real == pytest.approx([-0.8, 0.8])
    assert not lf.spectrum(dimer).decay_rates.any()
    assert lf.relaxation_time(dimer) == np.inf


@pytest.mark.parametrize("detuning", [0.0, 2.0**-20, 2.0**-35])
def test_a_subradiant_rate_keeps_its_digits(detuning):
    system = lf.System(np.diag([detuning, -detuning]), {"shared": lf.Reservoir([0, 1], 1, 0, modes=[1, 1])})
    true = 4 * detuning**2 / (1 + np.sqrt(1 - 4 * detuning**2))
    assert lf.spectrum(system).decay_rates.min() == pytest.approx(true, rel=1e-9, abs=0)
    assert lf.relaxation_time(system) == (pytest.approx(1 / true, rel=1e-9) if detuning else np.inf)


def _uniform_one_way(size, rate, dephasing=0.0):
    """Every site has the same damping, so that H_eff is a Toeplitz matrix."""
    bonds = lf.Reservoir(range(size), rate, 0, modes=np.eye(size - 1, size) + 1j * np.eye(size - 1, size, k=1))
    chain = non_reciprocal_chain(size, dephasing=dephasing)
    return chain.replace(reservoirs={"bonds": bonds, "ends": lf.Reservoir([0, -1], rate, 0)})


def test_a_long_non_reciprocal_chain():
    found, waves = lf.spectrum(_uniform_one_way(300, 0.3)), np.pi * np.arange(1, 301) / 301
    assert found.energies == pytest.approx(-2 * np.sqrt(1.15 * 0.85) * np.cos(waves) - 0.3j, abs=1e-12)
    true = np.sin(np.outer(np.arange(1, 301), waves)) * np.sqrt(1.15 / 0.85) ** np.arange(300)[:, None]
    assert np.abs(found.modes) == pytest.approx(np.abs(true) / np.linalg.norm(true, axis=0), abs=1e-9)
    assert lf.spectrum(_uniform_one_way(300, 2)).energies == pytest.approx(np.full(300, -2j), abs=1e-12)


def test_a_dephased_non_reciprocal_chain():
    system = non_reciprocal_chain(12, dephasing=0.5)
    assert 1 / lf.relaxation_time(system) == pytest.approx(_slowest_rate(system), rel=1e-8)
    assert 1 / lf.relaxation_time(_uniform_one_way(30, 1.0, 1e-30)) == pytest.approx(2, rel=1e-8)
    assert 1 / lf.relaxation_time(_uniform_one_way(30, 2.0, 0.1)) == pytest.approx(4, rel=1e-8)


def test_the_far_majorana_mode_of_a_kitaev_chain():
    """With Δ = t it is (−μ/2t)^k on the kth site from its end. It leaks there, and through its partner."""
    size, ratio, rate, bonds = 40, 0.125, 1e-10, scipy.sparse.eye_array(40, k=1) / 2
    loss = {"loss": lf.Reservoir(0, rate, 0)}
    found = lf.spectrum(
        lf.chain(size, onsite=ratio, statistics="fermion").replace(reservoirs=loss, pairing=bonds - bonds.T)
    )
    splitting, other = ratio**size * (1 - ratio**2), rate * (1 - ratio**2)
    true = other * ratio ** (2 * size - 2) + 4 * splitting**2 / other
    assert found.decay_rates.min() == pytest.approx(true, rel=1e-8, abs=0)


def test_modes_that_are_nearly_degenerate():
    """By symmetry each is even or odd, however faintly the two ends feel each other."""
    barrier = lf.chain(13, onsite=np.pad(np.full(11, 4.0), 1))
    for system in (lf.chain(4, rate=1e6), barrier, barrier.replace(reservoirs={})):
        sizes = np.abs(lf.spectrum(system).modes)
        assert sizes == pytest.approx(sizes[::-1], abs=1e-9)


def test_the_degenerate_modes_of_a_clean_lattice_are_a_basis():
    hamiltonian = lf.lattice(15, 15)
    found = lf.spectrum(lf.System(hamiltonian, {"loss": lf.Reservoir(range(225), 0.1, 0)}))
    assert hamiltonian @ found.modes == pytest.approx(found.modes * found.energies.real, abs=1e-12)
    assert found.modes.conj().T @ found.modes == pytest.approx(np.eye(225), abs=1e-9)
