"""Entropies and negativities from a block's occupations.

In doubles each comes with a bound on its error. With FLINT numbers it has none, and two precisions are compared.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lindflow._equation.estimates import Estimate
from lindflow._equation.state import Connected
from lindflow._fluctuations.information.roots import Roots
from lindflow._fluctuations.instant.blocks import Block, determinant
from lindflow._types import EPS, Array

_TINY = 1e-305  # its inverse must not overflow


class Reduced(NamedTuple):
    """A state on some sites."""

    block: Block
    errors: Block | None  # of each element; None with FLINT numbers
    roots: Roots | None = None
    moments: Connected | None = None  # the same with more digits

    def on(self, places: Array) -> "Reduced":
        roots = self.roots and self.roots._replace(factors=[factor[places] for factor in self.roots.factors])
        return Reduced(self.block.on(places), self.errors and self.errors.on(places), roots)

    def uncertainty(self, matrix: Array) -> float:
        """The norm of the error of this matrix of its moments, with that of a factorisation."""
        assert self.errors is not None
        size = len(matrix)
        errors = (self.errors if size == len(self.errors.filled) else self.errors.doubled()).filled
        given = min(errors.sum(axis=0).max(), 2 * math.sqrt(size) * errors.max())
        return float(given + 2 * EPS * math.sqrt(size) * abs(matrix).max())


def _wide_eigenvalues(matrix: Array) -> Array:
    """Their real parts, rising."""
    from lindflow._kernels.precision.multiprecision import eigenvalues

    return np.array(sorted(value.real for value in eigenvalues(matrix)), object)


def _symplectic(reduced: Reduced, signs: Array) -> tuple[Array, Any]:
    """The occupations of the normal modes of paired bosons, and their errors. A sign of −1 transposes its site."""
    count, metric = len(signs), np.append(signs, -signs)
    covariance = reduced.block.doubled().filled + np.diag(np.repeat([0.5, -0.5], count))
    if reduced.errors is None:
        return _wide_eigenvalues(covariance * metric)[count:] - 0.5, None
    variances, axes = np.linalg.eigh(covariance)
    if (blur := reduced.uncertainty(covariance) + 2 * EPS * variances[-1]) >= variances[0] / 2:
        return np.zeros(count), np.full(count, 1e300)
    root = axes * np.sqrt(variances)
    values = np.linalg.eigvalsh((root.conj().T * metric) @ root)[count:]
    return values - 0.5, values * blur / variances[0] + 2 * EPS * values[-1]  # they rise with the covariance


def _squares(factor: Array, roots: Roots) -> tuple[Array, Array]:
    """The eigenvalues of factor factor†, falling, and their errors."""
    values, errors = np.zeros((2, len(factor)))
    if not roots.error:
        factor = factor[:, factor.any(axis=0)]
    if factor.size:
        found = np.linalg.svd(factor, compute_uv=False)
        blur = roots.error + 2 * EPS * found[0]
        values[: len(found)], errors[: len(found)] = found**2, blur * (2 * found + blur)
    return values, errors + roots.blur


def _occupations(reduced: Reduced) -> tuple[Array, Any]:
    """Of the normal modes, and their errors. For fermions each is the lesser of n and 1 − n."""
    block, roots = reduced.block, reduced.roots
    if roots is not None:
        values, errors = _squares(roots.factors[0], roots)
        if block.sign > 0:
            return values, errors
        holes, hole_errors = (each[::-1] for each in _squares(roots.factors[1], roots))
        return np.minimum(values, holes), np.where(values < holes, errors, hole_errors)
    if block.anomalous is not None and block.sign > 0:
        return _symplectic(reduced, np.ones(len(block.filled)))
    whole = block if block.anomalous is None else block.doubled()
    is_fuller = block.sign < 0 and complex(whole.filled.trace()).real > len(whole.filled) / 2
    matrix = whole.vacant if is_fuller else whole.filled
    values = (_wide_eigenvalues if reduced.errors is None else np.linalg.eigvalsh)(matrix)[: len(block.filled)]
    lesser = np.where(values < 0.5, values, 1 - values) if block.sign < 0 else values
    return lesser, None if reduced.errors is None else reduced.uncertainty(matrix)


def _of_modes(occupations: Array, sign: int, order: float) -> Any:
    """The entropy of independent modes, as a sum of positive terms that is smooth in the order."""
    n = occupations[occupations > (0 if occupations.dtype == object else _TINY)]
    least, energies = np.log1p(n * sign) * sign, np.log1p(1 / n) if sign > 0 else np.log1p(-n) - np.log(n)
    if order == 1:
        return (least + n * energies).sum()
    if order == math.inf:
        return least.sum()
    return (least + np.log1p(np.expm1(energies * (1 - order)) * n * -sign) * sign / (order - 1)).sum()


def entropy_of(reduced: Reduced, order: float) -> Estimate:
    (occupations, errors), sign = _occupations(reduced), reduced.block.sign
    if errors is None:  # noise of either sign must show, or two precisions could agree on 0
        return Estimate(_of_modes(abs(occupations), sign, order), 0.0)
    value = _of_modes(occupations, sign, order)
    ceiling = 0.5 if sign < 0 else math.inf
    low, high = (_of_modes(np.minimum(occupations + side * errors, ceiling), sign, order) for side in (-1, 1))
    return Estimate(value, max(high - value, value - low) + 4 * EPS * value / min(order, 1))


def mutual_information_of(reduced: Reduced, count: int, order: float) -> Estimate:
    """Between the first `count` sites and the others."""
    parts = np.split(np.arange(len(reduced.block.filled)), [count])
    first, second, both = (entropy_of(each, order) for each in (*map(reduced.on, parts), reduced))
    return Estimate(first.value + second.value - both.value, first.error + second.error + both.error)


def _fermion_negativity(reduced: Reduced, inside: Array) -> Estimate:
    """The time-reversed state has a complex matrix P in place of ρ, and Q = 1 − P.

    With [P, Q] = R [C, S] for orthonormal rows, its trace norm is |det R| Π (c_k + s_k), over the singular values of C
    and S. The usual formula takes the roots of their squares, which halves the digits of a nearly pure state.
    """
    block, copies = (reduced.block, 1) if reduced.block.anomalous is None else (reduced.block.doubled(), 2)
    inside = np.tile(inside, copies)
    within, across = inside[:, None] & inside, inside[:, None] != inside
    particles = np.where(across, block.filled * 1j, np.where(within, block.vacant, block.filled))
    holes = np.where(across, block.filled * -1j, np.where(within, block.filled, block.vacant))
    if reduced.errors is None:
        import flint

        from lindflow._fluctuations.wide_states import product

        own, other = (product(each, each.conj().T) for each in (particles, holes))
        ratio = flint.acb_mat((own + other).tolist()).solve(flint.acb_mat(own.tolist()), algorithm="approx")
        squares = _wide_eigenvalues(np.array(ratio.tolist()))
        sums = np.sqrt(abs(squares)) + np.sqrt(abs(1 - squares))
        return Estimate((np.log(sums).sum() + determinant(own + other).real.log() / 2) / copies, 0.0)
    orthonormal, triangle = np.linalg.qr(np.hstack([particles, holes]).conj().T)
    cosines, sines = (np.linalg.svd(half, compute_uv=False) for half in np.split(orthonormal, 2))
    value = np.log((cosines + sines[::-1]) * abs(triangle.diagonal())).sum()
    return Estimate(value / copies, 2 * len(inside) * (reduced.uncertainty(block.filled) + 4 * EPS) / copies)


def negativity_of(reduced: Reduced, count: int) -> Estimate:
    """Between the first `count` sites and the others."""
    inside = np.arange(len(reduced.block.filled)) < count
    if reduced.block.sign < 0:
        return _fermion_negativity(reduced, inside)
    occupations, errors = _symplectic(reduced, np.where(inside, -1.0, 1.0))

    def below_the_vacuum(values: Array) -> Any:
        return -np.log1p(2 * values[values < 0]).sum()

    value = below_the_vacuum(occupations)
    return Estimate(value, 0.0 if errors is None else below_the_vacuum(np.maximum(occupations - errors, -0.5)) - value)
