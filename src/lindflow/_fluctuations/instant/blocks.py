"""Functions of a Gaussian state's moments on a few sites, which keep their digits where its elements cancel.

A function is first evaluated in doubles, and again on blocks that are shaken by as much as they may be wrong. If that
moves it too far, the block is found anew in high precision.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lindflow._equation.state import Connected, State, connected_moments, rtol_of
from lindflow._errors import AccuracyError
from lindflow._fluctuations.instant.holes import holes_if_fuller
from lindflow._fluctuations.origins import is_unique, may_hold, wide_size
from lindflow._limits import require_memory
from lindflow._model.system import network_of
from lindflow._model.terms import Term
from lindflow._types import Array

_TOLERANCE = 1e-8
_LEAST_ERROR = 1e-13
_HARMLESS_GROWTH = 30  # of the state's own error
_SHAKES = 3
_UNDERFLOW = 1e-300


class Block(NamedTuple):
    """Connected moments, as doubles or as FLINT numbers."""

    filled: Array  # ρ
    vacant: Array  # 1 + ρ for bosons, 1 − ρ for fermions
    sign: int
    anomalous: Array | None = None  # ⟨a_i a_j⟩
    amplitudes: Array | None = None

    def on(self, places: Array) -> "Block":
        at = np.ix_(places, places)
        anomalous = None if self.anomalous is None else self.anomalous[at]
        amplitudes = None if self.amplitudes is None else self.amplitudes[places]
        return Block(self.filled[at], self.vacant[at], self.sign, anomalous, amplitudes)

    def doubled(self) -> "Block":
        """The same for the operators ψ = (a, a†): `filled` holds ⟨ψ†_j ψ_i⟩, and `vacant` holds ⟨ψ_i ψ†_j⟩."""
        pairs = self.filled * 0 if self.anomalous is None else self.anomalous
        filled = np.block([[self.filled, pairs.T], [pairs.conj(), self.vacant.T]])
        vacant = np.block([[self.vacant, pairs], [pairs.conj().T, self.filled.T]])
        means = None if self.amplitudes is None else np.append(self.amplitudes, self.amplitudes.conj())
        return Block(filled, vacant, self.sign, None, means)

    def widened(self) -> "Block":
        """As FLINT numbers. Of a population and its vacancy, the smaller one gives the other."""
        from lindflow._kernels.precision.multiprecision import widened

        one = np.eye(len(self.filled), dtype=int)
        filled = np.where(abs(self.vacant) < abs(self.filled), one - widened(self.vacant), widened(self.filled))
        rest = (None if each is None else widened(each) for each in (self.anomalous, self.amplitudes))
        return Block(filled, one + filled * self.sign, self.sign, *rest)

    def with_holes(self, vacant: Array, better: Array) -> "Block":
        """For fermions, with some elements taken from a separate solution for 1 − ρ."""
        filled = np.where(better, np.eye(len(vacant)) - vacant, self.filled)
        return self._replace(filled=filled, vacant=np.where(better, vacant, self.vacant))


def block_of(filled: Array, sign: int, anomalous: Array | None = None, amplitudes: Array | None = None) -> Block:
    return Block(filled, np.eye(len(filled), dtype=int) + filled * sign, sign, anomalous, amplitudes)


def real(values: Any) -> Array:
    """The real parts as doubles."""
    return np.asarray(values).astype(complex).real


def _wide(matrix: Array) -> Any:
    import flint

    return flint.acb_mat(matrix.tolist())


def determinant(matrix: Array) -> Any:
    return _wide(matrix).det() if matrix.dtype == object else np.linalg.det(matrix)


def weighted_eigenvalues(weights: Array, matrix: Array) -> Array:
    """Of diag(weights) × a Hermitian matrix, rising."""
    if matrix.dtype != object:
        return np.linalg.eigvalsh(np.sqrt(weights)[:, None] * matrix * np.sqrt(weights))
    from lindflow._kernels.precision.multiprecision import eigenvalues

    return np.sort(real(eigenvalues(matrix * weights)))


def gaussian_exponent(covariance: Array, points: Array) -> tuple[Array, float]:
    """a† M⁻¹ a for each row a, and ln det M."""
    if covariance.dtype == object:
        solved = np.array(_wide(covariance).solve(_wide(points.T), algorithm="approx").tolist())
        return real((solved * points.T.conj()).sum(axis=0)), float(determinant(covariance).real.log())
    from scipy.linalg import solve_triangular

    factor = np.linalg.cholesky(covariance)
    whitened = solve_triangular(factor, points.T, lower=True)
    return (np.abs(whitened) ** 2).sum(axis=0), 2 * np.log(factor.diagonal().real).sum()


class Known(NamedTuple):
    block: Block
    errors: Block  # the absolute error of each element
    error: float  # relative to the populations


def known(state: State, sites: Array, moments: Connected) -> Known:
    """From the state's moments on these sites, with all the digits of 1 − ρ that they hold."""
    sign, normal, error = network_of(state.system).exchange_sign, moments.normal, moments.relative_error
    is_paired, is_displaced = may_hold(state, Term.PAIRING), may_hold(state, Term.PUMP)
    vacant = (np.eye(len(sites)) + sign * normal.high) + sign * normal.low
    pairs, pair_errors = (moments.anomalous.high, moments.pair_errors) if is_paired else (None, None)
    amplitudes = state.amplitudes[sites] if is_displaced else None
    doubts = max(state.error, _LEAST_ERROR) * np.sqrt(state.populations[sites]) if is_displaced else None
    errors = Block(moments.errors, moments.errors, sign, pair_errors, doubts)
    return Known(Block(normal.high, vacant, sign, pairs, amplitudes), errors, error)


