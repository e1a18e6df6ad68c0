"""The steady state between flat and Lorentzian leads, in the eigenmodes of H_eff.

A Lorentzian channel is a flat one of rate 2w on a further site. A flat lead then acts as a reservoir whose source is
F Γ + Γ F†, where F = ¼ + (i/2π) ψ(½ + i(H_eff − μ)/2πT).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from lindflow._equation.inverse import Inverse, first_tolerance
from lindflow._equation.terms import plain_derivative
from lindflow._kernels.dense.lyapunov import diagonalised
from lindflow._lazy import lazy
from lindflow._leads.channels import channels_of
from lindflow._leads.fillings import Filling, Level
from lindflow._leads.kirchhoff import potentials
from lindflow._model.couplings import Contacts
from lindflow._model.network import Network
from lindflow._progress import progress
from lindflow._steady.leads.problem import Question
from lindflow._types import Array


def responds_cheaply(dephased: int, size: int) -> bool:
    """Whether to form the response of all dephasing sites to each other."""
    return dephased * size <= 4000


class Poles:
    """The steady state in the basis of the modes. A subclass may put other numbers in place of doubles."""

    pi: Any = np.pi

    def __init__(self, network: Network, shake: float = 0.0) -> None:
        self.network, self.channels = network, channels_of(network)
        self._extend(shake)
        self.energies, self.right, self.left = self._modes()
        self._lifetimes = 1 / ((self.energies[:, None] - self.energies.conj()) * 1j)
        self._entering, self._leaving = self.product(self.left, self.rows.conj().T), self.product(self.rows, self.right)
        weights = np.column_stack([self._weights(filling) for filling in self.channels.fillings])
        self._size = 1 + 2 * float(np.abs(self.rounded(weights)).max())  # of the terms in an element of ρ
        self._size += self._faintness()
        self._fed = weights[:, self.channels.terminals] * self._entering * self.rates
        self._dephased = np.flatnonzero(network.dephasing)
        self._scattered = self.numbers(np.zeros(len(self._dephased)))  # κ n
        self._settle()

    def _settle(self) -> None:
        if self.network.is_dephased:
            self._scattered = self._feedback() * self.dephasing[self._dephased]

    @lazy
    def state(self) -> Array:
        return self._solved(1)

    def numbers(self, values: Any) -> Array:
        return np.asarray(values, complex)

    def rounded(self, values: Array) -> Array:
        return values

    def product(self, a: Array, b: Array) -> Array:
        return a @ b

    def balanced(self, response: Array, leaks: Array, fed: Array) -> Array:
        """Solves n = response n + fed, where each row of the response falls short of 1 by its leak."""
        return potentials(response.real, leaks.real[:, None], fed.real[:, None])[:, 0]

    def digamma(self, values: Array) -> Array:
        from scipy.special import psi

        return psi(values)

    def _extend(self, shake: float) -> None:
        """Sets H and H_eff with the further sites, from the network's centre, and the flat channels on them."""
        network, channels, size = self.network, self.channels, self.network.size
        peaked = np.flatnonzero(np.isfinite(channels.widths))
        added = size + np.arange(len(peaked))
        rows = np.zeros((len(channels.rates), size + len(peaked)), channels.entries[2].dtype)
        rows[channels.entries[:2]] = channels.entries[2]
        self.rows, self.rates, widths = self.numbers(rows), self.numbers(channels.rates), channels.widths[peaked]
        matrix = self.numbers(np.pad(network.dense(), (0, len(peaked))))
        matrix[added] = np.sqrt(self.rates[peaked] * widths / 2)[:, None] * self.rows[peaked]
        matrix[:, added] = matrix[added].conj().T
        matrix[added, added] = self.numbers(channels.centres[peaked])
        self.rows[peaked], self.rates[peaked] = self.numbers(np.eye(len(matrix))[added]), self.numbers(2 * widths)
        diagonal = matrix.diagonal() - network.centre
        if shake:
            irregular = 1 - 2 * np.sin(2.3 * np.arange(1, len(matrix) + 1)) ** 2 / 3
            diagonal += shake * irregular * (np.abs(matrix).sum(axis=1) + np.abs(diagonal))
            self.rates *= 1 + shake * np.cos(2.3 * np.arange(len(self.rates)))
        np.fill_diagonal(matrix, diagonal)
        self.hamiltonian, self.dephasing = matrix, np.pad(network.dephasing, (0, len(peaked)))

    def effective(self) -> Array:
        matrix = self.hamiltonian - self.product(self.rows.conj().T * (self.rates * 0.5j), self.rows)
        np.fill_diagonal(matrix, matrix.diagonal() - self.numbers(self.dephasing) * 0.5j)
        return matrix

    @lazy
    def _plain(self) -> Network | None:
        """The same damping by ordinary reservoirs, if there are such."""
        channels, sites = self.rows.nonzero()
        if len(channels) > len(self.rates):
            return None
        rates = self.rates.real * np.abs(self.rows[channels, sites]) ** 2
        matrix = self.hamiltonian if self.hamiltonian.imag.any() else self.hamiltonian.real.copy()
        plain = Network(matrix, self.dephasing, Contacts(sites, rates, np.ones(len(sites)), channels))
        return plain if plain.is_dense else replace(plain, source=plain.sparse)

    def _modes(self) -> tuple[Array, Array, Array]:
        return diagonalised(self.effective())

    def _faintness(self) -> float:
        """How much rounding is magnified in the amplitudes by which the slowest mode is fed. A twin may err alike."""
        decays = np.abs(self.rounded(self.energies).imag)
        return float(np.sqrt(decays.max() / decays.min()))

    def _weights(self, filling: Filling) -> Array:
        """F at each mode. Adding ln 2πT changes no source, and makes the limit T → 0 exist."""
        if isinstance(filling, Level):
            return self.numbers(np.full(len(self.energies), filling.occupation / 2))
        turned = (self.energies - (self.numbers([filling.chemical_potential]) - self.network.centre)) * 1j
        spacing = self.numbers([filling.temperature]) * 2 * self.pi
        logarithm = self.digamma(turned / spacing + 0.5) + np.log(spacing) if filling.temperature else np.log(turned)
        return logarithm * 0.5j / self.pi + 0.25

    def _source(self, moment: Any) -> Array:
        feeds, entering = self._fed, self._entering
        if np.count_nonzero(self.rounded(self._scattered)):
            scattering = self.left[:, self._dephased]
            feeds, entering = np.hstack([feeds, scattering * self._scattered / 2]), np.hstack([entering, scattering])
        half = self.product((feeds.T * moment).T, entering.conj().T)
        return half + half.conj().T

    def _solved(self, moment: Any) -> Array:
        """∫ dω/2π ρ(ω) m(ω) for a linear function m, given at the modes."""
        return self._source(moment) * self._lifetimes

    def _feedback(self) -> Array:
        """The populations of the dephasing sites."""
        sites, size = self._dephased, len(self.energies)
        if self.left.dtype != object and not responds_cheaply(len(sites), size) and self._plain is not None:
            source = self.right @ self._source(1) @ self.right.conj().T
            with progress(f"Steady state of {size:,} sites") as task:
                inverse = Inverse(self._plain, task)
                state = inverse(source, first_tolerance(self._plain))
                state += inverse(plain_derivative(self._plain, state) + source, 1e-6)
            return state.diagonal().real[sites]
        right, left, response = self.right[sites], self.left.T[sites], []
        for piece in np.array_split(right, 1 + len(sites) ** 2 * size // 2**20):
            paths = (piece[:, None, :] * left).reshape(-1, size)
            response.append((self.product(paths, self._lifetimes) * paths.conj()).sum(axis=1))
        full = self.product(self._entering * self.rates, self._entering.conj().T) * self._lifetimes
        leaks, fed = ((self.product(right, each) * right.conj()).sum(axis=1) for each in (full, self._solved(1)))
        return self.balanced(np.concatenate(response).reshape(len(sites), -1) * self.dephasing[sites], leaks, fed)

    @lazy
    def _half(self) -> Array:
        return self.product(self.right[: self.network.size], self.state)

    def _in_channels(self, state: Array) -> Array:
        """The terms of each channel's population."""
        return self.product(self._leaving, state) * self._leaving.conj()

    def _inflows(self, moment: Any, populations: Array) -> tuple[Array, Array]:
        """For each reservoir, with the size of the terms."""
        emitted, absorbed = self._leaving * self._fed.T * moment, populations * self.rates[:, None]
        owners, count = self.channels.owners[self.channels.terminals], len(self.network.names)
        inflows = self.numbers(np.zeros(count))
        np.add.at(inflows, owners, emitted.sum(axis=1) * 2 - absorbed.sum(axis=1))
        sizes = 2 * np.abs(self.rounded(emitted)).sum(axis=1) + np.abs(self.rounded(absorbed)).sum(axis=1)
        return self.rounded(inflows).real, np.bincount(owners, sizes, count)

    def answer(self, question: Question) -> tuple[Array, Array | float]:
        """With the size of the terms that were added."""
        if question.kind == "currents":
            return self._inflows(1, self._in_channels(self.state))
        if question.kind == "energy":
            moment = self.energies - (self.numbers([question.origin]) - self.network.centre)
            values, sizes = self._inflows(moment, self._in_channels(self._solved(moment)))
            return values[[question.owner]], sizes[[question.owner]]
        if question.kind == "populations":
            return self.rounded((self._half * self.right[: self.network.size].conj()).sum(axis=1)).real, self._size
        if question.kind == "block":
            sites = list(question.sites)
            return self.rounded(self.product(self._half[sites], self.right[sites].conj().T)), self._size
        starts, ends, hoppings = self.network.bonds
        if len(starts) > 4 * self.network.size:
            coherences = self.product(self._half, self.right.conj().T)[starts, ends]
        else:
            coherences = (self._half[starts] * self.right[ends].conj()).sum(axis=1)
        return 2 * self.rounded(coherences * hoppings.conj()).imag, self._size * np.abs(hoppings)
