"""The routes to fluctuations with dephasing that systems as small as these would not take of their own accord."""

import math
from functools import partial
from unittest import mock

import numpy as np
from campaign import NIL, ROUNDING, check
from references.many_body import word

import lindflow as lf
from checks.closed_forms import _chain
from lindflow._fluctuations.many_body import routes
from lindflow._fluctuations.many_body.pair_band import stiffness
from lindflow._model.system import network_of


def _eagerly(function, *arguments, **options):
    """With the band or Fock space first."""

    def call():
        with mock.patch.object(routes, "_LOADING_SECONDS", -math.inf):
            return function(*arguments, **options)

    return call


def _is_damped_chain(equation):
    damped = {site for site, rate, _ in equation.every_bath if rate} | set(np.flatnonzero(equation.dephasing))
    is_chain = np.diag(equation.hamiltonian, 1).all() and not np.triu(equation.hamiltonian, 2).any()
    return equation.is_unique and equation.is_dephased and is_chain and len(damped) == equation.size


@check(when=lambda equation: _chain(equation) and equation.sign < 0 and equation.size <= 4)
def paper_fermions(case):
    chain, sites = {**_chain(case.equation), "dephasing": case.equation.dephasing[0]}, range(case.equation.size)
    true = case.moments.cumulants("left", 2)[1]
    case.judge("paper.fermion_noise", partial(lf.paper.fermion_noise, **chain), true, zero_below=NIL)
    products = np.array([[case.moments.mean(word([i], [i]) + word([j], [j])) for j in sites] for i in sites])
    true = products - np.outer(case.spdm.diagonal(), case.spdm.diagonal())
    call = partial(lf.paper.fermion_density_correlations, **chain)
    case.judge("paper.fermion_density_correlations", call, true, zero_below=NIL)


@check(when=lambda equation: equation.size == 4 and _is_damped_chain(equation))
def band_of_the_pair_matrix(case):
    if stiffness(network_of(case.system)) > 1e5:
        return  # forced, it would take hours; its cost keeps it from being chosen
    equation, name = case.equation, case.pick(list(case.equation.baths))
    for omega in (0.0, equation.bandwidth * 10 ** case.rng.uniform(-3, 0.5)):
        call, true = (
            _eagerly(lf.noise_spectrum, case.system, name, omega, rtol=case.rtol),
            case.moments.noise(name, omega),
        )
        case.judge("noise_spectrum", call, true, zero_below=NIL, method="band", note=f"{name}, ω = {omega}:")
    if (state := case.steady_state()) is None:
        return
    create, other = (case.rng.choice(4, 2, replace=equation.sign > 0).tolist() for _ in range(2))
    for annihilate in (create[::-1], other):
        true, *sides = (
            case.moments.mean(word(*pair))
            for pair in ((create, annihilate), (create, create[::-1]), (annihilate[::-1], annihilate))
        )
        bound = abs(math.prod(sides)).sqrt() if abs(math.prod(sides)) > 0 else 0
        call = _eagerly(lf.moment, state, create, annihilate)
        case.judge("moment", call, true, bound, zero_below=NIL, method="band", note=f"{create} {annihilate}:")


@check(
    0.5, when=lambda equation: equation.is_unique and equation.is_dephased and equation.size <= 2 + (equation.sign < 0)
)
def cumulants_in_fock_space(case):
    equation, name = case.equation, case.pick(list(case.equation.baths))
    true = case.moments.cumulants(name, case.pick([3, 4, 8 if equation.sign < 0 else 5]))
    zero = [4 * ROUNDING * sum(map(abs, true[:k])) + NIL for k in range(len(true))]
    zero[0] += case.rtol * sum(abs(equation.current(case.spdm, each)) for each in equation.baths) / 2
    call = _eagerly(lf.cumulants, case.system, name, len(true), rtol=case.rtol)
    case.judge("cumulants", call, true, zero_below=np.array(zero), method="Fock space", note=name)
