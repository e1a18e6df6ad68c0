"""The connected parts of a network, each with an equation of its own, and whether its steady state is unique."""

from typing import NamedTuple

import numpy as np

from lindflow._equation.dark_modes import unreached
from lindflow._errors import NotUniqueError
from lindflow._model.network import Network
from lindflow._model.quadratic import bath_matrices
from lindflow._types import Array

_WAY_OUT = (
    "Pass initial= for the state that is reached from a given one (initial=0 for the vacuum), or couple them with "
    "dephasing, disorder or another reservoir."
)


class Part(NamedTuple):
    """A connected part of a network."""

    sites: Array
    contacts: Array  # its contacts' numbers in the whole network
    network: Network


def connected_parts(network: Network, components: list[Array]) -> list[Part]:
    if len(network.components) == 1:
        return [Part(np.arange(network.size), np.arange(len(network.contacts.sites)), network) for _ in components]
    return [Part(sites, *network.part(sites)[::-1]) for sites in components]


def with_reservoirs(network: Network) -> list[Array]:
    touched = network.rates > 0
    for bath in network.collectives:
        touched |= bath_matrices(bath, network.size)[0].diagonal() != 0
    return [sites for sites in network.components if touched[sites].any()]


def dark_mode_count(network: Network) -> int:
    parts = connected_parts(network, with_reservoirs(network))
    closed = network.size - sum(len(part.sites) for part in parts)
    return closed + sum(unreached(part.network, part.network.contacts.sites).number for part in parts)


def not_unique(number: int, way_out: str = _WAY_OUT) -> NotUniqueError:
    return NotUniqueError(
        f"The steady state is not unique: {number} dark mode{' is' if number == 1 else 's are'} out of reach of every "
        f"reservoir. {way_out}"
    )
