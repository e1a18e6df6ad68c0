"""What two-time correlations need of a steady state: elements of ⟨Ψ†_q Ψ_p⟩, for the Ψ of `effective`."""

from typing import Any

import numpy as np

from lindflow._equation.state import State, connected_moments, require_state
from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.support import supported
from lindflow._model.terms import Term
from lindflow._types import EPS, Array

SHARPEST = 1e-24
_MOST_SITES_AT_ONCE = 2048


def steady_network(state: Any, call: str) -> Network:
    if require_state(state).time is not None:
        raise ModelError(f"{call} needs a state from lf.steady_state, and this is the state at t = {state.time:g}")
    return supported(state.system, "coherence", call)


def one_site(name: str, site: Any, network: Network) -> int:
    return checks.site_indices(name, checks.integer(name, site), network.size)[0]


def column(state: State, network: Network, places: Array, j: int, accuracy: float) -> tuple[Array, Array]:
    """The connected ⟨a†_j Ψ_p⟩ at these places, and its errors."""
    sites, values, errors = places % network.size, np.empty(len(places), complex), np.empty(len(places))
    distinct, is_partner = np.unique(sites), places >= network.size
    for chunk in np.array_split(distinct, -(-len(distinct) // _MOST_SITES_AT_ONCE)):
        chosen, wanted = np.union1d(chunk, [j]), np.isin(sites, chunk)
        rows, own = np.searchsorted(chosen, sites[wanted]), np.searchsorted(chosen, j)
        if network.collectives or Term.PAIRING in network.terms or accuracy == SHARPEST:
            found, partners = connected_moments(state, chosen, accuracy), is_partner[wanted]
            values[wanted] = np.where(partners, found.anomalous.high[rows, own].conj(), found.normal.high[rows, own])
            errors[wanted] = np.where(partners, found.pair_errors[rows, own], found.errors[rows, own])
        else:  # this spares a pumped chain its anomalous moments
            amplitudes, roots = state.amplitudes[chosen], np.sqrt(state.populations[chosen])
            values[wanted] = state.spdm(chosen)[rows, own] - amplitudes[rows] * amplitudes[own].conj()
            errors[wanted] = (state.error + 4 * EPS) * roots[rows] * roots[own]
    return values, errors + EPS * np.abs(values)


def local_moments(state: State, network: Network, sites: Array, accuracy: float) -> tuple[Array, Array]:
    """Rows of ⟨a† a⟩ and, with pairing, of ⟨a a†⟩ and ⟨a a⟩ on each of these sites; and their errors."""
    populations = state.populations[sites]
    if Term.PAIRING not in network.terms:
        return populations[None], state.error * populations[None]
    if not len(sites):
        return np.empty((3, 0)), np.empty((3, 0))
    found, amplitudes, diagonal = (
        connected_moments(state, sites, accuracy),
        state.amplitudes[sites],
        np.diag_indices(len(sites)),
    )
    normal, coherent = found.normal[diagonal], np.abs(amplitudes) ** 2
    vacancies = (normal if network.exchange_sign > 0 else -normal) + (1 + coherent)
    values = np.array([normal.high + coherent, vacancies.high, found.anomalous.high[diagonal] + amplitudes**2])
    errors = np.array([found.errors[diagonal], found.errors[diagonal], found.pair_errors[diagonal]])
    errors[2] *= network.exchange_sign > 0
    return values, errors + 4 * EPS * (np.abs(values) + coherent)
