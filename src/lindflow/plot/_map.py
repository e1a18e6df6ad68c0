"""Populations and currents in the plane."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lindflow._equation.state import State
from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._model.system import network_of
from lindflow._types import Array
from lindflow.plot._canvas import MOST_VECTOR_POINTS, Canvas, canvas
from lindflow.plot._colours import block_maxima, block_starts, population_style
from lindflow.plot._profiles import one_state
from lindflow.plot._scales import whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ARROWS = 1500
_MOST_ALONG = 45  # dots or arrows side by side
_BLOCKS_ALONG = 14
_MOST_OBLONG = 6  # a longer strip is stretched across


class _Arrows(NamedTuple):
    places: Array
    flows: Array  # the current along x and y
    room: float  # for the longest
    meaning: str


def _points(positions: ArrayLike, size: int) -> tuple[Array, tuple[int, ...] | None]:
    """(x, y) of each site, and the shape of their grid if that was given."""
    points = checks.numbers("positions", positions)
    if points.shape == (2,) and points.prod() == size and (points == np.abs(points.round())).all():
        shape = tuple(points.astype(int).tolist())
        return np.indices(shape).reshape(2, -1).T.astype(float), shape
    if points.shape != (size, 2):
        got = checks.shown(positions) if points.shape == (2,) else f"shape {points.shape}"
        raise ModelError(f"positions must be (length, width) with {size} sites, or have shape ({size}, 2); got {got}")
    return points, None


def _bond_currents(state: State) -> tuple[Array, Array, Array]:
    """Each bond's ends and current, to a hundredth of the largest. All digits of a faint one could take minutes."""
    starts, ends, _ = network_of(state.system).bonds
    anything = float(np.finfo(float).max)
    inflows = [abs(state.current(name, atol=anything)) for name in network_of(state.system).link_names]
    allowed = 1e-6 * max(inflows, default=0.0) or anything
    while len(starts):
        currents = state.bond_currents(atol=allowed)[starts, ends]
        if allowed <= 1e-2 * (strongest := np.abs(currents).max()):
            return starts, ends, currents
        allowed = 1e-3 * strongest
    return starts, ends, np.zeros(0)


