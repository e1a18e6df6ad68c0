"""What the methods "general" and "precise" do with collective baths, gain, a pump or pairing."""

from collections.abc import Iterator

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.moment_inverse import Unresolved, inverses
from lindflow._equation.quadratic import Equation
from lindflow._equation.refinement import Amplitudes, amplitude_inverse, refinements, stationary_amplitudes
from lindflow._equation.silent import require_bright
from lindflow._kernels.precision.twofold import Twofold
from lindflow._model.terms import Term
from lindflow._progress import Task, progress
from lindflow._steady.quadratic.coherent import Coherent
from lindflow._steady.quadratic.solutions import RefinedSolution
from lindflow._steady.solution import Problem, Solution

_ZERO = Twofold.of(np.zeros(1))
_GOOD = 1e-20  # no other inverse would do better


def twofold_amplitudes(equation: Equation) -> Amplitudes:
    inverse = amplitude_inverse(equation)
    return stationary_amplitudes(equation, lambda residual: inverse(residual.high), _ZERO)


def _solutions(problem: Problem, task: Task) -> Iterator[RefinedSolution]:
    network = problem.network
    equation, failure = Equation(network), Declined("the refinement did not converge")
    amplitudes = coherent = None
    for make in inverses(equation, task, problem.follows_pairs):
        try:
            inverse = make()
            if Term.PUMP in network.terms and coherent is None:
                found = twofold_amplitudes(equation)
                amplitudes, coherent = found.values, Coherent(equation, found)
            error = np.inf
            for moments in refinements(equation, inverse, amplitudes, _ZERO, problem.follows_pairs):
                error = moments.error
                yield RefinedSolution(equation, coherent, moments)
            if error <= _GOOD:
                return
        except Declined as reason:
            if isinstance(failure := reason, Unresolved):
                require_bright(network)
    raise failure


def solve(problem: Problem) -> Solution:
    """Refines until `rtol` is met or no digit can be gained."""
    best: RefinedSolution | None = None
    with progress(f"Steady state of {problem.network.size:,} sites") as task:
        try:
            for solution in _solutions(problem, task):
                if solution.error(problem.rtol) <= problem.rtol and solution.moment_error <= problem.rtol:
                    return solution
                best = solution if best is None or solution.moment_error <= best.moment_error else best
        except Declined:
            if best is None:
                raise
    assert best is not None
    return best
