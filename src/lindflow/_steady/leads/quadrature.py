"""Any leads and probes, by integrals over energy. Each integrand keeps its digits however small it is."""

from collections.abc import Callable

import numpy as np

from lindflow._equation.estimates import PATIENCE_SECONDS, UNDERFLOW
from lindflow._leads.fillings import Energies, Thermal, difference, differences
from lindflow._leads.graph import Graph, graph_of
from lindflow._leads.green import DOUBLE
from lindflow._leads.integral import FINEST_TOLERANCE, Integrand, integrate, on_panels
from lindflow._leads.long_chain import LongChain
from lindflow._leads.mesh import radius, whole_axis
from lindflow._leads.waves import View, Waves
from lindflow._model.terms import Term
from lindflow._steady.leads import dephased_chain
from lindflow._steady.leads.balance import Balance, beyond_bands, view_of
from lindflow._steady.leads.problem import SMALLEST_ERROR, Found, Problem, Question
from lindflow._types import EPS, Array

TREATS = frozenset(Term) - {Term.PUMP, Term.PAIRING}
NEEDS = ""
_MOST_HALVINGS = 6
_THERMAL_WINDOW = 40.0


def _view(problem: Problem, is_finest: bool = False) -> View:
    graph, question = graph_of(problem.network), problem.question
    terminals, emitters = np.arange(graph.terminal_count), np.arange(graph.terminal_count + len(graph.dephased))
    if question.kind == "populations" or (question.kind == "currents" and len(graph.dephased)):
        return view_of(graph)
    if question.kind in ("currents", "energy"):
        view = View(graph, emitters, terminals)
        if LongChain.applies(graph) and all(isinstance(each, Thermal) for each in graph.channels.fillings):
            plain_seconds = view.seconds_per_energy * _energies_needed(graph, True)
            if plain_seconds > (PATIENCE_SECONDS if is_finest else 3e-5 * graph.size):
                return problem.remembered(LongChain, lambda: LongChain(graph))
        return view
    return View(graph, emitters, sites=np.array(question.sites or range(problem.network.size)))


def _energies_needed(graph: Graph, is_windowed: bool) -> float:
    """About 200 for each resonance, and there are as many as sites unless damping merges them."""
    network, fillings = graph.network, graph.channels.fillings
    width, damping = network.spectral_width, graph.damping[: network.size].min()
    resonances = min(network.size, width / damping / 8 if damping else np.inf)
    leads = [each for each in fillings if isinstance(each, Thermal)]
    if is_windowed and width and len(leads) == len(fillings):
        potentials, temperatures, _ = zip(*leads)
        resonances *= min(1.0, (np.ptp(potentials) + _THERMAL_WINDOW * max(temperatures)) / width)
    return float(100 if is_windowed and not damping else 1000) + 200 * resonances


def cost(problem: Problem) -> float:
    graph, kind = graph_of(problem.network), problem.question.kind
    is_direct = kind in ("currents", "energy") and not len(graph.dephased)
    energies, size = _energies_needed(graph, is_direct), float(graph.network.size)
    balance = energies * (
        view_of(graph).seconds_per_energy + 2e-7 * size + 1e-10 * size**2 * dephased_chain.applies(graph)
    )
    is_needed = kind in ("populations", "block") or len(graph.dephased)
    own = 0.0 if kind == "populations" or (kind == "currents" and not is_direct) else _view(problem).seconds_per_energy
    own += 2e-10 * len(problem.question.sites) ** 2 * len(graph.nodes)
    return 5e-3 + energies * own + (balance if is_needed and (Balance, False) not in problem.memory else 0.0)


def memory(problem: Problem) -> float:
    graph = graph_of(problem.network)
    scattering = view_of(graph).memory + 160.0 * graph.network.size * len(graph.dephased) if len(graph.dephased) else 0
    return _view(problem).memory + scattering + 100.0 * len(problem.question.sites) ** 2


def _tolerance(problem: Problem, is_finest: bool) -> float:
    scatterers = np.count_nonzero(problem.network.dephasing)
    first = problem.rtol / (100 * (2 + scatterers) if scatterers else 20)
    return FINEST_TOLERANCE if is_finest else max(first, FINEST_TOLERANCE)


def _balance(problem: Problem, is_finest: bool) -> Balance:
    return problem.remembered(
        (Balance, is_finest), lambda: Balance(problem._replace(memory={}), _tolerance(problem, is_finest))
    )


def _dephased(problem: Problem, is_finest: bool) -> Found:
    return _balance(problem, is_finest).dephased if problem.network.is_dephased else Found(np.empty(0), np.empty(0))


