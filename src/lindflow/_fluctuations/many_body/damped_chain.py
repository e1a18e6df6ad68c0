"""Noise and four-point moments of a long chain that is damped on every site.

Let x solve (𝓛 − iω) x = γ on the counted sites, and Λ = −Σ x_ij a†_j a_i. The count plus Λ has no drift, so the noise
is the rate at which jumps add to its variance: Σ ⟨K†K⟩ over the jump operators L, with K = (what L counts)·L + [Λ, L].
These terms are all positive. Wick's theorem gives most of them, and the connected pair matrix the rest.
"""

import math
from collections.abc import Callable

import numpy as np

from lindflow._equation.estimates import Estimate
from lindflow._equation.inverse import Inverse
from lindflow._fluctuations.counting.counted_baths import Counted, Uncertain
from lindflow._fluctuations.many_body.arithmetic import Arithmetic
from lindflow._fluctuations.many_body.few_body import FewBodyEquation, Tracks
from lindflow._fluctuations.many_body.one_body import OneBodyEquation, straightened
from lindflow._fluctuations.many_body.pair_band import BYTES_PER_ELEMENT, PairBand, stiffness
from lindflow._fluctuations.many_body.reach import Demand
from lindflow._fluctuations.many_body.sectors import Sector
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._progress import progress
from lindflow._types import EPS, Array


def applies(network: Network) -> bool:
    chain = None if network.collectives else network.chain
    return network.size > 3 and chain is not None and bool(chain.hopping.all() and network.damping.all())


def demand(network: Network, rtol: float, power: int) -> Demand:
    """For chains like this one, and an answer whose error goes as this power of the residual."""
    assert network.chain is not None
    hopping, damping = float(np.abs(network.chain.hopping).mean()), float(network.damping[1:-1].mean())
    decay, steps_per_digit = math.asinh(damping / (4 * hopping)), 2 * stiffness(network)

    def needs(size: int) -> tuple[float, float]:
        digits = max(1.0, -math.log(rtol * size) / power)  # the connected part's share falls with the length
        radius, steps = 2 + digits / decay, 30 + digits * steps_per_digit
        elements = size**2 / 2 / (1 / radius**2 + 4 / size**2)
        seconds = steps * (8e-9 * elements + 1e-7 * size**2) + 2 * Inverse.cost(network) * (size / network.size) ** 3
        return seconds, BYTES_PER_ELEMENT * elements + 1000.0 * size**2

    return needs


def _diagonal(left: Array, right: Array) -> Array:
    return np.einsum("ij,ji->i", left, right)


def _coherences(matrix: Array) -> Array:
    return matrix - np.diag(matrix.diagonal())


def _relative_error(tracks: Tracks) -> float:
    """Of the coherences, which are all that sources are made of."""
    return float(np.linalg.norm(_coherences(tracks[0] - tracks[1])) / (np.linalg.norm(_coherences(tracks[0])) or 1.0))


