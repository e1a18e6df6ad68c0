"""Populations and currents from the two parts of a state."""

from abc import abstractmethod

import numpy as np

from lindflow._equation.arithmetic import total
from lindflow._equation.estimates import UNDERFLOW, Estimate
from lindflow._equation.first_order import FirstOrder
from lindflow._equation.quadratic import Equation
from lindflow._equation.refinement import Stationary
from lindflow._equation.state import Connected
from lindflow._kernels.precision.twofold import Twofold
from lindflow._lazy import lazy
from lindflow._model.couplings import Collective
from lindflow._model.terms import Term
from lindflow._steady.quadratic.coherent import Bounded, Coherent
from lindflow._steady.solution import Solution
from lindflow._types import EPS, Array, Sparse

_BALANCED = 1e-14  # of the gross exchange with the baths: so small a net current is taken for none at all


def _grouping(groups: Array, count: int, weights: Array | None = None) -> Sparse:
    """The matrix that adds up the elements of each group."""
    import scipy.sparse

    weights = np.ones(len(groups)) if weights is None else weights
    return scipy.sparse.csr_array((weights, (groups, np.arange(len(groups)))), shape=(count, len(groups)))


def _balance(inflows: Bounded) -> Bounded:
    """What the pairing must bring, where nothing else but the channels changes the number of particles."""
    return Bounded(-inflows.values, inflows.errors + 16 * EPS**2 * np.abs(inflows.values.high)).sum()


class TwoPartSolution(Solution):
    """A subclass gives the connected part. Its `inflows` are those of the channels, and of the pairing."""

    def __init__(
        self,
        equation: Equation,
        coherent: Coherent | None,
        populations: Array,
        errors: Array,
        inflows: Bounded,
        from_pairing: Bounded | None = None,
    ) -> None:
        network, self._equation, self.coherent = equation.network, equation, coherent
        others = {Term.PAIRING: from_pairing}
        if coherent is not None:
            populations, errors = populations + coherent.populations, errors + coherent.population_errors
            inflows, others[Term.PUMP] = inflows.plus(coherent.inflows()), coherent.pump_inflows().sum()
            if from_pairing is not None:
                others[Term.PAIRING] = from_pairing.plus(coherent.pairing_inflow())
            self.amplitudes = coherent.values
        inflows = inflows.under(_grouping(equation.channels.inlets, len(network.contacts.sites) + len(network.inlets)))
        values = inflows.values.high.real
        table = np.column_stack([values, inflows.errors + EPS * np.abs(values)])
        for term, inflow in others.items():
            if inflow is not None:
                table[len(network.contacts.sites) + [each is term for each in network.inlets].index(True)] = (
                    inflow.real()
                )
        error = (errors / np.maximum(populations, max(UNDERFLOW * populations.max(), 1e-308))).max()
        populations = np.clip(populations, 0.0, 1.0 if network.exchange_sign < 0 else np.inf)
        super().__init__(network, populations, float(error) + 4 * EPS, table)

    @abstractmethod
    def _coherences(self, starts: Array, ends: Array, hoppings: Array) -> Bounded:
        """The connected part of H_ji ρ_ij."""

    @abstractmethod
    def _energy_inflow(self, channels: Array) -> Bounded: ...

    @abstractmethod
    def _block(self, sites: Array) -> Array: ...

    def _on_bonds(self, *bonds: Array) -> tuple[Array, Array]:
        found = self._coherences(*bonds)
        found = found if self.coherent is None else found.plus(self.coherent.coherences(*bonds))
        return found.values.high, found.errors

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        (value,), (error,) = self._on_bonds(np.array([i]), np.array([j]), np.array([self.network.element(i, j)]))
        real, imaginary = (Estimate(float(x), float(error + EPS * abs(x))) for x in (value.real, value.imag))
        return real, imaginary

    def bond_current(self, i: int, j: int) -> Estimate:
        return self.coherence(i, j)[1].times(2)

    def bond_currents(self) -> tuple[Array, Array]:
        values, errors = self._on_bonds(*self.network.bonds)
        return 2 * values.imag, 2 * (errors + EPS * np.abs(values.imag))

    def _channels(self, contacts: Array) -> Array:
        return np.flatnonzero(np.isin(self._equation.channels.inlets, contacts))

    def energy_inflow(self, contacts: Array) -> Estimate:
        if not len(channels := self._channels(contacts)):  # the terms of the Hamiltonian conserve it
            return Estimate(0.0, 0.0)
        found = self._energy_inflow(channels)
        return (found if self.coherent is None else found.plus(self.coherent.energy_inflow(channels))).real()

    def block(self, sites: Array) -> Array:
        if self.amplitudes is None:
            return self._block(sites)
        return self._block(sites) + np.outer(self.amplitudes[sites], self.amplitudes[sites].conj())

    @lazy
    def _gross(self) -> float:
        rows, rates, _, _ = self._equation.channels
        return float(abs((rows.conj() * (rates @ rows)).sum(axis=0)) @ self.populations)

    @lazy
    def throughput(self) -> float:
        certain = float(np.maximum(np.abs(self.inflows[:, 0]) - self.inflows[:, 1], 0).sum()) / 2
        return max(certain, _BALANCED * self._gross)

    @property
    def energy_scale(self) -> float:
        network = self.network
        others = (abs(self._equation.pairing).sum(axis=0).max(), abs(network.centre), abs(self._equation.damping).max())
        return network.spectral_width + float(sum(others))

    def _may_interfere(self, contacts: Array) -> bool:
        """Whether the sites of a collective bath are so far from its occupation that only interference can still it."""
        if not isinstance(self.network.inlet(contacts), Collective):
            return False
        (rows, rates, occupations, _), own = self._equation.channels, self._channels(contacts)
        entries = rows[own].tocoo()
        contrasts = np.abs(self.populations[entries.col] - occupations[own][entries.row]) * np.abs(entries.data) ** 2
        return bool(np.abs(rates.diagonal()[own][entries.row]) @ contrasts > 1e-8 * self.throughput)

    def is_one_way(self, contacts: Array) -> bool:
        network, own = self.network, set(self._equation.channels.occupations[self._channels(contacts)].tolist())
        if self._equation.anchor is not None or self._may_interfere(contacts):
            return False
        if own in ({0.0}, {-1.0}) or (own == {1.0} and network.exchange_sign < 0):
            return True
        if not self._equation.is_passive:
            return False
        return own == {network.levels[0]} or (own == {network.levels[-1]} and self.coherent is None)

    def underflows(self, contacts: Array, current: Estimate) -> bool:
        return bool(abs(current.value) + current.error < UNDERFLOW * max(1.0, self._gross))

    def links(self) -> list[Array]:
        first, inlets = len(self.network.contacts.sites), self.network.inlets
        return super().links() + [np.array([first + k]) for k, inlet in enumerate(inlets) if isinstance(inlet, Term)]


