"""lindflow evolve, lindflow periodic and lindflow spectrum."""

from typing import Annotated, Any

import numpy as np

import lindflow as lf
from lindflow._cli.common import Model, Report, Rtol, command, required_period
from lindflow._cli.flags import Option
from lindflow._errors import ModelError
from lindflow._files.results import Result
from lindflow._model import checks
from lindflow._model.links import located
from lindflow._model.system import network_of
from lindflow._summary import plain
from lindflow._types import Link

Points = Annotated[int, Option(min=2, max=1_000_000, help="Number of points.")]
AreOrbitals = Annotated[bool, Option("--orbitals", help="The rows of --initial are wave functions.")]
Filled = Annotated[list[int] | None, Option(help="Start with a particle here. May be repeated.")]
Bonds = Annotated[list[str] | None, Option(metavar="I,J", help="Report this bond like a reservoir. May be repeated.")]


def starting_state(model: Model, text: str, is_orbitals: bool, sites: list[int]) -> Any:
    if sites and text != "0":
        raise ModelError("give either --initial or --site")
    initial = model.initial(text)
    if is_orbitals and isinstance(initial, float):
        raise ModelError("--orbitals needs a file of wave functions, as --initial FILE")
    if sites:
        size = model.system.size
        if outside := [site for site in sites if not -size <= site < size]:
            raise ModelError(f"--site must be from 0 to {size - 1}, got {outside[0]}")
        return np.bincount(np.mod(sites, size), minlength=size)
    return lf.Orbitals(initial) if is_orbitals else initial


def _links(model: Model, bonds: list[str]) -> dict[str, Link]:
    network = network_of(model.system)
    links: dict[str, Link] = {name: name for name in network.link_names}
    for text in bonds:
        if isinstance(link := model.link(text), str):
            raise ModelError(f"--bond takes two sites, as in 3,4; got {text!r}")
        located(network, link)  # before the work
        links[text] = link
    return links


def _reported(run: "lf.Run", links: dict[str, Link], is_driven: bool) -> Report:
    times, names = run.times, list(links)
    currents, transferred = ({name: ask(links[name]) for name in names} for ask in (run.current, run.transferred))
    work = {"work": run.work} if is_driven else {}
    table = np.column_stack([times, *currents.values(), *transferred.values(), *work.values(), run.populations])
    result = Result(
        {
            "times": times,
            "currents": currents,
            "transferred": transferred,
            **work,
            "populations": run.populations,
            "method": run.method,
            "error": run.error,
        },
        [
            "time",
            *(f"{quantity} {name}" for quantity in ("current", "transferred") for name in names),
            *work,
            *(f"population {site}" for site in range(run.system.size)),
        ],
        (row.tolist() for row in table),
        {
            "current": (("time", "reservoir"), table[:, 1 : 1 + len(names)]),
            "transferred": (("time", "reservoir"), table[:, 1 + len(names) : 1 + 2 * len(names)]),
            **{name: ("time", values) for name, values in work.items()},
            "population": (("time", "site"), run.populations),
            "time": ("time", times),
            "reservoir": ("reservoir", np.array(names, str)),
        },
    )

    def draw(figure: Any) -> None:
        if times[0] == np.inf:
            lf.plot.populations(run[0], figure.subplots())
            return
        figure.set_figheight(figure.get_figheight() * (1.5 if names else 1))
        panels = figure.subplots(1 + bool(names), sharex=True, squeeze=False)[:, 0]
        lf.plot.evolution(run, panels[0])
        if names:
            lf.plot.evolution(run, panels[1], links=list(links.values()))
            panels[0].set_xlabel("")

    totals = [f"Transferred through {plain(name)}: {values[-1]:.8g}" for name, values in transferred.items()]
    totals += [f"Work done by the drive: {values[-1]:.8g}" for values in work.values()]
    return Report("\n".join([repr(run), *totals]), result, draw)


@command
def evolve(
    model: Model,
    time: Annotated[
        float | None, Option(help="Last time, or inf for the limit alone.  [default: five relaxation times]")
    ] = None,
    points: Points = 201,
    initial: Annotated[str, Option(metavar="NUMBER|FILE", help="Population of each site, or an SPDM.")] = "0",
    rtol: Rtol = 1e-8,
    orbitals: AreOrbitals = False,
    site: Filled = None,
    bond: Bonds = None,
) -> Report:
    """Populations, currents and particles transferred, from t = 0 on."""
    drive, _ = model.take_drive()
    start, links = starting_state(model, initial, orbitals, site or []), _links(model, bond or [])
    if drive and time in (None, np.inf):
        raise ModelError("a driven model needs a finite --time; lindflow periodic gives its state at long times")
    if time is None and (time := 5 * lf.relaxation_time(model.system, rtol=1e-4)) == np.inf:
        raise ModelError("this system never relaxes, so give --time")
    times = np.array([time]) if time == np.inf else np.linspace(0, checks.number("time", time, minimum=0.0), points)
    return _reported(lf.evolve(model.system, times, start, rtol=rtol, drive=drive), links, bool(drive))


@command
def periodic(model: Model, points: Points = 101, bond: Bonds = None, rtol: Rtol = 1e-8) -> Report:
    """One period of the state that a driven model reaches at long times."""
    drive, period = model.take_drive()
    if not drive:
        raise ModelError("this model has no drive; add a table [drives.NAME] to its file, or use lindflow steady")
    period, links = required_period(period), _links(model, bond or [])
    return _reported(lf.periodic_state(model.system, drive, period, points=points, rtol=rtol), links, True)


@command
def spectrum(model: Model, rtol: Rtol = 1e-8) -> Report:
    """The energies and decay rates of the effective Hamiltonian, and the relaxation time."""
    modes = lf.spectrum(model.system, rtol=rtol)
    try:
        relaxation = lf.relaxation_time(model.system, rtol=rtol)
        verdict = f"Relaxation time {relaxation:.8g}"
    except lf.UnstableError as error:
        relaxation, verdict = np.inf, str(error)
    energies, rates = modes.energies.real, modes.decay_rates
    result = Result(
        {"energies": energies, "decay_rates": rates, "relaxation_time": relaxation},
        ["energy", "decay rate"],
        zip(energies.tolist(), rates.tolist()),
        {"energy": ("mode", energies), "decay_rate": ("mode", rates)},
    )
    return Report(f"{modes!r}\n{verdict}", result, lambda figure: lf.plot.spectrum(modes, figure.subplots()))