class DampedChain:
    """The SPDM is `floor` + `bias`·`shape`, so that a tiny bias costs no digits. Sites are places along the chain."""

    def __init__(self, network: Network) -> None:
        self._network = network = straightened(network)
        self._baths = Counted.every_bath(network, network.exchange_sign)
        self._floor, self._bias = float(network.levels[0]), float(network.levels[-1] - network.levels[0])
        self._heights = (self._baths.occupations - self._floor) / (self._bias or 1.0)
        self._equation = OneBodyEquation(network)
        self._shape = self._solved(self._heights)
        self._shape_error = _relative_error(self._shape)

    def _solved(self, occupations: Array) -> Tracks:
        return self._equation.solve(np.diag(self._network.on_sites(self._baths.rates * occupations)))

    @lazy
    def _band(self) -> PairBand:
        band = PairBand(self._network, self._shape[0])
        band.refine(np.finfo(float).max)
        return band

    @lazy
    def _oscillating(self) -> FewBodyEquation:
        return FewBodyEquation(self._network, Sector(self._network.size, 1, 1, Arithmetic()), Arithmetic())

    def _by_wick(self, is_own: Array, response: Array, shape: Array) -> tuple[float, float]:
        """The noise of a Gaussian state with this SPDM, and the size of the terms that it is a sum of."""
        baths, identity = self._baths, np.eye(len(shape))
        spdm = self._floor * identity + self._bias * shape
        room = (1 + baths.sign * self._floor) * identity + baths.sign * self._bias * shape  # ⟨a a†⟩
        counted = identity[baths.sites] * is_own[:, None]
        gained, lost = counted - response[baths.sites], counted - response.T[baths.sites]
        hops = _coherences(response).T
        terms = [
            baths.gain * _diagonal(gained.conj() @ room, gained.T),
            baths.loss * _diagonal(lost @ spdm, lost.conj().T),
        ]
        before, after = hops @ spdm, hops.conj().T @ room
        terms += [
            self._network.dephasing * term
            for term in (
                np.abs(_diagonal(spdm, hops) - before.diagonal()) ** 2,
                _diagonal(after, hops) * spdm.diagonal(),
                _diagonal(before, hops.conj().T) * room.diagonal(),
                -2 * after.diagonal() * before.diagonal(),
            )
        ]
        every = np.concatenate(terms).real
        return float(every.sum()), float(np.abs(every).sum())

    def _settled(self, wick: Estimate, connected: Callable[[], Estimate], power: int, rtol: float) -> Estimate:
        """Refine the band until the sum is good enough. Its error goes as this power of the residual."""
        while self._bias:
            residual, rest = self._band.residual, connected().times(self._bias**2)
            allowed = rtol * abs(wick.value + rest.value) / 2
            if rest.error > allowed:
                self._band.refine(0.9 * residual * (allowed / rest.error) ** (1 / power))
            if not self._band.residual < residual:
                rest = connected().times(self._bias**2) if rest.error > allowed else rest
                return Estimate(wick.value + rest.value, wick.error + rest.error)
        return wick

    def _noise(self, is_own: Array, frequency: float, rtol: float) -> Estimate:
        is_level = not frequency and any((self._heights == side).all() for side in (is_own, ~is_own))
        if is_level and self._heights[is_own].all():
            response = self._shape
        elif frequency:
            source = np.diag(self._network.on_sites(self._baths.rates * is_own) + 0j)
            response = self._oscillating.response([source] * 2, frequency)
        else:
            response = self._solved(is_own)
        (value, size), (rough, _) = (self._by_wick(is_own, *track) for track in zip(response, self._shape))
        inherited = 4 * (self._shape_error + _relative_error(response))

        def connected() -> Estimate:
            band = self._band
            if is_level:  # the response has the coherences of the SPDM, so the projection is on the source itself
                return Estimate(band.overlap, band.residual**2 + inherited * band.strength**2).times(2)
            parts = (response[0] + response[0].conj().T) / 2, (response[0] - response[0].conj().T) / 2j
            overlap, norm = band.projected(*parts)
            return Estimate(overlap, norm * (band.residual + inherited * band.strength)).times(2)

        return self._settled(Estimate(value, 4 * abs(value - rough) + 16 * EPS * size), connected, 1 + is_level, rtol)

    def noise(self, is_own: Array, frequencies: Array, rtol: float) -> Uncertain:
        """At the baths that `is_own` marks."""
        estimates = []
        with progress("Noise spectrum", len(frequencies)) as task:
            for frequency in frequencies.tolist():
                estimates.append(self._noise(is_own, frequency, rtol))
                task.advance()
        return Uncertain(*np.transpose(estimates))

    def _wick_pair(self, rows: list[int], columns: list[int]) -> tuple[complex, float]:
        values = []
        for shape in self._shape:
            block = self._floor * np.equal.outer(rows, columns) + self._bias * shape[np.ix_(rows, columns)]
            values.append(np.array([block[0, 0] * block[1, 1], self._baths.sign * block[0, 1] * block[1, 0]]))
        return complex(values[0].sum()), float(4 * np.abs(values[0] - values[1]).sum())

    def _pair(self, rows: list[int], columns: list[int]) -> tuple[complex, float]:
        value, error = self._wick_pair(rows, columns)
        band, weight = (
            self._band,
            self._bias**2 * math.sqrt((1 + (rows[0] == rows[1])) * (1 + (columns[0] == columns[1]))),
        )
        residual = band.residual + 4 * self._shape_error * band.strength
        return value + weight * band.element(rows, columns), error + weight * residual * band.sensitivity(rows, columns)

    def element(self, rows: list[int], columns: list[int], rtol: float, floor: float) -> tuple[complex, float, float]:
        """⟨a†_k a†_l a_j a_i⟩ for the rising sites (i, j) and (k, l), its error, and the Cauchy-Schwarz bound on it."""
        while True:
            (value, error), residual = self._pair(rows, columns), self._band.residual
            diagonals = (self._pair(each, each) for each in (rows, columns))
            bound = math.prod(math.sqrt(max(abs(each) - doubt, 0.0)) for each, doubt in diagonals)
            allowed = rtol * max(bound, floor)
            if error > allowed:
                self._band.refine(residual * (allowed / error / 2 if allowed else 0.1))
            if not self._band.residual < residual:
                return value, error, bound
