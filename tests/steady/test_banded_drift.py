"""Long banded systems, whose approximate inverses drop small entries and take their feedback from a quadrature."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import close

import lindflow as lf
from lindflow._equation import moment_inverse
from lindflow._kernels.dense.banded import add_congruence, banded_product
from lindflow._kernels.dense.quadrature import frequency_grid
from lindflow._kernels.dense.responses import responses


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


@pytest.mark.parametrize("parity", [0, 1, -1])
def test_responses_are_those_of_the_lyapunov_equation(parity):
    rng = np.random.default_rng(parity + 1)
    drift = _banded(rng, 12, 1, 2, float if parity else complex)
    drift[1, 7] = 0.4
    drift += (0.5 - np.linalg.eigvalsh(drift + drift.conj().T)[0] / 2) * np.eye(12)
    norm = np.linalg.norm(drift, 2)
    found = responses(scipy.sparse.csr_array(drift), parity, *frequency_grid(norm, 1.0, 2 * norm, 1e-10))
    sources = {0: [[[1]]], -1: [[[0, 1], [-1, 0]]], 1: [np.eye(2), [[-1, 0], [0, 1]], [[0, -1], [-1, 0]]]}[parity]
    columns = []
    for source in sources:
        for site in np.eye(6 if parity else 12):
            X = scipy.linalg.solve_continuous_lyapunov(drift, np.kron(np.diag(site), source).astype(drift.dtype))
            xx, pp, xp = X.diagonal()[::2], X.diagonal()[1::2], X.diagonal(1)[::2]
            columns.append({0: X.diagonal().real, -1: xp, 1: np.r_[(xx + pp) / 2, (xx - pp) / 2, xp]}[parity])
    close(found, np.transpose(columns), atol=1e-9)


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
def test_shortcuts_change_no_population_however_small(name, monkeypatch):
    monkeypatch.setattr("lindflow._kernels.warmth._allowance", 0.0)
    quick = lf.steady_state(_SYSTEMS[name](), method="general", rtol=1e-12)
    monkeypatch.setattr(moment_inverse, "is_local", lambda *_: False)
    monkeypatch.setattr(moment_inverse, "rough_returns", lambda *_: None)
    plain = lf.steady_state(_SYSTEMS[name](), method="general", rtol=1e-12)
    np.testing.assert_allclose(quick.populations, plain.populations, rtol=2e-12)
    np.testing.assert_allclose(quick.current("right"), plain.current("right"), rtol=2e-12)


def test_uncoupled_parametric_oscillators_in_a_row():
    """Hops of 1e-30 join cavities whose populations 2|Δ|² / (γ² − 4|Δ|²) span thirty decades."""
    pairing = 0.3 * np.logspace(0, -15, 120)
    system = lf.System(_hops(120, 1e-30, 1e-30), {"loss": lf.Reservoir(range(120), 1, 0)}, pairing=np.diag(pairing))
    np.testing.assert_allclose(lf.steady_state(system).populations, 2 * pairing**2 / (1 - 4 * pairing**2), rtol=1e-8)
