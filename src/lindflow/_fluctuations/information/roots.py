"""An evolving state as ρ = F F† and, for fermions, 1 − ρ = G G†.

An occupation n is then the square of a singular value, and errs by √n times the rounding where ρ itself would lose
everything below the rounding. The rank of a pure state is kept exactly.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lindflow._dynamics.motion import Motion
from lindflow._equation.terms import effective_hamiltonian
from lindflow._fluctuations.origins import snapped
from lindflow._kernels.dense.products import product
from lindflow._kernels.stepping.doubling import doubled_change, halvings, short_change
from lindflow._model.initial import Orbitals, as_spdm
from lindflow._model.network import Network
from lindflow._progress import interruptible
from lindflow._types import EPS, Array

_NODES = 12  # Gauss's rule is then exact for the square of the polynomial that a short step is in doubles
_CLEARLY_MIXED = 1e-4


class Roots(NamedTuple):
    factors: list[Array]  # F, and G for fermions
    error: float  # of the factors, in norm
    blur: float  # a further error of ρ itself


class _Start(NamedTuple):
    roots: Roots
    in_modes: list[Array]  # the factors of a closed system
    norm: float


_starts: WeakKeyDictionary[Motion, _Start] = WeakKeyDictionary()


def _start(motion: Motion) -> _Start:
    initial, size, sign = motion.given, motion.whole.size, motion.whole.exchange_sign
    error = blur = 0.0
    if not isinstance(initial, Orbitals) and initial.ndim == 1:
        occupations, vectors = initial.clip(0, 1 if sign < 0 else None), np.eye(size)
    else:
        occupations, vectors = interruptible(np.linalg.eigh, as_spdm(initial))
        (occupations, is_exact), scale = snapped(occupations, sign), max(occupations.max(), 1e-300)
        nearest = np.minimum(occupations, 1 - occupations if sign < 0 else scale)[~is_exact].min(initial=scale) / scale
        rounding = 4 * EPS * math.sqrt(size)
        error = rounding * math.sqrt(scale / (nearest if nearest > _CLEARLY_MIXED else 1.0))
        blur = rounding * scale * (nearest <= _CLEARLY_MIXED)
    weights = [occupations, 1 - occupations] if sign < 0 else [occupations]
    factors = [vectors[:, each > 0] * np.sqrt(each[each > 0]) for each in weights]
    is_closed = not len(motion.whole.contacts.sites)
    in_modes = [product(motion.whole.planned(_levels)[1].conj().T, each) for each in factors] if is_closed else []
    return _Start(Roots(factors, error, blur), in_modes, math.sqrt(max(each.max() for each in weights)))


def _levels(network: Network) -> tuple[Array, Array]:
    return interruptible(np.linalg.eigh, network.centred())


def _joined(parts: list[Array]) -> Array:
    """A factor of the sum of their squares, with no more columns than rows."""
    factor = np.hstack(parts)
    return factor if factor.shape[1] <= len(factor) else np.transpose(np.linalg.qr(factor.T, mode="r"))


def _fed(drift: Array, feeds: Array, step: float) -> Array:
    """The factor of what these rates of feeding on each site supply in a short step."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    terms = [np.diag(np.sqrt(feeds))[:, feeds > 0].astype(complex)]
    for order in range(1, _NODES + 1):
        terms.append(drift @ terms[-1] * (step / order))
    return _joined(
        [math.sqrt(weight * step / 2) * np.polyval(terms[::-1], (1 + node) / 2) for node, weight in zip(nodes, weights)]
    )


def _speed(network: Network) -> float:
    return network.spectral_width / 2 + float(network.rates.max())


def _open_flow(network: Network, time: float) -> tuple[Array, list[Array]]:
    """The propagator, and the factors of the particles and of the holes that the reservoirs have supplied."""
    contacts, doublings = network.contacts, halvings(_speed(network), time)
    drift, step = -1j * effective_hamiltonian(network), time / 2.0**doublings
    occupations = [contacts.occupations, 1 - contacts.occupations][: 1 + (network.exchange_sign < 0)]
    supplied = [_fed(drift, network.on_sites(contacts.rates * each), step) for each in occupations]
    change = short_change(drift, step)
    for _ in range(doublings):
        supplied = [_joined([factor, factor + change @ factor]) for factor in supplied]
        change = doubled_change(change)
    return change + np.eye(network.size), supplied


def seconds(network: Network, time: float) -> float:
    """For each time of a run."""
    products = 15 + 8 * halvings(_speed(network), time) if len(network.contacts.sites) and time else 1
    return 3e-10 * products * float(network.size) ** 3


def roots_at(motion: Motion, time: float, sites: Array) -> Roots:
    network = motion.whole
    if motion not in _starts:
        _starts[motion] = _start(motion)
    (factors, error, blur), in_modes, scale = _starts[motion]
    if not time:
        return Roots([factor[sites] for factor in factors], error, blur)
    if len(network.contacts.sites):
        propagator, supplied = _open_flow(network, time)
        factors = [np.hstack([product(propagator[sites], old), new[sites]]) for old, new in zip(factors, supplied)]
        scale = max(scale, math.sqrt(network.levels[-1]), float(network.exchange_sign < 0))
    else:
        energies, vectors = network.planned(_levels)
        rows = vectors[sites] * np.exp(-1j * energies * time)
        factors = [product(rows, factor) for factor in in_modes]
    return Roots(factors, error + 4 * EPS * scale * (math.sqrt(network.size) + _speed(network) * time), blur)
