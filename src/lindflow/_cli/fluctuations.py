"""lindflow distribution and lindflow cumulants."""

from typing import Annotated, Any

import numpy as np
import typer

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, command
from lindflow._cli.dynamics import Points
from lindflow._files.results import Result
from lindflow._model import checks
from lindflow._model.system import network_of
from lindflow._summary import plain, tabulated


@command
def distribution(
    model: Model,
    link: Annotated[str | None, typer.Option(metavar="NAME|I,J", help="[default: the first reservoir]")] = None,
    kind: Annotated[
        str | None, typer.Option(metavar="husimi|measured", help="[default: husimi for bosons, else measured]")
    ] = None,
    points: Points = 401,
) -> Report:
    """The distribution of one current at an instant, without dephasing."""
    from lindflow._fluctuations.instant.laws import MeasuredLaw

    kind = kind or ("husimi" if model.system.statistics == "boson" else "measured")
    law = lf.current_distribution(lf.steady_state(model.system), model.link(link), kind)
    if isinstance(law, MeasuredLaw):
        values = law.outcomes()
        name, weights = "pmf", law.pmf(values)
    else:
        low, high = law.ppf([1e-4, 1 - 1e-4])
        values = np.linspace(low, high, points)
        name, weights = "pdf", law.pdf(values)
    result = Result(
        {"link": law.link, "kind": kind, "mean": law.mean(), "variance": law.var(), "values": values, name: weights},
        ["current", name],
        zip(values.tolist(), weights.tolist()),
        {name: ("current", weights), "current": ("current", values)},
    )
    return Report(repr(law), result, lambda figure: lf.plot.distribution(law, figure.subplots()))


@command
def cumulants(
    model: Model,
    reservoir: Annotated[str | None, typer.Option(metavar="NAME", help="[default: the first]")] = None,
    order: Annotated[int, typer.Option(help="Highest order.")] = 2,
    max_frequency: Annotated[float | None, typer.Option(help="End of the plotted noise spectrum.")] = None,
    points: Points = 201,
    rtol: Rtol = 1e-8,
) -> Report:
    """The cumulants of the particles taken from a reservoir. The plot is its noise spectrum."""
    system, name = model.system, model.reservoir(reservoir)
    widest = 2 * (network_of(system).spectral_width + network_of(system).rates.max())
    omega = np.linspace(
        0, widest if max_frequency is None else checks.number("max-frequency", max_frequency, 0.0), points
    )
    values = lf.cumulants(system, name, order, rtol=rtol)
    rows = [(f"c{k}", f"{value: .10g}") for k, value in enumerate(values, 1)]
    document: dict[str, Any] = {"reservoir": name, "cumulants": values}
    if order > 1 and values[0]:
        document["fano_factor"] = float(values[1] / abs(values[0]))
        rows.append(("Fano factor", f"{document['fano_factor']: .10g}"))
    result = Result(
        document,
        ["order", "cumulant"],
        enumerate(values.tolist(), 1),
        {"cumulant": ("order", values), "order": ("order", np.arange(1, order + 1))},
    )

    def draw(figure: Any) -> None:
        lf.plot.noise(omega, lf.noise_spectrum(system, name, omega, rtol=rtol), figure.subplots())

    return Report(tabulated(f"Cumulants of reservoir {plain(name)}, {network_of(system).title}", rows), result, draw)
