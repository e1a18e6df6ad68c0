"""The tables [drives.NAME] of a model file: a matrix H1, and a harmonic or piecewise constant f."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from lindflow._errors import ModelError
from lindflow._files.model.geometries import Body
from lindflow._files.model.values import Description, Sources, checked_table, within
from lindflow._model import checks
from lindflow._model.drives import DriveTerms, Harmonic, Piecewise
from lindflow._model.matrices import hermitian
from lindflow._model.system import System, network_of
from lindflow._types import Array, Sparse

_MATRIX_KEYS = ("onsite", "tilt", "hopping", "hamiltonian")
KEYS = (*_MATRIX_KEYS, "sites", "repeat", "amplitude", "frequency", "period", "phase", "times", "values")
_MOST_CYCLES = 64  # of the slowest drive, in a common period


def describe(content: dict[str, Any], sources: Sources) -> Description:
    tables = content.get("drives", {})
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise ModelError("each drive needs a table with a name of its own, as in [drives.gate]")
    found = {}
    for name, table in tables.items():
        checked_table(f"[drives.{name}]", table, KEYS)
        with within(f"[drives.{name}]"):
            found[name] = sources.table(table)
    return {"drives": found} if found else {}


def _spread(table: dict[str, Any], key: str, count: int, unit: str) -> Array:
    values = checks.numbers(key, table[key], allow_complex=unit == "bond")
    is_pattern = table.get("repeat") and values.ndim == 1 and 0 < len(values) < count
    return checks.one_or_each(key, np.resize(values, count) if is_pattern else values, count, unit, allow_complex=True)


def _matrix(table: dict[str, Any], body: Body) -> Sparse:
    import scipy.sparse

    if not table.keys() & _MATRIX_KEYS:
        raise ModelError(f"say what it drives, with {', '.join(_MATRIX_KEYS[:-1])} or {_MATRIX_KEYS[-1]}")
    if "sites" in table and "onsite" not in table:
        raise ModelError("sites says where onsite acts, so it needs onsite = ...")
    size, length = body.layout.size, body.layout.cells[0]
    diagonal = np.repeat(checks.number("tilt", table.get("tilt", 0.0)) * np.arange(length), size // length)
    if "onsite" in table:
        sites = checks.site_indices("sites", table.get("sites", range(size)), size)
        np.add.at(diagonal, sites, _spread(table, "onsite", len(sites), "site"))
    matrix = scipy.sparse.diags_array(diagonal, format="csr")
    if "hopping" in table:
        starts, ends, _ = network_of(System(body.hamiltonian)).bonds
        if not len(starts):
            raise ModelError("hopping acts on the bonds of H, and there are none; give H1 as hamiltonian = ...")
        upper = scipy.sparse.csr_array((_spread(table, "hopping", len(starts), "bond"), (starts, ends)), matrix.shape)
        matrix = matrix + upper + upper.conj().T
    if "hamiltonian" in table:
        if (given := hermitian("hamiltonian", table["hamiltonian"])).shape != matrix.shape:
            raise ModelError(f"hamiltonian must be a {size} x {size} matrix, like H; got shape {given.shape}")
        matrix = matrix + scipy.sparse.csr_array(given)
    return matrix


def _period(table: dict[str, Any]) -> float | None:
    if len(given := table.keys() & {"period", "frequency"}) > 1:
        raise ModelError("give either period or frequency, which is 2π / period")
    for key in given:
        if not (value := checks.number(key, table[key])) > 0 or math.isinf(2 * math.pi / value):
            raise ModelError(f"{key} must be positive, got {value:g}")
        return value if key == "period" else 2 * math.pi / value
    return None


def _function(table: dict[str, Any]) -> Harmonic | Piecewise:
    period, amplitude = _period(table), checks.number("amplitude", table.get("amplitude", 1.0))
    if not table.keys() & {"times", "values"}:
        if period is None:
            raise ModelError("give frequency or period for a harmonic drive, or times and values for a piecewise one")
        return Harmonic(amplitude, period, checks.number("phase", table.get("phase", 0.0)))
    if not table.keys() >= {"times", "values"} or "phase" in table:
        raise ModelError("a piecewise constant drive has both times and values, and no phase")
    times = checks.times(table["times"])
    if period is not None and times[-1] >= period:
        raise ModelError(f"times must lie below the period {period:g}, got {times[-1]:g}")
    values = amplitude * checks.one_or_each("values", table["values"], len(times), "time")
    return Piecewise(tuple(times.tolist()), tuple(values.tolist()), period)


def _common_period(periods: list[float | None]) -> float | None:
    known = [period for period in periods if period is not None]
    if not known or len(known) < len(periods):
        return None
    longest, cycles = max(known), 1
    for period in known:
        ratio = Fraction(min(longest / period, 1e300)).limit_denominator(_MOST_CYCLES)
        cycles = math.lcm(cycles, ratio.denominator)
        if cycles > _MOST_CYCLES or not math.isclose(ratio, longest / period, rel_tol=1e-13):
            return None
    return cycles * longest


def build(description: Description, body: Body) -> tuple[DriveTerms, float | None]:
    """The terms, and their common period if they have one."""
    terms = []
    for name, table in description.get("drives", {}).items():
        with within(f"[drives.{name}]"):
            terms.append((_matrix(table, body), _function(table)))
    return terms, _common_period([function.period for _, function in terms])
