"""Trying the methods on a connected network, and letting out only the numbers that are right."""

from collections.abc import Callable

import numpy as np

from lindflow._equation.estimates import PATIENCE_SECONDS, Declined, Estimate
from lindflow._equation.inverse import LARGE
from lindflow._equation.methods import cost_of, name_of
from lindflow._equation.state import Connected
from lindflow._errors import AccuracyError
from lindflow._limits import fits_in_memory
from lindflow._model.support import ALWAYS
from lindflow._model.terms import Term
from lindflow._steady.methods import CHOOSER
from lindflow._steady.solution import Equilibrium, Problem, Solution
from lindflow._types import Array

_TINY = 1e-250
_FEW_MORE_DIGITS = 1e-13  # often enough, and fewer steps of refinement than all of them
_BRIEF_SECONDS = 2.0  # for telling a tiny current from one that vanishes


def _is_only_pumped(problem: Problem) -> bool:
    if problem.network.pump is None or problem.anchor is not None:
        return False
    return problem.terms - ALWAYS == {Term.PUMP} and len(problem.network.components) == 1


class Certified:
    """The steady state of a connected network. A question that its solution cannot settle goes to a sharper solver."""

    def __init__(self, problem: Problem, method: str) -> None:
        self._problem, self._rtol = problem, problem.rtol
        self._sharper: dict[tuple[str, bool, float], Solution | None] = {}
        if not (_is_only_pumped(problem) and self._solved_without_pump(method)):
            self._solve(problem, method, lambda solution: solution)

    def _solved_without_pump(self, method: str) -> bool:
        from lindflow._steady.quadratic.scattering import without_pump

        try:
            problem, completed = without_pump(self._problem)
            self._solve(problem, method, completed)
        except (Declined, AccuracyError) as error:
            if method in ("auto", "general", "precise"):  # these treat the pump themselves, with more digits
                return False
            raise AccuracyError(str(error)) from None
        return True

    def _solve(self, problem: Problem, method: str, completed: Callable[[Solution], Solution]) -> None:
        network, rtol = problem.network, problem.rtol
        job = f"The steady state of {network.size:,} sites"
        candidates = CHOOSER.candidates(problem, method, job)
        if len(network.levels) < 2 and network.terms <= ALWAYS:
            if method != "auto" and len(network.levels):
                next(candidates)
            self.solution: Solution = completed(Equilibrium(network))
            self.method = "equilibrium" if method == "auto" else method
            self.error = 0.0 if self.solution.amplitudes is None else float(self.solution.error(rtol))
            if self.error <= rtol:
                return
            raise Declined("some amplitudes are lost in rounding")
        failures = []
        for candidate in candidates:
            self.method = name_of(candidate)
            try:
                with np.errstate(all="ignore"):  # overflow and NaN show in the error estimate
                    self.solution = completed(candidate.solve(problem))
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

    def _sharpened(self, name: str, patience: float, with_moments: bool = False, rtol: float = 0.0) -> Solution | None:
        problem, method = self._problem._replace(rtol=rtol, with_moments=with_moments), CHOOSER.named(name)
        key = name, with_moments, rtol
        if key not in self._sharper and (self.method != "precise" or with_moments or _is_only_pumped(problem)):
            if (
                (cost := cost_of(method, problem)) is None
                or cost > patience
                or not fits_in_memory(method.memory(problem))
            ):
                return None
            try:
                with np.errstate(all="ignore"):
                    self._sharper[key] = method.solve(problem)
            except Declined:
                self._sharper[key] = None
        return self._sharper.get(key)

    def _settle(self, question: Callable[[Solution], Estimate], atol: float, scale: float, what: str) -> float:
        """The answer to `rtol` or `atol`; or zero, if it cannot be told from zero and is negligible beside `scale`."""
        best, is_dear = question(self.solution), self._problem.is_widened and self._problem.network.size >= LARGE
        for name, rtol in [("general", _FEW_MORE_DIGITS)] * is_dear + [("general", 0), ("precise", 0), (None, 0)]:
            if best.error <= max(self._rtol * abs(best.value), atol):
                return best.value
            may_vanish = abs(best.value) <= best.error <= self._rtol * scale
            if may_vanish and name is None:
                return 0.0
            is_tiny = abs(best.value) + best.error < _TINY
            patience = _BRIEF_SECONDS if may_vanish or is_tiny else PATIENCE_SECONDS
            if name is not None and (solution := self._sharpened(name, patience, rtol=rtol)) is not None:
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
        scale = self.solution.throughput * self.solution.energy_scale
        return self._settle(lambda each: each.energy_inflow(contacts), atol, scale, "The energy current")

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def populations(self) -> Array:
        return self.solution.populations

    def block(self, sites: Array) -> Array:
        return self.solution.block(sites)

    @property
    def amplitudes(self) -> Array:
        known = self.solution.amplitudes
        return np.zeros(self.solution.network.size, complex) if known is None else known

    def connected(self, sites: Array, accuracy: float) -> Connected:
        best = self.solution.connected(sites, self.error)
        for name in ("general", "precise"):
            if best is not None and best.relative_error <= accuracy:
                break
            if self._problem.dark is None and (solution := self._sharpened(name, PATIENCE_SECONDS, True)) is not None:
                found = solution.connected(sites, self.error)
                best = found if best is None or (found and found.relative_error < best.relative_error) else best
        if best is None:
            raise AccuracyError("The anomalous moments of this state are out of reach. Use fewer sites.")
        return best
