"""What the method "network" does with collective baths, gain, a pump or pairing: O(L) for chains and strips."""

import math

import numpy as np

from lindflow._equation.banded_form import BandedForm
from lindflow._equation.banded_moments import BandedMoments
from lindflow._equation.estimates import PATIENCE_SECONDS, Declined
from lindflow._equation.methods import compiling
from lindflow._equation.parts import with_reservoirs
from lindflow._equation.silent import require_bright
from lindflow._kernels.banded.moments import within_envelope
from lindflow._kernels.threads import thread_count
from lindflow._lazy import lazy
from lindflow._limits import fits_in_memory
from lindflow._model.network import Network
from lindflow._model.terms import Term
from lindflow._steady.quadratic.banded_solution import BandedSolution
from lindflow._steady.quadratic.coherent import Coherent
from lindflow._steady.quadratic.refined import twofold_amplitudes
from lindflow._steady.solution import Problem, Solution
from lindflow._steady.windows import FINEST, finer, first_tolerance

_FEW = 20_000  # terms, which take no time to lay out


class _Plan:
    """Built in stages, so that nothing large is laid out only to be passed over."""

    def __init__(self, network: Network) -> None:
        self.network = network
        matrices = [each.rates for each in network.collectives if each.rates.ndim > 1] + [network.pairing]
        counts = [each.nnz if hasattr(each, "nnz") else np.count_nonzero(each) for each in matrices if each is not None]
        self._is_sparse = bool(network.bond_count + sum(counts) <= _FEW + 30 * network.size)

    @lazy
    def form(self) -> BandedForm:
        return BandedForm(self.network)

    @lazy
    def moments(self) -> BandedMoments:
        return BandedMoments(self.form)

    @property
    def is_banded(self) -> bool:
        return self._is_sparse and self.form.places <= _FEW + 30 * self.network.size

    def tolerance(self, rtol: float) -> float:
        """The first to try. Diffusion amplifies errors by the length, and squeezing hides small populations under ½."""
        usual = first_tolerance(rtol)
        amplified = max(self.network.size / (1 + self.form.reach(usual)), 10 if self.form.parity > 0 else 1)
        return max(10 * usual / amplified, first_tolerance(0.0))

    def _band(self, tolerance: float) -> float:
        """The elements of Φ on one side of its diagonal."""
        size, reach = self.network.size, self.form.reach(tolerance) * self.network.is_dephased
        return reach * (size - reach / 2) * self.moments.kinds**2

    def seconds(self, tolerance: float) -> float:
        moments, band = self.moments, self._band(tolerance)
        integrals = 5e-9 * moments.work * (2 if self.network.is_dephased else 1)
        integrals += 6e-11 * band * moments.work / moments.size
        elimination = 2e-10 * band**2 / (moments.kinds * self.network.size) + 3e-8 * band
        return 3e-3 + 1e-5 * moments.size + moments.frequencies(tolerance) * integrals + elimination

    def memory(self, tolerance: float) -> float:
        moments = self.moments
        elements = 2 * math.sqrt(moments.work * moments.size) * (1 + bool(self.form.parity))
        workspaces = 1000 * elements * min(8, thread_count()) + 200 * moments.frequencies(tolerance)
        return workspaces + 100 * self._band(tolerance)


def cost(problem: Problem) -> float | None:
    plan = problem.network.planned(_Plan)
    if problem.anchor is not None or problem.with_moments or not plan.is_banded or not plan.form.least:
        return None
    return plan.seconds(plan.tolerance(problem.rtol)) + compiling(within_envelope, problem.network.size)


def memory(problem: Problem) -> float:
    plan = problem.network.planned(_Plan)
    return plan.memory(plan.tolerance(problem.rtol))


def solve(problem: Problem) -> Solution:
    """Where populations fall steeply, the rare long flights that were cut off may be what feeds them."""
    plan, rtol = problem.network.planned(_Plan), problem.rtol
    equation, tolerance, coherent, previous = plan.form.equation, plan.tolerance(rtol), None, math.inf
    if Term.PUMP in problem.terms:
        coherent = Coherent(equation, twofold_amplitudes(equation))
    while True:
        try:
            solution = BandedSolution(plan.moments, coherent, tolerance)
        except Declined:
            if len(with_reservoirs(problem.network)) < len(problem.network.components):
                require_bright(problem.network)
            raise
        if (error := solution.error(rtol)) <= rtol:
            return solution
        is_whole = plan.form.reach(tolerance) + 1 >= problem.network.size
        if solution.is_cut_short and tolerance > FINEST[1] and (error < previous / 100 or not is_whole):
            tolerance, previous = finer(tolerance), error
        elif tolerance > first_tolerance(0.0):
            tolerance = first_tolerance(0.0)
        else:
            return solution
        if plan.seconds(tolerance) > PATIENCE_SECONDS or not fits_in_memory(plan.memory(tolerance)):
            raise Declined(f"estimated error {error:.1e}")
