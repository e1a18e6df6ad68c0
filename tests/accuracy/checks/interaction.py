"""Truncated Wigner trajectories, in the limit where they are exact."""

from functools import partial

import numpy as np
from campaign import check

import lindflow as lf
from checks.instant import _SAMPLES, _judge_amplitudes


@check(0.2, when=lambda equation: equation.is_unique and equation.sign > 0 and equation.size <= 4)
def vanishing_interaction(case):
    equation = case.equation
    time = 20 / equation.fastest_rate * 10 ** case.rng.uniform(-2, 0)
    call = partial(lf.sample, case.system, _SAMPLES, time, case.rng, interaction=1e-30 / time)
    if samples := case.ask("sample", call):
        ((spdm, _),) = equation.evolution(np.zeros((equation.size,) * 2), time, [1])
        _judge_amplitudes(case, "Samples.amplitudes", samples.amplitudes, spdm)
