"""Pictures of results. Each function draws on the Matplotlib `Axes` given, or on a new one, and returns it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lindflow._equation.state import State, require_state
from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._summary import plain
from lindflow._types import Link

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray

    from lindflow._dynamics.run import Run
    from lindflow._dynamics.spectrum import Spectrum
    from lindflow._fluctuations.instant.laws import HusimiLaw, MeasuredLaw

__all__ = ["correlations", "current_map", "distribution", "evolution", "noise", "populations", "spectrum", "sweep"]

_MOST_MARKERS = 60
_MOST_LEGEND_ENTRIES = 12


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _text(name: object) -> str:
    """A user's name, kept from being read as mathematics, or as a label to hide."""
    text = plain(str(name)).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _link_text(link: Link) -> str:
    return _text(link) if isinstance(link, str) else f"{link[0]}→{link[1]}"


def _legend(ax: Axes, title: str | None = None) -> None:
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        every = -(-len(handles) // _MOST_LEGEND_ENTRIES)
        ax.legend(handles[::every], labels[::every], frameon=False, title=title)


def populations(state: State, ax: Axes | None = None, **style: Any) -> Axes:
    """The population of each site. Further keywords go to `Axes.plot`."""
    values = require_state(state).populations
    ax = _axes(ax, "site", "population")
    ax.plot(values, **{"marker": "o" if len(values) <= _MOST_MARKERS else "", "markersize": 4, **style})
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return ax


def evolution(run: Run, ax: Axes | None = None, links: Sequence[Link] | None = None) -> Axes:
    """The populations against site and time; or, if `links` are given, their currents against time."""
    if links is not None:
        ax = _axes(ax, "time", "current")
        for link in links:
            ax.plot(run.times, run.current(link), label=_link_text(link))
        _legend(ax)
        return ax
    ax = _axes(ax, "time", "site")
    sites = np.arange(run.populations.shape[1])
    mesh = ax.pcolormesh(run.times, sites, run.populations.T, shading="nearest", cmap="magma", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="population")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return ax


def spectrum(spectrum: Spectrum, ax: Axes | None = None, **style: Any) -> Axes:
    """Each mode's decay rate against its energy, on a logarithmic scale if the rates span many decades."""
    ax = _axes(ax, r"energy Re $E$", r"decay rate $-2\,$Im $E$")
    rates = spectrum.decay_rates
    ax.plot(spectrum.energies.real, rates, **{"linestyle": "", "marker": "o", "markersize": 4, **style})
    if rates.min() > 0 and rates.max() > 1e3 * rates.min():
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=-0.03 * (rates.max() or 1))
    return ax


def distribution(law: HusimiLaw | MeasuredLaw, ax: Axes | None = None, samples: ArrayLike | None = None) -> Axes:
    """A law from `current_distribution`, over a histogram of sampled currents if they are given."""
    from lindflow._fluctuations.instant.laws import MeasuredLaw

    label = f"current {_link_text(law.link)}"
    if isinstance(law, MeasuredLaw):
        ax, outcomes = _axes(ax, label, "probability"), law.outcomes(1e-4, 400)
        ax.vlines(outcomes, 0, law.pmf(outcomes))
        ax.plot(outcomes, law.pmf(outcomes), "o", markersize=4 if len(outcomes) <= _MOST_MARKERS else 0)
    else:
        ax, (low, high) = _axes(ax, label, "probability density"), law.ppf([2e-3, 1 - 2e-3])
        high = law.support()[1] if law.support()[1] - high < (high - low) / 10 else high
        if samples is not None:
            values = checks.numbers("samples", samples).ravel()
            counts, edges = np.histogram(values, 45, (low, high))
            ax.stairs(counts / len(values) / np.diff(edges), edges, fill=True, color="#a9c6e0", label="samples")
        x = np.union1d(np.linspace(low, high + (high - low) / 20, 800), [high, np.clip(0, low, high)])
        ax.plot(x, law.pdf(x), color="#b2182b", label="exact")
    ax.set_ylim(bottom=0)
    return ax


