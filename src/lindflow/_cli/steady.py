"""lindflow steady."""

import itertools
from typing import Annotated

import numpy as np
import typer

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, amplitude_parts, command
from lindflow._files.results import Result
from lindflow._model.system import network_of


@command
def steady(
    model: Model,
    initial: Annotated[str | None, typer.Option(metavar="NUMBER|FILE", help="Initial state, for dark modes.")] = None,
    method: Annotated[
        str, typer.Option(help="auto, closed_form, network, modes, residues, general or precise.")
    ] = "auto",
    rtol: Rtol = 1e-8,
) -> Report:
    """The stationary currents and populations, and with a pump the amplitudes."""
    state = lf.steady_state(model.system, None if initial is None else model.initial(initial), method, rtol)
    currents = {name: state.current(name) for name in network_of(model.system).link_names}
    amplitudes = {} if model.system.pump is None else {"amplitudes": state.amplitudes}
    parts = amplitude_parts(state.amplitudes) if amplitudes else {}
    result = Result(
        {
            "currents": currents,
            "populations": state.populations,
            "method": state.method,
            "error": state.error,
            **amplitudes,
        },
        ["quantity", "place", "value"],
        itertools.chain(
            (("current", name, value) for name, value in currents.items()),
            (("population", site, float(value)) for site, value in enumerate(state.populations)),
            ((name, site, float(value)) for name, part in parts.items() for site, value in enumerate(part)),
        ),
        {
            "current": ("reservoir", list(currents.values())),
            "population": ("site", state.populations),
            **{name: ("site", part) for name, part in parts.items()},
            "reservoir": ("reservoir", np.array(list(currents), str)),
        },
    )
    return Report(repr(state), result, lambda figure: lf.plot.populations(state, figure.subplots()))