def _as_solved(state: State, sites: Array) -> Known:
    require_memory(200.0 * len(sites) ** 2, f"The moments of {len(sites):,} sites", "Ask about fewer sites.")
    block, errors, error = known(state, sites, moments := connected_moments(state, sites, math.inf))
    roots = np.sqrt(np.abs(block.filled.diagonal()))
    normal = np.maximum(errors.filled, _LEAST_ERROR * np.outer(roots, roots))
    pairs = None if block.anomalous is None else _LEAST_ERROR * np.abs(block.anomalous) + moments.pair_errors
    return Known(block, errors._replace(filled=normal, vacant=normal, anomalous=pairs), max(error, _LEAST_ERROR))


def in_doubles(state: State, sites: Array, *, with_holes: bool = True) -> Known:
    """On distinct sites."""
    block, errors, error = own = _as_solved(state, sites)
    if not (with_holes and (holes := holes_if_fuller(state, sites[np.argsort(state.populations[sites])[-1:]]))):
        return own
    vacant, doubts, doubt = _as_solved(holes, sites)
    least = np.minimum(errors.filled, doubts.filled)
    block = block.with_holes(vacant.filled.T, doubts.filled < errors.filled)
    return Known(block, errors._replace(filled=least, vacant=least), max(error, doubt))


def shaken(block: Block, errors: Block) -> Iterator[Block]:
    rng = np.random.default_rng(0)

    def noise(sizes: Any) -> Array:
        real_part, imaginary_part = rng.uniform(-1, 1, (2, *sizes.shape))
        return sizes * (real_part + 1j * imaginary_part)

    for _ in range(_SHAKES):
        shift, (filled, vacant, sign, pairs, amplitudes) = noise(errors.filled), block
        shift += shift.conj().T
        if pairs is not None:
            pairs = pairs + ((half := noise(errors.anomalous)) + sign * half.T)
        if amplitudes is not None:
            amplitudes = amplitudes + noise(errors.amplitudes)
        yield Block(filled + shift, vacant + sign * shift, sign, pairs, amplitudes)


def in_high_precision(state: State, sites: Array, function: Callable[[Block], Any]) -> Iterator[tuple[int, Any]]:
    """The bits and the function's value, at rising precision."""
    from lindflow._fluctuations.wide_states import wide_moments
    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.multiprecision import rising_precisions

    size = wide_size(state)
    for bits in rising_precisions(size) if size else ():
        with precision(bits):
            filled, *rest = wide_moments(state, sites)
            values = function(block_of(filled, network_of(state.system).exchange_sign, *rest))
        yield bits, values


@np.errstate(over="ignore", invalid="ignore")
def settled(
    state: State, sites: Array, function: Callable[[Block], Array], what: str, floor: Array | float = 0.0
) -> Array:
    """The function's real values, each right relative to its size plus `floor`.

    Only a unique steady state is known that well. Any other is taken as it is.
    """
    block, errors, error = in_doubles(state, sites)
    tolerance = max(min(_TOLERANCE, rtol_of(state)), _HARMLESS_GROWTH * error)

    def attempt(trial: Block) -> Array:
        try:
            return function(trial)
        except np.linalg.LinAlgError:
            return np.array(math.nan)

    def agree(first: Array, second: Array) -> bool:
        return bool(np.isclose(first, second, tolerance, tolerance * floor + _UNDERFLOW).all())

    values = attempt(block)
    if state.time is None and all(agree(attempt(each), values) for each in shaken(block, errors)):
        return values
    if state.time is not None or not is_unique(state):
        if not np.isnan(values).any():
            return values
    else:
        previous = np.array(math.nan)
        for _, values in in_high_precision(state, sites, function):
            if agree(previous, values):
                return values
            previous = values
    raise AccuracyError(
        f"{what} cannot be found to {tolerance:.0e}: the state is so nearly pure on these sites that the elements of "
        "its SPDM cancel. Use a steady state of fewer sites, so that higher precision is practical."
    )
