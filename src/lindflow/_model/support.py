"""What works with what. Every question about a system passes through here, so that none can ignore a term."""

from typing import Any, NamedTuple

from lindflow._errors import ModelError
from lindflow._model.network import Network
from lindflow._model.system import network_of
from lindflow._model.terms import Term

ALWAYS = frozenset({Term.RESERVOIRS, Term.DEPHASING})
BATHS = frozenset({Term.MODES, Term.GAIN})
SOURCES = frozenset({Term.PUMP, Term.PAIRING})
SEAS = frozenset({Term.LEADS, Term.ELASTIC_DEPHASING})
NONE: frozenset[Term] = frozenset()


class Support(NamedTuple):
    terms: frozenset[Term]  # beside those that always work
    instead: str  # the nearest call that works with the others


_STEADY = "lf.steady_state gives the mean currents and populations."

SUPPORT = {
    # Means
    "steady_state": Support(
        BATHS | SOURCES | SEAS,
        _STEADY,
    ),
    "evolve": Support(
        BATHS | SOURCES,
        "lf.steady_state gives the state at long times.",
    ),
    "periodic_state": Support(
        BATHS | SOURCES,
        "lf.steady_state gives the state without a drive.",
    ),
    "spectrum": Support(
        BATHS | SOURCES,
        "lf.local_density gives the spectrum between leads.",
    ),
    "relaxation_time": Support(
        BATHS | SOURCES,
        "lf.local_density gives the resonances between leads, and their widths.",
    ),
    "coherence": Support(
        BATHS | SOURCES,
        "lf.local_density gives the spectrum between leads.",
    ),
    # Energy by energy
    "transmission": Support(BATHS | SEAS, _STEADY),
    "local_density": Support(BATHS | SEAS, _STEADY),
    "linear_response": Support(SEAS, _STEADY),
    # At one instant
    "moment": Support(
        BATHS | SOURCES | SEAS,
        "state.spdm gives the second moments.",
    ),
    "moment with dephasing": Support(
        BATHS,
        "state.spdm gives the second moments.",
    ),
    "phase space": Support(
        BATHS | SOURCES | SEAS,
        "state.spdm gives the second moments.",
    ),
    "entropy": Support(
        BATHS | SOURCES | SEAS,
        "state.spdm gives the second moments.",
    ),
    "current_correlation": Support(
        BATHS | SOURCES | SEAS,
        _STEADY,
    ),
    "current_correlation with dephasing": Support(
        BATHS,
        _STEADY,
    ),
    "current_distribution": Support(
        BATHS | SEAS,
        "lf.current_correlation gives the variance.",
    ),
    # Counting
    "cumulants": Support(
        BATHS | SOURCES,
        _STEADY,
    ),
    "cumulants with dephasing": Support(
        BATHS,
        _STEADY,
    ),
    "noise_spectrum": Support(
        BATHS | SOURCES,
        "lf.cumulants gives the noise at zero frequency.",
    ),
    "noise_spectrum with dephasing": Support(
        BATHS,
        _STEADY,
    ),
    "large deviations": Support(
        BATHS,
        "lf.cumulants gives the Taylor series.",
    ),
    "large deviations with dephasing": Support(
        NONE,
        "lf.cumulants gives the current and its noise, unless there is a pump or pairing.",
    ),
    "cumulants between leads": Support(BATHS | SEAS, _STEADY),
    "large deviations between leads": Support(BATHS | {Term.LEADS}, _STEADY),
    # Others
    "gradient": Support(
        BATHS,
        "Take differences of lf.steady_state.",
    ),
    "sample": Support(
        BATHS | SOURCES,
        "lf.husimi gives the density of the samples.",
    ),
    "to_qutip": Support(
        BATHS | SOURCES,
        _STEADY,
    ),
}
"""A row `"NAME with dephasing"` takes the place of the row `"NAME"` for a system with dephasing.

A row `"NAME between leads"` takes the place of both for one with leads or probes, and excludes dephasing.
"""


def supported(system: Any, question: str, call: str | None = None) -> Network:
    """The system's network, if the question treats all its terms. `call` names one of a row's several functions."""
    network = network_of(system)
    if network.terms <= ALWAYS:
        return network
    condition = " with dephasing" * (network.is_dephased and f"{question} with dephasing" in SUPPORT)
    always = ALWAYS
    if network.terms & SEAS and f"{question} between leads" in SUPPORT:
        condition, always = " between leads", frozenset({Term.RESERVOIRS})
    row = SUPPORT[question + condition]
    if untreated := network.terms - always - row.terms:
        raise ModelError(f"{call or question}{condition} cannot treat {' or '.join(sorted(untreated))}. {row.instead}")
    return network
