"""Gradients of steady states from every method."""

from contextlib import suppress
from functools import partial

import numpy as np
from campaign import check
from flint import arb, ctx
from hard_cases import links_of
from references.derivatives import Model, entries_of

import lindflow as lf
from checks.quadratic import _mixed, _near_threshold, _one_way, _subradiant
from checks.steady import _methods


def _questions(case, system):
    size, bonds = system.size, [link for link in links_of(system) if not isinstance(link, str)]
    weights = case.pick([np.eye(size)[case.rng.integers(size)], np.ones(size), case.rng.normal(size=size)])
    links = [case.pick(list(system.reservoirs))] + ([case.pick(bonds)[:: case.pick([1, -1])]] if bonds else [])
    return [{"populations": weights}, *({"current": link} for link in links)]


def _judge(case, system, methods):
    states = {}
    for method in methods:
        with suppress(lf.LindflowError), ctx.workprec(53):  # steady states have checks of their own
            states[method] = lf.steady_state(system, method=method, rtol=case.rtol)
    questions = _questions(case, system)
    truths = Model(system).tangents(questions) if states else []
    for method, state in states.items():
        for question, truth in zip(questions, truths):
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


@check(share=0.25)
def gradients(case):
    _judge(case, case.system, _methods(case))


@check(share=0.1, when=lambda equation: True)
def gradients_with_collective_baths(case):
    system = case.pick([_mixed, _mixed, _one_way, _subradiant, _near_threshold])(case.rng, case.system.statistics)
    _judge(case, system.replace(pump=None, pairing=None), ("general", "precise"))


@check(when=lambda equation: not equation.is_unique)
def no_gradient_with_dark_modes(case):
    state = case.ask("steady_state", partial(lf.steady_state, case.system, 0.0, rtol=case.rtol), "auto")
    if state is not None and case.ask("gradient", partial(lf.gradient, state, populations=1.0)) is not None:
        case.fault("gradient", "an answer, though there are dark modes")
