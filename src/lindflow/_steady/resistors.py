"""Damping on every site turns the steady state into a resistor network: O(L) for chains and strips.

With w = γ + κ, the potentials u = (κ ρ_jj + γ n̄) / w obey Kirchhoff's equations

    Σ_j C_ij (u_j − u_i) + (γ_i w_i / κ_i)(n̄_i − u_i) = 0,

where the conductances C_ij = w_i w_j ∫ |G_ij|² dω/2π fall off exponentially with distance.
"""

import math

import numpy as np

from lindflow._kernels.threads import in_parallel, slices
from lindflow._limits import fits_in_memory
from lindflow._model.network import Network
from lindflow._steady.bands import Banded, Window
from lindflow._steady.shares import Levels, combine, levels_of, nearest_level
from lindflow._steady.solution import Declined, Estimate, Solution
from lindflow._types import EPS, Array

NEEDS = "dephasing or a reservoir on every site"
_LEAST_DEPHASING = 1e-30  # as a share of γ: stands in for κ = 0, where the potential is pinned to n̄
_TILE = 128


def _banded(network: Network, rtol: float) -> Banded:
    """Planned once for each network, since the cost estimate needs the plan too."""
    return network.planned(Banded, max(1e-4 * min(rtol, 1e-6), 1e-16))


def cost(network: Network, rtol: float) -> float | None:
    if not network.damping.all():
        return None
    if network.is_dense:  # a bound, so that nothing of size L² is built only to be passed over
        frequencies = 100 + 12 * network.spectral_width / network.damping.min()
        return 1.5e-9 * frequencies * network.size**3
    if not fits_in_memory(_band_memory(network, rtol)):
        return math.inf
    banded = _banded(network, rtol)
    width, reach = banded.width, banded.reach
    per_site = 3e-9 + 6e-11 * reach if network.chain is not None else 1.5e-9 * width**2 + 3e-10 * width * reach
    work = sum(window.frequency_count * (window.sites.stop - window.sites.start) for window in banded.windows)
    return work * per_site + 1e-10 * network.size * reach**2


def _band_memory(network: Network, rtol: float) -> float:
    return 64.0 * network.size * _banded(network, rtol).width


def memory(network: Network, rtol: float) -> float:
    if not fits_in_memory(_band_memory(network, rtol)):
        return _band_memory(network, rtol)
    banded = _banded(network, rtol)
    bands = 8.0 * network.size * (banded.reach + 40) * (1 + _is_directed(network))
    window = min(network.size, 1024 + 6 * banded.reach) * 1100.0 * banded.width
    return bands + window + _band_memory(network, rtol) + 64.0 * max(each.frequency_count for each in banded.windows)


def _is_directed(network: Network) -> bool:
    """A magnetic flux makes C_ij differ from C_ji."""
    return network.chain is None and np.iscomplexobj(network.matrix)


