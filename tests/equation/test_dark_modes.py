import numpy as np
import pytest
import scipy.linalg
from oracles import between, close, direct_spdm, equation, random_hermitian, wide_solution

import lindflow as lf

CHAIN3 = lf.chain(3).hamiltonian
GAUGE = np.exp(1j * np.arange(9) ** 2)
RING = -0.5 * np.exp(0.3j) * np.roll(np.eye(4), 1, 0)
DARK = {
    "3 x 3": (between(lf.lattice(3, 3)), 4),
    "5 x 5": (between(lf.lattice(5, 5)), 12),
    "3 x 3 in a rounded gauge": (between(GAUGE[:, None] * lf.lattice(3, 3).toarray() * GAUGE.conj()), 4),
    "reservoir in the middle": (lf.System(CHAIN3, {"left": lf.Reservoir(1, 1, 0.7)}), 1),
    "dephasing on the node only": (lf.System(CHAIN3, {"left": lf.Reservoir(1, 1, 0.7)}, [0, 1, 0]), 1),
    "isolated site": (between(scipy.linalg.block_diag(CHAIN3.toarray(), 0.3), right=2, dephasing=0.2), 1),
    "zero hoppings": (lf.chain(6, J=[1, 0, 1, 0, 1], dephasing=[0, 0, 0.5, 0, 0, 0]), 2),
    "no reservoir": (lf.System(RING + RING.conj().T), 4),
    "no reservoir, dephased": (lf.System(CHAIN3, dephasing=0.5), 3),
    "no reservoir, dephased on a node": (lf.System(CHAIN3, dephasing=[0, 0.5, 0]), 3),
    "two equal dimers": (lf.System(np.kron(np.eye(2), [[0, 1], [1, 0]])), 4),
}


def time_average(system, initial):
    """The projection onto the null space of the augmented equation, along its range."""
    matrix, source = equation(system)
    augmented = np.vstack([np.column_stack([matrix, source]), np.zeros(len(source) + 1)])
    right, left = (scipy.linalg.null_space(each, 1e-11) for each in (augmented, augmented.conj().T))
    limit = right @ np.linalg.solve(left.conj().T @ right, left.conj().T @ np.append(initial.ravel(), 1))
    return limit[:-1].reshape(initial.shape)


@pytest.mark.parametrize("name", DARK)
def test_dark_modes_are_counted_and_keep_their_part_of_the_initial_state(name):
    system, number = DARK[name]
    with pytest.raises(lf.NotUniqueError, match=rf"{number} dark mode.*initial="):
        lf.steady_state(system)
    assert lf.relaxation_time(system) == np.inf
    root = random_hermitian(system.size, 0)
    for initial in (root @ root, np.zeros_like(root)):
        state, expected = lf.steady_state(system, initial), time_average(system, initial)
        close(state.spdm(), expected, atol=1e-11)
        close(state.current((0, 1)), 2 * (system.hamiltonian[1, 0] * expected[0, 1]).imag, atol=1e-11)
        if "left" in system.reservoirs:
            bath = system.reservoirs["left"]
            close(
                state.current("left"), bath.rate * (bath.occupation - expected[bath.sites, bath.sites].real), atol=1e-11
            )


@pytest.mark.parametrize("dephasing", [1e-9, 0.3, [0, 0.2, 0.1, 0, 0, 0, 0, 0, 0]])
def test_dephasing_brightens(dephasing):
    system = between(lf.lattice(3, 3), dephasing=dephasing)
    close(lf.steady_state(system).spdm(), lf.steady_state(system, method="precise").spdm(), atol=1e-10)


def test_a_chain_cut_in_two_is_in_equilibrium_on_each_side():
    state = lf.steady_state(lf.chain(4, J=[1, 0, 1], occupation=(0.9, 0.2)))
    close(state.spdm(), np.diag([0.9, 0.9, 0.2, 0.2]))
    assert state.current("left") == state.current((1, 2)) == 0


def test_parts_that_share_reservoirs_add_up():
    system = between(scipy.linalg.block_diag(CHAIN3.toarray(), random_hermitian(3, 1)), [0, 3], [2, 5])
    state, expected = lf.steady_state(system), direct_spdm(system)
    close(state.spdm(), expected, atol=1e-13)
    close(state.current("left"), 0.7 * (1.8 - expected[0, 0] - expected[3, 3]).real)


@pytest.mark.parametrize(
    "hamiltonian",
    [lf.chain(70, onsite=lf.anderson(70, 30, 0)).hamiltonian, lf.lattice(25, 2, onsite=lf.anderson(50, 200, 0))],
)
def test_a_localised_mode_is_not_dark(hamiltonian):
    system = between(hamiltonian, 2, 3)
    assert 0 < lf.spectrum(system).decay_rates.min() < 1e-70
    assert lf.steady_state(system).populations.min() >= 0.2


def test_a_dark_mode_is_found_among_localised_ones():
    hamiltonian = scipy.linalg.block_diag(lf.chain(50, onsite=lf.anderson(50, 30, 0)).hamiltonian.toarray(), 0.3, 0.3)
    hamiltonian[25, 50:] = hamiltonian[50:, 25] = 0.5
    with pytest.raises(lf.NotUniqueError, match="1 dark mode"):
        lf.steady_state(between(hamiltonian, 0, 49))


