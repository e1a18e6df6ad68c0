"""The public entry to the time integrators."""

import numpy as np
from numpy.typing import ArrayLike

from lindflow._dynamics.history import History
from lindflow._dynamics.methods import CHOOSER
from lindflow._dynamics.motion import Motion
from lindflow._dynamics.run import Run
from lindflow._errors import ModelError
from lindflow._model import checks
from lindflow._model.initial import Orbitals, initial_state
from lindflow._model.support import supported
from lindflow._model.system import System
from lindflow._types import Array


def evolve(
    system: System,
    times: ArrayLike,
    initial: ArrayLike | Orbitals = 0.0,
    *,
    keep_states: bool = False,
    method: str = "auto",
    rtol: float = 1e-8,
) -> Run:
    """Solve `dρ/dt = −i(H_eff ρ − ρ H_eff†) + diag(κ_j ρ_jj + γ_j n̄_j)` from t = 0.

    Args:
        system: The system, with or without reservoirs.
        times: The times to report, shape (T,), not negative and not decreasing. The last may be `inf`, for the limit
            of long times; what oscillates for ever is averaged there.
        initial: The state at t = 0: a number (that population on each site), populations (L,), an SPDM (L, L), or
            `Orbitals` for wave functions.
        keep_states: Keep the state at every time. Otherwise it is computed again when `run[k]` needs it.
        method: `"auto"` tries the integrators that apply, cheapest first, until one meets `rtol`. Or name one:
            `"orbitals"`, `"chebyshev"`, `"modes"`, `"doubling"` or `"rational"`.
        rtol: The error allowed in the elements of ρ, relative to the largest occupation difference in the problem.

    Raises:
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
    CHOOSER.checked(method)
    start, finite = initial_state(initial, network.size, system.statistics), instants[np.isfinite(instants)]
    limit = None
    if len(finite) < len(instants):
        from lindflow._dynamics.limit import Limit

        limit = Limit(network, start, rtol)
    history = History(Motion(network, start, finite, rtol), method, keep_states) if len(finite) else None
    return Run(system, checks.frozen(instants), history, limit)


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
