"""A cascade, in which no site acts back on those before it. Its modes are all parallel, but its drift is triangular."""

from collections.abc import Callable

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.quadratic import Equation, Moments
from lindflow._kernels.dense.lyapunov import sylvester
from lindflow._types import Array

_ROUNDING = 1e-11  # of the strongest coupling; the refinement makes up for it
_SLOWEST = 1e-8  # likewise


def may_cascade(equation: Equation) -> bool:
    """Judged by the first site. With gain the faintest echo could make it unstable."""
    network, (rows, rates, _, _) = equation.network, equation.channels
    if not equation.is_passive or network.is_dephased or equation.anchor is not None:
        return False
    hops, damping = network.dense()[0, 1:], (rows[:, [0]].conj().T @ rates @ rows).toarray()[0, 1:] / 2
    weaker, stronger = sorted(np.abs(1j * hops + way * damping).max() for way in (1, -1))
    return bool(weaker < _ROUNDING * stronger)


def cascade_inverse(equation: Equation) -> Callable[[Moments, float], Moments]:
    drift = equation.drift(equation.network.centre).toarray()
    order = slice(None, None, 1 if np.abs(drift[0]).sum() > np.abs(drift[:, 0]).sum() else -1)
    triangle = np.triu(drift[order, order])
    scale = np.abs(triangle).max()
    if (
        np.abs(drift[order, order] - triangle).max() > _ROUNDING * scale
        or triangle.diagonal().real.min() < _SLOWEST * scale
    ):
        raise Declined("the sites act back on each other")

    def solved(source: Array) -> Array:
        solution = source[order, order].astype(complex)
        sylvester(triangle, triangle, solution)
        return (solution + solution.conj().T)[order, order] / 2

    return lambda source, tolerance: Moments(solved(source.normal))
