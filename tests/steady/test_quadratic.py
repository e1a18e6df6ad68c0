"""Steady states with collective baths, gain, pumps and pairing."""

import dataclasses
import itertools
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from oracles import close, random_hermitian
from quadratic_oracles import TERMS, compare_with_fock_space, non_reciprocal_chain, random_system

import lindflow as lf
from lindflow._equation.quadratic import Equation, Moments
from lindflow._equation.state import connected_moments
from lindflow._equation.terms import adjoint
from lindflow._model.system import network_of


def _combinations(terms):
    return [chosen for count in range(1, len(terms) + 1) for chosen in itertools.combinations(terms, count)]


@pytest.mark.parametrize("terms", _combinations([term for term in TERMS if term != "pump"]), ids="+".join)
def test_fermions_in_fock_space(terms):
    compare_with_fock_space(random_system(terms, "fermion", 3, len(terms)), 1, 1e-13)


@pytest.mark.parametrize("terms", _combinations(TERMS), ids="+".join)
def test_bosons_in_fock_space(terms):
    compare_with_fock_space(random_system(terms, "boson", 2, len(terms), strength=0.004), 5, 2e-10)


@pytest.mark.parametrize("statistics", ["boson", "fermion"])
def test_particles_and_energy_balance(statistics):
    terms = {*TERMS} - {"dephasing", "pump" * (statistics == "fermion")}
    system = random_system(terms, statistics, 12, 1)
    state, links = lf.steady_state(system), [*system.reservoirs, *terms & {"pump", "pairing"}]
    for current in (state.current, state.energy_current):
        values = [current(link) for link in links]
        assert abs(sum(values)) < 1e-12 * max(values)


def test_non_reciprocal_chain_in_both_directions():
    forward, backward = (lf.steady_state(non_reciprocal_chain(300, way)) for way in (True, False))
    close(forward.current("drain") / backward.current("drain"), (1.15 / 0.85) ** 598)
    for state in (forward, backward):
        close(state.current("source"), -state.current("drain") - state.current("bonds"))


def _cavities(size, loss, **terms):
    return lf.System(np.zeros((size, size)), {"loss": lf.Reservoir(range(size), loss, 0)}, **terms)


def test_driven_cavity_and_parametric_oscillators():
    close(lf.steady_state(_cavities(1, 0.05, pump=0.02 * np.pi)).amplitudes, [-0.8j * np.pi])
    squeezed = lf.steady_state(_cavities(1, 1, pairing=[[0.25j]]))
    close([squeezed.populations[0], squeezed.anomalous()[0, 0]], [1 / 6, 1 / 3])
    close(lf.steady_state(_cavities(2, 1, pairing=[[0, 0.15], [0.15, 0]])).populations, 0.04945054945)


def test_open_ising_chain_of_prosen():
    """New Journal of Physics 10, 043026 (2008)."""
    up, down = np.eye(4, k=1), np.eye(4, k=-1)
    baths = {"loss": lf.Reservoir([0, 3], 2, 0), "gain": lf.Gain([0, 3], [1.2, 0.6])}
    system = lf.System(1.5 * (up + down) + 2 * np.eye(4), baths, statistics="fermion", pairing=1.5 * (up - down))
    close(2 * lf.steady_state(system).populations - 1, [-0.19067121, -0.12970979, -0.11773575, -0.30239747], atol=6e-9)


@pytest.mark.parametrize("dephasing", [0.0, 0.3])
def test_non_reciprocal_chain_among_holes_and_above_a_background(dephasing):
    plain = lf.steady_state(non_reciprocal_chain(120, False, dephasing))
    assert 0 < -plain.current("drain") < 1e-30
    for occupation in [(0.0, 1.0), (0.75, 0.25)]:
        state = lf.steady_state(non_reciprocal_chain(120, False, dephasing, occupation, "fermion"))
        close(state.current("drain"), plain.current("drain") * (occupation[0] - occupation[1]))
        close(state.current((1, 0)), plain.current((1, 0)) * (occupation[0] - occupation[1]))


def test_dephased_non_reciprocal_chain_in_both_directions():
    """The rescaling that swaps the two directions commutes with dephasing."""
    forward, backward = (lf.steady_state(non_reciprocal_chain(150, way, 0.2)) for way in (True, False))
    close(forward.current("drain") / backward.current("drain"), (1.15 / 0.85) ** 298)


