"""A seeded slice of the campaign, and the proof that it leaves nothing out. All of it is benchmarks/accuracy.py."""

import inspect
import math
import warnings
from functools import cache, reduce

import pytest
from campaign import Case, Tally, checks, examine, methods_of
from families import FAMILIES
from flint import arb
from references.balls import TooWide

import lindflow as lf

SYSTEMS_OF_EACH_FAMILY = 14

ONCE_WRONG = [
    ("steady_states", "exceptional_points", 30),  # the error estimate of the residues
    ("evolution", "hard_cases", 5),  # two baths on a site, at a tiny bias
    ("evolution", "hard_cases", 198),  # the error estimate of doubling
    ("evolution", "hard_cases", 174),  # and of rational steps
    ("evolution", "strong_detuning", 319),  # a rate beside a large on-site energy
    ("cumulants_and_noise", "uniform_chains", 259),  # contact modes that are degenerate within rounding
    ("spectra", "uniform_chains", 51),  # modes that are nearly degenerate
    ("steady_states", "broken_symmetries", 26),  # the error estimate beside a nearly dark mode
    ("relaxation", "broken_symmetries", 112),  # the lifetime of that mode
    ("cumulants_and_noise", "strong_detuning", 29),  # a nearly full site
    ("moments_and_correlations", "extreme_rates", 49),  # a nearly full and a nearly empty site
    ("moments_and_correlations", "nearly_full_or_empty", 112),  # a nearly singular SPDM
    ("moments_and_correlations", "strong_detuning", 382),  # holes, at a fine rtol
    ("moments_and_correlations", "strong_detuning", 455),  # dephased bosons
    ("generating_and_rate_function", "nearly_full_or_empty", 415),
    ("cumulants_and_noise", "exceptional_points", 332),
    ("evolution", "broken_symmetries", 368),
    ("vanishing_interaction", "hard_cases", 547),  # distant sites, after a few steps
    ("evolution", "broken_symmetries", 3),  # a mode so slow that rounding hides its motion
    ("the_time_inf", "dark_modes", 15),  # nothing moves
    ("measured_laws", "hard_cases", 173),
    ("measured_laws", "extreme_rates", 49),
    ("measured_laws", "hard_cases", 172),  # the tail of a large occupation
    ("measured_laws", "broken_symmetries", 16),  # a mean of zero
    ("steady_states_between_leads", "uniform_chains", 34),  # sums over poles under very strong dephasing
    ("steady_states_between_leads", "extreme_rates", 44),
    ("steady_states_between_leads", "strong_detuning", 16),  # and beside a large energy
    ("deviations_of_dephased_fermions", "extreme_rates", 31),  # the low half of a residual
]
"""The check, the family and the number of a system, for each kind of fault that the whole campaign has found.

A change to how a family or a check draws makes these other cases, so add a new one instead.
"""

NO_COMPUTED_NUMBER = {
    "they hold or convert the model": "chain load read_hoppings read_matrix to_qutip System.dephasing "
    "System.hamiltonian System.replace System.reservoirs System.size System.statistics System.pump "
    "System.pairing System.elastic_dephasing crystal Reservoir.modes Gain.modes Lead.modes Lead.centre Lead.shape "
    "Lead.width",
    "it builds a lead, which the campaign takes as given": "strip_lead",
    "they hold the initial state or the drive": "load_driven Orbitals.vectors Orbitals.occupations",
    "they pass on what other functions computed": "plot sweep",
    "they repeat the question": "State.system State.time Run.system Run.times Samples.system Samples.times "
    "Samples.interaction HusimiLaw.link MeasuredLaw.link",
    "they name a solver": "Gradient.method",
    "they are words or flags": "__version__ State.is_gaussian State.method Run.method HusimiLaw.kind MeasuredLaw.kind",
}
ARGUMENTS_BEFORE_METHOD = {"evolve": (lf.chain(2), [1.0])}  # where a system alone will not do


@cache
def _slice(family):
    first = examine(family, 0, only=checks())
    return reduce(Tally.add, (examine(family, index) for index in range(1, SYSTEMS_OF_EACH_FAMILY)), first)


def _whole_slice():
    return reduce(Tally.add, map(_slice, FAMILIES), Tally())


def _assert_no_faults(tally):
    if tally.faults:
        pytest.fail("\n".join(tally.faults), pytrace=False)


def _answered():
    return {key for key, score in _whole_slice().scores.items() if score.right or score.faults}


@pytest.mark.parametrize("family", FAMILIES)
def test_no_answer_is_wrong(family):
    _assert_no_faults(_slice(family))


@pytest.mark.parametrize(("check", "family", "index"), ONCE_WRONG)
def test_what_was_once_wrong(check, family, index):
    tally = examine(family, index, only=[check])
    assert tally.scores
    _assert_no_faults(tally)


def test_every_public_name_is_checked_or_returns_no_computed_number():
    names = {f"paper.{name}" for name in lf.paper.__all__} | _whole_slice().attributes
    for name in set(lf.__all__) - {"paper"}:
        if not inspect.isclass(public := getattr(lf, name)):
            names.add(name)
        elif not issubclass(public, Exception):
            names |= {f"{name}.{attribute}" for attribute in dir(public) if attribute[0] != "_"}
    excused, checked = set(" ".join(NO_COMPUTED_NUMBER.values()).split()), {name for name, _ in _answered()}
    unchecked = sorted(names - checked - excused)
    assert not unchecked, f"add a check to tests/accuracy/checks for {unchecked}, or list them in NO_COMPUTED_NUMBER"
    assert not excused - names, "these no longer exist"


def test_every_named_method_gives_answers_that_are_judged():
    functions = {name: each for name in lf.__all__ if inspect.isfunction(each := getattr(lf, name))}
    named = {
        (name, method)
        for name, function in functions.items()
        if "method" in inspect.signature(function).parameters
        for method in methods_of(function, *ARGUMENTS_BEFORE_METHOD.get(name, [lf.chain(2)]))
    }
    assert {("steady_state", "precise"), ("evolve", "rational")} <= named
    assert not named - _answered(), "add a family to which the method applies"


def _raise(error):
    raise error


@pytest.mark.parametrize(
    ("answer", "truth", "verdict"),
    [
        (lambda: 1 + 9e-9, 1, "right"),
        (lambda: 1 + 11e-9, 1, "wrong"),
        (lambda: 1e-27, 0, "wrong"),
        (lambda: 0.0, 1e-100, "wrong"),
        (lambda: math.nan, 1, "wrong"),
        (lambda: math.inf, 1e17, "wrong"),
        (lambda: 1e17, math.inf, "wrong"),
        (lambda: [1.0, 1.0], 1, "wrong"),
        (lambda: warnings.warn("overflow", stacklevel=1) or 1.0, 1, "wrong"),
        (lambda: 1 / 0, 1, "wrong"),
        (lambda: _raise(lf.NotUniqueError()), 1, "wrong"),
        (lambda: _raise(lf.AccuracyError()), 1, "refused"),
    ],
)
def test_the_verdicts(answer, truth, verdict):
    case = Case("uniform_chains", 0)
    case.rtol = 1e-8
    case.judge("f", answer, truth)
    score = case.tally.scores["f", ""]
    counts = {"right": score.right, "refused": score.refused.total(), "wrong": len(score.faults)}
    assert counts == {"right": 0, "refused": 0, "wrong": 0, verdict: 1}


def test_a_wide_ball_gives_no_verdict():
    with pytest.raises(TooWide):
        Case("uniform_chains", 0).judge("f", lambda: 1.0, arb(1, 1e-3))
