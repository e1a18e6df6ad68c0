"""Moments, phase space, currents and entropies with collective baths, gain, pumps and pairing."""

import copy
from functools import partial
from types import SimpleNamespace

import numpy as np
from campaign import NIL, check
from families import _pick
from references import leads
from references.balls import determinant
from references.wick import Wick

import lindflow as lf
from checks.information import judge_information
from checks.instant import _root
from checks.leads import _is_small, _with_leads
from checks.quadratic import _complex, _mixed, _near_threshold, _on, _one_way, _subradiant


def _judge_moments(case, state, wick):
    size = case.system.size
    for order in ("normal", "antinormal"):
        create, other = (case.rng.integers(size, size=case.rng.integers(4)).tolist() for _ in range(2))
        annihilate = case.pick([create[::-1], other])
        left, right = ([j + size for j in create], annihilate)[:: 1 if order == "normal" else -1]
        bound = _root(wick.mean(left + wick.adjoint(left)) * wick.mean(wick.adjoint(right) + right))
        call, note = partial(lf.moment, state, create, annihilate, order), f"{order} {create} {annihilate}:"
        case.judge("moment", call, wick.mean(left + right), bound, atol=NIL, note=note)


def _judge_currents(case, state, wick):
    first, second = (case.pick([*case.equation.links, (0, 1)]) for _ in range(2))
    bound = _root(wick.correlation(first, first) * wick.correlation(second, second))
    call = partial(lf.current_correlation, state, first, second)
    case.judge("current_correlation", call, wick.correlation(first, second), bound, atol=NIL, note=(first, second))
    if case.system.pump is None and case.system.pairing is None:
        law = case.ask("current_distribution", partial(lf.current_distribution, state, first, "measured"))
        if law is not None:
            case.judge("MeasuredLaw.var", law.var, wick.variance(first), atol=NIL, note=first)


def _judge_phase_space(case, state, wick):
    size, spread = case.system.size, float(abs(wick.spdm.trace()) + 1) ** 0.5
    alpha = _complex(case.rng, size) / spread
    true = wick.log_characteristic(alpha)
    call = partial(lf.characteristic_function, state, alpha, "symmetric")
    case.judge("characteristic_function", call, true.exp(), abs(true.exp()) * (1 + abs(true)))
    point = wick.means[:size].astype(complex) + _complex(case.rng, size) * case.pick([1, spread])
    true = wick.log_husimi(point)
    case.judge("husimi", partial(lf.husimi, state, point, log=True), true, 1 + abs(true))


@check(share=0.3, when=lambda equation: True)
def quadratic_gaussian_states(case):
    draw = _pick(case.rng, _mixed, _mixed, _mixed, _one_way, _subradiant, _near_threshold)
    case = _on(case, draw(case.rng, _pick(case.rng, "boson", "boson", "fermion")).replace(dephasing=0.0))
    if (state := case.steady_state()) is None:
        return
    wick = Wick(case.equation)
    _judge_moments(case, state, wick)
    _judge_currents(case, state, wick)
    if case.equation.sign > 0:
        _judge_phase_space(case, state, wick)
    judge_information(case, state, wick.spdm, None if case.system.pairing is None else wick.pairs)


@check(share=0.15, when=lambda equation: _is_small(equation) and not equation.is_dephased)
def gaussian_states_between_leads(case):
    """They have no high-precision route, so 0 may stand for what is below the error of the state."""
    system, case = _with_leads(case, ("flat", "flat", "lorentzian")), copy.copy(case)
    case.system, case.equation = system, SimpleNamespace(sign=-1, is_unique=True)
    if (state := case.steady_state()) is None:
        return
    spdm = leads.steady(system)[0]
    judge_information(case, state, spdm, zero_below=1e-11)
    create, annihilate = (case.rng.permutation(system.size)[:2].tolist() for _ in range(2))
    pairs = ((annihilate, create), (create, create), (annihilate, annihilate))
    true, first, second = (determinant(spdm[np.ix_(*pair)]) for pair in pairs)
    call = partial(lf.moment, state, create, annihilate[::-1])
    case.judge("moment", call, true, _root(first * second), zero_below=NIL, note=f"{create} {annihilate}:")
