"""lindflow emission and lindflow coherence."""

import math
from typing import Annotated

import numpy as np

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, command
from lindflow._cli.dynamics import Points
from lindflow._cli.flags import Option
from lindflow._dynamics.effective import Effective
from lindflow._errors import ModelError
from lindflow._files.results import Result
from lindflow._model import checks
from lindflow._model.support import supported
from lindflow._model.terms import Term
from lindflow._summary import tabulated

Site = Annotated[int, Option(help="The site; negative ones count from the end.")]
Initial = Annotated[str | None, Option(metavar="NUMBER|FILE", help="The start, if there are dark modes.")]


def _prepared(
    model: Model, call: str, sites: list[int], initial: str | None, rtol: float
) -> tuple[lf.State, float, float]:
    """The steady state, and the centre and the radius of a range that holds every line."""
    network = supported(model.system, "coherence", call)
    checks.site_indices("site", sites, network.size)  # before the work
    effective = Effective.of(network, Term.PAIRING in network.terms)
    state = lf.steady_state(model.system, None if initial is None else model.initial(initial), rtol=rtol)
    return state, effective.centre, effective.norm or 1.0


@command
def emission(
    model: Model,
    site: Site = 0,
    min_frequency: Annotated[float | None, Option(help="[default: below every line]")] = None,
    max_frequency: Annotated[float | None, Option(help="[default: above every line]")] = None,
    points: Points = 1001,
    initial: Initial = None,
    rtol: Rtol = 1e-8,
) -> Report:
    """The emission spectrum of a site in the steady state."""
    state, centre, radius = _prepared(model, "emission", [site], initial, rtol)
    low = centre - 2 * radius if min_frequency is None else checks.number("min-frequency", min_frequency)
    high = centre + 2 * radius if max_frequency is None else checks.number("max-frequency", max_frequency)
    if not low < high:
        raise ModelError(f"--min-frequency must be below --max-frequency, got {low:g} and {high:g}")
    omega, site = np.linspace(low, high, points), site % model.system.size
    values, coherent = lf.emission_spectrum(state, site, omega), float(abs(state.amplitudes[site]) ** 2)
    population = float(state.populations[site])
    result = Result(
        {"site": site, "omega": omega, "spectrum": values, "population": population, "coherent": coherent},
        ["omega", "spectrum"],
        zip(omega.tolist(), values.tolist()),
        {"spectrum": ("omega", values), "omega": ("omega", omega)},
    )
    rows = [
        ("frequencies", f"{points:,} from {low:.6g} to {high:.6g}"),
        ("highest", f"{values.max():.8g} at {omega[values.argmax()]:.6g}"),
        ("population", f"{population:.8g}" + f", of which {coherent:.8g} is coherent" * bool(coherent)),
    ]
    summary = tabulated(f"Emission spectrum of site {site}", rows)
    return Report(summary, result, lambda figure: lf.plot.emission(omega, values, figure.subplots()))


@command
def coherence(
    model: Model,
    site: Site = 0,
    earlier: Annotated[int | None, Option(help="The site at the time 0.  [default: the same]")] = None,
    time: Annotated[float | None, Option(help="Last time.  [default: ten of the fastest periods]")] = None,
    points: Points = 1001,
    initial: Initial = None,
    rtol: Rtol = 1e-8,
) -> Report:
    """The first-order coherence of the steady state, against the delay."""
    sites = [site, site if earlier is None else earlier]
    state, _, radius = _prepared(model, "coherence", sites, initial, rtol)
    times = np.linspace(0, 20 * math.pi / radius if time is None else checks.number("time", time, minimum=0.0), points)
    i, j = (each % model.system.size for each in sites)
    values = lf.coherence(state, i, j, times)
    parts = {"coherence_real": values.real, "coherence_imag": values.imag}
    result = Result(
        {"site": i, "earlier": j, "times": times, **parts},
        ["time", "coherence real", "coherence imag"],
        zip(times.tolist(), values.real.tolist(), values.imag.tolist()),
        {**{name: ("time", part) for name, part in parts.items()}, "time": ("time", times)},
    )
    rows = [(f"t = {times[k]:.6g}", f"{values[k]:.8g}") for k in (0, -1)]
    summary = tabulated(f"Coherence of site {i} with site {j} at the time 0", rows)
    return Report(summary, result, lambda figure: lf.plot.coherence(times, values, figure.subplots()))
