"""lindflow paper: the figures of the paper with its parameters, and three that it does not have."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

import lindflow as lf
from lindflow._cli.common import save_figure
from lindflow._cli.flags import Argument
from lindflow._errors import ModelError
from lindflow._files.results import write_csv
from lindflow._progress import progress
from lindflow._types import Link

_BATHS: dict[str, Any] = {"rate": 0.5, "occupation": (100.0, 1.0)}
_ONE_COLUMN, _TWO_COLUMNS = 3.4, 7.0  # inches
_EXACT, _SAMPLED = "#b2182b", "#a9c6e0"


class _Figure(NamedTuple):
    draw: Callable[[Any], object]
    size: tuple[float, float]
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


def _currents(length: int) -> list[tuple[str, Link, int]]:
    """The paper's name of each current, its link, and the sign that makes it count from left to right."""
    return [("L", "left", 1), *((str(j + 1), (j, j + 1), 1) for j in range(length - 1)), ("R", "right", -1)]


def _symbol(name: str) -> str:
    return rf"$I_\mathrm{{{name}}}$"


def _shades(count: int) -> Any:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.85, count))


def _distributions() -> _Figure:
    system = lf.chain(4, **_BATHS)
    state, samples = lf.steady_state(system), lf.sample(system, 8800, seed=0)
    panels, rows = [], []
    for name, link, sign in _currents(4):
        law: Any = lf.current_distribution(state, link)
        low, high = law.ppf([0.006, 0.994])
        edges = np.sort(sign * np.linspace(low, law.support()[1] if isinstance(link, str) else high, 41))
        density = np.histogram(sign * samples.current(link), edges)[0] / 8800 / np.diff(edges)
        exact = np.abs(np.diff(law.cdf(sign * edges))) / np.diff(edges)
        rows += [(f"I_{name}", *values) for values in np.column_stack([edges[:-1], edges[1:], density, exact]).tolist()]
        panels.append((name, law, sign, edges, density))

    def draw(figure: Any) -> None:
        axes = figure.subplots(2, 3).ravel()
        for ax, letter, (name, law, sign, edges, density) in zip(axes, "abcde", panels):
            x = np.union1d(np.linspace(edges[0] - 10, edges[-1] + 10, 2000), [0])
            ax.stairs(density, edges, fill=True, color=_SAMPLED, label="8800 trajectories")
            ax.plot(x, law.pdf(sign * x), color=_EXACT, label="exact law")
            ax.set(xlabel=_symbol(name), ylabel=rf"$f(I_\mathrm{{{name}}})$", xlim=(x[0], x[-1]), ylim=(0, None))
            ax.text(0.86 if name == "R" else 0.05, 0.87, f"({letter})", transform=ax.transAxes)
        axes[5].axis("off")
        title = "$L=4$, $J=1$, $\\gamma=0.5$\n" + r"$\bar n_\mathrm{L}=100$, $\bar n_\mathrm{R}=1$"
        axes[5].legend(*axes[0].get_legend_handles_labels(), loc="center", title=title)

    return _Figure(
        draw, (_TWO_COLUMNS, 3.8), ["current", "bin from", "bin to", "sampled density", "exact density"], rows
    )


def _spectrum() -> _Figure:
    rates = np.linspace(0, 3, 241)
    exact = np.array([lf.spectrum(lf.chain(4, J=1.5, rate=rate)).energies for rate in rates])
    series = np.array([lf.paper.energies(4, J=1.5, rate=rate) for rate in rates])

    def draw(figure: Any) -> None:
        axes = figure.subplots(2, sharex=True)
        for ax, letter, name, part in zip(axes, "ab", ("Re", "Im"), (np.real, np.imag)):
            solid = ax.plot(rates, np.sort(part(exact), axis=1), color="#2166ac")
            dashed = ax.plot(rates, part(series[:, : 4 if name == "Re" else 2]), "--", color=_EXACT)
            ax.set(ylabel=f"{name} $E_p$", xlim=(0, 3))
            ax.text(0.03, 0.05 if name == "Im" else 0.47, f"({letter})", transform=ax.transAxes)
        axes[1].set_xlabel(r"$\gamma$")
        axes[1].legend(
            [solid[0], dashed[0]], ["exact", r"second order in $\gamma$"], loc=(0.12, 0.03), title="$L=4$, $J=1.5$"
        )

    rows = [
        (float(rate), p + 1, e.real, e.imag, s.real, s.imag)
        for rate, *levels in zip(rates, exact.tolist(), series.tolist())
        for p, (e, s) in enumerate(zip(*levels))
    ]
    return _Figure(draw, (_ONE_COLUMN, 4.2), ["rate", "mode", "Re exact", "Im exact", "Re series", "Im series"], rows)


