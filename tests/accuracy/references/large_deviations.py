"""θ(s) without dephasing, from the eigenvalues of the Riccati equation's 2L × 2L matrix."""

import numpy as np
from flint import arb, ctx

from references.balls import TooWide, eigenvalues, wide


def generating_function(equation, name, s):
    """None where it is infinite."""
    sign, s = equation.sign, arb(s)
    feed, gain, loss = wide(np.zeros((3, equation.size)))
    for site, rate, occupation in equation.every_bath:
        feed[site] += arb(rate) * occupation
    for site, rate, occupation in equation.baths[name]:
        gain[site] += arb(rate) * occupation * s.expm1()
        loss[site] += arb(rate) * (1 + sign * arb(occupation)) * (-s).expm1()
    drift = equation.effective_hamiltonian() * -1j + np.diag(gain * sign)
    roots = eigenvalues(np.block([[drift.conj().T, np.diag(gain + loss * sign)], [-np.diag(feed + gain), -drift]]))
    if on_axis := [root for root in roots if root.real.contains(0)]:
        if sign > 0 and all(root.rad() < 1e-30 * equation.slowest_rate() for root in on_axis):
            return None
        raise TooWide
    return (gain.sum() - sign * (sum(abs(root.real) for root in roots) / 2 + drift.trace())).real


def step(equation):
    """For differences in s: far below the scale on which θ bends, and far above rounding."""
    return arb(2) ** -(ctx.prec // 8) / (1 + max(equation.occupations))


def four_cumulants(equation, name):
    h = step(equation)
    far_left, left, right, far_right = (generating_function(equation, name, k * h) for k in (-2, -1, 1, 2))
    return [
        (8 * (right - left) - (far_right - far_left)) / (12 * h),
        (right + left) / h**2,
        (far_right - far_left - 2 * (right - left)) / (2 * h**3),
        (far_right + far_left - 4 * (right + left)) / h**4,
    ]
