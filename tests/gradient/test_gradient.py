import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from flint import ctx
from references.derivatives import Model, entries_of

import lindflow as lf
from lindflow import Reservoir

ENDS = {"left": Reservoir(0, 0.7, 1.5), "right": Reservoir(-1, 0.4, 0.2)}
FULL_AND_EMPTY = {"left": Reservoir(0, 0.7, 1.0), "right": Reservoir(-1, 0.4, 0.0)}
MORE = ENDS | {"probe": Reservoir([1, 2], [0.3, 0.0], [0.4, 0.6]), "loss": Reservoir([0, 3], 0.1, 0.0)}
ORDER = [0, 2, 1, 3]
CHAIN = lf.chain(4, J=[1, -0.6j, 0.8 + 0.3j], onsite=[0.3, -0.5, 0.1, 0.9]).hamiltonian[ORDER][:, ORDER]
LADDER = lf.lattice(2, 2, onsite=[0.3, -0.5, 0.1, 0.9], flux=0.13)
KAPPA = [0.3, 0.5, 0.2, 0.9]
COLLECTIVE = {
    "modes": Reservoir([1, 2], [0.3, 0.0], [0.3, 0.5], modes=[[1, 2j], [1, 1]]),
    "matrix": Reservoir([3, 0], [[0.5, 0.2j], [-0.2j, 0.3]], 0.1),
    "gain": lf.Gain([0, 3], 0.05, modes=[1, -1j]),
    "pumped": lf.Gain([1, 2], [0.02, 0.03]),
}
IDLE = {"modes": Reservoir([1, 3], 0.0, 0.9, modes=[1, 2j]), "gain": lf.Gain([1, 2], np.zeros((2, 2)))}
BROKEN = lf.chain(4, J=[1, 0, 0.7], onsite=[0.3, 0, 0.1, 0.9]).hamiltonian


def assert_right(found, truth, rtol=1e-8, claimed=None):
    """Stricter than the promise: each kind of entry against the largest of its own kind, unless that kind vanishes."""
    entries = entries_of(found)
    assert entries.keys() == truth.keys()
    sizes = {key: np.abs(np.asarray(values).astype(complex)).max() for key, values in truth.items()}
    for key, values in entries.items():
        scale = max(size for other, size in sizes.items() if other[0] == key[0])
        assert np.shape(values) == np.shape(truth[key])
        error = np.abs(values - np.asarray(truth[key]).astype(complex)).max()
        assert error <= rtol * (scale if scale > 1e-100 else max(sizes.values())) + 1e-100, key
        assert error <= ((claimed or found.error) + 1e-15) * max(sizes.values()) + 1e-100, key


def differences(system, questions):
    with ctx.workprec(900):
        return Model(system).differences(questions, step=2.0**-350)


@pytest.mark.parametrize(
    ("system", "methods"),
    [
        (lf.System(CHAIN, MORE), "modes general precise"),
        (lf.System(CHAIN, MORE, KAPPA, "boson"), "network residues general precise"),
        (lf.System(CHAIN.toarray(), ENDS, [0, 0.5, 0, 0]), "residues general"),
        (lf.System(LADDER, MORE, KAPPA), "network general precise"),
        (lf.System(LADDER.real, ENDS, KAPPA), "network precise"),
        (lf.System(LADDER, ENDS | COLLECTIVE, KAPPA), "general precise"),
        (lf.System(BROKEN, FULL_AND_EMPTY | COLLECTIVE, statistics="fermion"), "general precise"),
        (lf.System(LADDER, ENDS | IDLE, KAPPA), "general precise"),
    ],
)
def test_every_method_against_differences(system, methods):
    bond = (3, 2) if system.hamiltonian[3, 2] else (3, 1)
    questions = [{"current": link} for link in [*system.reservoirs, bond]] + [{"populations": [1, -2, 0, 0.5]}]
    truths = differences(system, questions)
    for method in methods.split():
        state = lf.steady_state(system, method=method)
        for question, truth in zip(questions, truths):
            found = lf.gradient(state, **question)
            assert found.method == method
            assert_right(found, truth)


