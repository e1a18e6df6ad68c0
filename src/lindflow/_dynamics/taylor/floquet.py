"""The inverse of 1 − Φ, where Φ carries the matrix through one period without its sources.

Without dephasing Φ X = U X U†, and the sum of all its powers takes a few squarings of U. With dephasing that sum is
the flight of a particle until it scatters. What scatters then hops between the sites, at rates that samples of |U|²
give roughly. Together they precondition GMRES, whose every step follows one period.
"""

import math
from collections import Counter, deque
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, gmres

from lindflow._dynamics.taylor.course import Walker
from lindflow._dynamics.taylor.form import Form, Point, packed, unpacked
from lindflow._dynamics.taylor.readings import summed
from lindflow._dynamics.taylor.schedule import Step
from lindflow._errors import AccuracyError, NotUniqueError, UnstableError
from lindflow._kernels.dense.products import abs2
from lindflow._lazy import lazy
from lindflow._progress import Task
from lindflow._types import EPS, Array

MOST_SQUARINGS, KRYLOV_VECTORS = 42, 80
_RESTARTS = 4
_ROUGH = 1e-13  # the tolerance of a period inside the iteration


def not_unique(cause: str) -> NotUniqueError:
    return NotUniqueError(
        f"The periodic state is not unique: {cause}, so they keep what they started with. Follow a given initial "
        "state with lf.evolve."
    )


def unstable(how: str) -> UnstableError:
    return UnstableError(
        f"There is no periodic state: under this drive, gain or pairing makes {how}. lf.evolve follows the growth."
    )


class _Flights:
    """∫ |U_ij(τ)|² dτ over the age τ of a flight, from its mean in each octave of τ."""

    def __init__(self, form: Form, period: float) -> None:
        self._form, self._period = form, period
        self._sums: dict[int, Array] = {}
        self._counts = Counter[int]()

    def add(self, age: float, propagator: Array) -> None:
        octave, size = round(math.log2(age / self._period)), self._form.network.size
        if self._form.has_pairs:
            (xx, xp), (px, pp) = (np.hsplit(rows, 2) for rows in np.vsplit(propagator / 2, 2))
            chances = np.array([(xx + pp) ** 2 + (px - xp) ** 2, (xx - pp) ** 2 + (px + xp) ** 2])
        else:
            chances = abs2(propagator).reshape(1, size, size)
        self._sums[octave] = self._sums.get(octave, 0.0) + age * chances
        self._counts[octave] += 1

    def rates(self) -> Array:
        """The matrix K with dn/dt = −K n. Its columns add up to what is lost, however rough the samples are."""
        network = self._form.network
        stays, *flips = math.log(2) * np.sum([total / self._counts[k] for k, total in self._sums.items()], axis=0)
        scattering, stays = network.dephasing, (stays + stays.T) / 2
        lost = self._form.equation.damping.diagonal().real @ stays
        lost -= 2 * network.exchange_sign * scattering @ flips[0] if flips else 0.0
        hops = scattering[:, None] * stays * scattering
        np.fill_diagonal(hops, 0.0)
        return np.diag(hops.sum(axis=0) + lost * scattering) - hops


