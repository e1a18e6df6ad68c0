"""Gaussian states in floating point of any precision, from the eigenmodes of their equation.

With the drift K and the source S the connected moments obey dG/dt = K G + G K† + S, and the amplitudes follow K alone.
G is ρ, or with pairing the same matrix for the 2L operators (a, a†). The modes are found once for each precision.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import flint
import numpy as np

from lindflow._dynamics.motion import Motion
from lindflow._equation.state import State
from lindflow._equation.unrounded import wide_effective_hamiltonian
from lindflow._fluctuations.origins import motion_of, snapped
from lindflow._kernels.precision.multiprecision import eigensystem, rounded, widened
from lindflow._kernels.precision.routh import each, objects
from lindflow._model.initial import Orbitals
from lindflow._model.network import Network
from lindflow._model.quadratic import spread
from lindflow._model.system import network_of
from lindflow._model.terms import Term
from lindflow._progress import progress
from lindflow._types import Array

_starts: WeakKeyDictionary[Motion, dict[int, Array]] = WeakKeyDictionary()


class _Modes(NamedTuple):
    rates: Array  # the eigenvalues of K
    right: Array
    left: Array
    source: Array  # in the modes


def product(*factors: Array) -> Array:
    """Of matrices of FLINT numbers, without their radii."""
    result, *rest = (flint.acb_mat(*factor.shape, factor.ravel().tolist()) for factor in factors)
    for factor in rest:
        result = (result * factor).mid()
    return objects(result.entries()).reshape(len(factors[0]), factors[-1].shape[1])


def _modes(network: Network, bits: int) -> _Modes:
    size, contacts = network.size, network.contacts
    effective = wide_effective_hamiltonian(network)
    damping, source = widened(np.zeros((size, size))), widened(np.zeros((size, size)))
    np.add.at(damping, (contacts.sites,) * 2, widened(contacts.rates))
    np.add.at(source, (contacts.sites,) * 2, widened(contacts.rates) * contacts.occupations)
    for bath in network.collectives:
        rows = widened(spread(bath.modes, bath.sites, size).toarray())
        damped = product(widened(bath.rates), rows) if bath.rates.ndim > 1 else rows * bath.rates[:, None]
        own = product(rows.conj().T, damped)
        effective, damping = effective - own * 0.5j, damping + own
        source += product(rows.conj().T, damped * bath.occupations[:, None])
    if network.terms & {Term.PUMP, Term.PAIRING}:  # they fix the zero of energy
        np.fill_diagonal(effective, effective.diagonal() + network.centre)
    drift = effective * -1j
    if Term.PAIRING in network.terms:
        pairing = widened(spread(network.pairing, np.arange(size), size).toarray()) * -1j
        drift = np.block([[drift, pairing], [pairing.conj(), drift.conj()]])
        source = np.block([[source, pairing * 0], [pairing * 0, (damping + source * network.exchange_sign).T]])
    with progress(f"Eigenmodes in {bits:,}-bit arithmetic"):
        rates, right, left = eigensystem(drift)
    return _Modes(rates, right, left, product(left, source, left.conj().T))


def _start(motion: Motion) -> Array:
    initial = motion.given
    if isinstance(initial, Orbitals):
        vectors = widened(initial.vectors)
        spdm = product(vectors.T * initial.occupations, vectors.conj())
    elif initial.ndim == 1:
        return widened(np.diag(initial))
    else:
        spdm = widened(initial)
    occupations, right, left = eigensystem(spdm)
    exact, is_exact = snapped(rounded(occupations).real, motion.whole.exchange_sign)
    return product(right * np.where(is_exact, widened(exact), occupations), left)


def _in_modes(state: State, modes: _Modes) -> Array:
    sums = modes.rates[:, None] + modes.rates.conj()
    if (motion := motion_of(state)) is None:
        return -modes.source / sums
    starts = _starts.setdefault(motion, {})
    if flint.ctx.prec not in starts:
        starts[flint.ctx.prec] = product(modes.left, _start(motion), modes.left.conj().T)
    turns = np.exp(modes.rates * state.time)
    moments = starts[flint.ctx.prec] * turns[:, None] * turns.conj()
    if len(motion.whole.contacts.sites):
        spans = each(lambda rate: (rate * state.time).expm1() / rate if rate.mid() != 0 else state.time, sums)
        moments += modes.source * spans
    return moments


def wide_moments(state: State, sites: Array) -> tuple[Array, Array | None, Any]:
    """The connected ρ and ⟨a_i a_j⟩ and the amplitudes on these sites, at the precision in force."""
    network, count = network_of(state.system), len(sites)
    modes = network.planned(_modes, flint.ctx.prec)
    is_paired = len(modes.rates) > network.size
    rows = modes.right[np.append(sites, sites + network.size) if is_paired else sites]
    moments = product(rows[:count], _in_modes(state, modes), rows.conj().T)
    amplitudes = None
    if network.pump is not None and Term.PUMP in network.terms:
        force = np.append(network.pump, -network.pump.conj()) if is_paired else network.pump
        amplitudes = product(rows[:count] / modes.rates, product(modes.left, widened(1j * force[:, None])))[:, 0]
    return moments[:, :count], moments[:, count:].T if is_paired else None, amplitudes
