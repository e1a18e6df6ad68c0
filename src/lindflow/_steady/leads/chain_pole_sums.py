"""The same sums on a long chain, whose modes and whose response to dephasing take O(L²)."""

import numpy as np

from lindflow._equation.chain_modes import ChainModes
from lindflow._kernels.dense.products import abs2, congruence_diagonal
from lindflow._leads.channels import channels_of
from lindflow._model.network import Network
from lindflow._steady.leads.pole_sums import Poles
from lindflow._steady.leads.problem import Question
from lindflow._steady.methods.residues import Residues
from lindflow._types import Array

_SHORTEST = 48


class ChainPoles(Poles):
    """`responses` receives the response to dephasing and its errors, which a shaken twin then shares."""

    def __init__(self, network: Network, shake: float, responses: list[Array]) -> None:
        self._responses = responses
        super().__init__(network, shake)

    @staticmethod
    def applies(network: Network) -> bool:
        """Lorentzian leads must prolong the chain."""
        channels, chain = channels_of(network), network.chain
        if network.size < _SHORTEST or chain is None or not (chain.hopping.all() and channels.is_local.all()):
            return False
        peaked = sorted(chain.position[channels.entries[1][np.isfinite(channels.widths)]].tolist())
        return peaked in ([], [0], [network.size - 1], [0, network.size - 1])

    def _modes(self) -> tuple[Array, Array, Array]:
        plain = self._plain
        assert plain is not None
        modes, sites = ChainModes(plain, plain.damping), np.arange(plain.size)
        _, _, vectors, _, decays, _ = modes.sum(np.empty((0, plain.size)), sites)
        energies, phases = plain.centre + modes.unit * (modes.energies.real - 0.5j * decays), modes.phases(sites)
        overlaps = np.einsum("ia,ia->a", vectors, vectors)
        return energies, phases[:, None] * vectors, vectors.T * phases.conj() / overlaps[:, None]

    def _faintness(self) -> float:
        return 0.0  # these modes are right in every component

    def _response(self, plain: Network) -> Array:
        """The population of each site for a unit source on each, if dephasing lost the particle."""
        if self._responses:
            return self._responses[0] + self._responses[1] / 10  # the errors are bounds, and `poles` adds a margin
        residues = Residues(plain)
        places = np.ix_(residues.chain.position, residues.chain.position)
        self._responses += [each[places] / residues.unit for each in residues.response()[:2]]
        return self._responses[0]

    def _settle(self) -> None:
        self._populations = congruence_diagonal(self.right, self._solved(1))
        if len(sites := self._dephased):
            assert self._plain is not None
            response, rates = self._response(self._plain), self.dephasing[sites]
            leaks, fed = response[sites] @ self._plain.rates, self._populations[sites]
            self._scattered = rates * self.balanced(response[np.ix_(sites, sites)] * rates, leaks, fed)
            self._populations += response[:, sites] @ self._scattered

    def answer(self, question: Question) -> tuple[Array, Array | float]:
        if question.kind == "currents":
            return self._inflows(1, abs2(self.rows) @ self._populations[:, None])
        if question.kind == "populations":
            return self._populations[: self.network.size], self._size
        return super().answer(question)
