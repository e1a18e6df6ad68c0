"""lindflow gradient."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, command
from lindflow._cli.flags import Option
from lindflow._errors import ModelError
from lindflow._files.results import Result
from lindflow._model.system import network_of
from lindflow._types import Array


def _entries(name: str, values: Any) -> Iterator[tuple[str, complex]]:
    """A reservoir's name, with the index of the mode or the element where it has several."""
    for index, value in np.ndenumerate(values):
        yield f"{name}[{','.join(map(str, index))}]" if index else name, value


def _draw(figure: Any, by_site: dict[str, Array], subject: str) -> None:
    from matplotlib.ticker import MaxNLocator

    axes = figure.subplots(2, sharex=True)
    for ax, (name, symbol) in zip(axes, (("onsite", "H_{jj}"), ("dephasing", r"\kappa_j"))):
        ax.plot(by_site[name], marker="o" * (len(by_site[name]) <= 50), markersize=3)
        ax.set_ylabel(rf"$\partial {subject} / \partial {symbol}$")
    axes[1].set_xlabel("site $j$")
    axes[1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


@command
def gradient(
    model: Model,
    current: Annotated[str | None, Option(metavar="NAME|I,J", help="[default: the first reservoir]")] = None,
    populations: Annotated[
        str | None, Option(metavar="NUMBER|FILE", help="In its place, the weights of a sum of populations.")
    ] = None,
    rtol: Rtol = 1e-8,
) -> Report:
    """The derivatives of one stationary current, or of a sum of populations, by every parameter."""
    if current is not None and populations is not None:
        raise ModelError("give --current or --populations, not both")
    question = {"current": model.link(current)} if populations is None else {"populations": model.initial(populations)}
    found = lf.gradient(lf.steady_state(model.system, rtol=rtol), **question)

    starts, ends, _ = network_of(model.system).bonds
    on_bonds = found.hamiltonian[starts, ends] if len(starts) else np.empty(0)
    by_site = {"onsite": found.hamiltonian.diagonal().real, "dephasing": found.dephasing}
    by_name = {"rate": dict(found.rate), "occupation": dict(found.occupation)}
    listed = {kind: dict(pair for each in own.items() for pair in _entries(*each)) for kind, own in by_name.items()}

    def rows() -> Iterator[tuple[Any, ...]]:
        columns: dict[str, Any] = {kind: enumerate(values) for kind, values in by_site.items()}
        columns["bond"] = zip(map("{},{}".format, starts, ends), on_bonds)
        for kind, entries in (columns | {kind: own.items() for kind, own in listed.items()}).items():
            yield from ((kind, place, float(value.real), float(value.imag)) for place, value in entries)

    variables: dict[str, tuple[Any, Any]] = {kind: ("site", values) for kind, values in by_site.items()}
    variables |= {"start": ("bond", starts), "end": ("bond", ends)}
    variables |= {"bond_real": ("bond", on_bonds.real), "bond_imag": ("bond", on_bonds.imag)}
    for kind, own in listed.items():
        values, dimension = np.array(list(own.values())), f"{kind}_of"
        variables |= {dimension: (dimension, np.array(list(own), str)), kind: (dimension, values.real)}
        if np.iscomplexobj(values):
            variables[f"{kind}_imag"] = dimension, values.imag
    bonds = {"starts": starts, "ends": ends, "real": on_bonds.real, "imag": on_bonds.imag}
    document = {**question, **by_site, "bonds": bonds, **by_name, "method": found.method, "error": found.error}
    result = Result(document, ["parameter", "place", "real", "imag"], rows(), variables)
    return Report(repr(found), result, lambda figure: _draw(figure, by_site, "I" if populations is None else "N"))
