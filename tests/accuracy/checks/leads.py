"""Leads. Each check puts leads in place of its system's reservoirs."""

import dataclasses
from functools import partial

import numpy as np
from campaign import NIL, check, methods_of
from families import _decades, _pick
from lead_oracles import Spectral, Steady, grid, tilted_determinant
from references import leads

import lindflow as lf


def _with_leads(case, shapes):
    rng, unit = case.rng, case.equation.bandwidth or 1.0
    levels = np.linalg.eigvalsh(case.equation.hamiltonian)
    mu = _pick(rng, *levels, levels.mean(), levels[0] - 3 * unit, levels[0] + rng.random() * unit)
    warmth, found = _pick(rng, 0, 0, 0.05, _decades(rng, -12, 6)), {}
    for name, bath in case.system.reservoirs.items():
        shape = _pick(rng, *shapes) if np.size(bath.sites) == 1 else "flat"
        band = (
            {}
            if shape == "flat"
            else {"width": unit * _pick(rng, 0.5, 2, _decades(rng, -3, 3)), "centre": levels.mean()}
        )
        bias = _pick(rng, 0, 1e-12, rng.normal(), rng.normal(), _decades(rng, -8, 1))
        temperature = unit * _pick(rng, warmth, warmth, rng.random())
        found[name] = lf.Lead(bath.sites, bath.rate, mu + bias * unit, temperature, shape=shape, **band)
    return case.system.replace(reservoirs=found, statistics="fermion")


def _is_small(equation):
    return equation.is_unique and equation.size <= 5 and all(rate for _, rate, _ in equation.every_bath)


@check(share=0.05, when=_is_small)
def steady_states_between_leads(case):
    system = _with_leads(case, ("flat", "flat", "lorentzian"))
    spdm, currents, energies = leads.steady(system)
    roots, flow = np.array([abs(n).sqrt() for n in spdm.diagonal()]), sum(abs(each) for each in currents.values()) / 2
    bonds = np.frompyfunc(lambda z: 2 * z.imag, 1, 1)(spdm * case.equation.hamiltonian.T * (1 - np.eye(system.size)))
    # Where the filling cancels a current, what flows each way is far above what is left of it.
    vanishing = case.rtol * flow + NIL + 1e-15 * min(case.equation.bandwidth or np.inf, case.equation.fastest_rate)
    for method in methods_of(lf.steady_state, system):
        label = f"{method}, leads"
        if not (state := case.ask("steady_state", partial(lf.steady_state, system, None, method, case.rtol), label)):
            continue
        judge = partial(case.judge, method=label)
        judge("State.populations", partial(getattr, state, "populations"), spdm.diagonal())
        judge("State.spdm", state.spdm, spdm, np.outer(roots, roots))
        judge("State.bond_currents", lambda state=state: state.bond_currents().toarray(), bonds, zero_below=vanishing)
        for name, lead in system.reservoirs.items():
            mu = lead.chemical_potential
            zero = vanishing * (case.equation.fastest_rate + abs(mu) + lead.temperature)
            judge("State.current", partial(state.current, name), currents[name], zero_below=vanishing, note=name)
            judge("State.energy_current", partial(state.energy_current, name), energies[name], zero_below=zero)
            heat = energies[name] - mu * currents[name]
            judge("State.heat_current", partial(state.heat_current, name), heat, zero_below=zero, note=name)


@check(share=0.2, when=lambda equation: equation.is_unique and len(equation.baths) > 1)
def spectra_between_leads(case):
    rng, system = case.rng, _with_leads(case, ("flat", "lorentzian", "chain"))
    if rng.random() < 0.4:
        system = system.replace(elastic_dephasing=case.equation.fastest_rate * _decades(rng, -8, 0))
    source, drain = rng.permutation(list(system.reservoirs))[:2].tolist()
    levels = np.linalg.eigvalsh(case.equation.hamiltonian)
    for omega in (float(case.pick(levels)), float(levels.mean() + rng.normal() * case.equation.fastest_rate)):
        is_open = all(b.shape != "chain" or abs(omega - b.centre) < 0.999 * b.width for b in system.reservoirs.values())
        if is_open or not system.elastic_dephasing.any():
            passing, density = leads.spectra(system, source, drain, omega)
            call = partial(lf.transmission, system, source, drain, omega, rtol=case.rtol)
            case.judge("transmission", call, passing, zero_below=1e-28)
            case.judge(
                "local_density", partial(lf.local_density, system, omega, rtol=case.rtol), density, zero_below=1e-28
            )


