"""Steady states with collective baths, gain, pumps and pairing. These checks draw systems of their own."""

import copy
from functools import partial
from unittest.mock import patch

import numpy as np
import scipy.sparse
from campaign import NIL, check, methods_of
from families import _decades, _network, _pick, _regauged, _some_dephasing, _symmetric
from flint import arb
from references.balls import TooWide, wide
from references.quadratic import QuadraticEquation

import lindflow as lf
from lindflow._equation import banded_form
from lindflow._model.system import network_of
from lindflow._steady.methods import network
from lindflow._steady.solution import Problem


def _complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _sources(rng, size, statistics, scale=1.0):
    sign, sources = 1 if statistics == "boson" else -1, {}
    if sign > 0 and rng.random() < 0.5:
        sources["pump"] = _pick(rng, _complex(rng, size), np.eye(size)[0]) * _pick(rng, 1, 1, _decades(rng, -8, 8))
    if rng.random() < 0.5:
        upper = _pick(
            rng, _complex(rng, size, size), np.eye(size, k=1), np.eye(size) if sign > 0 else np.eye(size, k=1)
        )
        sources["pairing"] = (upper + sign * upper.T) * scale * _pick(rng, 0.02, 0.02, 0.2, _decades(rng, -10, 0))
    return sources


def _mixed(rng, statistics):
    """Any terms together, with ordinary or extreme numbers."""
    hamiltonian = _network(rng)[:3, :3]
    size, extreme = len(hamiltonian), rng.random() < 0.4
    sites, rate = range(size), lambda: _decades(rng, -10, 8) if extreme else _decades(rng, -1, 0.5)
    fillings = _pick(rng, (1, 0, 0), (0, 0, 0), (0.3, 0.3, 0.3), (0.5, 0.5 + 1e-9, 0.5), (0, 1, 1), rng.random(3))
    baths, root = {"site": lf.Reservoir(0, rate(), fillings[0])}, _complex(rng, size, size)
    if rng.random() < 0.6:
        baths["modes"] = lf.Reservoir(sites, rate(), fillings[1], modes=_complex(rng, _pick(rng, 1, 2), size))
    if rng.random() < 0.3:
        baths["matrix"] = lf.Reservoir(sites, root @ root.conj().T * rate(), fillings[2])
    if rng.random() < 0.3:
        baths["gain"] = lf.Gain(sites, rate() * 0.03, modes=_pick(rng, None, _complex(rng, size)))
    if rng.random() < 0.3:
        baths["last"] = lf.Reservoir(-1, rate(), fillings[2])
    hamiltonian += np.diag(_pick(rng, np.ones(size), np.arange(size)) * _pick(rng, 0, 0, 0, _decades(rng, 0, 8)))
    dephasing = _some_dephasing(rng, size, *((-10, 8) if extreme else (-2, 1)))
    return lf.System(hamiltonian, baths, dephasing, statistics, **_sources(rng, size, statistics))


def _one_way(rng, statistics):
    """Loss on the bonds cancels the hopping in one direction, or nearly."""
    size = _pick(rng, 3, 4)
    hopping = -np.eye(size, k=1) * (1 + _pick(rng, 0, _decades(rng, -14, -1)))
    modes = scipy.sparse.csr_array(np.eye(size - 1, size) + _pick(rng, 1j, -1j) * np.eye(size - 1, size, k=1))
    full, empty = _pick(rng, (1, 0), (0, 1), (0.7, 0.2))
    baths = {"in": lf.Reservoir(0, 1, full), "out": lf.Reservoir(-1, 1, empty)}
    baths["bonds"] = lf.Reservoir(range(size), 2, empty, modes=modes)
    sources = _sources(rng, size, statistics) if size == 3 else {}
    return lf.System(hopping + hopping.T, baths, _some_dephasing(rng, size, -8, 1), statistics, **sources)


