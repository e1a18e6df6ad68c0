"""The local moments y, from which dephasing feeds each site, as the potentials of a resistor network.

They solve y = b + Φ y. In terms of differences that is leak_i y_i + Σ_j Φ_ij (y_i − y_j) = b_i, and the leaks are
integrals of their own. So an error in Φ only multiplies a difference, and a long diffusive chain keeps its digits.
Gain makes leaks negative, and pairing conductances too.

The final integral is made by another quadrature than the network's, and is not cut off. So it shows what that missed.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs, dgetrf, dgetrs

from lindflow._equation.banded_moments import BandedMoments, Quadrature, Source
from lindflow._equation.estimates import Declined
from lindflow._equation.triplets import Triplets
from lindflow._kernels.banded.kirchhoff import fill_rows, flows
from lindflow._kernels.blas import blas_threads
from lindflow._kernels.lanes import WIDTH
from lindflow._kernels.resistors.star_mesh import exchange
from lindflow._types import EPS, Array

FLOOR = 1e-300  # of the largest source: what underflow may lose
_ROUGH = Quadrature(1e-2)  # for the sizes of terms
_LEAKY = 0.05  # a share of the particles that is lost before they scatter again
_THREADED_WORK = 3e9  # multiplications


def _inverse(bands: Array, leaks: Array) -> Callable[[Array], tuple[Array, int]]:
    """LAPACK factorises the transpose, whose columns add up to the leaks. So it swaps no rows, and tiny potentials
    keep their digits."""
    size, width = len(leaks), bands.shape[2] - WIDTH
    is_full = size < 2 * width
    rows = np.zeros((size, size if is_full else 3 * width + 1))
    fill_rows(bands, leaks, rows.ravel(), 0 if is_full else 2 * width, rows.shape[1] + is_full)
    # SciPy's threads would still be spinning when the next integral needs the cores.
    with blas_threads(1) if size * width**2 < _THREADED_WORK else nullcontext():
        if is_full:
            return partial(dgetrs, *dgetrf(rows.T, overwrite_a=True)[:2], trans=1)
        factors, swaps, _ = dgbtrf(rows.T, width, width, overwrite_ab=True)
    return partial(dgbtrs, factors, width, width, ipiv=swaps, trans=1)


class _Resistors:
    def __init__(self, bands: Array, leaks: Array) -> None:
        self.bands, self.leaks, self._inverse = bands, leaks, _inverse(bands, leaks)

    def _solved(self, currents: Array) -> tuple[Array, Array, Array]:
        values = self._inverse(currents)[0]
        inflows, sizes = flows(self.bands, values)
        return values, currents - self.leaks * values + inflows, sizes

    def solve(self, currents: Array) -> tuple[Array, Array, Array]:
        """The potentials; their residual before they are rounded; and the size of the flows at each node."""
        high, residual, sizes = self._solved(currents)
        low, residual, more = self._solved(residual)
        return high + low, np.abs(residual), sizes + more


class _Feedback:
    """Local moments have the shape (L, kinds), and follow the order of the band."""

    def __init__(self, moments: BandedMoments, tolerance: float, leaks: Array) -> None:
        """`leaks[k]` is 1 − Φ applied to a flat moment of the kind k."""
        kinds, size = leaks.shape[:2]
        bands = moments.returns(tolerance, moments.form.reach(tolerance))
        if kinds > 1:  # between the kinds on one site there is what the other sites leave of the leaks
            flat = np.tile(np.eye(kinds), size)
            within = -leaks - np.reshape([flows(bands, each)[0] for each in flat], leaks.shape)
            for low, high in zip(*np.triu_indices(kinds, 1)):
                bands[:, low::kinds, high - low - 1] = within[high, :, low], within[low, :, high]
        self._network = _Resistors(bands, leaks.sum(axis=0).ravel())
        self._kinds, self._is_signed = kinds, moments.form.parity < 0

    def solve(self, direct: Array) -> tuple[Array, Array, Array]:
        """y for the b `direct`; and for each site its residual, and the size of its flows."""
        values, residual, sizes = (each.reshape(direct.shape) for each in self._network.solve(direct.ravel()))
        return values, residual.sum(axis=1), sizes.sum(axis=1)

    def bound(self, errors: Array, leak_errors: Array, accuracy: float) -> Array:
        """The most that these errors in b can do to each site's moments. It also proves the equation stable.

        Φ keeps the moments of bosons positive, so a positive v with v − Φ v ≥ errors is a bound. Pairing of fermions
        turns particles into holes, and there |Φ| serves.
        """
        network = self._network
        if self._is_signed:
            sizes, reach = np.abs(network.bands), np.arange(len(errors))[::-1].clip(max=network.bands.shape[2])
            (both,), (net,) = (exchange(a, b, reach, np.ones((1, len(errors)))) for a, b in (sizes, network.bands))
            leaks = network.leaks - (both - net)
            if leaks.min() > _LEAKY + leak_errors.max():  # a flat v will do
                return np.full(len(errors), errors.max() / (leaks.min() - leak_errors.max()))
            network = _Resistors(sizes, leaks)
        target = np.zeros((len(errors), self._kinds))
        target[:, 0] = 2 * errors
        values, residual, sizes = (each.reshape(target.shape) for each in network.solve(target.ravel()))
        spread = np.linalg.norm(values[:, 1:], axis=1)
        unsure = residual.sum(axis=1) + accuracy * (sizes.sum(axis=1) + spread) + (leak_errors + EPS**2) * values[:, 0]
        if not (values[:, 0] > spread).all():
            raise Declined("the populations may grow")
        if not (unsure <= errors).all():
            raise Declined("some modes fill too slowly for double precision")
        return values[:, 0] + spread


class Scattered(NamedTuple):
    source: Source  # with the feedback
    elements: Array  # of ρ, where they were wanted
    errors: Array  # of each site's moments
    is_cut_short: bool  # whether the network has missed some of the feedback


def _local(moments: Array, kinds: int) -> Array:
    """n, Re M and Im M in the last axis, from ρ and M in the last but one."""
    normal, anomalous = np.moveaxis(moments, -2, 0)
    return np.stack([normal.real, anomalous.real, anomalous.imag][:kinds], axis=-1)


def _first_flights(moments: BandedMoments, source: Source, sizes: Array, tolerance: float) -> tuple[Array, ...]:
    """b and the leaks, and the sizes of the terms of each."""
    form, kinds, terms = moments.form, moments.kinds, source.normal
    sites, losses = form.order, form.damping.sizes(form.places) + 2 * form.pairing.sizes(form.places)
    rates, nothing = Triplets.diagonal(form.dephasing), Triplets.diagonal(np.zeros(0))
    # A leak is also what does not return. That cancels, but no more than large losses do, and its source is diagonal.
    is_lossy = bool((losses[: len(sites)] >= form.dephasing).all())
    flat = [Source(rates.times(-1)) if is_lossy else Source(form.damping, form.pairing.times(2j))]
    flat += [Source(nothing, rates), Source(nothing, rates.times(1j))]
    found = moments.elements([source, *flat[: kinds * form.network.is_dephased]], sites, sites, Quadrature(tolerance))
    direct, leaks = _local(found[0], kinds), _local(found[1:], kinds)
    leaks += np.diag([is_lossy, 1, 1])[: len(leaks), None, :kinds]
    noise, leak_sizes = np.abs(direct).sum(axis=1), np.abs(leaks[:1]).sum(axis=(0, 2)) + is_lossy
    may_cancel = form.parity or (sizes > 1.001 * terms.where(terms.rows == terms.columns).sizes(form.places)).any()
    if may_cancel or not is_lossy:
        bounds = [Source.bounding(sizes)] + [Source.bounding(losses)] * (not is_lossy)
        rough = np.abs(moments.elements(bounds, sites, sites, _ROUGH)[:, 0])
        noise, leak_sizes = np.maximum(noise, rough[0]), leak_sizes if is_lossy else np.maximum(leak_sizes, rough[1])
    return direct, leaks, noise, leak_sizes


def scattered(
    moments: BandedMoments, source: Source, sizes: Array, wanted: tuple[Array, Array], tolerance: float
) -> Scattered:
    """The steady state of a source that `sizes` bounds. The `wanted` pairs of places begin with the diagonal."""
    form, kinds, accuracy, feedback = moments.form, moments.kinds, moments.accuracy(tolerance), None
    local, leaks, noise, leak_sizes = _first_flights(moments, source, sizes, tolerance)
    sites, residual = form.order, np.zeros(len(local))
    if form.network.is_dephased:
        feedback = _Feedback(moments, tolerance, leaks)
        local, residual, flow_sizes = feedback.solve(local)
        noise += flow_sizes + leak_sizes * np.abs(local).sum(axis=1) + np.abs(local[:, 1:]).sum(axis=1)
        normal, real, imaginary = np.pad(local[form.position], ((0, 0), (0, 3 - kinds))).T
        source = source.with_scattering(form.dephasing, normal, real + 1j * imaginary)

    (found,), magnitudes = moments.elements([source], *wanted, Quadrature(tolerance, twin=True)), np.abs(local).sum(1)
    missed = np.abs(_local(found[:, sites], kinds) - local).sum(axis=1)
    missed = np.maximum(missed - accuracy * (noise + magnitudes), 0)
    # Where nothing flows the errors vanish, and a bound that is tight there could not be told from rounding.
    errors = residual + 2 * missed + accuracy * noise + 1e4 * EPS**2 * magnitudes + FLOOR
    errors = 2 * errors if feedback is None else feedback.bound(errors, accuracy * leak_sizes, accuracy)
    return Scattered(source, found[0], (errors + 2 * accuracy * magnitudes)[form.position], bool(missed.any()))
