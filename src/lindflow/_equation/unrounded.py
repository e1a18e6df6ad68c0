"""A network without rounding: in integers of a unit small enough to hold every input, or in wide floats."""

from typing import NamedTuple

import numpy as np

from lindflow._kernels.precision.integer_algebra import IntegerMatrix, common_exponent, scaled
from lindflow._kernels.precision.multiprecision import widened
from lindflow._model.network import Network
from lindflow._types import Array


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


def wide_effective_hamiltonian(network: Network) -> Array:
    """H_eff from the network's centre, as FLINT numbers of the precision in force."""
    matrix = widened(network.dense())
    diagonal = matrix.diagonal() - network.centre - widened(network.dephasing) * 0.5j
    np.subtract.at(diagonal, network.contacts.sites, widened(network.contacts.rates) * 0.5j)
    np.fill_diagonal(matrix, diagonal)
    return matrix
