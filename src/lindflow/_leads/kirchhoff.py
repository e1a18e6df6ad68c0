"""Kirchhoff's equations for stacks of dense networks, without a subtraction, so that tiny flows keep their digits."""

import numpy as np

from lindflow._types import Array


def potentials(conductances: Array, leaks: Array, feeds: Array) -> Array:
    """Solves Σ_j C_ij (x_i − x_j) + leak_i x_i = feed_i, by halving. C need not be symmetric; its diagonal is ignored.

    The shapes are (..., n, n), (..., n, 1) and (..., n, k).
    """
    half = conductances.shape[-1] // 2
    if half == 0:
        return feeds / leaks
    onward, back = conductances[..., :half, half:], conductances[..., half:, :half]
    outward = leaks[..., :half, :] + onward.sum(axis=-1, keepdims=True)
    carried = np.concatenate([onward, leaks[..., :half, :], feeds[..., :half, :]], axis=-1)
    first = potentials(conductances[..., :half, :half], outward, carried)
    gained, rest = back @ first, onward.shape[-1]
    second = potentials(
        conductances[..., half:, half:] + gained[..., :rest],
        leaks[..., half:, :] + gained[..., rest : rest + 1],
        feeds[..., half:, :] + gained[..., rest + 1 :],
    )
    return np.concatenate([first[..., :rest] @ second + first[..., rest + 1 :], second], axis=-2)
