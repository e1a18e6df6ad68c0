"""Putting each question to the methods in turn, and letting out only the numbers that are right.

Nothing is solved before it is asked for, since a current costs far less than the populations.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lindflow._equation.estimates import UNDERFLOW, Declined
from lindflow._equation.methods import Chooser, Method, cost_of, name_of
from lindflow._equation.parts import not_unique
from lindflow._equation.state import Connected
from lindflow._errors import AccuracyError, ModelError, NotUniqueError
from lindflow._lazy import lazy
from lindflow._leads.channels import channels_of
from lindflow._leads.fillings import Level
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.support import SOURCES
from lindflow._model.terms import Term
from lindflow._steady.leads import poles, precise, quadrature
from lindflow._steady.leads.problem import Found, Problem, Question, Unreached
from lindflow._steady.leads.unreached import bound_count, dark_count
from lindflow._types import EPS, Array

CHOOSER: Chooser[Problem, Found] = Chooser(
    (poles, quadrature, precise), "Use fewer sites. Without dephasing, currents cost far less than populations."
)
_TINY = 1e-250
_ROUNDING = 1e-13
_BRIEF_SECONDS = 2.0  # for telling a tiny current from one that vanishes
_WAY_OUT = "Pass initial= for the occupation there (initial=0 for none); the currents do not depend on it."


def _unreached(network: Network, initial: Any) -> Unreached:
    if initial is not None and not isinstance(initial, int | float | np.number):
        raise ModelError("with leads, initial must be one number: the occupation of the modes that nothing reaches")
    occupation = None if initial is None else checks.number("initial", initial, minimum=0.0)
    if network.exchange_sign < 0 and (occupation or 0.0) > 1:
        raise ModelError(f"initial must be at most 1 for fermions, got {occupation}")
    if not channels_of(network).fillings:
        raise NotUniqueError("This system has no lead or reservoir with a positive rate. Attach an lf.Lead.")
    if (dark := dark_count(network)) and occupation is None:
        raise not_unique(dark, _WAY_OUT)
    if (bound := bound_count(network)) and occupation is None:
        raise NotUniqueError(
            f"The steady state is not unique: {bound} bound state{' lies' if bound == 1 else 's lie'} outside the band "
            f"of every lead. {_WAY_OUT} Or widen the leads."
        )
    may_bind = channels_of(network).is_chain.any() and not network.dephasing.all()
    may_matter = dark or may_bind or network.elastic_dephasing is not None
    return Unreached(dark, bound, occupation if may_matter else None)


class _Inquiry:
    """One question, with the best that the methods tried so far have found."""

    def __init__(self, problem: Problem, method: str) -> None:
        self._problem, self.job = problem, f"The steady state of {problem.network.size:,} sites"
        self._candidates: Iterator[Method[Problem, Found]] = CHOOSER.candidates(problem, method, self.job)
        self._waiting: Method[Problem, Found] | None = next(self._candidates)
        self.found: Found | None = None
        self.methods: list[str] = []
        self.failures: list[str] = []

    def improved(self, patience: float = np.inf) -> bool:
        """Tries one more method. False if there is none within `patience`."""
        method = self._waiting = self._waiting or next(self._candidates, None)
        if method is None or (cost_of(method, self._problem) or 0.0) > patience:
            return False
        try:
            with np.errstate(all="ignore"):  # overflow and NaN show in the error estimate
                found = method.solve(self._problem)
            self.found = found if self.found is None else self.found.or_better(found)
            self.methods.append(name_of(method))
            self.failures.append(f"{name_of(method)!r}: error up to {np.max(found.errors, initial=0.0):.1e}")
        except Declined as reason:
            self.failures.append(f"{name_of(method)!r}: {reason}")
        self._waiting = None
        return True


class BetweenLeads:
    def __init__(self, network: Network, initial: Any, method: str, rtol: float) -> None:
        if untreated := network.terms & SOURCES:
            raise ModelError(
                f"steady_state cannot treat {' or '.join(sorted(untreated))} together with leads or elastic dephasing. "
                "It can with lf.Reservoir and dephasing in their place."
            )
        self._network, self._rtol, self._method = network, rtol, CHOOSER.checked(method)
        self._channels, self._unreached = channels_of(network), _unreached(network, initial)
        self._memory: dict[Any, Any] = {}
        self._inquiries: dict[Question, _Inquiry] = {}
        if method != "auto":
            self._inquiry(Question("currents"))
        if Term.GAIN in network.terms:
            _ = self.populations  # raises if a mode grows

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memory": {}, "_inquiries": {}}

    @property
    def is_gaussian(self) -> bool:
        """Under dephasing of either kind, only if all terminals have one occupation at all energies."""
        first, *others = self._channels.fillings
        is_uniform = isinstance(first, Level) and all(each == first for each in others)
        is_uniform = is_uniform and self._unreached.occupation in (None, first[0])
        return is_uniform or not (self._network.is_dephased or self._network.elastic_dephasing is not None)

    @lazy
    def _is_at_rest(self) -> bool:
        first, *others = self._channels.fillings
        return all(each == first for each in others) and (isinstance(first, Level) or not self._network.is_dephased)

    def _inquiry(self, question: Question) -> _Inquiry:
        if question not in self._inquiries:
            problem = Problem(self._network, self._rtol, self._unreached, question, self._memory)
            self._inquiries[question] = _Inquiry(problem, self._method)
        return self._inquiries[question]

    def _judged(self, question: Question, allowed: Callable[[Array], Array]) -> Found:
        """With every error within what `allowed` gives for the values."""
        inquiry = self._inquiry(question)
        while inquiry.found is None or not (inquiry.found.errors <= allowed(inquiry.found.values)).all():
            if not inquiry.improved():
                raise self._failure(inquiry)
        return inquiry.found

    def _failure(self, inquiry: _Inquiry) -> AccuracyError:
        advice = "use fewer sites" if self._method == "auto" else "use method='auto'"
        return AccuracyError(
            f"{inquiry.job} cannot be found to rtol = {self._rtol:g} ({'; '.join(inquiry.failures)}). "
            f"Raise rtol, or {advice}."
        )

    def _settled(self, question: Question, pick: Callable[[Found], Found], atol: float, what: str) -> Array:
        """To `rtol` or `atol`; or zero, where that cannot be told apart and is negligible beside what cancelled."""
        inquiry = self._inquiry(question)
        while inquiry.found is None:
            if not inquiry.improved():
                raise self._failure(inquiry)
        while not (is_right := (best := pick(inquiry.found)).is_right(self._rtol, atol)).all():
            may_vanish, is_tiny = best.may_vanish(self._rtol), np.abs(best.values) + best.errors < _TINY
            if inquiry.improved(_BRIEF_SECONDS if (is_right | may_vanish | is_tiny).all() else np.inf):
                continue
            if (is_right | may_vanish).all():
                return np.where(is_right, best.values, 0.0)
            worst = np.flatnonzero(~(is_right | may_vanish))[0]
            if is_tiny[worst]:
                raise AccuracyError(f"{what} is too small for double precision. Pass atol={_TINY:g} to accept it.")
            raise AccuracyError(
                f"{what} is {best.values[worst]:.3e} ± {best.errors[worst]:.1e}, short of rtol = {self._rtol:g}. "
                f"Pass atol={10 * best.errors[worst]:.0e} to accept that."
            )
        return best.values

    def _population_scales(self, populations: Array) -> Array:
        return np.maximum(populations, max(UNDERFLOW, self._unreached.occupation or 0.0))

    @lazy
    def _populations(self) -> Found:
        return self._judged(Question("populations"), lambda values: self._rtol * self._population_scales(values))

    @lazy
    def populations(self) -> Array:
        return np.clip(self._populations.values, 0.0, 1.0 if self._network.exchange_sign < 0 else np.inf)

    @property
    def method(self) -> str:
        """Of what has been asked so far, or else of the currents."""
        if not any(inquiry.methods for inquiry in self._inquiries.values()):
            self._judged(Question("currents"), lambda values: np.inf + np.zeros(len(values)))
        return "+".join(sorted({inquiry.methods[-1] for inquiry in self._inquiries.values() if inquiry.methods}))

    @property
    def error(self) -> float:
        """Currents that vanish or underflow are left out, as they are judged when they are asked for."""
        errors = [np.max(self._populations.errors / self._population_scales(self._populations.values))]
        for owner in set(self._channels.owners.tolist()):
            try:
                if self._current(owner, 0.0) and (found := self._inquiries[Question("currents")].found):
                    errors.append(found.errors[owner] / abs(found.values[owner]))
            except AccuracyError:
                continue
        return float(max(errors))

    def _owner(self, contacts: Array) -> int:
        owners = (owner for owner, own in self._network.reservoirs.items() if len(contacts) and own[0] == contacts[0])
        return next(owners, -1)

    def _current(self, owner: int, atol: float) -> float:
        if self._is_at_rest or owner not in self._channels.owners or (self._channels.owners == owner).all():
            return 0.0
        others = np.arange(len(self._network.names)) != owner
        sides = np.array([~others])[None], -1.0 * np.array([others])[None]
        return float(
            self._settled(Question("currents"), lambda found: _sums(found, np.vstack(sides)), atol, _CURRENT)[0]
        )

    def inflow(self, contacts: Array, atol: float) -> float:
        return self._current(self._owner(contacts), atol)

    def energy_inflow(self, contacts: Array, atol: float, origin: float = 0.0) -> float:
        if self._is_at_rest or (owner := self._owner(contacts)) not in self._channels.owners:
            return 0.0
        self._require_finite_energy(owner)
        return float(
            self._settled(Question("energy", owner, origin), lambda found: found, atol, "The energy current")[0]
        )

    def _require_finite_energy(self, owner: int) -> None:
        """White noise and a flat lead on one mode exchange particles at all energies, down to −∞."""
        import scipy.sparse

        channels, network = self._channels, self._network
        rows, sites, values = channels.entries
        modes = scipy.sparse.csr_array((values, (rows, sites)), shape=(len(channels.rates), network.size))
        is_white = np.array([isinstance(each, Level) for each in channels.fillings])[channels.terminals]
        is_flat, is_own = np.isinf(channels.widths) & ~is_white, channels.owners[channels.terminals] == owner
        if (is_own & is_flat).any():
            clash = abs(modes[is_own]) @ network.dephasing, abs(modes[is_own] @ modes[is_white].conj().T).data
        else:
            clash = np.zeros(0), abs(modes[is_own & is_white] @ modes[is_flat].conj().T).data
        if clash[0].any() or clash[1].any():
            raise ModelError(
                f"The energy current of {network.names[owner]!r} diverges: a flat lead shares a site with "
                f"{'dephasing' if clash[0].any() else 'a reservoir'}, which takes particles from any depth of its "
                "Fermi sea. Give the lead a width, with shape='lorentzian' or shape='chain'."
            )

    def _bond_currents(self, bonds: Array, atol: float) -> Array:
        network, chain, (rows, sites, _) = self._network, self._network.chain, self._channels.entries
        starts, ends, hoppings = (column[bonds] for column in network.bonds)
        currents, is_cut = np.zeros(len(bonds)), np.zeros(len(bonds), bool)
        if chain is not None and self._channels.is_local.all():
            # A bond of a chain carries what the reservoirs on either side of it supply.
            cuts, places = np.minimum(chain.position[starts], chain.position[ends]), chain.position[sites]
            owners, stops = self._channels.owners[self._channels.terminals[rows]], np.unique(places)
            stretches, which = np.unique(np.searchsorted(stops, cuts, "right"), return_inverse=True)
            behind, ahead = np.zeros((2, len(stretches), len(network.names)), bool)
            for k, stretch in enumerate(stretches):
                is_behind = np.isin(places, stops[:stretch])
                behind[k, owners[is_behind]], ahead[k, owners[~is_behind]] = True, True
            is_clean, carried = (behind & ahead).sum(axis=1) == 0, np.zeros(len(stretches))
            if (flows := is_clean & behind.any(axis=1) & ahead.any(axis=1)).any() and not self._is_at_rest:
                sides = np.array([behind[flows], -1.0 * ahead[flows]])
                carried[flows] = self._settled(Question("currents"), lambda found: _sums(found, sides), atol, _BOND)
            currents, is_cut = np.where(chain.position[starts] == cuts, 1, -1) * carried[which], is_clean[which]
        if not is_cut.all():

            def pick(found: Found) -> Found:
                values, errors, scales = (np.broadcast_to(each, found.values.shape)[bonds] for each in found)
                scales = np.maximum(scales, self._throughput or np.abs(hoppings) * self.populations.max())
                # The rounding of a lead's modes drives such currents where symmetry allows none.
                is_noise = (np.abs(values) < _ROUNDING * scales) & (errors > self._rtol * np.abs(values))
                errors = np.where(is_noise, np.maximum(errors, np.abs(values)), errors)
                return Found(values[~is_cut], errors[~is_cut], scales[~is_cut])

            currents[~is_cut] = self._settled(Question("bonds"), pick, atol, _BOND)
        return currents

    @lazy
    def _throughput(self) -> float:
        return sum(abs(self._current(owner, _TINY)) for owner in set(self._channels.owners.tolist())) / 2

    def bond_current(self, i: int, j: int, atol: float) -> float:
        starts, ends, _ = self._network.bonds
        bond = np.flatnonzero((starts == min(i, j)) & (ends == max(i, j)))
        return float(self._bond_currents(bond, atol)[0]) * (1 if i < j else -1) + 0.0

    def bond_currents(self, atol: float) -> Array:
        return self._bond_currents(np.arange(self._network.bond_count), atol)

    def _block(self, sites: Array) -> Found:
        """Only the last is kept."""
        roots, question = (
            np.sqrt(self._population_scales(self.populations[sites])),
            Question("block", sites=tuple(sites)),
        )
        for other in [each for each in self._inquiries if each.kind == "block" and each != question]:
            del self._inquiries[other]
        matrix, errors, _ = self._judged(question, lambda _: self._rtol * np.outer(roots, roots))
        return Found((matrix + matrix.conj().T) / 2, np.maximum(errors, errors.T))

    def block(self, sites: Array) -> Array:
        return self._block(sites).values

    @property
    def amplitudes(self) -> Array:
        return np.zeros(self._network.size, complex)

    def connected(self, sites: Array, accuracy: float) -> Connected:
        """With the errors of the block itself, which those of the populations do not bound."""
        matrix, errors, _ = self._block(sites)
        np.fill_diagonal(matrix, self.populations[sites])
        np.fill_diagonal(errors, self._populations.errors[sites])
        found = Connected.of(matrix + 0j, 0.0)
        return found._replace(errors=found.errors + errors)


_CURRENT, _BOND = "The current", "The bond current"


def _sums(currents: Found, sides: Array) -> Found:
    """Sums of the reservoirs' currents, each in two ways: `sides` is (2, sums, reservoirs)."""
    sizes = np.abs(currents.values)
    terms = np.maximum(np.broadcast_to(currents.scales, sizes.shape), sizes - currents.errors)
    first, second = (Found(side @ currents.values, np.abs(side) @ (currents.errors + EPS * sizes)) for side in sides)
    return first.or_better(second)._replace(scales=np.min(np.abs(sides) @ terms, axis=0))
