"""Counting statistics."""

import math
from functools import partial

import numpy as np
from campaign import NIL, ROUNDING, check
from flint import arb
from references import large_deviations
from references.balls import power

import lindflow as lf

_MOST_UNKNOWNS = 36


def _highest_order(case):
    """That the reference reaches quickly. Without dephasing, Wick's theorem gives the last degree."""
    most = _MOST_UNKNOWNS if case.rng.random() < 0.9 else 100
    degree = next((degree for degree in range(1, 5) if case.moments.unknowns(degree + 1) > most), 5)
    return degree + (not case.equation.is_dephased)


@check(when=lambda equation: equation.is_unique and equation.size <= 5)
def cumulants_and_noise(case):
    equation, name, highest = case.equation, case.pick(list(case.equation.baths)), _highest_order(case)
    order = min(highest, case.pick([2, 3, 4, 4, 6] if equation.size < 4 else [2, 3]))
    if highest < 4 and not equation.is_dephased and case.rng.random() < 0.3:
        true = [equation.current(case.spdm, name), *large_deviations.four_cumulants(equation, name)[1:]]
    else:
        true = case.moments.cumulants(name, order)
    # "Zero within rounding": beside the cumulants before it, or for the current beside the other currents.
    zero = [4 * ROUNDING * sum(map(abs, true[:k])) + NIL for k in range(len(true))]
    zero[0] += case.rtol * sum(abs(equation.current(case.spdm, each)) for each in equation.baths) / 2
    call = partial(lf.cumulants, case.system, name, len(true), rtol=case.rtol)
    case.judge("cumulants", call, true, zero_below=np.array(zero), note=f"{name}, to order {len(true)}:")
    if highest > 1:
        scale = case.pick([equation.bandwidth, equation.fastest_rate, equation.baths[name][0][1]])
        for omega in (0.0, scale * case.pick([1, -1]) * 10 ** case.rng.uniform(-3, 0.5)):
            call, true = (
                partial(lf.noise_spectrum, case.system, name, omega, rtol=case.rtol),
                case.moments.noise(name, omega),
            )
            case.judge("noise_spectrum", call, true, zero_below=NIL, note=f"{name}, ω = {omega}:")


@check(0.7, when=lambda equation: equation.is_unique and not equation.is_dephased and equation.size <= 5)
def generating_and_rate_function(case):
    equation, name = case.equation, case.pick(list(case.equation.baths))
    theta = partial(large_deviations.generating_function, equation, name)
    reach = 1 / (1 + max(equation.occupations)) if equation.sign > 0 else 3
    s = reach * case.pick([1, -1]) * 10 ** case.rng.uniform(*case.pick([(-9, -1), (-1, 0), (0, 1)]))
    call, value = partial(lf.generating_function, case.system, name, s, rtol=case.rtol), theta(s)
    # Near its second zero θ has more room, which random fields next to never need.
    case.judge(
        "generating_function", call, math.inf if value is None else value, zero_below=NIL, note=f"{name}, s = {s}:"
    )
    if value is None or not abs(value) > NIL:
        return
    # The current whose maximum lies at s. Rounding it changes Φ only in the second order, which is allowed for.
    h = large_deviations.step(equation)
    above, below = theta(s + h), theta(s - h)
    slope, bend = (above - below) / (2 * h), (above + below - 2 * value) / h**2
    current = float(slope)
    true = arb(s) * current - value + power(current - slope, 2) / (2 * bend)
    call = partial(lf.rate_function, case.system, name, current, rtol=case.rtol)
    case.judge("rate_function", call, true, value, atol=ROUNDING * true, note=f"{name}, I = {current}, s = {s:.3g}:")
