"""Transmission and local density of states, at given energies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import AccuracyError, ModelError
from lindflow._kernels.threads import slices
from lindflow._leads.fillings import Energies
from lindflow._leads.graph import Graph, graph_of
from lindflow._leads.green import DISPLACED, DOUBLE, WIDE
from lindflow._leads.mesh import radius
from lindflow._leads.waves import View, Waves
from lindflow._limits import require_memory, require_time
from lindflow._model import checks
from lindflow._model.links import contacts_of
from lindflow._model.support import supported
from lindflow._model.system import System
from lindflow._progress import progress
from lindflow._types import Array

_UNDERFLOW = 1e-280
_NOISE = 1e-28  # the square of what the widest arithmetic leaves of an amplitude that cancels


def terminals_of(graph: Graph, source: Any, drain: Any) -> tuple[Array, Array]:
    for name in (source, drain):
        contacts_of(graph.network, name)
    if source == drain:
        raise ModelError(f"source and drain must differ, got {source!r} for both")
    first, second = (np.flatnonzero(graph.channels.owners == graph.network.names.index(n)) for n in (source, drain))
    return first, second


def at_energies(view: View, energies: Array, rtol: float, values: Callable[[Waves], Array], what: str) -> Array:
    """A function of the waves' intensities as (energies, components), in the least precision that gets it right."""
    job, advice = f"{what} at {len(energies):,} energies", "Ask for fewer energies, or use fewer sites."
    require_memory(view.memory + 24.0 * len(energies) * max(1, len(view.sites)), job, advice)
    require_time(len(energies) * view.seconds_per_energy, job, advice)
    result, waiting = np.zeros((len(energies), max(1, len(view.sites)))), np.arange(len(energies))
    singular = 1e12 / radius(view.graph)  # where G diverges, a rate of zero would hide that
    for precision in (DOUBLE, WIDE, DISPLACED):
        is_right = np.zeros(len(waiting), bool)
        with progress(what, len(waiting)) as task, np.errstate(all="ignore"):
            for piece in slices(len(waiting), view.energies_at_once()):
                waves, twin, _ = view.waves(Energies.at(energies[waiting[piece]]), precision)
                # An intensity may agree with its twin by chance, which a complex amplitude does not.
                sizes, doubts = np.abs(waves.elements), np.abs(waves.elements - twin.elements)
                twin.elements, is_regular = sizes + doubts, (doubts < sizes / 4 + singular).all(axis=(0, 1))
                found = values(waves)
                errors = 4 * np.abs(values(twin) - found)
                vanishes = (np.abs(found) <= errors) & (errors <= _NOISE) & (precision is DISPLACED)
                is_right[piece] = ((errors <= rtol * np.abs(found) + _UNDERFLOW) | vanishes).all(axis=0) & is_regular
                result[waiting[piece]] = np.where(vanishes, 0.0, found).T
                task.advance(piece.stop - piece.start)
        if not len(waiting := waiting[~is_right]):
            return result
    raise AccuracyError(
        f"{what} at the energy {float(energies[waiting[0]])!r} cannot be found to rtol = {rtol:g}. "
        "If it lies on a band edge or a bound state, move it a little; otherwise raise rtol."
    )


def transmission(system: System, source: str, drain: str, energy: ArrayLike, *, rtol: float = 1e-8) -> Any:
    """`T(ω) = tr[Γ_drain G Γ_source G†]`, plus what passes through elastic probes.

    Without `dephasing`, the current between two leads is `∫ dω/2π T (f_source − f_drain)`. With it, T counts the
    particles that arrive before they have dephased. Below 1e-280, T may come back as 0.

    Args:
        system: The system.
        source: The name of the lead or reservoir that the particles come from.
        drain: The name of the one that they go to.
        energy: ω, one number or an array. The result has its shape.
        rtol: The relative error allowed at each energy.

    Raises:
        AccuracyError: If `rtol` cannot be met.

    Examples:
        >>> leads = {"left": lf.Lead(0, 0.1, 0, 0), "right": lf.Lead(0, 0.1, 0, 0)}
        >>> lf.transmission(lf.System([[0.5]], leads, statistics="fermion"), "left", "right", [0.4, 0.5, 0.8])
        array([0.5, 1. , 0.1])
    """
    graph = graph_of(supported(system, "transmission"))
    emitters, receivers = terminals_of(graph, source, drain)
    energies, rtol = checks.numbers("energy", energy), checks.tolerance(rtol)
    found = np.zeros(energies.size)
    if len(emitters) and len(receivers):
        with np.errstate(all="ignore"):
            counts = graph.open_channels(Energies.at(energies.ravel()))
        is_open, view = counts[emitters].any(axis=0) & counts[receivers].any(axis=0), View(graph, emitters, receivers)
        found[is_open] = at_energies(
            view,
            energies.ravel()[is_open],
            rtol,
            lambda waves: waves.transmissions.sum(axis=(0, 1))[None],
            "Transmission",
        )[:, 0]
    return found.reshape(energies.shape) if energies.ndim else float(found[0])


def local_density(system: System, energy: ArrayLike, *, rtol: float = 1e-8) -> Array:
    """The local density of states, `−Im G_jj(ω) / π`, broadened by leads, reservoirs and both kinds of dephasing.

    Bound states and dark modes are δ peaks, which it does not show.

    Args:
        system: The system.
        energy: ω, one number or an array. The result has its shape, and then an axis for the L sites.
        rtol: The relative error allowed in each number.

    Raises:
        AccuracyError: If `rtol` cannot be met, as where the density diverges on a band edge.

    Examples:
        >>> dot = lf.System([[0.0]], {"lead": lf.Lead(0, 2, 0, 0)}, statistics="fermion")
        >>> np.pi * lf.local_density(dot, [0, 1])
        array([[1. ],
               [0.5]])
    """
    graph = graph_of(supported(system, "local_density"))
    energies, rtol = checks.numbers("energy", energy), checks.tolerance(rtol)
    if not len(graph.nodes):
        raise ModelError("nothing broadens this system's levels, so its density is a sum of δ peaks; attach an lf.Lead")
    view = View(graph, np.arange(graph.terminal_count + len(graph.dephased)), sites=np.arange(system.size))
    found = at_energies(view, energies.ravel(), rtol, lambda waves: waves.spectral_weights, "The local density")
    return found.reshape(*energies.shape, system.size) / (2 * np.pi)
