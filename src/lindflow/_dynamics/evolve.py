"""The public entry to the time integrators."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from lindflow._dynamics.history import History
from lindflow._dynamics.methods import CHOOSER
from lindflow._dynamics.motion import Motion
from lindflow._dynamics.run import End, Past, Run
from lindflow._equation.methods import name_of
from lindflow._equation.start import AnyInitial, Start, starting
from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._model.drives import DriveTerms, checked_drive
from lindflow._model.support import ALWAYS, supported
from lindflow._model.system import System, network_of
from lindflow._types import Array


def evolve(
    system: System,
    times: ArrayLike,
    initial: AnyInitial = 0.0,
    *,
    keep_states: bool = False,
    method: str = "auto",
    rtol: float = 1e-8,
    drive: DriveTerms | None = None,
    breaks: ArrayLike = (),
) -> Run:
    """Solve `dρ/dt = −i(H_eff ρ − ρ H_eff†) + diag(κ_j ρ_jj + γ_j n̄_j)` from t = 0.

    Collective baths and gain make γ and γ n̄ matrices. A pump adds amplitudes, and pairing anomalous moments. No steady
    state need exist.

    Args:
        system: The system, with or without reservoirs.
        times: The times to report, shape (T,), not negative and not decreasing. The last may be `inf`, for the limit
            of long times; what oscillates for ever is averaged there.
        initial: The state at t = 0: a number (that population on each site), populations (L,), an SPDM (L, L),
            `Orbitals` for wave functions, `Gaussian` for amplitudes and pairs, or any `State`.
        keep_states: Keep the state at every time. Otherwise it is computed again when `run[k]` needs it.
        method: `"auto"` tries the integrators that apply, cheapest first, until one meets `rtol`. Or name one:
            `"orbitals"`, `"chebyshev"`, `"modes"`, `"doubling"`, `"rational"` or `"taylor"`. Only the last treats
            drives. It and `"doubling"` treat amplitudes, pairs, and baths other than reservoirs on single sites.
        rtol: The error allowed in the elements of ρ, relative to the largest occupation difference in the problem.
            With those, or a drive, it is relative to the largest element so far, measured from the lowest occupation.
        drive: Pairs `(H1, f)`, which add `Σ f(t) H1` to H. H1 is Hermitian (L, L), dense or sparse; f takes a time
            and returns a real number. Between breaks it must be smooth, with nothing briefer than 1/2000 of the run.
        breaks: The times at which an f jumps, has a kink, or is at the centre of a narrower pulse.

    Raises:
        ModelError: If an f is complex or not finite, or the time `inf` is asked of a driven system.
        AccuracyError: If rounding adds up to more than `rtol`, as after about 10⁷ undamped oscillations.
        TooLargeError: If the work does not fit in memory, or would take hours.

    Examples:
        >>> run = lf.evolve(lf.chain(3), times=[0, 2, np.inf])
        >>> run.current("left").round(4)
        array([1.    , 0.2955, 0.25  ])
        >>> run[-1].populations
        array([0.75, 0.5 , 0.25])
    """
    network, instants, rtol = supported(system, "evolve"), _checked_times(times), checks.tolerance(rtol)
    checks.choice("method", method, ("auto", *map(name_of, CHOOSER.methods), "taylor"))
    start, finite = starting(initial, system, rtol), instants[np.isfinite(instants)]
    terms = checked_drive(drive, breaks, network.size, float(finite.max(initial=0.0)))
    beyond = [*sorted(network.terms - ALWAYS), *["initial amplitudes or pairs"] * start.has_phases]
    beyond = ["a drive"] if terms.matrices else beyond
    if beyond and method not in ("auto", "taylor", *["doubling"] * (not terms.matrices)):
        raise ModelError(f"method {method!r} cannot treat {' or '.join(beyond)}; use method='auto'")
    gaussian, limit = start.is_gaussian & ((instants == 0) | (not network.is_dephased)), None
    if len(finite) < len(instants):
        if terms.matrices:
            raise ModelError("a driven system has no state at t = inf; lf.periodic_state gives the one at long times")
        limit = _limit(system, initial, start, rtol)
        gaussian[len(finite) :] = limit.is_gaussian
    history: Past | None = None
    if len(finite) and (beyond or method == "taylor"):
        from lindflow._dynamics.taylor.entry import recorded

        history = recorded(network, terms, start, finite, method, rtol, keep_states)
    elif len(finite):
        history = History(Motion(network, start.normal, finite, rtol), method, keep_states)
    return Run(system, checks.frozen(instants), history, limit, gaussian)


def _limit(system: System, initial: AnyInitial, start: Start, rtol: float) -> End:
    from lindflow._dynamics.limit import Limit
    from lindflow._dynamics.steady_limit import SteadyLimit
    from lindflow._steady.solve import steady_state

    if start.has_phases or not network_of(system).terms <= ALWAYS:
        return SteadyLimit(system, initial, rtol)
    limit = Limit(network_of(system), start.normal, rtol)
    limit.is_gaussian = limit.is_gaussian and (start.is_gaussian or steady_state(system, initial).is_gaussian)
    return limit


def _checked_times(times: ArrayLike) -> Array:
    try:
        listed = np.atleast_1d(np.asanyarray(times))
        endless = np.flatnonzero(listed == np.inf)
    except (TypeError, ValueError):
        return checks.times(times)  # which says what is wrong
    if listed.ndim > 1 or not len(endless):
        return checks.times(times)
    finite, rest = listed[: endless[0]], listed[endless[0] :]
    if len(rest) > len(endless):
        raise ModelError(f"times must not decrease, but {rest[rest != np.inf][0]} follows inf")
    return np.concatenate([checks.times(finite) if len(finite) else [], np.full(len(rest), np.inf)])
