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
from lindflow._types import Sparse

WAY_OUT = (
    "Pass initial= for the state that is reached from a given one (initial=0 for the vacuum), or couple them with "
    "dephasing, disorder or another reservoir."
)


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


def require_bright(network: Network) -> None:
    if Term.PAIRING in network.terms and network.exchange_sign > 0:
        return
    if number := sum(found.number for found in network.planned(dark_parts)[2]):
        raise not_unique(-(-number // 2) if Term.PAIRING in network.terms else number, WAY_OUT)
