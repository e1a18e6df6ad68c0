"""Products that skip empty tiles, and long banded systems whose populations span many decades."""

import numpy as np
import pytest
from oracles import close

import lindflow as lf
from lindflow._kernels.dense.banded import add_congruence, banded_product


def _banded(rng, size, lower, upper, kind):
    matrix = rng.normal(size=(size, size)) + (1j * rng.normal(size=(size, size)) if kind is complex else 0)
    return np.triu(np.tril(matrix, upper), -lower)


@pytest.mark.parametrize("parity", [1, -1])
@pytest.mark.parametrize("kinds", [(float, float), (float, complex), (complex, complex)])
def test_products_skip_only_zeros(kinds, parity):
    rng = np.random.default_rng(0)
    basis, matrix = _banded(rng, 450, 3, 40, kinds[0]), _banded(rng, 450, 9, 9, kinds[1])
    basis[150:300] = 0
    matrix += parity * matrix.conj().T
    close(banded_product(basis, matrix), basis @ matrix, atol=1e-12)
    expected = matrix + basis @ matrix @ basis.conj().T
    add_congruence(matrix, basis, matrix, parity)
    close(matrix, expected, atol=1e-11)


def _hops(size, upper, lower):
    return upper * np.eye(size, k=1) + lower * np.eye(size, k=-1)


def _one_way(dephasing, occupation, size=220):
    bonds = lf.Reservoir(range(size), 1.0, 0, modes=np.eye(size - 1, size) + 1j * np.eye(size - 1, size, k=1))
    ends = {"left": lf.Reservoir(0, 0.7, occupation[0]), "right": lf.Reservoir(-1, 0.4, occupation[1])}
    return lf.System(_hops(size, -1, -1), ends | {"bonds": bonds}, dephasing)


def _squeezed(dephasing, pairing, size=110):
    baths = {"left": lf.Reservoir(0, 0.7, 0.9), "right": lf.Reservoir(range(size), 0.3, 0)}
    return lf.System(_hops(size, 0.5j, -0.5j) + _hops(size, 0.2, 0.2), baths, dephasing, pairing=np.diag(pairing))


def _kitaev(size=110):
    ends = {"left": lf.Reservoir(0, 0.7, 0.9), "right": lf.Reservoir(-1, 0.4, 0.2)}
    hamiltonian = _hops(size, 1, 1) + 1.5 * np.eye(size)
    return lf.System(hamiltonian, ends, np.linspace(0.3, 1, size), "fermion", pairing=_hops(size, 1j, -1j))


_FADING = 0.1j * 10.0 ** -np.arange(110.0)
_SYSTEMS = {
    "downstream": lambda: _one_way(0.5, (1, 0)),
    "upstream": lambda: _one_way(0.5, (0, 1)),
    "squeezed": lambda: _squeezed(0.0, np.full(110, 0.1j)),
    "squeezed, dephased": lambda: _squeezed(0.4, np.full(110, 0.1j)),
    "fading": lambda: _squeezed(0.0, _FADING),
    "fading, dephased": lambda: _squeezed(0.4, _FADING),
    "kitaev": _kitaev,
}


@pytest.mark.parametrize("name", _SYSTEMS)
def test_both_methods_agree_on_every_population_however_small(name):
    """With pairing, "network" has no digits for tiny populations, and must say so."""
    system = _SYSTEMS[name]()
    exact = lf.steady_state(system, method="general", rtol=1e-12)
    if "fading" in name:
        with pytest.raises(lf.AccuracyError):
            lf.steady_state(system, method="network")
    state = lf.steady_state(system, method="auto" if "fading" in name else "network")
    np.testing.assert_allclose(state.populations, exact.populations, rtol=state.error + exact.error)
    np.testing.assert_allclose(state.current("right"), exact.current("right"), rtol=state.error + exact.error)


def test_uncoupled_parametric_oscillators_in_a_row():
    """Hops of 1e-30 join cavities whose populations 2|Δ|² / (γ² − 4|Δ|²) span thirty decades."""
    pairing = 0.3 * np.logspace(0, -15, 120)
    system = lf.System(_hops(120, 1e-30, 1e-30), {"loss": lf.Reservoir(range(120), 1, 0)}, pairing=np.diag(pairing))
    np.testing.assert_allclose(lf.steady_state(system).populations, 2 * pairing**2 / (1 - 4 * pairing**2), rtol=1e-8)
