"""Dephasing drives a current without a bias, unless a symmetry forbids it. Only then can a tiny bias be resolved."""

import numpy as np

from lindflow._leads.channels import channels_of
from lindflow._leads.fillings import Filling, Thermal
from lindflow._model.network import Network


def _is_mirrored(network: Network) -> bool:
    """Whether reversing the order of the sites swaps two terminals, and changes nothing else."""
    channels = channels_of(network)
    rows, sites, values = channels.entries
    if len(channels.fillings) != 2 or not channels.is_local.all():
        return False
    places = np.where(channels.terminals[rows], network.size - 1 - sites, sites)
    table = np.column_stack([places, np.abs(values), *(column[rows] for column in channels[3:7])])
    first, second = (sorted(table[channels.terminals[rows] == terminal].tolist()) for terminal in range(2))
    matrix = network.sparse if network.chain is None else abs(network.sparse)
    profiles = [each for each in (network.onsite, network.dephasing, network.elastic_dephasing) if each is not None]
    is_even = all(np.array_equal(profile, profile[::-1]) for profile in profiles)
    return first == second and is_even and not (matrix != matrix[::-1, ::-1]).nnz


def _treats_holes_alike(network: Network) -> bool:
    """Whether fermions hop between two sublattices, with all levels and bands centred on one energy."""
    from scipy.sparse import block_array
    from scipy.sparse.csgraph import connected_components

    channels, centre = channels_of(network), network.centre
    is_centred = (network.onsite == centre).all() and (channels.centres[np.isfinite(channels.widths)] == centre).all()
    is_real = network.chain is not None or not np.iscomplexobj(network.matrix)
    if not (network.exchange_sign < 0 and is_centred and is_real and channels.is_local.all()):
        return False
    pattern = network.hopping() != 0
    labels = connected_components(block_array([[None, pattern], [pattern, None]]), directed=False)[1]
    return bool((labels[: network.size] != labels[network.size :]).all())


def balanced_fillings(network: Network) -> list[Filling]:
    """Thermal fillings near the first lead's, with which in every terminal no current would flow."""
    first = channels_of(network).fillings[0]
    if not isinstance(first, Thermal):
        return []
    if _is_mirrored(network):
        return [first]
    return [first._replace(chemical_potential=network.centre)] if _treats_holes_alike(network) else []
