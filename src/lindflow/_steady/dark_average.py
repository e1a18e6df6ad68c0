"""What stays of an initial state in the dark modes, averaged over time."""

from typing import NamedTuple

import numpy as np

from lindflow._equation.dark_modes import Unreached, rounding_of, unreached
from lindflow._equation.parts import Part
from lindflow._errors import AccuracyError
from lindflow._kernels.dense.hermitian import Levels
from lindflow._kernels.dense.products import abs2, congruence
from lindflow._model.network import Network
from lindflow._types import EPS, Array


class Trapped(NamedTuple):
    spdm: Array
    error: float  # as a share of the initial state's largest occupation
    is_gaussian: bool  # False if the average mixes different states


def known_modes(found: Unreached, size: int) -> Array:
    if found.number == 0:
        return np.empty((size, 0))
    if found.modes is None:
        raise AccuracyError(
            f"The {found.number} dark modes cannot be told from localised ones in double precision. Couple them with "
            "weak dephasing, or project them out of H."
        )
    return found.modes


def trapped_state(whole: Network, parts: list[Part], dark: list[Unreached], initial: Array) -> Trapped:
    """A closed set of modes with dephasing ends up filled evenly. The other dark modes keep their populations, and
    their coherences where they are degenerate."""
    spdm = np.zeros((whole.size, whole.size), complex)
    columns, energies, error, mixes = [], [], 0.0, False
    for (sites, _, network), remaining in zip(parts, dark):
        if remaining.number == 0:
            continue
        seeds, place = network.contacts.sites, np.ix_(sites, sites)
        while True:
            modes, error = known_modes(remaining, network.size), max(error, remaining.error)
            enclosed = np.flatnonzero((network.dephasing > 0) & (abs2(modes).sum(axis=1) > 0.5))
            if len(enclosed) == 0:
                break
            seeds = np.append(seeds, enclosed[0])
            before, remaining = remaining, unreached(network, seeds)
            rest = known_modes(remaining, network.size)
            projector = modes @ modes.conj().T - rest @ rest.conj().T
            spdm[place] += projector * np.vdot(projector, initial[place]).real / (before.number - remaining.number)
            mixes = True
        if network.chain is not None and np.unique(remaining.energies, axis=1).shape[1] < remaining.number:
            raise AccuracyError(
                "Two dark modes of this chain differ in energy by less than rounding, so the time average is out of "
                "reach. Use lf.evolve for finite times."
            )
        columns.append(np.zeros((whole.size, remaining.number), complex))
        columns[-1][sites] = modes
        energies.append(remaining.energies)

    coarse, fine = np.hstack(energies)
    order = np.lexsort(((coarse - (coarse + fine)) + fine, coarse + fine))
    modes = np.hstack(columns)[:, order]
    rounding = rounding_of(np.linalg.norm(whole.dense(), axis=0), modes)
    in_modes = congruence(modes.conj().T, initial)
    apart = Levels(coarse[order], fine[order], modes).gaps() > rounding[1:] + rounding[:-1]
    level = np.cumsum([0, *apart])[: len(order)]
    kept = in_modes * (level[:, None] == level)
    error += 4 * EPS * np.sqrt(whole.size)
    oscillates = np.abs(in_modes - kept).max(initial=0.0) > 10 * error * np.abs(initial).max()
    return Trapped(spdm + congruence(modes, kept), error, not (mixes or oscillates))