def _landauer(view: View, chosen: Array, moment: Callable[[Energies], Array | float]) -> Integrand:
    """m(ω) T_ab (f_a − f_b), for the chosen terminals a and all terminals b."""
    graph = view.graph

    def drive(energies: Energies) -> Array:
        return differences(graph.channels.fillings, energies)[chosen] * moment(energies)

    def limit(energies: Energies) -> Array:
        counts = graph.open_channels(energies)
        return (np.minimum(counts[chosen, None], counts) * drive(energies)).reshape(-1, len(energies.anchor))

    def values(waves: Waves) -> Array:
        transmissions = waves.transmissions[chosen, : graph.terminal_count]
        return (transmissions * drive(waves.energies)).reshape(-1, len(waves.energies.anchor))

    ceiling = None if graph.is_gain.any() else lambda waves: limit(waves.energies)
    return Integrand(values, ceiling, lambda energies: limit(energies).any(axis=0), 64.0 * graph.terminal_count**2)


def _underflow(graph: Graph) -> Array:
    """For each terminal: the least error of its currents, which is zero only if nothing at all can drive one."""
    middles, fillings = whole_axis(graph).middles(), graph.channels.fillings
    is_open = graph.open_channels(middles) > 0
    is_warm = np.array([isinstance(each, Thermal) and each.temperature > 0 for each in fillings])
    may_differ = (is_warm[:, None] | is_warm) & np.array([[a != b for a in fillings] for b in fillings])
    is_driven = (differences(fillings, middles) != 0) | may_differ[..., None]
    is_driven &= (is_open[:, None] & is_open) | bool(len(graph.dephased))
    return SMALLEST_ERROR * (is_driven.any(axis=2) & graph.are_linked).any(axis=1)


def _currents(problem: Problem, is_finest: bool) -> Found:
    graph, view = graph_of(problem.network), _view(problem, is_finest)
    if len(graph.dephased):
        found = _balance(problem, is_finest).currents()
    else:
        terminals = np.arange(graph.terminal_count)
        integral = integrate(view, _landauer(view, terminals, lambda _: 1.0), _tolerance(problem, is_finest))
        found = Found(*(each.reshape(len(terminals), -1).sum(axis=1) for each in integral[:3]))
    if (np.abs(found.values) < UNDERFLOW).any():
        found = found._replace(errors=found.errors + _underflow(graph))
    return Found(*(graph.channels.by_owner(np.asarray(each), len(graph.network.names)) for each in found))


def _energy(problem: Problem, is_finest: bool) -> Found:
    graph, view, (_, owner, origin, _) = graph_of(problem.network), _view(problem, is_finest), problem.question
    chosen, count = np.flatnonzero(graph.channels.owners == owner), graph.terminal_count
    integrand = direct = _landauer(view, chosen, lambda energies: energies.above(origin))
    if len(graph.dephased) or not all(isinstance(each, Thermal) for each in graph.channels.fillings):
        (populations, doubts, _), reach = _dephased(problem, is_finest), radius(graph)

        def whole(waves: Waves) -> Array:
            energies, scattered = waves.energies, waves.transmissions[chosen, count:]
            own = np.array([graph.channels.fillings[a].filled(energies)[0] for a in chosen])
            heating = (scattered * (own[:, None] - populations[:, None])).sum(axis=0) * energies.above(origin)
            span = np.minimum(np.abs(energies.above(origin)), reach + abs(origin - graph.network.centre))
            return np.vstack([direct.values(waves), heating, doubts @ np.abs(scattered).sum(axis=0) * span])

        # Between two reservoirs on one site the integrand falls as c / ω, which has the principal value zero.
        far = Energies.at(reach * np.array([1e40, 1e50]))
        limits = whole(view.waves(far, DOUBLE).waves) * far.anchor
        tails = np.where(np.abs(limits[:, 1]) > np.abs(limits[:, 0]) / 2, limits[:, 1], 0.0)[:, None]
        tails[-1] = 0.0

        def values(waves: Waves) -> Array:
            distance = waves.energies.above(graph.network.centre)
            return whole(waves) - tails * (distance / (distance**2 + reach**2))

        integrand = Integrand(values)
    value, error, size, hidden, *_ = integrate(view, integrand, _tolerance(problem, is_finest))
    if integrand is not direct:
        value, error, size = value[:-1], np.append(error[:-1], value[-1]), size[:-1]
        error[-1] += 1e-24 * reach**2 * max(0, hidden - problem.unreached.dark)
    if abs(value.sum()) < UNDERFLOW:
        error = np.append(error, _underflow(graph)[chosen])
    return Found(*(each.sum(keepdims=True) for each in (value, error, size)))


