"""A legend that keeps off the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

_MOST_ENTRIES = 12
_PLACES: tuple[Any, ...] = (
    "upper right",
    "upper left",
    "lower left",
    "lower right",
    "center right",
    "center left",
    "upper center",
    "lower center",
)


def _outlines(ax: Axes) -> list[Any]:
    """What has been drawn, as paths in pixels."""
    artists: list[Any] = [*ax.lines, *ax.patches]
    paths = [artist.get_transform().transform_path(artist.get_path()) for artist in artists]
    for collection in ax.collections:
        paths += map(collection.get_transform().transform_path, collection.get_paths())
    return paths


def _is_free(box: Bbox, ax: Axes, outlines: list[Any]) -> bool:
    fits = ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max)
    return fits and not any(
        box.count_contains(path.vertices) or (len(path) > 1 and path.intersects_bbox(box, filled=False))
        for path in outlines
    )


def add_legend(ax: Axes, title: str) -> None:
    """In a free corner if there is one, and otherwise above the axes."""
    handles, labels = ax.get_legend_handles_labels()
    if ax.images or any(hasattr(each, "get_coordinates") for each in ax.collections):
        return
    every = -(-len(handles) // _MOST_ENTRIES)
    title = title or (old.get_title().get_text() if (old := ax.get_legend()) else "")
    entries: dict[str, Any] = {
        "handles": handles[::every],
        "labels": labels[::every],
        "title": title or None,
        "frameon": False,
    }
    legend = ax.legend(**entries, loc="upper right")
    legend.set_in_layout(False)
    figure: Any = ax.figure.figure  # the whole one, if the axes are in a subfigure
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    outlines = _outlines(ax)
    for place in _PLACES:
        legend.set_loc(place)
        with np.errstate(invalid="ignore"):
            if _is_free(legend.get_window_extent().padded(figure.dpi / 72), ax, outlines):
                return
    for columns in range(min(len(entries["handles"]), 6), 0, -1):
        legend = ax.legend(**entries, ncols=columns, loc="lower center", bbox_to_anchor=(0.5, 1), borderaxespad=0.1)
        if legend.get_window_extent().width <= ax.bbox.width:
            break
    if ax.get_title():
        ax.set_title(ax.get_title(), pad=legend.get_window_extent().height * 72 / figure.dpi + 4)
