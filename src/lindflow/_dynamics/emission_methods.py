"""Ways to find g N g† for a row g of (ω − A)⁻¹, with more and more digits."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.effective import Effective
from lindflow._dynamics.eigenmodes import ZERO
from lindflow._dynamics.resolvent import (
    Resolvent,
    by_elimination,
    by_modes,
    elimination_seconds,
    in_wide,
    is_tridiagonal,
)
from lindflow._equation.arithmetic import Numbers, doubles, like, total
from lindflow._equation.estimates import PATIENCE_SECONDS, UNDERFLOW
from lindflow._kernels.threads import slices
from lindflow._kernels.warmth import worth_compiling
from lindflow._limits import fits_in_memory, require_time
from lindflow._progress import progress
from lindflow._types import EPS, Array, Sparse

_BATCH = 2**15  # places times frequencies, which stay in the cache
_CHAIN_BATCH = 512
_FEW = 20_000  # places times frequencies, which are done before Numba has loaded
_BITS = 1400
_MARGIN = 30.0  # times √L, by which rounding errors may be less kind than random ones


class Noise(NamedTuple):
    """Nᵀ = rows† diag(fillings) rates rows."""

    rows: Sparse
    rates: Sparse
    fillings: Array
    errors: Sparse  # of the rates, which hold moments of the state

    def power(self, columns: Numbers) -> Array:
        from scipy.sparse import csr_array

        fed = total([(self.rows, columns)])
        return doubles(total([(csr_array(self.fillings[None]), fed.conj() * total([(self.rates, fed)]))]))[0].real

    def bound(self, rates: Sparse, magnitudes: Array) -> Array:
        return np.abs(self.fillings) @ (magnitudes * (rates @ magnitudes))

    def uncertainty(self, columns: Array) -> Array:
        """What the state's errors do to the power."""
        return self.bound(self.errors, np.abs(self.rows @ columns))

    def gross(self, columns: Array) -> Array:
        """The power, if the rates did not cancel."""
        return self.bound(abs(self.rates), np.abs(self.rows @ columns))


class Problem(NamedTuple):
    transposed: Effective
    place: int
    noise: Noise

    def source(self, count: int) -> Array:
        source = np.zeros((self.transposed.size, count), complex)
        source[self.place] = 1.0
        return source


Found = tuple[Array, Array, Array]  # the spectrum, its errors, and those that the state brings


def error_of_square(values: Array, changes: Array) -> Array:
    """The error of a squared norm, from the squared norm of the vector's error."""
    return 2 * np.sqrt(np.abs(values)) * np.sqrt(changes) + changes


def _phases(count: int) -> Array:
    return np.exp(2j * np.pi * np.random.default_rng(0).random(count))


def _along_chain(problem: Problem, count: int) -> Callable[[Array], Found] | None:
    """For a tridiagonal A, where each site has noise of its own. It judges errors as `_in_doubles` does."""
    (effective, place, noise), size = problem, problem.transposed.size
    matrix, magnitudes = effective.rounded, effective.magnitudes
    is_diagonal = noise.rates.count_nonzero() == np.count_nonzero(noise.rates.diagonal())
    is_local = is_diagonal and np.diff(noise.rows.indptr).max(initial=0) <= 1
    if size * count < _FEW or not (is_local and is_tridiagonal(magnitudes)):
        return None
    from lindflow._kernels.chains.resolvent import from_one_end

    if not worth_compiling(1.5e-7 * size * count, from_one_end):
        return None
    above, below, sizes = matrix.diagonal(1) + 0j, matrix.diagonal(-1) + 0j, magnitudes.diagonal()
    blur = EPS * (magnitudes.diagonal(1) / np.minimum(np.abs(above), np.abs(below))).max(initial=1.0)
    fed, unsure = (
        abs(noise.rows).power(2).T @ np.abs(noise.fillings * each.diagonal()) for each in (noise.rates, noise.errors)
    )
    diagonal, shakes, share = matrix.diagonal() + 0j, blur * _phases(size), (unsure / (fed + 1e-308)).max()
    sides = [
        [each[:place] for each in (diagonal, sizes, above, below, fed, shakes)],
        [each[::-1][: size - 1 - place].copy() for each in (diagonal, sizes, below, above, fed, shakes)],
    ]

    def solve(omega: Array) -> Found:
        detunings = omega - effective.centre
        ends = np.array([from_one_end(detunings, *side) for side in sides])
        taken, _, added, _ = ends.sum(axis=0)
        size_taken, taken_change, _, added_change = np.abs(ends).sum(axis=0)
        denominators, power = np.abs(detunings - diagonal[place] - taken), fed[place] + added.real
        relative = (taken_change + blur * (np.abs(detunings) + sizes[place] + size_taken)) / denominators
        values = power / denominators**2
        errors = _MARGIN * math.sqrt(size) * (added_change / denominators**2 + 2 * relative * values)
        return values, np.where(relative < 1e-4, errors + 8 * blur * size * values, np.inf), share * values

    return solve


