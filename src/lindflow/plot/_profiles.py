"""One number for each site, each mode, or each energy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lindflow._equation.state import State, require_state
from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow.plot._canvas import MOST_MARKERS, MOST_VECTOR_POINTS, canvas
from lindflow.plot._scales import Scale, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lindflow._dynamics.spectrum import Spectrum


def one_state(state: Any) -> State:
    if hasattr(state, "times"):
        raise ModelError(
            "state must be one state, and this is a whole run. Take one of its times, as in run[-1] for the last; "
            "plot.evolution(run) draws them all."
        )
    return require_state(state)


def populations(
    state: State, ax: Axes | None = None, *, xscale: str | None = None, yscale: str | None = None, **style: Any
) -> Axes:
    """The population of each site, in a steady state or in `run[k]`. Further keywords go to `Axes.plot`."""
    values = one_state(state).populations
    with canvas(ax, ("site", "population"), (xscale, yscale), style) as drawing:
        marker = "o" if len(values) <= MOST_MARKERS else ""
        drawing.ax.plot(values, **drawing.line_style(marker=marker, markersize=3))
        whole_ticks(drawing.ax.xaxis)
    return drawing.ax


def spectrum(
    spectrum: Spectrum, ax: Axes | None = None, *, xscale: str | None = None, yscale: str | None = None, **style: Any
) -> Axes:
    """Each mode's decay rate against its energy. Further keywords go to `Axes.plot`.

    Rates that span many decades get a logarithmic scale. Modes that grow lie below a line at zero.
    """
    if not hasattr(spectrum, "decay_rates"):
        raise ModelError(f"spectrum must come from lf.spectrum, got a {type(spectrum).__name__}")
    rates = spectrum.decay_rates
    with canvas(ax, (r"energy Re $E$", r"decay rate $-2\,$Im $E$"), (xscale, yscale), style) as drawing:
        ax, is_crowded = drawing.ax, len(rates) > MOST_VECTOR_POINTS
        size = 3 if len(rates) <= 4 * MOST_MARKERS else 1
        ax.plot(
            spectrum.energies.real,
            rates,
            **drawing.line_style(linestyle="", marker="o", markersize=size, rasterized=is_crowded),
        )
        is_wide = rates.any() and abs(rates).max() > 1e3 * abs(rates[rates != 0]).min()
        drawing.scale("y", Scale.logarithmic(rates) if is_wide else Scale(), rates)
        if rates.min() < 0:
            ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
        if ax.get_yscale() == "linear":
            ax.update_datalim([(0, 0)], updatex=False)
            ax.autoscale_view()
    return ax


def transmission(
    energy: ArrayLike,
    values: ArrayLike,
    ax: Axes | None = None,
    *,
    xscale: str | None = None,
    yscale: str | None = None,
    **style: Any,
) -> Axes:
    """A transmission from `lf.transmission` against the energy. Further keywords go to `Axes.plot`.

    One that is mostly far below its peaks, as in tunnelling, gets a logarithmic scale.
    """
    energies, heights = np.atleast_1d(checks.numbers("energy", energy), checks.numbers("values", values))
    if energies.ndim > 1 or energies.shape != heights.shape:
        raise ModelError(f"energy and values must be lists of one length, got {energies.shape} and {heights.shape}")
    with canvas(ax, (r"energy $\omega$", r"transmission $T(\omega)$"), (xscale, yscale), style) as drawing:
        drawing.ax.plot(energies, heights, **drawing.line_style())
        is_wide = (heights > 0).any() and heights.max() > 1e3 * np.quantile(heights[heights > 0], 0.25)
        drawing.scale("y", Scale.logarithmic(heights[heights > 0]) if is_wide else Scale(), heights)
    return drawing.ax
