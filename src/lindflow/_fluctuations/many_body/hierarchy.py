"""Exact fluctuations with dephasing, from the k-particle density matrices G_k[α, β] = ⟨A†_β A_α⟩.

A_α removes the particles of configuration α. The equation of G_k closes, with the source Σ γ n̄ a†_j G_k−1 a_j. Counting
a reservoir's jumps with P = γ n̄ (eˢ − 1) and M = γ (1 + ε n̄)(e⁻ˢ − 1) adds

    Σ_j P (G_k + ε{n_j, G_k} + a†_j G_k−1 a_j) + (εP + M) a_j G_k+1 a†_j − θ G_k.

That reaches up one level, but only at first order in s, so cumulant k needs the levels up to k.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._errors import AccuracyError, TooLargeError
from lindflow._fluctuations.counting.counted_baths import Counted, Uncertain
from lindflow._fluctuations.many_body.few_body import FewBodyEquation, in_doubles
from lindflow._fluctuations.many_body.sectors import Sector, dimension
from lindflow._limits import require_memory
from lindflow._model.network import Network
from lindflow._model.system import System, network_of
from lindflow._progress import progress
from lindflow._steady.by_parts import Assembled
from lindflow._types import Array

LARGEST_DIMENSION = 2100
_MOMENT_RTOL = 1e-8


def hierarchies(system: System) -> Iterator["Hierarchy"]:
    """In doubles, then in extended precision. They stay with the system, so that questions share their solves."""
    for real in (np.float64, np.longdouble):
        yield network_of(system).planned(Hierarchy, network_of(system).exchange_sign, real)


def normal_moment(system: System, create: Sequence[int], annihilate: Sequence[int]) -> complex:
    if system.statistics == "fermion" and min(len(set(create)), len(set(annihilate))) < len(create):
        return 0j
    for hierarchy in hierarchies(system):
        value, error, bound = hierarchy.moment(create, annihilate)
        if error <= _MOMENT_RTOL * bound:
            return value
    raise AccuracyError(f"This moment is too small beside the others: {value:.3e} ± {error:.1e}.")


@contextmanager
def _or_inaccurate() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Declined as reason:
        raise AccuracyError(
            f"The few-particle equations cannot be solved in double precision ({reason}). The system relaxes too "
            "slowly beside its fastest rate; bring the rates closer together."
        ) from None


class Hierarchy:
    """Every matrix is kept on two tracks, after and before its last correction, to estimate later errors."""

    def __init__(self, network: Network, sign: int, real: type) -> None:
        self._network, self._sign, self._real = network, sign, real
        self._rounding = 8 * float(np.finfo(real).eps)
        baths = self._cast(Counted.every_bath(network, sign))
        self._feed = self._on_sites(baths, baths.gain)
        self._sectors: dict[int, Sector] = {}
        self._equations: dict[int, FewBodyEquation] = {}
        self._stationary: list[Sequence[Array]] = [[np.ones((1, 1), real) + 0j] * 2]

    def _cast(self, counted: Counted) -> Counted:
        return counted._replace(
            rates=counted.rates.astype(self._real), occupations=counted.occupations.astype(self._real)
        )

    def _on_sites(self, baths: Counted, values: Array) -> Array:
        result: Array = np.zeros(self._network.size, self._real)
        np.add.at(result, baths.sites, values)
        return result

    def _climb(self, top: int) -> None:
        """Solve the levels up to `top`."""
        size = self._network.size
        largest = max(dimension(size, level, self._sign) for level in range(top + 1))
        if largest > LARGEST_DIMENSION:
            fits = max(
                n
                for n in range(1, size)
                if all(dimension(n, k, self._sign) <= LARGEST_DIMENSION for k in range(top + 1))
            )
            raise TooLargeError(
                f"Order {top} with dephasing on {size:,} sites needs a {largest:,} x {largest:,} matrix, "
                f"and the limit is {LARGEST_DIMENSION:,}. At this order use at most {fits} sites."
            )
        require_memory(1000.0 * largest**2, f"Order {top} with dephasing on {size} sites")
        for level in range(len(self._stationary), top + 1):
            sector = self._sectors[level] = Sector(size, level, self._sign, self._real)
            if sector.dimension == 0:  # more fermions than sites
                self._stationary.append([np.zeros((0, 0), self._real) + 0j] * 2)
                continue
            self._equations[level] = FewBodyEquation(self._network, sector)
            tracks = self._equations[level].solve(sector.raised(self._feed, self._stationary[-1][0]))
            if level == 1:  # a part that rounding has cut off leaves no trace in the residual
                populations = Assembled(self._network, None, "auto", 1e-10).populations
                if not np.abs(tracks[0].diagonal() - populations).max() <= 1e-9 * populations.max():
                    raise Declined("the populations come out wrong")
            self._stationary.append(tracks)

    def moment(self, create: Sequence[int], annihilate: Sequence[int]) -> tuple[complex, float, float]:
        """The moment; then the error of its matrix element, and the Cauchy-Schwarz bound on that."""
        level = len(create)
        with _or_inaccurate():
            self._climb(level)
        (row, row_factor), (column, column_factor) = self._configuration(annihilate), self._configuration(create[::-1])
        best, rough = self._stationary[level]
        bound = math.sqrt(abs(best[row, row] * best[column, column]))
        error = max(abs(best[i, j] - rough[i, j]) for i in (row, column) for j in (row, column))
        return complex(row_factor * column_factor * best[row, column]), float(error), bound

    def _configuration(self, sites: Sequence[int]) -> tuple[int, float]:
        """The α and the factor in a_s0 a_s1 … = factor · A_α."""
        state, factor = 0, 1.0
        for level, site in enumerate(sites, 1):
            state, amplitude = self._sectors[level].source_of(site, state)
            factor *= amplitude
        return state, factor

    def _jump(self, counted: Counted, power: int, level: int, matrices: Sequence[Array]) -> Array:
        """The coefficient of s^power in the counting terms, on G_level−1, G_level and G_level+1."""
        gain, mixed = (self._on_sites(counted, part) for part in counted.coefficients(power))
        below, own, above = matrices
        result = gain.sum() * own + self._sectors[level + 1].lowered(mixed, above)
        if level:
            filled = self._sectors[level].occupations @ gain
            result += self._sign * (filled[:, None] + filled) * own + self._sectors[level].raised(gain, below)
        return result

    def _taylor(self, counted: Counted, order: int, track: int) -> tuple[Array, Array]:
        """θ_1 … θ_order, and the size of the terms that each is a sum of."""

        @cache
        def matrix(level: int, power: int) -> Array:
            if level < 0 or (power and (level == 0 or self._sectors[level].dimension == 0)):
                return np.zeros_like(self._stationary[max(level, 0)][0])
            if power == 0:
                return self._stationary[level][track]
            source = self._sectors[level].raised(self._feed, matrix(level - 1, power)) + jumps(level, power).sum(axis=0)
            source -= sum(jumps(0, k).sum() * matrix(level, power - k) for k in range(1, power + 1))
            return self._equations[level].solve((source + source.conj().T) / 2)[track]

        @cache
        def jumps(level: int, power: int) -> Array:
            neighbours = (level - 1, level, level + 1)
            return np.array(
                [self._jump(counted, k, level, [matrix(n, power - k) for n in neighbours]) for k in range(1, power + 1)]
            )

        terms = [jumps(0, power).real.ravel() for power in range(1, order + 1)]
        rate = counted.jump_rate(self._stationary[1][0].diagonal().real[counted.sites])
        sizes = [np.abs(each).sum() + rate / math.factorial(len(each)) for each in terms]
        return np.array([each.sum() for each in terms]), np.array(sizes)

    def taylor(self, counted: Counted, order: int) -> Uncertain:
        with _or_inaccurate():
            self._climb(order)
            (best, sizes), (rough, _) = (self._taylor(self._cast(counted), order, track) for track in (0, 1))
        return Uncertain(in_doubles(best), in_doubles(2 * np.abs(best - rough) + self._rounding * sizes))

    def noise(self, counted: Counted, frequencies: Array) -> Uncertain:
        """By quantum regression: a counted jump changes the SPDM, which then relaxes by its own equation."""
        import scipy.sparse.linalg

        from lindflow._kernels.stepping.superoperator import superoperator

        with _or_inaccurate():
            self._climb(2)
        counted, kicks = self._cast(counted), []
        for track in (0, 1):
            vacuum, spdm, pairs = (self._stationary[level][track] for level in range(3))
            mean = self._jump(counted, 1, 0, [vacuum, vacuum, spdm]).sum()
            kicks.append((self._jump(counted, 1, 1, [vacuum, spdm, pairs]) - mean * spdm).ravel())
        sources = np.transpose(kicks)
        rate = counted.jump_rate(self._stationary[1][0].diagonal().real[counted.sites])
        operator = superoperator(self._equations[1].hamiltonian, self._equations[1].decay)
        identity = scipy.sparse.eye_array(operator.shape[0], format="csc")
        values: Array = np.empty((len(frequencies), 2), self._real)
        with progress("Noise spectrum", len(frequencies)) as task:
            for index, frequency in enumerate(frequencies):
                shifted = -1j * frequency * identity - operator
                solve = scipy.sparse.linalg.splu(in_doubles(shifted)).solve
                response = solve(in_doubles(sources)).astype(sources.dtype)
                for tracks in (slice(2), slice(1)):  # both are refined, and then the better one once more
                    response[:, tracks] += solve(in_doubles(sources - shifted @ response)[:, tracks])
                values[index] = rate - 2 * counted.rates @ response[counted.sites * (self._network.size + 1)].real
                task.advance()
        errors = 2 * np.abs(values[:, 0] - values[:, 1]) + self._rounding * rate
        return Uncertain(in_doubles(values[:, 0]), in_doubles(errors))
