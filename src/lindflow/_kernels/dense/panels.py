"""Adaptive integrals over all frequencies, for many integrands that are made of the same costly samples.

SciPy's integrators sample afresh for each integrand, and miss resonances that they are not told about.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from lindflow._types import EPS, Array

_NODES, _WEIGHTS = legendre.leggauss(20)
# From the values at the nodes to the last Legendre coefficients, which bound what the rule leaves out.
_TO_TAIL = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))[-2:].T
_CLEARANCE = 1.5  # of a pole from a panel's middle, in half-widths
_MOST_NUMBERS = 4e7


class Sampled(NamedTuple):
    """An integrand at the nodes, with a row for each panel."""

    values: Array
    noise: Array  # absolute
    is_doubtful: Array | bool = False  # panels that must be split, whatever they add to the error


class Panels:
    """Gauss-Legendre panels that are split wherever an integrand asks for it, and stay so for the next.

    `sample` maps n frequencies to an array (n, features). The poles lie off the real axis, and include every narrow
    one. Integrands must fall at least as 1/ω².
    """

    def __init__(self, sample: Callable[[Array], Array], poles: Array, reach: float) -> None:
        from scipy.spatial import KDTree

        self._sample, self._reach = sample, 2.0 ** math.ceil(math.log2(max(reach, 2 * np.abs(poles).max(initial=0.0))))
        tree = KDTree(np.column_stack([poles.real, poles.imag]))
        # Beyond ±reach, the variable x runs to ±2·reach and stands for ω = ±reach² / (2·reach − |x|).
        middles, half = self._reach * np.array([-1.5, -0.5, 0.5, 1.5]), self._reach / 2
        found = []
        while len(middles):
            is_clear = tree.query(np.column_stack([middles, 0 * middles]))[0] >= _CLEARANCE * half
            found.append(np.column_stack([middles[is_clear], np.full(is_clear.sum(), half)]))
            middles, half = (middles[~is_clear, None] + [-half / 2, half / 2]).ravel(), half / 2
        self._panels = np.concatenate(found)
        self._samples, self._measures = self._sampled(self._panels)

    def _sampled(self, panels: Array) -> tuple[Array, Array]:
        """The samples, and dω/2π for each unit of the rule's own variable."""
        middles, halves = panels.T[:, :, None]
        x = middles + halves * _NODES
        stretch = self._reach / np.minimum(
            2 * self._reach - np.abs(middles) - np.sign(middles) * halves * _NODES, self._reach
        )
        omega = np.where(np.abs(x) <= self._reach, x, np.sign(x) * self._reach * stretch)
        return self._sample(omega.ravel()).reshape(*x.shape, -1), halves * stretch**2 / (2 * math.pi)

    def _split(self, chosen: Array) -> None:
        middles, halves = self._panels[chosen].T
        children = np.column_stack([np.append(middles - halves / 2, middles + halves / 2), np.tile(halves / 2, 2)])
        kept, added = (self._panels, self._samples, self._measures), (children, *self._sampled(children))
        self._panels, self._samples, self._measures = (
            np.concatenate([old[~chosen], new]) for old, new in zip(kept, added)
        )

    def integral(self, integrand: Callable[[Array], Sampled], rtol: float) -> tuple[float, float]:
        """∫ dω/2π, and its error, which is infinite if a doubt remains. `integrand` gets (panels, nodes, features)."""

        def measured(first: int) -> Array:
            values, noise, is_doubtful = integrand(self._samples[first:])
            values, noise = values * self._measures[first:], noise * self._measures[first:]
            columns = values @ _WEIGHTS, np.abs(values @ _TO_TAIL).sum(axis=1), noise @ _WEIGHTS, is_doubtful
            return np.array(np.broadcast_arrays(*columns))

        rows = measured(0)
        while True:
            parts, tails, noise, doubts = rows
            allowed = max(rtol * abs(parts.sum()), noise.sum())
            chosen = (doubts > 0) | ((tails.sum() > allowed) & (tails > np.maximum(2 * noise, allowed / len(tails))))
            chosen &= self._panels[:, 1] > 16 * EPS * np.maximum(np.abs(self._panels[:, 0]), EPS * self._reach)
            if not chosen.any() or self._samples.size + chosen.sum() * self._samples[0].size > _MOST_NUMBERS:
                error = float(tails.sum() + noise.sum())
                return float(parts.sum()), error if math.isfinite(error) and not doubts.any() else math.inf
            self._split(chosen)
            rows = np.hstack([rows[:, ~chosen], measured(int((~chosen).sum()))])
