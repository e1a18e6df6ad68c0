"""The time average of what an initial state and a pump put into dark modes.

Dark modes exchange nothing with the others. So they may be given a bath of their own, the anchor, which pulls them to
that average. The equation is then regular, and the usual methods solve it.
"""

from typing import NamedTuple

import numpy as np

from lindflow._equation.quadratic import Anchor, Equation
from lindflow._equation.silent import dark_parts, marginal_modes
from lindflow._errors import AccuracyError, UnstableError
from lindflow._kernels.dense.products import abs2
from lindflow._limits import require_memory
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._steady.certified import Certified
from lindflow._steady.dark_average import known_modes, trapped_state
from lindflow._steady.solution import Problem
from lindflow._types import EPS, Array


class _Dark(NamedTuple):
    """Modes on the L operators a, or with pairing on the 2L operators (a, a†)."""

    right: Array  # columns
    left: Array  # rows, with left @ right = 1
    energies: Array
    error: float


def _dark_modes(network: Network, size: int) -> _Dark:
    if Term.PAIRING in network.terms and network.exchange_sign > 0:
        return _Dark(*marginal_modes(network))
    whole, parts, found = network.planned(dark_parts)
    right, first = np.zeros((whole.size, sum(each.number for each in found)), complex), 0
    for part, each in zip(parts, found):
        right[part.sites, first : first + each.number] = known_modes(each, len(part.sites))
        first += each.number
    energies = np.hstack([each.energies for each in found]).sum(axis=0)
    return _Dark(right[:size], right[:size].conj().T, energies, max(each.error for each in found) + 4 * EPS)


def _displacements(network: Network, dark: _Dark, blur: float) -> Array:
    """The amplitudes about which the pump makes the dark modes oscillate."""
    if network.pump is None:
        return np.zeros(len(dark.energies))
    force = np.concatenate([network.pump, -network.pump.conj()])[: dark.left.shape[1]]
    pushes = dark.left @ force
    pushes[np.abs(pushes) <= 10 * dark.error * np.linalg.norm(force)] = 0
    resonant = np.abs(dark.energies) <= blur
    displacements = -pushes / np.where(resonant, 1.0, dark.energies)
    scattering = network.dephasing @ abs2(dark.right[: network.size] @ displacements)
    if pushes[resonant].any() or scattering > dark.error * network.dephasing.max() * abs2(displacements).sum():
        raise UnstableError(
            "There is no steady state: the pump feeds modes that no reservoir drains, so their population grows "
            "without bound. Add loss, or follow it with lf.evolve."
        )
    return displacements


def _average(network: Network, dark: _Dark, start: Array, blur: float) -> tuple[Array, float, bool]:
    """In the basis of the modes; with its error, and whether nothing was averaged away."""
    if Term.PAIRING in network.terms and network.exchange_sign > 0:
        in_modes = dark.left @ start @ dark.left.conj().T
        kept = in_modes * (np.abs(dark.energies[:, None] - dark.energies) <= blur)
        return kept, dark.error, bool(np.abs(in_modes - kept).max() <= 10 * dark.error * np.abs(start).max())
    whole, parts, found = network.planned(dark_parts)
    trapped = trapped_state(whole, parts, found, np.pad(start, (0, whole.size - len(start))))
    kept = dark.left @ trapped.spdm[: len(start), : len(start)] @ dark.right
    return kept, trapped.error, trapped.is_gaussian or not kept.any()


class Trapped(Certified):
    """Errors are relative to the largest population, and currents that are within them of zero are zero."""

    def __init__(self, network: Network, initial: Array, method: str, rtol: float) -> None:
        size, sign, is_paired = network.size, network.exchange_sign, Term.PAIRING in network.terms
        require_memory(1200.0 * size**2, f"The dark part of a state of {size:,} sites")
        dark = _dark_modes(network, size * (1 + is_paired))
        drift = Equation(network).drift(network.centre)
        self._width = float(abs(drift).sum(axis=0).max()) or abs(network.centre) or 1.0
        blur = 8 * EPS * (self._width + abs(network.centre)) * np.linalg.norm(dark.left, axis=1).max() ** 2
        displacements = _displacements(network, dark, blur)
        swing = dark.right @ displacements
        start, vacuum = initial, np.arange(len(swing)) >= size  # ⟨a a†⟩ = 1 in the vacuum
        if is_paired:
            start = np.block([[initial, 0 * initial], [0 * initial, np.eye(size) + sign * initial.T]])
        kept, error, self.is_gaussian = _average(network, dark, start + np.outer(swing, swing.conj()), blur)
        if not error <= rtol:
            raise AccuracyError(f"The dark modes are known to {error:.1e} only, short of rtol = {rtol:g}.")
        self.is_gaussian &= not displacements.any()
        targets = kept @ dark.right.conj().T - dark.left * vacuum
        pairs = sign * targets[:, size:] if is_paired else None
        if not is_paired and displacements.any():
            opposite = np.abs(dark.energies[:, None] + dark.energies) <= blur
            pairs = (np.outer(displacements, displacements) * opposite) @ dark.right.T
        anchor = Anchor.of(dark.right[:size] * (0.37 * self._width), dark.left, displacements, targets[:, :size], pairs)
        super().__init__(Problem(network, rtol, anchor=anchor), method)
        self.error = max(self.error, error)
        self.absolute_error = error * max(self.populations.max(), np.abs(start).max())
        self._noise = self.absolute_error * self._width
        self._leak = 10 * error * self._noise  # the anchor touches the bright modes through its error, twice

    def _clean(self, current: float, noise: float, atol: float) -> float:
        if noise < abs(current) < noise / self._rtol and atol < noise:
            raise AccuracyError(
                f"Beside dark modes this current is {current:.3e} ± {noise:.1e}, short of rtol = {self._rtol:g}. "
                f"Pass atol={10 * noise:.0e} to accept that."
            )
        return current if abs(current) > noise else 0.0

    def _noise_of(self, contacts: Array) -> float:
        return self._noise if isinstance(self._problem.network.inlet(contacts), Term) else self._leak

    def inflow(self, contacts: Array, atol: float) -> float:
        noise = self._noise_of(contacts)
        return self._clean(super().inflow(contacts, max(atol, noise)), noise, atol)

    def energy_inflow(self, contacts: Array, atol: float) -> float:
        noise = self._noise * self.solution.energy_scale
        current = super().energy_inflow(contacts, max(atol, noise))
        return current if abs(current) > noise else 0.0

    def bond_current(self, i: int, j: int, atol: float) -> float:
        current = super().bond_current(i, j, max(atol, self._noise))
        return current if abs(current) > self._noise else 0.0

    def bond_currents(self, atol: float) -> Array:
        currents = super().bond_currents(max(atol, self._noise))
        return np.where(np.abs(currents) > self._noise, currents, 0.0)
