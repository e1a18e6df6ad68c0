"""Time evolution, and its result."""

from numpy.typing import ArrayLike

from lindflow._dynamics.history import BONDS_PER_SITE_KEPT, History
from lindflow._dynamics.methods import CHOOSER
from lindflow._dynamics.motion import Motion
from lindflow._dynamics.run import Run
from lindflow._equation.methods import name_of
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.matrices import initial_state
from lindflow._model.support import supported
from lindflow._model.system import System
from lindflow._summary import counted


def evolve(
    system: System,
    times: ArrayLike,
    initial: ArrayLike = 0.0,
    *,
    keep_states: bool = False,
    method: str = "auto",
    rtol: float = 1e-8,
) -> Run:
    """Solve `dρ/dt = −i(H_eff ρ − ρ H_eff†) + diag(κ_j ρ_jj + γ_j n̄_j)` from t = 0.

    Args:
        system: The system, with or without reservoirs.
        times: The times to report, shape (T,), not negative and not decreasing.
        initial: The state at t = 0: a number (that population on each site), populations (L,), or an SPDM (L, L).
        keep_states: Keep the whole SPDM at every time. Otherwise it is computed again when `run[k]` needs it.
        method: `"auto"` takes the cheapest of `"chebyshev"`, `"doubling"` and `"rational"`.
        rtol: The error allowed in the elements of ρ, relative to the largest occupation difference in the problem.

    Raises:
        AccuracyError: If rounding adds up to more than `rtol`, as after about 10⁷ undamped oscillations.
        TooLargeError: If the work does not fit in memory, or would take hours.

    Examples:
        >>> run = lf.evolve(lf.chain(3), times=[0, 2, 1000])
        >>> run.current("left").round(4)
        array([1.    , 0.2955, 0.25  ])
        >>> run[-1].populations
        array([0.75, 0.5 , 0.25])
    """
    network = supported(system, "evolve")
    instants, rtol = checks.times(times), checks.tolerance(rtol)
    CHOOSER.checked(method)
    job = f"The evolution of {counted(network.size, 'site')} at {counted(len(instants), 'time')}"
    stored = len(instants) * network.size * (16.0 * network.size * keep_states + 8 + 8 * BONDS_PER_SITE_KEPT)
    require_memory(stored + 200.0 * network.size**2, job, "Use fewer sites or times.")
    motion = Motion(network, initial_state(initial, network.size, system.statistics), checks.frozen(instants), rtol)
    return Run(system, History(motion, name_of(next(CHOOSER.candidates(motion, method, job))), keep_states))
