"""How methods are chosen."""

import os
import subprocess
import sys
from types import ModuleType, SimpleNamespace

import pytest

import lindflow as lf
from lindflow._equation.methods import Chooser, name_of
from lindflow._model.terms import Term


def _method(name, seconds, *treats):
    method = ModuleType(name)
    vars(method).update(TREATS=frozenset(treats), NEEDS="", cost=lambda _: seconds, memory=lambda _: 0.0)
    return method


CHOOSER = Chooser((_method("wide", 2, Term.RESERVOIRS, Term.PUMP), _method("quick", 1, Term.RESERVOIRS)), "")


def _offered(*terms, name="auto"):
    return [*map(name_of, CHOOSER.candidates(SimpleNamespace(terms=set(terms)), name, "The job"))]


def test_a_method_is_never_given_a_term_that_it_does_not_name():
    assert _offered(Term.RESERVOIRS) == ["quick", "wide"]
    assert _offered(Term.RESERVOIRS, Term.PUMP) == ["wide"]
    with pytest.raises(lf.ModelError, match="'quick' cannot treat a pump"):
        _offered(Term.PUMP, name="quick")
    with pytest.raises(lf.ModelError, match="no method that treats leads"):
        _offered(Term.LEADS)


def test_first_small_jobs_compile_nothing(tmp_path):
    code = """
import lindflow as lf
for dephasing in (0.0, 0.5):
    system = lf.chain(40, onsite=lf.anderson(40, 1, 0), dephasing=dephasing)
    print(lf.steady_state(system).current("left"), lf.spectrum(system).decay_rates.min())
    lf.evolve(system, range(300))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert not [*tmp_path.rglob("*.nbc")]
    systems = [lf.chain(40, onsite=lf.anderson(40, 1, 0), dephasing=dephasing) for dephasing in (0.0, 0.5)]
    compiled = [(lf.steady_state(each).current("left"), lf.spectrum(each).decay_rates.min()) for each in systems]
    assert [*map(float, printed.split())] == pytest.approx([*compiled[0], *compiled[1]], rel=1e-8, abs=0)
