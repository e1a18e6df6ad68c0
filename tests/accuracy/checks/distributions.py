"""The laws of a current. Each number is judged relative to itself, but for the one exception in the manual."""

import math
from functools import partial

import numpy as np
from campaign import NIL, ROUNDING, UNDERFLOW, check
from flint import arb
from references import laws
from references.balls import power
from scipy.stats import binom

import lindflow as lf

_DRAWS = 400


def _is_gaussian(equation):
    return equation.is_unique and not equation.is_dephased


def _law(case, kind):
    link, state = case.pick(case.equation.links), case.steady_state()
    return link, state and case.ask("current_distribution", partial(lf.current_distribution, state, link, kind))


def _judge_moments(case, law, link, variance):
    name, equation = type(law).__name__, case.equation
    flow = sum(abs(equation.current(case.spdm, each)) for each in equation.baths) / 2
    mean = equation.current(case.spdm, link)
    case.judge(f"{name}.mean", law.mean, mean, zero_below=case.rtol * flow + NIL, note=link)
    case.judge(f"{name}.var", law.var, variance, zero_below=NIL, note=link)
    case.judge(f"{name}.std", law.std, variance.sqrt() if variance > 0 else 0, zero_below=NIL**0.5, note=link)


def _judge_draws(case, law, limit, probability):
    """The number of draws up to a limit is binomial. A chance of 1e-10 counts as the error allowed."""
    name = f"{type(law).__name__}.rvs"
    if (draws := case.ask(name, partial(law.rvs, _DRAWS, case.rng))) is not None:
        count, share = np.count_nonzero(draws <= limit), min(max(float(probability), 0), 1)
        chance = min(binom.cdf(count, _DRAWS, share), binom.sf(count - 1, _DRAWS, share))
        case.record(name, -math.log10(chance + 1e-300) / 10, f"{count} of {_DRAWS} draws, for a share of {share:g}")


@check(when=lambda equation: _is_gaussian(equation) and equation.sign > 0)
def husimi_laws(case):
    link, law = _law(case, "husimi")
    if law is None:
        return
    true, is_bond = laws.Husimi(case.equation, case.spdm, link), link in case.equation.bonds
    _judge_moments(case, law, link, true.variance)
    case.judge("HusimiLaw.support", law.support, [-math.inf, math.inf if is_bond else true.edge], note=link)
    widths = sorted(true.means, key=float)
    points = np.array([float(true.edge + width * k) for width in (widths[0], widths[-1]) for k in (1e-3, 1, 20, -1e4)])

    def rounding(function, x):
        """No double can say where the edge is more exactly than this."""
        return abs(function(arb(x) * (1 + 2 * ROUNDING)) - function(arb(x))) + UNDERFLOW

    for name in ("pdf", "cdf", "sf"):
        function = getattr(true, name)
        values, atol = [function(arb(x)) for x in points], np.array([rounding(function, x) for x in points])
        case.judge(f"HusimiLaw.{name}", partial(getattr(law, name), points), values, atol=atol, note=link)
    level = case.pick([1e-9, 0.3, 0.99])
    if (x := case.ask("HusimiLaw.ppf", partial(law.ppf, level))) is not None:
        x = float(x)
        allowed = case.rtol * max(level, abs(x) * float(true.pdf(arb(x)))) + rounding(true.cdf, x)
        share = float(abs(true.cdf(arb(x)) - level) / allowed) if math.isfinite(x) else math.inf
        case.record("HusimiLaw.ppf", share, f"{link} {x} at {level}")
    _judge_draws(case, law, points[1], true.cdf(arb(points[1])))


def _judge_outcomes(case, law, outcomes, slack):
    """Those that are listed must hold every likely outcome, and no unlikely end."""
    if (listed := case.ask("MeasuredLaw.outcomes", partial(law.outcomes, 1e-4, 1000))) is None:
        return
    is_right = (np.diff(listed) > 0).all()
    for value, pmf, sf in outcomes:
        tail = float(min(1 - sf, sf + pmf, key=float))
        if len(listed) < 500 and abs(tail - 1e-4) > 1e-8:
            is_right &= (np.abs(listed - value).min() <= slack + 2 * ROUNDING * abs(value)) == (tail > 1e-4)
    case.record(
        "MeasuredLaw.outcomes", 0.0 if is_right else math.inf, f"{len(listed)} from {listed[0]} to {listed[-1]}"
    )


@check(when=_is_gaussian)
def measured_laws(case):
    link, law = _law(case, "measured")
    if law is None:
        return
    equation, outcomes = case.equation, laws.measured(case.equation, case.spdm, link)
    _judge_moments(case, law, link, case.moments.correlation(link, link) - power(equation.current(case.spdm, link), 2))
    values, pmf, sf = map(np.array, zip(*outcomes))
    has_unequal_rates = len({rate for _, rate, _ in equation.baths.get(link, [])}) > 1
    judge = partial(case.judge, atol=3e-15 if has_unequal_rates else UNDERFLOW, zero_below=NIL, note=link)
    for name, true in (("pmf", pmf), ("cdf", 1 - sf), ("sf", sf)):
        judge(f"MeasuredLaw.{name}", partial(getattr(law, name), values), true)
    spacing, possible = np.diff(values).min(), [each.value for each in outcomes if each.pmf > 0]
    if (ends := case.ask("MeasuredLaw.support", law.support)) is not None:
        slack = 1e-3 * spacing + 2 * ROUNDING * np.abs(values).max()
        holds = ends[0] - slack <= possible[0] and possible[-1] <= ends[1] + slack
        case.record("MeasuredLaw.support", 0.0 if holds else math.inf, f"{link} {ends} leaves out {possible}")
    likeliest = max(outcomes, key=lambda each: float(each.pmf))
    if likeliest.pmf > 1e-6:
        level = float(1 - likeliest.sf - likeliest.pmf / 2)
        case.judge("MeasuredLaw.ppf", partial(law.ppf, level), likeliest.value, atol=1e-9 * spacing, note=link)
    _judge_outcomes(case, law, outcomes, 1e-6 * spacing)
    _judge_draws(case, law, likeliest.value + 1e-3 * spacing, 1 - likeliest.sf)
