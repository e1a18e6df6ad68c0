"""lindflow evolve and lindflow spectrum."""

from typing import Annotated, Any

import numpy as np
import typer

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, command
from lindflow._errors import ModelError
from lindflow._files.results import Result
from lindflow._model import checks

Points = Annotated[int, typer.Option(min=2, max=1_000_000, help="Number of points.")]


@command
def evolve(
    model: Model,
    time: Annotated[float | None, typer.Option(help="Last time.  [default: five relaxation times]")] = None,
    points: Points = 201,
    initial: Annotated[str, typer.Option(metavar="NUMBER|FILE", help="Population of each site, or an SPDM.")] = "0",
    rtol: Rtol = 1e-8,
) -> Report:
    """Populations, currents and particles transferred, from t = 0 on."""
    if time is None and (time := 5 * lf.relaxation_time(model.system, rtol=1e-4)) == np.inf:
        raise ModelError("this system never relaxes, so give --time")
    times = np.linspace(0, checks.number("time", time, minimum=0.0), points)
    run, names = lf.evolve(model.system, times, model.initial(initial), rtol=rtol), list(model.system.reservoirs)
    currents, transferred = ({name: ask(name) for name in names} for ask in (run.current, run.transferred))
    table = np.column_stack([times, *currents.values(), *transferred.values(), run.populations])
    result = Result(
        {
            "times": times,
            "currents": currents,
            "transferred": transferred,
            "populations": run.populations,
            "method": run.method,
            "error": run.error,
        },
        [
            "time",
            *(f"{quantity} {name}" for quantity in ("current", "transferred") for name in names),
            *(f"population {site}" for site in range(model.system.size)),
        ],
        (row.tolist() for row in table),
        {
            "current": (("time", "reservoir"), table[:, 1 : 1 + len(names)]),
            "transferred": (("time", "reservoir"), table[:, 1 + len(names) : 1 + 2 * len(names)]),
            "population": (("time", "site"), run.populations),
            "time": ("time", times),
            "reservoir": ("reservoir", np.array(names, str)),
        },
    )

    def draw(figure: Any) -> None:
        figure.set_figheight(figure.get_figheight() * (1.5 if names else 1))
        panels = figure.subplots(1 + bool(names), sharex=True, squeeze=False)[:, 0]
        lf.plot.evolution(run, panels[0])
        if names:
            lf.plot.evolution(run, panels[1], links=names)
            panels[0].set_xlabel("")

    return Report(repr(run), result, draw)


@command
def spectrum(model: Model, rtol: Rtol = 1e-8) -> Report:
    """The energies and decay rates of the effective Hamiltonian, and the relaxation time."""
    modes, relaxation = lf.spectrum(model.system, rtol=rtol), lf.relaxation_time(model.system, rtol=rtol)
    energies, rates = modes.energies.real, modes.decay_rates
    result = Result(
        {"energies": energies, "decay_rates": rates, "relaxation_time": relaxation},
        ["energy", "decay rate"],
        zip(energies.tolist(), rates.tolist()),
        {"energy": ("mode", energies), "decay_rate": ("mode", rates)},
    )
    summary = f"{modes!r}\nRelaxation time {relaxation:.8g}"
    return Report(summary, result, lambda figure: lf.plot.spectrum(modes, figure.subplots()))
