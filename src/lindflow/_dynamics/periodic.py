"""The state that one period of a drive maps onto itself."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from itertools import cycle, islice

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from lindflow._dynamics.run import Run
from lindflow._dynamics.taylor.course import Course, Piece, Steps, Walker
from lindflow._dynamics.taylor.floquet import KRYLOV_VECTORS, MOST_SQUARINGS, Floquet, not_unique
from lindflow._dynamics.taylor.form import Form, Point
from lindflow._dynamics.taylor.record import Record
from lindflow._dynamics.taylor.schedule import Step
from lindflow._equation.estimates import Declined
from lindflow._equation.quadratic import Equation
from lindflow._equation.start import Start
from lindflow._errors import AccuracyError, ModelError
from lindflow._limits import require_memory, require_time
from lindflow._model import checks
from lindflow._model.drives import Drive, DriveTerms, checked_drive
from lindflow._model.support import supported
from lindflow._model.system import System
from lindflow._progress import progress
from lindflow._summary import counted
from lindflow._types import EPS, Array

_FINE_REACH = 4.0  # the rounding of one period is multiplied by the number of periods that a mode lives
_MOST_REFINEMENTS = 6
_SAFETY = 5


def periodic_state(
    system: System,
    drive: DriveTerms,
    period: float,
    breaks: ArrayLike = (),
    *,
    points: int = 101,
    keep_states: bool = False,
    rtol: float = 1e-8,
) -> Run:
    """One period of the state at long times under `H + Σ f(t) H1`, found without waiting for it to settle.

    Args:
        system: The system. Each of its modes must reach a reservoir.
        drive: Pairs `(H1, f)`, as for `evolve`, with `f(t + period) = f(t)`.
        period: T > 0.
        breaks: The times at which an f jumps or has a narrow pulse. They repeat with the period.
        points: How many even times to report, from 0 to T with both ends.
        keep_states: Keep the state at every time. Otherwise it is computed again when `run[k]` needs it.
        rtol: The error allowed in the elements of ρ, on the scale of `evolve`.

    Returns:
        A `Run`. `transferred(link)[-1]` and `work[-1]` are those of one period.

    Raises:
        ModelError: If an f is complex, not finite or not periodic.
        NotUniqueError: If some modes reach no reservoir.
        UnstableError: If gain or pairing makes a mode grow under this drive.
        AccuracyError: If `rtol` cannot be met, as when a mode lives for more than about 10⁹ periods.

    Examples:
        A gate that shakes the middle site hinders the current, which is 0.25 without it:

        >>> gate = [(np.diag([0, 2, 0]), np.cos)]
        >>> run = lf.periodic_state(lf.chain(3), gate, period=2 * np.pi)
        >>> (run.transferred("left")[-1] / (2 * np.pi)).round(4).item()
        0.0863
    """
    network, rtol = supported(system, "periodic_state"), checks.tolerance(rtol)
    if not (period := checks.number("period", period)) > 0:
        raise ModelError(f"period must be positive, got {period:g}")
    points, terms = checks.integer("points", points, minimum=2), checked_drive(drive, breaks, network.size, period)
    terms = terms._replace(breaks=np.unique(terms.breaks % period))
    _require_periodic(terms, period, rtol)
    # So that a jump at 0 is made at the period too, whatever rounding does.
    terms = terms._replace(functions=tuple(lambda t, f=f: f(t % period) for f in terms.functions))
    job = f"The periodic state of {counted(network.size, 'site')}"
    require_memory(16.0 * points * network.size, job, "Use fewer points.")
    form = Form(network, terms.matrices, Start(np.full(network.size, Equation(network).reference)))
    _require_drained(form)
    matrices = 100 + 3 * MOST_SQUARINGS + KRYLOV_VECTORS * network.is_dephased
    require_memory(8.0 * matrices * form.size**2, job, "Use fewer sites.")
    course = Course(form, terms, period, rtol, budget=1e-5 * rtol)
    require_time(course.seconds * (40 if network.is_dephased else 8) + 1e-8 * form.size**3, job, "Use fewer sites.")
    times = checks.frozen(np.linspace(0, period, points))
    try:
        with np.errstate(all="ignore"):
            start, error = _fixed_point(course, rtol)
        record = Record(form, Steps(course), terms, start, times, rtol, keep_states, error)
    except Declined as reason:
        raise AccuracyError(f"{job} cannot be found to rtol = {rtol:g}: {reason}.") from None
    is_uniform = form.equation.is_passive and len(network.levels) == 1 and not form.has_amplitudes
    return Run(system, times, record, None, gaussian=np.full(points, is_uniform or not network.is_dephased))


def _require_periodic(drive: Drive, period: float, rtol: float) -> None:
    """At even times that meet no jump, and beside the breaks, where narrow pulses are."""
    beside = drive.breaks[:, None] + 0.382 * period * np.geomspace(1e-6, 1e-2, 5)
    times = np.append((np.arange(256) + 0.382) * (period / 256), beside % period)
    now, later = drive.at(times), drive.at(times + period)
    shifted = (drive.at(times + shift * EPS * period) for shift in (-16, 16))
    blur = np.maximum(*(np.abs(each - now) for each in shifted))  # what rounding the time does
    excess = np.abs(later - now) - blur - max(rtol, 1e-12) * np.abs(now).max(axis=1, keepdims=True)
    if (excess > 0).any():
        k, at = np.unravel_index(excess.argmax(), excess.shape)
        raise ModelError(
            f"f of drive[{k}] does not have the period {period:.9g}: f({times[at]:.9g}) = {now[k, at]:.12g}, but "
            f"f({times[at] + period:.9g}) = {later[k, at]:.12g}. Give the period to all its digits, or repeat one "
            "period with lambda t: f(t % period)."
        )


def _require_drained(form: Form) -> None:
    equation = form.equation
    graph = sum(map(abs, form.drives), abs(form.network.sparse) + abs(equation.pairing) + abs(equation.damping))
    labels, touched = connected_components(graph != 0, directed=False)[1], equation.channels.rows.nonzero()[1]
    if len(lonely := np.flatnonzero(~np.isin(labels, labels[touched]))):
        raise not_unique(f"the modes on site {lonely[0]} reach no reservoir")


def _refined(
    improve: Callable[[Array, Sequence[Step]], tuple[Array, float]], first: Array, rulers: list[list[Step]], rtol: float
) -> tuple[Array, float]:
    """Each round takes other steps than the last, so its correction also measures the error of integrating."""
    value = first
    for number, steps in enumerate(islice(cycle(rulers), _MOST_REFINEMENTS)):
        value, error = improve(value, steps)
        if number and error <= rtol / 3:
            return value, error
    raise Declined(f"its slowest modes leave an error of {error:.1e}. Raise rtol")


def _fixed_point(course: Course, rtol: float) -> tuple[Point, float]:
    form, walker = course.form, Walker(course.form, 10 * course.seconds)
    rough, fine = list(course.steps(course.reach)), min(course.reach, _FINE_REACH)
    rulers = [list(course.steps(fine)), list(course.other_steps(fine))]
    (matrix, vectors), errors, period = form.start(), [0.0, 0.0], rough[-1].end

    def after_a_period(point: Point, steps: Sequence[Step]) -> Piece:
        return deque(walker.walk(point, steps, 0.0), 1)[0]

    def better_amplitudes(column: Array, steps: Sequence[Step]) -> tuple[Array, float]:
        piece = after_a_period(Point(None, column), steps)
        change = inverse @ (piece.end.vectors - column)
        rounding = EPS * form.vector_rates[0] * period * np.linalg.norm(inverse, axis=1).max()
        return column + change, _SAFETY * np.abs(change).max() / (piece.scales[1] or 1.0) + rounding

    def better_matrix(value: Array, steps: Sequence[Step]) -> tuple[Array, float]:
        piece, lifetime = after_a_period(Point(value, vectors), steps), floquet.lifetime
        residual, scale = piece.end.matrix - value, piece.scales[0] or 1.0
        # The rates themselves are rounded, which no other steps would reveal.
        rounding = EPS * period * lifetime * (abs(form.equation.damping).max() + form.network.dephasing.max())
        if (bound := lifetime * np.linalg.norm(residual) / scale) <= rtol / 8:
            return value, 2 * bound + rounding
        allowed = max(rtol / 30 * scale / lifetime, 1e-11 * float(np.linalg.norm(residual)))
        change, is_solved = floquet.solve(residual, allowed)
        if not is_solved:
            raise Declined("the iteration does not converge. Raise rtol")
        left = lifetime * allowed * form.network.is_dephased
        return value + change, (_SAFETY * np.abs(change).max() + left) / scale + rounding

    with progress("Periodic state") as task:
        floquet = Floquet(form, walker, rough, task)
        if vectors is not None:
            inverse = np.linalg.inv(np.eye(form.size) - floquet.propagator)
            vectors, errors[0] = _refined(better_amplitudes, vectors, rulers, rtol / 4)
        if matrix is not None:
            matrix, errors[1] = _refined(better_matrix, matrix, rulers, rtol)
    return Point(matrix, vectors), float(2 * errors[0] + errors[1])
