"""Counting statistics between leads, by Levitov and Lesovik's determinant.

With t_β the amplitudes from the terminal β into the counted one, and ε = +1 for bosons and −1 for fermions,

    θ(s) = −ε ∫ dω/2π ln det(1 − ε M),    M = Σ_β t_β t_β† [(eˢ − 1) f (1 + ε f_β) + (e⁻ˢ − 1) f_β (1 + ε f)].
"""

import math
from collections.abc import Callable

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._errors import AccuracyError, ModelError
from lindflow._fluctuations.counting.legendre import Legendre
from lindflow._fluctuations.counting.probe_noise import current_and_noise
from lindflow._lazy import lazy
from lindflow._leads.fillings import Energies, Thermal, difference
from lindflow._leads.graph import graph_of
from lindflow._leads.integral import Integrand, integrate
from lindflow._leads.mesh import radius, whole_axis
from lindflow._leads.waves import View, Waves
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.links import contacts_of
from lindflow._model.system import System, network_of
from lindflow._steady.leads.unreached import dark_count
from lindflow._steady.solve import steady_state
from lindflow._types import EPS, Array

_LARGEST_FIELD = 600.0  # eˢ must fit in a double
_ROUNDING = 1e-13
_FIELDS_AT_ONCE = 64


class LeadCounter:
    def __init__(self, system: System, name: str, rtol: float) -> None:
        network = network_of(system)
        contacts_of(network, name)
        self._system, self._name, self._rtol = system, name, checks.tolerance(rtol)
        self._graph, self._sign = graph_of(network), network.exchange_sign
        self._own = np.flatnonzero(self._graph.channels.owners == network.names.index(name))
        if len(self._own) > 1:
            raise ModelError(f"beside leads, a counted reservoir needs one occupation; split {name!r} into several")
        terminals = np.arange(self._graph.terminal_count)
        self._view = View(self._graph, terminals, terminals if len(self._graph.probed) else self._own)
        require_memory(self._view.memory, f"The counting statistics of {network.size:,} sites")
        if self._graph.is_gain.any():
            steady_state(system, initial=0)  # raises if a mode grows

    def _attempts(self, energies: Energies) -> Array:
        """(3, terminals, energies): the weights of leaving for each other terminal, of entering, and of the net."""
        fillings, own = self._graph.channels.fillings, self._own[0]
        (full, room), others = fillings[own].filled(energies), np.array([each.filled(energies) for each in fillings])
        drives = [difference(fillings[own], each, energies) for each in fillings]
        result = np.array([full * others[:, 1], room * others[:, 0], drives])
        result[:, own] = 0.0
        return result

    def _flows(self, energies: Energies) -> Array:
        """(2, energies): whether particles can leave, and enter."""
        is_open = self._graph.open_channels(energies) > 0
        is_open = is_open & is_open[self._own[0]] & self._graph.are_linked[self._own[0], :, None]
        return ((self._attempts(energies)[:2] != 0) & is_open).sum(axis=1) > 0

    @lazy
    def _directions(self) -> Array:
        with np.errstate(all="ignore"):
            return (
                self._flows(whole_axis(self._graph).middles()).sum(axis=1) > 0 if len(self._own) else np.zeros(2, bool)
            )

    def _passing(self, waves: Waves) -> tuple[Array, Array]:
        """t_β t_β† as (terminals, energies, channels, channels), and the same for the reflection."""
        view, graph = self._view, self._graph
        amplitudes = waves.elements[view.absorbing_rows] * np.sqrt(np.abs(waves.absorption))[:, None]
        amplitudes = (amplitudes * np.sqrt(np.abs(waves.emission))).transpose(2, 0, 1)
        signs = np.sign(graph.channels.rates) * np.sign(graph.channels.rates[view.absorbing[0]])
        blocks = [(amplitudes[..., graph.groups == g], signs[graph.groups == g][0]) for g in view.emitters]
        reflection = np.eye(len(view.absorbing)) - 1j * blocks[self._own[0]][0]
        products = np.array([sign * block @ block.conj().swapaxes(1, 2) for block, sign in blocks])
        return products, reflection @ reflection.conj().swapaxes(1, 2)

    def _integrated(
        self, integrand: Integrand, count: int, accept: Callable[[Array, Array, Array], Array], what: str
    ) -> tuple[Array, Array]:
        """The first `count` components, with their errors, once `accept` holds for all."""
        room = 64.0 * len(self._view.absorbing) ** 2 * (count + self._graph.terminal_count) + 100 * count
        integrand = integrand._replace(
            support=lambda energies: self._flows(energies).any(axis=0), bytes_per_energy=room
        )
        reason = "terms cancel"
        try:
            for tolerance in (self._rtol / 20, 0.0):
                with np.errstate(all="ignore"):
                    value, error, size, hidden, *_ = integrate(self._view, integrand, tolerance)
                if hidden and hidden > dark_count(self._graph.network):
                    error = error + (np.inf if self._sign > 0 else 1e-22 * hidden * radius(self._graph))
                if (size[:count] < 1e-280).all() and size[:count].any():
                    raise Declined("too little passes for double precision")
                if accept(value[:count], error[:count], size[:count]).all():
                    return value[:count], error[:count]
        except (Declined, np.linalg.LinAlgError) as failure:
            reason = str(failure)
        raise AccuracyError(f"{what} cannot be found to rtol = {self._rtol:g}: {reason}. Raise rtol.")

    def cumulants(self, order: int) -> Array:
        if not self._directions.any():
            return np.zeros(order)
        if order == 1:
            return np.array([self._mean])

        def values(waves: Waves) -> Array:
            """θ′ = tr M′ (1 − ε M)⁻¹, differentiated by Leibniz's rule. Odd derivatives of M hold the bias alone."""
            (leaving, entering, drives), passing = self._attempts(waves.energies), self._passing(waves)[0]
            even, odd = (np.einsum("bn,bnij->nij", weights, passing) for weights in (leaving + entering, drives))
            inverse, found = [np.eye(even.shape[1]) + 0 * even], []
            for k in range(1, order + 1):
                terms = [(odd if j % 2 else even) @ inverse[k - j] for j in range(1, k + 1)]
                found.append(sum(math.comb(k - 1, j) * np.einsum("nii->n", t).real for j, t in enumerate(terms)))
                inverse.append(self._sign * sum(float(math.comb(k, j + 1)) * t for j, t in enumerate(terms)))
            return np.array(found)

        def accept(value: Array, error: Array, size: Array) -> Array:
            vanishes = (np.abs(value) <= error) & (error <= _ROUNDING * np.maximum.accumulate(size))
            return vanishes | (error <= self._rtol * np.abs(value))

        if len(self._graph.probed) and (order > 2 or self._graph.is_gain.any()):
            raise ModelError(
                "with elastic dephasing, cumulants gives the current and the noise (order=2), without gain"
            )
        integrand = (
            Integrand(lambda waves: current_and_noise(waves, self._own[0]))
            if len(self._graph.probed)
            else Integrand(values)
        )
        found, errors = self._integrated(integrand, order, accept, "The cumulants")
        if not found.any():
            found[0] = self._mean  # raises if all has underflowed
        return np.where(np.abs(found) <= errors, 0.0, found)

    def _logarithms(self, waves: Waves, fields: Array, is_infinite: Array) -> Array:
        """θ's integrand at each field. For bosons also a function that draws the quadrature to where it diverges."""
        (leaving, entering, drives), (passing, reflected) = self._attempts(waves.energies), self._passing(waves)
        s = fields[:, None, None]
        near = 2 * np.sinh(s / 2) ** 2 * (leaving + entering) + np.sinh(s) * drives
        weights = np.where(np.abs(s) < 1, near, np.expm1(s) * leaving + np.expm1(-s) * entering)
        levels = np.linalg.eigvalsh(np.nan_to_num(np.einsum("sbn,bnij->snij", weights, passing)))
        found = -self._sign * np.log1p(-self._sign * levels).sum(axis=2)
        if self._sign > 0:
            highest = levels[..., -1]
            is_infinite |= (highest[:, waves.energies.height == 0] > 1).any(axis=1)
            return np.vstack([np.where(is_infinite[:, None], 0.0, each) for each in (found, highest / (1 - highest))])
        # Where nearly all passes, 1 + M is a small difference. Written with the reflection, it is a sum.
        fillings = np.array([each.filled(waves.energies) for each in self._graph.channels.fillings])
        staying = (fillings * fillings[self._own[0]]).sum(axis=1)
        staying[self._own[0]] = 0.0
        at, energy = np.nonzero(levels[..., 0] < -0.9)
        weights = (staying + np.exp(s) * leaving + np.exp(-s) * entering)[at, :, energy]
        found[at, energy] = np.linalg.slogdet(
            reflected[energy] + np.einsum("kb,bkij->kij", weights, passing[:, energy])
        )[1]
        return found

    def _theta(self, fields: Array) -> Array:
        """θ(s/2) comes along: near the second zero of θ it is the minimum, and sets the scale."""
        both, count = np.concatenate([fields, fields / 2]), len(fields)
        is_infinite = np.zeros(len(both), bool)

        def accept(value: Array, error: Array, size: Array) -> Array:
            depth = np.maximum(-value[count:] - error[count:], 0.0)
            error = error[:count] + 8 * EPS * depth
            return (error <= self._rtol * np.maximum(np.abs(value[:count]), 1e-3 * depth)) | is_infinite[:count]

        def floors(sizes: Array) -> Array:
            return np.concatenate([sizes[count : 2 * count], sizes[count:]])

        def values(waves: Waves) -> Array:
            return self._logarithms(waves, both, is_infinite)

        found = self._integrated(Integrand(values, floors=floors), len(both), accept, "The generating function")[0][
            :count
        ]
        if not (found.any() or is_infinite.any()):
            _ = self._mean  # raises if all has underflowed
        return np.where(is_infinite[:count], np.inf, found)

    def theta(self, fields: Array) -> Array:
        if (np.abs(fields) > _LARGEST_FIELD).any():
            raise ModelError(f"s must lie within ±{_LARGEST_FIELD:g}, got {fields[np.abs(fields).argmax()]}")
        result, asked = np.zeros(len(fields)), np.flatnonzero(fields * self._directions.any())
        for start in range(0, len(asked), _FIELDS_AT_ONCE):
            result[asked[start : start + _FIELDS_AT_ONCE]] = self._theta(fields[asked[start : start + _FIELDS_AT_ONCE]])
        return result

    def _at(self, s: float) -> float:
        return float(self.theta(np.array([s]))[0])

    @lazy
    def _mean(self) -> float:
        return steady_state(self._system, 0, rtol=self._rtol).current(self._name)

    @lazy
    def _legendre(self) -> Legendre:
        return Legendre(self._at, self._mean, 1.0 if self._sign < 0 else 0.01, _LARGEST_FIELD, self._rtol)

    @lazy
    def _capacity(self) -> float:
        """Between cold leads no current exceeds one particle for each 2π / bias, in each channel."""
        fillings = [
            each for each in self._graph.channels.fillings if isinstance(each, Thermal) and not each.temperature
        ]
        if len(fillings) < self._graph.terminal_count:
            return math.inf
        channels = min(len(self._view.absorbing), len(self._graph.nodes) - len(self._view.absorbing))
        return channels * max(abs(each[0] - fillings[self._own[0]][0]) for each in fillings) / (2 * math.pi)

    def rate(self, current: float) -> float:
        if current and (not self._directions[int(current < 0)] or abs(current) > self._capacity * (1 + self._rtol)):
            return math.inf
        if abs(current - self._mean) <= self._rtol * abs(current) / 2:
            return 0.0
        if current == 0 and not self._directions[int(self._mean > 0)]:
            return -self._at(math.copysign(_LARGEST_FIELD, -self._mean))  # the limit, in which no particle is counted
        return self._legendre(current)
