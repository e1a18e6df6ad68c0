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


def _rounded(network: Network, baths: Counted, counted: Array, s: float) -> tuple[Array, float]:
    """The matrix, and the perturbation that rounding amounts to."""
    exponential = math.expm1 if abs(s) < 1 else math.exp
    matrix = _matrix(network.centred(), baths, counted, exponential(s), exponential(-s), abs(s) < 1)
    norm = np.abs(matrix).sum(axis=1).max()
    if baths.rows is not None:  # the channels may cancel in an element
        norm += baths.unsigned().matrix(np.abs(baths.rates) + baths.gain, network.size).sum(axis=1).max()
    return matrix, float(4 * EPS * norm)


def _theta(baths: Counted, eigenvalues: Array) -> float:
    return baths.sign * math.fsum([*(baths.rates * baths.norms()).real, *-np.abs(eigenvalues.real)]) / 2


@np.errstate(all="ignore")
def in_doubles(network: Network, baths: Counted, counted: Array, s: float) -> Estimate:
    """θ(s), where `counted` is 1 for the baths whose jumps count and 0 for the rest."""
    matrix, rounding = _rounded(network, baths, counted, s)
    try:
        values, vectors = np.linalg.eig(matrix)
        noise = rounding * np.linalg.norm(np.linalg.inv(vectors), axis=1)
    except np.linalg.LinAlgError:
        return UNKNOWN
    if may_diverge(baths, counted, s):
        on_axis = _is_on_axis(values.real, _nearest(values[:, None] - values), noise)
        if on_axis is not False:
            return Estimate(math.inf, 0.0) if on_axis else UNKNOWN
    return Estimate(_theta(baths, values), float(np.linalg.norm(noise)))


def _has_crossed(matrix: Array, values: Array, rounding: float) -> bool:
    """With its halves swapped, matrix − iω is Hermitian. Its signature changes at each eigenvalue iω on the axis."""
    size, crossings = len(matrix) // 2, np.sort(values.imag[np.abs(values.real) < 1e6 * rounding])
    for gap in np.argsort(-np.diff(crossings))[:3]:
        upper, lower = np.vsplit(matrix - 1j * crossings[gap : gap + 2].mean() * np.eye(2 * size), 2)
        levels = np.linalg.eigvalsh(np.vstack([-lower, upper]))
        if max(levels[size - 1], -levels[size]) > 10 * rounding:
            return True
    return False


@np.errstate(all="ignore")
def by_halves(network: Network, baths: Counted, counted: Array, s: float) -> Estimate:
    """For nearly parallel modes. Rounding moves each eigenvalue far then, but not the sum over a half plane."""
    from scipy.linalg import schur
    from scipy.linalg.lapack import ztrsyl

    (matrix, rounding), size = _rounded(network, baths, counted, s), network.size
    try:
        triangle, _, stable = schur(matrix, "complex", sort="lhp", check_finite=False)
        if baths.sign > 0 and _has_crossed(matrix, triangle.diagonal(), rounding):
            return Estimate(math.inf, 0.0)
    except np.linalg.LinAlgError:
        return UNKNOWN

    def norm(*equation: Array, **options: Any) -> float:
        solution, scale, _ = ztrsyl(*equation, **options)
        return float(np.linalg.norm(solution) / scale)

    halves = triangle[:size, :size], triangle[size:, size:]
    projector = math.hypot(math.sqrt(size), norm(*halves, triangle[:size, size:], isgn=-1))
    resolvent = 2 * projector * sum(norm(half, half, np.eye(size), tranb="C") for half in halves)  # on the axis
    if stable != size or not rounding * resolvent < 0.1:
        return UNKNOWN
    return Estimate(_theta(baths, triangle.diagonal()), 2 * rounding * projector)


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
