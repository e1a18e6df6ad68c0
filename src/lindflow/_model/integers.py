"""A network in exact integers, in a unit small enough to hold every input."""

from typing import NamedTuple

from lindflow._kernels.exact import IntegerMatrix, common_exponent, scaled
from lindflow._model.network import Network


class IntegerNetwork(NamedTuple):
    """Sites are numbered along the chain if there is one. Energies are measured from the network's centre."""

    exponent: int  # the unit is 2^−exponent
    position: list[int]
    hamiltonian: IntegerMatrix
    effective: IntegerMatrix
    dephasing: list[int]
    contact_rates: list[int]


def in_integers(network: Network) -> IntegerNetwork:
    rows, columns, hoppings = (column.tolist() for column in network.bonds)
    onsite, dephasing, rates = network.onsite.tolist(), network.dephasing.tolist(), network.contacts.rates.tolist()
    parts = [part for value in hoppings for part in (value.real, value.imag)]
    exponent = 1 + common_exponent([*parts, *onsite, *dephasing, *rates, network.centre])
    position = list(range(network.size)) if network.chain is None else network.chain.position.tolist()

    entries = {}
    for i, j, value in zip(rows, columns, hoppings):
        real, imaginary = scaled(value.real, exponent), scaled(value.imag, exponent)
        entries[position[i], position[j]], entries[position[j], position[i]] = (real, imaginary), (real, -imaginary)
    for place, energy in zip(position, onsite):
        entries[place, place] = (scaled(energy, exponent) - scaled(network.centre, exponent), 0)

    dephasing, rates = ([scaled(value, exponent) for value in values] for values in (dephasing, rates))
    effective = dict(entries)
    for site, rate in [*enumerate(dephasing), *zip(network.contacts.sites.tolist(), rates)]:
        real, imaginary = effective[position[site], position[site]]
        effective[position[site], position[site]] = (real, imaginary - rate // 2)
    matrices = IntegerMatrix(network.size, entries), IntegerMatrix(network.size, effective)
    return IntegerNetwork(exponent, position, *matrices, dephasing, rates)
