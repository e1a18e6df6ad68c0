"""The emission spectrum of a steady state.

With the row g of (ω − A)⁻¹ it is g N g†, where N is the noise that the baths and the dephasing feed in. That is a sum
of positive terms, so far tails keep their digits, and it needs only the state's moments on single sites.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lindflow._dynamics.effective import Effective
from lindflow._dynamics.eigenmodes import ZERO
from lindflow._dynamics.resolvent import Resolvent, by_elimination, by_modes, elimination_seconds, in_wide
from lindflow._dynamics.stationary import SHARPEST, local_moments, one_site, steady_network
from lindflow._equation.arithmetic import Numbers, diagonal_matrix, doubles, like, total
from lindflow._equation.estimates import PATIENCE_SECONDS, UNDERFLOW
from lindflow._equation.state import State, rtol_of
from lindflow._errors import AccuracyError
from lindflow._kernels.threads import slices
from lindflow._limits import fits_in_memory, require_time
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.quadratic import spread
from lindflow._model.terms import Term
from lindflow._progress import progress
from lindflow._types import EPS, Array, Sparse

_BATCH = 2**15  # places times frequencies, which stay in the cache
_FAR = 60.0  # e-folds by which g has fallen where a long system is cut off
_BITS = 1400


class _Noise(NamedTuple):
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

    def gross(self, columns: Array) -> Array:
        """The power, if the rates did not cancel."""
        return self.bound(abs(self.rates), np.abs(self.rows @ columns))


class _Problem(NamedTuple):
    transposed: Effective
    place: int
    noise: _Noise

    def source(self, count: int) -> Array:
        source = np.zeros((self.transposed.size, count), complex)
        source[self.place] = 1.0
        return source


Found = tuple[Array, Array, Array]  # the columns gᵀ, the spectrum, and its errors


def _noise(state: State, network: Network, effective: Effective, places: Array, accuracy: float) -> _Noise:
    """Dephasing multiplies a and a† by opposite phases, so it feeds each with the moments of its own site."""
    from scipy.sparse import block_array, block_diag, vstack

    dephased = np.flatnonzero(effective.dephasing)
    sites, own = np.unique(places[dephased] % network.size, return_inverse=True)
    own = own + len(sites) * (places[dephased] >= network.size)

    def scattered(moments: Array, sign: int) -> Sparse:
        parts = [diagonal_matrix(network.dephasing[sites] * row) for row in moments]
        if len(parts) > 1:
            parts = [block_array([[parts[0], sign * parts[2].conj()], [sign * parts[2], parts[1]]], format="csr")]
        return parts[0][own][:, own]

    values, errors = local_moments(state, network, sites, accuracy)
    fed = np.flatnonzero(effective.fillings)
    rates = effective.rates[fed][:, fed]
    return _Noise(
        vstack([effective.rows[fed], spread(None, dephased, effective.size)], format="csr"),
        block_diag([rates, scattered(values, -1)], format="csr"),
        np.append(effective.fillings[fed], np.ones(len(dephased))),
        block_diag([0 * abs(rates), scattered(errors, 1)], format="csr"),
    )


def _spread(values: Array, changes: Array) -> Array:
    """The error of a squared norm, from the squared norm of the vector's error."""
    return 2 * np.sqrt(np.abs(values)) * np.sqrt(changes) + changes


def _in_doubles(problem: _Problem, resolvent: Resolvent, omega: Array) -> Found:
    """The error is what the residual and the rounding would do with random phases, times a wide margin."""
    effective, _, noise = problem
    detunings, source = omega - effective.centre, problem.source(len(omega))
    solve = resolvent(detunings)
    columns = solve(source)
    sizes = np.abs(columns)
    slack = np.abs(source - columns * detunings + total([(effective.rounded, columns)]))
    slack += EPS * (total([(effective.magnitudes, sizes)]) + sizes * np.abs(detunings))
    probe = solve(slack * np.exp(2j * np.pi * np.random.default_rng(0).random((effective.size, 1))))
    changes = 900 * effective.size * noise.gross(probe) + 16 * EPS**2 * noise.bound(
        abs(noise.rates), abs(noise.rows) @ sizes
    )
    values, gross = noise.power(columns), noise.gross(columns)
    is_regular = np.abs(probe).max(axis=0) < 1e-4 * sizes.max(axis=0)
    return columns, values, np.where(is_regular, _spread(gross, changes) + 8 * EPS * gross, np.inf)


