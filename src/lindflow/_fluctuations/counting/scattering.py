"""The generating function without dephasing, as Levitov and Lesovik's integral over the transmission eigenvalues:

    θ(s) = −ε ∫ dω/2π Σ_k ln(1 − ε χ T_k(ω)),      χ = n̄ (1 + ε n̄′)(eˢ − 1) + n̄′ (1 + ε n̄)(e⁻ˢ − 1).

For a lone contact that faces several occupations n̄′, χT is the sum over those. The T do not depend on s, so after one
diagonalisation each further s costs next to nothing.
"""

import math
from functools import partial

import numpy as np

from lindflow._equation.estimates import Estimate
from lindflow._equation.terms import effective_hamiltonian
from lindflow._fluctuations.counting.counted_baths import Counted
from lindflow._fluctuations.counting.riccati_spectrum import UNKNOWN, may_diverge
from lindflow._kernels.dense.panels import Panels, Sampled
from lindflow._kernels.threads import in_parallel, slices
from lindflow._model.network import Network
from lindflow._progress import interruptible
from lindflow._types import EPS, Array

_NARROWEST = 3e-15  # resonance that is sampled, as a share of the largest energy
_PIECE = 200_000  # numbers in one piece of work


class _Diverges(Exception):
    """χT exceeds 1 at some frequency."""


def near_side(network: Network, is_counted: Array) -> Array | None:
    """The contacts whose occupation is the n̄ above: the counted ones or the rest. None if neither will do."""
    occupations = network.contacts.occupations
    for side in (is_counted, ~is_counted):
        if side.sum() == 1 or not (np.ptp(occupations[side]) or np.ptp(occupations[~side])):
            return side
    return None


def _squares(matrices: Array) -> Array:
    """The squared singular values, falling."""
    if min(matrices.shape[1:]) == 1:
        return (np.abs(matrices) ** 2).sum(axis=(1, 2))[:, None]
    return np.linalg.svd(np.nan_to_num(matrices), compute_uv=False) ** 2


