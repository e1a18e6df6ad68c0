"""Two-time correlations: against the delay, or against the frequency."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._types import Array
from lindflow.plot import _scales
from lindflow.plot._canvas import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _curve(name: str, grid: ArrayLike, values: ArrayLike, allow_complex: bool) -> tuple[Array, Array]:
    places, heights = (
        checks.numbers(name, grid).ravel(),
        checks.numbers("values", values, allow_complex=allow_complex).ravel(),
    )
    if len(places) != len(heights):
        raise ModelError(f"values must have as many entries as {name}, {len(places)}, got {len(heights)}")
    order = np.argsort(places)
    return places[order], heights[order]


def emission(
    omega: ArrayLike,
    values: ArrayLike,
    ax: Axes | None = None,
    *,
    xscale: str | None = None,
    yscale: str | None = None,
    **style: Any,
) -> Axes:
    """A spectrum from `emission_spectrum`. Further keywords go to `Axes.plot`."""
    frequencies, heights = _curve("omega", omega, values, False)
    with canvas(ax, (r"frequency $\omega$", r"emission $S(\omega)$"), (xscale, yscale), style) as drawing:
        drawing.ax.plot(frequencies, heights, **drawing.line_style())
        drawing.scale("x", _scales.of_grid(frequencies), frequencies)
    return drawing.ax


def coherence(
    times: ArrayLike,
    values: ArrayLike,
    ax: Axes | None = None,
    *,
    xscale: str | None = None,
    yscale: str | None = None,
    **style: Any,
) -> Axes:
    """The modulus of what `coherence` gave, over its real part as a faint line. Further keywords go to `Axes.plot`."""
    delays, heights = _curve("times", times, values, True)
    with canvas(ax, ("delay $t$", "coherence"), (xscale, yscale), style) as drawing:
        (curve,) = drawing.ax.plot(delays, np.abs(heights), **drawing.line_style())
        if yscale != "log":
            drawing.ax.plot(delays, heights.real, color=curve.get_color(), alpha=0.4, linewidth=0.6)
        drawing.scale("x", _scales.of_grid(delays), delays)
    return drawing.ax
