"""Nodes for frequency integrals of products of Green's functions."""

import math

import numpy as np

from lindflow._types import Array

_NODE_MULTIPLE = 32  # the kernels take this many frequencies at a time


def _layout(half_width: float, least: float, most: float, tolerance: float) -> tuple[float, float, float, int]:
    """The map ω(x) = step·x + stretch·sinh(growth·x), and how many integer-spaced x to take.

    The trapezoid rule errs by exp(−2π·depth) if the strip |Im x| < depth is free of poles. They lie at
    |Re ω| ≤ half_width and least/2 ≤ |Im ω| ≤ most/2. The stretch sets in just outside that range.
    """
    depth = (3 - math.log(tolerance)) / (2 * math.pi)
    growth = 1.35 / depth
    step = 0.45 * least / depth
    edge = half_width / step
    cutoff = (half_width + most) * max(tolerance, 1e-24) ** (-1 / 3)  # the integrands fall as 1/ω⁴
    stretch = 0.05 * least
    count = 2 * (edge + math.log(2 * cutoff / stretch) / growth)
    return step, growth, edge, _NODE_MULTIPLE * math.ceil(min(count, 1e18) / _NODE_MULTIPLE)


def frequency_count(half_width: float, least: float, most: float, tolerance: float) -> int:
    return _layout(half_width, least, most, tolerance)[3]


def frequency_grid(half_width: float, least: float, most: float, tolerance: float) -> tuple[Array, Array]:
    """Nodes and weights of ∫ dω/2π, for spectra within ±half_width and dampings between `least` and `most`."""
    step, growth, edge, count = _layout(half_width, least, most, tolerance)
    x = np.arange(count) - (count - 1) / 2
    rising = 0.025 * least * np.exp(growth * (x - edge))
    falling = rising[::-1]
    return step * x + (rising - falling), (step + growth * (rising + falling)) / (2 * math.pi)
