"""The results of a sweep, as curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._types import Array
from lindflow.plot import _scales
from lindflow.plot._canvas import MOST_MARKERS, Canvas, canvas, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

_MOST_NAMED = 8  # more curves than this are told apart by a colour bar
_MARKERS, _DASHES = "osD^v<>p", ("-", "--", ":", "-.")


class _Quantity(NamedTuple):
    name: str
    values: Any  # a DataArray at first, and then a row for each curve
    errors: Any  # likewise, or None


def _variables(values: Any, errors: Any) -> list[_Quantity]:
    import xarray

    if not isinstance(values, xarray.DataArray | xarray.Dataset):
        raise ModelError(
            f"values must be the result of lf.sweep or one of its variables, got a {type(values).__name__}"
        )
    named = dict(values.data_vars) if isinstance(values, xarray.Dataset) else {values.name: values}
    named = {name: each for name, each in named.items() if each.dtype.kind in "biufc"}
    if not named:
        raise ModelError("values has no variable with numbers in it")
    if isinstance(values, xarray.Dataset):  # an array for each point, such as populations, would bury the numbers
        fewest = min(named.values(), key=lambda each: each.ndim).dims
        named = {name: each for name, each in named.items() if set(each.dims) == set(fewest)}
    if errors is not None and not isinstance(
        errors, xarray.Dataset if len(named) > 1 else xarray.DataArray | xarray.Dataset
    ):
        raise ModelError("errors must be a DataArray like values; for several variables, a Dataset with their names")
    found = []
    for name, each in named.items():
        if each.dtype.kind == "c" and np.nan_to_num(each.values.imag).any():
            raise ModelError(f"{name or 'values'} is complex; draw its .real, its .imag or its abs()")
        bars = errors.get(name) if isinstance(errors, xarray.Dataset) else errors
        found.append(_Quantity("" if name is None else str(name), each.real.astype(float), bars))
    return found


def _averaged(quantities: list[_Quantity], dimension: str) -> list[_Quantity]:
    """A typical value is left out where the signs differ, since it means nothing there."""
    from lindflow._fluctuations.averages import averages

    found = []
    for name, values, errors in quantities:
        if errors is not None:
            raise ModelError("give errors or average, not both: an average has its standard error")
        over = averages(values, checks.choice("dimension to average", dimension, [*map(str, values.dims)]))
        suffix = f" {name}" * (len(quantities) > 1)
        found.append(_Quantity(f"mean{suffix}", over["mean"], over["standard_error"]))
        has_one_sign = (values >= 0).all(dimension) | (values <= 0).all(dimension)
        if has_one_sign.any():
            found.append(_Quantity(f"typical{suffix}", over["typical"].where(has_one_sign), None))
    return found


def _rows(array: DataArray, like: DataArray) -> Array:
    """One for each curve."""
    if not set(array.dims) <= set(like.dims):
        raise ModelError(f"errors has the dimensions {array.dims}, and values has {like.dims}")
    if not all(array.indexes[name].equals(like.indexes[name]) for name in array.indexes if name in like.indexes):
        array = array.reindex_like(like)
    return array.broadcast_like(like).transpose(*like.dims).values.reshape(like.shape[0], -1).T


def _value_text(value: Any) -> str:
    return f"{value:.4g}".replace("-", "−") if isinstance(value, float | np.floating) else literal(value)


def _curve_styles(drawing: Canvas, grid: DataArray) -> list[dict[str, Any]]:
    """A colour and a label for each value of the other dimensions."""
    from matplotlib import cm, colormaps, colors

    others = [grid[name].values for name in grid.dims[1:]]
    labels = [", ".join(_value_text(axis[k]) for axis, k in zip(others, at)) for at in np.ndindex(grid.shape[1:])]
    title = ", ".join(map(literal, grid.dims[1:]))
    is_ordered = len(others) == 1 and others[0].dtype.kind in "iuf" and np.isfinite(others[0]).all()
    shades = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))
    if is_ordered and len(labels) > _MOST_NAMED and "color" not in drawing.line_style():
        scale = _scales.of_grid(others[0])
        spread = {"log": colors.LogNorm(), "symlog": colors.SymLogNorm(scale.threshold), "linear": colors.Normalize()}
        key = cm.ScalarMappable(spread[scale.name], shades)
        styles = [{"color": colour} for colour in key.to_rgba(others[0].astype(float))]
        drawing.ax.figure.colorbar(key, ax=drawing.ax, label=title)
        return styles
    drawing.legend_title = title
    if len(labels) > (2 if is_ordered else _MOST_NAMED):
        ranks = np.argsort(np.argsort(others[0])) if is_ordered else np.arange(len(labels))
        return [{"label": label, "color": shades(rank / (len(labels) - 1))} for label, rank in zip(labels, ranks)]
    return [{"label": label} for label in labels]


def _draw(drawing: Canvas, x: Any, quantities: list[_Quantity], grid: DataArray) -> None:
    """Colours tell the curves of one quantity apart, and markers and dashes the quantities."""
    ax, curves, is_text = drawing.ax, _curve_styles(drawing, grid), isinstance(x, list)
    keys: list[dict[str, Any]] = []
    for k, (name, values, errors) in enumerate(quantities):
        marker = _MARKERS[k % len(_MARKERS)] if is_text or len(x) <= MOST_MARKERS / 2 else ""
        look = {"marker": marker, "markersize": 3, "linestyle": "" if is_text else _DASHES[k % len(_DASHES)]}
        bars = [None] * len(curves) if errors is None else errors
        for curve, row, bar in zip(curves, values, bars):
            own = curve | {"label": None} if k else curve
            if len(quantities) > 1 and len(curves) == 1:
                own = {"label": literal(name)}
            (line,) = ax.plot(x, row, **drawing.line_style(**look, **own))
            if len(curves) > 1:
                curve["color"] = line.get_color()
            if bar is not None:
                ax.errorbar(x, row, bar, fmt="none", ecolor=line.get_color(), elinewidth=0.8, alpha=line.get_alpha())
        keys.append(drawing.line_style(**look) | {"color": "0.4", "label": literal(name)})
    if len(quantities) > 1 and len(curves) > 1:
        for key in keys:
            ax.plot([], [], **key)


def sweep(
    values: DataArray | Dataset,
    ax: Axes | None = None,
    errors: DataArray | Dataset | None = None,
    *,
    x: str | None = None,
    average: str | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    **style: Any,
) -> Axes:
    """A sweep's results against one dimension, with a curve for each value of the others.

    By default the scales are those on which a power law or an exponential is straight. Otherwise x is logarithmic if
    the grid is, and y if a linear axis would hide a third of the points; a share between 0 and 1 stays linear.

    Args:
        values: What `sweep` returned, or one variable of it. Of several, those with the fewest dimensions are drawn.
        ax: Where to draw.
        errors: The half-lengths of error bars, shaped and named like `values`.
        x: The dimension along the x axis; by default the first.
        average: A dimension, such as `"seed"`, to average over. This draws the mean with its standard error, and the
            typical value, which is the geometric mean.
        xscale: Such as `"linear"` or `"log"`.
        yscale: Likewise.
        **style: For `Axes.plot`.
    """
    quantities = _variables(values, errors)
    ylabel = ", ".join(literal(quantity.name) for quantity in quantities)
    quantities = quantities if average is None else _averaged(quantities, average)
    grid = quantities[0].values
    if not grid.ndim or not grid.size:
        raise ModelError(f"values has no dimension left to draw along; its sizes are {dict(grid.sizes)}")
    along = grid.dims[0] if x is None else checks.choice("dimension", x, [*map(str, grid.dims)])
    grid = grid.transpose(along, ...)
    kind = grid[along].dtype.kind
    order = np.argsort(grid[along].values, kind="stable") if kind in "iufMm" else np.arange(len(grid))
    places = grid[along].values[order]
    quantities = [
        _Quantity(name, _rows(each, grid)[:, order], None if bars is None else _rows(bars, grid)[:, order])
        for name, each, bars in quantities
    ]
    with canvas(ax, (literal(along), ylabel), (xscale, yscale), style) as drawing:
        _draw(drawing, places if kind in "iufMm" else [*map(_value_text, places)], quantities, grid)
        heights = np.concatenate([quantity.values for quantity in quantities])
        if kind in "iuf":
            across, up = _scales.of_curves(places.astype(float), heights)
            drawing.scale("x", across, places)
        else:
            up = _scales.of_values(heights)
            drawing.ax.set_xmargin(0.5 / len(places))
        drawing.scale("y", up, heights)
        if kind in "iu":
            _scales.whole_ticks(drawing.ax.xaxis)
    return drawing.ax
