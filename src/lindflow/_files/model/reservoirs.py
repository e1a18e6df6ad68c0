"""The [reservoirs.NAME] tables of a model file."""

from typing import Any

from lindflow._errors import ModelError
from lindflow._files.model.geometries import ENDS, Body
from lindflow._files.model.values import Description, Sources, checked_table, within
from lindflow._model import checks
from lindflow._model.system import Reservoir

ARGUMENTS = ("sites", "rate", "occupation")


def _checked(name: str, table: Any, in_chain: bool) -> dict[str, Any]:
    place = f"[reservoirs.{name}]"
    given = checked_table(place, table, (*ARGUMENTS, "edge")).keys()
    if {"sites", "edge"} <= given:
        raise ModelError(f"{place} has both sites and edge; give one")
    if in_chain and not given & {"sites", "edge"}:
        checks.choice("end of the chain (any other reservoir needs sites):", name, ENDS)
    if in_chain and name in ENDS:
        return table
    return checked_table(place, table, given, [key for key in ARGUMENTS if key != "sites" or "edge" not in given])


def describe(content: dict[str, Any], sources: Sources) -> Description:
    tables = content.get("reservoirs", {})
    if not isinstance(tables, dict) or (tables and not any(isinstance(table, dict) for table in tables.values())):
        raise ModelError("reservoirs must be tables named like [reservoirs.source]")
    found = {}
    for name, table in tables.items():
        table = _checked(name, table, "chain" in content)
        with within(f"[reservoirs.{name}]"):
            found[name] = sources.table(table)
    return {"reservoirs": found}


def build(description: Description, body: Body) -> dict[str, Reservoir]:
    """A table amends the body's reservoir of the same name."""
    reservoirs = dict(body.reservoirs)
    for name, table in description["reservoirs"].items():
        arguments = {key: getattr(reservoirs[name], key) for key in ARGUMENTS if name in reservoirs} | table
        with within(f"[reservoirs.{name}]"):
            if "edge" in arguments:
                arguments["sites"] = body.layout.edge(arguments.pop("edge"))
            reservoirs[name] = Reservoir(**arguments)
    return reservoirs
