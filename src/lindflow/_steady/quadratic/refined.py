"""What the methods "general" and "precise" do with collective baths, gain, a pump or pairing."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from lindflow._equation.arithmetic import Numbers, doubles, like
from lindflow._equation.estimates import PATIENCE_SECONDS, Declined
from lindflow._equation.first_order import FirstOrder, has_few_channels
from lindflow._equation.inverse import LARGE
from lindflow._equation.moment_inverse import MomentInverse, MomentSolver, Unresolved, inverses
from lindflow._equation.quadratic import Equation, Moments
from lindflow._equation.refinement import Amplitudes, amplitude_inverse, refinements, stationary_amplitudes
from lindflow._equation.silent import require_bright
from lindflow._kernels.dense.drift import Modes
from lindflow._kernels.precision.twofold import Twofold
from lindflow._model.terms import Term
from lindflow._progress import Task, progress
from lindflow._steady.quadratic.coherent import Coherent
from lindflow._steady.quadratic.solutions import FirstOrderSolution, RefinedSolution
from lindflow._steady.solution import Problem, Solution
from lindflow._types import Array

ZERO = Twofold.of(np.zeros(1))
_GOOD = 1e-20  # no other inverse would do better
_FIRST_ORDER_RTOL = 1e-12  # below this, the rounding of doubles leaves it no chance
BITS = 1400  # enough for 300 digits of the solution, with a hundred to lose
Inverses = tuple[MomentSolver, Callable[[], Amplitudes]]


def twofold_amplitudes(equation: Equation) -> Amplitudes:
    inverse = amplitude_inverse(equation)
    return stationary_amplitudes(equation, lambda residual: inverse(residual.high), ZERO)


def _has_top(equation: Equation) -> bool:
    """Whether an occupation bounds the state from above."""
    network = equation.network
    if equation.anchor is not None or Term.PUMP in network.terms:
        return False
    return len(network.levels) > 1 if equation.is_passive else network.exchange_sign < 0


def _solutions(problem: Problem, equation: Equation, tools: Inverses, zero: Numbers) -> Iterator[RefinedSolution]:
    inverse, find_amplitudes = tools
    found = find_amplitudes() if Term.PUMP in problem.terms else None
    coherent, solution = found and Coherent(equation, found), None
    modes = inverse.solver if isinstance(inverse, MomentInverse) and problem.rtol >= _FIRST_ORDER_RTOL else None
    if isinstance(modes, Modes) and modes.size >= LARGE and has_few_channels(equation):
        yield FirstOrderSolution(equation, coherent, FirstOrder(equation, modes))
    for moments in refinements(equation, inverse, found and found.values, zero, problem.follows_pairs):
        yield (solution := RefinedSolution(equation, coherent, moments))
    if solution is not None and solution.moment_error <= _GOOD and _has_top(equation) and not problem.with_moments:
        from_top = Equation(problem.network, from_top=True)
        for moments in refinements(from_top, inverse, None, zero):
            solution.add_mirror(RefinedSolution(from_top, None, moments))
            yield solution


def _best(problem: Problem, equation: Equation, makers: Iterator[Callable[[], Inverses]], zero: Numbers) -> Solution:
    """Refines with one inverse after another, until `rtol` is met or no digit can be gained."""
    best, failure = None, Declined("the refinement did not converge")
    for make in makers:
        try:
            for solution in _solutions(problem, equation, make(), zero):
                if solution.moment_error <= problem.rtol and solution.error(problem.rtol) <= problem.rtol:
                    return solution
                best = solution if best is None or solution.moment_error <= max(best.moment_error, _GOOD) else best
        except Declined as reason:
            if isinstance(failure := reason, Unresolved) and problem.anchor is None:
                require_bright(problem.network)
        if best is not None and max(best.moment_error, best.mirror_error) <= _GOOD:
            break
    if best is None:
        raise failure
    return best


def in_twofold(problem: Problem) -> Solution:
    equation = Equation(problem.network, problem.anchor)

    def prepared(make: Callable[[], MomentSolver]) -> Inverses:
        return make(), partial(twofold_amplitudes, equation)

    with progress(f"Steady state of {problem.network.size:,} sites") as task:
        makers = (partial(prepared, make) for make in inverses(equation, task, problem.follows_pairs))
        return _best(problem, equation, makers, ZERO)


def _scaled_down(*parts: Array | None) -> tuple[Numbers, list[Array | None]]:
    """A unit, and these wide numbers as doubles in it. They may lie far below the smallest double."""
    import flint

    unit = max(abs(value).mid() for part in parts if part is not None for value in part.flat) or flint.arb(1)
    return unit, [None if part is None else doubles(part * (1 / unit)) for part in parts]


def _from_doubles(equation: Equation, make: Callable[[], MomentSolver], zero: Array) -> Inverses:
    inverse = make()

    def for_moments(source: Moments, tolerance: float) -> Moments:
        unit, parts = _scaled_down(*source)
        return Moments(
            *(None if part is None else like(zero, part) * unit for part in inverse(Moments(*parts), tolerance))
        )

    def find_amplitudes() -> Amplitudes:
        solve = amplitude_inverse(equation)

        def for_amplitudes(residual: Array) -> Array:
            unit, (column,) = _scaled_down(residual)
            return like(zero, solve(np.asarray(column))) * unit

        return stationary_amplitudes(equation, for_amplitudes, zero)

    return for_moments, find_amplitudes


def _eigen_seconds(problem: Problem, bits: int) -> float:
    size = problem.network.size * (2.0 if problem.follows_pairs else 1.0)
    sources = np.count_nonzero(problem.network.dephasing) * (4 if problem.follows_pairs else 1)
    return float(size**2 * (5e-6 * size + 3e-7 * sources**2) * (1 + (bits / 500) ** 1.6))


def wide_seconds(problem: Problem) -> float:
    """Of two dozen steps around an inverse in doubles."""
    network = problem.network
    per_row = 20 + 2 * network.bond_count / network.size + sum(len(bath.sites) for bath in network.collectives) / 20
    return 0.05 + 2e-5 * (2 if problem.follows_pairs else 1) * network.size**2 * per_row


def wide_makers(problem: Problem, equation: Equation, zero: Array, task: Task) -> Iterator[Callable[[], Inverses]]:
    from lindflow._equation.wide_inverse import WideInverse
    from lindflow._kernels.precision.integer_algebra import precision

    def from_wide(bits: int) -> Inverses:
        with precision(bits):
            inverse = WideInverse(equation, problem.follows_pairs, is_final=bits == BITS)
        return inverse, partial(stationary_amplitudes, equation, inverse.amplitudes, zero)

    for make in inverses(equation, task, problem.follows_pairs):
        yield partial(_from_doubles, equation, make, zero)
    for bits in (BITS // 4, BITS):
        if _eigen_seconds(problem, bits) <= PATIENCE_SECONDS:
            yield partial(from_wide, bits)


def in_wide(problem: Problem) -> Solution:
    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.multiprecision import widened

    equation, zero = Equation(problem.network, problem.anchor), widened(np.zeros(1))
    with progress(f"Steady state in {BITS:,}-bit arithmetic") as task, precision(BITS):
        return _best(problem, equation, wide_makers(problem, equation, zero, task), zero)
