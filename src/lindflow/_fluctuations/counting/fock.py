"""The Taylor series of θ(s) with dephasing, to any order, by perturbation theory on the many-body Liouvillian.

In the basis of moments a term of order k involves at most k particles, so a cut-off there leaves out nothing.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import flint
import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._fluctuations.counting.counted_baths import Counted, Uncertain
from lindflow._fluctuations.counting.tilted import bases
from lindflow._fluctuations.counting.tilted.corrections import Corrections
from lindflow._fluctuations.counting.tilted.operator import FockSpace, double_doubles, operator_memory, unknown_count
from lindflow._kernels.precision.double_double import add_multiple, paired
from lindflow._limits import fits_in_memory
from lindflow._model.network import Network
from lindflow._progress import Task, progress
from lindflow._types import EPS, Array

_MOST_UNKNOWNS = 750_000  # 11 fermion sites
_MOST_SWEEPS = 8
_STEP_TOLERANCE = 1e-5
_ONE = np.array([1.0, 0.0])


def _cutoff(network: Network, order: int) -> int:
    return order if network.exchange_sign > 0 else min(order, network.size)


def taylor_seconds(network: Network, order: int) -> float:
    """About how long `taylor` takes to reach the default rtol; infinite if it is out of reach."""
    unknowns = unknown_count(network.size, _cutoff(network, order), network.exchange_sign)
    if unknowns > _MOST_UNKNOWNS or not fits_in_memory(operator_memory(network, unknowns) + 16.0 * order * unknowns):
        return math.inf
    return 0.03 + order * (2e-3 + 2e-5 * unknowns)


def _tables(network: Network, counted: Counted) -> list[Array]:
    lowest, highest = float(network.levels[0]), float(network.levels[-1])
    scale = highest if counted.sign > 0 else min(highest, 1 - lowest)  # of the moments, for each particle
    with bases.exactly():
        basis = bases.Basis(1, (flint.arb(lowest) + highest) / 2)
        weights = bases.wide(np.full(network.size, (scale or 1.0) ** -0.5))
        return [bases.weighted(terms, weights).table() for terms in bases.liouvillian(network, counted, basis)]


def _sweeps(network: Network, counted: Counted, order: int, task: Task) -> Iterator[Uncertain]:
    """Each sweep corrects every order once. The size of a correction bounds the error that is left after it."""
    space, (plain, up, down) = FockSpace(network, _cutoff(network, order)), _tables(network, counted)
    with bases.exactly():
        powers = double_doubles(np.array([1 / flint.arb(math.factorial(k)) for k in range(order + 1)])).T.copy()
    vacuum = space.identity(1)
    equation = Corrections(space, plain, vacuum, task)
    vectors, values = np.zeros((order + 1, 2, space.size)), np.zeros((order + 1, 2, 1))
    vectors[0, 0] = vacuum

    def residual(k: int) -> tuple[Array, float]:
        """Of the terms in sᵏ, and the size of those that add up to θ_k."""
        result, rising, falling = np.zeros((3, 2, space.size))
        for j in range(1, k + 1):
            add_multiple(rising, powers[j], vectors[k - j])
            add_multiple(falling, powers[j] * (-1) ** j, vectors[k - j])
            add_multiple(result, -values[j, :, 0], vectors[k - j])
        for table, vector in ((plain, vectors[k]), (up, rising), (down, falling)):
            space.add_product(result, table, vector)
        low = 1 + network.size**2  # only no particle and one reach θ
        return result.sum(axis=0), float(np.abs([up, down]).max() * np.abs([rising[0, :low], falling[0, :low]]).max())

    # The vacuum's row of the plain Liouvillian is zero, so bordering with the vacuum alone gives the same δθ.
    solve, previous = equation.solver(0.0, vacuum, _STEP_TOLERANCE), np.full(order + 1, math.inf)
    for _ in range(_MOST_SWEEPS):
        shifts, rounding = np.zeros((2, order + 1))
        for k in range(order + 1):
            remainder, size = residual(k)
            shifts[k], rounding[k] = remainder[0], 100 * EPS**2 * size
            add_multiple(vectors[k], _ONE, paired(solve(remainder - shifts[k] * vectors[0, 0])[0]))
            add_multiple(values[k], _ONE, paired(shifts[k : k + 1]))
        found = values[:, 0, 0].copy()
        errors = np.abs(shifts) + _STEP_TOLERANCE * np.abs(previous) + rounding + EPS * np.abs(found)
        if np.isfinite(errors).all():
            yield Uncertain(found[1:], errors[1:])
        previous = shifts


def taylor(network: Network, counted: Counted, order: int) -> Iterator[Uncertain]:
    """The coefficients of s, s², … up to this order, ever more accurately. The steady state must be unique."""
    with progress(f"Cumulants up to order {order}") as task, suppress(Declined):
        yield from _sweeps(network, counted, order, task)
