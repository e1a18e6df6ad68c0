"""Counting statistics with collective baths, gain, pumps and pairing, and the fourth moments with dephasing."""

import math
from functools import partial

import numpy as np
from campaign import NIL, ROUNDING, check
from families import _pick, _some_dephasing
from flint import arb, ctx
from references import quadratic_counting
from references.balls import power
from references.many_body import word
from references.quadratic_counting import Words

import lindflow as lf
from checks.quadratic import _mixed, _near_threshold, _on, _one_way, _raised, _subradiant

_BITS = 1400


def _drawn(case, **changes):
    """None unless it is stable."""
    draw = _pick(case.rng, _mixed, _mixed, _mixed, _one_way, _subradiant, _near_threshold)
    system = draw(case.rng, _pick(case.rng, "boson", "fermion"))
    own = _on(case, system.replace(**{key: change(system) for key, change in changes.items()}))
    return own if system.statistics == "fermion" or own.equation.is_stable() else None


def _judge_cumulants(case, name, true, flow):
    zero = [4 * ROUNDING * sum(map(abs, true[:k])) + NIL for k in range(len(true))]
    zero[0] += case.rtol * flow
    call = partial(lf.cumulants, case.system, name, len(true), rtol=case.rtol)
    case.judge("cumulants", call, true, zero_below=np.array(zero), note=f"{name}, to order {len(true)}:")


def _judge_noise(case, words, name):
    omega = _pick(case.rng, 1, -1) * 10 ** case.rng.uniform(*_pick(case.rng, (-1, 0.5), (-10, 4)))
    call = partial(lf.noise_spectrum, case.system, name, omega, rtol=case.rtol)
    case.judge("noise_spectrum", call, words.noise(name, omega), zero_below=NIL, note=f"{name}, ω = {omega}:")


def _flow(equation):
    """Beside which a current is zero within rounding, as for the steady state."""
    means, moments = equation.steady()
    gross = sum(abs(entry) for entry in equation.drift.flat) * abs(equation.spdm(moments).trace())
    return sum(abs(equation.currents(link, means, moments)[0]) for link in equation.links) / 2 + 1e-14 * gross


@check(share=0.15, when=lambda equation: True)
def quadratic_cumulants(case):
    with ctx.workprec(max(ctx.prec, _BITS)):
        if (case := _drawn(case, dephasing=lambda _: 0.0)) is None:
            return
        system, name = case.system, case.pick(list(case.system.reservoirs))
        true = quadratic_counting.cumulants(
            partial(quadratic_counting.generating_function, system, case.equation, name)
        )
        _judge_cumulants(case, name, true[: case.pick([2, 3, 4])], _flow(case.equation))
        if system.size <= 2 or system.statistics == "fermion" or (system.pump is None and system.pairing is None):
            _judge_noise(case, Words(system, case.equation), name)


@check(share=0.1, when=lambda equation: True)
def quadratic_large_deviations(case):
    with ctx.workprec(max(ctx.prec, _BITS)):
        if (case := _drawn(case, dephasing=lambda _: 0.0, pump=lambda _: None, pairing=lambda _: None)) is None:
            return
        system, name = case.system, case.pick(list(case.system.reservoirs))
        theta = partial(quadratic_counting.generating_function, system, case.equation, name)
        s = case.pick([1, -1]) * 10 ** case.rng.uniform(*case.pick([(-9, -1), (-1, 0), (0, 1.3)]))
        call, value = partial(lf.generating_function, system, name, s, rtol=case.rtol), theta(s)
        true = math.inf if value is None else value
        case.judge("generating_function", call, true, zero_below=NIL, note=f"{name}, s = {s}:")
        if value is None or not abs(value) > NIL:
            return
        h = arb(2) ** -200
        above, below = theta(s + h), theta(s - h)
        slope, bend = (above - below) / (2 * h), (above + below - 2 * value) / h**2
        current = float(slope)
        true = arb(s) * current - value + power(current - slope, 2) / (2 * bend)
        call = partial(lf.rate_function, system, name, current, rtol=case.rtol)
        case.judge(
            "rate_function", call, true, value, atol=ROUNDING * true, note=f"{name}, I = {current}, s = {s:.3g}:"
        )


@check(share=0.15, when=lambda equation: True)
def collective_baths_with_dephasing(case):
    def dephasing(system):
        return system.dephasing if system.dephasing.any() else _some_dephasing(case.rng, system.size, -3, 2)

    if (case := _drawn(case, dephasing=dephasing, pump=lambda _: None, pairing=lambda _: None)) is None:
        return
    system, name = case.system, case.pick(list(case.system.reservoirs))
    if system.statistics == "boson" and system.size > 3:
        return
    words, error = Words(system, case.equation), _raised(partial(lf.cumulants, system, name))
    may_grow = system.statistics == "boson" and "gain" in system.reservoirs
    if may_grow and not words.is_stable():
        case.record("cumulants", 0 if error else 2, "a number, though the fluctuations grow")
        return
    if isinstance(error, lf.UnstableError):
        case.fault("cumulants", f"{error!r} though stable")
    _judge_cumulants(case, name, [words.mean(words.current(name)).real, words.noise(name, 0)], _flow(case.equation))
    _judge_noise(case, words, name)
    if (state := case.steady_state()) is None:
        return
    links = name, case.pick([*system.reservoirs, (0, 1)])
    bound = math.prod(abs(words.correlation(link, link)).upper() for link in links).sqrt()
    call = partial(lf.current_correlation, state, *links)
    case.judge("current_correlation", call, words.correlation(*links), bound, zero_below=NIL, note=f"{links}:")
    create, annihilate = case.rng.integers(system.size, size=(2, 2)).tolist()
    squares = (abs(words.mean([(1, word(sites, sites[::-1]))])).upper() for sites in (create, annihilate))
    call, true = partial(lf.moment, state, create, annihilate), words.mean([(1, word(create, annihilate))])
    case.judge("moment", call, true, math.prod(squares).sqrt(), zero_below=NIL, note=f"{create}, {annihilate}:")