def _subradiant(rng, statistics):
    """Emitters on a waveguide, nearly a multiple of half a wavelength apart."""
    size = _pick(rng, 2, 3, 3)
    phases = (_pick(rng, 0, np.pi) + _decades(rng, -7, 0)) * np.arange(size)
    baths = {
        name: lf.Reservoir(range(size), 0.5, filling, modes=np.exp(way * 1j * phases))
        for name, way, filling in zip(("left", "right"), (1, -1), _pick(rng, (1, 0), (0, 0), (0.2, 0.6)))
    }
    hamiltonian, sources = np.sin(np.abs(phases[:, None] - phases)) / 2, _sources(rng, size, statistics, phases[1] ** 2)
    return lf.System(hamiltonian, baths, _some_dephasing(rng, size, -14, 0), statistics, **sources)


def _near_threshold(rng, statistics):
    """Of a parametric oscillator or a laser, which a second site is coupled to."""
    share, hopping = 1 + _pick(rng, -1, -1, 1) * _decades(rng, -15, -1), _pick(rng, 0.5, _decades(rng, -6, 0))
    baths, pairing = {"loss": lf.Reservoir([0, 1], 1, _pick(rng, 0, 0.5))}, None
    if rng.random() < 0.5:
        baths["gain"] = lf.Gain([0, 1], share)
    else:
        pairing = np.diag([0.5j, -0.5j]) * share
    pump, dephasing = _pick(rng, None, [1, 0.5j]), _some_dephasing(rng, 2, -16, 0)
    return lf.System([[0, hopping], [hopping, 0]], baths, dephasing, pump=pump, pairing=pairing)


def _on(case, system):
    """The case, with another system."""
    own = copy.copy(case)
    own.system, own.equation = system, QuadraticEquation(system)
    return own


def _judge_state(case, state, method, means, moments, largest=None):
    """Beside dark modes all is measured against the `largest` population."""
    equation, judge = case.equation, partial(case.judge, method=method)
    spdm = equation.spdm(moments)
    sizes = np.array([abs(n).mid() if largest is None else largest for n in spdm.diagonal()])
    roots = np.array([n.sqrt() for n in sizes])
    pair_roots = np.array([(n + n.sqrt()).sqrt() for n in sizes])
    judge("State.populations", partial(getattr, state, "populations"), spdm.diagonal(), sizes)
    judge("State.spdm", state.spdm, spdm, np.outer(roots, roots))
    judge("State.amplitudes", partial(getattr, state, "amplitudes"), means[: equation.size], roots)
    judge(
        "State.anomalous", state.anomalous, equation.anomalous(moments), np.outer(pair_roots, pair_roots), atol=1e-140
    )
    currents = {link: equation.currents(link, means, moments) for link in equation.links}
    rate = sum(abs(entry) for entry in equation.drift.flat)
    flow = sum(abs(particles) for particles, _ in currents.values()) / 2 + 1e-14 * rate * sum(sizes)
    vanishing, scale = case.rtol * flow + NIL, None if largest is None else largest * rate
    on_bonds = np.frompyfunc(lambda z: 2 * z.imag, 1, 1)(equation.hamiltonian.T * spdm) * (1 - np.eye(len(spdm)))
    judge("State.bond_currents", lambda: state.bond_currents().toarray(), on_bonds, scale, zero_below=vanishing)
    for link, (particles, energy) in currents.items():
        judge("State.current", partial(state.current, link), particles, scale, zero_below=vanishing, note=link)
        if link in case.system.reservoirs:
            call, size = partial(state.energy_current, link), None if scale is None else scale * rate
            judge("State.energy_current", call, energy, size, zero_below=vanishing * rate, note=link)
    if largest is None:
        errors = [
            abs(value / true - 1) for value, true in zip(state.populations, spdm.diagonal()) if abs(true) > 1e-270
        ]
        case.judge_claim("State.error", state.error, [0, *errors], method)


def _methods(case):
    """By name, "network" integrates over some bandwidth / damping frequencies, for up to hours."""
    is_slow = (network.cost(Problem(network_of(case.system), case.rtol)) or 0) > 0.3
    return [method for method in methods_of(lf.steady_state, lf.chain(2)) if method != "network" or not is_slow]


def _raised(call):
    try:
        call()
    except lf.LindflowError as error:
        return error
    return None


@check(share=0.3, when=lambda equation: True)
def quadratic_steady_states(case):
    with patch.object(banded_form, "_MOST_SITES_OF_NARROW", 1 + 5 * case.rng.spawn(1)[0].integers(2)):
        _judge_steady_states(case)


