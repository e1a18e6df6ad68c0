"""Entropies and negativities by the textbook's formulas, whose cancellations the balls absorb."""

import math

import numpy as np
from flint import acb, arb, ctx

from references.balls import determinant, identity, inverse, matrix


def _real_eigenvalues(square, conditioning=1):
    """Rising, of a matrix that a similarity with this condition number makes Hermitian."""
    whole = matrix(square)
    blur = sum(entry.rad() + abs(entry).upper() * arb(2) ** (30 - ctx.prec) for entry in whole.entries())
    scale = max(abs(entry).mid() for entry in whole.entries()) * arb(2) ** -ctx.prec
    split = whole.mid() + matrix(np.diag(np.arange(1, len(square) + 1))) * scale  # QR iteration stalls on a degeneracy
    values = sorted(value.real.mid() for value in split.mid().eig(algorithm="approx"))
    return [value + arb(0, (blur * conditioning).upper()) for value in values]


def _monotonic(function, ball, lowest, highest=None):
    ends = [max(end, arb(lowest)) for end in (ball.lower(), ball.upper())]
    low, high = (function(end if highest is None else min(end, arb(highest))) for end in ends)
    return low.union(high)


def _of_mode(n, sign, order):
    if n == 0:
        return arb(0)
    if order == math.inf:
        return sign * (1 + sign * n).log()
    if order == 1:
        return sign * (1 + sign * n) * (1 + sign * n).log() - n * n.log()
    return sign * ((1 + sign * n) ** order - sign * n**order).log() / (arb(order) - 1)


def _nambu(spdm, pairs, sign):
    return np.block([[spdm, pairs.T], [pairs.conj(), identity(len(spdm)) + sign * spdm.T]])


def _symplectic(spdm, pairs, transposed=()):
    size = len(spdm)
    covariance = _nambu(spdm, pairs, 1) + np.diag([0.5] * size + [-0.5] * size)
    order = [(k + size) % (2 * size) if k % size in transposed else k for k in range(2 * size)]
    signs = np.array([1] * size + [-1] * size)
    return _real_eigenvalues(covariance[np.ix_(order, order)] * signs, 4 * covariance.trace().real)[size:]


def entropy(spdm, pairs, sign, sites, order):
    """`pairs` holds the connected ⟨a_i a_j⟩, or is None."""
    at = np.ix_(sites, sites)
    if pairs is None:
        occupations = _real_eigenvalues(spdm[at])
    elif sign < 0:
        occupations = _real_eigenvalues(_nambu(spdm[at], pairs[at], sign))[: len(sites)]
    else:
        occupations = [value - 0.5 for value in _symplectic(spdm[at], pairs[at])]
    lesser = [n.min(1 - n) if sign < 0 else n for n in occupations]
    return sum(_monotonic(lambda n: _of_mode(n, sign, order), n, 0, 0.5 if sign < 0 else None) for n in lesser)


def mutual_information(spdm, pairs, sign, a, b, order):
    first, second, both = (entropy(spdm, pairs, sign, sites, order) for sites in (a, b, a + b))
    return first + second - both


def negativity(spdm, pairs, sign, a, b):
    """Vidal and Werner's for bosons; Shapourian, Shiozaki and Ryu's for fermions."""
    at = np.ix_(a + b, a + b)
    spdm, pairs = spdm[at], spdm[at] * 0 if pairs is None else pairs[at]
    if sign > 0:
        return sum((-(2 * value).log()).max(0) for value in _symplectic(spdm, pairs, range(len(a))))
    one = identity(2 * len(spdm))
    gamma, turns = one - 2 * _nambu(spdm, pairs, sign), np.tile([acb(1j)] * len(a) + [acb(1)] * len(b), 2)
    plus, minus = (gamma * each * each[:, None] for each in (turns, turns.conj()))
    crossed = (one - inverse(one + plus @ minus) @ (plus + minus)) / 2
    logarithms = [
        (_monotonic(arb.sqrt, value, 0) + _monotonic(arb.sqrt, 1 - value, 0)).log()
        for value in _real_eigenvalues(crossed, 2)
    ]
    return (sum(logarithms) + determinant((one + gamma @ gamma) / 2).real.log() / 2) / 2
