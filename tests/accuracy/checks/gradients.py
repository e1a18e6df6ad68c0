"""Gradients of steady states from every method."""

from functools import partial

import numpy as np
from campaign import check
from flint import arb
from references.derivatives import Model, entries_of

import lindflow as lf
from checks.steady import _methods


def _questions(case):
    equation, rng = case.equation, case.rng
    one_site = np.arange(equation.size) == rng.integers(equation.size)
    weights = case.pick([one_site * 1.0, np.ones(equation.size), rng.normal(size=equation.size)])
    links = [case.pick(list(case.system.reservoirs))]
    links += [case.pick(equation.bonds)[:: case.pick([1, -1])]] if equation.bonds else []
    return [{"populations": weights}, *({"current": link} for link in links)]


@check(share=0.5)
def gradients(case):
    questions = _questions(case)
    truths = Model(case.system).tangents(questions)
    for method in _methods(case):
        state = case.ask("steady_state", partial(lf.steady_state, case.system, method=method, rtol=case.rtol), method)
        for question, truth in zip(questions * (state is not None), truths):
            if (found := case.ask("gradient", partial(lf.gradient, state, **question), method)) is None:
                continue
            largest = max(abs(entry).upper() for values in truth.values() for entry in values.flat)
            errors = [arb(0)]
            for key, values in entries_of(found).items():
                name = f"Gradient.{key if isinstance(key, str) else key[0]}"
                note = f"{question} {key}"
                case.judge(name, partial(np.asarray, values), truth[key], largest, method=found.method, note=note)
                errors += [abs(error) / largest for error in np.ravel(truth[key] - values) if abs(error) > 0]
            case.judge_claim("Gradient.error", found.error, errors, found.method)


@check(when=lambda equation: not equation.is_unique)
def no_gradient_with_dark_modes(case):
    state = case.ask("steady_state", partial(lf.steady_state, case.system, 0.0, rtol=case.rtol), "auto")
    if state is not None and case.ask("gradient", partial(lf.gradient, state, populations=1.0)) is not None:
        case.fault("gradient", "an answer, though there are dark modes")
