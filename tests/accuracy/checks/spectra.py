"""Two-time correlations; and spectra and relaxation times with collective baths, gain, pumps and pairing."""

import math
from functools import partial

import numpy as np
from campaign import NIL, ROUNDING, check
from flint import acb, arb
from references.balls import TooWide, array, eigenvalues, identity, matrix, solve, wide
from scipy.optimize import linear_sum_assignment

import lindflow as lf
from checks.dynamics import judge_modes
from checks.quadratic import _mixed, _near_threshold, _on, _one_way, _raised, _subradiant

_CANCELLED = 1e-24


def _drawn(case):
    draw = case.pick([_mixed, _mixed, _one_way, _subradiant, _near_threshold])
    return _on(case, draw(case.rng, case.pick(["boson", "boson", "fermion"])))


def _drift(equation):
    """Of the single operators, which dephasing damps."""
    return equation.drift - np.diag(wide(np.tile(equation.dephasing, 2)) / 2)


def _judge_correlations(case):
    equation, rng, size = case.equation, case.rng, case.system.size
    if (state := case.steady_state()) is None:
        return
    (means, moments), drift, (i, j) = equation.steady(), _drift(equation), rng.integers(size, size=2).tolist()
    connected, roots = (
        moments - np.outer(means, means),
        [abs(n).mid().sqrt() for n in equation.spdm(moments).diagonal()],
    )
    rates = np.array([value.mid() for value in eigenvalues(drift)], complex)
    spans = [1 / np.abs(rates).max(), 1 / np.abs(rates.real).max(), 1 / max(np.abs(rates.real).min(), 1e-40)]
    times = case.pick(spans) * rng.uniform(0.1, 3) * np.array([0, 0.3, -1, 5])

    def true_at(time):
        early, late = (j, i) if time >= 0 else (i, j)
        value = array((matrix(drift) * abs(time)).exp())[late] @ connected[size + early]
        return (value if time >= 0 else value.conjugate()) + means[i] * means[size + j]

    true = [true_at(time) for time in times.tolist()]
    case.judge("coherence", partial(lf.coherence, state, i, j, times), true, roots[i] * roots[j])
    line = case.pick(rates)
    omega = np.array([0, -line.imag, line.real - line.imag, np.abs(rates).max() * 10 ** rng.uniform(-1, 5)])
    true = [
        2 * solve(-drift - identity(2 * size) * acb(0, each), connected[size + j])[j].real for each in omega.tolist()
    ]
    case.judge("emission_spectrum", partial(lf.emission_spectrum, state, j, omega), true)


@check(share=0.3, when=lambda equation: equation.is_unique and equation.size <= 4)
def correlations(case):
    _judge_correlations(_on(case, case.system))


@check(share=0.15, when=lambda equation: True)
def quadratic_correlations(case):
    case = _drawn(case)
    if case.system.statistics == "fermion" or case.equation.is_stable():
        _judge_correlations(case)


def _moment_rates(equation, is_paired):
    """Of the moments that are not fixed by the commutators."""
    count, generator = 2 * equation.size, equation._generator()
    p, q = np.triu_indices(count, equation.sign < 0)
    wanted = is_paired | ((p < equation.size) & (q >= equation.size))
    own, mirror = (p * count + q)[wanted], (q * count + p)[wanted]
    sector = generator[np.ix_(own, own)] + generator[np.ix_(own, mirror)] * (equation.sign * (own != mirror))
    return [-value.real for value in eigenvalues(sector)]


@check(share=0.15, when=lambda equation: True)
def quadratic_spectra(case):
    case = _drawn(case)
    system, equation = case.system, case.equation
    is_paired = system.pairing is not None and bool(abs(system.pairing).max())
    count = system.size * (1 + is_paired)
    effective = _drift(equation)[:count, :count] * 1j
    energies, scale = eigenvalues(effective), max(float(sum(map(abs, row))) for row in effective)
    floor, rough = _CANCELLED * scale, np.array(energies, complex)
    if (found := case.ask("spectrum", partial(lf.spectrum, system, rtol=case.rtol))) is not None:
        width = 2 * count * (np.abs(system.hamiltonian - np.eye(system.size) * system.hamiltonian[0, 0]).max())
        width += abs(system.pairing).max() if is_paired else 0
        rounding = ROUNDING * np.abs(rough.real).max() + floor
        cancelled = NIL + floor * (found.decay_rates[:, None] == 0)
        mismatch = np.maximum(
            abs(found.energies.real[:, None] - rough.real) / (case.rtol * width + rounding),
            abs(found.energies.imag[:, None] - rough.imag) / (case.rtol * abs(rough.imag) + cancelled),
        )
        partners = [energies[k] for k in linear_sum_assignment(np.log1p(mismatch) ** 2)[1]]
        rates, frequencies = [-2 * each.imag for each in partners], [each.real for each in partners]
        case.judge("Spectrum.decay_rates", lambda: found.decay_rates, rates, zero_below=2 * floor)
        case.judge("Spectrum.energies", lambda: found.energies.real, frequencies, width, atol=rounding)
        judge_modes(case, found, effective, energies, mismatch)
    rates = _moment_rates(equation, is_paired)
    rates += [] if system.pump is None else [-each.imag for each in energies]
    slowest = min(rate.mid() for rate in rates) + arb(0, max(rate.rad() for rate in rates))
    call = partial(lf.relaxation_time, system, rtol=case.rtol)
    if abs(slowest) < 2 * floor and _raised(call) is None and call() == math.inf:
        return
    if slowest > 0 and not isinstance(_raised(call), lf.UnstableError):
        case.judge("relaxation_time", call, 1 / slowest)
    elif slowest > 0 or slowest < 0:
        is_right = slowest < 0 and isinstance(_raised(call), lf.UnstableError)
        case.record("relaxation_time", 0 if is_right else 2, f"{_raised(call)!r} for the rate {slowest}")
    else:
        raise TooWide