def _in_doubles(problem: Problem, resolvent: Resolvent, omega: Array) -> Found:
    """The error is what the residual and the rounding would do with random phases, times a wide margin."""
    effective, _, noise = problem
    detunings, source = omega - effective.centre, problem.source(len(omega))
    solve = resolvent(detunings)
    columns = solve(source)
    sizes = np.abs(columns)
    slack = np.abs(source - columns * detunings + total([(effective.rounded, columns)]))
    slack += EPS * (total([(effective.magnitudes, sizes)]) + sizes * np.abs(detunings))
    probe = solve(slack * _phases(effective.size)[:, None])
    cancelled = noise.bound(abs(noise.rates), abs(noise.rows) @ sizes)
    changes = _MARGIN**2 * effective.size * noise.gross(probe) + 16 * EPS**2 * cancelled
    values, gross = noise.power(columns), noise.gross(columns)
    is_regular = np.abs(probe).max(axis=0) < 1e-4 * sizes.max(axis=0)
    errors = np.where(is_regular, error_of_square(gross, changes) + 8 * EPS * gross, np.inf)
    return values, errors, noise.uncertainty(columns)


def _refined(problem: Problem, resolvent: Resolvent, is_wide: bool, rtol: float, omega: Array) -> Found:
    """Against a residual in `Twofold` or wide numbers."""
    from lindflow._kernels.precision.integer_algebra import precision

    effective, _, noise = problem
    with precision(_BITS) if is_wide else nullcontext():
        zero, last_digit = (np.zeros(1, object), 1e-300) if is_wide else (ZERO, 16 * EPS**2)
        detunings = like(zero, omega[None]) - like(zero, np.array([[effective.centre]]))
        shifts, phases = omega - effective.centre, _phases(effective.size)[:, None]
        solve, source = resolvent(shifts), like(zero, problem.source(len(omega)))
        columns, previous = like(zero, solve(doubles(source))), np.full(len(omega), np.inf)
        for _ in range(30 if is_wide else 6):
            correction = solve(residual := doubles(source - columns * detunings + effective.times(columns)))
            columns = columns + like(zero, correction)
            rough, values, step = doubles(columns), noise.power(columns), np.abs(correction).max(axis=0)
            sizes = np.abs(rough)
            # Elimination spills the rounding of large elements into tiny ones, alike in every step.
            unsolved = np.abs(residual - correction * shifts + effective.rounded @ correction)
            blur = solve(phases * (unsolved + last_digit * (effective.magnitudes @ sizes + sizes * np.abs(shifts))))
            lost = noise.bound(abs(noise.rates), abs(noise.rows) @ (last_digit * sizes + EPS * np.abs(correction)))
            gross = noise.gross(rough)
            errors = (
                error_of_square(values, 4 * (noise.gross(correction) + noise.gross(blur) + lost)) + last_digit * gross
            )
            errors[~(step < 1e-3 * sizes.max(axis=0))] = np.inf
            if ((errors <= 1e-2 * rtol * values + 1e-3 * UNDERFLOW) | ~(step < previous / 2)).all():
                break
            previous = step
    return values, errors + 4 * EPS * np.abs(values), noise.uncertainty(rough)


def _directly(problem: Problem, omega: Array) -> Found:
    """Where ω lies on a line that is narrower than rounding, or on that of a dark mode."""
    from lindflow._kernels.precision.integer_algebra import precision

    with precision(2 * _BITS):
        first, second = (in_wide(problem.transposed, problem.place, omega, width) for width in (1e-200, 1e-250))
        values, others = problem.noise.power(first), problem.noise.power(second)
    return values, np.abs(values - others) + 4 * EPS * np.abs(values), problem.noise.uncertainty(doubles(first))


def _methods(problem: Problem, count: int, rtol: float) -> Iterator[tuple[float, int, Callable[[Array], Found]]]:
    """Each with the seconds that one frequency takes, and how many it likes at once."""
    effective = problem.transposed
    size, seconds, entries = effective.size, elimination_seconds(effective.rounded), effective.magnitudes.nnz
    if (method := _along_chain(problem, count)) is not None:
        yield 1e-8 * size, _CHAIN_BATCH, method
    batch = max(1, _BATCH // size)
    if 6e-9 * size**3 + 1e-9 * size**2 * count < seconds * count and fits_in_memory(100.0 * size**2):
        modal = by_modes(effective.rounded)
        yield 1e-9 * size**2, batch, partial(_in_doubles, problem, modal)
        if 5e-8 * entries + 1e-6 * size < seconds:
            yield 5e-8 * entries, batch, partial(_refined, problem, modal, False, rtol)
    resolvent = by_elimination(effective.rounded, effective.norm)
    yield seconds, batch, partial(_in_doubles, problem, resolvent)
    yield 10 * seconds, batch, partial(_refined, problem, resolvent, False, rtol)
    yield seconds + 1e-4 * entries, batch, partial(_refined, problem, resolvent, True, rtol)
    yield 1e-5 * size**3, batch, partial(_directly, problem)


def solved(problem: Problem, omega: Array, rtol: float) -> tuple[Array, Array]:
    """The spectrum and its errors. Each method gets the frequencies that those before it left open."""
    values, errors, from_state = np.zeros(len(omega)), np.full(len(omega), np.inf), np.zeros(len(omega))
    left, job = np.arange(len(omega)), f"The emission spectrum at {len(omega):,} frequencies"
    with progress("Emission spectrum") as task:
        for attempt, (seconds, batch, method) in enumerate(_methods(problem, len(omega), rtol)):
            if not attempt:
                require_time(seconds * len(omega), job, "Use fewer frequencies.")
            elif seconds * len(left) > PATIENCE_SECONDS:
                continue
            for chosen in (left[part] for part in slices(len(left), batch)):
                values[chosen], errors[chosen], from_state[chosen] = method(omega[chosen])
                task.advance()
            if not len(left := np.flatnonzero(~(errors <= rtol / 4 * values + UNDERFLOW / 4) | np.isinf(values))):
                break
    return np.maximum(values, 0.0), np.where(np.isfinite(values), errors + from_state, np.nan)
