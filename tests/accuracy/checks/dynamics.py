"""Evolution, the spectrum and the relaxation time."""

import math
from functools import partial

import numpy as np
from campaign import NIL, ROUNDING, check, methods_of
from flint import acb, arb, ctx
from references.balls import TooWide, array, identity, matrix, wide
from references.many_body import Moments, word
from scipy.optimize import linear_sum_assignment

import lindflow as lf

_STEPS = [0, 1, 4, 32]


def _initial(case):
    size, level = case.equation.size, case.equation.occupations[0]
    vector = case.rng.normal(size=size) + 1j * case.rng.normal(size=size)
    pure = np.outer(vector, vector.conj()) / (1.25 * np.vdot(vector, vector).real)
    mixed = (pure + pure.conj().T) / 2 + np.eye(size) / 8
    return case.pick([np.zeros((size, size)), np.diag(np.eye(size)[-1]), level * np.eye(size), mixed])


def is_quick(method, equation, time):
    """Polynomials follow the fastest rate, and all but doubling follow the oscillations, for up to hours."""
    if method in ("auto", "doubling"):
        return True
    return time * (equation.bandwidth if method == "rational" else equation.fastest_rate) < 2000


def _judge_snapshot(case, state, spdm, spread, method):
    equation, judge = case.equation, partial(case.judge, method=method, note="of run[k]")
    judge("Run[k].spdm", state.spdm, spdm, spread, atol=ROUNDING * max(map(abs, spdm.diagonal())))
    name, (i, j) = case.pick(list(equation.baths)), case.rng.integers(equation.size, size=2)
    flow = spread * sum(rate for _, rate, _ in equation.baths[name])
    energy = equation.bandwidth + np.abs(equation.hamiltonian).max()
    judge("Run[k].current", partial(state.current, name), equation.current(spdm, name), flow)
    judge(
        "Run[k].energy_current", partial(state.energy_current, name), equation.energy_current(spdm, name), flow * energy
    )
    true = [[equation.current(spdm, (a, b)) for b in range(equation.size)] for a in range(equation.size)]
    judge("Run[k].bond_currents", lambda: state.bond_currents().toarray(), true, spread * equation.bandwidth, atol=NIL)
    if not equation.is_dephased:
        # Each of the two products of Wick's theorem has two uncertain factors.
        true, most = Moments(equation, spdm).mean(word([i, j], [j, i])), max(map(abs, spdm.diagonal())) + spread
        judge(
            "moment",
            partial(lf.moment, state, [i, j], [j, i]),
            true,
            4 * spread * most,
            atol=8 * ROUNDING * most**2,
            method="",
        )


@check(0.7, when=lambda equation: equation.size <= 5)
def evolution(case):
    equation, initial = case.equation, _initial(case)
    spans = [1 / equation.fastest_rate, 1 / (equation.bandwidth or equation.fastest_rate)]
    spans.append(1 / float(equation.slowest_rate()) if equation.is_unique else 1e4)
    step = 2.0 ** round(math.log2(case.pick(spans)) + case.rng.uniform(-5, 1))
    spdms, taken = zip(*equation.evolution(initial, step, _STEPS))
    times, populations = step * np.array(_STEPS), np.array([spdm.diagonal() for spdm in spdms])
    spread = np.ptp([*np.linalg.eigvalsh(initial), *equation.occupations])
    keep, index = case.pick([False, True]), case.pick([1, 2, 3])
    for method in methods_of(lf.evolve, case.system, times):
        if not is_quick(method, equation, times[-1]):
            continue
        call = partial(lf.evolve, case.system, times, initial, keep_states=keep, method=method, rtol=case.rtol)
        if (run := case.ask("evolve", call, method)) is None:
            continue
        judge, rounding = partial(case.judge, method=method), ROUNDING * abs(populations) + NIL
        judge("Run.populations", partial(getattr, run, "populations"), populations, spread, atol=rounding)
        errors = (abs(populations - run.populations) - rounding).ravel() / spread if spread else [0]
        case.judge_claim("Run.error", run.error, errors, method)
        for link in equation.links:
            rate = sum(rate for _, rate, _ in equation.baths[link]) if link in equation.baths else equation.bandwidth
            true = [equation.current(spdm, link) for spdm in spdms]
            judge("Run.current", partial(run.current, link), true, spread * rate, note=link)
            if link in equation.baths:
                true = [each[link] for each in taken]
                judge("Run.transferred", partial(run.transferred, link), true, spread * rate * times, note=link)
        _judge_snapshot(case, run[index], spdms[index], spread, method)


def _distance_to_mode(effective, energy, vector):
    """Inverse iteration projects the vector on the true modes at that energy."""
    shift = energy.mid() + (4 * energy.rad() + abs(energy).mid() * arb(2) ** (40 - ctx.prec) + 1e-300) * acb(1, 1)
    shifted = matrix(effective - identity(len(vector)) * shift.mid())
    try:
        mode = array(shifted.solve(matrix(wide(vector[:, None])), algorithm="approx"))[:, 0]
    except ZeroDivisionError:
        raise TooWide from None
    mode = (mode / max(abs(entry).mid() for entry in mode)).astype(complex)
    overlap = np.vdot(mode, vector)
    return np.abs(vector - mode / np.linalg.norm(mode) * np.exp(1j * np.angle(overlap))).max()


def judge_modes(case, found, effective, energies, mismatch):
    """Modes whose energies agree within the error allowed may come in either order."""
    if (modes := case.ask("Spectrum.modes", lambda: found.modes)) is not None:
        distance = max(
            min(_distance_to_mode(effective, energies[k], mode) for k in np.flatnonzero(row <= max(1, row.min())))
            for mode, row in zip(modes.T, mismatch)
        )
        case.record("Spectrum.modes", distance / case.rtol, f"a mode is off by {distance:.2g}")


@check(when=lambda equation: True)
def spectra(case):
    if (found := case.ask("spectrum", partial(lf.spectrum, case.system, rtol=case.rtol))) is None:
        return
    equation, energies = case.equation, case.equation.energies()
    rough = np.array(energies, complex)
    rounding = ROUNDING * np.abs(rough.real).max() + NIL
    mismatch = np.maximum(
        abs(found.energies.real[:, None] - rough.real) / (case.rtol * equation.bandwidth + rounding),
        abs(found.energies.imag[:, None] - rough.imag) / (case.rtol * abs(rough.imag) + NIL),
    )
    partners = [energies[k] for k in linear_sum_assignment(np.log1p(mismatch) ** 2)[1]]
    rates, dark = [-2 * each.imag for each in partners], 0.0 if equation.is_unique else NIL
    case.judge("Spectrum.decay_rates", lambda: found.decay_rates, rates, zero_below=dark)
    case.judge("Spectrum.energies", lambda: -2 * found.energies.imag, rates, zero_below=dark)
    frequencies = [each.real for each in partners]
    case.judge("Spectrum.energies", lambda: found.energies.real, frequencies, equation.bandwidth, atol=rounding)
    judge_modes(case, found, equation.effective_hamiltonian(), energies, mismatch)


@check(when=lambda equation: equation.size <= 7)
def relaxation(case):
    true = 1 / case.equation.slowest_rate() if case.equation.is_unique else math.inf
    case.judge("relaxation_time", partial(lf.relaxation_time, case.system, rtol=case.rtol), true)
