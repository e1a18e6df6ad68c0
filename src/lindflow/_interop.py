"""The same system in Fock space, for QuTiP."""

import math
from typing import Any

from lindflow._errors import LindflowError, ModelError, TooLargeError
from lindflow._model import checks
from lindflow._model.support import supported
from lindflow._model.system import System

_LARGEST_FOCK_SPACE = 2**14


def to_qutip(system: System, cutoff: int | None = None) -> tuple[Any, list[Any], list[Any]]:
    """The Hamiltonian, the collapse operators and the annihilation operators, as QuTiP objects.

    Add interactions to the Hamiltonian, and pass the first two to `qutip.steadystate` or `qutip.mesolve`. Fermions
    carry Jordan-Wigner strings in the order of the sites, so their signs are right on any graph.

    Args:
        system: A small system.
        cutoff: The number of levels of each boson site, so at most `cutoff − 1` particles. Required for bosons.

    Raises:
        TooLargeError: If Fock space has more than 16,384 states.

    Examples:
        >>> H, jumps, a = lf.to_qutip(lf.chain(3, statistics="fermion"))
        >>> H.shape, len(jumps), len(a)
        ((8, 8), 2, 3)
    """
    network, size = supported(system, "to_qutip"), system.size
    if system.statistics == "fermion":
        if cutoff not in (None, 2):
            raise ModelError(f"cutoff is for bosons; a fermion site has 2 levels, got {checks.shown(cutoff)}")
    elif cutoff is None:
        raise ModelError("cutoff is required for bosons: the levels per site, well above the largest occupation")
    levels = 2 if cutoff is None else checks.integer("cutoff", cutoff, minimum=2)
    if size > 64 or levels**size > _LARGEST_FOCK_SPACE:
        raise TooLargeError(
            f"Fock space would have {levels}^{size} states, and the limit is {_LARGEST_FOCK_SPACE:,}. Use fewer sites "
            "or levels."
        )
    try:
        import qutip
    except ImportError:
        raise LindflowError("to_qutip needs QuTiP: install it, or lindflow's extra [qutip].") from None

    identity = qutip.qeye(levels)
    passed = qutip.sigmaz() if system.statistics == "fermion" else identity
    a = [
        qutip.tensor([passed] * j + [qutip.destroy(levels)] + [identity] * (size - 1 - j)).to("csr")
        for j in range(size)
    ]
    entries = network.sparse.tocoo()
    hamiltonian = sum(
        (complex(h) * a[i].dag() * a[j] for i, j, h in zip(entries.row, entries.col, entries.data)), 0 * a[0]
    )
    channels = [(rate, a[site].dag() * a[site]) for site, rate in enumerate(network.dephasing)]
    for site, rate, occupation, _ in zip(*network.contacts):
        channels += [(rate * occupation, a[site].dag()), (rate * (1 + network.exchange_sign * occupation), a[site])]
    return hamiltonian, [math.sqrt(rate) * operator for rate, operator in channels if rate > 0], a
