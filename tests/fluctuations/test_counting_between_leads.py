"""Levitov and Lesovik's counting statistics."""

import dataclasses
import math

import numpy as np
import pytest
from lead_oracles import chain_between, three_terminals, tilted_determinant
from numpy.testing import assert_allclose

import lindflow as lf


@pytest.mark.parametrize("statistics", ["fermion", "boson"])
def test_theta_is_the_determinant_of_the_scattering_matrix(statistics):
    system, fields = three_terminals(statistics), np.array([-0.3, 0.05, 0.4] + [-3, 2] * (statistics == "fermion"))
    circle = 0.2 * np.exp(2j * np.pi * np.arange(16) / 16)
    for name in system.reservoirs:
        true = tilted_determinant(system, name, np.concatenate([circle, fields]))
        assert_allclose(lf.generating_function(system, name, fields), true[16:].real, 1e-8)
        series = (np.fft.fft(true[:16]).real / 16 / 0.2 ** np.arange(16))[1:5] * [1, 2, 6, 24]
        assert_allclose(lf.cumulants(system, name, 4), series, 1e-6)


def test_hot_flat_leads_count_as_reservoirs():
    hot = 1e9
    system = chain_between(3, (hot * math.log(4), -hot * math.log(9)), (hot, hot), rate=(0.7, 0.4))
    plain = lf.chain(3, 1, (0.7, 0.4), (0.8, 0.1), statistics="fermion")
    for call, argument in (
        (lf.cumulants, 5),
        (lf.generating_function, [-9, 1e-9, 30]),
        (lf.rate_function, [-0.2, 0.4]),
    ):
        assert_allclose(call(system, "left", argument), call(plain, "left", argument), 1e-7)


@pytest.mark.parametrize("probes", [0, 0.3])
def test_the_fluctuation_dissipation_theorem(probes):
    system = chain_between(
        4, (0.2, 0.2), (0.07, 0.07), "lorentzian", onsite=[0, 0.3, -0.2, 0], elastic_dephasing=probes
    )
    noise = 2 * 0.07 * lf.linear_response(system, "left", "right").conductance
    assert_allclose(lf.cumulants(system, "left"), [0, noise], 1e-8)
    biased = system.replace(reservoirs=_shifted(system, 2**-40))
    assert_allclose(lf.cumulants(biased, "left"), [noise / 0.14 * 2**-40, noise], 1e-8)


def _shifted(system, bias):
    left = system.reservoirs["left"]
    return {**system.reservoirs, "left": dataclasses.replace(left, chemical_potential=left.chemical_potential + bias)}


def test_the_fluctuation_theorem():
    system = chain_between(3, (0.3, -0.2), (0.1, 0.1))
    assert_allclose(
        lf.generating_function(system, "left", [-6, -5]), [lf.generating_function(system, "left", 1), 0], 1e-8, 1e-13
    )
    forward, backward = lf.rate_function(system, "left", [0.02, -0.02])
    assert backward - forward == pytest.approx(5 * 0.02, rel=1e-7)


def test_a_cold_barrier_is_binomial():
    """At a small bias the transmission is 1/2 throughout."""
    bias = 2.0**-40
    system, attempts = chain_between(1, (bias, 0), shape="chain", onsite=1.0), bias / (2 * np.pi)
    assert_allclose(lf.cumulants(system, "left", 2), attempts * np.array([0.5, 0.25]), 1e-8)
    entropy = 0.9 * math.log(1.8) + 0.1 * math.log(0.2)
    found = lf.rate_function(system, "left", attempts * np.array([-0.1, 0, 0.9, 1.1]))
    assert_allclose(found, [np.inf, attempts * math.log(2), attempts * entropy, np.inf], 1e-7)


def test_an_open_channel_is_silent_and_a_tunnel_barrier_is_poissonian():
    clean = chain_between(5, shape="chain")
    assert_allclose(lf.cumulants(clean, "left", 3), [0.25 / np.pi, 0, 0], 1e-9)
    assert lf.generating_function(clean, "left", -25) == pytest.approx(-25 * 0.25 / np.pi, rel=1e-8)
    barrier = chain_between(36, (0.05, -0.05), onsite=2.0)
    assert_allclose(lf.cumulants(barrier, "left", 4), lf.steady_state(barrier).current("left"), 1e-8)


def test_bosons_have_a_finite_domain():
    """Through a clean chain θ is finite while eˢ n / (1 + n) < 1 at the bottom of the band."""
    system = chain_between(2, (-1.5, -2), (1, 0), "chain", statistics="boson")
    assert np.isfinite(lf.generating_function(system, "left", [0.499, 0.501])).tolist() == [True, False]


def test_probes_make_a_wire_diffusive():
    current, noise = lf.cumulants(chain_between(40, (1e-9, 0), shape="chain", elastic_dephasing=1.0), "left")
    assert noise / current == pytest.approx(1 / 3, abs=1e-3)
    system = three_terminals("fermion")
    assert_allclose(lf.cumulants(system.replace(elastic_dephasing=1e-10), "b"), lf.cumulants(system, "b"), 1e-8)


@pytest.mark.parametrize("terms", [{"dephasing": 0.1}, {"elastic_dephasing": 0.1}])
def test_what_dephasing_rules_out(terms):
    for call in (lf.cumulants, lf.generating_function, lf.rate_function):
        with pytest.raises(lf.ModelError, match="dephasing"):
            call(chain_between(2, **terms), "left", 3)
