"""Entropies and negativities from their definitions, for a density matrix in Fock space."""

import itertools
import math
from functools import reduce

import numpy as np


def _majoranas(lowering):
    return [each for a in lowering for each in (a + a.T, 1j * (a - a.T))]


def fermions_on(state, lowering, sites, reversed_count=0):
    """The state of these sites, from its Majorana moments. The first few sites are reversed in time: γ → iγ."""
    count = len(sites)
    own = [
        reduce(np.kron, [np.diag([1, -1])] * j + [np.eye(2, k=1), np.eye(2 ** (count - 1 - j))]) for j in range(count)
    ]
    whole, own, total = _majoranas(lowering[sites]), _majoranas(own), 0
    for chosen in map(np.flatnonzero, itertools.product((0, 1), repeat=2 * count)):
        word, image = (reduce(np.matmul, [each[k] for k in chosen], np.eye(len(each[0]))) for each in (whole, own))
        total = total + np.vdot(word, state) * image * 1j ** (chosen < 2 * reversed_count).sum()
    return total / 2**count


def two_bosons(state, lowering):
    """With the axes (n_0, n_1, m_0, m_1)."""
    numbers = np.rint([(a.T @ a).diagonal() for a in lowering]).astype(int)
    tensor = np.zeros((numbers.max() + 1,) * 4, complex)
    tensor[numbers[0, :, None], numbers[1, :, None], numbers[0], numbers[1]] = state
    return tensor


def entropy(state, order=1):
    p = np.linalg.eigvalsh(state)
    p = p[p > 0]
    if order == math.inf:
        return -math.log(p.max())
    return -p @ np.log(p) if order == 1 else math.log((p**order).sum()) / (1 - order)


def log_trace_norm(matrix):
    return math.log(np.linalg.svd(matrix, compute_uv=False).sum())
