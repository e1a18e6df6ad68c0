"""The ways in which a model file gives its sites and hoppings."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lindflow._errors import ModelError
from lindflow._files.limits import require_sane
from lindflow._files.model import hoppings
from lindflow._files.model.values import TOP_VALUES, Description, Sources, checked_table, spelt_numbers, within
from lindflow._model import checks
from lindflow._model.baths import Bath
from lindflow._model.crystals import crystal
from lindflow._model.hamiltonians import lattice, power_law
from lindflow._model.matrices import hermitian
from lindflow._model.system import chain, network_of
from lindflow._types import Array, Matrix

ENDS = ("left", "right")
EXTENTS = ("length", "width", "height")  # the names of a crystal's numbers of cells
_EDGES = (*ENDS, "bottom", "top", "front", "back")
_IN_TABLE_OR_AT_TOP = ("statistics", "dephasing", "onsite")
_TAKEN_NAMES = (*TOP_VALUES, *EXTENTS, "realisation", "reservoir", "current", "failure", "mean", "typical")


class Layout(NamedTuple):
    """Sites as cells on a grid. A matrix or a chain is one row of cells with one orbital each."""

    cells: tuple[int, ...]
    orbitals: int = 1

    @property
    def size(self) -> int:
        return math.prod(self.cells) * self.orbitals

    def edge(self, name: Any) -> Array:
        direction, end = divmod(_EDGES.index(checks.choice("edge", name, _EDGES[: 2 * len(self.cells)])), 2)
        return np.arange(self.size).reshape(*self.cells, -1).take(-end, direction).ravel()


class Body(NamedTuple):
    """A Hamiltonian, and the reservoirs that come with it."""

    hamiltonian: Matrix
    layout: Layout
    reservoirs: dict[str, Bath]


Energies = Callable[[Layout], Array]


def _with_diagonal(hamiltonian: Matrix, layout: Layout, energies: Energies) -> Body:
    if (onsite := energies(layout)).any():
        import scipy.sparse

        hamiltonian = hamiltonian + scipy.sparse.diags_array(onsite)
    return Body(hamiltonian, layout, {})


def _sane_layout(what: str, counts: dict[str, Any], orbitals: int = 1) -> Layout:
    layout = Layout(tuple(checks.integer(name, count, minimum=1) for name, count in counts.items()), orbitals)
    require_sane(what, (layout.size,))
    return layout


def _matrix(matrix: Matrix, energies: Energies) -> Body:
    hamiltonian = hermitian("H", matrix)
    return _with_diagonal(hamiltonian, Layout(hamiltonian.shape[:1]), energies)


def _chain(table: dict[str, Any], energies: Energies) -> Body:
    layout = _sane_layout("The chain", {"length": table["length"]})
    onsite = energies(layout)
    system = chain(**{key: value for key, value in table.items() if key != "exponent"}, onsite=onsite)
    if "exponent" not in table:
        return Body(network_of(system).source, layout, dict(system.reservoirs))
    require_sane("The chain with long-range hopping", (layout.size, layout.size))
    return Body(power_law(layout.size, table["exponent"], table.get("J", 1.0), onsite), layout, dict(system.reservoirs))


def _lattice(table: dict[str, Any], energies: Energies) -> Body:
    layout = _sane_layout("The lattice", {key: table[key] for key in ("length", "width")})
    return Body(lattice(**table, onsite=energies(layout)), layout, {})


def _crystal(table: dict[str, Any], energies: Energies) -> Body:
    blocks = hoppings.evaluated(table["hoppings"], table.get("parameters", {}))
    counts = {f"cells[{direction}]": count for direction, count in enumerate(table["cells"])}
    layout = _sane_layout("The crystal", counts, crystal(blocks, 1).shape[0])
    return _with_diagonal(crystal(blocks, layout.cells, table.get("periodic", False)), layout, energies)


def _describe_crystal(table: dict[str, Any], sources: Sources) -> dict[str, Any]:
    found = sources.table({key: table[key] for key in ("cells", "periodic") if key in table})
    found["hoppings"] = hoppings.described(table["hoppings"], sources)
    if not isinstance(found["cells"], list):
        found["cells"] = [found["cells"]] * (1 + next(iter(found["hoppings"])).count(","))
    if "parameters" in table:
        if not isinstance(table["parameters"], dict):
            raise ModelError("[crystal.parameters] must be a table, with lines such as t = 0.5")
        used, found["parameters"] = hoppings.names_in(found["hoppings"]), {}
        for name, value in table["parameters"].items():
            with within(f"{name} in [crystal.parameters]"):
                if name in _TAKEN_NAMES:
                    raise ModelError("this name has another meaning; rename it, or move it to the top of the file")
                if name not in used:
                    raise ModelError("no hopping uses it")
                found["parameters"][name] = spelt_numbers(value)
    return found


class Geometry(NamedTuple):
    keys: tuple[str, ...]
    required: tuple[str, ...]
    build: Callable[[Any, Energies], Body]
    describe: Callable[[dict[str, Any], Sources], dict[str, Any]] = lambda table, sources: sources.table(table)


TABLES = {
    "chain": Geometry(("length", "J", "rate", "occupation", "exponent"), ("length",), _chain),
    "lattice": Geometry(("length", "width", "J", "flux", "periodic"), ("length", "width"), _lattice),
    "crystal": Geometry(
        ("hoppings", "cells", "periodic", "parameters"), ("hoppings", "cells"), _crystal, _describe_crystal
    ),
}
KINDS = ("hamiltonian", *TABLES)


def kind_of(description: Description) -> str:
    given = [kind for kind in KINDS if kind in description]
    if len(given) != 1:
        both = f"; this file has {' and '.join(given)}" if given else ""
        raise ModelError(f"give either hamiltonian = ... or one of the tables [chain], [lattice] and [crystal]{both}")
    return given[0]


def describe(content: dict[str, Any], sources: Sources) -> Description:
    """This part of the description. What a table holds that belongs at the top is moved there."""
    kind = kind_of(content)
    if kind not in TABLES:
        return {kind: sources.value(kind, content[kind])}
    geometry = TABLES[kind]
    table = dict(checked_table(f"[{kind}]", content[kind], (*geometry.keys, *_IN_TABLE_OR_AT_TOP), geometry.required))
    shared = {key: table.pop(key) for key in _IN_TABLE_OR_AT_TOP if key in table}
    for key in shared.keys() & content.keys():
        raise ModelError(f"{key} is given twice, at the top and in [{kind}]")
    return {kind: geometry.describe(table, sources), **sources.table(shared)}


def build(description: Description, energies: Energies) -> Body:
    kind = kind_of(description)
    return (TABLES[kind].build if kind in TABLES else _matrix)(description[kind], energies)
