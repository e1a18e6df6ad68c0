"""Where the particles on each site come from, and Kirchhoff's equations for the sites that dephase.

A dephasing site absorbs at each energy and emits at all, as a reservoir whose occupation is its own population.
"""

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._errors import NotUniqueError, UnstableError
from lindflow._lazy import lazy
from lindflow._leads.fillings import Energies, Filling, Level, Thermal, difference
from lindflow._leads.graph import Graph, graph_of
from lindflow._leads.integral import FINEST_TOLERANCE, Integrand, integrate
from lindflow._leads.kirchhoff import potentials
from lindflow._leads.waves import NOTHING, View, Waves
from lindflow._steady.leads import dephased_chain
from lindflow._steady.leads.problem import SMALLEST_ERROR, Found, Problem
from lindflow._steady.leads.symmetry import balanced_fillings
from lindflow._types import EPS, Array

_MISSING_WEIGHT = 1e-7


def view_of(graph: Graph) -> View:
    terminals, sites = np.arange(graph.terminal_count), np.arange(graph.network.size)
    scatterers = len(terminals) + np.arange(len(graph.dephased))
    if dephased_chain.applies(graph):  # one of them will do to shape the mesh, also outside the leads' bands
        scatterers = scatterers[[len(scatterers) // 2]]
    return View(graph, np.append(terminals, scatterers), terminals if len(graph.dephased) else NOTHING, sites)


def _references(graph: Graph, is_thorough: bool) -> list[Filling]:
    """Fillings that drive no current. The first is empty; a small current is best measured from a near one."""
    sign = graph.network.exchange_sign
    if not (is_thorough and len(graph.dephased)):
        return [Level(0.0, sign)]
    own = [each.occupation for each in graph.channels.fillings if isinstance(each, Level) and each.occupation > 0]
    levels = dict.fromkeys([0.0, *[1.0, 0.5] * (sign < 0), *own[:1]])
    return [*(Level(level, sign) for level in levels), *balanced_fillings(graph.network)]


def beyond_bands(graph: Graph, energies: Energies) -> tuple[Array, Array]:
    """The occupation of probes that no lead reaches, and its uncertainty. Leads that agree there are believed."""
    leads = [each.filled(energies)[0] for each in graph.channels.fillings if isinstance(each, Thermal)]
    if graph.network.exchange_sign > 0 or not leads:
        return np.zeros(len(energies.anchor)), np.ones(len(energies.anchor))
    return np.mean(leads, axis=0), np.ptp(leads, axis=0)


def _settled(conductances: Found, leaks: Found, feeds: Found) -> Found:
    """`potentials`, with the errors that its arguments cause."""
    leaks = leaks._replace(values=leaks.values + SMALLEST_ERROR)  # so that a part without terminals is empty
    values = potentials(conductances.values, leaks.values, feeds.values)
    errors = feeds.errors + leaks.errors * np.abs(values)
    for column, own in enumerate(values.T):
        errors[:, column] += np.einsum("ij,ij->i", conductances.errors, np.abs(own[:, None] - own))
    errors = np.abs(potentials(conductances.values, leaks.values, errors))
    return Found(values, errors + 4 * EPS * np.sqrt(len(values)) * np.abs(values))


class Balance:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._graph = problem, graph_of(problem.network)
        graph, view = self._graph, view_of(self._graph)
        self._references, self._shapes = _references(graph, tolerance == FINEST_TOLERANCE), dict[str, tuple[int, ...]]()
        extra = 48.0 * graph.network.size * (len(view.emitters) + len(self._references) * graph.terminal_count)
        floors = self._floors if graph.network.dephasing.all() and tolerance > FINEST_TOLERANCE else None
        found = integrate(view, Integrand(self._values, None, self._support, extra, floors), tolerance)
        self.panels = found.panels
        self._parts = {name: Found(*each) for name, *each in zip(self._shapes, *map(self._unpacked, found[:3]))}
        count, weights = graph.terminal_count, self._parts["weights"]
        self._leaks = Found(*(each[:, :count].sum(axis=1, keepdims=True) for each in weights[:2]))
        self._scattered = Found(*(each[:, count : len(view.emitters)] for each in weights[:2]))
        if dephased_chain.applies(graph):
            self._scattered = dephased_chain.conductances(graph, found.panels, tolerance)
        self._reached = Found(*(a[:, 0] + b.sum(axis=1) for a, b in zip(self._leaks[:2], self._scattered[:2])))
        self._require_all_weight(found.hidden, found.bound)

    def _unpacked(self, components: Array) -> list[Array]:
        ends = np.cumsum([np.prod(shape) for shape in self._shapes.values()])
        return [part.reshape(shape) for part, shape in zip(np.split(components, ends), self._shapes.values())]

    def _floors(self, sizes: Array) -> Array:
        """Where every site dephases, what flies far without doing so is seldom of any weight."""
        parts = self._unpacked(sizes)
        floors = [np.broadcast_to(part.max(axis=0, initial=0.0), part.shape) for part in parts]
        floors[-2] = np.broadcast_to(floors[1][0] * self._graph.network.dephasing.min(), parts[-2].shape)
        return np.concatenate([each.ravel() for each in floors]) / self._graph.network.size**2

    def _support(self, energies: Energies) -> Array:
        graph = self._graph
        return graph.open_channels(energies).sum(axis=0) + len(graph.dephased) + len(graph.probed) > 0

    def _values(self, waves: Waves) -> Array:
        graph, count, energies = self._graph, self._graph.terminal_count, waves.energies
        excess = np.array(
            [[difference(f, zero, energies) for zero in self._references] for f in graph.channels.fillings]
        )
        parts = {"weights": waves.densities, "fed": waves.densities[:, :count, None] * excess}
        if len(graph.probed):
            parts["beyond"] = waves.densities[:, -1:] * np.array(beyond_bands(graph, energies))
        if len(graph.dephased):
            between = waves.transmissions[:, :count] * (1 - np.eye(count))[..., None]
            parts |= {"direct": between[:, :, None] * excess, "escaped": waves.transmissions[:, count:]}
        self._shapes = {name: part.shape[:-1] for name, part in parts.items()}
        return np.concatenate([part.reshape(-1, len(energies.anchor)) for part in parts.values()])

    def _require_all_weight(self, hidden: int, embedded: int) -> None:
        """The spectral weight of each site is 1. A growing mode counts negatively, and a missed one not at all."""
        graph, (dark, bound, occupation) = self._graph, self._problem.unreached
        missing = 1 - self._reached.values - (self._parts["weights"].values[:, -1] if len(graph.probed) else 0.0)
        allowed = float(np.sum(_MISSING_WEIGHT + self._reached.errors))
        is_whole = bool(bound) or (missing.min() >= -allowed and missing.sum() <= dark + allowed)
        # A clean strip has states so barely bound by rounding that they lie almost wholly in the leads.
        self._lost = np.abs(missing) if embedded and occupation is None else 0.0
        if hidden > dark:
            raise Declined("some modes are reached too weakly to resolve")
        if graph.is_gain.any() and not (is_whole and self._is_stable()):
            raise UnstableError(
                "The gain makes a mode grow faster than the leads and reservoirs damp it, so there is no steady state. "
                "Lower the gain, or add a loss."
            )
        if not (is_whole or embedded):
            raise Declined(f"a spectral weight of {missing.sum():.1e} was missed")
        if not is_whole and occupation is None:
            raise NotUniqueError(
                "The populations are not unique: a bound state lies outside the band of every channel that it touches. "
                "Pass initial= for its occupation (initial=0 for none)."
            )

    def _is_stable(self) -> bool:
        if not len(sites := self._graph.dephased):
            return True
        lifetimes = potentials(self._scattered.values[sites], self._leaks.values[sites], np.ones((len(sites), 1)))
        return bool((lifetimes > 0).all())

    @lazy
    def _fed(self) -> Found:
        return Found(*(each[:, :, 0].sum(axis=1, keepdims=True) for each in self._parts["fed"][:2]))

    @lazy
    def dephased(self) -> Found:
        """The populations of the dephasing sites."""
        if not len(sites := self._graph.dephased):
            return Found(np.empty(0), np.empty(0))
        base = self._problem.unreached.occupation or 0.0
        excess = Found(self._fed.values - base * self._leaks.values, self._fed.errors + base * self._leaks.errors)
        own = (Found(each.values[sites], each.errors[sites]) for each in (self._scattered, self._leaks, excess))
        values, errors, _ = _settled(*own)
        return Found(base + values[:, 0], errors[:, 0])

    def populations(self) -> Found:
        (scattered, scattered_errors, _), (own, own_errors, _) = self._scattered, self.dephased
        values = self._fed.values[:, 0] + scattered @ own
        errors = self._fed.errors[:, 0] + scattered_errors @ np.abs(own) + np.abs(scattered) @ own_errors
        values[self._graph.dephased], errors[self._graph.dephased] = own, own_errors
        if (occupation := self._problem.unreached.occupation) is not None:
            rest = 1 - self._reached.values
            values += occupation * np.where(rest > self._reached.errors, rest, 0.0)
            return Found(values, errors + 2 * occupation * self._reached.errors)
        if len(self._graph.probed):
            beyond, doubt = self._parts["beyond"].values.T
            values, errors = values + beyond, errors + self._parts["beyond"].errors[:, 0] + doubt
            if (doubt > self._problem.rtol * values + 1e20 * SMALLEST_ERROR).any():
                raise NotUniqueError(
                    "The populations are not unique: elastic dephasing spreads the levels to energies outside the "
                    "band of every lead, which nothing fills or empties. The currents are unique. Pass initial= for "
                    "the occupation at those energies (initial=0 for none), or use flat or Lorentzian leads."
                )
        return Found(values, errors + self._lost)

    def currents(self) -> Found:
        """Of the terminals: what each emits that ends in another, less what the others emit that ends in it."""
        sites, count = self._graph.dephased, self._graph.terminal_count
        rates = self._graph.network.dephasing[sites]
        onward = Found(*((each[sites] * rates[:, None]).T for each in self._scattered[:2]))
        escaped = Found(*(each.T for each in self._parts["escaped"][:2]))
        if dephased_chain.applies(self._graph):  # there |G| is symmetric
            escaped = Found(*(each[:, :count] * rates[:, None] for each in self._parts["weights"][:2]))
        fates, doubts, _ = _settled(onward, Found(*(each.sum(axis=1, keepdims=True) for each in escaped[:2])), escaped)
        fed, direct = (
            [np.asarray(each)[sites] * rates[:, None, None] for each in self._parts["fed"]],
            self._parts["direct"],
        )
        flows, errors, sizes = (
            (own + np.einsum("jb,jar->bar", weights, each)) * (1 - np.eye(count))[..., None]
            for own, each, weights in zip(direct, fed, (fates, np.abs(fates), np.abs(fates)))
        )
        errors += np.einsum("jb,jar->bar", doubts, np.abs(fed[0])) * (1 - np.eye(count))[..., None]
        values, errors = flows.sum(axis=0) - flows.sum(axis=1), errors.sum(axis=0) + errors.sum(axis=1)
        best = np.arange(count), errors.argmin(axis=1)
        return Found(values[best], errors[best], (sizes.sum(axis=0) + sizes.sum(axis=1))[best])
