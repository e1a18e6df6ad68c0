"""The same system in Fock space, for QuTiP."""

from __future__ import annotations

import math
from typing import Any

from numpy.typing import ArrayLike

from lindflow._errors import LindflowError, ModelError, TooLargeError
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.quadratic import jumps
from lindflow._model.support import supported
from lindflow._model.system import System
from lindflow._types import Array, Matrix

_LARGEST_FOCK_SPACE = 2**14


def to_qutip(
    system: System, cutoff: int | None = None, *, interaction: ArrayLike = 0.0
) -> tuple[Any, list[Any], list[Any]]:
    """The Hamiltonian, the collapse operators and the annihilation operators, as QuTiP objects.

    Collective baths, gain, pump and pairing are included. Add any further terms to the Hamiltonian, and pass the first
    two to `qutip.steadystate` or `qutip.mesolve`. Fermions carry Jordan-Wigner strings in the order of the sites, so
    their signs are right on any graph.

    Args:
        system: A small system.
        cutoff: The number of levels of each boson site, so at most `cutoff − 1` particles. Required for bosons.
        interaction: For bosons, U in `Σ (U_j/2) a†_j a†_j a_j a_j`: one number, or one per site.

    Raises:
        TooLargeError: If Fock space has more than 16,384 states.

    Examples:
        >>> H, jumps, a = lf.to_qutip(lf.chain(3, statistics="fermion"))
        >>> H.shape, len(jumps), len(a)
        ((8, 8), 2, 3)
    """
    network, size = supported(system, "to_qutip"), system.size
    strengths = checks.one_or_each("interaction", interaction, size)
    if system.statistics == "fermion":
        if strengths.any():
            raise ModelError(
                "interaction is for bosons: two fermions never share a site. Add terms between sites to the "
                "Hamiltonian that is returned."
            )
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
    return _hamiltonian(network, strengths, a), _collapse_operators(network, a), a


def _terms(matrix: Matrix, left: list[Any], right: list[Any]) -> list[Any]:
    import scipy.sparse

    entries = scipy.sparse.coo_array(matrix)
    return [complex(value) * left[i] * right[j] for i, j, value in zip(entries.row, entries.col, entries.data)]


def _hamiltonian(network: Network, strengths: Array, a: list[Any]) -> Any:
    created = [each.dag() for each in a]
    terms = _terms(network.sparse, created, a)
    terms += [strength / 2 * each.dag() ** 2 * each**2 for strength, each in zip(strengths.tolist(), a) if strength]
    raising = [] if network.pairing is None else _terms(network.pairing / 2, created, created)
    if network.pump is not None:
        raising += [force * each for force, each in zip(network.pump.tolist(), created)]
    return sum([*terms, *(each + each.dag() for each in raising)], 0 * a[0])


def _collapse_operators(network: Network, a: list[Any]) -> list[Any]:
    channels = [(rate, each.dag() * each) for rate, each in zip(network.dephasing, a)]
    modes, rates, occupations, _ = jumps(network)
    for row, rate, occupation in zip(modes.toarray().tolist(), rates, occupations):
        mode = sum((weight * each for weight, each in zip(row, a) if weight), 0 * a[0])
        channels += [(rate * occupation, mode.dag()), (rate * (1 + network.exchange_sign * occupation), mode)]
    return [math.sqrt(rate) * operator for rate, operator in channels if rate > 0]
