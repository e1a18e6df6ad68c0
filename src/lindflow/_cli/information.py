"""lindflow entropy."""

from typing import Annotated, Any

import numpy as np

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, command
from lindflow._cli.dynamics import AreOrbitals, Filled, Points, starting_state
from lindflow._cli.flags import Option
from lindflow._equation.state import State
from lindflow._errors import ModelError
from lindflow._files.results import Result
from lindflow._model import checks
from lindflow._model.system import network_of
from lindflow._progress import progress
from lindflow._summary import abridged, counted, tabulated

_MOST_CUTS = 50
_INVISIBLE = 1e-6  # in a picture


def _sites(flag: str, text: str, size: int) -> list[int]:
    sites: list[int] = []
    for piece in text.split(","):
        try:
            if ":" not in piece:
                sites.append(int(piece))
                continue
            ends = [int(end) if end.strip() else None for end in piece.split(":")]
            chosen = range(size)[slice(*ends)]
        except (ValueError, TypeError):
            raise ModelError(f"{flag} takes sites and Python's slices, as in 0:10,15; got {text!r}") from None
        if not chosen or any(abs(end or 0) > size for end in ends[:2]):
            raise ModelError(f"{flag}: {piece} is empty, or reaches beyond the {counted(size, 'site')}")
        sites += chosen
    return checks.site_indices(flag, sites, size)


@command
def entropy(
    model: Model,
    sites: Annotated[str, Option(metavar="I,J:K", help="Sites and slices.  [default: all]")] = ":",
    other: Annotated[
        str | None, Option(metavar="I,J:K", help="Add the mutual information and the negativity with these.")
    ] = None,
    order: Annotated[float, Option(help="Rényi's order; 1 is von Neumann's entropy.")] = 1.0,
    time: Annotated[float | None, Option(help="Evolve up to this time.  [default: the steady state]")] = None,
    points: Points = 51,
    initial: Annotated[str | None, Option(metavar="NUMBER|FILE", help="Population of each site, or an SPDM.")] = None,
    orbitals: AreOrbitals = False,
    site: Filled = None,
    rtol: Rtol = 1e-8,
    atol: Annotated[float, Option(help="Absolute error that is good enough.")] = 0.0,
) -> Report:
    """The entropy and the entanglement of some sites, without dephasing."""
    drive = None if time is None else model.take_drive()[0]
    system, start = model.system, starting_state(model, initial or "0", orbitals, site or [])
    a, b = _sites("--sites", sites, system.size), None if other is None else _sites("--other", other, system.size)
    if b is not None and set(a) & set(b):
        raise ModelError(f"site {min(set(a) & set(b))} is in both --sites, which is all by default, and --other")

    def measures(state: State) -> dict[str, float]:
        found = {"entropy": lf.entropy(state, a, order, rtol=rtol, atol=atol)}
        if b is not None:
            found["mutual_information"] = lf.mutual_information(state, a, b, order, rtol=rtol, atol=atol)
            found["negativity"] = lf.negativity(state, a, b, rtol=rtol, atol=atol)
        return found

    document: dict[str, Any] = {"sites": a, "order": order} | ({} if b is None else {"other": b})
    title = f"{counted(len(a), 'site')} among {network_of(system).title}"
    if time is None:
        state = lf.steady_state(system, start if site or initial is not None else None, rtol=rtol)
        values = measures(state)
        variables = {name: ((), value) for name, value in values.items()}
        result = Result(document | values, ["quantity", "value"], values.items(), variables)

        def draw_profile(figure: Any) -> None:
            counts = np.unique(np.linspace(0, len(a), _MOST_CUTS + 1).round().astype(int))
            ax = figure.subplots()
            ax.plot(counts, [lf.entropy(state, a[:count], order, atol=_INVISIBLE) for count in counts], ".-")
            ax.set(xlabel="number of sites", ylabel="entropy")

        rows = [(name.replace("_", " "), f"{value:.10g}") for name, value in values.items()]
        return Report(tabulated(f"Steady state of {title}", rows), result, draw_profile)

    times, table = np.linspace(0, checks.number("time", time, minimum=0.0), points), []
    with progress("Entropies", points) as task:
        for state in lf.evolve(system, times, start, rtol=rtol, drive=drive):
            table.append(measures(state))
            task.advance()
    curves = {name: np.array([row[name] for row in table]) for name in table[0]}
    columns = {"time": times} | curves
    result = Result(
        document | {"times": times} | curves,
        [name.replace("_", " ") for name in columns],
        np.column_stack(list(columns.values())).tolist(),
        {name: ("time", column) for name, column in columns.items()},
    )

    def draw(figure: Any) -> None:
        ax = figure.subplots()
        for name, curve in curves.items():
            ax.plot(times, curve, label=name.replace("_", " "))
        ax.set(xlabel="time", ylabel="entropy" if b is None else "information (nats)")
        if b is not None:
            ax.legend()

    rows = [(name.replace("_", " "), abridged(column)) for name, column in columns.items()]
    return Report(tabulated(f"Evolution of {title}", rows), result, draw)
