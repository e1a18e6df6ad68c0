"""The [reservoirs.NAME] tables of a model file."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from lindflow._errors import ModelError
from lindflow._files.model.geometries import ENDS, Body
from lindflow._files.model.quadratic import bond_modes
from lindflow._files.model.values import ALL, LEAD_KEYS, Description, Sources, checked_table, within
from lindflow._model import checks
from lindflow._model.baths import Bath, Gain, Lead, Reservoir
from lindflow._model.strips import strip_lead

_KINDS: dict[str, Callable[..., Bath]] = {"reservoir": Reservoir, "gain": Gain, "lead": Lead, "strip": strip_lead}
_PARAMETERS = {kind: inspect.signature(bath).parameters for kind, bath in _KINDS.items()}
ARGUMENTS = tuple(dict.fromkeys(key for keys in _PARAMETERS.values() for key in keys))


def _kind_of(table: dict[str, Any]) -> str:
    is_lead = table.keys() & LEAD_KEYS
    return checks.choice("kind", table.get("kind", "lead" if is_lead else "reservoir"), _KINDS)


def _check_keys(kind: str, given: Collection[str], inherited: Collection[str]) -> None:
    for key in given:
        if key not in (*_PARAMETERS[kind], "kind", "edge"):
            raise ModelError(f"a {kind} has no {key}; it takes {', '.join(_PARAMETERS[kind])}")
    for key, parameter in _PARAMETERS[kind].items():
        if parameter.default is parameter.empty and key not in (*given, *inherited):
            raise ModelError(f"lacks the key {key!r}")


def _checked(name: str, table: Any, in_chain: bool) -> dict[str, Any]:
    place = f"[reservoirs.{name}]"
    given = checked_table(place, table, (*ARGUMENTS, "edge", "kind", "bond_mode")).keys()
    if {"sites", "edge"} <= given:
        raise ModelError(f"{place} has both sites and edge; give one")
    if {"modes", "bond_mode"} <= given:
        raise ModelError(f"{place} has both modes and bond_mode; give one")
    if in_chain and not given & {"sites", "edge"}:
        checks.choice("end of the chain (any other reservoir needs sites):", name, ENDS)
    return table


def describe(content: dict[str, Any], sources: Sources) -> Description:
    tables = content.get("reservoirs", {})
    if not isinstance(tables, dict) or (tables and not any(isinstance(table, dict) for table in tables.values())):
        raise ModelError("reservoirs must be tables named like [reservoirs.source]")
    found = {}
    for name, table in tables.items():
        table = _checked(name, table, "chain" in content)
        with within(f"[reservoirs.{name}]"):
            found[name] = sources.table(table)
            if "width" in table:  # a band's, and no count of sites
                found[name]["width"] = sources.value("band width", table["width"])
    return {"reservoirs": found}


def _biased(reservoirs: dict[str, Bath], description: Description) -> dict[str, Bath]:
    """The first lead is raised by half the bias, and the second lowered."""
    leads = {name: bath for name, bath in reservoirs.items() if isinstance(bath, Lead)}
    for key in (*LEAD_KEYS, "bias"):
        if key in description and len(leads) < 1 + (key == "bias"):
            needed = "two leads" if key == "bias" else "a lead"
            raise ModelError(f'{key} needs {needed}; write kind = "lead" under [reservoirs.NAME]')
    half = checks.number("bias", description.get("bias", 0.0)) / 2
    for (name, lead), shift in zip(leads.items(), (half, -half) if half else ()):
        reservoirs[name] = replace(lead, chemical_potential=lead.chemical_potential + shift)
    return reservoirs


def build(description: Description, body: Body) -> dict[str, Bath]:
    """A table amends the body's reservoir of the same name, and may turn it into a lead or a gain."""
    reservoirs = dict(body.reservoirs)
    for name, table in description["reservoirs"].items():
        with within(f"[reservoirs.{name}]"):
            kind, arguments = _kind_of(table), {key: value for key, value in table.items() if key != "kind"}
            if "edge" in arguments:
                arguments["sites"] = body.layout.edge(arguments.pop("edge"))
            if isinstance(arguments.get("sites"), str) and arguments["sites"] == ALL:
                arguments["sites"] = range(body.layout.size)
            if "bond_mode" in arguments and "sites" in arguments:
                arguments["modes"] = bond_modes(body, arguments.pop("bond_mode"), arguments["sites"])
            elif "bond_mode" in arguments:
                raise ModelError('bond_mode needs sites, such as sites = "all"')
            arguments = {
                key: description[key] for key in description.keys() & LEAD_KEYS & _PARAMETERS[kind].keys()
            } | arguments
            shared = [key for key in ("sites", "rate", "occupation") if name in reservoirs and key in _PARAMETERS[kind]]
            _check_keys(kind, arguments, shared)
            reservoirs[name] = _KINDS[kind](**{key: getattr(reservoirs[name], key) for key in shared} | arguments)
    return _biased(reservoirs, description)
