"""The lead that continues a strip."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import ModelError
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.baths import Lead, Sites
from lindflow._model.hamiltonians import lattice


def strip_lead(
    sites: Sites,
    chemical_potential: float,
    temperature: float,
    *,
    J: float = 1.0,
    onsite: ArrayLike = 0.0,
    periodic: bool = False,
) -> Lead:
    """A semi-infinite clean strip on an edge of `lf.lattice`: a chain for each transverse mode, centred on its energy.

    Args:
        sites: The sites of the edge, in order. On `lf.lattice` they are `range(width)` and `range(-width, 0)`.
        chemical_potential: μ.
        temperature: T ≥ 0.
        J: Twice the hopping, within the strip and from it to the edge. The strip has no magnetic field.
        onsite: The strip's on-site energy, one number or one per site of the edge.
        periodic: Whether the strip is a tube.

    Examples:
        >>> leads = {"left": lf.strip_lead(range(3), 0, 0), "right": lf.strip_lead(range(-3, 0), 0, 0)}
        >>> strip = lf.System(lf.lattice(10, 3), leads, statistics="fermion")
        >>> lf.transmission(strip, "left", "right", [-2, -1.5, -0.5, 0]).round(9)
        array([0., 1., 2., 3.])
    """
    count, strength = len(checks.integers("sites", sites)), abs(checks.number("J", J))
    if not (count and strength):
        raise ModelError(f"a strip needs at least one site and J ≠ 0, got sites = {checks.shown(sites)} and J = {J}")
    require_memory(200.0 * count**2, f"The modes of a strip of width {count:,}")
    energies, vectors = np.linalg.eigh(lattice(1, count, J, onsite, periodic=(False, periodic)).toarray())
    return Lead(
        sites,
        strength,
        chemical_potential,
        temperature,
        shape="chain",
        width=strength,
        centre=energies,
        modes=vectors.T,
    )
