"""Evolution from orbitals, the particles transferred through bonds, and the time inf."""

import math
from functools import partial

import numpy as np
from campaign import NIL, ROUNDING, check, methods_of
from flint import ctx
from references import transfer
from references.balls import TooWide

import lindflow as lf
from checks.dynamics import is_quick

_BITS_AT_INF = 1280  # the integral of ρ is 10³⁰⁰ times the transfer


def _initial(case):
    """What `evolve` is given, its SPDM, and the largest occupation difference."""
    size, count = case.equation.size, case.pick([1, 1, 2])
    if case.rng.random() < 0.4:
        given = case.pick([np.eye(size)[0], np.eye(size)[-1], np.full(size, case.equation.occupations[0])])
        spdm = np.diag(given)
    else:
        vectors = case.rng.integers(-8, 9, (count, size, 2)) @ [1 / 32, 1j / 32]
        given = lf.Orbitals(vectors, [1.0, 0.5][:count])
        spdm = transfer.spdm_of(given.vectors, given.occupations)
    return given, spdm, np.ptp([*np.linalg.eigvalsh(spdm), *case.equation.occupations])


@check(0.3, when=lambda equation: equation.size <= 4)
def transfer_through_bonds(case):
    equation, (given, initial, spread) = case.equation, _initial(case)
    span = case.pick([equation.fastest_rate, equation.bandwidth or equation.fastest_rate])
    time = 2.0 ** round(case.rng.uniform(-2, 12) - math.log2(span))
    spdm, totals = transfer.by_time(equation, initial, time)
    for method in methods_of(lf.evolve, case.system, [time]):
        call = partial(lf.evolve, case.system, [time], given, method=method, rtol=case.rtol)
        if is_quick(method, equation, time) and (run := case.ask("evolve", call, method)) is not None:
            judge = partial(case.judge, method=method)
            judge("Run[k].spdm", run[0].spdm, spdm, spread, atol=ROUNDING * max(map(abs, spdm.diagonal())))
            for i, j in equation.bonds[:3]:
                scale = spread * equation.bandwidth * time
                judge(
                    "Run.transferred", partial(run.transferred, (j, i)), [-totals[i, j]], scale, atol=NIL, note=(j, i)
                )


@check(0.5, when=lambda equation: equation.size <= 5)
def the_time_inf(case):
    if ctx.prec < _BITS_AT_INF:
        raise TooWide
    equation, (given, initial, spread) = case.equation, _initial(case)
    if (run := case.ask("evolve", partial(lf.evolve, case.system, [math.inf], given, rtol=case.rtol), "auto")) is None:
        return
    (spdm, totals), judge = transfer.in_the_end(equation, initial), partial(case.judge, method="at inf", atol=NIL)
    populations = spdm.diagonal()
    judge("Run.populations", lambda: run.populations[0], populations, spread, atol=case.rtol * abs(populations) + NIL)
    for link, total in totals.items():
        rate = sum(rate for _, rate, _ in equation.baths[link]) if link in equation.baths else equation.bandwidth
        judge("Run.current", partial(run.current, link), [equation.current(spdm, link)], spread * rate, note=link)
        scale = 0 if isinstance(total, float) else max(abs(total).mid(), spread)
        judge("Run.transferred", partial(run.transferred, link), [total], scale, note=link)