def test_directional_amplifier_is_stable_until_its_gain_beats_the_open_chain():
    def amplifier(gain):
        system = non_reciprocal_chain(100)
        ends = lf.Reservoir([0, -1], 0.3, 0)  # with these the damping is uniform
        baths = {"bonds": system.reservoirs["bonds"], "ends": ends, "gain": lf.Gain(range(100), gain)}
        return system.replace(reservoirs=baths)

    state = lf.steady_state(amplifier(0.5))
    assert state.populations[-1] > 1e10
    close(state.current("gain"), -state.current("bonds") - state.current("ends"))
    with pytest.raises(lf.UnstableError, match=r"at the rate 0\.123\."):
        lf.steady_state(amplifier(0.723))


def _waveguide(size, spacing, occupations, **terms):
    phases = spacing * np.arange(size)
    baths = {
        name: lf.Reservoir(range(size), 0.5, occupation, modes=np.exp(way * 1j * phases))
        for name, way, occupation in zip(("left", "right"), (1, -1), occupations)
    }
    return lf.System(np.sin(np.abs(phases[:, None] - phases)) / 2, baths, **terms)


@pytest.mark.parametrize("size", [60, 400])
def test_subradiant_array(size):
    """Light from the two sides together fills every mode, however slow, and the array is its own mirror image."""
    state = lf.steady_state(_waveguide(size, 0.2 * np.pi, (1, 0)))
    close(state.populations + state.populations[::-1], 1, rtol=1e-8)
    close(state.current("left"), -state.current("right"))


def test_emitter_reflects_all_resonant_light():
    system = _waveguide(2, 1.0, (0, 0), pump=np.exp(-1j * np.arange(2)))
    state = lf.steady_state(system)
    close(system.reservoirs["left"].modes @ state.amplitudes, [-2j])  # what cancels the incoming wave
    close([state.current("left"), state.current("right"), state.current("pump")], [-2, -2, 4])


@pytest.mark.parametrize("spacing", [0.0, np.pi])
def test_emitters_half_a_wavelength_apart_trap_all_but_one_mode(spacing):
    system = _waveguide(5, spacing, (0, 0)).replace(H=np.zeros((5, 5)))
    with pytest.raises(lf.NotUniqueError, match="4 dark modes"):
        lf.steady_state(system)
    state = lf.steady_state(system, initial=[1, 0, 0, 0, 0])
    close(state.populations, [16 / 25, *[1 / 25] * 4])
    assert (state.current("left"), state.is_gaussian) == (0, True)


def test_nearly_dark_mode_is_filled():
    hamiltonian = np.diag([1e-12, 0.0])
    state = lf.steady_state(
        lf.System(hamiltonian, {"both": lf.Reservoir([0, 1], 1, 0.5, modes=[1, 1])}, pump=[1e-12, 0])
    )
    close(state.amplitudes, [-1, 1])
    close(state.populations, [1.5, 1.5])


def test_majorana_mode_at_the_far_end_is_dark():
    up = np.eye(3, k=1)
    system = lf.System(up + up.T, {"first": lf.Reservoir(0, 1, 0.25)}, statistics="fermion", pairing=up - up.T)
    with pytest.raises(lf.NotUniqueError):
        lf.steady_state(system)
    close(lf.steady_state(system, initial=0).populations[0], lf.steady_state(system, initial=1).populations[0])


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (_cavities(1, 1, pairing=[[0.75]]), r"rate 0\.5\."),
        (_cavities(1, 1, pairing=[[0.5]]), "threshold"),
        # (λ + γ)(λ + γ + 2κ) = 4Δ²
        (_cavities(1, 1, pairing=[[1.5]], dephasing=1), rf"rate {np.sqrt(10) - 2:.2f}\."),
        (lf.System([[0]], {"loss": lf.Reservoir(0, 1, 0), "gain": lf.Gain(0, 1.25)}, 2.0), r"rate 0\.25\."),
        (lf.System([[0]], {"loss": lf.Reservoir(0, 1, 0), "gain": lf.Gain(0, 1)}), "threshold"),
        (lf.System([[0]], pump=1), "pump feeds modes"),
        (lf.System([[1]], dephasing=1, pump=1), "pump feeds modes"),
    ],
)
def test_growth_is_refused_with_its_rate(system, cause):
    with pytest.raises(lf.UnstableError, match=cause):
        lf.steady_state(system, initial=0)


def test_long_pumped_chain_is_its_own_beginning():
    def pumped(length):
        baths = {"loss": lf.Reservoir(range(length), 0.05, 0.125)}
        return lf.steady_state(lf.chain(length, dephasing=1).replace(reservoirs=baths, pump=np.eye(1, length)[0]))

    short, long = pumped(100), pumped(20_000)
    assert long.method == "network"
    close(long.populations[:10], short.populations[:10], rtol=1e-8)
    close(long.anomalous([0, 3]), short.anomalous([0, 3]), rtol=1e-8)
    close([long.current("pump"), long.current((0, 1))], [-long.current("loss"), short.current((0, 1))], rtol=1e-8)


