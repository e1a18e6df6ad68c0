"""The first-order coherence of a steady state.

By the regression theorem its connected part is w(t) x, where w(t) is row i of exp(−i A t) and x_p = ⟨a†_j Ψ_p⟩. No
element of exp(−i A t) x can exceed s_p s_j, with s_p² = ⟨Ψ†_p Ψ_p⟩. So an error δw at any time changes later results
by at most Σ |δw_p| s_p s_j, however far A is from normal. That is the norm in which the methods count their errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lindflow._dynamics.effective import Effective
from lindflow._dynamics.eigenmodes import ZERO, refinements
from lindflow._dynamics.stationary import SHARPEST, column, one_site, steady_network
from lindflow._equation.estimates import PATIENCE_SECONDS, UNDERFLOW, Declined
from lindflow._equation.state import State, rtol_of
from lindflow._errors import AccuracyError
from lindflow._kernels.precision.twofold import Twofold
from lindflow._kernels.threads import slices
from lindflow._limits import fits_in_memory
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._progress import progress
from lindflow._types import EPS, Array

_TERMS = 96
_PHASES = 54 * 0.85 ** np.arange(40)  # the lengths that a step may have, times the norm of A
_GROWTH = 1000.0  # by which the terms of a step may add up to more than its result


class _Problem(NamedTuple):
    """Places are numbered by their distance from i, which comes first. Errors are in units of s_i s_j."""

    transposed: Effective
    distances: Array
    sizes: Array  # s_p / s_i
    column: Callable[[int], tuple[Array, Array]]  # x / (s_i s_j) and its errors, on at least so many places
    times: Array  # rising from zero or more
    rtol: float


class _StateTooRough(Declined):
    pass


def _turns(energies: Twofold, times: Array) -> Array:
    """exp(−i E t), with a row for each time. The phases keep their digits however large they are."""
    if np.abs(energies.high).max() * times.max() < 100:
        return np.exp(-1j * times[:, None] * energies.high)
    phases = Twofold.of(times[:, None]) * energies[None, :]
    return np.exp(-1j * phases.high) * np.exp(-1j * phases.low.real)


@cache
def _bessels() -> tuple[Array, Array]:
    """For each length of step: the coefficients of the series, and how much an error in each term can count."""
    from scipy.special import jv

    orders = np.arange(_TERMS)
    values = jv(orders, _PHASES[:, None]) * np.where(orders, 2, 1)
    return values, np.where(orders <= _PHASES[:, None], 1.0, 2 * np.abs(values))


def _bessel_sums(moments: Array, steps: Array, phases: Array) -> Array:
    """Σ (2 − δ_k0) J_k(phase) moments[k, step], from the continued fraction for J_k / J_k−1."""
    ratio, value, norm = np.zeros(len(phases)), np.zeros(len(phases), complex), np.zeros(len(phases))
    for order in range(_TERMS + 16, 0, -1):
        ratio = phases / (2 * order - phases * ratio + 1e-100)
        value = ratio * (value + moments[order, steps] if order < _TERMS else value)
        norm = ratio * (norm + (order % 2 == 0))
    return (moments[0, steps] + 2 * value) / (1 + 2 * norm)


def _by_series(problem: _Problem, patience: float) -> Array:
    """Steps of a Chebyshev series, on the places that w has reached. The growth of the terms sets their length."""
    effective, distances, sizes, _, times, rtol = problem
    unit, (coefficients, influences) = effective.norm or 1.0, _bessels()
    doubled, weights = effective.rounded * (-2j / unit), sizes + effective.magnitudes.T @ sizes / unit
    row, now, error, seconds = np.ones(1, complex), ZERO, 0.0, 0.0
    starts, moments, count, worst = [], [], 0, 0.0
    with progress("Coherence") as task:
        while now.high.real[0] <= times[-1] * unit and len(row):
            reached = np.searchsorted(distances, distances[len(row) - 1] + _TERMS, "right")
            if not reached <= count <= 2 * reached:
                count = min(int(1.25 * reached), len(sizes))
                block, terms = doubled[:count, :count], np.empty((_TERMS, count), complex)
                if dense := block.nnz > count * (count / 6 - 8):
                    block = block.toarray()
                cost = _TERMS * (1e-8 * count + (2e-6 + 1e-9 * count**2 if dense else 8e-6 + 3e-9 * block.nnz))
            if (seconds := seconds + cost + 1e-4) > patience:
                raise Declined("the times are too long")
            terms[0] = np.pad(row, (0, count - len(row)))
            terms[1] = block @ terms[0] / 2
            for order in range(2, _TERMS):
                np.add(block @ terms[order - 1], terms[order - 2], out=terms[order])
            magnitudes = np.abs(terms)
            norms = magnitudes @ weights[:count]
            roundings, tails = influences @ norms, 4 * np.abs(coefficients[:, -2:]) @ norms[-2:]
            is_fit = (roundings <= _GROWTH * norms[:2].max()) & (tails <= EPS * roundings)
            choice = int(is_fit.argmax())
            if not (is_fit[choice] and (error := error + 2 * EPS * roundings[choice] + tails[choice]) <= rtol / 2):
                raise Declined("rounding errors add up")
            values, errors = problem.column(count)
            starts.append(now)
            moments.append(terms @ values[:count])
            on_the_way = np.abs(coefficients[choice::4] @ terms) @ errors[:count]
            worst = max(worst, errors[0], 1.5 * on_the_way.max())
            row, now = coefficients[choice] @ terms, now + _PHASES[choice : choice + 1]
            beyond = np.cumsum((np.abs(row) * sizes[:count])[::-1])[::-1]
            kept = np.count_nonzero(beyond > 1e-6 * rtol) if beyond[0] > 1e-3 * rtol else 0
            row, error = row[:kept], error + (beyond[kept] if kept < count else 0.0)
            task.advance()
    if not error + worst <= rtol:
        raise _StateTooRough
    edges, phases = np.array([each.high.real[0] for each in (*starts, now)]), times * unit
    steps, table, result = (
        np.searchsorted(edges, phases, "right") - 1,
        np.array(moments).T,
        np.zeros(len(times), complex),
    )
    for part in slices(int(np.count_nonzero(steps < len(starts))), 4096):
        result[part] = _bessel_sums(table, steps[part], phases[part] - edges[steps[part]])
    return result


def _summed(problem: _Problem, energies: Twofold, parts: Array, amplitudes: Array, error: float) -> Array:
    """Column a of `parts` is what mode a gives to w(0). The error of x is judged by w at a sample of the times."""
    times, errors = problem.times, problem.column(len(parts))[1]
    if not error + errors @ np.abs(parts).sum(axis=1) <= problem.rtol:
        sample = times[np.linspace(0, len(times) - 1, min(len(times), 200)).astype(int)]
        if not error + 3 * (np.abs(_turns(energies, sample) @ parts.T) @ errors).max() <= problem.rtol:
            raise _StateTooRough
    pieces = slices(len(times), max(1, 8000 // len(parts)))
    return np.concatenate([_turns(energies, times[piece]) @ amplitudes for piece in pieces])


def _by_modes(problem: _Problem) -> Array:
    effective, _, sizes, _, times, rtol = problem
    for modes in refinements(effective.dense(ZERO)):
        shares, rates = modes.inverse[:, 0], -modes.energies.high.imag
        parts = modes.vectors.high * shares
        growth = np.exp(np.maximum(-rates, 0) * times[-1])
        start = sizes @ (np.abs(parts.sum(axis=1) - np.eye(len(sizes), 1)[:, 0]) + 200 * EPS * np.abs(parts) @ growth)
        drifts = sizes @ (np.abs(modes.residual) + 16 * EPS**2 * effective.magnitudes @ np.abs(modes.vectors.high))
        error = start + (drifts * np.abs(shares) * growth) @ np.minimum(times[-1], 1 / np.maximum(rates, 1e-300))
        if error <= rtol / 2:
            return _summed(problem, modes.energies, parts, problem.column(len(sizes))[0] @ parts, error)
    raise Declined("the modes are nearly parallel")


def _in_high_precision(problem: _Problem) -> Array:
    """exp(−i A t) by squaring in ball arithmetic."""
    import flint

    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.multiprecision import widened

    effective, _, sizes, _, times, rtol = problem
    squarings, (values, errors) = 20 + math.log2(1 + effective.norm * times[-1]), problem.column(len(sizes))
    for bits in (256, 1024):
        if len(times) * squarings * (2e-5 + 3e-10 * bits * effective.size**3) > PATIENCE_SECONDS:
            break
        with precision(bits):
            generator = flint.acb_mat((effective.dense(widened(np.zeros(1))) * -1j).tolist())
            rows = [(generator * time).exp().transpose().tolist()[0] for time in times.tolist()]
            if all(np.array([float(entry.rad()) for entry in row]) @ sizes <= 1e-3 * rtol for row in rows):
                found = np.array(rows, object).astype(complex)
                if not (np.abs(found) @ (errors + 4 * EPS * np.abs(values))).max() <= 0.99 * rtol:
                    raise _StateTooRough
                return found @ values
    raise Declined("high precision would take too long")


def _methods(problem: _Problem) -> Iterator[Callable[[_Problem], Array]]:
    """The series stops by itself where all has decayed, so it gets a short try even if the times are long."""
    size = problem.transposed.size
    seconds = 2e-3 + 1.5e-8 * size**3 + 1e-7 * size * len(problem.times)
    if seconds < PATIENCE_SECONDS and fits_in_memory(400.0 * size**2):
        yield partial(_by_series, patience=seconds)
        yield _by_modes
    last: list[Callable[[_Problem], Array]] = [partial(_by_series, patience=PATIENCE_SECONDS), _in_high_precision]
    yield from last[::-1] if size**3 * len(problem.times) < 1e6 else last


def _connected(state: State, network: Network, i: int, j: int, times: Array) -> Array:
    """At times that are not negative."""
    populations, rtol, is_paired = state.populations, rtol_of(state), Term.PAIRING in network.terms
    effective, roots = Effective.of(network, is_paired), np.sqrt(populations)
    if not len(times) or (scale := roots[i] * roots[j]) < UNDERFLOW:
        return np.zeros(len(times), complex)
    distances = effective.distances(i)
    places = np.argsort(distances, kind="stable")[: np.count_nonzero(np.isfinite(distances))]
    sizes = np.append(roots, np.sqrt(1 + populations * (network.exchange_sign > 0)))[places] / roots[i]
    distinct, order = np.unique(times, return_inverse=True)
    transposed = effective.on(places).transposed()
    for accuracy in (rtol, SHARPEST):

        @cache
        def known(count: int, accuracy: float = accuracy) -> tuple[Array, Array]:
            values, errors = column(state, network, places[:count], j, accuracy)
            return values / scale, errors / scale

        def at_least(count: int, known: Callable[[int], tuple[Array, Array]] = known) -> tuple[Array, Array]:
            return known(min(4 ** math.ceil(math.log(max(count, 256), 4)), len(places)))

        problem = _Problem(transposed, distances[places], sizes, at_least, distinct, rtol)
        with suppress(_StateTooRough), np.errstate(all="ignore"):
            for method in _methods(problem):
                try:
                    found = method(problem)
                except _StateTooRough:
                    raise
                except Declined:
                    continue
                return (scale * found * _turns(Twofold.of(np.array([effective.centre])), distinct)[:, 0])[order]
            raise AccuracyError(
                f"The coherence cannot be found to rtol = {rtol:g} up to t = {distinct[-1]:g}. Use shorter times, or "
                "give lf.steady_state a larger rtol."
            )
    raise AccuracyError(
        f"The state is not known well enough to give this coherence to rtol = {rtol:g}. Find it with method='precise'."
    )


def coherence(state: State, i: int, j: int, times: ArrayLike) -> Array:
    """The first-order coherence `⟨a†_j(0) a_i(t)⟩` of a steady state, which is ρ_ij at t = 0.

    A mode of energy E gives `exp(−iEt)`. With a pump it tends to `amplitudes[i] * amplitudes[j].conj()`. The baths of
    fermions are fermionic, so that a_i decays by H_eff as it does for bosons. The error is within the state's `rtol` of
    `√(ρ_ii ρ_jj)`, which is the most that the coherence can be.

    Args:
        state: From `steady_state`.
        i: The site at the time t.
        j: The site at the time 0.
        times: One or an array of any shape, in any order, and of either sign.

    Returns:
        Complex numbers in the shape of `times`.

    Raises:
        AccuracyError: If `rtol` cannot be met.

    Examples:
        >>> cavity = lf.System([[0]], {"bath": lf.Reservoir(0, 1, 3)}, dephasing=1)
        >>> lf.coherence(lf.steady_state(cavity), 0, 0, [0, np.log(2)]).real
        array([3. , 1.5])
    """
    network = steady_network(state, "coherence")
    i, j, instants = one_site("i", i, network), one_site("j", j, network), checks.numbers("times", times)
    result, is_past = np.empty(instants.shape, complex), instants < 0
    if i == j:
        result[...] = _connected(state, network, i, j, np.abs(instants).ravel()).reshape(instants.shape)
    else:
        result[~is_past] = _connected(state, network, i, j, instants[~is_past])
        result[is_past] = _connected(state, network, j, i, -instants[is_past]) if is_past.any() else 0
    result[is_past] = result[is_past].conj()
    return result + state.amplitudes[i] * state.amplitudes[j].conj()