def _judge_steady_states(case):
    draw = _pick(case.rng, _mixed, _mixed, _mixed, _one_way, _subradiant, _near_threshold)
    case = _on(case, draw(case.rng, _pick(case.rng, "boson", "boson", "fermion")))
    solve = partial(lf.steady_state, case.system, rtol=case.rtol)
    if case.system.statistics == "boson" and not case.equation.is_stable():
        error = _raised(solve)
        case.record(
            "steady_state", 0 if isinstance(error, lf.UnstableError) else 2, f"{error!r} though unstable", "auto"
        )
        return
    if isinstance(error := _raised(solve), lf.UnstableError):
        case.fault("steady_state", f"{error!r} though stable", "auto")
    means, moments = case.equation.steady()
    for method in _methods(case):
        if (state := case.ask("steady_state", partial(solve, method=method), method)) is not None:
            _judge_state(case, state, method, means, moments)


def _with_dark_modes(rng):
    statistics, kind = _pick(rng, "boson", "boson", "fermion"), _pick(rng, "shared", "symmetric", "paired")
    size, sources, dephasing = 3, {}, 0.0
    if kind == "symmetric":
        upper, sites = _symmetric(rng)
        while len(upper) > 4:
            upper, sites = _symmetric(rng)
        size, hamiltonian = len(upper), _regauged(rng, upper + upper.T) + _pick(rng, 0, 0.25) * np.eye(len(upper))
        bath = lf.Reservoir(range(size), [1, 0.5], [0.75, 0], modes=np.eye(size)[list(sites)] * 1j)
        dephasing = np.isin(range(size), sites) * _pick(rng, 0, 0.5)
    else:  # the difference of the outer sites is dark
        hamiltonian = np.array([[0, 1, 0], [1, 0.5, 1], [0, 1, 0]]) * _pick(rng, 1, 0) + _pick(rng, 0, 0.75) * np.eye(3)
        bath = _pick(
            rng,
            lf.Reservoir(range(3), 1, 0.25, modes=[[1, 1j, 1], [0, 1, 0]]),
            lf.Reservoir([0, 2], np.ones((2, 2)), 0.5),
        )
        heats = kind == "paired" and statistics == "boson" and bath.modes is None  # which a mean over time hides
        dephasing = np.array([0, _pick(rng, 0, 0.5) * (not heats), 0])
    if kind == "paired":
        odd = np.array([[0, 1, 0], [-1, 0, -1], [0, 1, 0]])
        sources["pairing"] = (
            0.5j * odd if statistics == "fermion" else np.array([[1, 0, -1], [0, 1j, 0], [-1, 0, 1]]) / 16
        )
        hamiltonian = hamiltonian + 0.5 * np.eye(3)
    if statistics == "boson" and rng.random() < 0.5:
        sources["pump"] = _pick(rng, np.eye(size)[0], np.ones(size), 1j * np.eye(size)[1])
    return lf.System(hamiltonian, {"bath": bath}, dephasing, statistics, **sources)


@check(share=0.1, when=lambda equation: True)
def quadratic_trapped_particles(case):
    case = _on(case, _with_dark_modes(case.rng))
    case.equation.is_unique = False
    root = _complex(case.rng, case.system.size, case.system.size)
    start = _pick(case.rng, 0, 1, 1) * root @ root.conj().T / np.linalg.norm(root) ** 2
    start = (start + start.conj().T) / 2
    means, moments = case.equation.steady(start)
    largest = max(abs(n).mid() for n in [*case.equation.spdm(moments).diagonal(), *wide(start).flat, arb(1)])
    if not all(entry.rad() < 1e-30 * largest for entry in moments.flat):
        raise TooWide
    solve = partial(lf.steady_state, case.system, start, rtol=case.rtol)
    if largest > 1e30 or isinstance(_raised(solve), lf.UnstableError):
        agree = largest > 1e30 and isinstance(_raised(solve), lf.UnstableError)
        case.record("steady_state", 0 if agree else 2, f"{_raised(solve)!r} for a population of {largest}", "auto")
        return
    for method in ("auto", "precise"):
        if (state := case.ask("steady_state", partial(solve, method=method), method)) is not None:
            _judge_state(case, state, method, means, moments, largest)