def test_two_thirds_arrive_without_dephasing():
    system = lf.System(lf.chain(4, J=-2, onsite=[0, 0, 0, 1]).hamiltonian, {"sink": lf.Reservoir(2, 1, 0)})
    close(lf.steady_state(system, [1, 0, 0, 0]).populations.sum(), 1 / 3)
    close(lf.evolve(system, [1e4], [1, 0, 0, 0]).transferred("sink"), -2 / 3)


@pytest.mark.parametrize("rate", [1e-10, 1e-3, 1e4, 1e7])
def test_extreme_rates_with_dark_modes(rate):
    # The even modes of a ring of six form a chain of four, whose end bonds are √2 times stronger.
    ring = lf.lattice(6, 1, periodic=True)
    state = lf.steady_state(between(ring, 0, 3, (rate, rate)), initial=0)
    current = lf.steady_state(lf.chain(4, [2**0.5, 1, 2**0.5], rate, (0.9, 0.2))).current("left")
    close([state.current("left"), 2 * state.current((1, 2)), 2 * state.current((0, 5))], current, 1e-8)
    square = lf.steady_state(between(lf.lattice(5, 5), rate=(rate, rate)), initial=0)
    close(sum(square.current((10 + y, 15 + y)) for y in range(5)), square.current("left"), 1e-8)


def test_closed_parts_keep_their_own_scale():
    state = lf.steady_state(lf.System(np.kron(np.eye(2), [[0, 1], [1, 0]])), [1e12, 0, 1e-3, 0])
    close(state.populations, [5e11, 5e11, 5e-4, 5e-4])


def test_a_nearly_dark_mode_is_bright():
    system = between([[0, -1, 0, -1], [-1, 1e-8, -1, 0], [0, -1, 0, -1], [-1, 0, -1, 0]], 0, 2, (1, 1), (1, 0))
    for method in ("auto", "precise"):
        close(lf.steady_state(system, method=method).populations, [5 / 9, 1 / 2, 4 / 9, 1 / 2], 1e-8)
    close(lf.spectrum(system).decay_rates.min(), 6.25e-18, 1e-8)
    close(lf.relaxation_time(system), 1.6e17, 1e-8)


@pytest.mark.parametrize("disorder", [1e-4, 1e-9, 1e-12, 1e-14])
@pytest.mark.parametrize("shape", [(4, 1), (6, 1), (3, 3)])
def test_disorder_above_rounding_brightens_every_mode(shape, disorder):
    size = shape[0] * shape[1]
    for seed in range(3):
        hamiltonian = lf.lattice(*shape, onsite=lf.anderson(size, 2 * disorder, seed), periodic=shape[1] == 1)
        system = between(hamiltonian, 0, size // 2 if shape[1] == 1 else -1)
        close(lf.steady_state(system).populations, wide_solution(system, [])[0], 1e-8)


@pytest.mark.parametrize("offset", [0, 15000])
def test_rounding_does_not_brighten(offset):
    for seed in range(20):
        gauge = np.exp(2j * np.pi * np.random.default_rng(seed).random(25))
        hamiltonian = gauge[:, None] * lf.lattice(5, 5).toarray() * gauge.conj() + offset * np.eye(25)
        with pytest.raises(lf.NotUniqueError, match="12 dark modes"):
            lf.steady_state(between(hamiltonian))


@pytest.mark.parametrize("gap", [1e-6, 1e-11])
def test_a_dark_mode_beside_a_bright_one(gap):
    # The odd mode of the ring stays dark when both arms are shifted alike.
    system = between(lf.lattice(4, 1, onsite=[0, gap, 0, gap], periodic=True), 0, 2, occupation=(0, 0))
    close(lf.steady_state(system, [0, 1, 0, 0]).populations, [0, 0.25, 0, 0.25], atol=1e-9)


@pytest.mark.parametrize("gap", [1e-6, 1e-11])
def test_nearly_degenerate_dark_modes_lose_their_coherence(gap):
    # The defect on site 1 pins the standing waves of the ring, with a node or an antinode there.
    system = lf.System(lf.lattice(6, 1, onsite=gap * (np.arange(6) == 1), periodic=True))
    angles = np.pi / 3 * np.outer(np.arange(6) - 1, np.arange(4))
    waves = np.hstack([np.cos(angles), np.sin(angles[:, 1:3])])
    weights = waves**2 / (waves**2).sum(axis=0)
    close(lf.steady_state(system, np.eye(6)[0]).populations, weights @ weights[0], atol=gap + 1e-9)


def test_dephasing_brightens_a_mode_that_hardly_leaves_its_site():
    star = np.zeros((3, 3))
    star[0, 1:] = star[1:, 0] = [1, 1e-6]
    system = lf.System(star, {"a": lf.Reservoir(0, 1, 1), "b": lf.Reservoir(0, 1, 0)}, [0, 0, 1])
    close(lf.steady_state(system).populations, 0.5, 1e-8)
