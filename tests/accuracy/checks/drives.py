"""Evolution with every Markovian term, with drives, and periodic states. These checks draw systems of their own."""

import math
from functools import partial

import numpy as np
from campaign import NIL, ROUNDING, check
from families import _decades
from references.balls import array
from references.driven import DrivenEquation
from references.quadratic import QuadraticEquation

import lindflow as lf
from checks.quadratic import _complex, _mixed, _near_threshold, _on, _subradiant


def _drawn(case):
    """The case with its own system, H1, and the reference."""
    family, statistics = case.pick([_mixed, _mixed, _mixed, _subradiant, _near_threshold]), case.system.statistics
    case = _on(case, system := family(case.rng, statistics))
    case.equation.is_unique = False  # the drive decides that
    half = _complex(case.rng, system.size, system.size) * case.pick([1, 1, _decades(case.rng, -6, 1)]) / 4
    matrix = case.pick([half + half.conj().T, np.diag(half.diagonal().real)])
    return (
        case,
        matrix,
        DrivenEquation(case.equation, QuadraticEquation(lf.System(matrix, statistics=system.statistics))),
    )


def _protocol(case, reference, is_driven=True):
    """f, three even times over its period, and the propagators between them."""
    is_harmonic = is_driven and case.equation.size < 3 and case.rng.random() < 0.4
    longest = 1 if is_harmonic else 7 if is_driven else 30
    half = 2.0 ** round(case.rng.uniform(-3, longest) - math.log2(reference.rate))
    times = half * np.arange(3)
    if is_harmonic:
        frequency = math.pi / half
        return (
            (lambda t: math.cos(frequency * t)),
            times,
            [reference.harmonic(frequency, t, t + half) for t in times[:2]],
        )
    values = case.rng.uniform(-1, 1, 2) * is_driven
    return (lambda t: values[int(t // half) % 2]), times, [reference.constant(value, half) for value in values]


def _initial(case):
    """Its amplitudes and connected moments: the vacuum, or a random mixed state with pairs."""
    size, sign = case.equation.size, case.equation.sign
    if case.rng.random() < 0.4:
        return np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    normal, pairs = (_complex(case.rng, size, size) / 64 for _ in range(2))
    amplitudes = _complex(case.rng, size) * (sign > 0) * case.pick([0, 1, 1000])
    return amplitudes, np.eye(size) / 2 + normal + normal.conj().T, (pairs + sign * pairs.T) * case.pick([0, 1])


def _judge_run(case, run, reference, matrix, f, first, propagators, method):
    equation, vectors = case.equation, [first]
    for propagator in propagators:
        vectors.append(array(propagator) @ vectors[-1])
    means, moments = zip(*map(reference.moments, vectors))
    spdms, pairs = ([part(each) for each in moments] for part in (equation.spdm, equation.anomalous))
    levels = [np.min(getattr(bath, "occupation", 0)) for bath in case.system.reservoirs.values()]
    lowest = min(levels) * (case.system.pairing is None) * np.eye(equation.size)
    scale = max(float(abs(entry)) for each in (*(spdms - lowest), *pairs) for entry in each.flat)
    rounding, rate = 4 * ROUNDING * (scale + lowest.max()) + NIL, reference.rate
    judge, populations = partial(case.judge, method=method, atol=rounding), [each.diagonal() for each in spdms]
    judge("Run.populations", partial(getattr, run, "populations"), populations, scale)
    errors = (abs(populations - run.populations) - rounding).ravel() / scale if scale else [0]
    case.judge_claim("Run.error", run.error, errors, method)
    k = case.pick([1, 2])
    judge("Run[k].spdm", run[k].spdm, spdms[k], scale)
    judge("Run[k].anomalous", run[k].anomalous, pairs[k], scale)
    judge("Run[k].amplitudes", lambda: run[k].amplitudes, means[k][: equation.size], math.sqrt(scale))
    now = QuadraticEquation(case.system.replace(H=case.system.hamiltonian + f(run.times[k]) * matrix))
    on_bonds = np.frompyfunc(lambda z: 2 * z.imag, 1, 1)(now.hamiltonian.T * spdms[k])
    flow = scale * rate + math.sqrt(scale) * float(np.abs(equation.pump.astype(complex)).sum())
    judge = partial(judge, atol=rounding * rate)
    judge("Run[k].bond_currents", lambda: run[k].bond_currents().toarray(), on_bonds, flow)
    for link in equation.links:
        currents = [equation.currents(link, *each)[0] for each in zip(means, moments)]
        # A bath's current is its own rate times moments, also where gain cancels that rate in the drift.
        own = max(0.0, 2 * np.abs(equation.parts[link][0].astype(complex)).sum(axis=1).max() - rate)
        through, blur = flow + scale * own, rounding * (rate + own)
        judge("Run.current", partial(run.current, link), currents, through, atol=blur, note=link)
        true, span = [reference.transferred(each)[link] for each in vectors], run.times[-1]
        judge("Run.transferred", partial(run.transferred, link), true, through * span, atol=blur * span)
        if link in case.system.reservoirs:
            energy = now.currents(link, means[k], moments[k])[1]
            judge(
                "Run[k].energy_current",
                partial(run[k].energy_current, link),
                energy,
                through * rate,
                atol=blur * rate,
            )
    stored, size = np.array([reference.stored(each, f(t)) for each, t in zip(vectors, run.times)]), np.abs(matrix).sum()
    judge("Run.work", lambda: run.work, stored - stored[0], 4 * size * scale, atol=4 * size * rounding)


@check(0.07, when=lambda equation: True)
def driven_evolution(case):
    (case, matrix, reference), is_driven = _drawn(case), case.rng.random() < 0.5
    (f, times, propagators), start = _protocol(case, reference, is_driven), _initial(case)
    drive = {"drive": [(matrix, f)], "breaks": case.pick([times, times, ()])} if is_driven else {}
    method = "taylor" if is_driven or (times[-1] * reference.rate < 300 and case.rng.random() < 0.6) else "doubling"
    call = partial(lf.evolve, case.system, times, lf.Gaussian(*start), method=method, rtol=case.rtol, **drive)
    if (run := case.ask("evolve", call, label := f"full {method}")) is not None:
        _judge_run(case, run, reference, matrix, f, reference.vector(*start), propagators, label)


@check(0.03, when=lambda equation: True)
def periodic_states(case):
    case, matrix, reference = _drawn(case)
    f, times, propagators = _protocol(case, reference)
    call = partial(lf.periodic_state, case.system, [(matrix, f)], times[-1], times, points=3, rtol=case.rtol)
    if (run := case.ask("periodic_state", call)) is not None:
        first, multiplier = reference.fixed_point(propagators[1] * propagators[0])
        case.record("periodic_state", 2.0 * (multiplier > 1 + 1e-12), f"a state, though a multiplier is {multiplier}")
        _judge_run(case, run, reference, matrix, f, first, propagators, "periodic")