def _crossover() -> _Figure:
    lengths, dephasings = np.unique(np.geomspace(2, 10_000, 60).round().astype(int)), (0.0, 0.001, 0.01, 0.1, 1.0)
    currents = {
        kappa: [lf.steady_state(lf.chain(length, dephasing=kappa, **_BATHS)).current("left") for length in lengths]
        for kappa in dephasings
    }

    def draw(figure: Any) -> None:
        ax = figure.subplots()
        for colour, (kappa, values) in zip(_shades(len(currents)), currents.items()):
            ax.loglog(lengths, values, color=colour, label=rf"$\kappa={kappa:g}$")
        ax.loglog([300, 5000], [25 / 300, 25 / 5000], ":", color="black")
        ax.text(500, 0.011, r"$\propto 1/L$")
        ax.set(xlabel="$L$", ylabel=r"$I_\mathrm{st}$", xlim=(2, 10_000))
        ax.legend(loc="lower left")

    rows = [(kappa, int(length), value) for kappa, values in currents.items() for length, value in zip(lengths, values)]
    return _Figure(draw, (_ONE_COLUMN, 2.7), ["dephasing", "length", "current"], rows)


def _profiles() -> _Figure:
    profiles = {
        kappa: lf.steady_state(lf.chain(20, dephasing=kappa, **_BATHS)).populations for kappa in (0, 0.03, 0.2, 2)
    }

    def draw(figure: Any) -> None:
        ax = figure.subplots()
        for colour, (kappa, values) in zip(_shades(len(profiles)), profiles.items()):
            ax.plot(np.arange(1, 21), values, "o-", markersize=2.5, color=colour, label=rf"$\kappa={kappa:g}$")
        ax.set(xlabel=r"$\ell$", ylabel=r"$\langle \hat n_\ell \rangle$", xticks=[1, 5, 10, 15, 20], ylim=(0, 100))
        ax.legend()

    rows = [(kappa, site, value) for kappa, values in profiles.items() for site, value in enumerate(values.tolist(), 1)]
    return _Figure(draw, (_ONE_COLUMN, 2.7), ["dephasing", "site (from 1)", "population"], rows)


def _correlations() -> _Figure:
    state, currents = lf.steady_state(lf.chain(6, **_BATHS)), _currents(6)
    products = np.array([[s * t * lf.current_correlation(state, a, b) for _, b, t in currents] for _, a, s in currents])
    excess = products / state.current("left") ** 2 - 1

    def draw(figure: Any) -> None:
        ax, labels = figure.subplots(), [_symbol(name) for name, _, _ in currents]
        image = ax.imshow(excess, cmap="RdBu_r", vmin=-excess.max(), vmax=excess.max())
        for (i, j), value in np.ndenumerate(excess):
            text = "0" if abs(value) < 1e-9 else f"{value:.1f}".replace("-", "−")
            ax.text(
                j, i, text, ha="center", va="center", size=8, color="white" if value > excess.max() / 2 else "black"
            )
        ax.set(xticks=range(7), xticklabels=labels, yticks=range(7), yticklabels=labels)
        ax.tick_params(length=0)
        figure.colorbar(image, label=r"$\langle \hat I\,\hat I^{\,\prime} \rangle / I_\mathrm{st}^2 - 1$", shrink=0.9)

    names = [f"I_{name}" for name, _, _ in currents]
    return _Figure(
        draw, (_ONE_COLUMN, 2.75), ["current", *names], [[name, *row] for name, row in zip(names, products.tolist())]
    )


def paper(folder: Annotated[Path, Argument("FOLDER", "Where to write; it is created if need be.")]) -> None:
    """The paper's figures as PNG and PDF, and the numbers behind them as CSV."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(f"{folder}: cannot be made a folder: {error.strerror}") from None
    makers = (_distributions, _spectrum, _crossover, _profiles, _correlations)
    with progress("Figures", len(makers)) as task:
        for make in makers:
            figure, stem = make(), folder / make.__name__.lstrip("_")
            write_csv(stem.with_suffix(".csv"), figure.header, figure.rows)
            for suffix in (".png", ".pdf"):
                save_figure(stem.with_suffix(suffix), figure.draw, figure.size)
            task.advance()
    print(f"Wrote {', '.join(make.__name__.lstrip('_') for make in makers)} (.png, .pdf and .csv) to {folder}")
