"""The steady state of a `BandedForm`.

Errors are bounded by positivity: if a source lies between ±E, its moments lie between ± those of E.
"""

import numpy as np

from lindflow._equation.arithmetic import diagonal_matrix
from lindflow._equation.banded_moments import BandedMoments, Quadrature, Source
from lindflow._equation.estimates import Estimate, summed
from lindflow._equation.state import Connected
from lindflow._equation.triplets import Triplets
from lindflow._kernels.precision.twofold import Twofold
from lindflow._lazy import lazy
from lindflow._steady.quadratic.coherent import Bounded, Coherent
from lindflow._steady.quadratic.feedback import FLOOR, scattered
from lindflow._steady.quadratic.solutions import TwoPartSolution
from lindflow._steady.solution import on_bond
from lindflow._types import EPS, Array


class BandedSolution(TwoPartSolution):
    """ρ is measured from `_reference`. With pairing that is ∓½, where the pairing itself is no source."""

    def __init__(self, moments: BandedMoments, coherent: Coherent | None, tolerance: float) -> None:
        form, size, accuracy = moments.form, moments.form.network.size, moments.accuracy(tolerance)
        self._form, self._moments, self._quadrature = form, moments, Quadrature(tolerance)
        self._reference = -form.parity / 2 if form.parity else form.equation.reference
        source, places = Source(form.damping.times(form.occupations - self._reference)), np.arange(form.places)
        sizes = source.normal.sizes(form.places)
        if coherent is not None:
            source = source.with_scattering(form.dephasing, coherent.populations, coherent.values**2)
            sizes[:size] += 2 * form.dephasing * (coherent.populations + coherent.population_errors / accuracy)
        self._scale = scale = float(sizes.max())
        source, sizes, (drains, _) = source.times(1 / (scale or 1.0)), sizes / (scale or 1.0), form.drains

        wanted = np.append(places, drains.columns), np.append(places, drains.rows)
        self._source, found, errors, self.is_cut_short = scattered(moments, source, sizes, wanted, tolerance)
        if form.places > size:  # the wide modes' own places have no feedback to compare with
            bounding = Source.bounding(accuracy * sizes + np.pad(form.dephasing * errors, (0, form.places - size)))
            other, bounds = moments.elements([self._source, bounding], places, places, self._quadrature)[:, 0]
            errors = np.append(errors, (np.abs(bounds) + 2 * np.abs(found[places] - other) + FLOOR)[size:])
        found, errors = scale * found, scale * errors
        # Their products bound the errors between sites. The feedback of paired fermions may cancel on a site alone.
        self._sizes = np.sqrt(errors.clip(min=errors[:size].max() * (form.parity < 0)))
        inflows, from_pairing = self._inflows(found[form.places :], errors, coherent)
        populations, errors = self._reference + found[:size].real, errors[:size] + EPS * abs(self._reference)
        super().__init__(form.equation, coherent, populations, errors, inflows, from_pairing)
        self._conserve()

    def _inflows(self, drained: Array, errors: Array, coherent: Coherent | None) -> tuple[Bounded, Bounded | None]:
        """Through each channel, and from the pairing, which makes up for them and for the scattered amplitudes."""
        form, ((rows, columns, rates), traces) = self._form, self._form.drains
        fed, taken = (form.occupations - self._reference) * traces, (rates * drained).real
        errors = np.abs(rates) * np.where(rows == columns, errors[rows], self._sizes[rows] * self._sizes[columns])
        terms, inlets = (fed - taken, errors + 16 * EPS * (np.abs(fed) + np.abs(taken))), form.equation.channels.inlets
        table = form.unit * np.array([np.bincount(form.channels, each, len(inlets)) for each in terms])
        inflows = Bounded(Twofold.of(table[0]), table[1])
        if not form.parity:
            return inflows, None
        if coherent is not None:
            table = np.hstack([table, form.network.dephasing * [coherent.populations, coherent.population_errors]])
        value, error = summed(table.T.tolist())
        return inflows, Bounded(Twofold.of(np.array(-value)), np.array(error))

    def _conserve(self) -> None:
        """The least certain current may follow better from all the others."""
        worst = int(self.inflows[:, 1].argmax()) if len(self.inflows) else None
        if worst is not None:
            rest = summed(np.delete(self.inflows, worst, axis=0).tolist()).times(-1)
            self.inflows[worst] = min(rest, Estimate(*self.inflows[worst]), key=lambda each: each.error)

    def _elements(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """ρ and M at these pairs of sites, and the error of either."""
        moments, position = self._moments, self._form.position
        distinct, places = np.unique(columns, return_inverse=True)
        if np.abs(position[rows] - position[columns]).max(initial=0) ** 2 <= 9 + len(distinct):
            found = moments.elements([self._source], rows, columns, self._quadrature)[0]
        else:
            others, own = np.unique(rows, return_inverse=True)
            found = moments.block(self._source, others, distinct, self._quadrature)[:, own, places]
        found *= self._scale
        found[0] += self._reference * (rows == columns)
        return found, self._sizes[rows] * self._sizes[columns] + EPS * np.abs(found).max(axis=0, initial=0.0)

    def _coherences(self, starts: Array, ends: Array, hoppings: Array) -> Bounded:
        (values, _), errors = self._elements(starts, ends)
        return Bounded(Twofold.of(hoppings.conj() * values), 2 * np.abs(hoppings) * errors)

    @lazy
    def _bond_currents(self) -> tuple[Array, Array]:
        """Along a chain, the bonds between two sites with a bath, a pump or pairing all carry the same."""
        (values, errors), network, form = super().bond_currents(), self.network, self._form
        if network.chain is None or not len(values):
            return values, errors
        touched = np.zeros(network.size, bool) if network.pump is None else network.pump != 0
        touched[form.equation.channels.rows.indices] = touched[form.pairing.rows] = True
        touched = touched[network.chain.order]
        touched[1:] |= network.chain.hopping == 0
        starts, ends = (network.chain.position[each] for each in network.bonds[:2])
        runs, signs = np.cumsum(touched)[np.minimum(starts, ends)], np.sign(ends - starts)
        ranked = np.lexsort((errors, runs))
        best = ranked[np.searchsorted(runs[ranked], runs)]
        return signs * (signs * values)[best], errors[best]

    def bond_currents(self) -> tuple[Array, Array]:
        return self._bond_currents[0].copy(), self._bond_currents[1]

    def bond_current(self, i: int, j: int) -> Estimate:
        return on_bond(self.network, self._bond_currents, i, j)

    def _energy_inflow(self, channels: Array) -> Bounded:
        """Re tr H (S − Γ ρ) − Re tr Δ* Γ M, for the Γ and the S of these channels."""
        rows, rates, occupations, _ = self._equation.channels
        hamiltonian, pairing = self.network.sparse, self._equation.pairing.conj()
        back, taken = rows[channels].conj().T, rates[channels]
        spread = Triplets.of(((abs(hamiltonian) + abs(pairing)) @ (abs(back) @ abs(taken) @ abs(rows))).tocsr())
        if not len(spread.values):
            return Bounded(Twofold.of(np.zeros(())), np.zeros(()))
        (normal, anomalous), errors = self._elements(spread.columns, spread.rows)
        fed = hamiltonian.T.multiply(back @ taken @ diagonal_matrix(occupations) @ rows)
        damping = back @ taken @ rows
        weights = [(each @ damping).tocsr()[spread.rows, spread.columns] for each in (hamiltonian, pairing)]
        value = fed.sum() - weights[0] @ normal - weights[1] @ anomalous
        return Bounded(
            Twofold.of(np.array(value)), np.array(2 * spread.values.real @ errors + 16 * EPS * abs(fed).sum())
        )

    def _block(self, sites: Array) -> Array:
        return self._scale * self._moments.block(self._source, sites, sites, self._quadrature)[0]

    def connected(self, sites: Array, error: float) -> Connected | None:
        if not self._form.parity and self.coherent is not None and self.network.is_dephased:
            return None
        normal, anomalous = self._scale * self._moments.block(self._source, sites, sites, self._quadrature)
        normal, errors = normal + self._reference * np.eye(len(sites)), np.outer(*[self._sizes[sites]] * 2)
        errors += EPS * abs(self._reference)
        return Connected(Twofold.of(normal), Twofold.of(anomalous), errors, errors * bool(self._form.parity))
