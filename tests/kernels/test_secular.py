import numpy as np
import pytest
import scipy.linalg
from oracles import baths, between, close

import lindflow as lf
from lindflow._kernels.dense.cauchy import at_points, cauchy_sums, field_of
from lindflow._kernels.dense.secular import damped_modes


def damped(hamiltonian, sites, rate):
    matrix = hamiltonian.toarray().astype(complex)
    matrix[sites, sites] -= 0.5j * rate
    return matrix


@pytest.mark.parametrize("flux", [0, 0.13])
@pytest.mark.parametrize("disorder", [0, 1e-9, 1e-3, 1, 20])
@pytest.mark.parametrize("rate", [1e-8, 0.7, 10])
def test_the_modes_diagonalise_the_matrix(flux, disorder, rate):
    hamiltonian = lf.lattice(30, 5, onsite=lf.anderson(150, disorder, 0), flux=flux)
    matrix = damped(hamiltonian, [0, 1, 2, 3, 4, 77, 149], rate)
    energies, vectors, inverse = damped_modes(matrix)
    close(matrix @ vectors, vectors * energies, atol=1e-11)
    close(inverse @ vectors, np.eye(150), atol=1e-10)
    close(energies.imag.sum(), -3.5 * rate, 1e-11)


@pytest.mark.parametrize("disorder", [0, 1e-12, 1e-6])
@pytest.mark.parametrize("sites", [[0, 143], [*range(12), *range(138, 144)]], ids=["with dark modes", "edges"])
def test_degenerate_levels(disorder, sites):
    matrix = damped(lf.lattice(12, 12, onsite=lf.anderson(144, disorder, 0)), sites, 0.7)
    energies, vectors, inverse = damped_modes(matrix)
    close(matrix @ vectors, vectors * energies, atol=1e-12)
    close(inverse @ vectors, np.eye(144), atol=1e-10)


@pytest.mark.parametrize("size", [5, 65, 1300])
def test_stand_ins_keep_every_digit_of_a_sum_over_poles(size):
    generator = np.random.default_rng(size)
    poles = np.sort(generator.normal(size=size)) - 1j * generator.pareto(1.0, size) / size
    offsets = generator.standard_cauchy(size) * np.exp(7j * generator.random(size)) / size
    offsets[::7] *= 1e-40
    columns = generator.normal(size=(size, 6)).view(complex)
    field = field_of(poles, columns)
    sums = at_points(cauchy_sums, field, offsets, np.arange(size))
    inverses = 1 / ((poles[:, None] - poles) + offsets[:, None])
    for found, factors, column in zip(sums, [inverses] * 3 + [inverses**2], columns.T[[0, 1, 2, 0]]):
        assert (np.abs(found - factors @ column) < 1e-14 * (np.abs(factors) @ np.abs(column))).all()
    assert size < 1000 or np.median(field.counts) < size / 3


def test_what_the_secular_equation_cannot_take_is_left_to_lapack():
    disordered = lf.lattice(12, 12, onsite=lf.anderson(144, 1, 0))
    shared_loss = damped(disordered, [0, 143], 1.0)
    shared_loss[[0, 143], [143, 0]] = -0.2j
    assert damped_modes(shared_loss) is None
    assert damped_modes(damped(disordered, [0, 143], 1e6)) is None
    assert damped_modes(damped(disordered, np.arange(100), 1.0)) is None


@pytest.mark.parametrize("flux", [0, 0.13])
def test_a_lattice_against_scipy(flux):
    hamiltonian = lf.lattice(20, 20, onsite=lf.anderson(400, 0.5, 0), flux=flux)
    system = between(hamiltonian, np.arange(20), np.arange(380, 400))
    rates, feed = np.zeros((2, 400))
    for _, site, rate, occupation in baths(system):
        rates[site], feed[site] = rate, rate * occupation
    expected = scipy.linalg.solve_continuous_lyapunov(
        -1j * hamiltonian.toarray() - np.diag(rates) / 2, np.diag(-feed + 0j)
    )
    close(lf.steady_state(system).spdm(), expected, atol=1e-9)
