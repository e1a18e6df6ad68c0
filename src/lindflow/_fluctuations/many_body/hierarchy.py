"""Exact fluctuations with dephasing, from the k-particle density matrices G_k[α, β] = ⟨A†_β A_α⟩.

A_α removes the particles of configuration α. The equation of G_k closes, with the source Σ γ n̄ a†_j G_k−1 a_j. Counting
a reservoir's jumps with P = γ n̄ (eˢ − 1) and M = γ (1 + ε n̄)(e⁻ˢ − 1) adds

    Σ_j P (G_k + ε{n_j, G_k} + a†_j G_k−1 a_j) + (εP + M) a_j G_k+1 a†_j − θ G_k.

That reaches up one level, but only at first order in s, so cumulant k needs the levels up to k. Collective baths
make γ n̄, P and M matrices.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np

from lindflow._equation.estimates import PATIENCE_SECONDS, Declined
from lindflow._errors import AccuracyError, ModelError, TooLargeError, UnstableError
from lindflow._fluctuations.counting.counted_baths import Counted, Uncertain
from lindflow._fluctuations.many_body.arithmetic import Arithmetic
from lindflow._fluctuations.many_body.few_body import FewBodyEquation, Tracks
from lindflow._fluctuations.many_body.sectors import Sector, dimension
from lindflow._kernels.precision.multiprecision import rounded
from lindflow._limits import fits_in_memory, require_memory
from lindflow._model.network import Network
from lindflow._model.quadratic import damping_and_source
from lindflow._model.support import BATHS
from lindflow._model.terms import Term
from lindflow._progress import progress
from lindflow._steady.by_parts import Assembled
from lindflow._steady.certified import Certified
from lindflow._steady.solution import Problem
from lindflow._types import EPS, Array

T = TypeVar("T")
LARGEST_DIMENSION = 2100
_LARGEST_ELIMINATION = 28


def largest_dimension(size: int, order: int, sign: int) -> int:
    return max(dimension(size, level, sign) for level in range(order + 1))


def most_sites(order: int, sign: int) -> int:
    return next(
        size for size in range(LARGEST_DIMENSION + 1) if largest_dimension(size + 1, order, sign) > LARGEST_DIMENSION
    )


def seconds(size: int, order: int, sign: int) -> float:
    """Of the cumulants up to this order, in doubles."""
    sizes = [dimension(size, level, sign) for level in range(1, order + 1)]
    if max(sizes) > LARGEST_DIMENSION:
        return math.inf
    return sum((2 * (order - k) - 1) * (1e-3 + 2e-6 * each**2 + 1.5e-8 * each**3) for k, each in enumerate(sizes))


def _arithmetics(network: Network, order: int) -> Iterator[Arithmetic]:
    problem = network.size, order, network.exchange_sign
    largest = largest_dimension(*problem)
    yield Arithmetic()
    if fits_in_memory(2500.0 * largest**2):
        yield Arithmetic(70)
        yield from (Arithmetic(bits) for bits in (160, 480) if seconds(*problem) * bits / 20 < PATIENCE_SECONDS)
    if largest <= _LARGEST_ELIMINATION:
        yield from (Arithmetic(bits, eliminates=True) for bits in (160, 480))


def require_size(network: Network, order: int) -> None:
    size, sign = network.size, network.exchange_sign
    if network.collectives and order > 2:
        raise ModelError(
            f"Order {order} with dephasing cannot treat {' or '.join(sorted(network.terms & BATHS))}. lf.cumulants "
            "works up to order=2, and lf.moment with up to two creators."
        )
    if (largest := largest_dimension(size, order, sign)) > LARGEST_DIMENSION:
        raise TooLargeError(
            f"Order {order} with dephasing on {size:,} sites needs a {largest:,} x {largest:,} matrix, "
            f"and the limit is {LARGEST_DIMENSION:,}. At this order use at most {most_sites(order, sign)} sites."
        )
    require_memory(1000.0 * largest**2, f"Order {order} with dephasing on {size} sites")


def answers(network: Network, order: int, question: Callable[["Hierarchy"], T]) -> Iterator[T]:
    """In rising precision. The hierarchies stay with the system, so that questions share their solves."""
    require_size(network, order)
    reason, answered, is_stuck = "", False, False
    for arithmetic in _arithmetics(network, order):
        if is_stuck and not arithmetic.eliminates:
            continue  # more digits in the residual cannot make up for the approximation
        try:
            with np.errstate(all="ignore"), arithmetic.in_force():
                hierarchy = network.planned(Hierarchy, arithmetic)
                hierarchy.climb(order)
                answer, answered = question(hierarchy), True
        except Declined as declined:
            reason, is_stuck = str(declined), bool(arithmetic.bits)
        else:
            yield answer
    if not answered:
        raise unsolvable(reason)


def unsolvable(reason: str) -> AccuracyError:
    return AccuracyError(
        f"The few-particle equations cannot be solved ({reason}). The system relaxes too slowly beside its fastest "
        "rate; bring the rates closer together, or use fewer sites."
    )


class Hierarchy:
    """Every matrix is kept on two tracks, to estimate the errors of what is computed from it."""

    def __init__(self, network: Network, arithmetic: Arithmetic) -> None:
        self._network, self._sign, self._arithmetic = network, network.exchange_sign, arithmetic
        self._rounding = 8 * arithmetic.rounding
        baths = self._cast(Counted.every_bath(network, self._sign))
        self._feed = baths.matrix(baths.gain, network.size)
        self._sectors: dict[int, Sector] = {}
        self._equations: dict[int, FewBodyEquation] = {}
        self._stationary: list[Tracks] = [[arithmetic.cast(np.ones((1, 1), complex))] * 2]

    def _cast(self, counted: Counted) -> Counted:
        return counted.widened() if self._arithmetic.bits else counted

    def climb(self, top: int) -> None:
        """Solve the levels up to `top`."""
        for level in range(len(self._stationary), top + 1):
            sector = self._sectors[level] = Sector(self._network.size, level, self._sign, self._arithmetic)
            if sector.dimension == 0:  # more fermions than sites
                self._stationary.append([self._stationary[0][0][:0, :0]] * 2)
                continue
            self._equations[level] = FewBodyEquation(self._network, sector, self._arithmetic)
            tracks = self._equations[level].solve([sector.raised(self._feed, each) for each in self._stationary[-1]])
            if level == 1:  # a part that rounding has cut off leaves no trace in the residual
                populations = self._populations()
                if not np.abs(rounded(tracks[0].diagonal()) - populations).max() <= 1e-9 * populations.max():
                    raise Declined("the populations come out wrong")
            elif Term.GAIN in self._network.terms and self._sign > 0:
                self._require_decay(level)
            self._stationary.append(tracks)

    def _populations(self) -> Array:
        if self._network.collectives:
            return Certified(Problem(self._network, 1e-10), "auto").populations
        return Assembled(self._network, None, "auto", 1e-10).populations

    def _require_decay(self, level: int) -> None:
        """With gain, rare courses of the dephasing noise can make a higher level grow though the SPDM does not.

        The motion keeps matrices positive, so it decays exactly if a positive source leaves a positive matrix.
        """
        damping = np.linalg.eigvalsh(damping_and_source(self._network)[0].toarray())
        if damping[0] > 1e-10 * damping[-1]:  # loss outweighs gain in every mode
            return
        source = self._arithmetic.cast(np.eye(self._sectors[level].dimension, dtype=complex))
        best, rough = map(rounded, self._equations[level].solve([source, source]))
        scale = np.outer(*[np.abs(best.diagonal()) ** -0.5] * 2)
        doubt = 4 * np.linalg.norm((best - rough) * scale) + 4 * EPS * np.linalg.norm(best * scale)
        if not (np.isfinite(doubt) and abs(least := np.linalg.eigvalsh(best * scale)[0]) > doubt):
            raise Declined("the fluctuations are at the threshold of growing")
        if least < 0:
            raise UnstableError(
                "The mean populations are stationary, but gain and dephasing together make their fluctuations grow "
                "without bound. Add loss; lf.steady_state gives the means."
            )

    def moment(self, create: Sequence[int], annihilate: Sequence[int]) -> tuple[complex, float, float]:
        """The moment, its error, and the Cauchy-Schwarz bound on it."""
        level = len(create)
        (row, row_factor), (column, column_factor) = self._configuration(annihilate), self._configuration(create[::-1])
        best, rough = self._stationary[level]
        bound = math.sqrt(abs(complex(best[row, row]))) * math.sqrt(abs(complex(best[column, column])))
        error = 4 * max(abs(complex(best[i, j] - rough[i, j])) for i in (row, column) for j in (row, column))
        factor = row_factor * column_factor
        return factor * complex(best[row, column]), abs(factor) * error, abs(factor) * bound

    def covariances(self, pairs: Callable[[Any], Sequence[tuple[Array, Array]]]) -> Uncertain:
        """Re ⟨AB⟩ − ⟨A⟩⟨B⟩ for A = Σ A_ij a†_i a_j. `pairs` gives the matrices, in numbers of a given type."""

        def terms(a: Array, b: Array, spdm: Array, two_body: Array) -> Array:
            return np.array([(b.T * self._sectors[2].lowered(a, two_body)).sum(), (a.T * (b @ spdm)).sum()])

        tracks, sizes = [], []
        for a, b in pairs(self._stationary[1][0].dtype):
            own = list(zip(*self._stationary[1:3]))
            tracks.append([terms(a, b, *each).sum() - (a.T * each[0]).sum() * (b.T * each[0]).sum() for each in own])
            first, second = (np.abs(rounded(each)) @ np.abs(rounded(own[0][0])) for each in (a, b))
            sizes.append(3 * first.trace() * second.trace() + (np.abs(rounded(a)).T * second).sum())
        return self._compared(np.array(tracks).T, np.array(sizes))

    def _configuration(self, sites: Sequence[int]) -> tuple[int, float]:
        """The α and the factor in a_s0 a_s1 … = factor · A_α."""
        state, factor = 0, 1.0
        for level, site in enumerate(sites, 1):
            state, amplitude = self._sectors[level].source_of(site, state)
            factor *= amplitude
        return state, factor

    def _jump(self, counted: Counted, power: int, level: int, matrices: Sequence[Array]) -> Array:
        """The coefficient of s^power in the counting terms, on G_level−1, G_level and G_level+1."""
        gain, mixed = (counted.matrix(part, self._network.size) for part in counted.coefficients(power))
        below, own, above = matrices
        result = gain.trace() * own + self._sectors[level + 1].lowered(mixed, above)
        if level and own.size:
            sector = self._sectors[level]
            if counted.rows is None:
                filled = (sector.occupations @ gain.diagonal())[:, None] * own
            else:
                filled = self._arithmetic.multiplier(sector.second_quantised(gain))(own)
            result += self._sign * (filled + filled.conj().T) + sector.raised(gain, below)
        return result

    def taylor(self, counted: Counted, order: int) -> Uncertain:
        """θ_1 … θ_order."""
        counted = self._cast(counted)

        @cache
        def matrices(level: int, power: int) -> Tracks:
            if level < 0 or (power and (level == 0 or self._sectors[level].dimension == 0)):
                return [0 * self._stationary[max(level, 0)][0]] * 2
            if power == 0:
                return self._stationary[level]
            return self._equations[level].solve([source(level, power, track) for track in (0, 1)])

        def source(level: int, power: int, track: int) -> Array:
            total = self._sectors[level].raised(self._feed, matrices(level - 1, power)[track])
            total += jumps(level, power, track).sum(axis=0)
            for k in range(1, power + 1):
                total -= matrices(level, power - k)[track] * jumps(0, k, track).sum()
            return (total + total.conj().T) / 2

        @cache
        def jumps(level: int, power: int, track: int) -> Array:
            around = [[matrices(n, k)[track] for n in (level - 1, level, level + 1)] for k in range(power)]
            return np.array([self._jump(counted, k, level, around[power - k]) for k in range(1, power + 1)])

        best, rough = ([jumps(0, power, track) for power in range(1, order + 1)] for track in (0, 1))
        gross = self._gross_rate(counted)
        sizes = np.array([np.abs(rounded(terms)).sum() + gross / math.factorial(len(terms)) for terms in best])
        return self._compared(np.array([[terms.sum() for terms in each] for each in (best, rough)]), sizes)

    def _gross_rate(self, counted: Counted) -> float:
        unsigned = counted.unsigned()
        return unsigned.gross_rate(unsigned.populations(np.abs(self._stationary[1][0])))

    def _compared(self, tracks: Array, sizes: Array) -> Uncertain:
        (best, rough), values = tracks, rounded(tracks[0]).real
        return Uncertain(values, 4 * np.abs(rounded(best - rough).real) + self._rounding * sizes + EPS * np.abs(values))

    def noise(self, counted: Counted, frequencies: Array) -> Uncertain:
        """By quantum regression: a counted jump changes the SPDM, which then relaxes by its own equation."""
        counted, kicks, rates, values = self._cast(counted), [], [], []
        for track in (0, 1):
            vacuum, spdm, pairs = (self._stationary[level][track] for level in range(3))
            mean = self._jump(counted, 1, 0, [vacuum, vacuum, spdm]).sum()
            kicks.append(self._jump(counted, 1, 1, [vacuum, spdm, pairs]) - spdm * mean)
            rates.append(counted.jump_rate(counted.populations(spdm)))
        with progress("Noise spectrum", len(frequencies)) as task:
            for frequency in frequencies.tolist():
                responses = self._equations[1].response(kicks, frequency)
                values.append([counted.rates @ counted.populations(each) for each in responses])
                task.advance()
        delayed = 2 * np.array(values)
        return self._compared((np.array(rates) - delayed).T, self._gross_rate(counted) + np.abs(rounded(delayed[:, 0])))
