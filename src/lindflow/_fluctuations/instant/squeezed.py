"""Wick's theorem for states with amplitudes ⟨a⟩ or pairs ⟨aa⟩, in terms of the operators ψ = (a, a†)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lindflow._errors import AccuracyError, TooLargeError
from lindflow._fluctuations.instant.blocks import Block
from lindflow._fluctuations.instant.currents import CurrentOperator
from lindflow._kernels.dense.pairings import loop_hafnian, pfaffian
from lindflow._kernels.dense.permanent import table_size
from lindflow._limits import require_memory
from lindflow._types import Array

_LARGEST_TABLE = 2**26
_LARGEST_WIDE_TABLE = 2**18
_SMALL_TABLE = 2**12


def _kinds(word: Array) -> tuple[Array, Array]:
    """Its different operators in the order of their first places, and how often each stands."""
    kinds, firsts, counts = np.unique(word, return_index=True, return_counts=True)
    return kinds[np.argsort(firsts)], counts[np.argsort(firsts)]


def _mean(block: Block, word: Array) -> Any:
    """⟨ψ_w0 ψ_w1 …⟩ in a doubled block, for a word in normal or antinormal order."""
    kinds, counts = _kinds(word)
    pairs = block.vacant[np.ix_(kinds, (kinds + len(block.vacant) // 2) % len(block.vacant))]
    if block.sign < 0:
        return pfaffian(np.triu(pairs, 1) - np.triu(pairs, 1).T) if len(kinds) == len(word) else 0
    if pairs.dtype == object and table_size(counts) > _LARGEST_WIDE_TABLE:
        raise AccuracyError("The terms of this moment cancel, and its order is too high for higher precision.")
    return loop_hafnian(pairs, np.zeros(len(kinds)) if block.amplitudes is None else block.amplitudes[kinds], counts)


def products(lowered: Array, raised: Array, antinormal: bool, sign: int) -> Callable[[Block], list[Any]]:
    """For the moment ⟨A†B⟩ on these places of a block: the function that gives it, ⟨A†A⟩ and ⟨B†B⟩.

    Where the last two would cost much more, it stands for them itself, and so is found relative to itself.
    """
    count = 1 + int(np.append(lowered, raised).max())
    left, right = (lowered, raised + count) if antinormal else (raised + count, lowered)
    words = [np.append(left, right)]
    squares = [
        np.append(left, (left[::-1] + count) % (2 * count)),
        np.append((right[::-1] + count) % (2 * count), right),
    ]
    size, *others = (table_size(_kinds(word)[1]) if sign > 0 else 0 for word in (*words, *squares))
    if size > _LARGEST_TABLE:
        raise TooLargeError(
            f"This moment is a hafnian of {len(words[0])} operators with 2^{size.bit_length() - 1} minors; the limit "
            "is 2^26. Use fewer different sites, or estimate it with lf.sample."
        )
    require_memory(16.0 * size, "This moment", "Use fewer different sites.")
    if max(others) <= max(size, _SMALL_TABLE) and sorted(lowered) != sorted(raised):
        words += squares

    def evaluated(block: Block) -> list[Any]:
        whole = block.doubled()
        return [_mean(whole, word) for word in words] * (3 // len(words))

    return evaluated


def covariances(block: Block, sites: Array, first: CurrentOperator, second: CurrentOperator) -> list[Any]:
    """The connected ⟨AB⟩, ⟨AA⟩ and ⟨BB⟩ of two currents."""
    whole, halves = block.doubled(), []
    for operator in (first, second):
        matrix, force = operator.doubled(sites, block.sign, block.filled.dtype)
        linear = force if whole.amplitudes is None else force + matrix @ whole.amplitudes
        halves.append((matrix @ whole.vacant, (matrix @ whole.filled).T, linear.conj() @ whole.vacant, linear))
    pairs = ((halves[i], halves[j]) for i, j in ((0, 1), (0, 0), (1, 1)))
    return [(a[0] * b[1]).sum() / 2 + a[2] @ b[3] for a, b in pairs]
