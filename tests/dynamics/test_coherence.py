"""Two-time correlations, against QuTiP in Fock space, closed forms and each other."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from quadratic_oracles import TERMS, Fock, channels, non_reciprocal_chain, random_system

import lindflow as lf

TIMES, OMEGA = np.linspace(0, 3, 7), np.array([-2.0, -0.3, 0.0, 0.4, 1.7])
FERMIONIC = tuple(term for term in TERMS if term != "pump")


def _in_qutip(system, most):
    """Jumps of fermionic baths carry the parity, which shows only in odd operators."""
    qutip = pytest.importorskip("qutip")
    fock = Fock(system, most)
    parity = (
        np.diag((-1.0) ** np.round(fock.number.diagonal())) if system.statistics == "fermion" else np.eye(len(fock.H))
    )
    jumps = [np.sqrt(rate) * a.T @ a for rate, a in zip(system.dephasing, fock.a)]
    for _, row, loss, gain in channels(system):
        c = np.tensordot(row, fock.a, 1)
        jumps += [np.sqrt(loss) * parity @ c, np.sqrt(gain) * parity @ c.conj().T]
    return qutip, qutip.Qobj(fock.H), [qutip.Qobj(jump) for jump in jumps], [qutip.Qobj(a) for a in fock.a]


@pytest.mark.parametrize(
    ("statistics", "terms"),
    [("fermion", terms) for terms in [(), ("dephasing",), ("modes", "gain"), ("matrix", "pairing"), FERMIONIC]]
    + [("boson", terms) for terms in [("dephasing",), ("pump", "dephasing"), ("modes", "pairing"), TERMS]],
)
def test_against_qutip(statistics, terms):
    is_boson = statistics == "boson"
    system = random_system(terms, statistics, 2 if is_boson else 3, seed=len(terms), strength=0.01 if is_boson else 1)
    qutip, hamiltonian, jumps, a = _in_qutip(system, most=5)
    state, steady = lf.steady_state(system), qutip.steadystate(hamiltonian, jumps)
    tolerance, options = (2e-5 if is_boson else 1e-8), {"atol": 1e-14, "rtol": 1e-11}
    true = qutip.correlation_3op_1t(hamiltonian, steady, TIMES, jumps, a[0].dag(), a[1], a[0] ** 0, options=options)
    assert lf.coherence(state, 1, 0, TIMES) == pytest.approx(true, abs=tolerance * state.populations.max())
    assert lf.coherence(state, 0, 1, -TIMES) == pytest.approx(true.conj(), abs=tolerance * state.populations.max())
    shifted = a[1] - qutip.expect(a[1], steady)
    true = qutip.spectrum(hamiltonian, OMEGA + 1e-3, jumps, shifted.dag(), shifted, solver="pi")
    assert lf.emission_spectrum(state, 1, OMEGA + 1e-3) == pytest.approx(true, rel=10 * tolerance)


def _effective(system):
    damping = np.diag(system.dephasing).astype(complex)
    for _, row, loss, gain in channels(system):
        damping += (loss - gain) * np.outer(row.conj(), row)
    return scipy.sparse.csr_array(system.hamiltonian).toarray() - 0.5j * damping


def test_a_cavity_of_high_quality_keeps_its_phase_and_its_tails():
    energy, rate = 2.0**30 + 0.5, 2.0**-20
    state = lf.steady_state(lf.System([[energy]], {"bath": lf.Reservoir(0, rate, 3)}))
    times, detunings = np.array([[0, 1], [2.0**20, -(2.0**22)]]), np.array([0, rate, -1e9])
    true = 3 * np.exp(-1j * energy * times) * np.exp(-rate * np.abs(times) / 2)
    assert lf.coherence(state, 0, 0, times) == pytest.approx(true, abs=1e-12)
    true = 3 * rate / (detunings**2 + rate**2 / 4)
    assert lf.emission_spectrum(state, 0, energy + detunings) == pytest.approx(true, rel=1e-12, abs=0)


@pytest.mark.parametrize("forward", [True, False])
def test_a_long_non_reciprocal_chain_is_right_at_its_dim_end(forward):
    system, end = non_reciprocal_chain(120, forward), -1 if forward else 0
    state, effective = lf.steady_state(system), _effective(system)
    row, step = np.eye(120)[end], scipy.linalg.expm(-0.05j * effective)
    true = []
    for count in range(801):
        if count % 200 == 0:
            true.append(row @ state.spdm()[:, end])
        row = row @ step
    found = lf.coherence(state, end, end, np.linspace(0, 40, 5))
    assert found == pytest.approx(true, abs=1e-8 * state.populations[end])
    hops = np.prod(np.abs(effective.diagonal(-1 if forward else 1)))
    true = [(hops / abs(np.linalg.det(each * np.eye(120) - effective))) ** 2 for each in OMEGA]
    assert lf.emission_spectrum(state, end, OMEGA) == pytest.approx(true, rel=1e-9, abs=0)


def test_the_middle_of_a_long_dephased_chain_is_that_of_an_infinite_one():
    from scipy.special import j0

    state, times = lf.steady_state(lf.chain(20_001, dephasing=0.4)), np.linspace(0, 200, 501)
    assert lf.coherence(state, 10_000, 10_000, times) == pytest.approx(j0(times) * np.exp(-0.2 * times) / 2, abs=5e-9)
    true = (1 / np.sqrt((0.2 - 1j * OMEGA) ** 2 + 1)).real
    assert lf.emission_spectrum(state, 10_000, OMEGA) == pytest.approx(true, rel=1e-8)


@pytest.mark.parametrize("dephasing", [0, 0.01])
def test_many_frequencies_of_a_chain_agree_with_few(dephasing, monkeypatch):
    monkeypatch.setattr("lindflow._dynamics.emission_methods.worth_compiling", lambda *_: True)
    chain = lf.chain(200, rate=(0.01, 3), onsite=lf.anderson(200, width=1, seed=0), dephasing=dephasing)
    omega = np.linspace(-3, 3, 201)
    for system in (chain, non_reciprocal_chain(100, forward=False, dephasing=dephasing)):
        state = lf.steady_state(system)
        for site in (0, 70, -1):
            few = lf.emission_spectrum(state, site, omega[::10])
            assert lf.emission_spectrum(state, site, omega)[::10] == pytest.approx(few, rel=1e-8, abs=1e-280)


def test_times_as_long_as_the_slowest_mode_lives():
    weak, times = 2.0**-40, np.array([1.0, 2.0**38, 2.0**42])
    state = lf.steady_state(lf.System([[0, 1], [1, 0]], {"bath": lf.Reservoir([0, 1], weak, 2)}))
    assert lf.coherence(state, 0, 0, times) == pytest.approx(2 * np.cos(times) * np.exp(-weak * times / 2), abs=1e-9)
    assert lf.emission_spectrum(state, 0, 1.0) == pytest.approx(4 / weak, rel=1e-9)


def test_an_exceptional_point():
    state, times = (
        lf.steady_state(lf.System([[0, 1], [1, 0]], {"bath": lf.Reservoir(0, 4, 1)})),
        np.array([0.5, 3, 1e9]),
    )
    assert lf.coherence(state, 1, 1, times) == pytest.approx((1 + times) * np.exp(-times), abs=1e-9)


def test_dark_modes_keep_their_coherence_and_give_no_continuous_spectrum():
    system = lf.System(np.zeros((2, 2)), {"shared": lf.Reservoir([0, 1], 1, 1, modes=[1, 1])})
    state = lf.steady_state(system, initial=3)
    assert lf.coherence(state, 0, 0, [0, 1, 1e12]) == pytest.approx([2, 1.5 + np.exp(-1) / 2, 1.5], abs=1e-8)
    assert lf.emission_spectrum(state, 0, OMEGA) == pytest.approx(1 / (1 + OMEGA**2), rel=1e-8)


def test_an_antiresonance_is_zero():
    state = lf.steady_state(lf.System([[0.3, 0.7], [0.7, 0.1]], {"bath": lf.Reservoir(0, 1, 1)}))
    beside = np.nextafter(0.1, 1)
    assert lf.emission_spectrum(state, 0, [0.1, beside]) == pytest.approx([0, (beside - 0.1) ** 2 / 0.7**4], abs=0)


def test_bad_input():
    state, later = lf.steady_state(lf.chain(3)), lf.evolve(lf.chain(3), [1.0], keep_states=True)[0]
    for call, message in [
        (lambda: lf.coherence(lf.chain(3), 0, 0, [0]), "state must come from"),
        (lambda: lf.coherence(later, 0, 0, [0]), "needs a state from lf.steady_state"),
        (lambda: lf.coherence(state, 0, 3, [0]), "j: site 3 is out of range"),
        (lambda: lf.coherence(state, 0, 0, [np.inf]), "times must be finite"),
        (lambda: lf.emission_spectrum(state, [0, 1], [0]), "site must be an integer"),
        (lambda: lf.emission_spectrum(state, 0, [1j]), "omega must be real"),
    ]:
        with pytest.raises(lf.ModelError, match=message):
            call()
    assert lf.coherence(state, 0, 1, []).shape == lf.emission_spectrum(state, 0, []).shape == (0,)
