"""Leads, reservoirs and gains in one table, with a row for each mode that they couple to."""

from typing import NamedTuple

import numpy as np

from lindflow._leads.fillings import Filling, Level, Thermal
from lindflow._model.couplings import AttachedLead
from lindflow._model.network import Network
from lindflow._model.quadratic import jumps
from lindflow._types import Array, Matrix


class Channels(NamedTuple):
    """A terminal is a lead, or the modes of a reservoir that have one occupation. Its channels follow each other."""

    owners: Array  # of each terminal: the number of its reservoir
    fillings: tuple[Filling, ...]
    terminals: Array  # of each channel, as are the next four
    rates: Array  # negative for a gain of bosons
    widths: Array  # infinite where the channel is flat
    centres: Array
    is_chain: Array
    entries: tuple[Array, Array, Array]  # the channel, the site and the coefficient, for each that is not zero

    @property
    def is_local(self) -> Array:
        """Whether each channel couples to one site."""
        return np.bincount(self.entries[0], minlength=len(self.rates)) == 1

    def by_owner(self, per_terminal: Array, count: int) -> Array:
        return np.bincount(self.owners, per_terminal, count).astype(float)


def _entries(modes: Matrix | None, sites: Array) -> tuple[Array, Array, Array]:
    if modes is None:
        return np.arange(len(sites)), sites, np.ones(len(sites))
    rows, columns = modes.nonzero()
    return rows, sites[columns], modes[rows, columns]


def _reservoirs(network: Network) -> list[tuple[AttachedLead, Filling]]:
    """As flat leads."""
    if not (len(network.contacts.sites) or network.collectives):
        return []
    modes, rates, occupations, owners = jumps(network)
    found: list[tuple[AttachedLead, Filling]] = []
    for owner, occupation in sorted(set(zip(owners.tolist(), occupations.tolist()))):
        own = np.flatnonzero((owners == owner) & (occupations == occupation))
        shape = np.full(len(own), np.inf), np.zeros(len(own)), "flat"
        lead = AttachedLead(owner, np.arange(network.size), modes[own], rates[own], *shape, 0.0, 0.0)
        found.append((lead, Level(occupation, network.exchange_sign)))
    return found


def _listed(network: Network) -> Channels:
    thermal = [
        (lead, Thermal(lead.chemical_potential, lead.temperature, network.exchange_sign)) for lead in network.leads
    ]
    owners: list[int] = []
    fillings: list[Filling] = []
    parts = [tuple(np.empty(0, kind) for kind in (int, float, float, float, bool, int, int, float))]
    count = 0
    for lead, filling in (*thermal, *_reservoirs(network)):
        rows, sites, values = _entries(lead.modes, lead.sites)
        coupled = lead.rates[rows] != 0
        kept, rows = np.unique(rows[coupled], return_inverse=True)
        if len(kept):
            shape = lead.widths[kept], lead.centres[kept], np.full(len(kept), lead.shape == "chain")
            entries = count + rows, sites[coupled], values[coupled]
            parts.append((np.full(len(kept), len(owners)), lead.rates[kept], *shape, *entries))
            owners.append(lead.owner)
            fillings.append(filling)
            count += len(kept)
    terminals, rates, widths, centres, is_chain, rows, sites, values = map(np.concatenate, zip(*parts))
    return Channels(
        np.array(owners, int), tuple(fillings), terminals, rates, widths, centres, is_chain, (rows, sites, values)
    )


def channels_of(network: Network) -> Channels:
    return network.planned(_listed)
