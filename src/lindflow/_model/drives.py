"""The time-dependent part Σ f(t) H1 of a Hamiltonian."""

import inspect
import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lindflow._errors import ModelError
from lindflow._limits import require_time
from lindflow._model import checks
from lindflow._model.matrices import hermitian
from lindflow._types import Array, Matrix, Sparse

DriveTerms: TypeAlias = Sequence[tuple[Matrix, Callable[[float], float]]]

_FORM = "drive must be a list of pairs (H1, f), each a Hermitian matrix and a real function of time"
_SECONDS_PER_JUMP = 1e-3


@dataclass(frozen=True)
class Harmonic:
    amplitude: float
    period: float
    phase: float

    def __call__(self, time: float) -> float:
        return self.amplitude * math.cos(2 * math.pi * (time % self.period / self.period) + self.phase)


@dataclass(frozen=True)
class Piecewise:
    """Each value holds from its time on. Before the first, f is 0, or the last value if it has a period."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    period: float | None

    def __call__(self, time: float) -> float:
        passed = bisect_right(self.times, time if self.period is None else time % self.period)
        return self.values[passed - 1] if passed or self.period is not None else 0.0

    def jumps(self, span: float) -> Array:
        if self.period is None:
            return np.array(self.times)
        cycles = span / self.period
        require_time(cycles * len(self.times) * _SECONDS_PER_JUMP, "Following so many jumps", "Use a shorter time.")
        return np.add.outer(self.period * np.arange(int(cycles) + 1), self.times).ravel()


class Drive(NamedTuple):
    matrices: tuple[Sparse, ...]
    functions: tuple[Callable[[float], Any], ...]
    breaks: Array  # rising

    def at(self, times: Array) -> Array:
        """f, shape (terms, times). It is called with one float at a time, so it may branch."""
        instants = times.tolist()
        rows = [_values(number, function, instants) for number, function in enumerate(self.functions)]
        return np.array(rows).reshape(len(rows), len(instants))


def _values(number: int, function: Callable[[float], Any], times: list[float]) -> Array:
    found = [function(time) for time in times]
    try:
        values = checks.numbers("f", found)
        if values.ndim == 1:
            return values
    except ModelError:
        pass
    checked = []
    for time, value in zip(times, found):
        try:
            checked.append(checks.number(f"f({time:.9g}) of drive[{number}]", value))
        except ModelError as error:
            hint = ". Write g A + g* A† as the two terms (A + A†, Re g) and (i(A − A†), Im g)."
            raise ModelError(f"{error}{hint * ('must be real' in str(error))}") from None
    return np.array(checked)


def _takes_time_alone(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # some compiled functions have none
        return True
    try:
        signature.bind(0.0)
    except TypeError:
        return False
    return True


def checked_drive(terms: Any, breaks: Any, size: int, span: float) -> Drive:
    """A function from a model file brings its own breaks, up to the time `span`."""
    terms = [] if terms is None else terms
    if not isinstance(terms, list | tuple):
        raise ModelError(f"{_FORM}; got {checks.shown(terms)}")
    if len(terms) == 2 and callable(terms[1]):
        raise ModelError(f"{_FORM}; for one term write drive=[(H1, f)]")
    matrices = []
    for number, term in enumerate(terms):
        if not (isinstance(term, list | tuple) and len(term) == 2 and callable(term[1])):
            raise ModelError(f"{_FORM}; drive[{number}] is {checks.shown(term)}")
        if not _takes_time_alone(term[1]):
            raise ModelError(
                f"f of drive[{number}] must take the time alone; bind the rest, as in lambda t: f(t, args)"
            )
        matrix = hermitian(f"H1 of drive[{number}]", term[0])
        if matrix.shape != (size, size):
            raise ModelError(f"H1 of drive[{number}] must be a {size} x {size} matrix, like H; got {matrix.shape}")
        from scipy.sparse import csr_array

        matrices.append(csr_array(matrix))
    instants = checks.numbers("breaks", breaks)
    if instants.ndim > 1:
        raise ModelError(f"breaks must be a list of times, got shape {instants.shape}")
    functions = tuple(function for _, function in terms)
    jumps = [function.jumps(span) for function in functions if isinstance(function, Piecewise)]
    return Drive(tuple(matrices), functions, np.sort(np.concatenate([instants.ravel(), *jumps])))