def _refined(problem: _Problem, resolvent: Resolvent, is_wide: bool, rtol: float, omega: Array) -> Found:
    """Against a residual in `Twofold` or wide numbers."""
    from lindflow._kernels.precision.integer_algebra import precision

    effective, _, noise = problem
    with precision(_BITS) if is_wide else nullcontext():
        zero, last_digit = (np.zeros(1, object), 1e-300) if is_wide else (ZERO, 16 * EPS**2)
        detunings = like(zero, omega[None]) - like(zero, np.array([[effective.centre]]))
        solve, source = resolvent(omega - effective.centre), like(zero, problem.source(len(omega)))
        columns, previous = like(zero, solve(doubles(source))), np.full(len(omega), np.inf)
        for _ in range(30 if is_wide else 6):
            correction = solve(doubles(source - columns * detunings + effective.times(columns)))
            columns = columns + like(zero, correction)
            rough, values, step = doubles(columns), noise.power(columns), np.abs(correction).max(axis=0)
            sizes = np.abs(rough)
            blur = solve(last_digit * (effective.magnitudes @ sizes + sizes * np.abs(omega - effective.centre)) + 0j)
            lost = noise.bound(abs(noise.rates), abs(noise.rows) @ (last_digit * sizes + EPS * np.abs(correction)))
            gross = noise.gross(doubles(columns))
            errors = _spread(values, 4 * (noise.gross(correction) + noise.gross(blur) + lost)) + last_digit * gross
            errors[~(step < 1e-3 * sizes.max(axis=0))] = np.inf
            if ((errors <= 1e-2 * rtol * values + 1e-3 * UNDERFLOW) | ~(step < previous / 2)).all():
                break
            previous = step
    return rough, values, errors + 4 * EPS * np.abs(values)


def _directly(problem: _Problem, omega: Array) -> Found:
    """Where ω lies on a line that is narrower than rounding, or on that of a dark mode."""
    from lindflow._kernels.precision.integer_algebra import precision

    with precision(2 * _BITS):
        first, second = (in_wide(problem.transposed, problem.place, omega, width) for width in (1e-200, 1e-250))
        values, others = problem.noise.power(first), problem.noise.power(second)
    return doubles(first), values, np.abs(values - others) + 4 * EPS * np.abs(values)


def _methods(problem: _Problem, count: int, rtol: float) -> Iterator[tuple[float, Callable[[Array], Found]]]:
    """Each with the seconds that one frequency takes."""
    effective = problem.transposed
    size, seconds, entries = effective.size, elimination_seconds(effective.rounded), effective.magnitudes.nnz
    if 6e-9 * size**3 + 1e-9 * size**2 * count < seconds * count and fits_in_memory(100.0 * size**2):
        modal = by_modes(effective.rounded)
        yield 1e-9 * size**2, partial(_in_doubles, problem, modal)
        if 5e-8 * entries + 1e-6 * size < seconds:
            yield 5e-8 * entries, partial(_refined, problem, modal, False, rtol)
    resolvent = by_elimination(effective.rounded, effective.norm)
    yield seconds, partial(_in_doubles, problem, resolvent)
    yield 10 * seconds, partial(_refined, problem, resolvent, False, rtol)
    yield seconds + 1e-4 * entries, partial(_refined, problem, resolvent, True, rtol)
    yield 1e-5 * size**3, partial(_directly, problem)


