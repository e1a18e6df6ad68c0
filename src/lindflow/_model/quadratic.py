"""The Markovian baths of any kind, as matrices on all sites.

They enter as H_eff = H − (i/2)(Γ + diag κ) and the source S, where Γ_ij = Σ γ l*_i l_j and S_ij = Σ γ n̄ l*_i l_j.
"""

from typing import NamedTuple

import numpy as np

from lindflow._model.couplings import Collective
from lindflow._model.network import Network
from lindflow._types import EPS, Array, Matrix, Sparse


class Jumps(NamedTuple):
    """γ n̄ D[c†] + γ (1 ± n̄) D[c] for each row c of `modes`. A gain of bosons has γ < 0 and n̄ = −1."""

    modes: Sparse
    rates: Array
    occupations: Array
    owners: Array


def spread(modes: Matrix | None, sites: Array, size: int) -> Sparse:
    """Rows on some sites, as rows on all. None stands for one mode on each of those sites."""
    import scipy.sparse

    count = len(sites)
    placed = scipy.sparse.csr_array((np.ones(count), sites, np.arange(count + 1)), shape=(count, size))
    return placed if modes is None else scipy.sparse.csr_array(modes) @ placed


def _jumps_of(bath: Collective, size: int) -> Jumps:
    modes, rates, occupations = bath.modes, bath.rates, bath.occupations
    if rates.ndim > 1:
        rates, vectors = np.linalg.eigh(rates)
        kept = abs(rates) > len(rates) * EPS * abs(rates).max()
        kept &= (rates < 0) == bath.is_gain
        modes, rates, occupations = vectors.conj().T[kept], rates[kept], occupations[kept]
    return Jumps(spread(modes, bath.sites, size), rates, occupations, np.full(len(rates), bath.owner))


def jumps(network: Network) -> Jumps:
    """All of them, the contacts first. A matrix of rates is diagonalised, which rounds it."""
    import scipy.sparse

    sites, *columns = network.contacts
    parts = [Jumps(spread(None, sites, network.size), *columns)]
    modes, *others = zip(*parts, *(_jumps_of(bath, network.size) for bath in network.collectives))
    return Jumps(scipy.sparse.vstack(modes, format="csr"), *map(np.concatenate, others))


def bath_matrices(bath: Collective, size: int) -> tuple[Sparse, Sparse]:
    """Its Γ and its S."""
    import scipy.sparse

    rows = spread(bath.modes, bath.sites, size)
    rates = scipy.sparse.csr_array(bath.rates) if bath.rates.ndim > 1 else scipy.sparse.diags_array(bath.rates)
    damped = rates @ rows
    return rows.conj().T @ damped, rows.conj().T @ (scipy.sparse.diags_array(bath.occupations) @ damped)


def damping_and_source(network: Network) -> tuple[Sparse, Sparse]:
    """Γ and S of all reservoirs and gains together."""
    import scipy.sparse

    damping = scipy.sparse.diags_array(network.rates, format="csr")
    feed = network.on_sites(network.contacts.rates * network.contacts.occupations)
    source = scipy.sparse.diags_array(feed, format="csr")
    for bath in network.collectives:
        own_damping, own_source = bath_matrices(bath, network.size)
        damping, source = damping + own_damping, source + own_source
    return damping, source
