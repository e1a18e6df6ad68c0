"""A run: populations against site and time, or currents against time."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from lindflow._equation.state import State
from lindflow._errors import ModelError
from lindflow._types import Array, Link
from lindflow.plot import _scales
from lindflow.plot._canvas import Canvas, canvas, link_text
from lindflow.plot._colours import block_maxima, block_starts, population_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lindflow._dynamics.run import Run

_FEWEST_CROPPED = 200
_EMPTY = 1e-8  # of the largest population


def _currents(drawing: Canvas, run: Run, links: Sequence[Link]) -> None:
    """The limit at infinite time is a dotted level."""
    finite = np.isfinite(run.times)
    for link in links:
        values = run.current(link)
        style = drawing.line_style(label=link_text(link), marker="o" if finite.sum() < 10 else "", markersize=3)
        (curve,) = drawing.ax.plot(run.times[finite], values[finite], **style)
        if not finite.all():
            drawing.ax.axhline(values[-1], color=curve.get_color(), linestyle=":", linewidth=0.8)
    if not finite.all():
        drawing.ax.plot([], [], ":", color="black", linewidth=0.8, label=r"$t=\infty$")


def _edges(ax: Axes, times: Array) -> Array:
    """Halfway between the times, as the axis shows them."""
    transform = ax.xaxis.get_transform()
    places = transform.transform(times)
    if len(places) == 1:
        return transform.inverted().transform(places + np.array([-0.5, 0.5]))
    return transform.inverted().transform(np.concatenate([places[:1], (places[1:] + places[:-1]) / 2, places[-1:]]))


def _shown_sites(populations: Array, limits: Any) -> range:
    """Those within the limits; or, of a long chain that is mostly at rest, the part that changes."""
    size = populations.shape[1]
    if limits is not None:
        low, high = sorted(default if end is None else end for end, default in zip(limits, (0, size)))
        first = int(np.clip(low, 0, size - 1))
        return range(first, int(np.clip(high + 2, first + 1, size)))
    changes = np.ptp(populations, axis=0)
    changes = changes if changes.any() else populations[0]
    reached = np.flatnonzero(changes >= _EMPTY * changes.max())
    margin = 1 + np.ptp(reached) // 10
    part = range(max(reached[0] - margin, 0), min(reached[-1] + margin + 1, size))
    return part if size >= _FEWEST_CROPPED and len(part) < size / 2 else range(size)


def _map(drawing: Canvas, run: Run, norm: Any) -> None:
    ax, sites = drawing.ax, _shown_sites(run.populations, drawing.settings.get("ylim"))
    values = run.populations[:, sites.start : sites.stop]
    times, rows = np.unique(run.times, return_index=True)
    drawn = np.isfinite(times) & ((times > 0) | (ax.get_xscale() != "log") | (times[np.isfinite(times)].max() == 0))
    times, rows = times[drawn], rows[drawn]
    peaks = values.max(axis=1)
    peak, typical = peaks.max(), np.median(peaks)
    # A packet that spreads or decays leaves a linear scale black.
    norm = ("log" if typical < peak / 4 else "linear") if norm is None else norm
    style = population_style(drawing, norm, values, typical, cmap="magma", rasterized=True)
    time_edges = _edges(ax, times)[[*block_starts(len(times)), -1]]
    site_edges = np.append(block_starts(len(sites)), len(sites)) + sites.start - 0.5
    mesh = ax.pcolormesh(time_edges, site_edges, block_maxima(values[rows]).T, **style)
    _scales.whole_ticks(ax.yaxis)
    if np.isinf(run.times[-1]):
        limit = ax.inset_axes((1.02, 0, 0.05, 1), sharey=ax)
        limit.pcolormesh([0, 1], site_edges, block_maxima(values[-1:]).T, **style)
        limit.set_xticks([0.5], [r"$\infty$"])
        limit.xaxis.tick_top()  # below, it would run into the last time
        limit.tick_params(which="both", length=0, labelleft=False)
    is_cut = mesh.norm.vmin > values.min()
    ax.figure.colorbar(mesh, ax=ax, label="population", extend="min" if is_cut else "neither")


def evolution(
    run: Run,
    ax: Axes | None = None,
    links: Sequence[Link] | None = None,
    *,
    norm: Any = None,
    xscale: str | None = None,
    yscale: str | None = None,
    **style: Any,
) -> Axes:
    """The populations against site and time; or, if `links` are given, their currents against time.

    A last time of `inf` is a strip beside the map, or a dotted level for each current. Where more than 800 sites or
    times are in view, each block of them shows its largest population.

    Args:
        run: From `evolve`.
        ax: Where to draw.
        links: The currents to draw in place of the populations.
        norm: The colour scale: `"linear"`, `"sqrt"`, `"log"`, `"symlog"` or a Matplotlib `Normalize`. By default it is
            logarithmic if the populations spread or decay.
        xscale: By default logarithmic if the times are spaced that way.
        yscale: By default linear.
        **style: For `Axes.pcolormesh`, such as `cmap`, `vmin` and `vmax`; with `links`, for `Axes.plot`.
    """
    if not hasattr(run, "times"):
        advice = "; plot.populations draws one state" if isinstance(run, State) else ""
        raise ModelError(f"run must come from lf.evolve, got a {type(run).__name__}{advice}")
    times = run.times[np.isfinite(run.times)]
    if not len(times):
        raise ModelError("this run has no finite time; plot.populations(run[-1]) draws its limit")
    if links is not None and norm is not None:
        raise ModelError("norm is the colour scale of the populations; for the currents of links, use yscale")
    with canvas(ax, ("time", "site" if links is None else "current"), (xscale, yscale), style) as drawing:
        drawing.scale("x", _scales.of_grid(times), times)
        if links is None:
            _map(drawing, run, norm)
        else:
            is_one = isinstance(links, str) or (len(links) == 2 and all(isinstance(end, Integral) for end in links))
            _currents(drawing, run, cast(Sequence[Link], [links] if is_one else links))
    return drawing.ax
