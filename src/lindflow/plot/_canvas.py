"""What every picture shares: its axes, the style, and the keywords that set labels and scales."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import numpy as np

from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._summary import plain
from lindflow._types import Link
from lindflow.plot._legend import add_legend
from lindflow.plot._scales import Scale, set_scale, tidy_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_MARKERS = 60
MOST_VECTOR_POINTS = 5000  # more are drawn as pixels, even in a PDF
_AXES_KEYWORDS = ("xlim", "ylim", "xlabel", "ylabel", "title")
_TEX = {sign: f"\\{sign}" for sign in "$%&#_{}"} | {
    sign: rf"\text{name}{{}}"
    for sign, name in zip("\\^~<>|", ("backslash", "asciicircum", "asciitilde", "less", "greater", "bar"))
}
_own_figures: WeakSet[Any] = WeakSet()


def literal(name: object) -> str:
    """A user's name or value, kept from being read as mathematics, or as a label to hide."""
    from matplotlib import rcParams

    text = plain(str(name)).translate(str.maketrans(_TEX if rcParams["text.usetex"] else {"$": r"\$"}))
    return " " + text if text.startswith("_") else text


def link_text(link: Link) -> str:
    return literal(link) if isinstance(link, str) else rf"${link[0]}\rightarrow{link[1]}$"


def _journal_settings() -> dict[Any, Any]:
    """The style, but for what the user has set."""
    import matplotlib

    style = matplotlib.rc_params_from_file(Path(__file__).with_name("journal.mplstyle"), use_default_template=False)
    return {key: value for key, value in style.items() if matplotlib.rcParams[key] == matplotlib.rcParamsDefault[key]}


def _new_axes(settings: dict[Any, Any]) -> Axes:
    from matplotlib import pyplot, rc_context

    # The first figure starts the backend, whose changes to the settings a context would undo; notebooks need them.
    figure = pyplot.figure(figsize=settings.get("figure.figsize"), dpi=settings.get("figure.dpi"), layout="compressed")
    _own_figures.add(figure)
    with rc_context(settings):
        return figure.subplots()


class Canvas:
    """The axes of one call, and what the caller asked of them."""

    def __init__(self, ax: Axes, is_new: bool, scales: tuple[str | None, str | None], keywords: dict[str, Any]) -> None:
        self.ax, self.is_new, self.legend_title = ax, is_new, ""
        self.settings = {key: keywords[key] for key in _AXES_KEYWORDS if keywords.get(key) is not None}
        self._style = {key: value for key, value in keywords.items() if key not in _AXES_KEYWORDS}
        self._scales = dict(zip("xy", scales))
        self._was_empty, self._labels_before = not ax.has_data(), ax.get_legend_handles_labels()[1]

    def style(self, **defaults: Any) -> dict[str, Any]:
        """The caller's keywords, over these."""
        return defaults | self._style

    def line_style(self, **defaults: Any) -> dict[str, Any]:
        """The same, where `ms` overrides `markersize`, and so on."""
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.lines import Line2D

        return defaults | normalize_kwargs(self._style, Line2D)

    def colour_style(self, norm: Any, faintest: float, **defaults: Any) -> dict[str, Any]:
        """The same, with a colour scale. `faintest` is where a logarithmic one ends, or turns linear."""
        from matplotlib import colors

        style = self.style(**defaults)
        if isinstance(norm, colors.Normalize):
            return {key: value for key, value in style.items() if key not in ("vmin", "vmax") or key in self._style} | {
                "norm": norm
            }
        low, high = style.pop("vmin", None), style.pop("vmax", None)
        name = checks.choice("norm", "linear" if norm is None else norm, ("linear", "log", "symlog", "sqrt"))
        makers: dict[str, Any] = {
            "linear": colors.Normalize,
            "sqrt": partial(colors.PowerNorm, 0.5),
            "log": colors.LogNorm,
            "symlog": partial(colors.SymLogNorm, faintest),
        }
        return style | {"norm": makers[name](vmin=low or faintest if name == "log" else low, vmax=high)}

    def scale(self, axis: str, suits: Scale, values: Any = ()) -> None:
        """The caller's scale; else that which the axes have been given before; else the one that suits the data."""
        if (wanted := self._scales[axis]) is not None:
            set_scale(self.ax, axis, Scale.named(wanted, values))
        elif self._was_empty and getattr(self.ax, f"get_{axis}scale")() == "linear":
            set_scale(self.ax, axis, suits)
        self._scales[axis] = None

    def finish(self) -> None:
        for column, axis in enumerate("xy"):
            if self._scales[axis] is not None:
                drawn = [np.asarray(line.get_xydata())[:, column] for line in self.ax.lines]
                self.scale(axis, Scale(), np.concatenate([[], *drawn]))
        self.ax.set(**self.settings)
        tidy_ticks(self.ax)
        if self.ax.get_legend_handles_labels()[1] != self._labels_before:
            add_legend(self.ax, self.legend_title)


@contextmanager
def canvas(
    ax: Axes | None, labels: tuple[str, str], scales: tuple[str | None, str | None], keywords: dict[str, Any]
) -> Iterator[Canvas]:
    """Axes that the user made keep the user's style."""
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.scale import get_scale_names

    if ax is not None and not isinstance(ax, Axes):
        raise ModelError(f"ax must be one Matplotlib Axes, got {checks.shown(ax)}")
    for name, scale in zip(("xscale", "yscale"), scales):
        if scale is not None:
            checks.choice(name, scale, [each for each in get_scale_names() if not each.startswith("function")])
    is_new = ax is None
    settings = _journal_settings() if ax is None or ax.figure in _own_figures else {}
    if ax is None:
        ax = _new_axes(settings)
    with matplotlib.rc_context(settings):
        drawing = Canvas(ax, is_new, scales, keywords)
        ax.set(xlabel=labels[0], ylabel=labels[1])
        yield drawing
        drawing.finish()
