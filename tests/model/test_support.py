"""Every cell of the table of what works with what: a call feels each term, or names it and refuses."""

import re
from pathlib import Path

import numpy as np
import pytest

import lindflow as lf
from lindflow._model.support import BATHS, SEAS, SOURCES, SUPPORT, supported
from lindflow._model.terms import Term

H = np.array([[0.1, -0.5], [-0.5, -0.2]])
ENDS = {"in": lf.Reservoir(0, 1.0, 0.1), "out": lf.Reservoir(1, 0.8, 0.02)}
LEADS = {name: lf.Lead(site, 0.3, -1.5, 0.5, shape="chain", width=1.2) for site, name in enumerate(ENDS)}
ADDED = {
    Term.MODES: lf.Reservoir([0, 1], 0.3, 0.05, modes=[1, 1j]),
    Term.GAIN: lf.Gain(1, 0.02),
    Term.LEADS: LEADS["out"],
}
SET = {
    Term.PUMP: {"pump": [0.1, 0]},
    Term.PAIRING: {"pairing": [[0, 0.2], [0.2, 0]]},
    Term.ELASTIC_DEPHASING: {"elastic_dephasing": 0.3},
}
DRIVE = [(np.diag([0.2, 0]), np.cos)]


def _of_state(function, *arguments, **keywords):
    return lambda system: function(lf.steady_state(system), *arguments, **keywords)


def _liouvillian(system):
    import qutip

    return qutip.liouvillian(*lf.to_qutip(system, 3)[:2]).full()


CALLS = {
    "steady_state": {"steady_state": _of_state(lf.State.spdm)},
    "evolve": {"evolve": lambda system: lf.evolve(system, [1.0]).populations},
    "periodic_state": {"periodic_state": lambda system: lf.periodic_state(system, DRIVE, 2 * np.pi).populations[0]},
    "spectrum": {"spectrum": lambda system: lf.spectrum(system).energies},
    "relaxation_time": {"relaxation_time": lf.relaxation_time},
    "coherence": {
        "coherence": _of_state(lambda state: lf.coherence(state, 0, 1, [0.5])),
        "emission_spectrum": _of_state(lambda state: lf.emission_spectrum(state, 0, [0.5])),
    },
    "transmission": {"transmission": lambda system: lf.transmission(system, "in", "out", 0.3)},
    "local_density": {"local_density": lambda system: lf.local_density(system, 0.3)},
    "linear_response": {"linear_response": lambda system: lf.linear_response(system, "in", "out").conductance},
    "moment": {"moment": _of_state(lf.moment, [0, 1], [1, 0])},
    "phase space": {
        "husimi": _of_state(lf.husimi, [0.1, 0.2j]),
        "characteristic_function": _of_state(lf.characteristic_function, [0.1, 0.2j]),
    },
    "entropy": {
        "entropy": _of_state(lf.entropy, [0]),
        "mutual_information": _of_state(lf.mutual_information, [0], [1]),
        "negativity": _of_state(lf.negativity, [0], [1]),
    },
    "current_correlation": {"current_correlation": _of_state(lf.current_correlation, (0, 1), (0, 1))},
    "current_distribution": {"current_distribution": _of_state(lambda x: lf.current_distribution(x, (0, 1)).var())},
    "cumulants": {"cumulants": lambda system: lf.cumulants(system, "in")},
    "noise_spectrum": {"noise_spectrum": lambda system: lf.noise_spectrum(system, "in", 0.5)},
    "large deviations": {
        "generating_function": lambda system: lf.generating_function(system, "in", 0.1),
        "rate_function": lambda system: lf.rate_function(system, "in", 0.03),
    },
    "sample": {"sample": lambda system: lf.sample(system, 4, 1.0, seed=0).amplitudes},
    "to_qutip": {"to_qutip": _liouvillian},
    "gradient": {"gradient": _of_state(lambda state: lf.gradient(state, current="in").dephasing)},
}
UNMOVED = {
    ("spectrum", Term.PUMP),  # a pump shifts the amplitudes, and leaves the rates as they are
    ("emission_spectrum", Term.PUMP),  # nor does a shift change the fluctuations around it
    *((call, Term.PUMP) for call in CALLS["entropy"]),
    *(("negativity", term) for term in Term if term != Term.PAIRING),  # thermal light is never entangled
}
WICK = ("phase space", "entropy", "current_distribution")
NEEDS_A_GAUSSIAN_STATE = {False: WICK, True: (*WICK, "moment", "current_correlation")}  # by whether there are probes


def _systems(question, term, dephasing):
    """Without the term, and with it."""
    plain = lf.System(H, LEADS if question == "linear_response" else ENDS, dephasing)
    return plain, plain.replace(**SET.get(term) or {"reservoirs": {**plain.reservoirs, "new": ADDED[term]}})


def _is_declared(question, term, dephasing):
    try:
        supported(_systems(question, term, dephasing)[1], question)
    except lf.ModelError:
        return False
    return True


@pytest.mark.parametrize("dephasing", [0.0, 0.2])
@pytest.mark.parametrize("term", ADDED | SET)
@pytest.mark.parametrize(("question", "name"), [(question, name) for question in CALLS for name in CALLS[question]])
def test_a_call_feels_the_term_or_refuses_it(question, name, term, dephasing):
    call, (plain, system) = CALLS[question][name], _systems(question, term, dephasing)
    if not _is_declared(question, term, dephasing):
        with pytest.raises(lf.ModelError, match=rf"cannot treat .*({term}|dephasing).*\. .*(lf|state)\.\w+"):
            call(system)
    elif question in NEEDS_A_GAUSSIAN_STATE[term == Term.ELASTIC_DEPHASING] and (
        dephasing or term == Term.ELASTIC_DEPHASING
    ):
        with pytest.raises(lf.NotGaussianError):
            call(system)
    elif dephasing and question == "linear_response":  # white noise leaves no equilibrium
        with pytest.raises(lf.ModelError, match="dephasing"):
            call(system)
    else:
        found, without = np.asarray(call(system)), np.asarray(call(plain))
        assert np.isfinite(found).all()
        is_same = found.shape == without.shape and np.allclose(found, without, rtol=1e-7, atol=0)
        assert is_same == ((name, term) in UNMOVED and not (dephasing and name == "emission_spectrum"))


def test_every_row_is_walked():
    assert {re.sub(" (with dephasing|between leads)", "", row) for row in SUPPORT} == CALLS.keys()


def test_the_manual_shows_the_table():
    page = (Path(__file__).parents[2] / "docs" / "what-works.md").read_text(encoding="utf-8")
    shown = {}
    for calls, *cells in (line.strip("|").split("|") for line in page.splitlines() if line.startswith("| `")):
        shown |= dict.fromkeys(re.findall(r"`(\w+)`", calls), cells)
    for question, calls in CALLS.items():
        for column, group in enumerate((BATHS, SOURCES, SEAS)):
            works = [[_is_declared(question, term, dephasing) for term in group] for dephasing in (0.0, 0.2)]
            word = "yes" if np.all(works) else "if κ = 0" if all(works[0]) else "leads" if any(works[0]) else "–"
            assert [shown[name][column].split(",")[0].strip() for name in calls] == [word] * len(calls), question
