"""Choosing the scales that show the data best, and their ticks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lindflow._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VISIBLE = 1 / 30  # of the largest value; a linear axis shows nothing smaller
_STRAIGHT = 0.03  # the scatter about a line, as a share of the axis, that still looks like a law
_MOST_DECADE_TICKS = 7


def _sizes(values: Any) -> Array:
    numbers = np.abs(np.asarray(values, float))
    return numbers[np.isfinite(numbers) & (numbers > 0)]


class Scale(NamedTuple):
    name: str = "linear"
    threshold: float = 1.0  # where "symlog" turns linear

    @classmethod
    def named(cls, name: str, values: Any) -> Scale:
        sizes = _sizes(values)
        smallest = max(sizes.min(), 1e-100 * sizes.max(), 1e-280) if len(sizes) else 1.0
        return cls(name, 10.0 ** np.floor(np.log10(smallest)))

    @classmethod
    def logarithmic(cls, values: Array) -> Scale:
        """One that loses no point, even if some are zero or negative."""
        return cls.named("symlog" if (values <= 0).any() else "log", values)


def set_scale(ax: Axes, axis: str, scale: Scale) -> None:
    options = {"linthresh": scale.threshold} if scale.name == "symlog" else {}
    if options or scale.name != getattr(ax, f"get_{axis}scale")():
        getattr(ax, f"set_{axis}scale")(scale.name, **options)
        ax.autoscale_view()  # the margins of the old scale would stay


def tidy_ticks(ax: Axes) -> None:
    """Matplotlib's own labels collide on a narrow logarithmic axis, and on a wide symmetric one."""
    from matplotlib import ticker

    for axis, limits in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
        low, high = sorted(limits)
        if axis.get_scale() == "symlog" and isinstance(axis.get_major_locator(), ticker.SymmetricalLogLocator):
            axis.get_major_locator().set_params(numticks=_MOST_DECADE_TICKS)  # type: ignore[call-arg]
        elif axis.get_scale() == "log" and isinstance(axis.get_major_locator(), ticker.LogLocator):
            is_narrow = low > 1e-4 and 4 * low < high < min(100 * low, 1e5)
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
            axis.set_major_formatter(
                ticker.StrMethodFormatter("{x:g}") if is_narrow else ticker.LogFormatterSciNotation()
            )
            axis.set_minor_formatter(ticker.NullFormatter() if is_narrow else ticker.LogFormatterSciNotation())


def whole_ticks(axis: Any) -> None:
    """On a linear axis whose ticks nobody has chosen."""
    from matplotlib import ticker

    if isinstance(axis.get_major_locator(), ticker.AutoLocator):
        has_long_labels = axis.axis_name == "x" and axis.get_data_interval().max() > 1e4
        bins = 4 if has_long_labels else "auto"
        axis.get_major_locator().set_params(nbins=bins, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    if isinstance(formatter := axis.get_major_formatter(), ticker.ScalarFormatter):
        formatter.set_useOffset(False)
        formatter.set_powerlimits((-3, 8))


def of_grid(values: Array) -> Scale:
    """Logarithmic if the grid was laid out that way."""
    sizes = np.unique(_sizes(values))
    if len(sizes) < 3 or sizes[-1] < 4 * sizes[0] or (values < 0).any():
        return Scale.logarithmic(values) if len(sizes) == 2 and sizes[1] >= 100 * sizes[0] else Scale()
    widest_gaps = [np.diff(spaced).max() / np.ptp(spaced) for spaced in (np.log(sizes), sizes)]
    is_worth_it = (values > 0).all() or sizes[-1] >= 30 * sizes[0]
    return Scale.logarithmic(values) if widest_gaps[0] < widest_gaps[1] and is_worth_it else Scale()


def of_values(values: Array) -> Scale:
    """Logarithmic if a linear axis would hide many of them. A share, such as an efficiency, stays linear."""
    values = values[np.isfinite(values)]
    sizes = _sizes(values)
    if not len(sizes) or values.min() < 0 < values.max():
        return Scale()
    is_share = 0.3 <= values.max() <= 1 + 1e-6 and np.median(sizes) > 1e-4
    hidden = np.count_nonzero(sizes < _VISIBLE * sizes.max()) / len(values)
    return Scale.logarithmic(values) if hidden >= 1 / 3 and not is_share else Scale()


def _crookedness(x: Array, curves: Array) -> float:
    """The scatter of these rows about straight lines."""
    misses = []
    for curve in curves:
        if (known := np.isfinite(curve)).sum() > 2:
            across, up = x[known] - x[known].mean(), curve[known] - curve[known].mean()
            slope = across @ up / (across @ across or 1)
            misses.append(np.std(up - slope * across))
    return float(np.mean(misses) / (np.nanmax(curves) - np.nanmin(curves))) if misses else np.inf


def of_curves(x: Array, curves: Array) -> tuple[Scale, Scale]:
    """The scales on which a power law or an exponential is straight; for other curves, those that suit each axis."""
    x_scale, known = of_grid(x), curves[np.isfinite(curves)]
    if len(known) and ((known > 0).all() or (known < 0).all()) and np.isfinite(x).all():
        logarithms = np.log(np.where(np.isfinite(curves), np.abs(curves), np.nan))
        factor = np.nanmax(logarithms) - np.nanmin(logarithms)
        if factor > np.log(2):
            linear = _crookedness(x, curves / np.abs(known).max()) if x_scale.name == "linear" else np.inf
            exponential = _crookedness(x, logarithms) if factor > np.log(10) else np.inf
            power = _crookedness(np.log(x), logarithms) if x.max() >= 3 * x.min() > 0 else np.inf
            allowed = _STRAIGHT * (3 if factor > np.log(1e4) else 1)  # such a range needs logarithms anyway
            if min(power, exponential) < min(allowed, linear - 1e-9):
                return Scale("log") if power <= exponential else Scale(), Scale.logarithmic(known)
    return x_scale, of_values(curves)
