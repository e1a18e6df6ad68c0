"""Any Hamiltonian with any dephasing, O(L³): iterative refinement around an approximate inverse.

The state is kept as a sum of two doubles and its residual is computed to match, so each step gains digits until about
thirty are right. The size of the last correction is the error estimate.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from lindflow._equation.estimates import Declined, Estimate
from lindflow._equation.inverse import (
    LARGE,
    ApproximateInverse,
    Inverse,
    SparseInverse,
    first_tolerance,
)
from lindflow._equation.terms import exact_derivative, plain_derivative
from lindflow._kernels.dense.lyapunov import EigenLyapunov
from lindflow._kernels.dense.products import accurate_product, congruence
from lindflow._kernels.precision.twofold import two_sum
from lindflow._model.network import Network
from lindflow._model.support import BATHS, SOURCES
from lindflow._model.terms import Term
from lindflow._progress import Task, progress
from lindflow._steady.factored import FactoredSolution
from lindflow._steady.solution import Problem, Solution
from lindflow._types import EPS, Array, Sparse

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING, Term.DARK_MODES}) | BATHS | SOURCES
NEEDS = ""
_MOST_STEPS = 25
_RESCUE_SECONDS = 60.0
_GOOD = 1e-14  # no other inverse would do better
_LONGEST_FACTORED = 1e11  # lifetime × bandwidth, past which doubles have too few digits
_CHEAP_RESIDUAL = 3e7  # multiplications


def cost(problem: Problem) -> float:
    return Inverse.cost(problem.network) * (6 if problem.follows_pairs else 2 if problem.is_widened else 1)


def memory(problem: Problem) -> float:
    return Inverse.memory(problem.network) * (6 if problem.follows_pairs else 3 if problem.is_widened else 1)


class DenseSolution(Solution):
    """ρ = (lowest occupation) + high + low, with the same absolute error in every element."""

    def __init__(self, network: Network, high: Array, low: Array, error: float, dark_error: float) -> None:
        self._high, self._low, self._error = high, low, error + dark_error  # dark modes vanish on the contacts
        contacts, lowest = network.contacts, network.levels[0]
        populations = np.clip(lowest + high.diagonal().real, lowest, network.levels[-1])
        target, target_low = two_sum(contacts.occupations, -lowest)
        deficit = target - high.diagonal().real[contacts.sites] + (target_low - low.diagonal().real[contacts.sites])
        currents = contacts.rates * deficit
        inflows = np.column_stack([currents, contacts.rates * error + 2 * EPS * np.abs(currents)])
        scale = float(populations.max() if dark_error else populations.min())  # dark modes may leave a site empty
        super().__init__(network, populations, 2 * EPS + error / scale if scale > 0 else math.inf, inflows)

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        hopping, high, low = self.network.element(j, i), self._high[i, j], self._low[i, j]
        a, b = Fraction(hopping.real), Fraction(hopping.imag)
        x, y = Fraction(high.real) + Fraction(low.real), Fraction(high.imag) + Fraction(low.imag)
        real, imaginary = float(a * x - b * y), float(a * y + b * x)
        error = abs(hopping) * self._error
        return Estimate(real, error + EPS * abs(real)), Estimate(imaginary, error + EPS * abs(imaginary))

    def coherences(self) -> tuple[Array, Array]:
        starts, ends, hoppings = self.network.bonds
        values = hoppings.conj() * self._high[starts, ends]
        return values, np.abs(hoppings) * self._error + 4 * EPS * np.abs(values)

    def block(self, sites: Array) -> Array:
        return self._high[np.ix_(sites, sites)]


def _longest_life(network: Network, modes: EigenLyapunov) -> float:
    return network.spectral_width * float(np.abs(modes.lifetimes.diagonal()).max())


def _refinements(network: Network, inverse: ApproximateInverse, dark: tuple[Array, float] | None) -> Iterator[Solution]:
    modes = inverse.lyapunov if isinstance(inverse, Inverse) else None
    may_factor = network.size >= LARGE and dark is None and not network.is_dephased
    if may_factor and isinstance(modes, EigenLyapunov) and _longest_life(network, modes) < _LONGEST_FACTORED:
        yield FactoredSolution(network, modes)
    targets = np.array(two_sum(network.contacts.occupations, -network.levels[0]))
    for high, low, error in corrected(network, inverse, targets, dark=dark):
        dark_error = 0.0 if dark is None else (dark[1] ** 2 + 1e-5 * EPS) * float(high.diagonal().real.max())
        yield DenseSolution(network, high, low, error, dark_error)


def corrected(
    network: Network,
    inverse: ApproximateInverse,
    targets: Array,
    source: Sparse = None,
    dark: tuple[Array, float] | None = None,
) -> Iterator[tuple[Array, Array, float]]:
    """Better and better high, low and error, until the corrections stop shrinking.

    The contacts have the occupations `targets` (two rows that add up), and `source` is a further one in COO form.
    """
    gathered = 0.0  # the residual's own rounding, over the longest lifetime, in units of EPS²
    if isinstance(inverse, Inverse) and isinstance(modes := inverse.lyapunov, EigenLyapunov):
        longest = _longest_life(network, modes)
        gathered = longest / 100 if longest * EPS > 0.01 else 0.0  # a shorter one shows in the first correction
    feed = network.on_sites(network.contacts.rates * targets[0])
    if source is not None:
        feed = feed + source.diagonal().real if np.array_equal(*source.coords) else np.diag(feed) + source
    high = inverse(feed, first_tolerance(network))
    low = np.broadcast_to(0j, high.shape)
    scale = float(np.abs(high.diagonal() if source is None else high).max())
    # With a large dense H the exact residual is dear, so the first steps go without it, down to their rounding.
    plain = network.bond_count * network.size > _CHEAP_RESIDUAL and network.is_dense
    previous, plain_size, floor = math.inf, math.inf, 0.0
    for step in range(_MOST_STEPS):
        if plain:
            residual = plain_derivative(network, high)
            residual[np.diag_indices(network.size) if feed.ndim == 1 else ...] += feed
        else:
            residual = exact_derivative(network, high, low, targets, source)
        correction = inverse(residual, 1e-3 if plain or (step == 0 and network.size >= LARGE) else 1e-6)
        del residual
        size = float(np.abs(correction).max())
        if not size < 0.3 * previous:
            return
        if dark is not None:  # what rounding leaves in the dark modes has no residual
            correction -= congruence(dark[0], dark[0].conj().T @ (accurate_product(high, dark[0]) + low @ dark[0]))
        if plain:
            high += correction
            error, plain = 4 * (size + EPS * scale), 1000 * EPS * scale < size < 0.1 * plain_size
            plain_size = size
        else:
            correction += low
            high, low = two_sum(high, correction)
            floor = floor or EPS * (size / 4 + (16 + gathered) * EPS * scale)
            error, previous = 2 * size + floor, size
        del correction
        yield high, low, error
        if size <= floor:
            return


def inverses(network: Network, task: Task, dark: Array | None = None) -> Iterator[Callable[[], ApproximateInverse]]:
    """Ways to build one, in the order in which to try them."""
    yield lambda: Inverse(network, task, dark)
    if dark is None and network.is_dephased and SparseInverse.cost(network) < _RESCUE_SECONDS:
        yield lambda: SparseInverse(network)


def solve(problem: Problem) -> Solution:
    """Refines until `rtol` is met or no digit can be gained."""
    if problem.is_widened:
        from lindflow._steady.quadratic import refined

        return refined.in_twofold(problem)
    network, rtol, dark = problem.network, problem.rtol, problem.dark
    best: Solution | None = None
    failure = Declined("the refinement did not converge")
    with progress(f"Steady state of {network.size:,} sites") as task:
        for inverse in inverses(network, task, dark and dark[0]):
            try:
                for best in _refinements(network, inverse(), dark):
                    if best.error(rtol) <= rtol:
                        return best
            except Declined as reason:
                failure = reason
            if best is not None and best.error(_GOOD) <= _GOOD:
                break
    if best is None:
        raise failure
    return best
