"""Conductance, thermopower and thermal conductance, with every further lead floating."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._errors import AccuracyError, ModelError
from lindflow._leads.fillings import Energies, Thermal
from lindflow._leads.graph import Graph, graph_of
from lindflow._leads.integral import Integrand, integrate
from lindflow._leads.spectra import at_energies, terminals_of
from lindflow._leads.waves import View, Waves
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.support import supported
from lindflow._model.system import System
from lindflow._types import Array

_SMALL_THERMOPOWER = 1e-3  # of its natural size; a smaller one is right relative to this
_SMALLEST = 1e-280


@dataclass(frozen=True)
class Response:
    """What `linear_response` returns.

    With small differences Δμ and ΔT of the source over the drain, the currents out of the source
    are `I = G (Δμ + S ΔT)` and, without a magnetic field, `I_heat = T S I + K ΔT`.

    Attributes:
        conductance: G. One open channel gives 1/2π.
        thermopower: S, for particles of charge +1: positive if they pass above μ. For electrons change its sign.
        thermal_conductance: K, at zero particle current.
    """

    conductance: float
    thermopower: float
    thermal_conductance: float


def _floated(blocks: Array, source: int, drain: int) -> Array:
    """The matrix between two terminals, from those of all pairs, by a star-mesh transform of each other terminal."""
    blocks = blocks.copy()
    for floating in set(range(len(blocks))) - {source, drain}:
        blocks[floating, floating] = 0.0
        row, column = blocks[floating].copy(), blocks[:, floating].copy()
        blocks[floating], blocks[:, floating] = 0.0, 0.0
        if (total := row.sum(axis=0)).any():
            blocks += column[:, None] @ np.linalg.solve(total, row)
    return blocks[source, drain]


def _coefficients(moments: Array, source: int, drain: int) -> Array:
    """From (3, terminals, terminals): G, and the mean and the variance of the energy that passes."""
    matrix = _floated(np.moveaxis(moments[[[0, 1], [1, 2]]], (0, 1), (2, 3)), source, drain)
    mean = matrix[0, 1] / matrix[0, 0]
    return np.array([matrix[0, 0], mean, (matrix[1, 1] - matrix[1, 0] * mean) / matrix[0, 0]])


def _moments(view: View, filling: Thermal, origin: float, tolerance: float) -> tuple[Array, Array]:
    """∫ dω/2π T_ab (−∂f/∂ω) x^k for k = 0, 1, 2, with x = (ω − origin) / T, and their errors."""
    graph, count = view.graph, view.graph.terminal_count

    def weighted(transmissions: Array, energies: Energies) -> Array:
        slope = np.prod(filling.filled(energies), axis=0) / filling.temperature
        powers = (energies.above(origin) / filling.temperature) ** np.arange(3)[:, None, None, None]
        return (powers * slope * transmissions * (1 - np.eye(count))[..., None]).reshape(-1, len(slope))

    def limit(energies: Energies) -> Array:
        counts = graph.open_channels(energies)
        return weighted(np.minimum(counts[:, None], counts), energies)

    integrand = Integrand(
        lambda waves: weighted(waves.transmissions, waves.energies),
        lambda waves: limit(waves.energies),
        lambda energies: limit(energies).any(axis=0),
    )
    value, error, *_ = integrate(view, integrand, tolerance)
    return value.reshape(3, count, count), error.reshape(3, count, count)


def _warm(view: View, filling: Thermal, pair: tuple[int, int], rtol: float) -> Response:
    origin = filling.chemical_potential
    for tolerance in (rtol * _SMALL_THERMOPOWER / 20, 0.0, 0.0):
        moments, errors = _moments(view, filling, origin, tolerance)
        conductance, mean, variance = found = _coefficients(moments, *pair)
        if not conductance > _SMALLEST:
            raise Declined("nothing passes, or too little for double precision, so there is no thermopower")
        doubts = np.zeros(3)
        for index in zip(*errors.nonzero()):
            changed = moments.copy()
            changed[index] += errors[index]
            doubts += np.abs(_coefficients(changed, *pair) - found)
        thermopower = (origin - filling.chemical_potential) / filling.temperature + mean
        scales = conductance, max(abs(thermopower), _SMALL_THERMOPOWER * np.sqrt(abs(variance))), variance
        if (doubts <= rtol * np.array(scales)).all():
            thermopower = thermopower if abs(thermopower) > doubts[1] else 0.0
            return Response(float(conductance), float(thermopower), float(filling.temperature * conductance * variance))
        origin += mean * filling.temperature  # from elsewhere, a narrow resonance's variance is a small difference
    raise Declined("the moments of the transmission cancel")


def _cold(view: View, filling: Thermal, pair: tuple[int, int], rtol: float) -> Response:
    def conductances(waves: Waves) -> Array:
        return np.array([[_floated(waves.transmissions[..., None], *pair)[0, 0]]])

    energy = np.array([filling.chemical_potential])
    if not view.graph.open_channels(Energies.at(energy))[list(pair)].all():
        return Response(0.0, 0.0, 0.0)
    return Response(
        float(at_energies(view, energy, rtol, conductances, "The conductance")[0, 0] / (2 * np.pi)), 0.0, 0.0
    )


def _equilibrium(graph: Graph) -> Thermal:
    names, (first, *others) = graph.network.names, graph.channels.fillings
    for owner, filling in zip(graph.channels.owners, (first, *others)):
        if not isinstance(filling, Thermal):
            raise ModelError(f"linear_response needs leads, and {names[owner]!r} has no μ and no T; make it an lf.Lead")
        if filling != first:
            raise ModelError(
                f"linear_response is taken in equilibrium, but {names[graph.channels.owners[0]]!r} and "
                f"{names[owner]!r} differ in μ or T. Give all leads the same, or use lf.steady_state for a finite bias."
            )
    if graph.network.is_dephased:
        raise ModelError(
            "linear_response cannot treat dephasing, which heats, so that there is no equilibrium. "
            "Use elastic_dephasing, or lf.steady_state at two biases."
        )
    assert isinstance(first, Thermal)
    return first


def linear_response(system: System, source: str, drain: str, *, rtol: float = 1e-8) -> Response:
    """The response of two leads to small differences in μ and T, about the μ and T that all leads share.

    Further leads float: their μ and T settle so that they take neither particles nor heat.

    Args:
        system: A system with leads alone, and without `dephasing`. It may have `elastic_dephasing`.
        source: The name of a lead.
        drain: The name of another.
        rtol: The relative error allowed in each coefficient.

    Raises:
        AccuracyError: If `rtol` cannot be met.

    Examples:
        >>> leads = {name: lf.Lead(0, 1, 0, 0.01, shape="chain", width=1) for name in ("left", "right")}
        >>> found = lf.linear_response(lf.System([[0.0]], leads, statistics="fermion"), "left", "right")
        >>> round(2 * np.pi * found.conductance, 8), found.thermopower
        (1.0, 0.0)
    """
    graph, rtol = graph_of(supported(system, "linear_response")), checks.tolerance(rtol)
    first, second = terminals_of(graph, source, drain)
    if not (len(first) and len(second)):
        raise ModelError(f"{drain if len(first) else source!r} has no positive rate, so nothing responds")
    filling, terminals = _equilibrium(graph), np.arange(graph.terminal_count)
    view = View(graph, terminals, terminals)
    require_memory(view.memory, f"The linear response of {system.size:,} sites")
    try:
        with np.errstate(all="ignore"):
            return (_warm if filling.temperature else _cold)(view, filling, (first[0], second[0]), rtol)
    except (Declined, np.linalg.LinAlgError) as reason:
        raise AccuracyError(f"The linear response cannot be found to rtol = {rtol:g}: {reason}.") from None
