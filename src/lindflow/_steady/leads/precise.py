"""The sums of `poles` with as many digits as it takes. Two precisions are compared."""

from functools import partial
from typing import Any

import numpy as np

from lindflow._equation.estimates import PATIENCE_SECONDS, Declined
from lindflow._model.network import Network
from lindflow._steady.leads import poles
from lindflow._steady.leads.pole_sums import Poles
from lindflow._steady.leads.problem import SMALLEST_ERROR, Found, Problem
from lindflow._types import EPS, Array

TREATS, NEEDS = poles.TREATS, poles.NEEDS
_FIRST_BITS = 192
_MOST_BITS = 3072
_BRIEF_SECONDS = 0.5  # for one more try at a number that may be zero


def _seconds(network: Network, bits: int) -> float:
    size, dephased = float(poles.extended_size(network) or 0), np.count_nonzero(network.dephasing)
    return (3e-3 + 6e-6 * size**3 + 1e-7 * (dephased * size) ** 2) * (1 + (bits / 500) ** 1.6)


def cost(problem: Problem) -> float | None:
    if poles.extended_size(problem.network) is None:
        return None
    return 0.2 + 2 * _seconds(problem.network, 2 * _FIRST_BITS)


def memory(problem: Problem) -> float:
    return 2e8 + 20 * poles.memory(problem)


class WidePoles(Poles):
    """At the precision in force."""

    def __init__(self, network: Network) -> None:
        import flint

        self.pi = flint.acb.pi()
        super().__init__(network)

    def numbers(self, values: Any) -> Array:
        from lindflow._kernels.precision.multiprecision import widened

        return widened(np.asarray(values))

    def rounded(self, values: Array) -> Array:
        from lindflow._kernels.precision.multiprecision import rounded

        return rounded(values)

    def product(self, a: Array, b: Array) -> Array:
        return _array(_matrix(a) * _matrix(b))

    def balanced(self, response: Array, leaks: Array, fed: Array) -> Array:
        return _array(_matrix(np.eye(len(fed)) - response).solve(_matrix(fed[:, None]), algorithm="approx"))[:, 0]

    def digamma(self, values: Array) -> Array:
        return np.array([value.mid().digamma() for value in values])

    def _modes(self) -> tuple[Array, Array, Array]:
        from lindflow._kernels.precision.multiprecision import eigensystem

        return eigensystem(self.effective())


def _matrix(array: Array) -> Any:
    import flint

    return flint.acb_mat(array.tolist()).mid()


def _array(matrix: Any) -> Array:
    from lindflow._kernels.precision.routh import objects

    return objects(matrix.mid().entries()).reshape(matrix.nrows(), -1)


def solve(problem: Problem) -> Found:
    from lindflow._kernels.precision.integer_algebra import precision

    network, bits, earlier, found = problem.network, _FIRST_BITS, None, None
    patience = PATIENCE_SECONDS
    while bits <= _MOST_BITS and _seconds(network, bits) <= patience:
        with precision(bits):
            solved = problem.remembered((__name__, bits), partial(poles.attempted, partial(WidePoles, network)))
            values, sizes = solved.answer(problem.question)
        if earlier is not None:
            # A mode that decays more slowly than the rounding gives noise, which two precisions do not share.
            noise = np.abs(values - earlier) + 2.0 ** (-bits / 2) * sizes
            found = Found(values, noise + EPS * np.abs(values) + SMALLEST_ERROR)
            if (is_right := found.is_right(problem.rtol, 2 * SMALLEST_ERROR)).all():
                break
            may_cancel = problem.question.kind != "populations" and (noise < 1e-30 * sizes).all()
            if may_cancel and (is_right.any() or problem.question.kind != "currents"):
                patience = _BRIEF_SECONDS
        earlier, bits = values, 2 * bits
    if found is None:
        raise Declined("high precision would take too long")
    return found