class Floquet:
    def __init__(self, form: Form, walker: Walker, steps: Sequence[Step], task: Task) -> None:
        self._form, self._walker, self._steps, self._period, self._task = form, walker, steps, steps[-1].end, task
        self._flights = _Flights(form, self._period) if form.network.is_dephased else None
        self.propagator = self._propagator()
        self._powers = [self.propagator]
        negligible = 1e-2 if form.network.is_dephased else 1e-6  # GMRES does the rest
        while not (size := np.linalg.norm(self._powers[-1])) < negligible:
            if len(self._powers) > MOST_SQUARINGS or not size < 1e100:
                self._refuse()
            self._powers.append(self._powers[-1] @ self._powers[-1])
            self._sample(self._period * 2 ** (len(self._powers) - 1), self._powers[-1])
        self._powers.pop()

    def _sample(self, age: float, propagator: Array) -> None:
        if self._flights is not None:
            self._flights.add(age, propagator)

    def _propagator(self) -> Array:
        """The steps' own are multiplied in pairs, which gives flights of every age from every time."""
        form, pending = self._form, list[tuple[float, Array]]()
        identity = np.eye(form.size, dtype=float if form.has_pairs else complex)
        for step in self._steps:
            (piece,) = self._walker.walk(Point(None, identity), [step], 0.0, fed=False)
            assert piece.vectors is not None
            assert piece.end.vectors is not None
            if self._flights is not None:
                places = 0.5 ** np.arange(1, 6)
                for place, early in zip(places, summed(piece.vectors, places)):
                    self._sample(place * step.length, early)
            age, joined = step.length, piece.end.vectors
            self._sample(age, joined)
            while pending and (pending[-1][0] < 1.5 * age or step is self._steps[-1]):
                earlier = pending.pop()
                age, joined = age + earlier[0], joined @ earlier[1]
                self._sample(age, joined)
            pending.append((age, joined))
        return pending[0][1]

    def _refuse(self) -> NoReturn:
        gain, blur = math.log(np.abs(np.linalg.eigvals(self.propagator)).max()), 1e3 * EPS * len(self._steps)
        if gain > blur and self._form.growth:
            raise unstable(f"the population of a mode grow at the rate {2 * gain / self._period:.6g}")
        if gain > -blur:
            raise not_unique("as far as double precision tells, some modes reach no reservoir")
        raise AccuracyError(f"The periodic state cannot be found: a mode loses only {-2 * gain:.1e} in a period.")

    def _flown(self, matrix: Array) -> Array:
        """Σ Uⁿ X U†ⁿ."""
        total = matrix if self._form.has_pairs else unpacked(matrix)
        for power in self._powers:
            total = total + power @ total @ power.conj().T
        return packed(total)

    @lazy
    def _hopping(self) -> tuple[Array, Array, Array]:
        """The dephased sites, the share of each that scatters in a period, and the inverse of the hops in one."""
        assert self._flights is not None
        form, sites = self._form, np.flatnonzero(self._form.network.dephasing)
        scattering = form.network.dephasing[sites]
        damping = scattering + np.abs(form.equation.damping.diagonal()[sites])
        hops = self._period * self._flights.rates()[np.ix_(sites, sites)]
        self._flights = None
        return sites, -np.expm1(-damping * self._period) * scattering / damping, scipy.linalg.pinvh(hops)

    def _preconditioned(self, residual: Array) -> Array:
        form, (sites, shares, inverse), size = self._form, self._hopping, self._form.network.size
        flown, fed = self._flown(residual), np.zeros(residual.shape)
        x, p = sites, sites + size * form.has_pairs
        for mirror, places in ((1, ((x, x), (p, p))), (-1, ((x, p), (p, x))))[: 1 + form.has_pairs]:
            scattered = shares * (flown[places[0]] + mirror * flown[places[1]]) / 2
            fed[places[0]] = shares * (inverse @ scattered)
            fed[places[1]] = mirror * fed[places[0]]
        return flown + self._flown(fed)

    def _defect(self, matrix: Array) -> Array:
        (piece,) = deque(self._walker.walk(Point(matrix, None), self._steps, _ROUGH / self._period, fed=False), 1)
        self._task.advance()
        return matrix - piece.end.matrix

    def solve(self, residual: Array, allowed: float) -> tuple[Array, bool]:
        """X with X − ΦX = residual; and whether that holds to within `allowed`, in the Frobenius norm."""
        if not self._form.network.is_dephased:
            return self._flown(residual), True

        def apply(vector: Array) -> Array:
            return self._defect(self._preconditioned(vector.reshape(residual.shape))).ravel()

        operator = LinearOperator((residual.size,) * 2, apply, dtype=float)
        found, status = gmres(
            operator, residual.ravel(), rtol=0, atol=allowed, restart=KRYLOV_VECTORS, maxiter=_RESTARTS
        )
        return self._preconditioned(found.reshape(residual.shape)), status == 0

    @lazy
    def lifetime(self) -> float:
        """A bound on the elements of (1 − Φ)⁻¹ Y, for ‖Y‖ = 1.

        Φ keeps matrices positive. So Y = 1 is the worst case, and its image is positive only if all modes decay.
        """
        found, is_solved = self.solve(np.eye(self._form.size), 0.3)
        largest = float(np.abs(found).max())
        if not (is_solved and largest * EPS * len(self._steps) < 1e-3):
            raise AccuracyError(
                "The periodic state cannot be found: some modes relax too slowly, or reach no reservoir at all. "
                "Follow a given initial state with lf.evolve."
            )
        if self._form.growth and self._form.network.is_dephased and np.linalg.eigvalsh(unpacked(found))[0] <= 0:
            raise unstable("the populations grow")
        return 1.5 * largest
