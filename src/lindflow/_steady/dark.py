"""Dark modes: those that no reservoir reaches, even with the help of dephasing."""

from typing import NamedTuple

import numpy as np

from lindflow._kernels.products import abs2
from lindflow._limits import require_memory
from lindflow._model.network import Network
from lindflow._progress import interruptible
from lindflow._types import EPS, Array

_LARGEST_EXACT_TEST = 1200
_SHAKE = 1e-4


class Unreached(NamedTuple):
    """How many modes are out of reach; and the modes, unless doubles cannot tell them from localised ones."""

    number: int
    modes: Array | None = None  # (L, number), eigenvectors of H
    energies: Array = np.empty(0)  # measured from the network's centre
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
    waiting = set(reached)
    while waiting and len(reached) < network.size:
        rest = [site for site in neighbours[waiting.pop()] if site not in reached]
        undamped = [site for site in rest if not dephased[site]]
        for site in rest:
            if dephased[site] or len(undamped) == 1:
                reached.add(site)
                waiting.update(reached.intersection(neighbours[site]), [site])
    return len(reached) == network.size


def degenerate_groups(energies: Array, scale: float) -> list[Array]:
    """The indices of rising energies, grouped where they are equal within rounding."""
    return np.split(np.arange(len(energies)), np.flatnonzero(np.diff(energies) > 200 * EPS * scale) + 1)


def _silent_modes(hamiltonian: Array, seeds: Array, relays: Array, threshold: float = 0.0) -> Unreached:
    """The eigenvectors whose amplitudes on the seeds, and on the relays within reach, are lost in rounding."""
    energies, vectors = interruptible(np.linalg.eigh, hamiltonian)
    scale = float(np.abs(energies).max())
    groups = degenerate_groups(energies, scale)
    gaps = np.concatenate([[np.inf], np.diff(energies), [np.inf]])
    while True:
        columns, levels, error = [vectors[:, :0]], [], 0.0
        for group in groups:
            noise = min(1e-8, 20 * EPS * (1 + scale / min(gaps[group[0]], gaps[group[-1] + 1])))
            amplitudes = vectors[np.ix_(seeds, group)]
            _, strengths, directions = np.linalg.svd(amplitudes, full_matrices=len(seeds) < len(group))
            silent = directions[np.count_nonzero(strengths > max(noise, threshold)) :]
            if len(silent):
                columns.append(vectors[:, group] @ silent.conj().T)
                levels += [energies[group].mean()] * len(silent)
                error = max(error, noise)
        modes = np.hstack(columns)
        within_reach = np.union1d(seeds, relays[abs2(modes[relays]).sum(axis=1) < 1 - 1e-10])
        if len(within_reach) == len(seeds):
            return Unreached(len(levels), modes, np.array(levels), error)
        seeds = within_reach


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
    hamiltonian = network.centred()
    silent = _silent_modes(hamiltonian, seeds, relays)
    if silent.number == 0 or len(seeds) == 0:
        return silent
    shake = np.random.default_rng(0).uniform(-_SHAKE, _SHAKE, (size, size))
    shaken = hamiltonian * (1 + shake + shake.T) + np.diag(shake.diagonal() * network.hopping_sums)
    number = silent.number - _silent_modes(shaken, seeds, relays, max(1e-9, 10 * silent.error)).number
    if number < silent.number and (size <= _LARGEST_EXACT_TEST or network.chain is not None):
        number = max(number, _exact_count(network, seeds, relays))
    return silent if number == silent.number else Unreached(max(number, 0))


def _exact_count(network: Network, seeds: Array, relays: Array) -> int:
    from lindflow._kernels.exact import unreached_count
    from lindflow._steady.integers import in_integers

    integers = in_integers(network)
    return unreached_count(
        integers.hamiltonian, *([integers.position[site] for site in each] for each in (seeds, relays))
    )
