"""The eigenmodes of H_eff, with decay rates that are accurate however small they are."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.effective import Effective
from lindflow._dynamics.eigenproblem import Eigenproblem
from lindflow._equation.chain_modes import ChainModes
from lindflow._equation.dark_modes import unreached
from lindflow._equation.estimates import Declined
from lindflow._equation.methods import compiling
from lindflow._equation.parts import connected_parts
from lindflow._equation.silent import with_listeners
from lindflow._errors import AccuracyError
from lindflow._kernels.dense.lyapunov import eigenmodes
from lindflow._kernels.dense.products import abs2, eigen_residual
from lindflow._lazy import lazy
from lindflow._limits import require_memory, require_time
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.support import supported
from lindflow._model.system import System
from lindflow._model.terms import Term
from lindflow._progress import interruptible
from lindflow._summary import Summarised, abridged
from lindflow._types import EPS, Array

_SMALL = 24  # sites, up to which high precision takes a moment


class _Modes(NamedTuple):
    """Of a connected network."""

    frequencies: Array  # from the network's centre, unless it has pairing
    decay_rates: Array
    vectors: Callable[[], Array]


def _require_dense(network: Network, copies: int = 1, effort: float = 1.0) -> None:
    job, size = f"The spectrum of {network.size:,} sites", copies * network.size
    require_memory(128.0 * effort * size**2, job)
    require_time(2e-9 * effort**2 * size**3, job, "Use fewer sites.")


def _vouched(network: Network, rtol: float, energies: Array, vectors: Array) -> Array:
    """LAPACK mixes modes by its rounding over their distance, which harms the vectors long before the energies."""
    if network.size == 1:
        return vectors
    _require_dense(network, effort=3.0)
    problem = Eigenproblem(Effective.of(network, False).dense, rtol, (energies, vectors))
    return problem.vectors(energies, network.spectral_width)


def _with_vectors(network: Network, rtol: float, frequencies: Array, rates: Array, vectors: Array) -> _Modes:
    return _Modes(frequencies, rates, partial(_vouched, network, rtol, frequencies - 0.5j * rates, vectors))


def _chain_vectors(modes: ChainModes) -> Array:
    sites = np.arange(len(modes.energies))
    return modes.phases(sites)[:, None] * modes.sum(np.empty((0, len(sites))), sites)[2]


def _of_chain(network: Network, dark: int, rtol: float) -> _Modes | None:
    if network.chain is None or dark or network.size == 1:
        return None
    require_time(1e-8 * network.size**2, f"The spectrum of {network.size:,} sites", "Use fewer sites.")
    shared, rest = network.split_damping
    with suppress(Declined):
        modes = ChainModes(network, rest)
        *_, decay_rates, errors = modes.sum(np.empty((0, network.size)), np.empty(0, np.int64))
        if errors.max() <= rtol:
            frequencies = modes.energies.real.copy()
            for mode in np.flatnonzero(errors * modes.unit * decay_rates > rtol * network.spectral_width):
                frequencies[mode] = modes.mean_energy(int(mode))
            return _Modes(modes.unit * frequencies, modes.unit * decay_rates + shared, partial(_chain_vectors, modes))
    return None


def _rate_errors(rates: Array, mixing: Array) -> Array:
    """Rounding mixes other modes into each one, and with them their amplitudes on the damped sites."""
    admixed = np.sqrt(mixing**2 @ rates)
    return admixed * (2 * np.sqrt(rates) + admixed) + 8 * EPS * rates


def _of_matrix(network: Network, dark: int, rtol: float) -> _Modes | None:
    _require_dense(network)
    (shared, rest), hamiltonian = network.split_damping, network.centred()
    if not rest.any():
        frequencies, vectors = interruptible(np.linalg.eigh, hamiltonian)
        return _with_vectors(network, rtol, frequencies, np.full(network.size, shared), vectors)
    energies, vectors = eigenmodes(hamiltonian - 0.5j * np.diag(rest))
    frequencies, rates = energies.real, -2 * energies.imag
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return None
    noise = 4 * EPS * max(np.abs(energies).max(), rest.max() / 2) * np.sqrt(abs2(inverse).sum(axis=1))
    gaps = energies - energies[:, None] + np.diag(np.full(network.size, np.inf))
    mixing = np.minimum(noise / np.maximum(np.abs(gaps), 1e-300), 1.0)
    errors = np.minimum(2 * noise, _rate_errors(rates, mixing))
    if not (errors <= rtol * (rates + shared)).all() and (worst := mixing.sum(axis=1).max()) < 1e-5:
        # A step of perturbation theory in an accurate residual uncovers the faint tails of long-lived modes.
        uncentred = network.dense() - 0.5j * np.diag(rest)
        vectors += vectors @ (inverse @ eigen_residual(uncentred, energies + network.centre, vectors, 2) / gaps)
        rates = rest @ abs2(vectors) / abs2(vectors).sum(axis=0)
        remaining = 1e-11 * (1 + abs(network.centre) / np.abs(energies).max()) + worst
        errors = _rate_errors(rates, remaining * mixing)
    darkest = np.argsort(rates)[:dark]
    rates[darkest] = errors[darkest] = 0.0
    # Re E is also ⟨H⟩, which a large damping does not blur.
    blurred = noise > rtol * network.spectral_width
    frequencies[blurred] = np.einsum("ia,ia->a", vectors[:, blurred].conj(), hamiltonian @ vectors[:, blurred]).real
    if (errors <= rtol * (rates + shared)).all() and (mixing[blurred].sum(axis=1) <= rtol).all():
        return _with_vectors(network, rtol, frequencies, rates + shared, vectors)
    return None


def _in_high_precision(network: Network, dark: int, rtol: float) -> _Modes | None:
    from lindflow._equation.unrounded import wide_effective_hamiltonian
    from lindflow._kernels.precision import multiprecision
    from lindflow._kernels.precision.integer_algebra import precision

    previous = None
    for bits in multiprecision.rising_precisions(network.size):
        with precision(bits):
            wide, vectors, _ = multiprecision.eigensystem(wide_effective_hamiltonian(network))
        energies = multiprecision.rounded(wide)
        rates = -2 * energies.imag
        rates[np.argsort(np.abs(rates))[:dark]] = 0.0
        found = np.sort([rates, energies.real])
        allowed = 1e-3 * rtol * np.array([found[0], np.full(network.size, network.spectral_width)])
        if previous is not None and (np.abs(found - previous) <= allowed).all():
            return _Modes(energies.real, rates, partial(np.asarray, multiprecision.rounded(vectors)))
        previous = found
    return None


def _undamped_count(network: Network) -> int:
    """Of modes that no bath sees, and no dephasing."""
    return sum(
        unreached(part.network, damped).number
        if len(damped := np.flatnonzero(part.network.damping))
        else len(part.sites)
        for part in connected_parts(network, network.components)
    )


def _with_any_terms(network: Network, rtol: float) -> _Modes | None:
    is_paired = Term.PAIRING in network.terms
    _require_dense(network, 1 + is_paired, effort=3.0)
    effective, has_bogoliubov_bosons = Effective.of(network, is_paired), is_paired and network.exchange_sign > 0
    problem = Eigenproblem(effective.dense, rtol)
    width = network.spectral_width + (float(abs(network.pairing).max()) if network.pairing is not None else 0.0)
    energies = problem.energies(
        width=width,
        dark=lambda: 0 if has_bogoliubov_bosons else _undamped_count(with_listeners(network)),
        may_cancel=has_bogoliubov_bosons or Term.GAIN in network.terms,
    )
    if energies is None:
        return None
    return _Modes(energies.real, 0.0 - 2 * energies.imag, partial(problem.vectors, energies, width))


def _with_local_baths(network: Network, rtol: float) -> _Modes | None:
    dark, routes = _undamped_count(network), [_of_chain, _of_matrix]
    if network.chain is not None:
        from lindflow._kernels.chains.mode_sums import sum_modes

        routes = routes[::-1] if compiling(sum_modes, network.size) else routes
    if (modes := next(filter(None, (method(network, dark, rtol) for method in routes)), None)) is not None:
        return modes
    return _with_any_terms(network, rtol) if network.size > _SMALL else _in_high_precision(network, dark, rtol)


def _modes(network: Network, rtol: float) -> _Modes:
    with np.errstate(all="ignore"):
        method = _with_any_terms if network.collectives or Term.PAIRING in network.terms else _with_local_baths
        if (modes := method(network, rtol)) is not None:
            return modes
    raise AccuracyError(
        f"Some decay rates of these {network.size:,} sites cannot be found to rtol = {rtol:g}: the modes are too "
        "long-lived or too close together. Raise rtol, or use fewer sites, so that higher precision is practical."
    )


class Spectrum(Summarised):
    """The result of `spectrum`.

    Attributes:
        energies: The complex eigenvalues of H_eff by rising real part, shape (L,); with pairing (2L,).
        decay_rates: −2 Im of the energies. Exactly 0 for a dark mode, or for a rate below 1e-308.
    """

    def __init__(self, network: Network, rtol: float) -> None:
        if Term.PAIRING in network.terms:
            self._parts, centres = [(np.arange(2 * network.size), _modes(network, rtol))], [0.0]
        else:
            parts = connected_parts(network, network.components)
            self._parts = [(part.sites, _modes(part.network, rtol)) for part in parts]
            centres = [part.network.centre for part in parts]
        frequencies = np.concatenate([modes.frequencies + centre for centre, (_, modes) in zip(centres, self._parts)])
        rates = np.concatenate([modes.decay_rates for _, modes in self._parts])
        self._order = np.lexsort((rates, frequencies))
        self.decay_rates: Array = checks.frozen(rates[self._order])
        self.energies: Array = checks.frozen(frequencies[self._order] - 0.5j * self.decay_rates)

    @lazy
    def modes(self) -> Array:
        """The right eigenvectors as columns, shape (L, L): of unit length, with the largest component positive.

        Each component is accurate to `rtol`. Modes that are degenerate within the rounding of H_eff come as some basis
        of their space, and at an exceptional point they are parallel. With pairing the shape is (2L, 2L): a column
        holds the amplitudes u of the a_j, and then v of the a†_j.
        """
        size = len(self.energies)
        require_memory(80.0 * size**2, f"The modes of {size:,} sites")
        vectors, done = np.zeros((size, size), complex), 0
        for sites, modes in self._parts:
            with np.errstate(all="ignore"):
                vectors[sites, done : done + len(sites)] = modes.vectors()
            done += len(sites)
        peaks = vectors[np.abs(vectors).argmax(axis=0), np.arange(size)]
        vectors *= peaks.conj() / np.abs(peaks) / np.linalg.norm(vectors, axis=0)
        return checks.frozen(vectors[:, self._order])

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("energies", abridged(self.energies.real)), ("decay rates", abridged(self.decay_rates))]
        return f"Spectrum of H_eff, {len(self.energies):,} modes", [*rows, ("slowest", f"{self.decay_rates.min():.6g}")]


def spectrum(system: System, *, rtol: float = 1e-8) -> Spectrum:
    """The eigenvalues and eigenvectors of `H_eff = H − (i/2) diag(γ + κ)`.

    Collective baths make γ a matrix. A gain of bosons counts as a negative γ, and a mode that grows has a negative
    decay rate. A pump displaces the modes and does not change them.

    With pairing these are the 2L Bogoliubov modes, of `[[H_eff, Δ], [−Δ*, −H_eff*]]`. Each energy E has the partner
    −E*, unless it is imaginary. Where gain, or pairing of bosons, cancels the loss to 24 digits, the rate is 0.

    Args:
        system: The system.
        rtol: The relative error allowed in each decay rate, and in the energies relative to the bandwidth.

    Examples:
        >>> lf.spectrum(lf.chain(3, rate=0.5)).decay_rates
        array([0.25, 0.5 , 0.25])
    """
    return Spectrum(supported(system, "spectrum"), checks.tolerance(rtol))
