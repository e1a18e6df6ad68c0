"""Populations as colours."""

from __future__ import annotations

from typing import Any

import numpy as np

from lindflow._types import Array
from lindflow.plot._canvas import Canvas

_MOST_BLOCKS = 800  # a column of a journal has about as many pixels
_DECADES_BELOW_PEAK = 3


def block_starts(count: int) -> Array:
    return np.arange(0, count, -(-count // _MOST_BLOCKS))


def block_maxima(values: Array) -> Array:
    """A table reduced to what can be printed. A mean would hide one bright site among a million."""
    for axis in (1, 0):
        values = np.maximum.reduceat(values, block_starts(values.shape[axis]), axis)
    return values


def population_style(drawing: Canvas, norm: Any, values: Array, typical_peak: float, **defaults: Any) -> dict[str, Any]:
    """The keywords of a colour plot. On a logarithmic scale, zero has the lowest colour."""
    from matplotlib import colormaps

    least, peak = values.min(), values.max()
    faintest = max(typical_peak, 1e-5 * peak) * 10.0**-_DECADES_BELOW_PEAK or 1e-3
    faintest = least if faintest < least < peak else faintest
    style = drawing.colour_style(norm, faintest, **({"vmax": peak} if peak else {"vmin": 0, "vmax": 1}) | defaults)
    colours = colormaps.get_cmap(style["cmap"])
    return style | {"cmap": colours.with_extremes(bad=colours(0.0))}
