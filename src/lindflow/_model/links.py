"""Links: the reservoirs and the bonds that currents flow through."""

from typing import Any, NamedTuple

import numpy as np

from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._types import Array

_NO_CONTACTS = np.empty(0, np.int64)


class Bond(NamedTuple):
    start: int
    end: int


def contacts_of(network: Network, name: Any) -> Array:
    """Where the named reservoir's baths stand in the network's contacts, or the number of its inlet."""
    if not isinstance(name, str) or name not in network.link_names:
        raise ModelError(f"unknown reservoir {checks.shown(name)}; {_known_reservoirs(network)}")
    if (term := network.term_links.get(name)) is not None:
        places = [k for k, inlet in enumerate(network.inlets) if inlet is term]
        return len(network.contacts.sites) + np.array(places, np.int64)
    return network.reservoirs.get(network.names.index(name), _NO_CONTACTS)


def located(network: Network, link: Any) -> Array | Bond:
    """A reservoir's contacts, or a pair of sites."""
    if isinstance(link, str) and link in network.link_names:
        return contacts_of(network, link)
    pair = link.tolist() if isinstance(link, np.ndarray) else link
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ModelError(
            f"unknown link {checks.shown(link)}: a link is a pair of sites (i, j) or a reservoir's name, "
            f"and {_known_reservoirs(network)}"
        )
    bond = Bond(*checks.site_indices("link", pair, network.size))
    if bond.start == bond.end:
        raise ModelError(f"link {checks.shown(link)} must join two different sites")
    return bond


def _known_reservoirs(network: Network) -> str:
    names = ", ".join(map(repr, network.link_names))
    return f"the reservoirs are {names}" if names else "this system has no reservoirs"
