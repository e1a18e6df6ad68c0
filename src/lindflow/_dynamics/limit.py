"""The time inf: the steady state, and the particles that pass through a link on the way there.

Where the link's steady current vanishes, they are its current in Z = ∫ (ρ − ρ_∞) dt, which solves 𝓛Z = ρ(0) − ρ_∞.
What oscillates for ever is averaged over time.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lindflow._equation.dark_modes import Unreached, rounding_of, unreached
from lindflow._equation.estimates import Declined, Estimate
from lindflow._equation.inverse import ApproximateInverse, Inverse, SparseInverse
from lindflow._equation.terms import adjoint, exact_derivative
from lindflow._errors import AccuracyError
from lindflow._kernels.dense.products import abs2, congruence
from lindflow._lazy import lazy
from lindflow._limits import require_memory, require_time
from lindflow._model.initial import Initial, Orbitals, as_spdm, populations_of, restricted
from lindflow._model.network import Contacts, Network
from lindflow._progress import Task
from lindflow._steady.by_parts import Assembled
from lindflow._steady.dark_average import known_modes
from lindflow._types import EPS, Array

_MOST_REFINEMENTS = 12
_SPARSE_SECONDS = 60.0
_SHARPER = 1e-4  # of rtol, for a second try where terms cancel


class Limit:
    def __init__(self, network: Network, initial: Initial, rtol: float) -> None:
        self._network, self._initial, self._rtol = network, initial, rtol
        self.state = Assembled(network, initial, "auto", rtol)
        self.is_gaussian = self.state.is_gaussian
        self._transients: dict[int, tuple[Array, float]] = {}
        populations = populations_of(initial)
        is_coherent = isinstance(initial, Orbitals) or initial.ndim == 2
        spread = np.ptp(np.concatenate([populations, network.levels, [0.0] * is_coherent]))
        self._scale, self._rests = float(spread or populations.max()), not spread

    def inflow(self, contacts: Array) -> float:
        return self.state.inflow(contacts, self._rtol * self._scale * self._network.contacts.rates[contacts].sum())

    def bond_current(self, i: int, j: int) -> float:
        hopping = abs(self._network.element(i, j))
        return self.state.bond_current(i, j, self._rtol * self._scale * hopping) if hopping else 0.0

    def _certain(self, found: Estimate) -> bool:
        return found.error <= self._rtol * max(abs(found.value), self._scale)

    def _refusal(self, reason: str) -> AccuracyError:
        return AccuracyError(
            f"The number of particles transferred by t = inf cannot be found to rtol = {self._rtol:g}: {reason}. "
            "Raise rtol, or ask for a finite time."
        )

    def taken(self, contacts: Array) -> float:
        """From these contacts, into the system."""
        if self._rests:
            return 0.0
        if current := self.state.inflow(contacts, 0.0):
            return math.copysign(math.inf, current)
        return self._balance(contacts, np.empty(0, int))

    def crossed(self, i: int, j: int) -> float:
        network = self._network
        if self._rests or not network.element(i, j):
            return 0.0
        if current := self.state.bond_current(i, j, 0.0):
            return math.copysign(math.inf, current)
        if (side := _cut_off(network, i, j)) is not None:
            return -self._balance(np.flatnonzero(np.isin(network.contacts.sites, side)), side)
        number, sites = next((k, sites) for k, sites in enumerate(network.components) if i in sites)
        sites = np.sort(sites)
        if number not in self._transients:
            try:
                self._transients[number] = self._transient(sites)
            except Declined as reason:
                raise self._refusal(str(reason)) from None
        (integral, error), hopping = self._transients[number], network.element(j, i)
        element = integral[np.searchsorted(sites, i), np.searchsorted(sites, j)]
        found = Estimate(2 * (hopping * element).imag, 2 * abs(hopping) * (error + EPS * abs(element)))
        if not self._certain(found):
            raise self._refusal(f"it is {found.value:.3e} ± {found.error:.1e}")
        return float(found.value)

    def _balance(self, contacts: Array, sites: Array) -> float:
        """What the contacts give, less what stays on the sites."""
        found = self._estimated_balance(contacts, sites, self.state, self._rtol)
        if not self._certain(found):
            with suppress(AccuracyError):
                rtol = max(_SHARPER * self._rtol, 1e-14)
                found = self._estimated_balance(
                    contacts, sites, Assembled(self._network, self._initial, "auto", rtol), rtol
                )
        if not self._certain(found):
            raise self._refusal(f"it is {found.value:.3e} ± {found.error:.1e}")
        return found.value

    def _estimated_balance(self, contacts: Array, sites: Array, state: Assembled, rtol: float) -> Estimate:
        """The contacts give tr λ(ρ_∞ − ρ(0)), where λ holds the chance that a particle leaves through them.

        It is the transposed steady state of the adjoint equation with only these contacts filled, so every steady
        solver serves. It has no weight on dark modes, which lets a uniform ρ_∞ stand in where there is one level.
        """
        network, start = self._network, populations_of(self._initial)
        stays = (state.populations - start)[sites]
        value, error = (
            -math.fsum(stays),
            (state.error + EPS) * float(state.populations[sites].sum()) * bool(state.error),
        )
        if len(contacts):
            filled = np.zeros(len(network.contacts.sites))
            filled[contacts] = 1.0
            dual = replace(adjoint(network), contacts=network.contacts._replace(occupations=filled))
            chances = Assembled(dual, np.zeros(network.size), "auto", rtol)
            level = float(network.levels[0])
            terms = [Estimate(math.fsum(chances.populations * (level - start)), 0.0)]
            spread = float(chances.populations @ np.abs(level - start))
            if len(coherent := _coherent_sites(self._initial)) > 1:
                terms.append(_coherent_trace(chances, -as_spdm(restricted(self._initial, coherent)), coherent))
            if len(network.levels) > 1:
                everywhere = np.arange(network.size)
                require_memory(100.0 * network.size**2, f"A transfer among {network.size:,} sites")
                terms.append(_coherent_trace(chances, state.block(everywhere), everywhere))
                terms.append(Estimate(float(chances.populations @ (state.populations - level)), 0.0))
                spread += float(chances.populations @ (state.populations - level))
                error += state.error * math.fsum(np.sqrt(chances.populations * state.populations) ** 2)
            value += math.fsum(term.value for term in terms)
            error += (chances.error + 4 * EPS) * (spread + math.fsum(term.error for term in terms))
        return Estimate(value, error)

    def _transient(self, sites: Array) -> tuple[Array, float]:
        """Z on a connected part, and the error of its elements."""
        part, start = self._network.part(sites)[0], as_spdm(restricted(self._initial, sites))
        job = f"The transfer through a bond in a loop of {part.size:,} sites"
        require_memory(2 * Inverse.memory(part), job)
        require_time(5 * Inverse.cost(part), job, "Use a smaller system.")
        with np.errstate(all="ignore"):  # what is not finite fails the test of its error
            return _Transient(part).of(start)


def _cut_off(network: Network, i: int, j: int) -> Array | None:
    """The sites that only the bond joins to i, if it is in no loop."""
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    starts, ends, _ = network.bonds
    kept = (starts != min(i, j)) | (ends != max(i, j))
    graph = scipy.sparse.csr_array((np.ones(kept.sum()), (starts[kept], ends[kept])), shape=(network.size,) * 2)
    labels = connected_components(graph, directed=False)[1]
    return None if labels[i] == labels[j] else np.flatnonzero(labels == labels[j])


def _coherent_sites(initial: Initial) -> Array:
    if isinstance(initial, np.ndarray) and initial.ndim == 1:
        return np.empty(0, int)
    sites = np.flatnonzero(populations_of(initial))
    require_memory(100.0 * len(sites) ** 2, f"The transfer from a state that is coherent over {len(sites):,} sites")
    return sites


def _coherent_trace(chances: Assembled, matrix: Array, sites: Array) -> Estimate:
    """tr λρ without the diagonal, and the size that λ's relative error multiplies."""
    np.fill_diagonal(matrix, 0.0)
    roots = np.sqrt(chances.populations[sites])
    return Estimate(float((chances.block(sites) * matrix).sum().real), float(roots @ np.abs(matrix) @ roots))