@pytest.mark.parametrize(
    "system",
    [
        *(lf.chain(length, -1.3, (0.7, 0.4), (1, 0.2), 0.3) for length in (1, 2, 4)),
        lf.chain(3, 1j, dephasing=0.3).replace(reservoirs=dict(reversed(ENDS.items()), idle=Reservoir(1, 0.0, 0.4))),
        lf.System(BROKEN, MORE, KAPPA),
        lf.System(BROKEN, ENDS | IDLE),
        lf.chain(3, occupation=0.4, onsite=[0, 1, 0.3], dephasing=0.2),
        lf.chain(3, occupation=(1 + 1e-12, 1), onsite=[0, 1, 0.3], dephasing=0.2),
        lf.System(LADDER, {"left": Reservoir(0, 0.7, 0.5)}),
        lf.System(LADDER, {"left": Reservoir(0, 0.7, 0.5), "idle": Reservoir(2, 0.0, 0.1)}),
        lf.System(LADDER, {"left": Reservoir([0, 1], 0.7, [0.5, 0.1])}, 0.2),
    ],
)
def test_uniform_chains_separate_parts_and_equilibrium(system):
    links = [*system.reservoirs, *[(1, 0), (0, -1)] * (system.size > 1)]
    questions = [{"current": link} for link in links] + [{"populations": 1.0}]
    state = lf.steady_state(system)
    for question, truth in zip(questions, differences(system, questions)):
        assert_right(lf.gradient(state, **question), truth)


@pytest.mark.parametrize(
    ("system", "method"),
    [
        (lf.chain(5, onsite=1e9 * np.array([0, 0.8, -0.7, 0.3, -1])), "modes"),
        (lf.chain(5, onsite=[0, 1e9, 1e9 + 0.3, 1e9, 0.1]), "auto"),
        (lf.chain(4, J=[1, 1e-25, 1], onsite=[0, 0.3, 0.1, 0.5], dephasing=0.5), "network"),
        (lf.chain(5, onsite=1e5 * np.array([0, 0.8, -0.7, 0.3, -1]), dephasing=1e-30), "auto"),
        (lf.System(lf.lattice(3, 2, onsite=[0, 0.3, 1e12, 2e12, 0.5, 0.2], flux=0.1), FULL_AND_EMPTY), "auto"),
    ],
)
def test_exponentially_small_currents(system, method):
    state = lf.steady_state(system, method=method)
    assert 0 < state.current("left") < 1e-18
    questions = [{"current": "left"}, {"current": "right"}]
    for question, truth in zip(questions, differences(system, questions)):
        assert_right(lf.gradient(state, **question), truth)


@pytest.mark.parametrize(("length", "disorder"), [(30, 1000.0), (45, 4.0)])
def test_a_long_localised_chain_needs_no_high_precision(length, disorder):
    system = lf.chain(length, onsite=lf.anderson(length, disorder, 1))
    found, exact = (lf.gradient(lf.steady_state(system, method=name), current="left") for name in ("modes", "precise"))
    assert found.method == "modes"
    assert abs(exact.hamiltonian).max() < 1e-4 * np.abs(exact.dephasing).max()
    assert_right(found, entries_of(exact))


def test_weak_dephasing_where_the_modes_underflow():
    system = lf.chain(150, onsite=lf.anderson(150, 60.0, 0), dephasing=1e-3)
    state = lf.steady_state(system, method="residues")
    found, other = (lf.gradient(each, current="left") for each in (state, lf.steady_state(system, method="general")))
    assert found.method == "residues"
    assert_right(found, entries_of(other), claimed=found.error + other.error)
    assert np.isfinite(state.spdm()).all()


def test_a_subradiant_mode():
    phases = 1e-6 * np.arange(2)
    ways = {"left": (1, 0.2), "right": (-1, 0.6)}
    baths = {name: Reservoir([0, 1], 0.5, n, modes=np.exp(way * 1j * phases)) for name, (way, n) in ways.items()}
    system, question = lf.System(np.sin(np.abs(phases[:, None] - phases)) / 2, baths), {"populations": [0, 1]}
    assert_right(lf.gradient(lf.steady_state(system), **question), differences(system, [question])[0])


def scaled_total(system, found):
    """Σ p ∂F/∂p over all energies and rates."""
    baths = sum(np.sum(np.multiply(bath.rate, found.rate[name])) for name, bath in system.reservoirs.items())
    return (found.hamiltonian * system.hamiltonian.T).sum().real + found.dephasing @ system.dephasing + baths


