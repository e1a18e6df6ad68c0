import pickle

import numpy as np
import pytest
import scipy.sparse
from oracles import between, close

import lindflow as lf

H = [[0, 1, 2], [1, 3, -1], [2, -1, 0]]
SPARSE = [
    getattr(scipy.sparse, f"{kind}_{base}")
    for kind in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for base in ("array", "matrix")
]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lf.System([[0, 1], [2, 0]]), r"H is not Hermitian: H\[0, 1\] = 1"),
        (lambda: lf.System(scipy.sparse.csr_array([[0, 1j], [1j, 0]])), "not Hermitian"),
        (lambda: lf.System([[1j]]), "reservoirs"),
        (lambda: lf.System(np.ones((2, 3))), r"square.*\(2, 3\)"),
        (lambda: lf.System([]), "square"),
        (lambda: lf.System([[0, 1], [1]]), "H must be"),
        (lambda: lf.System([[0, np.nan], [np.nan, 0]]), r"H must be finite, got nan at index \(0, 1\)"),
        (lambda: lf.System(scipy.sparse.csr_array([[np.inf]])), "H must be finite, got inf"),
        (lambda: lf.System(H, dephasing=[1, 2]), r"dephasing.*\(3\).*\(2,\)"),
        (lambda: lf.System(H, {"a": lf.Reservoir(3, 1, 1)}), "'a': site 3 is out of range"),
        (lambda: lf.System(H, {"a": lf.Reservoir([2, -1], 1, 1)}), "twice"),
        (lambda: lf.System(H, {"a": (0, 1, 1)}), "must be an lf.Reservoir"),
        (lambda: lf.System(H, [lf.Reservoir(0, 1, 1)]), "must map names"),
        (lambda: lf.Reservoir(0.5, 1, 1), "sites must be an integer, got 0.5"),
        (lambda: lf.Reservoir([], 1, 1), "at least one site"),
        (lambda: lf.Reservoir([0, 1], [1, 2, 3], 1), "rate"),
        (lambda: lf.chain(0), "length must be at least 1, got 0"),
        (lambda: lf.chain(2.5), "length must be an integer"),
        (lambda: lf.chain(3, rate=(1, -2)), "rate must be at least 0, got -2"),
        (lambda: lf.chain(3, occupation=(-1, 0)), "occupation must be at least 0, got -1"),
        (lambda: lf.chain(3, occupation=(1.5, 0), statistics="fermion"), "occupation.*at most 1.*1.5"),
        (lambda: lf.chain(3, J=[1, 1, 1]), r"J.*per bond \(2\)"),
        (lambda: lf.chain(3, J="1"), "J must be made of numbers"),
        (lambda: lf.chain(3, onsite=1j), "onsite must be real"),
        (lambda: lf.chain(3, dephasing=np.inf), "dephasing must be finite"),
        (lambda: lf.chain(3, dephasing=None), "dephasing"),
        (lambda: lf.chain(3, statistics="fermions"), "Did you mean 'fermion'"),
        (lambda: lf.steady_state(H), "system must be"),
        (lambda: lf.steady_state(lf.chain(3), rtol=0), "rtol"),
        (lambda: lf.steady_state(lf.chain(3), method="fast"), "'network'"),
        (lambda: lf.steady_state(lf.chain(3, dephasing=1), method="modes"), "needs a chain without dephasing"),
        (lambda: lf.steady_state(lf.chain(3), initial=-1), "initial"),
        (lambda: lf.steady_state(lf.chain(2), initial=[[1, 2], [2, 1]]), "positive"),
        (lambda: lf.steady_state(lf.chain(2, statistics="fermion"), initial=2), "at most 1"),
        (lambda: lf.steady_state(lf.chain(3)).current("top"), "unknown link 'top'.*'left', 'right'"),
        (lambda: lf.steady_state(lf.chain(3)).current((1, 7)), "site 7"),
        (lambda: lf.steady_state(lf.chain(3)).current((2, -1)), "two different sites"),
        (lambda: lf.steady_state(lf.chain(3)).energy_current((0, 1)), "unknown reservoir"),
        (lambda: lf.lattice(3, 3, flux=0.1, periodic=True), "integer"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(lf.ModelError, match=message):
        call()


@pytest.mark.parametrize("form", [list, np.array, lambda h: np.array(h, np.float32), np.asfortranarray, *SPARSE])
def test_every_form_of_a_matrix_gives_the_same_state(form):
    state = lf.steady_state(between(form(H), dephasing=0.3))
    close(state.spdm(), lf.steady_state(between(np.array(H, complex), dephasing=0.3)).spdm(), atol=1e-15)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_system_is_cut_off_from_its_inputs_and_outputs(form):
    matrix, dephasing, rates = form(np.array(H, float)), np.full(3, 0.2), np.array([0.5, 0.6])
    system = lf.System(matrix, {"a": lf.Reservoir([0, 1], rates, 1), "b": lf.Reservoir(2, 1, 0)}, dephasing)
    before = lf.steady_state(pickle.loads(pickle.dumps(system))).current("a")
    for array in (matrix, system.hamiltonian, dephasing, rates):
        array *= 3
    assert lf.steady_state(system).current("a") == before
    with pytest.raises(ValueError, match="read-only"):
        system.dephasing[0] = 1
    with pytest.raises(AttributeError):
        system.statistics = "fermion"


@pytest.mark.parametrize(
    "call",
    [
        lambda: lf.chain(10**13),
        lambda: lf.steady_state(lf.chain(10**6)).spdm(),
        lambda: lf.steady_state(lf.chain(10**6, dephasing=0.5), method="general"),
        lambda: lf.steady_state(between(lf.lattice(500, 500), range(500), range(-500, 0))),
        lambda: lf.evolve(lf.chain(10**6), [1e6], np.arange(10**6) % 3),
        lambda: lf.sample(lf.chain(10), 10**13),
    ],
)
def test_impossible_work_is_refused_with_its_size(call):
    with pytest.raises(lf.TooLargeError, match=r"needs [\d,.]+ GiB"):
        call()


def test_summaries_are_short_and_keep_names_plain():
    system = lf.System(lf.chain(1000).hamiltonian, {"<b>\x1b[2J": lf.Reservoir(0, 1, 1), "b": lf.Reservoir(-1, 1, 0)})
    for thing in (system, lf.steady_state(system)):
        assert len(repr(thing)) < 400
        assert "\x1b" not in repr(thing)
        assert "&lt;b&gt;" in thing._repr_html_()


def test_a_periodic_lattice_has_the_band_of_plane_waves():
    kx, ky = np.meshgrid(2 * np.pi * np.arange(5) / 5, 2 * np.pi * np.arange(4) / 4)
    band = np.sort(-1.3 * (np.cos(kx) + np.cos(ky)).ravel())
    close(np.linalg.eigvalsh(lf.lattice(5, 4, J=1.3, periodic=True).toarray()), band, atol=1e-13)


@pytest.mark.parametrize("periodic", [False, (True, False), (False, True), True])
def test_every_plaquette_holds_the_flux(periodic):
    hamiltonian, checked = lf.lattice(4, 3, flux=1 / 6, periodic=periodic).toarray(), 0
    for x, y in np.ndindex(4, 3):
        loop = [(x + dx) % 4 * 3 + (y + dy) % 3 for dx, dy in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))]
        if amplitude := np.prod(hamiltonian[loop[1:], loop[:-1]]):
            close(np.angle(amplitude), np.pi / 3)
            checked += 1
    wrap_x, wrap_y = np.broadcast_to(periodic, 2)
    assert checked == (3 + wrap_x) * (2 + wrap_y)


