"""Flat and Lorentzian leads as sums over the eigenmodes of H_eff, O(L³), with no integral over energy.

A Lorentzian channel is a flat one of rate 2w on a further site. A flat lead then acts as a reservoir whose source is
F Γ + Γ F†, where F = ¼ + (i/2π) ψ(½ + i(H_eff − μ)/2πT). The sums cancel for a small current, so all is done twice with
different rounding, and the difference is taken for the error.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.inverse import Inverse, first_tolerance
from lindflow._equation.terms import plain_derivative
from lindflow._kernels.dense.lyapunov import diagonalised
from lindflow._lazy import lazy
from lindflow._leads.channels import channels_of
from lindflow._leads.fillings import Filling, Level
from lindflow._model.couplings import Contacts
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._progress import progress
from lindflow._steady.leads.problem import Found, Problem, Question
from lindflow._types import EPS, Array

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING, Term.MODES, Term.LEADS})
NEEDS = "flat or Lorentzian leads"
_SAFETY = 40.0
_DIRECT = 2e7  # multiplications for the response of all dephasing sites to each other
_LONG_CHAIN = 200


def extended_size(network: Network) -> int | None:
    channels = channels_of(network)
    return None if channels.is_chain.any() else network.size + int(np.isfinite(channels.widths).sum())


def _response_work(network: Network, size: int) -> float:
    return float(np.count_nonzero(network.dephasing) * size) ** 2


def cost(problem: Problem) -> float | None:
    network = problem.network
    if (size := extended_size(network)) is None:
        return None
    if __name__ in problem.memory:
        return 0.0
    seconds = 1e-3 + 1e-7 * size**2 + (4e-10 if network.chain is not None else 2e-9) * float(size) ** 3
    if (work := _response_work(network, size)) > _DIRECT and channels_of(network).is_local.all():
        return seconds + 2 * Inverse.cost(network)
    return seconds + 1e-9 * work


def memory(problem: Problem) -> float:
    return 400.0 * float(extended_size(problem.network) or 0) ** 2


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
        self._fed = weights[:, self.channels.terminals] * self._entering * self.rates
        self._dephased = np.flatnonzero(network.dephasing)
        self._scattered = self.numbers(np.zeros(len(self._dephased)))  # κ n
        self.state = self._solved(1)
        if network.is_dephased:
            self._scattered = self._feedback() * network.dephasing[self._dephased]
            self.state = self._solved(1)

    def numbers(self, values: Any) -> Array:
        return np.asarray(values, complex)

    def rounded(self, values: Array) -> Array:
        return values

    def product(self, a: Array, b: Array) -> Array:
        return a @ b

    def solve(self, matrix: Array, vector: Array) -> Array:
        return np.linalg.solve(matrix, vector)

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
        plain = self._plain if len(self.hamiltonian) >= _LONG_CHAIN else None
        if plain is None or plain.chain is None or len(plain.components) > 1:
            return diagonalised(self.effective())
        from lindflow._equation.chain_modes import ChainModes

        modes, sites = ChainModes(plain, plain.damping), np.arange(plain.size)
        _, _, vectors, _, decays, _ = modes.sum(np.empty((0, plain.size)), sites)
        energies, phases = plain.centre + modes.unit * (modes.energies.real - 0.5j * decays), modes.phases(sites)
        overlaps = np.einsum("ia,ia->a", vectors, vectors)
        return energies, phases[:, None] * vectors, vectors.T * phases.conj() / overlaps[:, None]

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
        if len(self._dephased):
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
        if self.state.dtype != object and _response_work(self.network, size) > _DIRECT and self._plain is not None:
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
        balance = np.eye(len(sites)) - np.concatenate(response).reshape(len(sites), -1) * self.dephasing[sites]
        return self.solve(balance, (self.product(right, self.state) * right.conj()).sum(axis=1))

    @lazy
    def _half(self) -> Array:
        return self.product(self.right[: self.network.size], self.state)

    def _inflows(self, moment: Any, state: Array) -> tuple[Array, Array]:
        """For each reservoir, with the size of the terms."""
        emitted = self._leaving * self._fed.T * moment
        absorbed = self.product(self._leaving, state) * self._leaving.conj() * self.rates[:, None]
        owners, count = self.channels.owners[self.channels.terminals], len(self.network.names)
        inflows = self.numbers(np.zeros(count))
        np.add.at(inflows, owners, (emitted * 2 - absorbed).sum(axis=1))
        sizes = (2 * np.abs(self.rounded(emitted)) + np.abs(self.rounded(absorbed))).sum(axis=1)
        return self.rounded(inflows).real, np.bincount(owners, sizes, count)

    def answer(self, question: Question) -> tuple[Array, Array | float]:
        """With the size of the terms that were added."""
        if question.kind == "currents":
            return self._inflows(1, self.state)
        if question.kind == "energy":
            moment = self.energies - (self.numbers([question.origin]) - self.network.centre)
            values, sizes = self._inflows(moment, self._solved(moment))
            return values[[question.owner]], sizes[[question.owner]]
        if question.kind == "populations":
            return self.rounded((self._half * self.right[: self.network.size].conj()).sum(axis=1)).real, 1.0
        if question.kind == "block":
            sites = list(question.sites)
            return self.rounded(self.product(self._half[sites], self.right[sites].conj().T)), 1.0
        starts, ends, hoppings = self.network.bonds
        if len(starts) > 4 * self.network.size:
            coherences = self.product(self._half, self.right.conj().T)[starts, ends]
        else:
            coherences = (self._half[starts] * self.right[ends].conj()).sum(axis=1)
        return 2 * self.rounded(coherences * hoppings.conj()).imag, np.abs(hoppings)


def attempted(make: Callable[[], Poles]) -> Poles:
    try:
        return make()
    except (np.linalg.LinAlgError, ZeroDivisionError):
        raise Declined("the modes are degenerate, or decay too slowly") from None


def solve(problem: Problem) -> Found:
    network = problem.network
    pair = problem.remembered(
        __name__, lambda: (attempted(lambda: Poles(network)), attempted(lambda: Poles(network, 4 * EPS)))
    )
    (values, sizes), (twins, _) = (poles.answer(problem.question) for poles in pair)
    return Found(values, _SAFETY * np.abs(values - twins) + 16 * EPS * sizes)
