"""Entropies, mutual information and negativity, of steady states and after a quench."""

import math
from functools import partial

import numpy as np
from campaign import NIL, check
from references import information

import lindflow as lf

_ORDERS = (1, 1, 2, 0.5, 0.3, 1 + 1e-9, 7.5, math.inf)


def judge_information(case, state, spdm, pairs=None, zero_below=NIL):
    sites, order, given = (
        case.rng.permutation(len(spdm)).tolist(),
        case.pick(_ORDERS),
        (spdm, pairs, case.equation.sign),
    )
    sites = sites[: case.pick([2, 3, 5])]
    a, b = sites[: len(sites) // 2], sites[len(sites) // 2 :]
    questions = [(lf.entropy, information.entropy, (case.pick([sites, sites[:1]]), order))]
    if a:
        questions.append((lf.mutual_information, information.mutual_information, (a, b, case.pick([1, order]))))
        questions.append((lf.negativity, information.negativity, (a, b)))
    for function, reference, arguments in questions:
        call, truth = partial(function, state, *arguments, rtol=case.rtol), reference(*given, *arguments)
        case.judge(function.__name__, call, truth, zero_below=zero_below, note=arguments)


@check(0.6, when=lambda equation: equation.is_unique and not equation.is_dephased)
def steady_information(case):
    if (state := case.steady_state()) is not None:
        judge_information(case, state, case.spdm)


@check(0.4, when=lambda equation: not equation.is_dephased and equation.size <= 4)
def information_after_a_quench(case):
    equation, size = case.equation, case.equation.size
    initial = np.diag(case.pick([np.arange(size) % 2.0, np.zeros(size), case.rng.integers(0, 9, size) / 8]))
    if size > 1 and case.rng.random() < 0.4:  # a pure orbital on two sites
        initial = initial + 0j
        initial[:2, :2] = [[0.5, 0.5j], [-0.5j, 0.5]]
    time = 10 ** case.rng.uniform(-6, 2) / equation.fastest_rate
    if run := case.ask("evolve", partial(lf.evolve, case.system, [time], initial), "auto"):
        judge_information(case, run[0], equation.evolution(initial, time, [1])[0][0])
