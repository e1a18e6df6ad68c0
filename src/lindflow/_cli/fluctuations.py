"""lindflow distribution and lindflow cumulants."""

import math
from contextlib import suppress
from typing import Annotated, Any

import numpy as np

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, command
from lindflow._cli.dynamics import Points
from lindflow._cli.flags import Option
from lindflow._errors import LindflowError, ModelError
from lindflow._files.results import Result
from lindflow._model import checks
from lindflow._model.links import located
from lindflow._model.network import Network
from lindflow._model.quadratic import damping_and_source
from lindflow._model.support import SOURCES
from lindflow._model.system import network_of
from lindflow._summary import plain, tabulated
from lindflow._types import Link

_SAMPLES = 10_000


def _histogram(samples: "lf.Samples", link: Link, most_bins: int, seed: int) -> Report:
    currents, is_approximate = samples.current(link), bool(samples.interaction.any())
    count, mean, variance = len(currents), float(currents.mean()), float(currents.var(ddof=1))
    error = math.sqrt(variance / count)
    density, edges = np.histogram(currents, min(most_bins, math.ceil(3 * count ** (1 / 3))), density=True)
    values = (edges[1:] + edges[:-1]) / 2
    document = {"link": link, "kind": "husimi", "mean": mean, "variance": variance, "values": values, "pdf": density}
    document |= {"standard_error": error, "samples": count, "sample_seed": seed, "time": samples.time}
    document |= {"interaction": samples.interaction, "approximation": "truncated Wigner" if is_approximate else "none"}
    variables = {"pdf": ("current", density), "current": ("current", values)}
    variables["interaction"] = ("site", samples.interaction)
    result = Result(document, ["current", "pdf"], zip(values.tolist(), density.tolist()), variables)
    name = plain(link) if isinstance(link, str) else f"{link[0]}→{link[1]}"
    rows = [("mean", f"{mean:.6g} ± {error:.2g}"), ("variance", f"{variance:.4g}")]

    def draw(figure: Any) -> None:
        ax = figure.subplots()
        label = "truncated Wigner samples" if is_approximate else "samples"
        ax.stairs(density, edges, fill=True, color="#a9c6e0", label=label)
        with suppress(LindflowError):  # dephasing and dark modes leave no law to compare with
            law: Any = lf.current_distribution(lf.steady_state(samples.system), link)
            x = np.linspace(edges[0], edges[-1], 801)
            ax.plot(x, law.pdf(x), color="#b2182b", label="steady state" + " without interaction" * is_approximate)
        ax.set_xlabel(f"current {name}", parse_math=False)
        ax.set_ylabel("probability density")
        figure.legend(loc="outside upper center")

    return Report(f"{samples!r}\n{tabulated(f'Histogram of the current {name}', rows)}", result, draw)


@command
def distribution(
    model: Model,
    link: Annotated[str | None, Option(metavar="NAME|I,J", help="[default: the first reservoir]")] = None,
    kind: Annotated[
        str | None, Option(metavar="husimi|measured", help="[default: husimi for bosons, else measured]")
    ] = None,
    points: Points = 401,
    interaction: Annotated[
        str | None, Option(metavar="NUMBER|FILE", help="U of bosons. Approximate: truncated Wigner samples.")
    ] = None,
    samples: Annotated[
        int | None, Option(min=2, help=f"Trajectories in a histogram.  [default with --interaction: {_SAMPLES}]")
    ] = None,
    time: Annotated[float | None, Option(help="When they stop.  [default: once settled]")] = None,
    sample_seed: Annotated[int | None, Option(min=0, help="Their seed.  [default: 0]")] = None,
) -> Report:
    """The distribution of one current at an instant. With dephasing or interaction, a histogram of trajectories."""
    from lindflow._fluctuations.instant.laws import MeasuredLaw

    if interaction is not None or samples is not None:
        if checks.choice("kind", kind or "husimi", ("husimi", "measured")) != "husimi":
            raise ModelError("trajectories give the Husimi distribution only, so leave out --kind measured")
        where, seed = model.link(link), sample_seed or 0
        located(network_of(model.system), where)  # a mistyped link should not cost a run
        strengths = 0.0 if interaction is None else interaction
        found = lf.sample(model.system, samples or _SAMPLES, time, seed, interaction=strengths)
        return _histogram(found, where, points, seed)
    if time is not None or sample_seed is not None:
        raise ModelError("--time and --sample-seed are for trajectories, so give --samples or --interaction too")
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


def _fastest(network: Network) -> float:
    """Of the frequencies and rates. A pump or pairing beats with the energies themselves."""
    beats = abs(network.centre) * bool(network.terms & SOURCES)
    pairing = 0.0 if network.pairing is None else 2 * abs(network.pairing).sum(axis=0).max()
    return float(network.spectral_width + beats + pairing + abs(damping_and_source(network)[0]).sum(axis=0).max())


@command
def cumulants(
    model: Model,
    reservoir: Annotated[str | None, Option(metavar="NAME", help="[default: the first]")] = None,
    order: Annotated[int, Option(help="Highest order.")] = 2,
    max_frequency: Annotated[float | None, Option(help="End of the plotted noise spectrum.")] = None,
    points: Points = 201,
    rtol: Rtol = 1e-8,
) -> Report:
    """The cumulants of the particles taken from a reservoir. The plot is its noise spectrum."""
    system, name = model.system, model.reservoir(reservoir)
    widest = 2 * _fastest(network_of(system))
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
