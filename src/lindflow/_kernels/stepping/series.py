"""The Chebyshev series of exp(A t), for an A whose numerical range lies in a rectangle of the left half-plane.

With M = (A + shift) / focus, exp(A t) x = Σ c_k P_k, where P_0 = x, P_1 = M x and P_k+1 = 2M P_k + P_k−1.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lindflow._types import Array, Matrix

_GROWTH = 5.0  # e-folds by which terms may exceed their sum
_HELD_TERMS = 12


class Ellipse(NamedTuple):
    """Encloses the rectangle. P_k grows as radius^k at most."""

    shift: float
    focus: float
    radius: float
    longest_step: float

    @classmethod
    def around(cls, frequency: float, decay: float, reach: float, growth: float = _GROWTH) -> "Ellipse":
        """For frequencies up to ±frequency and rates from 0 to decay. A step turns a phase by `reach` at most."""
        shift = decay / 2
        focus = (1.1 if decay else 1.01) * max(frequency, decay)
        corner = complex(frequency, shift) / focus
        radius = abs(corner + 1j * (1 - corner**2) ** 0.5)
        overshoot = focus * (radius - 1 / radius) / 2 - shift
        return cls(shift, focus, radius, min(reach / focus, growth / max(overshoot, 1e-3 * focus)))

    def terms(self, step: Any, tolerance: float) -> Any:
        """Roughly how many a step takes."""
        phase, digits = self.radius * self.focus * step, -math.log10(tolerance)
        return phase + 0.6 * digits * phase ** (1 / 3) + 0.3 * digits

    def coefficients(self, steps: Any, tolerance: float) -> Array:
        """c_k = 2 J_k(focus·t) exp(−shift·t), with a last axis for k, for one step t or an array of them.

        Miller's backward recurrence keeps the digits of the tiny ones, which multiply the largest terms.
        """
        phases = self.focus * steps
        ratio, ratios = 0 * phases, []
        for order in range(int(1.5 * self.radius * np.max(phases)) + 45, 0, -1):
            ratio = phases / (2 * order - phases * ratio + 1e-150)
            ratios.append(ratio)
        values = 2 * np.cumprod([np.ones_like(phases), *ratios[::-1]], axis=0)
        values[0] = 1
        values *= np.exp(-self.shift * steps) / values[::2].sum(axis=0)
        with np.errstate(divide="ignore"):
            sizes = np.log(np.abs(values).reshape(len(values), -1).max(axis=1))
        matters = sizes + np.arange(len(values)) * math.log(self.radius) > math.log(tolerance)
        return np.ascontiguousarray(values[: np.flatnonzero(matters)[-1] + 2].T)


def summed(doubled: Matrix, vectors: Array, wanted: list[tuple[Array, Array | slice]]) -> list[Array]:
    """Σ c_k P_k[rows] for each pair (c, rows), with shape (steps, rows, vectors). `doubled` is 2M.

    All steps share the terms, of which a few at a time are added up by a real matrix product.
    """
    count = wanted[0][0].shape[1]
    held = np.empty((min(count, _HELD_TERMS), *vectors.shape), complex)
    sums: list[Any] = [0.0] * len(wanted)
    held[0], held[1] = vectors, doubled @ vectors / 2
    for first in range(0, count, len(held)):
        filled = min(len(held), count - first)
        for k in range(0 if first else 2, filled):
            np.add(doubled @ held[k - 1], held[k - 2], out=held[k])
        for index, (coefficients, rows) in enumerate(wanted):
            terms = np.ascontiguousarray(held[:filled, rows]).reshape(filled, -1).view(float)
            sums[index] += coefficients[:, first : first + filled] @ terms
    return [
        total.view(complex).reshape(len(total), total.shape[1] // (2 * vectors.shape[1]), vectors.shape[1])
        for total in sums
    ]
