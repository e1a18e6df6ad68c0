"""lindflow steady."""

import itertools
from typing import Annotated

import numpy as np

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, amplitude_parts, command
from lindflow._cli.flags import Option
from lindflow._files.results import Result
from lindflow._model.system import network_of
from lindflow._summary import extended


def _heat_currents(state: lf.State) -> tuple[dict[str, float], list[tuple[str, str]]]:
    """And rows for the summary. One that diverges or cannot be resolved is NaN, and its row says why."""
    heats, rows = {}, []
    for name in (name for name, bath in state.system.reservoirs.items() if isinstance(bath, lf.Lead)):
        try:
            heats[name] = state.heat_current(name)
            rows.append((f"heat current {name}", f"{heats[name]: .10g}"))
        except lf.LindflowError as refusal:
            heats[name] = np.nan
            rows.append((f"heat current {name}", f" {refusal}"))
    return heats, rows


@command
def steady(
    model: Model,
    initial: Annotated[str | None, Option(metavar="NUMBER|FILE", help="Initial state, for dark modes.")] = None,
    method: Annotated[
        str,
        Option(help="auto, closed_form, network, modes, residues, general, poles, quadrature or precise."),
    ] = "auto",
    rtol: Rtol = 1e-8,
) -> Report:
    """The stationary currents and populations, with a pump the amplitudes, and with leads the heat currents."""
    state = lf.steady_state(model.system, None if initial is None else model.initial(initial), method, rtol)
    currents = {name: state.current(name) for name in network_of(model.system).link_names}
    amplitudes = {} if model.system.pump is None else {"amplitudes": state.amplitudes}
    parts = amplitude_parts(state.amplitudes) if amplitudes else {}
    heats, rows = _heat_currents(state)
    result = Result(
        {
            "currents": currents,
            "populations": state.populations,
            "method": state.method,
            "error": state.error,
            **amplitudes,
            **({"heat_currents": heats} if heats else {}),
        },
        ["quantity", "place", "value"],
        itertools.chain(
            (("current", name, value) for name, value in currents.items()),
            (("heat current", name, value) for name, value in heats.items()),
            (("population", site, float(value)) for site, value in enumerate(state.populations)),
            ((name, site, float(value)) for name, part in parts.items() for site, value in enumerate(part)),
        ),
        {
            "current": ("reservoir", list(currents.values())),
            "population": ("site", state.populations),
            **{name: ("site", part) for name, part in parts.items()},
            "reservoir": ("reservoir", np.array(list(currents), str)),
            **(
                {"heat_current": ("lead", list(heats.values())), "lead": ("lead", np.array(list(heats)))}
                if heats
                else {}
            ),
        },
    )
    return Report(extended(state, rows), result, lambda figure: lf.plot.populations(state, figure.subplots()))
