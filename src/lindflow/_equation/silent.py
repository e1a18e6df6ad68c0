"""Dark modes where baths are collective or particles pair.

A mode is dark if it is an eigenmode of the Hamiltonian that no jump operator sees. Give each jump operator a site of
its own, joined to the others by its coefficients: the dark modes are then those that vanish on the new sites, which is
the question that `dark_modes` answers. Fermions with pairing have 2L modes, those of a and of a†.
"""

import numpy as np

from lindflow._equation.dark_modes import Unreached, unreached
from lindflow._equation.parts import Part, connected_parts, not_unique
from lindflow._equation.quadratic import Equation
from lindflow._model.network import Contacts, Network
from lindflow._model.quadratic import spread
from lindflow._model.terms import Term
from lindflow._progress import interruptible
from lindflow._types import EPS, Array, Sparse


def _listeners(network: Network) -> Sparse:
    """Rows that vanish on what no collective bath sees, each about as large as H."""
    import scipy.sparse

    rows = [scipy.sparse.csr_array((0, network.size))]
    for bath in network.collectives:
        own = spread(bath.rates if bath.rates.ndim > 1 else bath.modes, bath.sites, network.size)
        own = own if bath.rates.ndim > 1 else own[np.flatnonzero(bath.rates)]
        if own.nnz:
            norm = np.sqrt(abs(own).sum(axis=0).max() * abs(own).sum(axis=1).max())
            rows.append(own * 2.0 ** np.round(np.log2((network.spectral_width or 1.0) / norm)))
    return scipy.sparse.vstack(rows, format="csr")


def with_listeners(network: Network) -> Network:
    """An ordinary network with the same dark modes, on its first L sites, or 2L with pairing."""
    import scipy.sparse

    hamiltonian, rows, seeds, dephasing = network.sparse, _listeners(network), network.contacts.sites, network.dephasing
    if Term.PAIRING in network.terms:
        pairing = Equation(network).pairing
        hamiltonian = scipy.sparse.block_array([[hamiltonian, pairing], [-pairing.conj(), -hamiltonian.conj()]])
        rows, dephasing = scipy.sparse.block_diag([rows, rows.conj()], format="csr"), np.tile(dephasing, 2)
        seeds = np.concatenate([seeds, seeds + network.size])
    count, centre = rows.shape[0], 0.0 if Term.PAIRING in network.terms else network.centre
    matrix = scipy.sparse.block_array(
        [[hamiltonian, rows.conj().T], [rows, centre * scipy.sparse.eye_array(count)]]
    ).tocsr()
    matrix.eliminate_zeros()
    seeds = np.concatenate([seeds, len(dephasing) + np.arange(count)])
    contacts = Contacts(seeds, np.ones(len(seeds)), np.zeros(len(seeds)), np.zeros(len(seeds), np.int64))
    return Network(matrix, np.pad(dephasing, (0, count)), contacts)


def dark_parts(network: Network) -> tuple[Network, list[Part], list[Unreached]]:
    """`with_listeners`, its connected parts, and the dark modes of each."""
    whole = with_listeners(network) if network.collectives or Term.PAIRING in network.terms else network
    parts = connected_parts(whole, whole.components)
    return whole, parts, [unreached(part.network, part.network.contacts.sites) for part in parts]


def marginal_modes(network: Network) -> tuple[Array, Array, Array, float]:
    """For bosons with pairing, whose Hamiltonian is not Hermitian on (a, a†): the modes that neither decay nor grow
    within rounding. As columns, as rows, their energies, and their error."""
    rates, vectors = interruptible(np.linalg.eig, Equation(network).drift().toarray())
    x, p = np.vsplit(vectors, 2)
    right, scale = np.vstack([x + 1j * p, x - 1j * p]) / np.sqrt(2), np.abs(rates).max()
    left = np.linalg.pinv(right, rcond=0)
    errors = 20 * EPS * np.linalg.norm(left, axis=1)
    chosen = np.abs(rates.real) <= errors * scale
    gap = np.abs(rates[chosen][:, None] - rates[~chosen]).min(initial=scale)
    error = errors[chosen].max(initial=0.0) ** 2 / EPS / 20 * scale / gap if gap else np.inf
    return right[:, chosen], left[chosen], rates[chosen].imag, float(error)


def is_seen(network: Network, modes: Array) -> bool:
    """Whether a bath or dephasing acts on any of these unit columns beyond rounding, and so feeds it with noise."""
    touched = np.union1d(network.contacts.sites, np.flatnonzero(network.dephasing))
    rows, size = _listeners(network) / (network.spectral_width or 1.0), network.size
    halves = [modes[:size], modes[size:].conj()][: len(modes) // size]
    return any(np.abs(each).max(initial=0.0) > 20 * EPS for half in halves for each in (half[touched], rows @ half))


def require_bright(network: Network) -> None:
    if Term.PAIRING in network.terms and network.exchange_sign > 0:
        modes, *_ = network.planned(marginal_modes)
        number = 0 if is_seen(network, modes) else modes.shape[1]
    else:
        number = sum(found.number for found in network.planned(dark_parts)[2])
    if number:
        raise not_unique(-(-number // 2) if Term.PAIRING in network.terms else number)