def test_energy_current_of_a_loss_on_every_site():
    baths = {"loss": lf.Reservoir(range(130), 0.05, 0.125)}
    system = lf.chain(130, dephasing=1, onsite=0.4).replace(reservoirs=baths, pump=np.eye(1, 130)[0])
    close(*(lf.steady_state(system, method=method).energy_current("loss") for method in ("network", "general")), 1e-8)


def test_light_that_tunnels_through_a_gap_is_conserved():
    state = lf.steady_state(lf.chain(60, onsite=2.0, occupation=0).replace(pump=np.eye(1, 60)[0]))
    assert 0 < -state.current("right") < 1e-60
    close([state.current((0, 1)), *state.bond_currents().diagonal(1)], -state.current("right"))


@pytest.mark.parametrize("field", [0.75, 1.5])
def test_energy_current_of_the_ising_chain_is_ballistic(field):
    def current(length):
        chain = lf.chain(length, -2, (2, 1), (0.9, 0.1), 0, 2 * field, "fermion")
        return lf.steady_state(chain.replace(pairing=np.eye(length, k=1) - np.eye(length, k=-1))).energy_current("left")

    close(current(200), current(32), 1e-8)


def test_baths_on_orthogonal_modes_exchange_nothing():
    baths = {"in": lf.Reservoir([0, 1], 1, 1, modes=[3, -1]), "out": lf.Reservoir([0, 1], 0.1, 0, modes=[1, 3])}
    state = lf.steady_state(lf.System(np.zeros((2, 2)), baths))
    close(state.populations, [0.9, 0.1])
    assert (state.current("in"), state.current("out")) == (0, 0)


def test_parts_that_share_nothing():
    first, second = random_system(TERMS, "boson", 3, 1), random_system(TERMS[:-1], "boson", 2, 2)
    baths = {
        f"{name}{shift}": dataclasses.replace(bath, sites=np.add(bath.sites, shift))
        for system, shift in ((first, 0), (second, 3))
        for name, bath in system.reservoirs.items()
    }
    H, pairing = (
        scipy.linalg.block_diag(getattr(first, key), getattr(second, key)) for key in ("hamiltonian", "pairing")
    )
    both = lf.System(H, baths, [*first.dephasing, 0, 0], pump=[*first.pump, *second.pump], pairing=pairing)
    close(
        lf.steady_state(both).populations, np.append(*(lf.steady_state(each).populations for each in (first, second)))
    )
    network = network_of(both)
    assert [sites.tolist() for sites in network.components] == [[0, 1, 2], [3, 4]]
    close(Equation(network.part(np.arange(3, 5))[0]).drift().toarray(), Equation(network_of(second)).drift().toarray())
    assert [lf.steady_state(each).is_gaussian for each in (first, second, both)] == [False, True, False]


@pytest.mark.parametrize("statistics", ["boson", "fermion"])
def test_adjoint(statistics):
    network = network_of(random_system({*TERMS} - {"pump"}, statistics, 4, 0))
    sign, (a, b, c, d) = (
        network.exchange_sign,
        (random_hermitian(4, seed) @ random_hermitian(4, 9) for seed in range(4)),
    )
    x, y = Moments(a + a.conj().T, b + sign * b.T), Moments(c + c.conj().T, d + sign * d.T)

    def paired(first, second):
        return sum((one * other).sum().real for one, other in zip(first, second))

    moved = (Equation(each).derivative(moments, fed=False) for each, moments in ((network, x), (adjoint(network), y)))
    close(paired(next(moved), y), paired(x, next(moved)))


def test_connected_moments_keep_their_digits_under_a_large_coherent_part():
    state = lf.steady_state(_cavities(1, 1, pairing=[[0.25j]], pump=1e9))
    normal, anomalous, errors, _ = connected_moments(state, np.array([0]), 1e-25)
    assert errors[0, 0] < 1e-25
    for found, expected in ((normal, Fraction(1, 6)), (anomalous, Fraction(1, 3))):
        assert abs(Fraction(found.high[0, 0].real) + Fraction(found.low[0, 0].real) - expected) < 1e-25


def test_a_state_without_these_terms_has_no_amplitudes():
    for state in (lf.steady_state(lf.chain(3)), lf.evolve(lf.chain(3), [1.0])[0]):
        assert not state.amplitudes.any()
        assert state.anomalous([0, 2]).tolist() == [[0, 0], [0, 0]]
