"""The steady state of a `BandedForm`.

Errors are bounded by positivity: if a source lies between ±E, its moments lie between ± those of E. The final integral
is made by another quadrature than the network's, and is not cut off, so it shows what the network has missed.
"""

import numpy as np

from lindflow._equation.arithmetic import diagonal_matrix
from lindflow._equation.banded_form import BandedForm
from lindflow._equation.banded_moments import BandedMoments, Quadrature, Source
from lindflow._equation.estimates import Estimate, summed
from lindflow._equation.state import Connected
from lindflow._equation.triplets import Triplets, joined
from lindflow._kernels.precision.twofold import Twofold
from lindflow._lazy import lazy
from lindflow._steady.quadratic.coherent import Bounded, Coherent
from lindflow._steady.quadratic.feedback import Feedback
from lindflow._steady.quadratic.solutions import TwoPartSolution
from lindflow._steady.solution import on_bond
from lindflow._types import EPS, Array

_FLOOR = 1e-300  # of the largest source: what underflow may lose
_ROUGH = Quadrature(1e-2)  # for the sizes of terms


def _local(moments: Array, kinds: int) -> Array:
    """n, Re M and Im M in the last axis, from ρ and M in the last but one."""
    normal, anomalous = np.moveaxis(moments, -2, 0)
    return np.stack([normal.real, anomalous.real, anomalous.imag][:kinds], axis=-1)


def _with_scattering(source: Source, form: BandedForm, normal: Array, anomalous: Array) -> Source:
    """What dephasing adds for these moments on the sites."""
    pairs = Triplets.diagonal(-form.dephasing * anomalous)
    pairs = pairs if source.anomalous is None else joined(source.anomalous, pairs)
    return Source(joined(source.normal, Triplets.diagonal(form.dephasing * normal)), pairs)


def _bounding(sizes: Array) -> Source:
    return Source(Triplets.diagonal(sizes), is_bound=True)


