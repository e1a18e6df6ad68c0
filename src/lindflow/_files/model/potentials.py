"""The on-site energies of a model file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lindflow._files.model.geometries import Layout
from lindflow._files.model.values import Description, Sources, checked_table, within
from lindflow._model import checks
from lindflow._model.hamiltonians import anderson, aubry_andre, fibonacci
from lindflow._types import Array

TABLES: dict[str, tuple[Callable[..., Array], tuple[str, ...]]] = {
    "aubry_andre": (aubry_andre, ("strength", "phase", "frequency")),
    "fibonacci": (fibonacci, ("strength",)),
}


def _checked(name: str, table: Any) -> dict[str, Any]:
    return checked_table(f"[{name}]", table, TABLES[name][1], ("strength",))


def describe(content: dict[str, Any], sources: Sources) -> Description:
    return {name: sources.table(_checked(name, content[name])) for name in TABLES if name in content}


def energies(description: Description, layout: Layout) -> Array:
    """Their sum. A potential varies along the first direction, and is the same on every site of a slice."""
    total = checks.one_or_each("onsite", description.get("onsite", 0.0), layout.size)
    width = checks.number("disorder", description.get("disorder", 0.0), minimum=0.0)
    seed = checks.integer("seed", description.get("seed", 0), minimum=0)
    if width:
        total = total + anderson(layout.size, width, seed)
    length, profiles = layout.cells[0], []
    if "tilt" in description:
        profiles.append(checks.number("tilt", description["tilt"]) * np.arange(length))
    for name, (potential, _) in TABLES.items():
        if name in description:
            table = _checked(name, description[name])  # the command line may have made it
            with within(f"[{name}]"):
                profiles.append(potential(length, **table))
    return total + np.repeat(np.sum(profiles, axis=0), layout.size // length) if profiles else total
