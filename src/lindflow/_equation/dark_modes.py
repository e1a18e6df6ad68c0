"""Dark modes: those that no reservoir reaches, even with the help of dephasing."""

from typing import NamedTuple

import numpy as np

from lindflow._kernels.dense.hermitian import BLUR, CLUSTER, Levels, grouped, refined
from lindflow._kernels.dense.products import abs2
from lindflow._limits import require_memory
from lindflow._model.network import Network
from lindflow._progress import interruptible
from lindflow._types import EPS, Array

_LARGEST_EXACT_TEST = 1200
_SHAKE = 1e-4
_ROUNDING = 2 * EPS  # of an entry of H, after the few operations that built it


class Unreached(NamedTuple):
    """How many modes are out of reach; and the modes, unless doubles cannot tell them from localised ones."""

    number: int
    modes: Array | None = None  # (L, number), eigenvectors of H
    energies: Array = np.empty((2, 0))  # two rows that add up
    error: float = 0.0


def is_surely_bright(network: Network, seeds: Array) -> bool:
    """A proof from the pattern of bonds alone, for a connected network.

    An unreached mode vanishes on the seeds. If it vanishes on a site and on all but one of its neighbours, it vanishes
    on that one too; and it vanishes on any dephased neighbour.
    """
    if len(seeds) == 0:
        return False
    chain = network.chain
    if (chain is not None and {0, network.size - 1} & set(chain.position[seeds].tolist())) or network.dephasing.all():
        return True
    if network.is_dense and not network.is_dephased:
        return len(set(seeds.tolist())) == network.size
    neighbours = [network.neighbours(site) for site in range(network.size)]
    dephased, reached = (network.dephasing > 0).tolist(), set(seeds.tolist())
    waiting = dict.fromkeys(reached)  # popping from a large set takes linear time
    while waiting and len(reached) < network.size:
        rest = [site for site in neighbours[waiting.popitem()[0]] if site not in reached]
        undamped = [site for site in rest if not dephased[site]]
        for site in rest:
            if dephased[site] or len(undamped) == 1:
                reached.add(site)
                waiting |= dict.fromkeys((*reached.intersection(neighbours[site]), site))
    return len(reached) == network.size


def rounding_of(column_norms: Array, modes: Array) -> Array:
    """How far from an eigenvector each mode is put by rounding the entries of H."""
    return _ROUNDING * np.sqrt(column_norms**2 @ abs2(modes))


def _may_be_silent(energies: Array, vectors: Array, seeds: Array) -> bool:
    """Whether LAPACK's eigenvectors leave it open. They are mixed by its rounding over the gaps between them."""
    scale, gaps = float(np.abs(energies).max()), np.concatenate([[np.inf], np.diff(energies), [np.inf]])
    for group in grouped(gaps[1:-1], 200 * EPS * scale):
        noise = 1000 * EPS * (1 + scale / min(gaps[group[0]], gaps[group[-1] + 1]))
        if len(seeds) < len(group) or np.linalg.svd(vectors[np.ix_(seeds, group)], compute_uv=False)[-1] <= noise:
            return True
    return False


def _silent_among(levels: Levels, rounding: Array, seeds: Array) -> Unreached:
    """The modes that a change of H by `rounding` would take off the seeds."""
    scale = float(np.abs(levels.energies).max()) or 1.0
    amplitudes, gaps = levels.vectors[seeds], np.concatenate([[np.inf], levels.gaps(), [np.inf]])
    columns, energies, corrections, error = [levels.vectors[:, :0]], [], [], 0.0
    for group in grouped(gaps[1:-1], rounding[1:] + rounding[:-1]):
        own, silent = amplitudes[:, group], np.eye(len(group))
        if len(seeds) >= len(group) and np.linalg.svd(own, compute_uv=False)[-1] > 1e-4:
            continue
        if len(seeds):
            # A change of H mixes in the other modes, the near ones most, and with them their amplitudes on the seeds.
            distances = np.maximum(np.abs(levels.energies - levels.energies[group[0]]), 1e-10 * scale)
            noise = EPS * np.linalg.norm(amplitudes[:, distances <= 2 * CLUSTER * scale])
            distances[group] = np.inf
            patterns, ease, _ = np.linalg.svd(amplitudes / distances, full_matrices=False)
            allowed = rounding[group].max() * np.maximum(ease, 0.5 / scale) + 2 * noise
            _, strengths, directions = np.linalg.svd((patterns.conj().T @ own) / allowed[:, None])
            silent = directions[np.count_nonzero(strengths > 1) :].conj().T
        if count := silent.shape[1]:
            columns.append(levels.vectors[:, group] @ silent)
            energies += [levels.energies[group[0]]] * count
            corrections += [levels.corrections[group].mean()] * count
            crowding = scale / min(gaps[group[0]], gaps[group[-1] + 1])
            leak = float(np.linalg.norm(own @ silent))
            error = max(error, min(1e-9, 20 * EPS * (1 + crowding)), BLUR * crowding, leak)
    return Unreached(len(energies), np.hstack(columns), np.array([energies, corrections]), error)


