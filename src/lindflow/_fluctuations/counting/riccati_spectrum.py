"""The generating function without dephasing, from the eigenvalues of the Riccati equation's Hamiltonian matrix.

That matrix is iH on two copies of the network, joined in each channel by a 2 × 2 block. Its eigenvalues are mirror
images in the imaginary axis, and θ = ε (tr Γ − Σ|Re λ|) / 2. Choosing the stable half in this way cannot end on a wrong
branch. For bosons the domain ends where an eigenvalue reaches the axis.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lindflow._equation.estimates import Estimate
from lindflow._fluctuations.counting.counted_baths import Counted
from lindflow._model.network import Network
from lindflow._types import EPS, Array

UNKNOWN = Estimate(0.0, math.inf)


def _matrix(hamiltonian: Array, baths: Counted, counted: Array, growth: Any, shrinkage: Any, near_zero: bool) -> Array:
    """`growth` is eˢ − 1 and `shrinkage` e⁻ˢ − 1 if `near_zero`; otherwise they are eˢ and e⁻ˢ.

    The two forms are similar matrices. The first avoids cancellation at large occupations, the second at large |s|.
    """
    sign, gain, loss = baths.sign, baths.gain, baths.loss
    if near_zero:
        diagonal = gain * counted * (growth * sign) - baths.rates / 2
        upper = (baths.rates * (shrinkage * sign) - gain * (growth * shrinkage)) * counted
        lower = gain + gain * counted * growth
    else:
        diagonal = (loss + gain * sign) / -2
        upper, lower = loss * np.where(counted, shrinkage, 1) * sign, gain * np.where(counted, growth, 1)
    largest = [max(float(abs(value)) for value in part) for part in (upper, lower)]
    balance = 2.0 ** round((math.log2(largest[1]) - math.log2(largest[0])) / 2) if all(largest) else 1.0
    own, above, below = (baths.matrix(each, len(hamiltonian)) for each in (diagonal, upper * balance, lower / -balance))
    return np.block([[hamiltonian * 1j + own, above], [below, hamiltonian * 1j - own]])


def may_diverge(baths: Counted, counted: Array, s: float) -> bool:
    """False where even perfect transmission leaves θ finite, so that modes too near the axis to tell do not matter."""
    if baths.sign < 0:
        return False
    with np.errstate(divide="ignore", invalid="ignore"):
        edges = np.log1p(baths.rates / baths.gain)
    return not (np.where(counted, s, -s) < edges).all()


def _is_on_axis(real_parts: Array, distances: Array, noise: Array) -> bool | None:
    """Whether some eigenvalue is its own mirror image. None if a pair is too close to the axis to tell."""
    near = np.abs(real_parts) <= noise
    if (near & (distances > 100 * noise)).any():
        return True
    return None if near.any() else False


def _nearest(differences: Array) -> Array:
    return (np.abs(differences) + np.diag(np.full(len(differences), np.inf))).min(axis=1)


def least_error(network: Network) -> float:
    """That `in_doubles` can claim."""
    return 4 * EPS * float(network.hopping_sums.max()) * math.sqrt(2 * network.size)


@np.errstate(all="ignore")
def in_doubles(network: Network, baths: Counted, counted: Array, s: float) -> Estimate:
    """θ(s), where `counted` is 1 for the baths whose jumps count and 0 for the rest."""
    exponential = math.expm1 if abs(s) < 1 else math.exp
    matrix = _matrix(network.centred(), baths, counted, exponential(s), exponential(-s), abs(s) < 1)
    norm, traces = np.abs(matrix).sum(axis=1).max(), (baths.rates * baths.norms()).real
    if baths.rows is not None:  # the channels may cancel in an element
        norm += baths.unsigned().matrix(np.abs(baths.rates) + baths.gain, network.size).sum(axis=1).max()
    try:
        values, vectors = np.linalg.eig(matrix)
        noise = 4 * EPS * norm * np.linalg.norm(np.linalg.inv(vectors), axis=1)
    except np.linalg.LinAlgError:
        return UNKNOWN
    if may_diverge(baths, counted, s):
        on_axis = _is_on_axis(values.real, _nearest(values[:, None] - values), noise)
        if on_axis is not False:
            return Estimate(math.inf, 0.0) if on_axis else UNKNOWN
    return Estimate(baths.sign * math.fsum([*traces, *-np.abs(values.real)]) / 2, float(np.linalg.norm(noise)))


def in_high_precision(network: Network, baths: Counted, counted: Array, s: float) -> Iterator[Estimate]:
    """The same at rising precision."""
    import flint

    from lindflow._kernels.precision import multiprecision
    from lindflow._kernels.precision.integer_algebra import precision

    previous = math.nan
    for bits in multiprecision.rising_precisions(2 * network.size):
        with precision(bits):
            wide = baths.widened()
            hamiltonian = multiprecision.widened(network.dense())
            matrix = _matrix(hamiltonian, wide, counted, flint.acb(s).exp(), flint.acb(-s).exp(), near_zero=False)
            values = multiprecision.eigenvalues(matrix)
            value = (
                baths.sign * float((wide.rates * wide.norms()).sum().real - sum(abs(each.real) for each in values)) / 2
            )
            if may_diverge(baths, counted, s):
                noise = np.full(
                    len(values), 2.0 ** -min(bits // 2, 1000) * np.abs(multiprecision.rounded(matrix)).max()
                )
                distances = _nearest(multiprecision.rounded(values[:, None] - values))
                on_axis = _is_on_axis(multiprecision.rounded(values).real, distances, noise)
                value = math.nan if on_axis is None else math.inf if on_axis else value
        if value == math.inf:
            yield Estimate(value, 0.0)
        elif math.isfinite(value + previous):
            yield Estimate(value, abs(value - previous))
        previous = value