def test_potentials():
    golden = (1 + 5**0.5) / 2
    letters = np.diff(np.floor(np.arange(1, 202) / golden))
    assert (lf.fibonacci(200, 0.5) == letters - 0.5).all()
    assert 0.99 < np.ptp(lf.anderson(2000, 1.0, seed=3)) <= 1
    close(lf.aubry_andre(4, 2.0, np.pi / 2, 0.25), [0, -2, 0, 2], atol=1e-14)


def test_replace_changes_only_what_is_named():
    system = lf.chain(4, dephasing=0.1, statistics="fermion")
    changed = system.replace(dephasing=1.0)
    assert (changed.statistics, changed.reservoirs, system.dephasing[0]) == ("fermion", system.reservoirs, 0.1)
    assert lf.steady_state(changed).current("left") == pytest.approx(0.1)
    with pytest.raises(lf.ModelError, match="Did you mean 'dephasing'"):
        system.replace(dephase=1)


def test_a_qobj_as_hamiltonian():
    import qutip

    for operator in (qutip.sigmay(), qutip.sigmay().to("dense")):
        assert (lf.System(operator).hamiltonian != np.array([[0, -1j], [1j, 0]])).sum() == 0
    with pytest.raises(lf.ModelError, match="one particle"):
        lf.System(qutip.tensor(qutip.sigmax(), qutip.sigmax()))


@pytest.mark.parametrize("entries", [[[0, 1j, 0], [-1j, 2, 0], [0, 0, 3]], [[0, 0, 1], [0, 0, 0], [1, 0, 0]], [[0]]])
def test_a_sparse_hamiltonian_comes_back_as_it_was_given(entries):
    import scipy.sparse

    given = scipy.sparse.csr_array(np.array(entries) * 1.0)
    kept = lf.System(given).hamiltonian
    assert (kept.nnz, kept.dtype, kept.toarray().tolist()) == (given.nnz, given.dtype, entries)
    given.data += 1
    assert kept.toarray().tolist() == entries
