"""Choosing a solver for a connected network, and letting out only the numbers that are right."""

from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np

from lindflow._errors import AccuracyError, ModelError
from lindflow._limits import LONGEST_SECONDS, fits_in_memory, require_memory, require_time
from lindflow._model.network import Network
from lindflow._steady.solution import PATIENCE_SECONDS, Declined, Equilibrium, Estimate, Solution
from lindflow._types import Array

METHODS = {
    "closed_form": "closed_form",
    "network": "resistors",
    "modes": "modes",
    "general": "general",
    "precise": "precise",
}
"""The module of each. It has NEEDS, cost (seconds, or None where it does not apply), memory (bytes) and solve."""

_TINY = 1e-250
_BRIEF_SECONDS = 2.0  # for telling a tiny current from one that vanishes


@cache
def _solver(method: str) -> ModuleType:
    return import_module(f"lindflow._steady.{METHODS[method]}")


def _candidates(network: Network, method: str, rtol: float) -> Iterator[str]:
    """The methods worth trying, cheapest first."""
    if method != "auto":
        cost = _solver(method).cost(network, rtol)
        if cost is None:
            raise ModelError(f"method {method!r} needs {_solver(method).NEEDS}; use method='auto'")
        _require_feasible(network, method, cost, rtol)
        yield method
        return
    tried = False
    # Nothing is cheaper where these apply, and a small system would spend most of its time on comparing costs.
    obvious = ("closed_form", "modes") if network.size <= 300 else ("closed_form",)
    for name in obvious:
        if (cost := _solver(name).cost(network, rtol)) is not None:
            _require_feasible(network, name, cost, rtol)
            tried = True
            yield name
    costs = {name: cost for name in METHODS if name not in obvious and (cost := _solver(name).cost(network, rtol))}
    ranked = sorted(costs, key=costs.__getitem__)
    patience = PATIENCE_SECONDS if tried else max(PATIENCE_SECONDS, min(10 * costs[ranked[0]], LONGEST_SECONDS))
    for name in ranked:
        if fits_in_memory(_solver(name).memory(network, rtol)) and (not tried or costs[name] <= patience):
            _require_feasible(network, name, costs[name], rtol)
            tried = True
            yield name
    if not tried:
        leanest = min(costs, key=lambda name: _solver(name).memory(network, rtol))
        _require_feasible(network, leanest, costs[leanest], rtol)


def _require_feasible(network: Network, method: str, cost: float, rtol: float) -> None:
    job = f"The steady state of {network.size:,} sites by method {method!r}"
    advice = "Use fewer sites. Long chains and strips are cheap if every site dephases, and not too weakly."
    require_memory(_solver(method).memory(network, rtol), job, advice)
    require_time(cost, job, advice)


class Certified:
    """The steady state of a connected network. A question that its solution cannot settle goes to a sharper solver."""

    def __init__(self, network: Network, method: str, rtol: float, dark: tuple[Array, float] | None = None) -> None:
        self._rtol = rtol
        self._sharper: dict[str, Solution | None] = {}
        self._dark = () if dark is None else (dark,)  # an argument that only the general solver takes
        if len(network.levels) < 2:
            if method != "auto" and len(network.levels):
                next(_candidates(network, method, rtol))
            self.solution: Solution = Equilibrium(network)
            self.method, self.error = "equilibrium" if method == "auto" else method, 0.0
            return
        if dark is not None and method not in ("auto", "general"):
            raise ModelError(f"method {method!r} cannot treat dark modes; use method='auto'")
        failures = []
        for self.method in _candidates(network, method if dark is None else "general", rtol):
            try:
                with np.errstate(all="ignore"):  # overflow and NaN show in the error estimate
                    self.solution = _solver(self.method).solve(network, rtol, *self._dark)
                    self.error = float(self.solution.error(rtol))
            except Declined as reason:
                failures.append(f"{self.method!r}: {reason}")
                continue
            if self.error <= rtol:
                return
            failures.append(f"{self.method!r}: estimated error {self.error:.1e}")
        advice = "use fewer sites, so that higher precision is practical" if method == "auto" else "use method='auto'"
        raise AccuracyError(
            f"The steady state of {network.size:,} sites cannot be found to rtol = {rtol:g} ({'; '.join(failures)}). "
            f"Raise rtol, or {advice}."
        )

    def _sharpened(self, name: str, patience: float) -> Solution | None:
        network, module = self.solution.network, _solver(name)
        if name not in self._sharper and self.method != "precise" and (name == "general" or not self._dark):
            if module.cost(network, 0.0) > patience or not fits_in_memory(module.memory(network, 0.0)):
                return None
            try:
                with np.errstate(all="ignore"):
                    self._sharper[name] = module.solve(network, 0.0, *self._dark)
            except Declined:
                self._sharper[name] = None
        return self._sharper.get(name)

    def _settle(self, question: Callable[[Solution], Estimate], atol: float, scale: float, what: str) -> float:
        """The answer to `rtol` or `atol`; or zero, if it cannot be told from zero and is negligible beside `scale`."""
        best = question(self.solution)
        for name in ("general", "precise", None):
            if best.error <= max(self._rtol * abs(best.value), atol):
                return best.value
            may_vanish = abs(best.value) <= best.error <= self._rtol * scale
            if may_vanish and name is None:
                return 0.0
            is_tiny = abs(best.value) + best.error < _TINY
            patience = _BRIEF_SECONDS if may_vanish or is_tiny else PATIENCE_SECONDS
            if name is not None and (solution := self._sharpened(name, patience)) is not None:
                best = min(best, question(solution), key=lambda estimate: estimate.error)
        if is_tiny:
            raise AccuracyError(
                f"{what} is too small for double precision: below {max(abs(best.value) + best.error, 1e-300):.0e}. "
                f"Pass atol={_TINY:g} to accept it as it is."
            )
        raise AccuracyError(
            f"{what} is {best.value:.3e} ± {best.error:.1e}, short of rtol = {self._rtol:g}. "
            f"Pass atol={10 * best.error:.0e} to accept that."
        )

    def inflow(self, contacts: Array, atol: float) -> float:
        solution = self.solution
        current = solution.inflow(contacts)
        if current.relative_error <= self._rtol:
            return current.value
        scale = 0.0 if solution.is_one_way(contacts) else solution.throughput
        return self._settle(lambda each: each.inflow(contacts), atol, scale, "The current")

    def bond_current(self, i: int, j: int, atol: float) -> float:
        return self._settle(lambda each: each.bond_current(i, j), atol, self.solution.throughput, "The bond current")

    def energy_inflow(self, contacts: Array, atol: float) -> float:
        scale = self.solution.throughput * self.solution.network.spectral_width
        return self._settle(lambda each: each.energy_inflow(contacts), atol, scale, "The energy current")

    @property
    def populations(self) -> Array:
        return self.solution.populations

    def block(self, sites: Array) -> Array:
        return self.solution.block(sites)
