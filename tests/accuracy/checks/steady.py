"""Steady states, by every method."""

from functools import partial

import numpy as np
from campaign import NIL, UNDERFLOW, check, methods_of
from flint import arb

import lindflow as lf


def _methods(case):
    """By name, "network" integrates over some bandwidth / damping frequencies, for up to hours."""
    equation = case.equation
    least = min(-2 * float(entry.imag) for entry in equation.effective_hamiltonian().diagonal())
    is_slow = 0 < least < 2e-4 * equation.bandwidth
    return [method for method in methods_of(lf.steady_state, case.system) if method != "network" or not is_slow]


def _bond_currents(state):
    return state.bond_currents().toarray()


def _errors(case, state, currents):
    """What `State.error` covers. Reservoirs at an intermediate occupation are judged only when they are asked."""
    occupations = case.equation.occupations
    pairs = list(zip(state.populations.tolist(), case.spdm.diagonal()))
    for name, baths in case.equation.baths.items():
        if {n for _, _, n in baths} in ({min(occupations)}, {max(occupations)}) and currents[name] is not None:
            pairs.append((currents[name], case.equation.current(case.spdm, name)))
    return [0, *(abs(value / true - 1) for value, true in pairs if abs(true) > UNDERFLOW)]


@check()
def steady_states(case):
    equation, spdm = case.equation, case.spdm
    currents = {link: equation.current(spdm, link) for link in equation.links}
    on_bonds = [[equation.current(spdm, (i, j)) * (i != j) for j in range(equation.size)] for i in range(equation.size)]
    energy_currents = {name: equation.energy_current(spdm, name) for name in equation.baths}
    flow = sum(abs(equation.current(spdm, name)) for name in equation.baths) / 2
    vanishing = case.rtol * flow if flow > 0 else arb(NIL)
    roots = np.array([abs(n).sqrt() if abs(n) > 0 else arb(0) for n in spdm.diagonal()])
    block = case.rng.integers(equation.size, size=2)
    for method in _methods(case):
        state = case.ask("steady_state", partial(lf.steady_state, case.system, method=method, rtol=case.rtol), method)
        if state is None:
            continue
        judge = partial(case.judge, method=method)
        judge("State.populations", partial(getattr, state, "populations"), spdm.diagonal())
        judge("State.spdm", partial(state.spdm, block), spdm[np.ix_(block, block)], np.outer(*[roots[block]] * 2))
        judge("State.spdm", state.spdm, spdm, np.outer(roots, roots))
        found = {
            link: judge("State.current", partial(state.current, link), true, zero_below=vanishing, note=link)
            for link, true in currents.items()
        }
        judge("State.bond_currents", partial(_bond_currents, state), on_bonds, zero_below=vanishing)
        for name, true in energy_currents.items():
            zero = vanishing * equation.bandwidth
            judge("State.energy_current", partial(state.energy_current, name), true, zero_below=zero, note=name)
        case.judge_claim("State.error", state.error, _errors(case, state, found), method)


@check(when=lambda equation: not equation.is_unique)
def trapped_particles(case):
    equation = case.equation
    if case.ask("steady_state", partial(lf.steady_state, case.system), "auto") is not None:
        case.fault("steady_state", "an answer, though there are dark modes", "auto")
    start = case.rng.random(equation.size)
    spdm, scale = equation.averaged_spdm(np.diag(start)), max(*start, *equation.occupations)
    for method in _methods(case):
        state = case.ask("steady_state", partial(lf.steady_state, case.system, start, method, case.rtol), method)
        if state is None:
            continue
        judge = partial(case.judge, method=method)
        judge("State.populations", partial(getattr, state, "populations"), spdm.diagonal(), scale)
        judge("State.spdm", state.spdm, spdm, scale)
        for link in equation.links:
            size = scale * equation.bandwidth if link in equation.bonds else None
            call, true = partial(state.current, link), equation.current(spdm, link)
            judge("State.current", call, true, size, zero_below=NIL, note=link)
