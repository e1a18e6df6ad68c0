"""The public entry to the steady-state solvers."""

from __future__ import annotations

from contextlib import suppress

from lindflow._equation.dark_modes import is_surely_bright
from lindflow._equation.start import AnyInitial, starting
from lindflow._equation.state import State, answers_of
from lindflow._errors import NotUniqueError
from lindflow._model import checks
from lindflow._model.support import ALWAYS, SEAS, supported
from lindflow._model.system import System
from lindflow._steady.certified import Certified
from lindflow._steady.methods import CHOOSER
from lindflow._steady.solution import Problem


def steady_state(system: System, initial: AnyInitial | None = None, method: str = "auto", rtol: float = 1e-8) -> State:
    """Solve `0 = −i(H_eff ρ − ρ H_eff†) + diag(κ_j ρ_jj + γ_j n̄_j)`, where `H_eff = H − (i/2) diag(γ + κ)`.

    Collective baths and gain make γ and γ n̄ matrices. A pump adds amplitudes, and pairing anomalous moments.
    With leads or elastic dephasing, each quantity is found when you first ask for it, and may raise then. `initial` is
    one number there, and the methods are `"poles"`, `"quadrature"` and `"precise"`.

    Args:
        system: The system.
        initial: Matters only if there are dark modes. The result is then the state reached from this one, averaged
            over time. A number (that population on each site), populations (L,), an SPDM (L, L), `Orbitals`, or a
            `State` without amplitudes and pairs.
        method: `"auto"` tries the solvers that apply, cheapest first, until one meets `rtol`. Or name one:
            `"closed_form"`, `"network"`, `"modes"`, `"residues"`, `"general"` or `"precise"`.
        rtol: The relative error allowed in each population and current.

    Raises:
        NotUniqueError: If there are dark modes and no `initial`.
        UnstableError: If gain or pairing makes the populations grow.
        AccuracyError: If `rtol` cannot be met.
        TooLargeError: If the work does not fit in memory, or would take hours.

    Examples:
        >>> state = lf.steady_state(lf.chain(4, dephasing=1.0))
        >>> state.current("left"), state.current((2, 1))
        (0.1, -0.1)
        >>> state.populations
        array([0.9, 0.6, 0.4, 0.1])
    """
    network = supported(system, "steady_state")
    if network.terms & SEAS:
        from lindflow._steady.leads.answers import BetweenLeads

        between = BetweenLeads(network, initial, method, checks.tolerance(rtol))
        return State(system, between, gaussian=between.is_gaussian, rtol=rtol)
    method, rtol = CHOOSER.checked(method), checks.tolerance(rtol)
    given = None if initial is None else starting(initial, system, rtol)
    if given is not None and (given.has_phases or not given.is_gaussian):
        with suppress(NotUniqueError):
            return steady_state(system, None, method, rtol)
        if given.has_phases:
            raise NotUniqueError(
                "This system has dark modes, and what they keep of initial amplitudes or pairs is not averaged over "
                "time. Use lf.evolve with finite times, or pass the SPDM alone, as in initial=state.spdm()."
            )
        return State(system, answers_of(steady_state(system, given.normal, method, rtol)), gaussian=False, rtol=rtol)
    start = None if given is None else given.normal
    if not network.terms <= ALWAYS:
        from lindflow._steady.quadratic.entry import quadratic_answers

        certified, gaussian = quadratic_answers(network, start, method, rtol)
        return State(system, certified, gaussian=gaussian, rtol=rtol)
    if len(network.components) == 1 and is_surely_bright(network, network.contacts.sites):
        return State(
            system,
            Certified(Problem(network, rtol), method),
            gaussian=not network.is_dephased or len(network.levels) < 2,
            rtol=rtol,
        )
    from lindflow._steady.by_parts import Assembled

    answers = Assembled(network, start, method, rtol)
    return State(system, answers, gaussian=answers.is_gaussian, rtol=rtol)