def _tame(rng, statistics, is_biased=True, **terms):
    """Every resonance is wide, so that a fixed grid in doubles is a reference."""
    root, depth = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3)) * rng.integers(2), 4 * (statistics == "boson")
    shapes = ["chain"] if depth else ["chain", "lorentzian"]
    baths = {
        name: lf.Lead(
            [0, 1, 2] if name == "a" else rng.permutation(3)[:2],
            rng.uniform(0.4, 0.8),
            0.2 * rng.normal() * is_biased - depth,
            0.3 + 0.4 * rng.random() * is_biased,
            shape=_pick(rng, *shapes),
            width=3 if name == "a" else rng.uniform(2.2, 2.8),
            modes=None if name == "a" else [1, rng.normal() / 2],
        )
        for name in "ab"
    }
    return lf.System((root + root.conj().T) / 8, baths, statistics=statistics, **terms)


def _judge_on_grids(case, name, call, reference):
    """A determinant's rounding, summed over the grid's far tails, comes to some 1e-12."""
    coarse, fine = reference(4), reference(8)
    rounding = {"generating_function": 1e-11, "cumulants": 1e-9}.get(name, 1e-13)
    case.judge(name, call, fine, atol=np.abs(fine - coarse) + rounding, method="leads")


@check(share=0.02, when=lambda equation: equation.size <= 4)
def integrals_between_leads(case):
    rng, statistics = case.rng, case.system.statistics
    terms = _pick(rng, {}, {"dephasing": 0.3}, {"dephasing": 0.2, "elastic_dephasing": 0.3})
    system = _tame(rng, statistics, **terms)
    state, true = lf.steady_state(system, rtol=case.rtol), {pieces: Steady(system, pieces) for pieces in (4, 8)}
    _judge_on_grids(case, "State.spdm", state.spdm, lambda pieces: true[pieces].spdm)
    _judge_on_grids(case, "State.current", partial(state.current, "b"), lambda pieces: true[pieces].current("b"))
    _judge_on_grids(case, "State.energy_current", partial(state.energy_current, "b"), lambda n: true[n].current("b", 1))

    system, fields = _tame(rng, statistics), rng.uniform(-0.5, 0.5, 2)
    call = partial(lf.generating_function, system, "b", fields, rtol=case.rtol)
    _judge_on_grids(case, "generating_function", call, lambda n: tilted_determinant(system, "b", fields, n).real)

    _judge_on_grids(case, "cumulants", partial(lf.cumulants, system, "b", rtol=case.rtol), partial(_cumulants, system))

    system = _tame(rng, statistics, is_biased=False)
    if found := case.ask("linear_response", partial(lf.linear_response, system, "a", "b", rtol=case.rtol)):
        for k, field in enumerate(dataclasses.fields(found)):
            call = partial(getattr, found, field.name)
            _judge_on_grids(case, f"Response.{field.name}", call, lambda pieces, k=k: _response(system, pieces)[k])


def _response(system, pieces):
    (omega, weights), lead = grid(system, pieces), system.reservoirs["a"]
    found, x = Spectral(system, omega), (omega - lead.chemical_potential) / lead.temperature
    slope = found.fillings["a"] * (1 + found.fillings["a"] * (1 if system.statistics == "boson" else -1))
    zeroth, first, second = (weights @ (found.transmission("a", "b") * slope * x**k) for k in range(3))
    return zeroth / lead.temperature, first / zeroth, second - first**2 / zeroth


def _cumulants(system, pieces):
    """By Cauchy's formula, on fewer points for the coarser grid."""
    points = 8 + pieces
    theta = tilted_determinant(system, "b", 0.1 * np.exp(2j * np.pi * np.arange(points) / points), pieces)
    return np.fft.fft(theta).real[1:3] / points * [10, 200]