def _silent_modes(hamiltonian: Array, seeds: Array, relays: Array, slack: float = 1.0) -> tuple[Unreached, bool]:
    """The eigenvectors that vanish within rounding on the seeds, and on the relays within reach.

    Also whether the entries of H differ so much in size that the rounding of the small ones is lost.
    """
    energies, vectors = interruptible(np.linalg.eigh, hamiltonian)
    if not _may_be_silent(energies, vectors, seeds):
        return Unreached(0), False
    levels, blur = refined(hamiltonian, energies, vectors), BLUR * np.abs(energies).max()
    rounding = rounding_of(np.linalg.norm(hamiltonian, axis=0), levels.vectors)
    while True:
        silent = _silent_among(levels, slack * (rounding + blur), seeds)
        assert silent.modes is not None
        outside = silent.modes @ silent.modes[relays].conj().T
        outside[relays, np.arange(len(relays))] -= 1
        within_reach = np.union1d(seeds, relays[np.linalg.norm(outside, axis=0) > 10 * silent.error])
        if len(within_reach) == len(seeds):
            return silent, bool(blur > rounding.min())
        seeds = within_reach


def _has_fine_detail(network: Network) -> bool:
    """Whether some entries of H differ by little, yet by more than rounding. Its last digits are then meant."""
    strengths = np.empty(0) if network.is_dense else np.abs(network.bonds[2])
    scale = max(np.abs(network.onsite).max(), network.hopping_sums.max())
    for values in (np.sort(network.onsite), np.sort(np.append(strengths, 0.0))):
        firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-11 * scale)
        if (np.maximum.reduceat(values, firsts) - values[firsts]).max() > 4 * _ROUNDING * scale:
            return True
    return False


def unreached(network: Network, seeds: Array) -> Unreached:
    """The modes of a connected network that are out of reach from the seed sites.

    A localised mode can be as silent as a dark one. Shaking H tells them apart: it breaks the interference that hides
    a dark mode, and leaves an exponential tail much as it was. What that leaves open is counted in exact arithmetic.
    """
    if is_surely_bright(network, seeds):
        return Unreached(0)
    size, seeds, relays = network.size, np.unique(seeds), np.flatnonzero(network.dephasing)
    # A long chain is spared the diagonalisation. A mode that is dark only within rounding shows in the solver's error.
    is_long_chain = network.chain is not None and size > 3000 and not network.is_dephased
    if is_long_chain and _exact_count(network, seeds, relays) == 0:
        return Unreached(0)
    require_memory(64.0 * size**2, f"The search for dark modes among {size:,} sites")
    hamiltonian = network.dense()
    silent, is_blurred = _silent_modes(hamiltonian, seeds, relays)
    if silent.number == 0 or len(seeds) == 0:
        return silent
    number, can_be_exact = 0, size <= _LARGEST_EXACT_TEST or network.chain is not None
    if not (can_be_exact and (is_blurred or _has_fine_detail(network))):
        shake = np.random.default_rng(0).uniform(-_SHAKE, _SHAKE, (size, size))
        shaken = hamiltonian + network.centred() * (shake + shake.T) + np.diag(shake.diagonal() * network.hopping_sums)
        number = silent.number - _silent_modes(shaken, seeds, relays, slack=10.0)[0].number
    if number < silent.number and can_be_exact:
        number = max(number, _exact_count(network, seeds, relays))
    return silent if number == silent.number else Unreached(max(number, 0))


def _exact_count(network: Network, seeds: Array, relays: Array) -> int:
    from lindflow._equation.unrounded import in_integers
    from lindflow._kernels.precision.integer_algebra import unreached_count

    integers = in_integers(network)
    return unreached_count(
        integers.hamiltonian, *([integers.position[site] for site in each] for each in (seeds, relays))
    )
