"""Moments, phase space, currents and entropies of Gaussian states between leads."""

import math

import numpy as np
import pytest
from lead_oracles import chain_between
from oracles import between, close, random_hermitian

import lindflow as lf


def test_a_block_of_the_fermi_sea():
    """Jin and Korepin, J. Stat. Phys. 116, 79."""
    close(lf.entropy(lf.steady_state(chain_between(100, mu=(0, 0), shape="chain"))), 2.26112203, 3e-9)


def test_a_bond_in_the_fermi_sea():
    """Its two modes have the occupations ½ ± 1/π."""
    state, n = lf.steady_state(chain_between(4, mu=(0, 0), shape="chain")), 0.5 + 1 / math.pi
    moving = (n * n + (1 - n) ** 2) / 2
    close(lf.current_distribution(state, (1, 2), "measured").pmf([-0.5, 0, 0.5]), [moving, 1 - 2 * moving, moving])
    close(lf.current_correlation(state, (1, 2), (1, 2)), moving / 2)
    close(lf.moment(state, [1, 2], [2, 1]), n * (1 - n))
    close(lf.mutual_information(state, 1, 2), 2 * (math.log(2) + n * math.log(n) + (1 - n) * math.log(1 - n)))


def test_an_infinite_bias_is_markovian():
    markovian = between(random_hermitian(3, 2), occupation=(1, 0), statistics="fermion")
    leads = {"left": lf.Lead(0, 0.7, 1e12, 0), "right": markovian.reservoirs["right"]}
    found = [
        [
            lf.negativity(state, 0, [1, 2]),
            lf.moment(state, [0, 2], [1, 0], "antinormal"),
            lf.current_correlation(state, (0, 1), "right"),
            lf.current_distribution(state, "right", "measured").pmf(0),
        ]
        for state in map(lf.steady_state, (markovian, markovian.replace(reservoirs=leads)))
    ]
    close(*found)


def test_a_band_that_is_full_is_pure():
    state = lf.steady_state(chain_between(5, mu=(3, 2), shape="chain"))
    assert lf.entropy(state, order=0.5) == lf.negativity(state, 0, 1) == 0


def test_thermal_bosons():
    state = lf.steady_state(chain_between(3, (-1.5, -1.5), (1, 1), "chain", statistics="boson"))
    n = np.mean(1 / np.expm1(1.5 - np.cos(np.pi * (np.arange(100) + 0.5) / 100)))
    close(lf.husimi(state, 0.5j, [1]), math.exp(-0.25 / (1 + n)) / (math.pi * (1 + n)))
    close(lf.characteristic_function(state, [0, 2, 0], "normal"), math.exp(-4 * n))
    close(lf.entropy(state, 1, 2), math.log1p(2 * n))


def test_what_is_refused():
    state = lf.steady_state(chain_between(3))
    with pytest.raises(lf.ModelError, match=r"'left' is a lead.*bond"):
        lf.current_correlation(state, (0, 1), "left")
    with pytest.raises(lf.ModelError, match=r"'right' is a lead.*bond"):
        lf.current_distribution(state, "right", "measured")
    with pytest.raises(lf.ModelError, match="with dephasing cannot treat leads"):
        lf.moment(lf.steady_state(chain_between(3, dephasing=0.3)), [0, 1], [1, 0])
    probed = lf.steady_state(chain_between(3, elastic_dephasing=0.3))
    for call in (
        lf.entropy,
        lambda s: lf.moment(s, [0, 1], [1, 0]),
        lambda s: lf.current_correlation(s, (0, 1), (1, 2)),
    ):
        with pytest.raises(lf.NotGaussianError, match="Elastic dephasing"):
            call(probed)