def _in_blocks(arrows: _Arrows, points: Array, is_stretched: bool) -> _Arrows:
    """The currents in each block of the plane, added up and divided by its number of sites."""
    corner, extent = points.min(axis=0) - arrows.room / 4, np.ptp(points, axis=0) + arrows.room
    wanted = extent / (_BLOCKS_ALONG, _BLOCKS_ALONG // 2) if is_stretched else np.full(2, extent.max() / _BLOCKS_ALONG)
    sides = np.ceil(wanted / arrows.room) * arrows.room  # whole bonds, so that all blocks of a lattice are alike
    counts = np.ceil(extent / sides).astype(int)

    def totals(places: Array, weights: Array) -> Array:
        x, y = np.clip((places - corner) // sides, 0, counts - 1).astype(int).T
        return np.column_stack([np.bincount(x * counts[1] + y, column, counts.prod()) for column in weights.T])

    sites = totals(points, np.ones((len(points), 1)))[:, 0]
    sums = totals(points, points), totals(arrows.places, arrows.flows)
    places, flows = (each[sites > 0] / sites[sites > 0, None] for each in sums)
    return _Arrows(places, flows, float(sides[extent.argmax()]), "current per site")


def _draw_arrows(drawing: Canvas, arrows: _Arrows, along: str, over_colours: bool) -> None:
    """With a key above the axes."""
    ax, strongest = drawing.ax, np.hypot(*arrows.flows.T).max(initial=0)
    if not strongest:
        return
    outline: dict[str, Any] = {"color": "white", "edgecolor": "black", "linewidth": 0.3} if over_colours else {}
    geometry: dict[str, Any] = {
        "angles": "uv" if over_colours else "xy",
        "scale_units": along,
        "scale": 1 / (0.8 * arrows.room),
        "pivot": "middle",
        "minlength": 0,
    }
    head: dict[str, Any] = {
        "units": "inches",
        "width": 0.02 if over_colours else 0.012,
        "headwidth": 3.5,
        "headlength": 4,
        "headaxislength": 3.5,
    }
    quiver = ax.quiver(*arrows.places.T, *(arrows.flows / strongest).T, zorder=3, **geometry, **head, **outline)
    power = int(np.floor(np.log10(strongest)))
    digit = max(int(strongest / 10.0**power), 1)
    number = f"{digit * 10.0**power:g}" if -4 < power < 4 else rf"${digit}\times10^{{{power}}}$"
    share = digit * 10.0**power / strongest
    ax.autoscale_view()
    ax.apply_aspect()
    room = ax.transData.transform([(0, 0), (arrows.room, arrows.room)])
    tip = 0.8 * share * np.ptp(room[:, "xy".index(along)]) / ax.bbox.width
    above = 1 + 0.11 * ax.figure.dpi / ax.bbox.height
    ax.quiverkey(quiver, tip, above, share, f"{arrows.meaning} {number}", labelpos="E", labelsep=0.05).set_in_layout(
        False
    )
    # The layout makes no room for a key, but does for a title.
    ax.set_title(" ", loc="left")
    if "title" in drawing.settings:
        ax.set_title(drawing.settings.pop("title"), pad=18)


def _draw_dots(drawing: Canvas, points: Array, spacing: float, colours: dict[str, Any], values: Array) -> Any:
    pitch = (
        0.85 * 72 * drawing.ax.bbox.width / drawing.ax.figure.dpi * spacing / (np.ptp(points, axis=0).max() + spacing)
    )
    defaults = {
        "s": np.clip(0.42 * pitch, 1.5, 9) ** 2,
        "linewidths": 0,
        "rasterized": len(points) > MOST_VECTOR_POINTS,
    }
    order = np.argsort(values)  # where dots overlap, the fullest shows
    return drawing.ax.scatter(points[order, 0], points[order, 1], c=values[order], zorder=2, **defaults | colours)


def current_map(state: State, positions: ArrayLike, ax: Axes | None = None, *, norm: Any = None, **style: Any) -> Axes:
    """Populations as colours and bond currents as arrows, whose length is in proportion to the current.

    Where the bonds are too many to tell apart, each arrow is the sum of the currents in a block of the plane, divided
    by its number of sites.

    Args:
        state: A steady state, or `run[k]`.
        positions: (x, y) for each site, shape (L, 2); or the (length, width) that was given to `lattice`.
        ax: Where to draw.
        norm: The colour scale: `"linear"`, `"sqrt"`, `"log"`, `"symlog"` or a Matplotlib `Normalize`.
        **style: For the colours, such as `cmap`, `vmin` and `vmax`.
    """
    from matplotlib.collections import LineCollection

    values = one_state(state).populations
    points, grid = _points(positions, len(values))
    starts, ends, currents = _bond_currents(state)
    steps, extent = points[ends] - points[starts], np.ptp(points, axis=0)
    if grid is not None:  # a bond that joins two edges leaves the picture
        steps = np.where((np.abs(steps) == extent) & (extent > 1) & (steps == 0)[:, ::-1], -np.sign(steps), steps)
    lengths = np.hypot(*steps.T)
    spacing = float(np.quantile(lengths[lengths > 0], 0.1)) if lengths.any() else float(extent.max() / len(points) or 1)
    flows = steps * (currents / np.where(lengths, lengths, 1))[:, None]
    arrows = _Arrows(points[starts] + steps / 2, flows, spacing, "current")
    is_crowded = len(starts) > _MOST_ARROWS or extent.max() > _MOST_ALONG * spacing
    is_stretched = extent.max() + spacing > _MOST_OBLONG * (extent.min() + spacing)

    with canvas(ax, ("$x$", "$y$"), (style.pop("xscale", None), style.pop("yscale", None)), style) as drawing:
        ax = drawing.ax
        colours = population_style(drawing, norm, values, np.quantile(values, 0.75), cmap="viridis")
        if is_crowded and grid is not None:
            colours.setdefault("rasterized", True)
            edges = [np.append(block_starts(count), count) - 0.5 for count in grid]
            painted = ax.pcolormesh(*edges, block_maxima(values.reshape(grid)).T, **colours)
        else:
            painted = _draw_dots(drawing, points, spacing, colours, values)
            ax.update_datalim([points.min(axis=0) - 0.4 * spacing, points.max(axis=0) + 0.4 * spacing])
            ax.update_datalim(arrows.places + 0.9 * steps / 2)
            ax.margins(0.02)
        if not is_crowded:
            bonds = np.stack([points[starts], points[starts] + steps], axis=1)
            ax.add_collection(LineCollection(list(bonds), colors="0.85", linewidths=0.5, zorder=1), autolim=False)
        ax.set_aspect("auto" if is_stretched else "equal")
        for axis, coordinates in zip((ax.xaxis, ax.yaxis), points.T):
            if (coordinates == coordinates.round()).all():
                whole_ticks(axis)
        shape = 0.5 if is_stretched else (extent[1] + spacing) / (extent[0] + spacing)
        ax.figure.colorbar(painted, ax=ax, label="population", aspect=np.clip(25 * shape, 5, 20))
        if drawing.is_new:
            figure: Any = ax.figure
            figure.set_figheight(0.75 + (figure.get_figwidth() - 1) * min(shape, 1.3))
        shown = _in_blocks(arrows, points, is_stretched) if is_crowded else arrows
        _draw_arrows(drawing, shown, "xy"[extent.argmax()], is_crowded)
    return ax
