"""∫ |G_ij|² dω/2π between all sites of a chain that dephases everywhere, by matrix products.

Across any site m between i and j, |G_ij|² is a product of a factor for i and one for j.
"""

import numpy as np

from lindflow._kernels.dense.products import abs2
from lindflow._leads.fillings import Energies
from lindflow._leads.graph import Graph
from lindflow._leads.integral import FINEST_TOLERANCE
from lindflow._leads.mesh import Panels, radius
from lindflow._steady.leads.problem import Found
from lindflow._types import EPS, Array

_SHORTEST = 24
_WEAKEST = 1e-5  # of the bandwidth; G errs by the rounding over this
_NEGLIGIBLE = 1e-150  # products of smaller factors would be subnormal, and slow
_ELEMENTS_AT_ONCE = 2**20
_MOST_HALVINGS = 2


def applies(graph: Graph) -> bool:
    network, channels = graph.network, graph.channels
    is_plain = not len(graph.probed) and channels.is_local.all() and not graph.is_gain.any()
    is_damped = network.dephasing.min() > _WEAKEST * network.spectral_width
    return bool(network.size >= _SHORTEST and is_plain and is_damped and network.chain is not None)


def _factors(graph: Graph, energies: Energies) -> tuple[Array, Array]:
    """|G_ij / G_(i+1)j|² for j > i, and |G_jj|², along the chain."""
    network, chain = graph.network, graph.network.chain
    assert chain is not None
    inverse = (energies.anchor - network.onsite[:, None]) + energies.offset + 0.5j * graph.damping[: network.size, None]
    ports, sites, values = (column[len(network.bonds[0]) :] for column in graph.bonds)
    diagonals = graph.port_diagonals(energies, False)[ports - network.size]
    np.subtract.at(inverse, sites, abs2(values)[:, None] / (diagonals[:, 0] + 1j * diagonals[:, 1]))
    inverse, couplings = inverse[chain.order], abs2(chain.hopping)
    from_left, from_right = inverse.copy(), np.zeros(len(energies.anchor), complex)
    for i, coupling in enumerate(couplings):
        from_left[i + 1] -= coupling / from_left[i]
    ratios = np.append(couplings, 0.0)[:, None] / abs2(from_left)
    for i in range(len(couplings) - 1, -1, -1):
        from_right = couplings[i] / (inverse[i + 1] - from_right)
        from_left[i] -= from_right
    return ratios, 1 / abs2(from_left)


def _add_products(sums: Array, ratios: Array, weighted: Array, gauss: int) -> None:
    """To the upper triangles of `sums`: those over the first `gauss` energies, and over the others."""
    size, span = len(ratios), 1
    padding = [(0, 2 ** (size - 1).bit_length() - size), (0, 0)]
    to_end, from_start = np.pad(ratios, padding), np.pad(weighted, [(0, 0), *padding])
    while span < size:
        left, right = to_end.reshape(-1, 2, span, to_end.shape[1]), from_start.reshape(2, -1, 2, span, to_end.shape[1])
        blocks = [left[:, 0] @ right[0, :, 1].swapaxes(1, 2)]
        blocks.append(left[:, 0, :, :gauss] @ right[1, :, 1, :, :gauss].swapaxes(1, 2))
        pairs = np.arange(len(left))
        for total, block in zip(sums, blocks):
            total.reshape(len(left), 2, span, len(left), 2, span)[pairs, 0, :, pairs, 1] += block
        across = left[:, :, :1].copy()
        across[across < _NEGLIGIBLE] = 0.0
        right[:, :, 1] *= across[:, 0]
        left[:, 0] *= across[:, 1]
        span *= 2


def _integrated(graph: Graph, panels: Panels) -> Array:
    """By Kronrod's rule and by Gauss's."""
    size, energies, weights = graph.network.size, panels.points()[0], panels.weights()
    sums = np.zeros((2, *[2 ** (size - 1).bit_length()] * 2))
    used = np.flatnonzero(weights[0])
    for piece in np.array_split(used, 1 + len(used) * size // _ELEMENTS_AT_ONCE):
        piece = piece[np.argsort(weights[1, piece] == 0, kind="stable")]
        ratios, peaks = _factors(graph, Energies(*(each[piece] for each in energies)))
        _add_products(sums, ratios, weights[:, None, piece] * peaks, int(np.count_nonzero(weights[1, piece])))
        sums[:, np.arange(size), np.arange(size)] += weights[:, piece] @ peaks.T / 2
    return sums[:, :size, :size] + sums[:, :size, :size].swapaxes(1, 2)


def conductances(graph: Graph, panels: Panels, tolerance: float) -> Found:
    """κ_j ∫ |G_ij|² dω/2π, on panels that resolve every resonance."""
    network, chain = graph.network, graph.network.chain
    assert chain is not None
    rounding = EPS * (8 + radius(graph) / network.dephasing.min())
    for _ in range(1 + _MOST_HALVINGS * (tolerance == FINEST_TOLERANCE)):
        fine, coarse = _integrated(graph, panels)
        errors = np.abs(fine - coarse)
        # That is the error of Gauss's rule. On a resolved panel, Kronrod's has 1.6 times as many digits.
        errors *= np.sqrt(np.fmin(1e4 * errors / fine, 1.0))
        if (errors.sum(axis=1) <= (10 * tolerance + rounding) * fine.sum(axis=1)).all():
            break
        panels = panels.halved()
    places = np.ix_(chain.position, chain.position)
    return Found(fine[places] * network.dephasing, (errors + rounding * fine)[places] * network.dephasing)
