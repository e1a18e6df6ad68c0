"""The generating function and the rate function with dephasing, and by the route that long systems take."""

from functools import partial
from unittest import mock

from campaign import NIL, ROUNDING, check
from flint import arb, arb_poly
from references import large_deviations
from references.balls import power
from references.tilted_moments import TiltedMoments

import lindflow as lf
from checks.counting import generating_and_rate_function
from lindflow._fluctuations.counting import fock
from lindflow._fluctuations.counting import large_deviations as routes
from lindflow._fluctuations.counting.cumulants import Counter

_ORDER = 6


def _has(sign, most_sites):
    return lambda equation: (
        equation.is_unique and equation.is_dephased and equation.sign == sign and equation.size <= most_sites
    )


def _judge_both(case, name, s, theta, method):
    call, value = partial(lf.generating_function, case.system, name, s, rtol=case.rtol), theta(arb(s))
    case.judge("generating_function", call, value, zero_below=NIL, method=method, note=f"{name}, s = {s}:")
    if not abs(value) > NIL:
        return
    # The current whose maximum lies at s. Rounding it changes Φ only in the second order, which is allowed for.
    h = large_deviations.step(case.equation)
    above, below = theta(s + h), theta(s - h)
    slope, bend = (above - below) / (2 * h), (above + below - 2 * value) / h**2
    current = float(slope)
    true = arb(s) * current - value + power(current - slope, 2) / (2 * bend)
    call, note = (
        partial(lf.rate_function, case.system, name, current, rtol=case.rtol),
        f"{name}, I = {current}, s = {s}:",
    )
    case.judge("rate_function", call, true, value, atol=ROUNDING * true, method=method, note=note)


@check(0.5, when=_has(-1, 4))
def deviations_of_dephased_fermions(case):
    name, s = case.pick(list(case.equation.baths)), case.pick([3, -3])
    s *= 10 ** case.rng.uniform(*case.pick([(-9, -1), (-1, 0), (0, 1)]))
    if case.equation.size < 4 or case.rng.random() < 0.15:
        _judge_both(case, name, s, partial(TiltedMoments(case.equation, case.spdm).of_fermions, name), "dephased")


@check(0.5, when=_has(1, 2))
def deviations_of_dephased_bosons(case):
    """Their moments never end, so the reference is a series, at a field where its last terms are negligible."""
    name = case.pick(list(case.equation.baths))
    terms = TiltedMoments(case.equation, case.spdm).series(name, _ORDER)
    s = case.pick([1, -1]) * 10 ** case.rng.uniform(-5, -1) / (1 + max(case.equation.occupations))
    theta = arb_poly([0, *terms])
    for field in (s, s / 10, s / 100):
        if abs(terms[-1] * arb(field) ** _ORDER) + abs(terms[-2] * arb(field) ** _ORDER) < 1e-2 * case.rtol * abs(
            theta(field)
        ):
            return _judge_both(case, name, field, theta, "dephased")


@check(0.4, when=lambda equation: equation.is_unique and not equation.is_dephased and equation.size <= 5)
def deviations_by_the_scattering_integral(case):
    with mock.patch.object(routes, "_LEAST_WORK_TO_INTEGRATE", 0):
        generating_and_rate_function(case)


@check(0.3, when=lambda equation: _has(-1, 3)(equation) or _has(1, 2)(equation))
def series_of_the_many_body_liouvillian(case):
    """`cumulants` takes this route at high orders, and trusts its estimates of the error."""
    name = case.pick(list(case.equation.baths))
    true = TiltedMoments(case.equation, case.spdm).series(name, 4)

    def sweeps():
        counter = Counter(case.system, name, case.rtol)
        return [*fock.taylor(counter.network, counter.counted, 4)]

    for values, errors in case.ask("cumulants", sweeps, "fock") or ():
        for value, error, truth in zip(values, errors, true):
            if error <= case.rtol * abs(value):
                case.judge("cumulants", partial(float, value), truth, method="fock", note=name)
