"""What a method is, and the one way in which methods are chosen.

A method is a module in a `methods` folder, named as users type it. The constants in its `cost` are seconds on two
cores, fitted to the grid of systems that `benchmarks/run.py costs` times; that prints each estimate beside the clock.
Only their ratios choose a method, so they need to be right to a factor of two or three.
"""

from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from lindflow._equation.estimates import PATIENCE_SECONDS
from lindflow._errors import ModelError
from lindflow._kernels.warmth import COMPILE_SECONDS, worth_compiling
from lindflow._limits import LONGEST_SECONDS, fits_in_memory, require_memory, require_time
from lindflow._model import checks
from lindflow._model.terms import Term

_NEGLIGIBLE_SECONDS = 1.8e-3  # a small system would spend longer on comparing costs than it could gain


class Posed(Protocol):
    @property
    def terms(self) -> Set[Term]: ...


P = TypeVar("P", bound=Posed, contravariant=True)
R = TypeVar("R", covariant=True)


class Method(Protocol[P, R]):
    __name__: str
    TREATS: frozenset[Term]
    NEEDS: str  # what `cost` asks of a problem, in words; empty if nothing

    def cost(self, problem: P, /) -> float | None:
        """Seconds, or None where the method does not apply."""

    def memory(self, problem: P, /) -> float:
        """Bytes."""

    def solve(self, problem: P, /) -> R:
        """The result with error estimates that err on the high side. Raises `Declined` if it has none."""


def name_of(method: Method[Any, Any]) -> str:
    return method.__name__.rpartition(".")[2]


def compiling(kernel: Callable[..., Any], size: int) -> float:
    """The seconds to add to a method's cost for its first use, if LAPACK would be done with this size before that."""
    return 0.0 if worth_compiling(0.01 + 5e-8 * size**3, kernel) else COMPILE_SECONDS


def cost_of(method: Method[P, Any], problem: P) -> float | None:
    return method.cost(problem) if problem.terms <= method.TREATS else None


@dataclass(frozen=True)
class Chooser(Generic[P, R]):
    """`methods` are asked in order, and one whose cost is negligible is tried without asking the rest."""

    methods: tuple[Method[P, R], ...]
    advice: str  # for work that is too large

    def checked(self, name: Any) -> str:
        return name if name == "auto" else checks.choice("method", name, ("auto", *map(name_of, self.methods)))

    def named(self, name: str) -> Method[P, R]:
        return next(method for method in self.methods if name_of(method) == name)

    def candidates(self, problem: P, name: str, job: str) -> Iterator[Method[P, R]]:
        """The methods worth trying, cheapest first. Raises if there is none."""
        if name != "auto":
            method = self.named(name)
            if (cost := cost_of(method, problem)) is None:
                reasons = [f"cannot treat {term}" for term in sorted(problem.terms - method.TREATS)]
                reasons += [f"needs {method.NEEDS}"] * bool(method.NEEDS)
                raise ModelError(f"method {name!r} {', and '.join(reasons)}; use method='auto'")
            yield self._feasible(method, problem, cost, job)
            return
        tried, costs = False, {}
        for method in self.methods:
            if (cost := cost_of(method, problem)) is not None and cost <= _NEGLIGIBLE_SECONDS:
                tried = True
                yield self._feasible(method, problem, cost, job)
            elif cost is not None:
                costs[method] = cost
        if not (tried or costs):
            raise ModelError(f"{job} has no method that treats {' with '.join(sorted(problem.terms))}")
        patience = PATIENCE_SECONDS if tried else max(PATIENCE_SECONDS, min(10 * min(costs.values()), LONGEST_SECONDS))
        for method in sorted(costs, key=costs.__getitem__):
            if fits_in_memory(method.memory(problem)) and (not tried or costs[method] <= patience):
                tried = True
                yield self._feasible(method, problem, costs[method], job)
        if not tried:
            leanest = min(costs, key=lambda method: method.memory(problem))
            self._feasible(leanest, problem, costs[leanest], job)

    def _feasible(self, method: Method[P, R], problem: P, cost: float, job: str) -> Method[P, R]:
        job = f"{job} by method {name_of(method)!r}"
        require_memory(method.memory(problem), job, self.advice)
        require_time(cost, job, self.advice)
        return method
