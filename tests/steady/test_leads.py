"""The steady state between leads."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from lead_oracles import Steady, chain_between
from numpy.testing import assert_allclose

import lindflow as lf
from lindflow._leads.long_chain import LongChain

_RNG = np.random.default_rng(5)
_RANDOM = _RNG.normal(size=(4, 4)) + 1j * _RNG.normal(size=(4, 4))
H = (_RANDOM + _RANDOM.conj().T) / 6
FLAT = lf.Lead(0, 0.7, 0.3, 0.2)
COLD = lf.Lead([1, 2], [0.5, 0.9], -0.4, 0, modes=[[1, 0.5j], [0.3, -1]])
PEAKED = lf.Lead(
    [3, 1], [0.8, 0.4], 0.1, 0.05, shape="lorentzian", width=[1.5, 0.7], centre=0.2, modes=[[1, 1j], [0, 1]]
)
BAND = lf.Lead([2, 3], 0.9, -0.2, 0.3, shape="chain", width=[2.5, 0.8], centre=[0.1, -0.3])
SHARED = lf.Reservoir([1, 3], 0.4, 0.7, modes=[1, -2j])
BOSE = {
    "a": lf.Lead([0, 1], 0.9, -2.6, 1.5, shape="chain", width=2.5),
    "b": lf.Lead([2, 3], 0.8, -3.5, 0.7, shape="chain", width=3, centre=0.2),
}


def _fermions(matrix=H, dephasing=0.0, elastic=0.0, **baths):
    return lf.System(matrix, baths, dephasing, "fermion", elastic_dephasing=elastic)


SYSTEMS = {
    "flat": _fermions(a=FLAT, b=COLD),
    "real": _fermions(H.real, a=FLAT, b=lf.Lead(3, 1, -0.5, 0), c=lf.Lead([1, 2], 0.4, 0, 1)),
    "peaked": _fermions(a=FLAT, b=PEAKED, c=SHARED, d=lf.Gain(3, 0.2)),
    "dephased": _fermions(dephasing=[0, 0.3, 0, 0.6], a=FLAT, b=PEAKED, c=lf.Reservoir(3, 0.5, 0.1)),
    "band": _fermions(a=FLAT, b=BAND),
    "band, dephased": _fermions(dephasing=0.4, a=PEAKED, b=BAND),
    "probes": _fermions(elastic=[0.3, 0, 0.5, 0.2], a=FLAT, b=BAND, c=COLD),
    "real probes": _fermions(H.real, elastic=0.3, a=FLAT, b=BAND),
    "everything": _fermions(dephasing=[0, 0, 0.3, 0.2], elastic=[0.3, 0, 0.5, 0], a=FLAT, b=BAND, c=SHARED),
    "probes alone": _fermions(elastic=0.4, a=lf.Reservoir(0, 1, 0.9), b=SHARED),
    "bosons": lf.System(H, BOSE),
    "gain": lf.System(H, {**BOSE, "c": lf.Gain(1, 0.1), "d": lf.Reservoir(range(4), 0.3, 2)}, 0.2),
}


def _methods(system):
    has_band = any(getattr(bath, "shape", "") == "chain" for bath in system.reservoirs.values())
    return ["quadrature"] if has_band or system.elastic_dephasing.any() else ["poles", "quadrature", "precise"]


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_method_follows_the_definition(name):
    system = SYSTEMS[name]
    true = Steady(system, 12)
    for method in _methods(system):
        state = lf.steady_state(system, method=method)
        assert_allclose(state.spdm(), true.spdm, atol=1e-9)
        assert_allclose(state.bond_currents().toarray(), true.bond_currents(), atol=1e-9)
        for link, bath in system.reservoirs.items():
            assert state.current(link) == pytest.approx(true.current(link), rel=1e-8)
            assert state.energy_current(link) == pytest.approx(true.current(link, 1), rel=1e-6)
            if isinstance(bath, lf.Lead):
                heat = state.energy_current(link) - bath.chemical_potential * state.current(link)
                assert state.heat_current(link) == pytest.approx(heat, rel=1e-7)
        assert (state.method, state.error < 1e-8) == (method, True)
        assert state.is_gaussian == (not (system.dephasing.any() or system.elastic_dephasing.any()))


def test_published_values():
    """The single impurity of QuTiP's HEOM tutorial, and the double dot of tkwant's."""
    leads = {
        n: lf.Lead(0, 0.01, mu, 0.025851991, shape="lorentzian", width=1, centre=mu) for n, mu in zip("ab", (1, -1))
    }
    assert lf.steady_state(_fermions([[1.0]], **leads)).current("a") == pytest.approx(0.00081307266988, rel=1e-10)
    mu, g = np.array([0.5, -0.8]), np.array([0.14, 0.08])
    leads = {n: lf.Lead(j, 2 * g[j] ** 2 * np.sqrt(1 - mu[j] ** 2 / 4), mu[j], 0) for j, n in enumerate("ab")}
    state = lf.steady_state(_fermions(np.array([[0.5, -0.05], [-0.05, 0.3]]) + np.diag(g**2 * mu / 2), **leads))
    assert_allclose([*state.populations, state.current("a")], [0.25326168078, 0.15474970592, 0.0017954122370937], 1e-10)


@pytest.mark.parametrize(
    ("terms", "current"),
    [({}, 0.25 / np.pi), ({"dephasing": 0.3}, 0.044709019991), ({"elastic_dephasing": 0.3}, 0.044989905025)],
)
def test_a_clean_chain_between_its_continuations(terms, current):
    state = lf.steady_state(chain_between(5, shape="chain", **terms))
    assert_allclose([state.current("left"), state.current((1, 2)), -state.current("right")], current, 1e-9)


@pytest.mark.parametrize("shape", ["flat", "lorentzian", "chain"])
def test_long_dephased_chains(shape):
    """These have a path of their own, which a single site without dephasing leaves."""
    rates, onsite = np.linspace(0.1, 0.3, 40), lf.anderson(40, 0.5, 1)
    system = chain_between(40, T=(0.1, 0), shape=shape, onsite=onsite, dephasing=rates)
    gauged = system.replace(H=lf.chain(40, np.exp(1j * np.arange(39)), onsite=onsite).hamiltonian[::-1, ::-1])
    found = lf.steady_state(system, method="quadrature")
    other = lf.steady_state(system.replace(H=system.hamiltonian + 1e-30 * np.eye(40)[::-1]), method=_methods(system)[0])
    assert_allclose(found.populations, other.populations, 1e-9)
    assert found.current("left") == pytest.approx(other.current("left"), rel=1e-8)
    flipped = gauged.replace(dephasing=rates[::-1], reservoirs=dict(zip("ba", _swapped(system))))
    assert_allclose(lf.steady_state(flipped, method="quadrature").populations[::-1], found.populations, 1e-9)


def _swapped(system):
    return [dataclasses.replace(lead, sites=-1 - lead.sites) for lead in system.reservoirs.values()]


@pytest.mark.parametrize(("shape", "dephasing"), [("flat", 0), ("lorentzian", 0.05), ("flat", np.arange(50) == 7)])
def test_poles_of_a_long_chain(shape, dephasing):
    matrix = lf.chain(50, np.exp(1j * np.arange(49)), onsite=lf.anderson(50, 0.1, 1)).hamiltonian
    system = chain_between(50, T=(0.02, 0), shape=shape, dephasing=dephasing).replace(H=matrix)
    first, second = (lf.steady_state(system, method=method) for method in ("poles", "quadrature"))
    assert_allclose(first.spdm(), second.spdm(), atol=1e-9)
    assert_allclose(*([state.current("left"), state.heat_current("right")] for state in (first, second)), 1e-8)


@pytest.mark.parametrize("dephasing", [0, 0.2])
def test_poles_of_a_large_lattice(dephasing):
    leads = {"a": lf.Lead(range(6), 0.8, 0.3, 0.1), "b": lf.Lead(range(-6, 0), 0.5, -0.2, 0)}
    system = _fermions(lf.lattice(11, 6, flux=0.03), dephasing, **leads)
    first, second = (lf.steady_state(system, method=method) for method in ("poles", "quadrature"))
    assert_allclose([*first.populations, first.current("a")], [*second.populations, second.current("a")], 1e-8)


@pytest.mark.parametrize("dephasing", [0, 0.3])
def test_a_hot_flat_lead_is_a_reservoir(dephasing):
    hot = 1e9
    system = chain_between(4, (hot * math.log(4), -hot * math.log(9)), (hot, hot), rate=(0.7, 0.4), dephasing=dephasing)
    plain = lf.steady_state(lf.chain(4, 1, (0.7, 0.4), (0.8, 0.1), dephasing, statistics="fermion"))
    for method in ("poles", "quadrature"):
        state = lf.steady_state(system, method=method)
        assert_allclose(state.spdm(), plain.spdm(), atol=1e-8)
        assert state.current("left") == pytest.approx(plain.current("left"), rel=1e-8)


# The hard cases


def _level(energy, rate, mu, T=(0, 0), **band):
    return _fermions([[energy]], **{n: lf.Lead(0, rate, m, t, **band) for n, m, t in zip(("left", "right"), mu, T)})


@pytest.mark.parametrize("band", [{}, {"shape": "chain", "width": 1e9}])
@pytest.mark.parametrize("mu", [(0.5, 0.1), (0.3 + 1e-10, 0.3 - 3e-10), (0.3, -1), (0.3 + 1e-12, 0.3), (0.2, 0.1)])
def test_a_resonance_of_width_1e_10(mu, band):
    state = lf.steady_state(_level(0.3, 1e-10, mu, **band))
    upper, lower = ((m - 0.3) / 1e-10 for m in mu)
    current = 1e-10 * math.atan2((mu[0] - mu[1]) / 1e-10, 1 + upper * lower) / (2 * np.pi)
    assert state.current("left") == pytest.approx(current, rel=1e-8, abs=0)
    assert state.populations[0] == pytest.approx(
        (math.atan2(1, -upper) + math.atan2(1, -lower)) / (2 * np.pi), rel=1e-8
    )


@pytest.mark.parametrize("dephasing", [0, 1e-10])
def test_narrow_resonances_of_a_chain(dephasing):
    system = chain_between(3, (0.9, -0.1), (0.01, 0), rate=(1e-10, 3e-10), onsite=[0.1, 0, 0.3], dephasing=dephasing)
    first, second = (lf.steady_state(system, method=method) for method in ("quadrature", "precise"))
    assert_allclose([*first.populations, first.current("left")], [*second.populations, second.current("left")], 1e-8)


@pytest.mark.parametrize("size", [1, 3])
def test_faint_leads_under_strong_dephasing(size):
    system = chain_between(size, rate=(1e-10, 3e-11), onsite=0.1, dephasing=1.0)
    first, second = (lf.steady_state(system, method=method) for method in ("auto", "precise"))
    assert_allclose([*first.populations, first.current("left")], [*second.populations, second.current("left")], 1e-8)


@pytest.mark.parametrize("T", [0, 1e-3])
def test_a_tunnel_current(T):
    system = chain_between(36, (0.05, -0.05), (T, T), onsite=2.0)
    first, second = (lf.steady_state(system, method=method) for method in ("auto", "precise"))
    assert 1e-45 < first.current("left") < 1e-40
    assert_allclose([first.current("left"), first.current((17, 18))], second.current("left"), 1e-8)
    assert first.heat_current("right") == pytest.approx(second.heat_current("right"), rel=1e-8, abs=0)
    assert_allclose(first.populations, second.populations, 1e-8)


@pytest.mark.parametrize("T", [0, 1e-14, 1e-3, 1, 1e6])
def test_a_tiny_bias_at_any_temperature(T):
    mu = (0.25 + 2**-40, 0.25)
    state = lf.steady_state(chain_between(5, mu, (T, T), "chain"))
    window = (math.tanh(0.75 / (2 * T)) + math.tanh(1.25 / (2 * T))) / 2 if T else 1
    assert state.current("left") == pytest.approx(2**-40 * window / (2 * np.pi), rel=1e-8, abs=0)


@pytest.mark.parametrize(("mu", "rate"), [(0.25, (1, 1)), (0, (1, 0.6))])
@pytest.mark.parametrize("T", [0, 0.1])
@pytest.mark.parametrize("shape", ["flat", "chain"])
def test_a_tiny_bias_with_dephasing(shape, T, mu, rate):
    def slope(step):
        system = chain_between(4, (mu + step, mu - step), (T, T), shape, rate, dephasing=0.3)
        return lf.steady_state(system).current("left") / step

    assert slope(2**-40) == pytest.approx(slope(2**-16), rel=1e-8)


@pytest.mark.parametrize(("mu", "window"), [((1, -1), 2), ((1, 0.5), 0.5), ((-1 + 2**-40, -1), 2**-40), ((2, 1), 0)])
def test_mu_on_a_band_edge(mu, window):
    state = lf.steady_state(chain_between(6, mu, shape="chain"))
    assert state.current("left") == pytest.approx(window / (2 * np.pi), rel=1e-8, abs=0)
    filling = sum(2 * math.asin(math.sqrt((1 + min(m, 1)) / 2)) for m in mu) / (2 * np.pi)
    assert_allclose(state.populations, filling, 1e-8)


def test_a_localised_chain():
    system = chain_between(30, onsite=lf.anderson(30, 5, 2))
    first, second = (lf.steady_state(system, method=method) for method in ("auto", "precise"))
    assert_allclose([*first.populations, first.current("left")], [*second.populations, second.current("left")], 1e-8)


# Physics


def test_the_second_law():
    rng = np.random.default_rng(0)
    for elastic in (0, 0, 0.3, 0.3):
        leads = {n: lf.Lead(j, 0.5, rng.normal(), rng.random()) for j, n in enumerate("abc")}
        state = lf.steady_state(_fermions(elastic=elastic, **leads))
        assert -sum(state.heat_current(n) / lead.temperature for n, lead in leads.items()) > 0
        assert sum(map(state.energy_current, leads)) == pytest.approx(0, abs=1e-10)


def test_only_white_noise_drives_a_current_without_a_bias():
    system = chain_between(3, (0.1, 0.1), (0.05, 0.05), "lorentzian", onsite=[-0.5, 0, 0.5])
    assert lf.steady_state(system.replace(elastic_dephasing=0.3)).current("left") == 0
    heated = lf.steady_state(system.replace(dephasing=0.3))
    assert heated.current("left") > 1e-3
    assert heated.heat_current("left") + heated.heat_current("right") < -1e-3


def test_currents_that_vanish_by_symmetry():
    state = lf.steady_state(chain_between(4, (0, 0), (0.3, 0.1)))
    assert (state.current("left"), state.heat_current("left") > 0) == (0, True)
    assert lf.steady_state(chain_between(4, (0.2, -0.2), shape="chain")).energy_current("left") == 0
    apart = _fermions(np.diag([0.1, 0.2]), a=FLAT, b=lf.Lead(1, 1, 0, 0))
    assert lf.steady_state(apart).current("a") == 0
    assert lf.steady_state(apart.replace(dephasing=0.1)).current("a") == 0


def test_a_ring_in_equilibrium_carries_a_persistent_current():
    ring = np.roll(np.eye(3), 1, axis=0) * np.exp(0.4j)
    system = _fermions(ring + ring.conj().T, a=lf.Lead([0, 1], 0.8, 0, 0.1))
    state = lf.steady_state(system)
    assert (state.current("a"), abs(state.current((0, 1))) > 0.01) == (0, True)
    assert_allclose(state.bond_currents().toarray(), Steady(system).bond_currents(), atol=1e-9)


# What nothing reaches


def test_a_bound_state():
    system = chain_between(3, (2, 2), shape="chain", onsite=[0, 0.75, 0])
    with pytest.raises(lf.NotUniqueError, match="1 bound state lies outside"):
        lf.steady_state(system)
    assert_allclose(lf.steady_state(system, initial=0).populations, 1 - 0.6 * np.array([0.25, 1, 0.25]), 1e-8)
    assert_allclose(lf.steady_state(system, initial=1).spdm(), np.eye(3), atol=1e-8)
    assert lf.steady_state(system.replace(dephasing=0.5)).populations == pytest.approx(1, rel=1e-8)


def _strip(onsite):
    leads = {"left": lf.strip_lead(range(2), 0.2, 0), "right": lf.strip_lead(range(-2, 0), -0.8, 0)}
    return _fermions(lf.lattice(3, 2, onsite=onsite), **leads)


def _by_channel(onsite):
    """The strip is two chains, with bands at ∓1/2."""
    systems = [chain_between(3, (0.2 - c, -0.8 - c), shape="chain", onsite=onsite) for c in (-0.5, 0.5)]
    return np.repeat(np.mean([lf.steady_state(each, 0.5).populations for each in systems], axis=0), 2)


def test_strips_and_states_bound_within_another_channels_band():
    clean = lf.steady_state(_strip(0))
    assert_allclose(clean.populations, _by_channel(0), 1e-8)
    assert_allclose(clean.bond_currents().toarray()[0], [0, 0, clean.current("left") / 2, 0, 0, 0], 1e-8)
    assert_allclose(lf.steady_state(_strip(-0.2), 0.5).populations, _by_channel(-0.2), 1e-8)


def test_the_dark_modes_of_a_ring():
    system = _fermions(lf.lattice(6, 1, periodic=True), a=FLAT, b=lf.Lead(3, 0.7, -0.6, 0))
    with pytest.raises(lf.NotUniqueError, match="2 dark modes"):
        lf.steady_state(system)
    even = lf.chain(4, np.sqrt([2, 1, 2])).hamiltonian
    folded, state = lf.steady_state(_fermions(even, **system.reservoirs)), lf.steady_state(system, initial=0.25)
    assert state.current((0, 1)) == pytest.approx(folded.current("a") / 2, rel=1e-8)
    assert_allclose(state.populations[:4], folded.populations * [1, 0.5, 0.5, 1] + [0, 0.125, 0.125, 0], 1e-8)
    with pytest.raises(lf.NotUniqueError, match="1 dark mode"):
        lf.steady_state(_fermions([[0, 1], [1, 0]], a=lf.Lead([0, 1], 1, 0, 0, modes=[1, 1])))


def test_a_dephasing_part_without_leads():
    system = _fermions([[0.1, 0, 0], [0, 0, 1], [0, 1, 0]], 0.3, a=FLAT, b=lf.Lead(0, 1, 0, 0))
    state, alone = lf.steady_state(system, 0.25), lf.steady_state(_fermions([[0.1]], 0.3, **system.reservoirs))
    assert_allclose(
        [*state.populations, state.current("a")], [*alone.populations, 0.25, 0.25, alone.current("a")], 1e-8
    )


def test_the_energy_through_a_window_about_zero():
    system = chain_between(2, (0.2, -0.2), onsite=0.3)
    found = lf.steady_state(system, method="quadrature").energy_current("left")
    assert found == pytest.approx(Steady(system, 4).current("left", 1), rel=1e-6)


def test_probes_beyond_every_band():
    system = chain_between(3, T=(0.5, 0.2), shape="chain", elastic_dephasing=0.3)
    state = lf.steady_state(system)
    assert state.current("left") > 0
    assert "not unique" in repr(state)
    with pytest.raises(lf.NotUniqueError, match="Pass initial="):
        _ = state.populations
    empty, full = (lf.steady_state(system, initial=n).populations for n in (0, 1))
    assert ((full - empty > 0.01) & (full - empty < 0.3)).all()


def test_gain_that_wins():
    for dephasing in (0, 5):
        with pytest.raises(lf.UnstableError, match="grow"):
            lf.steady_state(lf.System(H, {**BOSE, "c": lf.Gain(range(4), 0.8)}, dephasing))


def test_a_state_can_be_pickled():
    state = lf.steady_state(SYSTEMS["flat"])
    assert state.current("a") == pickle.loads(pickle.dumps(state)).current("a")


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda: lf.steady_state(chain_between(2, dephasing=0.1)).heat_current("left"), "diverges.*dephasing"),
        (lambda: lf.steady_state(_fermions(a=COLD, b=SHARED)).energy_current("b"), "diverges.*a reservoir"),
        (lambda: lf.steady_state(lf.chain(2)).heat_current("left"), "no lf.Lead"),
        (lambda: lf.steady_state(chain_between(2), initial=[0, 1]), "one number"),
        (lambda: lf.steady_state(chain_between(2, shape="chain"), method="poles"), "needs flat or Lorentzian"),
        (lambda: lf.steady_state(lf.System(H, BOSE, pump=1)), "a pump"),
        (lambda: lf.evolve(chain_between(2), [1], 0), "cannot treat leads"),
    ],
)
def test_bad_questions(ask, cause):
    with pytest.raises(lf.ModelError, match=cause):
        ask()


def test_a_current_below_the_smallest_double():
    state = lf.steady_state(chain_between(400, onsite=2.0))
    with pytest.raises(lf.AccuracyError, match="too small"):
        state.current("left")
    assert state.current("left", atol=1e-250) < 1e-250


@pytest.mark.parametrize(("shape", "T", "disorder"), [("flat", 0, 0.05), ("lorentzian", 0.01, 0), ("chain", 0.3, 0.02)])
def test_the_current_of_a_long_chain(shape, T, disorder, monkeypatch):
    onsite = 5 + lf.anderson(450, disorder, 0)
    system = chain_between(450, (5.9, 4.2), (T, T), shape, (1, 0.6), onsite, width=9)
    state = lf.steady_state(system, 0, "quadrature")
    found = state.current("left"), state.heat_current("right")
    assert LongChain in state._answers._memory
    monkeypatch.setattr(LongChain, "applies", lambda graph: False)
    state = lf.steady_state(system, 0, "quadrature")
    assert_allclose(found, (state.current("left"), state.heat_current("right")), 1e-9)
