"""Moments, correlations and phase space, and the samples that are drawn from it."""

import math
from functools import partial

import numpy as np
from campaign import NIL, check
from flint import arb
from references.balls import determinant, identity, inverse, wide
from references.many_body import word

import lindflow as lf

_SAMPLES = 2000
_SIGMAS = 7  # the tails of |a|² are heavy


def _root(value):
    return abs(value).sqrt() if abs(value) > 0 else arb(0)


@check()
def moments_and_correlations(case):
    equation, moments = case.equation, case.moments
    degrees = [
        k
        for k in (1, 2, 3)
        if moments.unknowns(k) and (moments.unknowns(k) <= 36 or k == 1 or not equation.is_dephased)
    ]
    if (state := case.steady_state()) is None:
        return
    for order in ("normal", "antinormal"):
        degree = case.pick(degrees[1:] or degrees)
        create, other = (case.rng.choice(equation.size, degree, replace=equation.sign > 0).tolist() for _ in range(2))
        annihilate = case.pick([create[::-1], other])

        def mean(create, annihilate, order=order):
            letters = (word(create, []), word([], annihilate))
            return moments.mean(sum(letters if order == "normal" else letters[::-1], ()))

        bound = _root(mean(create, create[::-1]) * mean(annihilate[::-1], annihilate))
        call, note = partial(lf.moment, state, create, annihilate, order), f"{order} {create} {annihilate}:"
        case.judge("moment", call, mean(create, annihilate), bound, zero_below=NIL, note=note)
    if 2 in degrees or equation.size == 1:
        first, second = case.pick(equation.links), case.pick(equation.links)
        for pair in ((first, first), (first, second)):
            bound = _root(math.prod(moments.correlation(link, link) for link in pair))
            call = partial(lf.current_correlation, state, *pair)
            case.judge("current_correlation", call, moments.correlation(*pair), bound, zero_below=NIL, note=pair)


@check(when=lambda equation: equation.is_unique and equation.sign > 0 and not equation.is_dephased)
def phase_space(case):
    if (state := case.steady_state()) is None:
        return
    sites = case.rng.permutation(case.equation.size)[: case.pick([1, 2, None])].tolist()
    block, one = case.spdm[np.ix_(sites, sites)], identity(len(sites))
    direction = case.rng.normal(size=len(sites)) + 1j * case.rng.normal(size=len(sites))

    def form(square, point):
        return (wide(point.conj()) @ square @ wide(point)).real

    for order, vacuum in (("normal", 0), ("symmetric", 0.5), ("antinormal", 1)):
        alpha = direction / math.sqrt(float(form(block + one * vacuum, direction)) + 1e-30)
        call = partial(lf.characteristic_function, state, alpha, order, sites=sites)
        case.judge("characteristic_function", call, (-form(block + one * vacuum, alpha)).exp(), note=order)
    point = direction / math.sqrt(float(form(inverse(block + one), direction)))
    logarithm = -form(inverse(block + one), point) - (determinant(block + one).real * arb.pi() ** len(sites)).log()
    case.judge("husimi", partial(lf.husimi, state, point, sites), logarithm.exp(), note=sites)
    case.judge("husimi", partial(lf.husimi, state, point, sites, log=True), logarithm, note=f"log, {sites}")


def _judge_mean(case, name, draws, true):
    sigmas = np.abs(draws.mean(axis=0) - np.array(true, complex)) / draws.std(axis=0) * math.sqrt(len(draws))
    case.record(name, np.max(sigmas) / _SIGMAS, f"a mean is off by {np.max(sigmas):.1f} standard errors")


def _judge_amplitudes(case, name, amplitudes, spdm):
    _judge_mean(case, name, amplitudes[:, :, None] * amplitudes[:, None].conj(), spdm + identity(len(spdm)))


@check(0.5, when=lambda equation: equation.is_unique and equation.sign > 0 and equation.size <= 4)
def trajectories(case):
    """With dephasing the steps follow the fastest rate, so only short runs are quick."""
    equation, link = case.equation, case.pick(case.equation.links)
    lifetime = 1 / float(equation.slowest_rate())
    settles = not equation.is_dephased or lifetime * equation.fastest_rate < 20
    if settles and (samples := case.ask("sample", partial(lf.sample, case.system, _SAMPLES, seed=case.rng))):
        _judge_amplitudes(case, "Samples.amplitudes", samples.amplitudes, case.spdm)
        _judge_mean(case, "Samples.current", samples.current(link), equation.current(case.spdm, link))
        transient = math.exp(-samples.time / lifetime)
        case.record("Samples.time", transient * math.sqrt(_SAMPLES), f"{samples.time:g} leaves a transient")
    step = (lifetime if settles else 20 / equation.fastest_rate) * 10 ** case.rng.uniform(-2, 0)
    if samples := case.ask("sample", partial(lf.sample, case.system, _SAMPLES, seed=case.rng, times=[step, 2 * step])):
        currents = samples.current(link, along_paths=True)
        for k, (spdm, _) in enumerate(equation.evolution(np.zeros((equation.size,) * 2), step, [1, 2])):
            _judge_amplitudes(case, "Samples.paths", samples.paths[:, k], spdm)
            _judge_mean(case, "Samples.current", currents[:, k], equation.current(spdm, link))
