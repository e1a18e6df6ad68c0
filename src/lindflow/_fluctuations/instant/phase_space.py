"""The characteristic function and the Husimi function of a Gaussian state of bosons."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lindflow._equation.state import State, require_state
from lindflow._errors import AccuracyError, ModelError
from lindflow._fluctuations.instant.blocks import Block, gaussian_exponent, real, settled
from lindflow._fluctuations.origins import may_hold
from lindflow._fluctuations.requirements import require_bosons, require_gaussian
from lindflow._model import checks
from lindflow._model.support import supported
from lindflow._model.terms import Term
from lindflow._types import Array

_VACUUM = {"normal": 0.0, "symmetric": 0.5, "antinormal": 1.0}
_INSTEAD = "Use lf.sample for draws from the Husimi function, or lf.moment for exact moments."


def _points(
    state: State, name: str, values: ArrayLike, sites: Sequence[int] | None, quantity: str
) -> tuple[Array, Array]:
    """The points with one coordinate per site on their last axis, and those sites."""
    system = require_state(state).system
    supported(system, "phase space", "A phase-space function")
    require_bosons(system, quantity)
    require_gaussian(state, f"its {quantity}", _INSTEAD)
    chosen = (
        np.arange(system.size) if sites is None else np.array(checks.site_indices("sites", sites, system.size), int)
    )
    if len(chosen) == 0 or (sites is not None and len(np.unique(chosen)) < len(chosen)):
        raise ModelError(f"sites must name one or more different sites, got {checks.shown(sites)}")
    points = checks.numbers(name, values, allow_complex=True)
    if len(chosen) == 1 and points.shape[-1:] != (1,):
        points = points[..., None]
    if points.shape[-1:] != chosen.shape:
        raise ModelError(
            f"{name} must have one entry per site ({len(chosen)}) on its last axis, got shape {points.shape}"
        )
    return points, chosen


def _factored(points: Array) -> tuple[Array, Array]:
    """Points of at most order one, and their powers of two. An overflow then gives infinity, and never a NaN."""
    largest = np.maximum(np.abs(points.real), np.abs(points.imag)).max(axis=-1, initial=1.0)
    scales = np.ldexp(0.5, np.frexp(largest)[1])
    return points / scales[..., None], scales


def characteristic_function(
    state: State, alpha: ArrayLike, order: str = "antinormal", *, sites: Sequence[int] | None = None
) -> Array:
    """`χ(α) = exp(−α†(ρ + c)α)`, the mean of the displacement operator `exp(a†α − α†a)` in a chosen ordering.

    With a pump or pairing, ρ and `M = ⟨aa⟩` are the connected moments, and ln χ gains `Re α†Mα* + 2i Im ⟨a⟩†α`.

    Args:
        state: A Gaussian state of bosons.
        alpha: Complex, shape (..., L). Only the sites where it is not zero cost anything.
        order: `"antinormal"` (c = 1, as in the paper), `"symmetric"` (c = ½) or `"normal"` (c = 0).
        sites: The sites that the last axis of `alpha` stands for, if not all.

    Returns:
        Shape (...); real without a pump, and 0 where it underflows. In a unique steady state ln χ is right to 1e-8 of
        1 + |ln χ|. For `run[k]` or with dark modes, χ is that of the state's ρ, with its errors.

    Raises:
        AccuracyError: If the elements of ρ cancel, and the system is too large for higher precision.

    Examples:
        >>> state = lf.steady_state(lf.chain(3))
        >>> print(np.log(lf.characteristic_function(state, [1, 0, 0])))
        -1.75
    """
    vacuum = _VACUUM[checks.choice("order", order, _VACUUM)]
    points, chosen = _points(state, "alpha", alpha, sites, "characteristic function of complex arguments")
    used = np.flatnonzero(points.reshape(-1, len(chosen)).any(axis=0))
    points = points[..., used]
    is_displaced = may_hold(state, Term.PUMP)
    if len(used) == 0:
        return np.ones(points.shape[:-1], complex if is_displaced else float)[()]
    directions, scales = _factored(points)

    def exponent(block: Block) -> Array:
        """The real and the imaginary part of −ln χ."""
        weighted = directions.conj() @ block.filled + vacuum * directions.conj()
        if block.anomalous is not None:
            weighted = weighted - directions @ block.anomalous.conj()
        decay = real((weighted * directions).sum(axis=-1)) * scales * scales
        turn = 0 * scales if block.amplitudes is None else real(directions @ (block.amplitudes.conj() * 2j)) * scales
        return np.array([decay, turn])

    decay, turn = settled(state, chosen[used], exponent, "The characteristic function", floor=1.0)
    if not may_hold(state, Term.PAIRING):
        decay = decay.clip(0)
    elif np.min(decay) < -math.log(np.finfo(float).max):
        raise AccuracyError(f"χ = exp({-np.min(decay):.6g}) is too large for a double. Use order='symmetric'.")
    if not is_displaced:
        return np.exp(-decay)
    if not np.isfinite(turn := np.where(np.exp(-decay) > 0, turn, 0.0)).all():
        raise AccuracyError("The phase of χ is too large for a double.")
    return np.exp(-decay - 1j * turn)


def husimi(state: State, amplitudes: ArrayLike, sites: Sequence[int] | None = None, *, log: bool = False) -> Array:
    """`Q(a) = exp(−a† M⁻¹ a) / (πⁿ det M)` with `M = ρ + 1`: a density over the real and imaginary parts of a.

    A pump centres it on `state.amplitudes`, and pairing squeezes it: in general it is the normal law with the moments
    of antinormal order.

    Args:
        state: A Gaussian state of bosons.
        amplitudes: Complex, shape (..., n). For one site the last axis may be left out.
        sites: The n sites of a marginal; all L by default.
        log: Return ln Q. With many sites Q itself is too small for a double.

    Returns:
        Shape (...). In a unique steady state ln Q is right to 1e-8 of 1 + |ln Q|. For `run[k]` or with dark modes, Q is
        that of the state's ρ, with its errors.

    Raises:
        AccuracyError: If Q underflows and `log` is not set. Or if the elements of ρ cancel, and the system is too
            large for higher precision.

    Examples:
        >>> state = lf.steady_state(lf.chain(3))
        >>> print(round(np.pi * lf.husimi(state, [0], sites=[1]), 6))
        0.666667
    """
    points, chosen = _points(state, "amplitudes", amplitudes, sites, "Husimi function")
    directions, scales = _factored(points.reshape(-1, len(chosen)))

    def exponent(block: Block) -> Array:
        offsets = directions if block.amplitudes is None else directions - block.amplitudes / scales[:, None]
        if block.anomalous is None:
            distances, volume = gaussian_exponent(block.vacant, offsets)
        else:
            covariance = np.block([[block.vacant, block.anomalous], [block.anomalous.conj(), block.vacant.T]])
            distances, volume = gaussian_exponent(covariance, np.hstack([offsets, offsets.conj()]))
            distances, volume = distances / 2, volume / 2
        return distances * scales * scales + volume + len(chosen) * math.log(math.pi)

    logarithm = -settled(state, chosen, exponent, "The Husimi function", floor=1.0).reshape(points.shape[:-1])[()]
    if not log and np.min(logarithm, initial=0.0) < math.log(np.finfo(float).tiny):
        raise AccuracyError(
            f"Q = exp({np.min(logarithm):.6g}) is too small for a double. Pass log=True for its logarithm."
        )
    return logarithm if log else np.exp(logarithm)
