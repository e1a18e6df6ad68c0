"""Distributions, correlations and noise of currents."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lindflow._equation.state import State
from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._types import Array, Link
from lindflow.plot import _scales
from lindflow.plot._canvas import MOST_MARKERS, Canvas, canvas, link_text
from lindflow.plot._profiles import one_state

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lindflow._fluctuations.instant.laws import HusimiLaw, MeasuredLaw

_EXACT, _SAMPLED = "#b2182b", "#a9c6e0"
_MOST_TICKS = 16


def _histogram(ax: Axes, samples: Array, edges: Array, divisor: ArrayLike) -> None:
    heights = np.histogram(samples, edges)[0] / len(samples) / divisor
    ax.stairs(heights, edges, fill=True, color=_SAMPLED, label="samples", zorder=0.4)


def _probabilities(drawing: Canvas, law: MeasuredLaw, samples: Array | None, label: str | None) -> None:
    outcomes = law.outcomes(1e-4, 400)
    if samples is not None:
        every = law.outcomes(1e-4)
        gaps = np.diff(every) if len(every) > 1 else np.ones(1)
        edges = np.concatenate(
            [[every[0] - gaps[0] / 2], every[: len(every) - 1] + gaps[: len(every) - 1] / 2, [every[-1] + gaps[-1] / 2]]
        )
        _histogram(drawing.ax, samples, edges, 1.0)
    is_few, heights = len(outcomes) <= MOST_MARKERS, law.pmf(outcomes)
    colour = {} if samples is None else {"color": _EXACT}
    style = drawing.line_style(linestyle="", marker="o", markersize=3 if is_few else 1, label=label, **colour)
    (points,) = drawing.ax.plot(outcomes, heights, **style)
    if is_few:
        drawing.ax.vlines(outcomes, 0, heights, color=points.get_color(), linewidth=0.8)


def _density(drawing: Canvas, law: HusimiLaw, samples: Array | None, label: str | None) -> None:
    low, high = law.ppf([2e-3, 1 - 2e-3])
    high = law.support()[1] if law.support()[1] - high < (high - low) / 10 else high
    low, high = sorted(drawing.settings["xlim"]) if None not in drawing.settings.get("xlim", [None]) else (low, high)
    if samples is not None:
        edges = np.linspace(low, high, 46)
        _histogram(drawing.ax, samples, edges, np.diff(edges))
    x = np.union1d(np.linspace(low, high + (high - low) / 20, 800), [high, np.clip(0, low, high)])
    drawing.ax.plot(x, law.pdf(x), **drawing.line_style(label=label, **({} if samples is None else {"color": _EXACT})))


def distribution(
    law: HusimiLaw | MeasuredLaw,
    ax: Axes | None = None,
    samples: ArrayLike | None = None,
    *,
    xscale: str | None = None,
    yscale: str | None = None,
    **style: Any,
) -> Axes:
    """A law from `current_distribution`, over a histogram of sampled currents if they are given.

    Further keywords go to `Axes.plot`.
    """
    if not hasattr(law, "link"):
        raise ModelError(f"law must come from lf.current_distribution, got a {type(law).__name__}")
    values = None if samples is None else checks.numbers("samples", samples).ravel()
    if values is not None and not len(values):
        raise ModelError("samples must hold at least one current")
    draw: Any = _probabilities if hasattr(law, "pmf") else _density
    labels = f"current {link_text(law.link)}", "probability" if hasattr(law, "pmf") else "probability density"
    with canvas(ax, labels, (xscale, yscale), style) as drawing:
        drawing.scale("y", _scales.Scale(), [1e-4])
        draw(drawing, law, values, None if values is None else "exact")
        if drawing.ax.get_yscale() == "linear":
            drawing.ax.autoscale(axis="y")
            drawing.ax.set_ylim(bottom=0)
    return drawing.ax


def correlations(
    state: State, links: Sequence[Link], ax: Axes | None = None, *, norm: Any = None, **style: Any
) -> Axes:
    """The correlation coefficients between the currents of these links. Further keywords go to `Axes.imshow`.

    `norm` is the colour scale: a name such as `"symlog"`, or a Matplotlib `Normalize`. A current that does not
    fluctuate has no coefficients, and is left blank.
    """
    from lindflow._fluctuations.instant.currents import mean_current
    from lindflow._fluctuations.instant.moments import current_correlation

    state = one_state(state)
    if isinstance(links, str) or not len(links):
        raise ModelError(f"links must be a list of links, such as ['left', (0, 1)]; got {checks.shown(links)}")
    means = np.array([mean_current(state, link) for link in links])
    covariance = np.array([[current_correlation(state, a, b) for b in links] for a in links]) - np.outer(means, means)
    spreads = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.nan))
    with canvas(ax, ("", ""), (style.pop("xscale", None), style.pop("yscale", None)), style) as drawing:
        ax, ticks = drawing.ax, range(0, len(links), -(-len(links) // _MOST_TICKS))
        limits = {"vmin": -1, "vmax": 1} if norm in (None, "linear", "symlog") else {}
        colours = drawing.colour_style(norm, 1e-2, cmap="RdBu_r", **limits)
        image = ax.imshow(covariance / np.outer(spreads, spreads), **colours)
        ax.set_xticks(ticks, [link_text(links[k]) for k in ticks], rotation=90)
        ax.set_yticks(ticks, [link_text(links[k]) for k in ticks])
        ax.tick_params(length=0)
        ax.figure.colorbar(image, ax=ax, label="correlation coefficient")
    return ax


def noise(
    omega: ArrayLike,
    values: ArrayLike,
    ax: Axes | None = None,
    *,
    xscale: str | None = None,
    yscale: str | None = None,
    **style: Any,
) -> Axes:
    """A noise spectrum from `noise_spectrum`. Further keywords go to `Axes.plot`."""
    frequencies, heights = np.atleast_1d(omega), np.atleast_1d(values)
    if len(frequencies) != len(heights):
        raise ModelError(
            f"values must have one entry for each of the {len(frequencies)} frequencies, got {len(heights)}"
        )
    with canvas(ax, (r"frequency $\omega$", r"noise $S(\omega)$"), (xscale, yscale), style) as drawing:
        drawing.ax.plot(frequencies, heights, **drawing.line_style())
        drawing.scale("x", _scales.of_grid(frequencies), frequencies)
    return drawing.ax
