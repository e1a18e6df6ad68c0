"""The particles that have passed through each link: the link's current in the integral of ρ over time."""

import math

import numpy as np
from flint import acb, arb, arb_mat, fmpq, fmpq_mat

from references.balls import rational, wide

_FADING = fmpq(1, 10**300)
_ENDLESS = 1e150


def spdm_of(vectors, occupations):
    """Exact, where every number has few bits."""
    return sum(w * np.outer(vector, vector.conj()) for w, vector in zip(occupations, vectors))


def _packed(spdm):
    return [rational(entry.real) + rational(entry.imag) for entry in spdm.ravel()]


def _unpacked(entries):
    x = np.array([arb(entry) for entry in entries]).reshape(math.isqrt(len(entries)), -1)
    return np.frompyfunc(acb, 2, 1)(x + x.T, x - x.T) / 2


def _through(equation, link, integral, duration):
    constant = equation.current(wide(np.zeros(integral.shape)), link)
    return equation.current(integral, link) + constant * (duration - 1)


def by_time(equation, initial, time):
    """ρ, and the transfer through every link. The unknowns are X, 1 and the integral of X."""
    unknowns = equation.size**2
    rows = [[*row, feed] for row, feed in zip(equation.generator.tolist(), equation.source.entries())]
    rows += [[0] * (unknowns + 1), *np.eye(unknowns, unknowns + 1, dtype=int).tolist()]
    flow = (arb_mat([row + [0] * unknowns for row in rows]) * arb(time)).exp()
    entries = (flow * arb_mat([[entry] for entry in [*_packed(initial), 1, *[0] * unknowns]])).entries()
    integral = _unpacked(entries[unknowns + 1 :])
    return _unpacked(entries[:unknowns]), {
        each: _through(equation, each, integral, arb(time)) for each in equation.links
    }


def in_the_end(equation, initial):
    """The same, averaged over time with a weight that fades far more slowly than any mode."""
    shifted = -equation.generator
    for k in range(equation.size**2):
        shifted[k, k] += _FADING
    start = fmpq_mat(equation.size**2, 1, _packed(initial))
    integral = _unpacked(shifted.solve(equation.source / _FADING + start).entries())
    totals = {link: _through(equation, link, integral, 1 / arb(_FADING)) for link in equation.links}
    endless = {link: math.inf if total > 0 else -math.inf for link, total in totals.items() if abs(total) > _ENDLESS}
    return integral * arb(_FADING), totals | endless
