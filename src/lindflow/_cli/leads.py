"""lindflow transmission."""

from typing import Annotated

import numpy as np

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, command
from lindflow._cli.dynamics import Points
from lindflow._cli.flags import Option
from lindflow._errors import ModelError
from lindflow._files.results import Result
from lindflow._model import checks
from lindflow._model.system import network_of
from lindflow._summary import tabulated

_ROWS_SHOWN = 21
_MARGIN = 1.1


def _around_the_levels(system: lf.System) -> tuple[float, float]:
    network = network_of(system)
    half = _MARGIN * network.spectral_width / 2 or 5 * max(float(np.max(b.rate)) for b in system.reservoirs.values())
    return network.centre - half, network.centre + half


@command
def transmission(
    model: Model,
    source: Annotated[str | None, Option(metavar="NAME", help="From this lead.  [default: the first]")] = None,
    drain: Annotated[str | None, Option(metavar="NAME", help="To this one.  [default: the next]")] = None,
    energy: Annotated[
        tuple[float, float] | None, Option(metavar="FIRST LAST", help="[default: all of H's spectrum]")
    ] = None,
    points: Points = 401,
    rtol: Rtol = 1e-8,
) -> Report:
    """The transmission from one lead to another, against the energy."""
    others = [name for name in model.system.reservoirs if name not in (source, drain)]
    if len(model.system.reservoirs) < 2:
        raise ModelError("a transmission needs two leads or reservoirs")
    source, drain = (others.pop(0) if name is None else name for name in (source, drain))
    first, last = checks.numbers("energy", energy or _around_the_levels(model.system)).tolist()
    energies = np.linspace(first, last, points)
    values = lf.transmission(model.system, source, drain, energies, rtol=rtol)
    result = Result(
        {"source": source, "drain": drain, "energies": energies, "transmission": values},
        ["energy", "transmission"],
        zip(energies.tolist(), values.tolist()),
        {"transmission": ("energy", values), "energy": ("energy", energies)},
    )
    shown = np.linspace(0, points - 1, min(points, _ROWS_SHOWN)).round().astype(int)
    title = f"Transmission from {source!r} to {drain!r}, at {len(shown)} of {points:,} energies"
    summary = tabulated(title, [(f"{energies[k]: .6g}", f"{values[k]:.8g}") for k in shown])
    return Report(summary, result, lambda figure: lf.plot.transmission(energies, values, figure.subplots()))
