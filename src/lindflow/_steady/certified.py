"""Trying the methods on a connected network, and letting out only the numbers that are right."""

from collections.abc import Callable

import numpy as np

from lindflow._equation.estimates import PATIENCE_SECONDS, Declined, Estimate
from lindflow._equation.methods import cost_of, name_of
from lindflow._errors import AccuracyError
from lindflow._limits import fits_in_memory
from lindflow._steady.methods import CHOOSER
from lindflow._steady.solution import Equilibrium, Problem, Solution
from lindflow._types import Array

_TINY = 1e-250
_BRIEF_SECONDS = 2.0  # for telling a tiny current from one that vanishes


class Certified:
    """The steady state of a connected network. A question that its solution cannot settle goes to a sharper solver."""

    def __init__(self, problem: Problem, method: str) -> None:
        network, rtol, _ = self.problem = problem
        self._rtol = rtol
        self._sharper: dict[str, Solution | None] = {}
        job = f"The steady state of {network.size:,} sites"
        candidates = CHOOSER.candidates(problem, method, job)
        if len(network.levels) < 2:
            if method != "auto" and len(network.levels):
                next(candidates)
            self.solution: Solution = Equilibrium(network)
            self.method, self.error = "equilibrium" if method == "auto" else method, 0.0
            return
        failures = []
        for candidate in candidates:
            self.method = name_of(candidate)
            try:
                with np.errstate(all="ignore"):  # overflow and NaN show in the error estimate
                    self.solution = candidate.solve(problem)
                    self.error = float(self.solution.error(rtol))
            except Declined as reason:
                failures.append(f"{self.method!r}: {reason}")
                continue
            if self.error <= rtol:
                return
            failures.append(f"{self.method!r}: estimated error {self.error:.1e}")
        advice = "use fewer sites, so that higher precision is practical" if method == "auto" else "use method='auto'"
        raise AccuracyError(
            f"{job} cannot be found to rtol = {rtol:g} ({'; '.join(failures)}). Raise rtol, or {advice}."
        )

    def _sharpened(self, name: str, patience: float) -> Solution | None:
        problem, method = self.problem._replace(rtol=0.0), CHOOSER.named(name)
        if name not in self._sharper and self.method != "precise":
            if (
                (cost := cost_of(method, problem)) is None
                or cost > patience
                or not fits_in_memory(method.memory(problem))
            ):
                return None
            try:
                with np.errstate(all="ignore"):
                    self._sharper[name] = method.solve(problem)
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

    def bond_currents(self, atol: float) -> Array:
        starts, ends, _ = self.solution.network.bonds
        currents, errors = self.solution.bond_currents()
        for bond in np.flatnonzero(~(errors <= np.maximum(self._rtol * np.abs(currents), atol))):
            currents[bond] = self.bond_current(int(starts[bond]), int(ends[bond]), atol)
        return currents

    def energy_inflow(self, contacts: Array, atol: float) -> float:
        scale = self.solution.throughput * self.solution.network.spectral_width
        return self._settle(lambda each: each.energy_inflow(contacts), atol, scale, "The energy current")

    @property
    def populations(self) -> Array:
        return self.solution.populations

    def block(self, sites: Array) -> Array:
        return self.solution.block(sites)