def test_a_chain_of_a_hundred_thousand_sites():
    length = 10**5
    system = lf.chain(length, rate=(0.7, 0.4), dephasing=1.0)
    exact, state = lf.gradient(lf.steady_state(system), current="left"), lf.steady_state(system, method="network")
    lf.gradient(lf.steady_state(lf.chain(3, dephasing=1.0), method="network"), current="left")
    tracemalloc.start()
    found = lf.gradient(state, current="left")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (exact.method, found.method) == ("closed_form", "network")
    assert peak < 1000 * length
    assert abs(found.hamiltonian - exact.hamiltonian).max() < 1e-8 * abs(exact.hamiltonian).max()
    np.testing.assert_allclose(found.dephasing, exact.dephasing, rtol=1e-8)


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("loss", [0.0, 0.02])
def test_long_strips_scale_with_the_unit_of_energy(width, loss):
    """A current is of first degree in the energies and rates, and a population of degree zero."""
    size = 600
    onsite = lf.anderson(size, 1.0, 0) + 0.02 * np.arange(size)  # a tilt makes the windows short
    hamiltonian = lf.lattice(size // width, width, onsite=onsite, flux=0.1 * (width - 1))
    system = lf.System(hamiltonian, FULL_AND_EMPTY | {"loss": Reservoir(range(size), loss, 0.0)}, 2.0)
    state = lf.steady_state(system, method="network")
    for link in ("right", (300, 300 + width)):
        found = lf.gradient(state, current=link)
        assert found.method == "network"
        assert scaled_total(system, found) == pytest.approx(state.current(link), rel=1e-7, abs=0)
        assert found.occupation["left"] == pytest.approx(state.current(link), rel=1e-7, abs=0)
    found = lf.gradient(state, populations=np.arange(size) == 450)
    assert abs(scaled_total(system, found)) < 1e-7 * state.populations[450]
    assert found.occupation["left"] == pytest.approx(state.populations[450], rel=1e-7, abs=0)


def test_the_hamiltonian_is_stored_like_h():
    sparse, dense = (
        lf.gradient(lf.steady_state(lf.System(H, ENDS)), current="left") for H in (LADDER, LADDER.toarray())
    )
    assert isinstance(sparse.hamiltonian, scipy.sparse.csr_array)
    assert isinstance(dense.hamiltonian, np.ndarray)
    assert sparse.hamiltonian.nnz == LADDER.nnz
    assert isinstance(dense.rate["left"], float)
    assert "occupation right" in repr(dense)


@pytest.mark.parametrize("reservoir", [Reservoir(1, 1, 0.5), Reservoir([0, 2], 1, 0.5, modes=[1, 1])])
def test_dark_modes_raise(reservoir):
    state = lf.steady_state(lf.System(lf.chain(3).hamiltonian, {"bath": reservoir}), initial=0)
    with pytest.raises(lf.NotUniqueError, match="dark modes"):
        lf.gradient(state, populations=1.0)


def test_a_gradient_below_the_range_of_doubles_raises():
    state = lf.steady_state(lf.chain(5, J=[1, 1e-100, 1e-100, 1], onsite=[0, 0.3, 1e150, 0.2, 0.4]), method="precise")
    with pytest.raises(lf.AccuracyError, match="too small for double precision"):
        lf.gradient(state, current="left")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either current=link or populations=weights"),
        ({"current": "left", "populations": 1}, "either"),
        ({"current": "top"}, "unknown link"),
        ({"current": (1, 1)}, "two different sites"),
        ({"populations": [1, 2]}, "one per site"),
        ({"populations": [1, np.nan, 1]}, "finite"),
    ],
)
def test_bad_questions(arguments, message):
    with pytest.raises(lf.ModelError, match=message):
        lf.gradient(lf.steady_state(lf.chain(3)), **arguments)


def test_states_without_a_gradient():
    system = lf.chain(3)
    for state, message in [
        (system, "state must come from"),
        (lf.evolve(system, [1.0])[0], "from lf.evolve"),
        (lf.steady_state(system.replace(pump=0.1)), "gradient cannot treat a pump"),
        (lf.steady_state(system.replace(pairing=0.01 * np.eye(3))), "gradient cannot treat pairing"),
    ]:
        with pytest.raises(lf.ModelError, match=message):
            lf.gradient(state, current="left")
