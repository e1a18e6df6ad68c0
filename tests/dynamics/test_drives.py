"""Time-dependent Hamiltonians."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from driven_oracles import in_fock_space, rice_mele
from oracles import dense, random_hermitian
from quadratic_oracles import TERMS, Fock, random_system

import lindflow as lf

FLIP, SPLIT = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
PAIR = lf.System(np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("statistics", "terms", "size", "strength"),
    [("fermion", [], 3, 1), ("fermion", TERMS[:3] + TERMS[4:], 3, 1), ("boson", TERMS, 2, 0.02)],
)
def test_fock_space_agrees_and_the_energy_balances(statistics, terms, size, strength):
    system, times = random_system(terms, statistics, size, 3, strength), [0, 0.4, 1, 1.7]
    drive = [
        (random_hermitian(size, 4), lambda t: 2 * np.cos(3 * t)),
        (random_hermitian(size, 5), lambda t: t * (t < 1)),
    ]
    fock, run = Fock(system, most=7), lf.evolve(system, times, drive=drive, breaks=[1])
    expected = in_fock_space(fock, times, drive)
    np.testing.assert_allclose(run.work, expected.energies - expected.energies[0] - expected.heat, atol=1e-9)
    for name, values in expected.transferred.items():
        np.testing.assert_allclose(run.transferred(name), values, atol=1e-9)
    for k, (time, state) in enumerate(zip(times, expected.states)):
        hamiltonian, spdm = system.hamiltonian + sum(f(time) * matrix for matrix, f in drive), fock.spdm(state)
        np.testing.assert_allclose(run[k].spdm(), spdm, atol=1e-9)
        np.testing.assert_allclose(run[k].anomalous(), fock.anomalous(state), atol=1e-9)
        np.testing.assert_allclose(run[k].system.hamiltonian, hamiltonian, atol=1e-14)
        currents = 2 * (hamiltonian.T * spdm).imag
        np.testing.assert_allclose(run[k].bond_currents().toarray(), currents, atol=1e-9)
        assert [run.current((1, 0))[k], run[k].current((1, 0))] == pytest.approx([currents[1, 0]] * 2, abs=1e-9)
        now = Fock(system.replace(H=hamiltonian), most=7)
        assert run[k].energy_current("all") == pytest.approx(now.change("all", now.H, state), abs=1e-9)


def test_qutip_agrees():
    qutip = pytest.importorskip("qutip")
    system, gate = lf.chain(3, dephasing=0.3, statistics="fermion"), random_hermitian(3, 6)
    a, times = [qutip.fdestroy(3, j) for j in range(3)], np.linspace(0, 4, 5)
    terms = [
        sum(m[i, j] * a[i].dag() * a[j] for i in range(3) for j in range(3)) for m in (dense(system.hamiltonian), gate)
    ]
    numbers = [each.dag() * each for each in a]
    jumps = [a[0].dag(), a[2], *(np.sqrt(0.3) * number for number in numbers)]
    options = {"atol": 1e-13, "rtol": 1e-12, "method": "dop853"}
    hamiltonian = [terms[0], [terms[1], lambda t: np.sin(t**2)]]
    found = qutip.mesolve(hamiltonian, qutip.basis([2] * 3), times, jumps, e_ops=numbers, options=options)
    run = lf.evolve(system, times, drive=[(gate, lambda t: np.sin(t**2))])
    np.testing.assert_allclose(run.populations, np.transpose(found.expect).real, atol=1e-9)


@pytest.mark.parametrize("field", [1.0, scipy.special.jn_zeros(0, 1)[0]])
def test_dynamic_localisation_of_dunlap_and_kenkre(field):
    x = np.arange(-40, 41)
    drive = [(scipy.sparse.diags_array(field * x), np.cos)]
    run = lf.evolve(lf.chain(len(x), J=2, rate=0), [2 * np.pi], x == 0, drive=drive)
    assert run.populations[0] @ x**2 == pytest.approx(2 * (2 * np.pi * scipy.special.j0(field)) ** 2, abs=1e-8)


def test_landau_zener():
    """The states at ±t are adiabatic ones, up to corrections of the order 1/t³."""
    end, coupling = 100.0, 0.4
    first, last = (np.linalg.eigh(coupling * FLIP + time / 2 * SPLIT)[1] for time in (-end, end))
    drive = [(SPLIT / 2, lambda t: t - end)]
    spdm = lf.evolve(lf.System(coupling * FLIP), [2 * end], lf.Orbitals(first[:, 0]), drive=drive)[0].spdm()
    assert last[:, 1] @ spdm @ last[:, 1] == pytest.approx(np.exp(-2 * np.pi * coupling**2), abs=1e-6)


def test_a_rice_mele_pump_moves_one_particle_in_a_cycle():
    ring, drive = rice_mele(24, period := 400.0, periodic=True)
    orbitals = np.linalg.eigh(dense(ring + sum(f(0) * matrix for matrix, f in drive)))[1][:, :12].T
    run = lf.evolve(lf.System(ring, statistics="fermion"), [period], lf.Orbitals(orbitals), drive=drive)
    assert abs(run.transferred((0, 1))[0]) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(("size", "far", "dephasing"), [(45, 44, 0.0), (45, 44, 0.2), (150, 2, 1.0)])
def test_a_constant_drive_is_a_change_of_the_hamiltonian(size, far, dephasing, monkeypatch):
    """By the kernel, on the whole matrix and on a band; with complex hopping, and a bond that only the drive has."""
    monkeypatch.setattr("lindflow._dynamics.taylor.operators.worth_compiling", lambda *_: True)
    times = np.linspace(0, 30, 90)
    system = lf.chain(size, J=np.exp(0.3j), onsite=lf.anderson(size, 1), dephasing=dephasing, occupation=(2, 0.5))
    closing = scipy.sparse.coo_array(([0.3 + 0.4j, 0.3 - 0.4j], ([0, far], [far, 0])), shape=(size, size))
    run = lf.evolve(system, times, np.arange(size) % 2, drive=[(closing, lambda t: 2)])
    expected = lf.evolve(system.replace(H=system.hamiltonian + 2 * closing), times, np.arange(size) % 2)
    np.testing.assert_allclose(run[40].spdm(), expected[40].spdm(), atol=1e-8)
    for link in ("left", (0, far), (8, 7), (3, 9)):
        np.testing.assert_allclose(run.current(link), expected.current(link), atol=1e-8)
        np.testing.assert_allclose(run.transferred(link), expected.transferred(link), atol=1e-8)
    assert np.abs(run.work).max() < 1e-12


def test_particles_are_conserved_on_each_site_of_a_dense_network():
    size, times = 20, [0, 0.5, 2]
    drive = [(random_hermitian(size, 2), np.sin)]
    run = lf.evolve(lf.System(random_hermitian(size, 1)), times, np.arange(size) == 3, drive=drive)
    arrived = sum(run.transferred((j, 0)) for j in range(1, size))
    np.testing.assert_allclose(arrived, run.populations[:, 0], atol=1e-9)
    assert run.current((3, 0))[1] == pytest.approx(run[1].current((3, 0)), abs=1e-12)


@pytest.mark.parametrize(
    ("f", "breaks", "area"),
    [
        (lambda t: 0.3 * (t > 7.3), [7.3], 0.81),
        (lambda t: 0.3 * (t > 7.3), [], 0.81),
        (lambda t: 0.1 * abs(t - 4), [], 2.6),
        (lambda t: np.sqrt(t), [], 2 * 10**1.5 / 3),
        (lambda t: 100 * np.exp(-(((t - 3.3) / 0.005) ** 2)), [], np.sqrt(np.pi) / 2),
        (lambda t: 1e5 * np.exp(-(((t - 3.3) / 1e-5) ** 2)), [3.3], np.sqrt(np.pi)),
        (lambda t: 1e5 * (3 < t < 3 + 2**-16), [3, 3 + 2**-16], 1e5 * 2**-16),
        (lambda t: np.cos(30 * t), [], np.sin(300) / 30),
        (lambda t: 5 * (t / 10) ** 12, [], 50 / 13),
    ],
)
def test_jumps_kinks_and_pulses_turn_by_their_area(f, breaks, area):
    run = lf.evolve(PAIR, [10], [1, 0], drive=[(FLIP, f)], breaks=breaks)
    assert run[0].spdm()[0] == pytest.approx([np.cos(area) ** 2, 0.5j * np.sin(2 * area)], abs=1e-8)


def test_a_run_keeps_its_drive_when_the_function_changes():
    strength = [1.0]
    run = lf.evolve(PAIR, [0, 1], [1, 0], drive=[(FLIP, lambda t: strength[0] * t)])
    strength[0] = 5.0
    assert pickle.loads(pickle.dumps(run))[1].spdm()[0, 1] == pytest.approx(0.5j * np.sin(1), abs=1e-9)
    assert lf.evolve(PAIR, [0], [1, 0], drive=[(FLIP, np.cos)]).populations.tolist() == [[1, 0]]


def test_one_particle_takes_linear_memory():
    size = 20_000
    system, stagger = lf.chain(size, rate=0), scipy.sparse.diags_array((-1.0) ** np.arange(size))
    tracemalloc.start()
    run = lf.evolve(system, [2], np.arange(size) == 5, drive=[(stagger, np.cos)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000 * size
    assert run.populations.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"drive": [(FLIP, lambda t: np.exp(1j * t))]}, lf.ModelError, r"drive\[0\] must be real.*two terms"),
        ({"drive": [(FLIP, np.cos), (FLIP, lambda t: np.inf if t > 1 else 0)]}, lf.ModelError, r"\[1\] must be finite"),
        ({"drive": [(FLIP, lambda t: [t, t])]}, lf.ModelError, "one number"),
        ({"drive": [(FLIP, lambda t: None)]}, lf.ModelError, "numbers"),
        ({"drive": (FLIP, np.cos)}, lf.ModelError, "for one term"),
        ({"drive": [(FLIP, 2.0)]}, lf.ModelError, "pairs"),
        ({"drive": [(FLIP, lambda t, args: 0.0)]}, lf.ModelError, "the time alone"),
        ({"drive": [(np.triu(FLIP), np.cos)]}, lf.ModelError, "not Hermitian"),
        ({"drive": [(np.eye(3), np.cos)]}, lf.ModelError, "2 x 2"),
        ({"drive": [(FLIP, np.cos)], "breaks": [np.nan]}, lf.ModelError, "breaks"),
        ({"drive": [(FLIP, np.cos)], "method": "modes"}, lf.ModelError, "cannot treat a drive"),
        ({"drive": [(FLIP, np.cos)], "times": [np.inf]}, lf.ModelError, "periodic_state"),
        ({"drive": [(FLIP, np.cos)], "times": [1e12]}, lf.TooLargeError, "hours"),
        ({"drive": [(FLIP, lambda t: 1 / (t - 1.1) if t != 1.1 else 0)]}, lf.AccuracyError, "bounded"),
        ({"drive": [(FLIP, lambda t: np.float32(np.cos(t)) * 100)]}, lf.AccuracyError, "double precision"),
    ],
)
def test_bad_drives_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        lf.evolve(PAIR, **{"times": [2], "initial": [1, 0]} | arguments)
