"""Fermions after a ↔ a†: populations become 1 − n, and every particle current changes sign."""

from dataclasses import replace
from typing import Any

import numpy as np

from lindflow._model.baths import Bath, Lead, Reservoir
from lindflow._model.system import System


def _for_holes(bath: Bath) -> Bath:
    modes: Any = None if bath.modes is None else bath.modes.conj()
    if isinstance(bath, Lead):
        mirrored: Any = np.negative(bath.centre)
        return replace(bath, chemical_potential=-bath.chemical_potential, centre=mirrored, modes=modes)
    occupation = np.subtract(1, bath.occupation) if isinstance(bath, Reservoir) else 0.0
    return Reservoir(bath.sites, np.conj(bath.rate), occupation, modes=modes)


def system_of_holes(system: System) -> System:
    return system.replace(
        H=-system.hamiltonian.conj(),
        reservoirs={name: _for_holes(bath) for name, bath in system.reservoirs.items()},
        pairing=None if system.pairing is None else -system.pairing.conj(),
    )