def _occupations(problem: Problem, waves: Waves, dephased: Array) -> Array:
    """Of all emitters and lastly of unreached probes, measured from that of the modes which nothing reaches."""
    graph, energies, base = waves.view.graph, waves.energies, problem.unreached.occupation
    terminals = [filling.filled(energies)[0] for filling in graph.channels.fillings]
    last = beyond_bands(graph, energies)[0] if base is None else np.full(len(energies.anchor), base)
    return np.vstack([*terminals, np.repeat(dephased[:, None], len(last), axis=1), last]) - (base or 0.0)


def _bonds(problem: Problem, is_finest: bool) -> Found:
    graph, view, dephased = graph_of(problem.network), _view(problem), _dephased(problem, is_finest)
    (starts, ends, hoppings), count, fillings = graph.network.bonds, graph.terminal_count, graph.channels.fillings
    is_reversible = not (np.iscomplexobj(graph.bonds[2]) or len(graph.dephased))

    def values(waves: Waves) -> Array:
        first, second = waves.elements[view.site_rows[starts]], waves.elements[view.site_rows[ends]]
        flows = waves.by_emitter(2 * (hoppings.conj()[:, None, None] * first * second.conj()).imag)
        if not is_reversible:
            occupations = _occupations(problem, waves, dephased.values)[: flows.shape[1]]
            doubts = np.einsum("bjn,j->bn", np.abs(flows[:, count : len(view.emitters)]), dephased.errors)
            return np.vstack([np.einsum("bgn,gn->bn", flows, occupations), doubts])
        # Equilibrium carries no current, so the brightest wave is left out: its current would be a small difference.
        brightest = (waves.densities[starts] + waves.densities[ends])[:, :count].argmax(axis=1)
        excess = differences(fillings, waves.energies)[:, brightest, np.arange(brightest.shape[1])]
        return np.einsum("bgn,gbn->bn", flows[:, :count], excess)

    def support(energies: Energies) -> Array:
        is_driven = np.abs([difference(each, fillings[0], energies) for each in fillings]).sum(axis=0) > 0
        is_open = graph.open_channels(energies).sum(axis=0) > 0
        return is_open & is_driven if is_reversible else is_open | (len(graph.nodes) > len(graph.channels.rates))

    integrand = Integrand(values, None, support, 100.0 * len(starts) * len(view.columns))
    value, error, size, hidden, *_ = integrate(view, integrand, _tolerance(problem, is_finest))
    error = error[: len(starts)] + (0.0 if is_reversible else value[len(starts) :])
    if hidden > problem.unreached.dark:
        error += np.abs(hoppings)
    return Found(value[: len(starts)], error, size[: len(starts)])


def _block(problem: Problem, is_finest: bool) -> Found:
    view, balance = _view(problem), _balance(problem, is_finest)

    def weighted_sum(waves: Waves, weights: Array) -> Array:
        used = np.flatnonzero(weights)
        feeds = waves.occupations(_occupations(problem, waves, balance.dephased.values)) * waves.emission * weights
        amplitudes = waves.elements[..., used][view.site_rows].reshape(len(view.sites), -1)
        return (amplitudes * feeds[:, used].ravel()) @ amplitudes.conj().T

    populations, doubts, _ = balance.populations()
    roots = np.sqrt(np.maximum(populations[view.sites], problem.unreached.occupation or 0.0))
    inherited = np.nanmax(balance.dephased.errors / balance.dephased.values, initial=EPS) * np.outer(roots, roots)
    panels = balance.panels
    for _ in range(_MOST_HALVINGS):
        values, errors = on_panels(view, panels, weighted_sum)
        if (errors + inherited <= problem.rtol * np.outer(roots, roots)).all():
            break
        panels = panels.halved()
    # Summed over many panels, a twin's differences may cancel. The populations' errors are added panel by panel.
    blurs = doubts[view.sites] / np.maximum(roots, np.sqrt(UNDERFLOW))
    return Found(values, np.maximum(errors + inherited, (np.outer(blurs, roots) + np.outer(roots, blurs)) / 2))


def solve(problem: Problem) -> Found:
    """What cancels is integrated again, as finely as rounding allows."""
    kind, rtol = problem.question.kind, problem.rtol
    if kind == "block":
        solve(problem._replace(question=Question("populations")))  # which finds how fine the panels must be
        return _block(problem, (Balance, True) in problem.memory)
    find: Callable[[Problem, bool], Found] = {"currents": _currents, "energy": _energy, "bonds": _bonds}.get(
        kind, lambda _, is_finest: _balance(problem, is_finest).populations()
    )
    found = find(problem, False)
    floor = rtol * (problem.unreached.occupation or 0.0) if kind == "populations" else 0.0
    return found if found.is_right(rtol, floor + 1e10 * SMALLEST_ERROR).all() else found.or_better(find(problem, True))