class BandedSolution(TwoPartSolution):
    """ρ is measured from `_reference`. With pairing that is ∓½, where the pairing itself is no source."""

    is_cut_short = False  # whether the network has missed some of the feedback

    def __init__(self, moments: BandedMoments, coherent: Coherent | None, tolerance: float) -> None:
        form, size = moments.form, moments.form.network.size
        self._form, self._moments, self._quadrature = form, moments, Quadrature(tolerance)
        self._reference = -form.parity / 2 if form.parity else form.equation.reference
        self.accuracy, excess = tolerance + EPS * (30 + 10 * moments.stiffness), form.occupations - self._reference
        source, places = Source(form.damping.times(excess)), np.arange(form.places)
        sizes = source.normal.sizes(form.places)
        if coherent is not None:
            source = _with_scattering(source, form, coherent.populations, coherent.values**2)
            sizes[:size] += 2 * form.dephasing * (coherent.populations + coherent.population_errors / self.accuracy)
        self._scale = scale = float(sizes.max())
        source = Source(*(each and each.times(1 / (scale or 1.0)) for each in source[:2]))
        sizes /= scale or 1.0

        drains, traces = form.drains
        wanted = np.append(places, drains.columns), np.append(places, drains.rows)
        self._source, found, unsure = self._completed(source, sizes, wanted)
        errors = unsure
        if form.places > size:  # the wide modes' own places have no feedback to compare with
            sizes = self.accuracy * sizes + np.pad(form.dephasing * unsure, (0, form.places - size))
            other, bounds = moments.elements([self._source, _bounding(sizes)], places, places, self._quadrature)[:, 0]
            errors = np.append(unsure, (np.abs(bounds) + 2 * np.abs(found[places] - other) + _FLOOR)[size:])
        errors = scale * errors
        # Of ρ_ij between two sites. The feedback of paired fermions may cancel on a site, and its errors need not.
        self._sizes = roots = np.sqrt(errors.clip(min=errors[:size].max() * (form.parity < 0)))

        terms = excess * traces, scale * (drains.values * found[form.places :]).real
        doubts = np.where(drains.rows == drains.columns, errors[drains.rows], roots[drains.rows] * roots[drains.columns])
        doubts *= np.abs(drains.values)
        inflows, doubts = (
            form.unit * np.bincount(form.channels, each, len(form.equation.channels.occupations))
            for each in (terms[0] - terms[1], doubts + 16 * EPS * np.abs(terms).sum(axis=0))
        )
        from_pairing = None
        if form.parity:  # what the baths and the scattering of the amplitudes leave over
            table = np.array([inflows, doubts])
            if coherent is not None:
                table = np.hstack([table, form.network.dephasing * [coherent.populations, coherent.population_errors]])
            value, error = summed(table.T.tolist())
            from_pairing = Bounded(Twofold.of(np.array(-value)), np.array(error))
        populations, inflows = self._reference + scale * found[:size].real, Bounded(Twofold.of(inflows), doubts)
        errors = errors[:size] + EPS * abs(self._reference)
        super().__init__(form.equation, coherent, populations, errors, inflows, from_pairing)
        self._conserve()

    def _completed(self, source: Source, sizes: Array, wanted: tuple[Array, Array]) -> tuple[Source, Array, Array]:
        """The source with its feedback, the wanted elements of ρ, and the error of each site's moments."""
        form, moments, quadrature, accuracy = self._form, self._moments, self._quadrature, self.accuracy
        sites, kinds, feedback = form.order, moments.kinds, None
        losses = _bounding(form.damping.sizes(form.places) + 2 * form.pairing.sizes(form.places))
        noise, leak_sizes = np.abs(moments.elements([_bounding(sizes), losses], sites, sites, _ROUGH)[:, 0])
        flat = [Source(form.damping, form.pairing.times(2j))]
        flat += [Source(Triplets.diagonal(np.zeros(0)), Triplets.diagonal(form.dephasing * k)) for k in (1, 1j)]
        found = moments.elements([source, *flat[: kinds * form.network.is_dephased]], sites, sites, quadrature)
        local, leaks, residual = _local(found[0], kinds), _local(found[1:], kinds), np.zeros(len(sites))
        noise = np.maximum(noise, np.abs(local).sum(axis=1))
        if form.network.is_dephased:
            leaks[1:] += np.eye(kinds)[1:, None]
            leak_sizes = np.maximum(leak_sizes, np.abs(leaks[0]).sum(axis=1))
            feedback = Feedback(moments, quadrature.tolerance, form.reach(quadrature.tolerance), leaks)
            local, residual, flows = feedback.solve(local)
            noise += flows + leak_sizes * np.abs(local).sum(axis=1) + np.abs(local[:, 1:]).sum(axis=1)
            parts = np.pad(local[form.position], ((0, 0), (0, 3 - kinds))).T
            source = _with_scattering(source, form, parts[0], parts[1] + 1j * parts[2])

        found, magnitudes = moments.elements([source], *wanted, quadrature._replace(twin=True))[0], np.abs(local).sum(1)
        missed = np.abs(_local(found[:, sites], kinds) - local).sum(axis=1)
        missed = np.maximum(missed - accuracy * (noise + magnitudes), 0)
        self.is_cut_short = bool(missed.any())
        # Where nothing flows the errors vanish, and a bound that is tight there could not be told from rounding.
        errors = residual + 2 * missed + accuracy * noise + 1e4 * EPS**2 * magnitudes + _FLOOR
        errors = 2 * errors if feedback is None else feedback.bound(errors, accuracy * leak_sizes, accuracy)
        return source, found[0], (errors + 2 * accuracy * magnitudes)[form.position]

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
        touched = np.bincount(np.append(form.equation.channels.rows.indices, form.pairing.rows), None, network.size)
        touched = (touched if network.pump is None else touched + (network.pump != 0))[network.chain.order] > 0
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
        weights = [(each @ (back @ taken @ rows)).tocsr()[spread.rows, spread.columns] for each in (hamiltonian, pairing)]
        value = fed.sum() - weights[0] @ normal - weights[1] @ anomalous
        return Bounded(Twofold.of(np.array(value)), np.array(2 * spread.values.real @ errors + 16 * EPS * abs(fed).sum()))

    def _block(self, sites: Array) -> Array:
        return self._scale * self._moments.block(self._source, sites, sites, self._quadrature)[0]

    def connected(self, sites: Array, error: float) -> Connected | None:
        if not self._form.parity and self.coherent is not None and self.network.is_dephased:
            return None
        normal, anomalous = self._scale * self._moments.block(self._source, sites, sites, self._quadrature)
        normal, errors = normal + self._reference * np.eye(len(sites)), np.outer(*[self._sizes[sites]] * 2)
        errors += EPS * abs(self._reference)
        return Connected(Twofold.of(normal), Twofold.of(anomalous), errors, errors * bool(self._form.parity))