def _potentials(banded: Banded, leaks: Array) -> tuple[Array, float]:
    """The potentials of each level, and how steeply they vary, for the conductances `leaks` (L, levels)."""
    from lindflow._kernels import conductances, star_mesh

    chain, size, directed = banded.network.chain, banded.network.size, _is_directed(banded.network)
    backward = np.zeros((size, banded.reach + star_mesh.PADDING))
    forward = np.zeros_like(backward) if directed else backward
    reach = np.zeros(size, np.int64)
    strength = None if chain is None else np.abs(chain.hopping) / banded.unit

    def fill(window: Window) -> None:
        common = (*window.grid(), window.rows.start - window.sites.start, banded.reach, banded.tolerance)
        if strength is not None:
            hopping = strength[window.sites.start : window.sites.stop - 1]
            conductances.chain_conductances(
                banded.diagonal(window), hopping, *common, forward[window.rows], reach[window.rows]
            )
        else:
            for transposed, band in enumerate((backward, forward)[: 1 + directed]):
                effective = banded.effective(window, bool(transposed))
                conductances.band_conductances(effective, *common, band[window.rows], reach[window.rows])

    def fill_batch(batch: slice) -> tuple[int, int]:
        windows = banded.windows[batch]
        for window in windows:
            fill(window)
        return windows[0].rows.start, windows[-1].rows.stop

    resistances = np.empty(size)
    batches = slices(len(banded.windows), min(16, 1 + len(banded.windows) // 16))  # brief tasks stay on one core
    for rows in in_parallel(fill_batch, batches, "Conductances"):
        star_mesh.eliminate(forward, backward, not directed, reach, leaks, resistances, *rows)
    return star_mesh.potentials(forward, reach, leaks, resistances)


def _shares(banded: Banded, levels: Levels) -> tuple[Array, Array, Array, float]:
    """Potentials (in the banded order), shares, the factor by which these amplify errors, and the steepness."""
    from lindflow._kernels.superposition import contact_shares

    network = banded.network
    touched = network.rates.nonzero()[0]
    rates, sources = network.rates[touched], levels.sources[:, touched]
    dephasing = np.maximum(network.dephasing[touched], _LEAST_DEPHASING * rates)
    leaks = np.zeros((network.size, len(sources)))
    leaks[banded.position[touched]] = (sources * ((rates / dephasing + 1) / banded.unit)).T
    potentials, steepness = _potentials(banded, leaks)

    shares = potentials.take(banded.position, axis=1)
    sizes = shares.copy()
    contact_shares(shares, levels.sources, dephasing, touched, sizes)
    return potentials, shares, sizes, steepness


class ResistorSolution(Solution):
    def __init__(self, network: Network, rtol: float) -> None:
        banded = _banded(network, rtol)
        self._levels = levels_of(network)
        self._potentials, shares, errors, steepness = _shares(banded, self._levels)
        stiffness = max(window.spectrum[0] / window.spectrum[1] for window in banded.windows)
        self._accuracy = 10 * banded.tolerance + EPS * (30 + 2 * network.size + 10 * stiffness)
        errors *= self._accuracy
        if steepness > 100 * banded.reach:
            # Where a potential falls steeply, as under strong loss, the rare long jumps that were cut off may feed it.
            banded = Banded(network, banded.tolerance**2)
            if not fits_in_memory(16.0 * network.size * banded.reach):
                raise Declined("the potentials fall too steeply")
            coarse = shares
            self._potentials, shares, _, _ = _shares(banded, self._levels)
            errors += np.abs(shares - coarse)
        self._banded = banded
        super().__init__(network, *combine(network, self._levels, shares, errors))

    def _integral(self, rows: Array, columns: Array, with_sizes: bool = False) -> Array:
        """ρ off the diagonal, ∫ Σ_k G_ik w_k (u_k − u) G*_jk dω/2π for any constant u, at these places in the order.

        `with_sizes` adds the same sum over absolute values, and what the rounding of the potentials may add to it.
        """
        from lindflow._kernels.conductances import green_columns

        banded = self._banded
        places = np.union1d(rows, columns)
        window = banded.window(int(places[0]), int(places[-1]) + 1)
        emptiest = places[self.populations[banded.order[places]].argmin()]
        offsets = nearest_level(self._levels, self.populations[banded.order[emptiest]])
        potentials, damping = self._potentials[:, window.sites], banded.damping[window.sites]
        source = offsets @ potentials
        source = damping * (source - source[emptiest - window.sites.start])
        size_weights = [np.abs(source), 16 * EPS * damping * (np.abs(offsets) @ potentials)] if with_sizes else []
        band, (nodes, weights) = banded.effective(window, transposed=True), window.grid()
        result = np.zeros((1 + len(size_weights), len(rows), len(columns)), complex)
        for chunk in slices(len(nodes), 8 * max(1, 500_000 // (len(places) * len(band)))):
            green = green_columns(band, nodes[chunk], places - window.sites.start).reshape(len(places), -1)
            left, right = green[np.searchsorted(places, rows)], green[np.searchsorted(places, columns)]
            result[0] += (left * np.outer(source, weights[chunk]).ravel()) @ right.conj().T
            for target, size_weight in zip(result[1:], size_weights):
                target += (np.abs(left) * np.outer(size_weight, weights[chunk]).ravel()) @ np.abs(right).T
        return result

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        places = self._banded.position[[i, j]]
        value, gross, rounding = self._integral(places[:1], places[1:], with_sizes=True).ravel()
        hopping = self.network.element(j, i)
        value, gross = complex(hopping * value), float(abs(hopping * gross))
        error = self._accuracy * gross + float(abs(hopping * rounding))
        return Estimate(value.real, error), Estimate(value.imag, error)

    def block(self, sites: Array) -> Array:
        order = np.argsort(self._banded.position[sites])
        places = self._banded.position[sites][order]
        matrix = np.zeros((len(sites), len(sites)), complex)
        start = 0
        while start < len(places):
            stop = int(np.searchsorted(places, places[start] + _TILE))
            end = int(np.searchsorted(places, places[stop - 1] + 2 * self._banded.reach, side="right"))
            matrix[start:stop, start:end] = self._integral(places[start:stop], places[start:end])[0]
            start = stop
        upper, back = np.triu(matrix, 1), np.argsort(order)
        return (upper + upper.conj().T)[np.ix_(back, back)]


solve = ResistorSolution