class RefinedSolution(TwoPartSolution):
    """The connected moments are known as whole matrices."""

    _mirror: "RefinedSolution | None" = None
    mirror_error = 0.0

    def __init__(self, equation: Equation, coherent: Coherent | None, moments: Stationary) -> None:
        self._moments, (rows, rates, _, _) = moments, equation.channels
        self._equation, self.moment_error, sizes = equation, moments.error, moments.sizes
        entries, reach = rows.tocoo(), abs(rows) @ sizes
        products = self._supplied[entries.row, entries.col][:, None]
        values = total([(_grouping(entries.row, rows.shape[0], entries.data.conj()), products)])[:, 0]
        errors = reach * (abs(rates) @ np.minimum(moments.error * reach, moments.channel_errors))
        inflows, from_pairing = Bounded(values, errors), None
        if equation.is_paired:
            assert moments.anomalous is not None
            pairs = equation.pairing.tocoo()
            terms = moments.anomalous[pairs.col, pairs.row].conj() * (-2j * pairs.data)
            bounds = 2 * np.abs(pairs.data) * moments.pair_sizes[pairs.row] * moments.pair_sizes[pairs.col]
            from_pairing = self._bounded(terms, bounds).sum()
            if equation.anchor is None and not (coherent and equation.network.is_dephased):
                from_pairing = min(from_pairing, _balance(inflows), key=lambda each: float(each.errors))
        populations = equation.reference + moments.normal.high.diagonal().real
        super().__init__(equation, coherent, populations, moments.error * sizes**2, inflows, from_pairing)

    @lazy
    def _supplied(self) -> Twofold:
        return self._equation.supplied(self._moments.normal)

    def error(self, rtol: float) -> float:
        return super().error(rtol) if self._equation.anchor is None else self.moment_error + 4 * EPS

    def add_mirror(self, mirror: "RefinedSolution") -> None:
        """The same state measured from the highest occupation, which resolves the currents among nearly full sites."""
        self._mirror, self.mirror_error = mirror, mirror.moment_error
        self.inflows = np.where((mirror.inflows[:, 1] < self.inflows[:, 1])[:, None], mirror.inflows, self.inflows)
        vars(self).pop("throughput", None)

    def _on_bonds(self, *bonds: Array) -> tuple[Array, Array]:
        values, errors = super()._on_bonds(*bonds)
        if self._mirror is None:
            return values, errors
        other_values, other_errors = RefinedSolution._on_bonds(self._mirror, *bonds)
        return np.where(other_errors < errors, other_values, values), np.minimum(errors, other_errors)

    def energy_inflow(self, contacts: Array) -> Estimate:
        own = super().energy_inflow(contacts)
        return own if self._mirror is None else min(own, self._mirror.energy_inflow(contacts), key=lambda x: x.error)

    def _coherences(self, starts: Array, ends: Array, hoppings: Array) -> Bounded:
        normal, sizes = self._moments.normal, self._moments.sizes
        return self._bounded(normal[starts, ends] * hoppings.conj(), np.abs(hoppings) * sizes[starts] * sizes[ends])

    def _bounded(self, values: Twofold, bounds: Array) -> Bounded:
        """Multiples of single elements of the moments, and of the sizes that their errors are relative to."""
        error = min(self._moments.error, self._moments.unrounded_error)
        return Bounded(values, error * bounds + 16 * EPS**2 * np.abs(values.high))

    def _energy_inflow(self, channels: Array) -> Bounded:
        equation, moments = self._equation, self._moments
        rows, rates = equation.channels.rows, equation.channels.rates[channels]
        columns = Twofold.of(rows[channels].conj().T.toarray())

        def traced(supplied: Twofold, matrix: Sparse, sizes: Array) -> Bounded:
            error = (abs(rates) @ (abs(rows) @ sizes)) @ (abs(rows[channels]) @ (abs(matrix) @ sizes))
            return Bounded((supplied[channels] * total([(matrix, columns)]).T).sum(), moments.error * error)

        found = traced(self._supplied, self.network.sparse, moments.sizes)
        if not equation.is_paired:
            return found
        return found.plus(traced(-equation.absorbed(moments.anomalous), equation.pairing.conj(), moments.pair_sizes))

    def _block(self, sites: Array) -> Array:
        return self._moments.normal.high[np.ix_(sites, sites)]

    def connected(self, sites: Array, error: float) -> Connected | None:
        normal, anomalous, error, sizes, pair_sizes, *_ = self._moments
        if anomalous is None and self.coherent is not None and self.network.is_dephased:
            return None
        place = np.ix_(sites, sites)
        pairs = Twofold.of(np.zeros((len(sites),) * 2)) if anomalous is None else anomalous[place]
        errors, pair_errors = (error * np.outer(own[sites], own[sites]) for own in (sizes, pair_sizes))
        normal = normal[place] + self._equation.reference * np.eye(len(sites))
        return Connected(normal, pairs, errors, pair_errors * (anomalous is not None))


class FirstOrderSolution(RefinedSolution):
    """The whole matrices wait until more than populations and the links' currents are asked for."""

    def __init__(self, equation: Equation, coherent: Coherent | None, found: FirstOrder) -> None:
        self._found, self.moment_error = found, found.error
        populations, errors = equation.reference + found.excess, found.error * found.sizes[0] ** 2
        inflows = Bounded(Twofold.of(found.inflows), found.inflow_errors)
        from_pairing = _balance(inflows) if equation.is_paired else None
        TwoPartSolution.__init__(self, equation, coherent, populations, errors, inflows, from_pairing)

    @lazy
    def _moments(self) -> Stationary:
        return self._found.moments()
