"""Fluctuations that are small differences of large terms."""

import numpy as np
import pytest
from counting_oracle import WideFock
from oracles import between, close

import lindflow as lf

HARD = {
    "nearly full": {"length": 2, "rate": (1e5, 1)},
    "nearly full at both ends": {"length": 3, "rate": (1e6, 2), "occupation": (1, 1 - 1e-9)},
    "Zeno": {"length": 3, "rate": (1e7, 3e6), "occupation": (0.9, 0.2)},
    "beyond doubles": {"length": 3, "rate": 1e14, "occupation": (0.9, 0.2)},
    "tiny bias": {"length": 3, "occupation": (0.3 + 1e-12, 0.3), "onsite": [0, 0.3, 1]},
    "detuned": {"length": 2, "rate": (1e-4, 50), "occupation": (0.07, 0.18), "onsite": [0, 4e6]},
    "near-insulator": {"length": 3, "J": 1e-9, "occupation": (0.7, 0.4), "onsite": [0, 1, 0.2]},
}


@pytest.mark.parametrize("dephasing", [0.0, 0.5])
@pytest.mark.parametrize("options", HARD.values(), ids=HARD)
def test_against_fock_space_in_high_precision(options, dephasing):
    system = lf.chain(**options, dephasing=dephasing, statistics="fermion")
    exact, frequencies = WideFock(system, "left"), [0, 5e-8, 1e-3, 2, 1e9]
    close(lf.cumulants(system, "left", 4), exact.cumulants(4), 1e-8)
    for frequency in frequencies:
        close(lf.noise_spectrum(system, "left", frequency), exact.noise(frequency), 1e-8)


def test_many_digits_by_iteration():
    system = lf.chain(10, J=[1] * 4 + [1e-6] + [1] * 4, occupation=(0.7, 0.4), dephasing=0.5)
    left = lf.cumulants(system, "left", 2)
    close(left, lf.cumulants(system, "right", 2) * [-1, 1], 1e-8)
    close(left[1] / left[0], (0.7 * 1.4 + 0.4 * 1.7) / 0.3, 1e-8)  # two Poisson streams through the weak link


@pytest.mark.parametrize("dephasing", [0.0, 0.5])
def test_holes_on_a_full_site_beside_an_emptier_one(dephasing):
    def state(occupation):
        return lf.steady_state(lf.chain(3, 1, (1e6, 1e7), occupation, dephasing, statistics="fermion"))

    found = lf.moment(state((1, 0)), [0, 2], [2, 0], order="antinormal")
    close(found, lf.moment(state((0, 1)), [0, 2], [2, 0]), 1e-8)
    assert 0 < np.real(found) < 1e-12


def test_the_noise_beside_a_nearly_full_site():
    close(lf.noise_spectrum(lf.chain(2, rate=(1e5, 1), statistics="fermion"), "left", 0), 9.99960001e-6, 1e-8)


def test_fast_reservoirs_need_no_long_double(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    monkeypatch.setattr(np, "clongdouble", np.complex128)
    left, right = (lf.cumulants(lf.chain(6, rate=1000, dephasing=0.5), name) for name in ("left", "right"))
    close(left, right * [-1, 1], 1e-8)
    close(left[0], lf.paper.current(6, rate=1000, dephasing=0.5))


@pytest.mark.parametrize("dephasing", [0.0, 0.5])
def test_one_reservoir_on_a_full_site_and_an_empty_one(dephasing):
    """Its operator is γ_0 (1 − n_0) − γ_2 n_2. Both terms are almost always 0, so its square has two parts."""
    rates, hamiltonian = np.array([1e6, 1e7]), lf.chain(3, onsite=[0, 0.3, 1]).hamiltonian
    apart = between(hamiltonian, rate=rates, occupation=(1, 0), dephasing=dephasing, statistics="fermion")
    state = lf.steady_state(apart.replace(reservoirs={"both": lf.Reservoir([0, 2], rates, [1, 0])}))
    current = lf.steady_state(apart).current("left")
    close(lf.current_correlation(state, "both", "both"), current * rates.sum(), 1e-8)


def test_two_sites_that_share_one_particle():
    """The determinant of ρ is 1e-8 of its terms."""
    left, right = 1e-9, 1e4
    state = lf.steady_state(lf.chain(2, rate=(left, right), statistics="fermion"))
    close(lf.moment(state, [0, 1], [1, 0]), state.current("left") ** 2 * (1 / right**2 + left / right), 1e-8)