class _Transient:
    """Solves 𝓛Z = ρ(0) − ρ_∞ on a connected network, for the Z that has no part in what is conserved."""

    def __init__(self, network: Network) -> None:
        # Dephasing fills a closed set of modes evenly. Z may be shifted to vanish on one of its sites, and then it
        # makes no difference if that site loses what it would scatter. That opens the set.
        self._original, self._closed_sets = network, []
        while True:
            self._dark: Unreached = unreached(network, network.contacts.sites)
            self._modes = known_modes(self._dark, network.size)
            enclosed = np.flatnonzero((network.dephasing > 0) & (abs2(self._modes).sum(axis=1) > 0.5))
            if not len(enclosed):
                break
            site, dephasing = enclosed[0], network.dephasing.copy()
            sink, dephasing[site] = (site, dephasing[site], 0.0, len(network.names)), 0.0
            contacts = Contacts(*(np.append(column, value) for column, value in zip(network.contacts, sink)))
            network = replace(network, dephasing=dephasing, contacts=contacts)
            rest = known_modes(unreached(network, contacts.sites), network.size)
            self._closed_sets.append(self._modes @ self._modes.conj().T - rest @ rest.conj().T)
        self._network = network

    @lazy
    def _inverse(self) -> ApproximateInverse:
        network = self._network
        if self._dark.number == network.size:
            return lambda source, _: 0 * source
        try:
            return Inverse(network, Task("", None), self._modes if self._dark.number else None)
        except Declined:
            if self._dark.number or SparseInverse.cost(network) > _SPARSE_SECONDS:
                raise
            return SparseInverse(network)

    def _solved(self, source: Array) -> tuple[Array, float]:
        """𝓛⁻¹ apart from the dark modes' own block, refined until it stands still; and its error."""
        solution, low, previous = self._inverse(source, 1e-11), np.zeros_like(source), math.inf
        for _ in range(_MOST_REFINEMENTS):
            correction = self._inverse(source + exact_derivative(self._network, solution, low), 1e-6)
            low += correction
            size = float(np.abs(correction).max())
            if size <= EPS * np.abs(solution).max() or not size < 0.3 * previous:
                break
            previous = size
        return solution + low, 2 * size

    def _without_closed_sets(self, matrix: Array) -> Array:
        return matrix - sum(each * (np.vdot(each, matrix).real / each.trace().real) for each in self._closed_sets)

    def of(self, start: Array) -> tuple[Array, float]:
        original, size, modes = self._original, self._original.size, self._modes
        level = float(original.levels[0]) if len(original.levels) else float(start.diagonal().real.min())
        change, doubt = start - level * np.eye(size), 0.0
        if len(original.levels) > 1:
            feed = original.on_sites(original.contacts.rates * (original.contacts.occupations - level))
            steady, doubt = self._solved(np.diag(feed + 0j))
            change, doubt = change - steady, doubt + 4 * EPS * float(np.abs(steady).max())
        change = self._without_closed_sets(change)
        integral, error = self._solved(change)
        if self._dark.number or self._closed_sets:
            doubt += (self._dark.error + 4 * EPS) * float(np.abs(change).max())
        if doubt:  # 𝓛⁻¹ keeps matrices positive, so it is largest on the unit matrix
            error += doubt * float(np.abs(self._inverse(np.eye(size, dtype=complex), 1e-6)).max())
        if self._dark.number:
            coarse, fine = self._dark.energies
            frequencies = (coarse[:, None] - coarse) + (fine[:, None] - fine)
            rounding = rounding_of(np.linalg.norm(original.dense(), axis=0), modes)
            apart = np.abs(frequencies) > rounding[:, None] + rounding
            periods = np.divide(1, frequencies, out=np.zeros_like(frequencies), where=apart)
            integral = integral + congruence(modes, -1j * periods * congruence(modes.conj().T, change))
            error += doubt * float(np.abs(periods).max())
        return self._without_closed_sets(integral), error