def correlations(state: State, links: Sequence[Link], ax: Axes | None = None) -> Axes:
    """The correlation coefficients between the currents of these links."""
    from lindflow._fluctuations.instant.currents import mean_current
    from lindflow._fluctuations.instant.moments import current_correlation

    means = np.array([mean_current(state, link) for link in links])
    covariance = np.array([[current_correlation(state, a, b) for b in links] for a in links]) - np.outer(means, means)
    spreads = np.sqrt(covariance.diagonal())
    ax = _axes(ax, "", "")
    image = ax.imshow(covariance / np.outer(spreads, spreads), cmap="RdBu_r", vmin=-1, vmax=1)
    ax.set_xticks(range(len(links)), map(_link_text, links), rotation=90)
    ax.set_yticks(range(len(links)), map(_link_text, links))
    ax.figure.colorbar(image, ax=ax, label="correlation coefficient")
    return ax


def noise(omega: ArrayLike, values: ArrayLike, ax: Axes | None = None, **style: Any) -> Axes:
    """A noise spectrum from `noise_spectrum`. Further keywords go to `Axes.plot`."""
    ax = _axes(ax, r"frequency $\omega$", r"noise $S(\omega)$")
    ax.plot(omega, values, **style)
    return ax


def current_map(state: State, positions: ArrayLike, ax: Axes | None = None) -> Axes:
    """Populations as colours and bond currents as arrows.

    `positions` holds (x, y) for each site, shape (L, 2); or it is the (length, width) that was given to `lattice`.
    """
    network, points = require_state(state).system._network, checks.numbers("positions", positions)
    if points.shape == (2,) and points.prod() == network.size:
        points = np.indices(points.astype(int).tolist()).reshape(2, -1).T.astype(float)
    if points.shape != (network.size, 2):
        raise ModelError(f"positions must be (length, width), or have shape ({network.size}, 2); got {points.shape}")
    starts, ends, hoppings = network.bonds
    currents = 2 * (hoppings.conj() * state.spdm()[starts, ends]).imag
    arrows = (points[ends] - points[starts]) * (0.8 * currents / (np.abs(currents).max(initial=0) or 1))[:, None]
    ax = _axes(ax, "x", "y")
    dots = ax.scatter(
        points[:, 0], points[:, 1], c=state.populations, s=min(120, 9000 / network.size), cmap="viridis", zorder=2
    )
    middles = (points[starts] + points[ends]) / 2
    ax.quiver(*middles.T, *arrows.T, angles="xy", scale_units="xy", scale=1, pivot="middle", width=0.004, minlength=0)
    ax.set_aspect("equal")
    ax.figure.colorbar(dots, ax=ax, label="population", shrink=0.8)
    return ax


def sweep(values: DataArray, ax: Axes | None = None, errors: DataArray | None = None) -> Axes:
    """A variable of a sweep against its first dimension, with one curve for each value of the others."""
    from matplotlib import colormaps

    along, *others = values.dims
    ax = _axes(ax, _text(along), _text(values.name))
    if values[along].dtype.kind in "fi":
        values, errors = values.sortby(along), None if errors is None else errors.sortby(along)
    if (curves := values.size // values.shape[0]) > 10:  # the default colours would repeat
        ax.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, curves)))
    for index in np.ndindex(*values.shape[1:]):
        place = dict(zip(others, index))
        chosen = [values[name].values[k] for name, k in place.items()]
        label = ", ".join(f"{value:.4g}" if isinstance(value, float) else _text(value) for value in chosen)
        bars = None if errors is None else errors.isel(place).values
        ax.errorbar(values[along].values, values.isel(place).values, bars, marker="o", markersize=4, label=label)
    for numbers, set_scale in ((values[along].values, ax.set_xscale), (values.values, ax.set_yscale)):
        finite = numbers[np.isfinite(numbers)] if numbers.dtype.kind in "fi" else np.empty(0)
        if len(finite) and finite.max() > 30 * finite.min() > 0:
            set_scale("log")
    _legend(ax, ", ".join(map(_text, others)))
    return ax