def _solved(problem: _Problem, omega: Array, rtol: float) -> tuple[Array, Array]:
    """The spectrum and its errors, with those that the state brings."""
    values, errors, from_state = np.zeros(len(omega)), np.full(len(omega), np.inf), np.zeros(len(omega))
    noise, job = problem.noise, f"The emission spectrum at {len(omega):,} frequencies"
    with progress("Emission spectrum") as task:
        for attempt, (seconds, method) in enumerate(_methods(problem, len(omega), rtol)):
            open_ = np.flatnonzero(~(errors <= rtol / 4 * values + UNDERFLOW / 4))
            if not attempt:
                require_time(seconds * len(omega), job, "Use fewer frequencies.")
            elif not len(open_) or seconds * len(open_) > PATIENCE_SECONDS:
                break
            for batch in slices(len(open_), max(1, _BATCH // problem.transposed.size)):
                columns, values[open_[batch]], errors[open_[batch]] = method(omega[open_[batch]])
                from_state[open_[batch]] = noise.bound(noise.errors, np.abs(noise.rows @ columns))
                task.advance()
    return np.maximum(values, 0.0), errors + from_state


def _neighbourhoods(effective: Effective, site: int) -> Iterator[tuple[Array, float]]:
    """Places to solve on, and a bound on the error of g from leaving out the others.

    Damping on every site makes g fall off exponentially, by the argument of Combes and Thomas.
    """
    if effective.size > 1000:
        matrix = effective.rounded
        mixed = abs(matrix - matrix.conj().T).sum(axis=1) / 2 - np.abs(matrix.diagonal().imag)
        if (margin := float((-matrix.diagonal().imag - mixed).min())) > 0:
            radius = math.ceil(_FAR / math.log1p(margin / effective.norm / 2))
            if len(near := np.flatnonzero(effective.distances(site, radius) <= radius)) < effective.size / 2:
                yield near, 2 * effective.norm / margin**2 * math.exp(-_FAR)
    yield np.flatnonzero(np.isfinite(effective.distances(site))), 0.0


def _spectrum(state: State, network: Network, site: int, omega: Array) -> Array:
    rtol, is_paired = rtol_of(state), Term.PAIRING in network.terms
    whole = Effective.of(network, is_paired)
    for places, cut in _neighbourhoods(whole, site):
        transposed = whole.on(places).transposed()
        for accuracy in (rtol, SHARPEST)[: 1 + (is_paired and network.is_dephased)]:
            noise = _noise(state, network, transposed, places, accuracy)
            if not noise.rates.count_nonzero() and not cut:
                return np.zeros(len(omega))
            with np.errstate(all="ignore"):
                values, errors = _solved(_Problem(transposed, int(np.searchsorted(places, site)), noise), omega, rtol)
            loudest = 4 * whole.norm * (1 + max(state.populations.max(), np.abs(whole.fillings).max(initial=0.0)))
            if (is_right := errors + _spread(values, np.array(loudest * cut**2)) <= rtol * values + UNDERFLOW).all():
                return values * (values > UNDERFLOW / 4)
    raise AccuracyError(
        f"The emission spectrum cannot be found to rtol = {rtol:g} at omega = {omega[~is_right][0]:.17g}. Leave out "
        "that frequency, or give lf.steady_state a larger rtol."
    )


def emission_spectrum(state: State, site: int, omega: ArrayLike) -> Array:
    """The spectrum `S(ω) = ∫ dt exp(iωt) (⟨a†_j(0) a_j(t)⟩ − |⟨a_j⟩|²)` of one site in a steady state, over all t.

    It peaks at the energies of the occupied modes, and `∫ S dω / 2π` is the population without its coherent part. A
    loss of rate γ on the site emits `γ S dω / 2π` particles in unit time. Lines of no width are left out: that of the
    pump, and those of dark modes. Each value is accurate relative to itself, to the state's `rtol`.

    Args:
        state: From `steady_state`.
        site: The site j.
        omega: One frequency or an array of any shape. With a pump they are measured from its frequency, as H is.

    Returns:
        Real numbers in the shape of `omega`.

    Raises:
        AccuracyError: If `rtol` cannot be met.

    Examples:
        >>> cavity = lf.System([[5]], {"bath": lf.Reservoir(0, 1, 3)}, dephasing=1)
        >>> lf.emission_spectrum(lf.steady_state(cavity), 0, [4, 5, 6])
        array([3., 6., 3.])
    """
    network = steady_network(state, "emission_spectrum")
    site, frequencies = one_site("site", site, network), checks.numbers("omega", omega)
    found = _spectrum(state, network, site, frequencies.ravel()) if frequencies.size else frequencies
    return found.reshape(frequencies.shape)[()]
