"""Answers that share no code with lindflow's solvers, and the reference data."""

import json
from pathlib import Path

import flint
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import lindflow as lf

_REFERENCE = Path(__file__).parent / "reference"
MANY_BODY = json.loads((_REFERENCE / "many_body.json").read_text())
LOCALISED = json.loads((_REFERENCE / "localised_chains.json").read_text())


def cases(listed, having=None):
    return pytest.mark.parametrize(
        "case", [case for case in listed if not having or having(case)], ids=lambda case: case["name"]
    )


def complex_matrix(parts):
    return np.array(parts["real"]) + 1j * np.array(parts["imag"])


def system_of(case):
    reservoirs = {name: lf.Reservoir(**fields) for name, fields in case["reservoirs"].items()}
    return lf.System(complex_matrix(case["hamiltonian"]), reservoirs, case["dephasing"], case["statistics"])


def between(hamiltonian, left=0, right=-1, rate=(0.7, 0.4), occupation=(0.9, 0.2), **options):
    reservoirs = {
        "left": lf.Reservoir(left, rate[0], occupation[0]),
        "right": lf.Reservoir(right, rate[1], occupation[1]),
    }
    return lf.System(hamiltonian, reservoirs, **options)


def random_hermitian(size, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return (matrix + matrix.conj().T) / (3 * np.sqrt(size))


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def baths(system):
    """(name, site, rate, occupation) of every bath."""
    for name, reservoir in system.reservoirs.items():
        for site, rate, occupation in np.broadcast(reservoir.sites, reservoir.rate, reservoir.occupation):
            yield name, int(site) % system.size, float(rate), float(occupation)


def equation(system, number=complex):
    """The matrix and the source of dρ/dt on ρ.ravel(), in any type of number."""
    size = system.size
    effective = np.array([[number(complex(entry)) for entry in row] for row in dense(system.hamiltonian)])
    source = np.array([number(0)] * size**2)
    for _, site, rate, occupation in baths(system):
        effective[site, site] -= number(rate) * 0.5j
        source[site * (size + 1)] += number(rate) * occupation
    for site, rate in enumerate(system.dephasing.tolist()):
        effective[site, site] -= number(rate) * 0.5j
    identity = np.eye(size, dtype=int)
    matrix = (np.kron(effective, identity) - np.kron(identity, effective.conj())) * -1j
    for site, rate in enumerate(system.dephasing.tolist()):
        matrix[site * (size + 1), site * (size + 1)] += rate
    return matrix, source


def direct_spdm(system):
    matrix, source = equation(system)
    return np.linalg.solve(matrix, -source).reshape(system.size, -1)


def wide_solution(system, links, bits=900):
    """Populations and currents from elimination on the L² unknowns in high precision."""
    with flint.ctx.workprec(bits):
        matrix, source = equation(system, flint.acb)
        solution = flint.acb_mat(matrix.tolist()).solve(flint.acb_mat((-source)[:, None].tolist()), algorithm="approx")
        spdm = np.array(solution.entries()).reshape(system.size, -1)

        def current(link):
            if isinstance(link, str):
                return sum((n - spdm[j, j]) * rate for name, j, rate, n in baths(system) if name == link).real
            return 2 * (spdm[link] * complex(dense(system.hamiltonian)[link[::-1]])).imag

        return np.array([float(value.real) for value in spdm.diagonal()]), [float(current(link)) for link in links]


def propagated(system, initial, time, bits=None):
    """ρ(t) from the exponential of the augmented L² × L² matrix, in doubles or in high precision."""
    with flint.ctx.workprec(bits or 53):
        matrix, source = equation(system, flint.acb if bits else complex)
        augmented = np.vstack([np.column_stack([matrix, source]), np.zeros(len(source) + 1, int)]) * time
        if bits:
            exponential = np.array(flint.acb_mat(augmented.tolist()).exp().tolist()).astype(complex)
        else:
            exponential = scipy.linalg.expm(augmented)
    return (exponential @ np.append(np.ravel(initial), 1))[:-1].reshape(system.size, -1)


def fock_spdm(state, a):
    import qutip

    return np.array([[qutip.expect(right.dag() * left, state) for right in a] for left in a])


def close(actual, expected, rtol=1e-9, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)
