"""The noise with elastic probes, whose occupations fluctuate so that they take no current.

What a probe absorbs then counts for each terminal with the probability w that it ends there. With the scattering matrix
S of terminals and probes together, and A = w − S† w S, the noise is ∫ dω/2π Σ |A_ab|² f_a (1 ± f_b).
"""

import numpy as np

from lindflow._leads.fillings import difference
from lindflow._leads.kirchhoff import potentials
from lindflow._leads.waves import Waves
from lindflow._types import Array


def current_and_noise(waves: Waves, counted: int) -> Array:
    """The two integrands, from a view in which all terminals emit and receive."""
    view, graph, energies = waves.view, waves.view.graph, waves.energies
    fillings, channels = graph.channels.fillings, len(view.absorbing)
    roots, rows = np.sqrt(waves.emission), np.concatenate([view.absorbing_rows, view.probe_rows])
    scattering = np.eye(len(rows)) - 1j * (waves.elements[rows] * roots[:, None] * roots).transpose(2, 0, 1)

    is_counted = graph.groups[:channels] == counted
    onward = np.abs(scattering[:, :, channels:].swapaxes(1, 2)) ** 2
    leaks = onward[..., :channels].sum(axis=2, keepdims=True) + 1e-300
    fates = potentials(onward[..., channels:], leaks, onward[..., :channels] @ is_counted[:, None])[..., 0]
    weights = np.hstack([np.broadcast_to(is_counted, (len(fates), channels)), fates])
    operator = scattering.conj().swapaxes(1, 2) @ ((weights[:, None] - weights[..., None]) * scattering)

    filled = np.array([filling.filled(energies) for filling in fillings]).swapaxes(0, 1)
    full, room = (waves.occupations(np.pad(each, [(0, 1), (0, 0)])) for each in filled)
    drives = [difference(fillings[counted], filling, energies) for filling in fillings]
    current = (waves.transmissions[counted] * drives).sum(axis=0)
    return np.array([current, np.einsum("an,nab,bn->n", full, np.abs(operator) ** 2, room)])
