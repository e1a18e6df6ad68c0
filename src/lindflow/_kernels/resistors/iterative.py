"""Kirchhoff's equations on a dense network of nodes along a line, known only by the currents that potentials drive.

Conjugate gradients solve them. The preconditioner is a ladder: each node hangs on a rail by all its conductance, and
the rail carries the network's current under a uniform slope. That is right for rough potentials and for smooth ones.
"""

from collections.abc import Callable

import numpy as np

from lindflow._kernels.compile import kernel
from lindflow._types import EPS, Array

_ROUGHLY = 1e-5  # enough to know the rounding errors by
_MOST_ROUNDS = 6
_MOST_STEPS = 250


@kernel
def _ladder(rail: Array, rungs: Array, leaks: Array, currents: Array) -> Array:
    """The potentials of the nodes, by star-mesh elimination. The last entry of `rail` is zero."""
    size, shares = len(rail), rungs / (rungs + leaks)
    resistances, result, passed = np.empty(size), np.empty(currents.shape), 0.0
    for i in range(size):
        leak = shares[i] * leaks[i] + passed
        resistances[i] = 1 / (leak + rail[i])
        passed = leak * resistances[i] * rail[i]
    for row in range(len(currents)):
        passed = potential = 0.0
        for i in range(size):
            result[row, i] = (shares[i] * currents[row, i] + passed) * resistances[i]
            passed = result[row, i] * rail[i]
        for i in range(size - 1, -1, -1):
            potential = result[row, i] + rail[i] * resistances[i] * potential
            result[row, i] = shares[i] * potential + currents[row, i] / (rungs[i] + leaks[i])
    return result


class IterativeKirchhoff:
    """The inverse of Laplacian + diag(leaks). Potentials and currents have a row for each case.

    `inflows(potentials, with_errors)` is minus the Laplacian's product. Like `leaks`, and `degrees` of the Laplacian's
    diagonal, it is a stack of the values and their errors.
    """

    def __init__(self, inflows: Callable[[Array, bool], Array], degrees: Array, leaks: Array) -> None:
        self._inflows, self._leaks, self._leak_errors = inflows, np.maximum(leaks[0], 0.0), leaks[1]
        self._rungs, self._steps = np.abs(degrees).sum(axis=0), 0
        slope = inflows(np.arange(len(self._rungs), dtype=float)[None], False)[0, 0]
        self._rail = np.append((np.abs(np.cumsum(slope)) + EPS * self._rungs)[:-1], 0.0)

    def _outflows(self, potentials: Array) -> tuple[Array, Array]:
        inflows, errors = self._inflows(potentials, True)
        return self._leaks * potentials - inflows, errors + self._leak_errors * np.abs(potentials)

    def _descend(self, currents: Array, goal: Array, reduction: float) -> Array:
        """Until each residual is within its goal, or their norm has fallen by `reduction`."""
        potentials, residual, direction = np.zeros(currents.shape), currents.copy(), np.zeros(currents.shape)
        norms, enough = np.ones((len(currents), 1)), None
        while self._steps < _MOST_STEPS:
            guess, earlier = _ladder(self._rail, self._rungs, self._leaks, residual), norms
            norms = (residual * guess).sum(axis=1, keepdims=True)
            enough = reduction**2 * norms if enough is None else enough
            rows = np.flatnonzero((np.abs(residual) > goal).any(axis=1) & (norms > enough)[:, 0])
            if not len(rows):
                break
            direction[rows] = step = guess[rows] + norms[rows] / earlier[rows] * direction[rows]
            image = self._leaks * step - self._inflows(step, False)[0]
            length = norms[rows] / (step * image).sum(axis=1, keepdims=True)
            potentials[rows] += length * step
            residual[rows] -= length * image
            self._steps += 1
        return potentials

    def solve(self, currents: Array, errors: Array) -> tuple[Array, Array]:
        """The potentials, and a bound on the stray currents for which they are exact until their last rounding.

        That rounding alone would leave a far larger residual, so the last correction gets a residual of its own.
        """
        self._steps, potentials = 0, np.zeros(currents.shape)
        residual, noise = currents, errors
        for attempt in range(_MOST_ROUNDS):
            step = self._descend(residual, noise, 0.0 if attempt else _ROUGHLY)
            outflows, rounding = self._outflows(step)
            potentials, left = potentials + step, np.abs(residual - outflows) + rounding
            stray = noise + left
            # Where the last step undid most of a potential, the noise is that of a far larger number.
            if not ((left > 3 * noise) | (np.abs(step) > np.abs(potentials))).any() or self._steps == _MOST_STEPS:
                break
            if attempt:
                outflows, rounding = self._outflows(potentials)
            harmless = EPS / len(self._rungs) ** 2 * self._rungs * np.abs(potentials)  # even if it diffuses all the way
            residual, noise = currents - outflows, errors + rounding + harmless
        return potentials, stray

    def bound(self, currents: Array) -> Array:
        """At least the potentials for these positive currents, as the inverse is positive. Infinite on failure."""
        potentials, stray = self.solve(currents, currents / 8)
        missing = np.where(stray == 0, 0.0, stray / currents).max(axis=1, keepdims=True)
        return np.where(missing < 1, potentials / (1 - missing), np.inf)
