"""The references against each other, and against closed forms."""

import pytest
from flint import arb, ctx
from references import large_deviations
from references.many_body import Moments
from references.spdm import Equation

import lindflow as lf


@pytest.fixture(autouse=True)
def _precision():
    with ctx.workprec(320):
        yield


def _moments(system):
    equation = Equation(system)
    return Moments(equation, equation.steady_spdm())


@pytest.mark.parametrize("statistics", ["boson", "fermion"])
def test_three_routes_to_the_cumulants_agree(statistics):
    plain, dephased = (
        _moments(lf.chain(2, 1 + 0.5j, (0.7, 0.4), (0.9, 0.2), dephasing, [0, 0.3], statistics))
        for dephasing in (0, 1e-30)
    )
    by_wick = plain.cumulants("left", 4)
    for others in (dephased.cumulants("left", 4), large_deviations.four_cumulants(plain.equation, "left")):
        assert all(abs(a / b - 1) < 1e-20 for a, b in zip(by_wick, others))
    assert abs(dephased.noise("left", 0) - by_wick[1]) < 1e-20


def test_a_single_level():
    moments = _moments(lf.chain(1, statistics="fermion"))
    assert abs(moments.noise("left", 2) - 0.375) < 1e-80
    assert abs(large_deviations.generating_function(moments.equation, "left", 3) - arb(1.5).expm1()) < 1e-80


def test_the_slowest_rate_at_an_exceptional_point():
    assert abs(Equation(lf.chain(2, rate=(2.5, 0.5))).slowest_rate() - 1.5) < 1e-14
