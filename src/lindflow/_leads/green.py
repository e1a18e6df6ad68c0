"""Elements of the Green's function, each with a twin that is rounded differently and so shows its error."""

from typing import Any, NamedTuple

import numpy as np

from lindflow._leads.fillings import Energies
from lindflow._leads.graph import Graph, graph_of
from lindflow._model.network import Network
from lindflow._types import EPS, Array

_PIECE_SECONDS = 0.5
_THREAD_SECONDS = 2e-3  # less than this is not worth handing over
_WIDE_FACTOR = 6.0


class Precision(NamedTuple):
    is_wide: bool
    displacement: float  # steps off an energy at which a pivot vanishes

    @property
    def shake(self) -> float:
        return 4 * EPS**2 if self.is_wide else EPS


DOUBLE, WIDE, DISPLACED = Precision(False, 0.0), Precision(True, 0.0), Precision(True, 1e-18)


def _envelope(network: Network) -> Any:
    from lindflow._kernels.green.skyline import Envelope

    graph = graph_of(network)
    starts, ends, values = graph.place[graph.bonds[0]], graph.place[graph.bonds[1]], graph.bonds[2]
    pointers = np.concatenate([[0], np.cumsum(graph.widths)])
    lower = np.zeros(pointers[-1], complex)
    at = pointers[np.maximum(starts, ends) + 1] - np.abs(starts - ends)
    lower[at] = -np.where(starts > ends, values, values.conj())
    diagonal, hopping, ports = np.zeros(graph.size, complex), np.zeros(graph.size), np.full(graph.size, -1)
    sites = graph.place[: network.size]
    diagonal[sites], hopping[sites] = network.onsite - 0.5j * graph.damping[: network.size], network.hopping_sums
    ports[graph.place[network.size :]] = np.arange(len(graph.ports))
    return Envelope(pointers, lower, lower.conj(), diagonal, hopping, ports, int((~graph.is_gain).sum()))


def seconds_per_energy(graph: Graph, rows: int, columns: int) -> float:
    """For an element and its twin, in double precision."""
    entries = float(graph.widths.sum())
    products = float(np.square(graph.widths).sum()) + 2 * min(rows, columns) * (entries + 2 * graph.size)
    return 5e-10 * products + 6e-9 * graph.size + 3e-8 * rows * columns


def workspace_bytes(graph: Graph, columns: int) -> float:
    """Bytes for two threads, in the wide arithmetic."""
    return 512.0 * (2.0 * graph.widths.sum() + graph.size * (1 + min(columns, 32)))


def elements(
    graph: Graph, energies: Energies, diagonals: Array, rows: Array, columns: Array, precision: Precision
) -> tuple[Array, Array]:
    """G and its twin as (2, rows, columns, energies), and the phase of det G⁻¹, which falls by π at each resonance."""
    from lindflow._kernels.green.skyline import green, workspace
    from lindflow._kernels.lanes import WIDTH
    from lindflow._kernels.threads import in_parallel, slices, thread_count

    matrix, rows, columns = graph.network.planned(_envelope), graph.place[rows], graph.place[columns]
    if is_transposed := (len(rows), rows.min()) < (len(columns), columns.min()):  # few columns and late rows are cheap
        matrix, rows, columns = matrix._replace(lower=matrix.upper, upper=matrix.lower), columns, rows
    count = len(energies.anchor)
    padded = np.minimum(np.arange(WIDTH * -(-count // WIDTH)), count - 1)
    points, given = np.array(energies).take(padded, axis=1), diagonals.take(padded, axis=2)
    found, phases = np.empty((2, len(rows), len(columns), len(padded)), complex), np.empty((2, len(padded)))

    def solve(span: slice) -> None:
        space = workspace(matrix, rows.min(), len(columns), precision.is_wide)
        for twin in range(2):
            changes = precision.displacement * (1 + 2 * twin), precision.shake * twin
            green(
                matrix, space, points, given, (span.start, span.stop), changes, rows, columns, found[twin], phases[twin]
            )

    seconds = seconds_per_energy(graph, len(rows), len(columns)) * count * (_WIDE_FACTOR if precision.is_wide else 1)
    pieces = 1 if seconds < _THREAD_SECONDS else thread_count() * (1 + int(seconds / thread_count() / _PIECE_SECONDS))
    spans = slices(len(padded), WIDTH * -(-len(padded) // (WIDTH * pieces)))
    for _ in in_parallel(solve, spans, "Energies"):
        pass
    return (found.swapaxes(1, 2) if is_transposed else found)[..., :count], phases[0, :count]