class _Scatterer:
    """S = 2 / (1 + iK/2) − 1 with K = Γ^½ (ω − H)⁻¹ Γ^½, which is unitary and knows no exceptional points."""

    def __init__(self, network: Network, near: Array, groups: list[Array]) -> None:
        self._energies, modes = interruptible(np.linalg.eigh, network.centred())
        couplings = np.ascontiguousarray(modes[network.contacts.sites].T * np.sqrt(network.contacts.rates))
        self._residues = (couplings[:, :, None] * couplings[:, None].conj()).reshape(network.size, -1)
        self._strengths, self._near, self._groups = (np.abs(couplings) ** 2).sum(axis=1), near, groups

    def _summed(self, factors: Array) -> Array:
        sums = (factors @ self._residues.view(float)).view(self._residues.dtype)
        return sums.reshape(-1, len(self._near), len(self._near))

    @np.errstate(all="ignore")
    def _piece(self, omega: Array) -> Array:
        omega = np.where(np.isin(omega, self._energies), np.nextafter(omega, np.inf), omega)  # K has poles there
        near, resolvent = self._near, 1 / (omega[:, None] - self._energies)
        half = np.linalg.inv(np.eye(len(near)) + 0.5j * self._summed(resolvent))  # (S + 1) / 2
        rounding, slope = np.abs(resolvent) @ self._strengths, self._summed(np.square(resolvent, out=resolvent))
        # Rounding acts like a small change of H, which changes S by as much times the dwell times in and out.
        shake = np.abs(self._energies).max() + np.minimum(np.abs(omega), 10 * np.abs(self._energies).max())
        weights = np.abs(half) ** 2
        outgoing = (np.abs(((half @ slope) * half.conj()).sum(axis=2)) * shake[:, None])[:, near].sum(axis=1)
        incoming = np.abs((half.conj() * (slope @ half)).sum(axis=1)) * shake[:, None]
        errors = [
            np.sqrt(outgoing * incoming[:, side].sum(axis=1))
            + 2 * rounding * np.sqrt(weights[:, near].sum(axis=(1, 2)) * weights[:, :, side].sum(axis=(1, 2)))
            for side in (~near, near)
        ]
        transmitted = [_squares(2 * half[:, near][:, :, group]) for group in self._groups]
        reflected = _squares(2 * half[:, near][:, :, near] - np.eye(near.sum()))[:, ::-1][:, : transmitted[0].shape[1]]
        return np.column_stack([2 * EPS * errors[0], 2 * EPS * (errors[1] + 1), reflected, *transmitted])

    def __call__(self, omega: Array) -> Array:
        """Rows of the errors of t and r, each channel's reflection, and its transmission from each group."""
        pieces = slices(len(omega), max(16, _PIECE // max(self._residues.shape)))
        return np.concatenate(list(in_parallel(lambda piece: self._piece(omega[piece]), pieces, "Transmission")))


def _resonances(network: Network, near: Array) -> tuple[Array, Array]:
    """The poles, and the geometric mean of each one's decay rates to the two sides."""
    from lindflow._kernels.dense.secular import damped_modes

    matrix = effective_hamiltonian(network)
    energies, modes = (damped_modes(matrix) or interruptible(np.linalg.eig, matrix))[:2]
    rates = network.contacts.rates[:, None] * (np.abs(modes[network.contacts.sites]) ** 2 + (10 * EPS) ** 2)
    return energies.real - 0.5j * rates.sum(axis=0), np.sqrt(rates[near].sum(axis=0) * rates[~near].sum(axis=0))


class ScatteringIntegral:
    def __init__(self, network: Network, is_counted: Array) -> None:
        near, occupations = near_side(network, is_counted), network.contacts.occupations
        assert near is not None
        self._baths, self._is_counted = Counted.every_bath(network, network.exchange_sign), is_counted
        self._direction = 1 if near[is_counted].all() else -1
        self._own, self._others = occupations[near][0], np.unique(occupations[~near])
        poles, strengths = _resonances(network, near)
        is_hidden = -poles.imag < _NARROWEST * np.abs(poles).max()
        self._hidden = float(strengths[is_hidden].sum())
        scatterer = _Scatterer(network, near, [~near & (occupations == level) for level in self._others])
        self._panels = Panels(scatterer, poles[~is_hidden], 2 * np.abs(poles).max())

    def _factors(self, s: float) -> tuple[Array, Array, Array]:
        """χ for each of the other occupations, its error, and for fermions 1 + χ."""
        own, others, sign = self._own, self._others, self._baths.sign
        forward, backward = own * (1 + sign * others), others * (1 + sign * own)
        if abs(s) < 1:  # the even part apart, so that a small bias keeps its digits
            terms = (own - others) * math.sinh(s), (forward + backward) * 2 * math.sinh(s / 2) ** 2
        else:
            terms = forward * math.expm1(s), backward * math.expm1(-s)
        complement = forward * math.exp(s) + backward * math.exp(-s) + own * others + (1 - own) * (1 - others)
        return terms[0] + terms[1], 4 * EPS * (np.abs(terms[0]) + np.abs(terms[1])), complement

    def _integrand(self, factors: tuple[Array, Array, Array], is_risky: bool, samples: Array) -> Sampled:
        (chi, chi_error, complement), sign = factors, self._baths.sign
        channels = samples[..., 2:].reshape(*samples.shape[:2], len(chi) + 1, -1)
        reflected, transmitted = channels[:, :, 0], channels[:, :, 1:]

        def summed(weights: Array, terms: Array) -> Array:
            return np.einsum("l,pnlc->pnc", weights, terms)

        shaken = samples[..., :1, None] * (2 * np.sqrt(transmitted) + samples[..., :1, None])
        excess = -sign * summed(chi, transmitted)
        argument, error = 1 + excess, summed(np.abs(chi), shaken) + summed(chi_error, transmitted)
        logarithm = np.log1p(excess)
        if sign < 0 and chi.min() < -0.5:  # 1 + χT cancels where the transmission is nearly perfect
            is_small, own_error = excess < -0.5, samples[..., 1:2] * (2 * np.sqrt(reflected) + samples[..., 1:2])
            argument = np.where(is_small, reflected + summed(complement, transmitted), argument)
            error = np.where(is_small, own_error + summed(complement, shaken), error)
            logarithm = np.where(is_small, np.log(argument), logarithm)
        if is_risky and (argument < -error).any():
            raise _Diverges
        if (is_lost := argument < 2 * error).any():
            argument = np.maximum(argument, error)
            logarithm, error = np.where(is_lost, np.log(argument), logarithm), np.where(is_lost, 10 * argument, error)
        is_doubtful: Array | bool = False
        if is_risky:  # a peak between the nodes may end the domain, however little it adds to the integral
            is_doubtful = ((argument - error).min(axis=1) < np.ptp(argument, axis=1) / 4).any(axis=1)
        return Sampled(-sign * logarithm.sum(axis=2), (error / argument).sum(axis=2), is_doubtful)

    @np.errstate(all="ignore")
    def __call__(self, s: float, rtol: float) -> Estimate:
        factors, is_risky = self._factors(s * self._direction), may_diverge(self._baths, self._is_counted, s)
        try:
            value, error = self._panels.integral(partial(self._integrand, factors, is_risky), rtol / 4)
        except _Diverges:
            return Estimate(math.inf, 0.0)
        if (is_risky and self._hidden) or not math.isfinite(value + error):
            return UNKNOWN
        largest = float(np.abs(factors[0]).max())
        return Estimate(value, error + 10 * self._hidden * min(largest, math.sqrt(largest)))
