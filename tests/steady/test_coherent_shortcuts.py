"""What large quadratic systems without dephasing are spared, forced onto small ones, against wide arithmetic."""

import numpy as np
import pytest
from oracles import close

import lindflow as lf
from lindflow._equation import eigenmodes, first_order, moment_inverse, refinement
from lindflow._equation.paired_modes import paired_modes
from lindflow._equation.quadratic import Equation
from lindflow._kernels.precision.twofold import SPLIT_ERROR, split_product
from lindflow._model.system import network_of
from lindflow._steady.quadratic import refined
from lindflow._steady.quadratic.solutions import FirstOrderSolution
from lindflow._steady.solution import Problem

SIZE = 14
_HOP, _ONE = np.eye(SIZE, k=1), np.eye(SIZE)
_TWIST = np.exp(0.3j * np.arange(SIZE))


def _ends(right=0.4):
    return {"left": lf.Reservoir(0, 0.7, 0.9), "right": lf.Reservoir(-1, right, 0.2)}


def _waveguide(spacing, share=0.5, centre=0.0, dephasing=0.0, size=SIZE):
    phases = spacing * np.arange(size)
    apart = phases[:, None] - phases
    hamiltonian = -0.5j * np.sign(apart) * (share * np.exp(1j * apart) - (1 - share) * np.exp(-1j * apart))
    baths = {
        "left": lf.Reservoir(range(size), share, 0.9, modes=np.exp(-1j * phases)),
        "right": lf.Reservoir(range(size), 1 - share, 0.2, modes=np.exp(1j * phases)),
        "last": lf.Reservoir(-1, 0.1 * (share != 0.5), 0.4),
    }
    return lf.System(hamiltonian + centre * np.eye(size), baths, dephasing)


def _kitaev(pairing, field=0.1, baths=None):
    upper = np.diag(pairing * np.ones(SIZE)) @ _HOP
    return lf.System(_HOP + _HOP.T + field * _ONE, baths or _ends(), 0, "fermion", pairing=upper - upper.T)


def _squeezed(pairing, detuning, **terms):
    return lf.System(_HOP + _HOP.T + detuning * _ONE, _ends(), pairing=np.diag(pairing * np.ones(SIZE)), **terms)


_PAIRED = {
    "majoranas": _kitaev(0.9),
    "twin majoranas": _kitaev(0.9, baths=_ends(0.7)),
    "trivial": _kitaev(0.4, 2.7),
    "one phase": _kitaev(0.4 * np.exp(0.7j)),
    "twisted": _kitaev(0.4 * _TWIST),
    "squeezed": _squeezed(0.05, 2.5),
    "squeezed, pumped": _squeezed(0.05j, 2.5, pump=_ONE[2]),
    "squeezed, below": _squeezed(0.05 * _TWIST, -2.5),
}
_FEW_BATHS = _PAIRED | {
    "waveguide": _waveguide(0.6),
    "subradiant": _waveguide(0.02),
    "far from zero": _waveguide(0.6, centre=1e6),
    "chiral": _waveguide(0.6, 0.7),
    "gain": lf.System(_HOP + _HOP.T, _ends() | {"gain": lf.Gain([0, 1], 0.01, modes=[1, 1j])}),
}


def _force(monkeypatch):
    monkeypatch.setattr("lindflow._kernels.warmth._allowance", 0.0)
    for module in (eigenmodes, moment_inverse, refined, refinement):
        monkeypatch.setattr(module, "LARGE", 0)
    for module in (eigenmodes, first_order):
        monkeypatch.setattr(module, "_SITES_PER_CHANNEL", 1)


def _within_its_errors(system, monkeypatch):
    """The solution by the shortcuts."""
    problem, sites = Problem(network_of(system), 1e-8), np.arange(system.size)
    exact = refined.in_wide(problem._replace(rtol=1e-20))
    _force(monkeypatch)
    with np.errstate(all="ignore"):
        found = refined.in_twofold(problem)
    assert found.error(1e-8) <= 1e-8
    assert (np.abs(found.populations / exact.populations - 1) <= found.population_error).all()
    assert (np.abs(found.inflows[:, 0] - exact.inflows[:, 0]) <= found.inflows[:, 1] + exact.inflows[:, 1]).all()
    own, true = found.connected(sites, 0.0), exact.connected(sites, 0.0)
    assert (np.abs((own.normal - true.normal).high) <= own.errors).all()
    assert (np.abs((own.anomalous - true.anomalous).high) <= own.pair_errors).all()
    return found


@pytest.mark.parametrize("name", _FEW_BATHS)
def test_first_order_is_within_its_errors(name, monkeypatch):
    assert isinstance(_within_its_errors(_FEW_BATHS[name], monkeypatch), FirstOrderSolution)


@pytest.mark.parametrize(
    "system",
    [
        _kitaev(0.4, baths=_ends() | {"loss": lf.Reservoir(range(SIZE), 0.01, 0)}),
        _squeezed(0.03, 0).replace(reservoirs=_ends() | {"loss": lf.Reservoir(range(SIZE), 0.07, 0)}),
        _waveguide(0.6, dephasing=0.1, size=20),
        _waveguide(0.6, 1.0, size=20),
        _waveguide(0.6, 0.0, size=20),
    ],
    ids=["lossy fermions", "near the threshold", "dephased", "cascade", "cascade backwards"],
)
def test_other_shortcuts_are_within_their_errors(system, monkeypatch):
    _within_its_errors(system, monkeypatch)


@pytest.mark.parametrize("name", _PAIRED)
def test_paired_modes_are_those_of_the_drift(name):
    network = network_of(_PAIRED[name])
    modes = paired_modes(Equation(network), *eigenmodes._damped(network))
    own, cross, partners = modes.rotations
    drift = (modes.basis * own + modes.basis[:, partners] * cross) @ modes.inverse
    close(drift, Equation(network).drift().toarray(), atol=1e-9)


def test_shortcuts_light_no_dark_majorana_mode(monkeypatch):
    _force(monkeypatch)
    with pytest.raises(lf.NotUniqueError):
        lf.steady_state(_kitaev(1.0, 0.0, {"left": lf.Reservoir(0, 0.7, 0.9)}))


def test_populations_that_only_the_pairing_makes_keep_their_digits(monkeypatch):
    """They are far below the 1/2 from which the first order measures them."""
    system = _kitaev(1e-9, 0.3, {"loss": lf.Reservoir([0, -1], 0.5, 0)})
    assert _within_its_errors(system, monkeypatch).populations.max() < 1e-12


def test_split_product_has_its_digits():
    rng = np.random.default_rng(0)
    a, b = rng.integers(-(2**52), 2**52, (2, 30, 30))
    found = split_product(a.astype(float), b.astype(float))
    whole = np.frompyfunc(int, 1, 1)
    missed = whole(found.high) + whole(found.low) - a.astype(object) @ b.astype(object)
    assert np.abs(missed).max() < 30 * SPLIT_ERROR * 2.0**104
