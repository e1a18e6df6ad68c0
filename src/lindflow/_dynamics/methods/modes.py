"""Evolution in the eigenmodes of the equation, at a cost that depends on neither the time span nor the stiffness.

Between the modes a and b of H_eff, Y decays and turns on its own. Weak dephasing couples these elements a little.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from lindflow._dynamics.deviations import Deviation, Factored, InBasis
from lindflow._dynamics.factors import Factors
from lindflow._dynamics.motion import Moment, Motion
from lindflow._equation.estimates import Declined
from lindflow._equation.terms import effective_hamiltonian
from lindflow._kernels.dense.lyapunov import diagonalised, polished
from lindflow._kernels.dense.products import abs2, congruence, product
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._progress import interruptible
from lindflow._types import EPS, Array

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING})
NEEDS = ""
_STIFF = 10.0  # damping over bandwidth, from which LAPACK's modes are polished
_LARGEST_CLUSTER = 2500


def _is_hermitian(network: Network) -> bool:
    """Whether H_eff is, apart from a constant."""
    return not np.ptp(network.damping)


def _few_particles(motion: Motion) -> Factors | None:
    if motion.network.is_dephased:
        return None
    factors = Factors(motion, with_walls=False)
    return factors if not factors.source_count and 4 * factors.rank < motion.network.size else None


def _cluster(motion: Motion) -> float:
    """The expected number of coherences in the largest cluster. They percolate once κ L reaches part of the width."""
    size = motion.network.size
    crowding = 4 * float(motion.network.dephasing.max()) * size
    return size + size * (size - 1) * (crowding / motion.width if crowding < motion.width else 1.0) ** 2


def cost(motion: Motion) -> float:
    network, count, size = motion.network, len(motion.times), float(motion.network.size)
    modes = 5e-4 + (3e-10 if _is_hermitian(network) else 4e-9) * size**3 + 3e-7 * size**2
    metered = bool(len(motion.meters.rows)) * (1e-4 + size**2 * (6e-8 + 2e-10 * len(motion.meters.rows)))
    if (factors := _few_particles(motion)) is not None:
        return modes + count * (metered + 5e-5 + size**2 * (1e-9 + 2e-10 * factors.rank))
    seconds = modes + count * (metered + 1e-4 + 6e-8 * size**2 + 1.5e-10 * size**3)
    if network.is_dephased:
        sweeps = size**4 * (8e-8 + 1.5e-9 * np.count_nonzero(network.dephasing))
        seconds += 5e-3 + sweeps + 1e-8 * _cluster(motion) ** 3 + count * 2e-9 * size**4
    return seconds


def memory(motion: Motion) -> float:
    size = float(motion.network.size)
    return 250 * size**2 + (10 * size**4 + 100 * size**3 + 150 * _cluster(motion) ** 2) * motion.network.is_dephased


class _Modes:
    """The modes of H_eff, and the error that their rounding makes."""

    def __init__(self, motion: Motion) -> None:
        network, shared = motion.network, float(motion.network.damping.min())
        self._noise = np.full(network.size, 2 * EPS * motion.width)
        if _is_hermitian(network):
            self.energies, self.basis = _hermitian_modes(network)
            self.inverse, self.condition, self._mixing = self.basis.conj().T, 1.0, 0.0
            self._noise *= 3
        else:
            matrix = effective_hamiltonian(network, shared)
            self.energies, self.basis, self.inverse = diagonalised(matrix)
            if np.ptp(network.damping) > _STIFF * motion.width:
                self.energies, self.basis = polished(matrix, self.energies, self.basis)
                self.inverse = np.linalg.inv(self.basis)
            self.condition = float(np.sqrt(abs2(self.inverse).sum(axis=1).max()))
            image = product(network.hopping(), self.basis) + (matrix.diagonal()[:, None] - self.energies) * self.basis
            coupling = np.abs(self.inverse @ image)
            self._noise += coupling.diagonal()
            np.fill_diagonal(coupling, 0.0)
            # What is left of the coupling between two modes acts until they drift apart, or one of them has decayed.
            apart = np.maximum(np.abs(self.energies[:, None] - self.energies), -self.energies.imag[:, None])
            self._mixing = float(np.linalg.norm(coupling / np.maximum(apart, 1 / _span(motion)), axis=1).max())
        self.energies = self.energies - 0.5j * shared
        self._losses, dephasing = network.rates @ abs2(self.basis) / 2, float(network.dephasing.max())
        self._scattered = dephasing / (dephasing + self._losses) if dephasing else 0.0

    def error(self, time: float, slowest: float) -> float:
        """An error leaves with its mode, unless it is scattered first. None outlives the slowest rate of decay."""
        longest = time / (1 + slowest * time)
        drift = (self._noise * np.minimum(longest, time / (1 + self._losses * time) + self._scattered * longest)).max()
        return self.condition * (4 * self._mixing + 2 * drift + 10 * EPS * self.condition * len(self.basis) ** 0.5)


def _span(motion: Motion) -> float:
    return float(motion.times[-1]) or 1e-300


def _hermitian_modes(network: Network) -> tuple[Array, Array]:
    if network.size < 300 or (chain := network.chain) is None:
        return interruptible(np.linalg.eigh, network.centred())
    from scipy.linalg import eigh_tridiagonal

    energies, vectors = eigh_tridiagonal(chain.onsite - network.centre, np.abs(chain.hopping))
    return energies, (chain.gauge()[:, None] * vectors)[chain.position]


class _Expansion(Protocol):
    """Y between the modes of H_eff, as a sum of terms that each go as exp(exponent·t)."""

    @property
    def exponents(self) -> Array: ...
    def amplitudes(self, matrix: Array) -> Array: ...
    def matrix(self, amplitudes: Array) -> Array: ...


class _Uncoupled(NamedTuple):
    exponents: Array

    def amplitudes(self, matrix: Array) -> Array:
        return matrix

    def matrix(self, amplitudes: Array) -> Array:
        return amplitudes


def _expansion(motion: Motion, modes: _Modes) -> tuple[_Expansion, Array]:
    """Also the error that it adds at each time."""
    exponents = -1j * (modes.energies[:, None] - modes.energies.conj())
    if not motion.network.is_dephased:
        return _Uncoupled(exponents), np.zeros(len(motion.times))
    from lindflow._kernels.stepping.clusters import Decoupled

    sites = np.flatnonzero(motion.network.dephasing)
    into, out_of = modes.inverse[:, sites], modes.basis[sites]
    feeds = (into[:, None] * into.conj() * motion.network.dephasing[sites]).reshape(-1, len(sites))
    populations = (out_of[:, :, None] * out_of[:, None].conj()).reshape(len(sites), -1)
    tolerance = 1e-2 * motion.rtol / modes.condition**2
    found = Decoupled(exponents, feeds + 0j, populations + 0j, _span(motion), tolerance, _LARGEST_CLUSTER)
    decay = np.maximum(-found.exponents.real, 0)
    drifts = np.array([(found.doubts * time / (1 + decay * time)).max() for time in motion.times])
    return found, modes.condition**2 * (found.error + drifts)


def _integrated(exponents: Array, time: float, orders: int) -> list[Array]:
    """exp(exponents·t), and then its repeated integrals from 0."""
    phases = exponents * time
    small = np.nonzero(abs2(phases) < 0.25)
    results, near = [np.exp(phases)], phases[small]
    phases[small] = 1.0
    for order in range(1, orders):
        results.append((results[-1] - 1 / math.factorial(order - 1)) / phases)
        results[-1][small] = np.polyval([1 / math.factorial(k + order) for k in range(14, -1, -1)], near)
    return [time**order * result if order else result for order, result in enumerate(results)]


def _moments(motion: Motion) -> Iterator[Moment]:
    network, meters, modes = motion.network, motion.meters, _Modes(motion)
    if not (error := modes.error(_span(motion), float(network.rates.mean()))) <= motion.rtol:
        raise Declined(f"by t = {motion.times[-1]:g} the error may be {error:.1e}")
    expansion, errors = _expansion(motion, modes)
    slowest = max(0.0, -float(expansion.exponents.real.max())) / 2
    factors, is_metered = _few_particles(motion), bool(len(meters.rows))
    if factors is not None:
        vectors, weights = factors.particles()
        vectors = product(modes.inverse, vectors)
    if factors is None or is_metered:
        start, forcing = (expansion.amplitudes(congruence(modes.inverse, y)) for y in (motion.start(), motion.forcing))
    for time, duration, error in zip(motion.times.tolist(), np.diff(motion.times, prepend=0.0), errors):
        deviation: Deviation
        integrals = np.zeros(meters.number)
        if factors is None or is_metered:
            kernels = _integrated(expansion.exponents, time, 2 + is_metered)
        if factors is None:
            deviation = InBasis(network, modes.basis, expansion.matrix(kernels[0] * start + kernels[1] * forcing))
        else:
            moved = product(modes.basis, np.exp(-1j * time * modes.energies)[:, None] * vectors)
            deviation = Factored(network, factors.background - motion.reference, moved, weights)
        if is_metered:
            half = product(modes.basis[meters.rows], expansion.matrix(kernels[1] * start + kernels[2] * forcing))
            integrals = meters.read(np.vecdot(modes.basis[meters.columns], half))
        motion.task.advance(duration)
        yield Moment(deviation, integrals, error + modes.error(time, slowest))


def solve(motion: Motion) -> Iterator[Moment]:
    try:
        yield from _moments(motion)
    except np.linalg.LinAlgError as reason:
        raise Declined(f"the modes cannot be told apart ({reason})") from None
