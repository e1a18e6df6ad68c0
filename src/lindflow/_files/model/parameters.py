"""Setting a description's values by name, for flags and sweeps."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, TypeAlias

from lindflow._files.model import drives, geometries, potentials, reservoirs
from lindflow._files.model.values import INTEGER_KEYS, LEAD_KEYS, TOP_VALUES, Description
from lindflow._model import checks

Place: TypeAlias = tuple[Any, ...]  # the keys and indices that lead to a value


def _geometry_places(description: Description, kind: str) -> dict[str, Place]:
    if kind != "crystal":
        return {key: (kind, key) for key in geometries.TABLES[kind].keys} if kind in geometries.TABLES else {}
    table = description[kind]
    extents = enumerate(geometries.EXTENTS[: len(table["cells"])])
    return {
        **{name: (kind, "cells", direction) for direction, name in extents},
        "periodic": (kind, "periodic"),
        **{name: (kind, "parameters", name) for name in table.get("parameters", ())},
    }


def _places(description: Description) -> dict[str, Place]:
    """Each parameter by its shortest name."""
    found: dict[str, Place] = {key: (key,) for key in TOP_VALUES}
    found |= _geometry_places(description, geometries.kind_of(description))
    in_potentials = [(name, key) for name, (_, keys) in potentials.TABLES.items() for key in keys]
    found |= {f"{name}.{key}": (name, key) for name, key in in_potentials}
    uses = Counter(key for name, key in in_potentials if name in description)
    found |= {
        key: (name, key) for name, key in in_potentials if name in description and uses[key] == 1 and key not in found
    }
    found |= {f"{name}.{key}": ("drives", name, key) for name in description.get("drives", ()) for key in drives.KEYS}
    names = [*(geometries.ENDS if "chain" in description else ()), *description["reservoirs"]]
    return found | {f"{name}.{key}": ("reservoirs", name, key) for name in names for key in reservoirs.ARGUMENTS}


def place_of(description: Description, parameter: str) -> Place:
    """A name may also start with the tables that hold it, as in `lattice.flux`."""
    known = _places(description)
    for table in ("reservoirs", "drives", geometries.kind_of(description), "parameters"):
        parameter = parameter if parameter in known else parameter.removeprefix(f"{table}.")
    return known[checks.choice("parameter", parameter, known)]


def takes_integers(parameter: str) -> bool:
    owner, _, key = parameter.rpartition(".")
    is_of_a_lead = key == "width" and owner not in ("", *geometries.KINDS)
    return key in INTEGER_KEYS and not is_of_a_lead


def _replaced(container: Any, place: Place, value: Any) -> Any:
    copy, (key, *rest) = container.copy(), place
    copy[key] = _replaced(container.get(key, {}), tuple(rest), value) if rest else value
    return copy


def with_values(description: Description, values: Mapping[str, Any]) -> Description:
    """A copy with these parameters set."""
    settings = {}
    for name, value in values.items():
        is_whole = takes_integers(name) and isinstance(value, float) and value.is_integer()
        settings[place_of(description, name)] = int(value) if is_whole else value

    def is_overridden(name: str, key: str) -> bool:
        """A chain's new value holds even where the file amends an end, and new sites replace an edge."""
        is_end = name in geometries.ENDS and ("chain", key) in settings
        return is_end or (key == "edge" and ("reservoirs", name, "sites") in settings)

    for key in LEAD_KEYS:  # a new value holds for all leads
        for name, table in description["reservoirs"].items():
            if (key,) in settings and key in table:
                settings.setdefault(("reservoirs", name, key), settings[key,])
    kept = {
        name: {key: value for key, value in table.items() if not is_overridden(name, key)}
        for name, table in description["reservoirs"].items()
    }
    result = {**description, "reservoirs": kept}
    for place, value in settings.items():
        result = _replaced(result, place, value)
    return result
