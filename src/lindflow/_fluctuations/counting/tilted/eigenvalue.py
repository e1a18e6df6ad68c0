"""θ(s) with dephasing, by Newton's method on the leading eigenvector."""

import math
from collections.abc import Iterator

import numpy as np

from lindflow._equation.estimates import Declined, Estimate
from lindflow._fluctuations.counting.counted_baths import Counted
from lindflow._fluctuations.counting.tilted import bases
from lindflow._fluctuations.counting.tilted.corrections import Corrections
from lindflow._fluctuations.counting.tilted.operator import FockSpace, operator_memory, unknown_count, unpacked
from lindflow._kernels.precision.double_double import add_multiple, paired
from lindflow._model.network import Network
from lindflow._progress import Task
from lindflow._types import EPS, Array

_MOST_BOSON_UNKNOWNS = 400_000
_HIGHEST_CUTOFF = 100
_MOST_STEPS = 100
_MOST_STALLS = 3
_NEARBY = 1.0  # in s
_STEP_TOLERANCE = 1e-3
_ROUGHLY_POSITIVE = 0.01  # the share of negative eigenvalues that an inexact step may leave
_REMEMBERED = 12  # eigenvectors
_ONE = np.array([1.0, 0.0])


def memory(network: Network) -> float:
    if network.exchange_sign > 0:
        return 1.5 * operator_memory(network, _MOST_BOSON_UNKNOWNS)
    return operator_memory(network, unknown_count(network.size, network.size, -1))


def _negativity(space: FockSpace, vector: Array) -> float:
    spectrum = space.spectrum(vector)
    return float(-spectrum[spectrum < 0].sum() / np.abs(spectrum).sum())


class _Bracket:
    """Bounds on θ in Fock space. There the leading eigenvector alone is positive, and a step from above keeps it so."""

    def __init__(self, equation: Corrections) -> None:
        self._space = equation.space
        self.floor, self.ceiling = -math.inf, float(self._space.spectrum(equation.matrix.T @ equation.gauge).max())

    def admits(self, value: float, shift: float, vector: Array) -> bool:
        """Judges a step from `value` by the vector that it leads to."""
        if _negativity(self._space, vector) > _ROUGHLY_POSITIVE:
            self.floor = value
            return False
        if shift < 0:
            self.ceiling = value
        return True

    def halfway(self, value: float) -> float:
        return (max(value, self.floor) + self.ceiling) / 2


def _newton(equation: Corrections, value: float, start: Array, is_positive: bool) -> Iterator[tuple[Estimate, Array]]:
    """Ever better eigenpairs."""
    bracket = _Bracket(equation) if is_positive else None
    eigenvalue = np.array([min(value, bracket.ceiling) if bracket else value, 0.0])
    vector = paired(start / (equation.gauge @ start))
    rounding = 4 * EPS**2 * (abs(equation.matrix) @ np.abs(vector[0])).sum()

    def residual() -> Array:
        result = np.zeros_like(vector)
        equation.space.add_product(result, equation.table, vector)
        add_multiple(result, -eigenvalue, vector)
        return result.sum(axis=0)

    remainder, solve, stalls = residual(), None, 0
    for _ in range(_MOST_STEPS):
        value = float(eigenvalue[0])
        try:
            solve = solve or equation.solver(value, vector[0].copy(), _STEP_TOLERANCE)
            step, shift = solve(remainder)
        except Declined:  # as happens in the midst of the spectrum
            stalls += 1
            if not bracket or value >= bracket.ceiling or stalls > _MOST_STALLS:
                return
            eigenvalue[:] = bracket.halfway(value), 0.0
            remainder, solve = residual(), None
            continue
        change = np.abs(step).sum() / np.abs(vector[0]).sum()
        is_rough = change > _STEP_TOLERANCE or abs(shift) > _STEP_TOLERANCE * abs(value)
        is_admitted = not (bracket and is_rough) or bracket.admits(value, shift, vector[0] + step)
        if is_admitted:
            add_multiple(vector, _ONE, paired(step))
            is_long = bracket and shift < 0 and change > 0.5  # such a step tends to end below θ
            add_multiple(eigenvalue[:, None], _ONE, paired(np.array([0.6 * shift if is_long else shift])))
        if bracket and eigenvalue[0] <= bracket.floor:
            eigenvalue[:] = bracket.halfway(bracket.floor), 0.0
        before, remainder = np.abs(remainder).sum(), residual()
        left, value = np.abs(remainder).sum(), float(eigenvalue[0])
        is_slow = left > before / 10  # near a degeneracy the steps shrink by a fixed factor only
        if is_admitted:
            error = abs(shift) * (10 if is_slow else 1) + 10 * left + rounding + EPS * abs(value)
            yield Estimate(value, float(error)), vector[0]
        if is_rough or is_slow:
            solve = None
        stalls += left >= 0.6 * before and (not is_rough or left <= rounding)
        if stalls > _MOST_STALLS:
            return


def _is_mixture_of_gaussians(space: FockSpace, vector: Array) -> bool:
    """The leading eigenvector of bosons is one, so no mode's weight has a negative variance. An excited one's has."""
    if space.cutoff < 3:
        return True
    vacuum, singles, pairs = (unpacked(block) / vector[0] for block in space.blocks(vector)[:3])
    weights, modes = np.linalg.eigh(singles)
    first, second = np.array(list(space.sectors[2].states)).T
    doubled = modes[first] * modes[second] * np.where(first == second, 1, math.sqrt(2))[:, None]
    variances = (doubled.conj() * (pairs @ doubled)).sum(axis=0).real - weights**2
    return bool(variances.min() >= -0.01 * (weights**2).max() - EPS * vacuum.real.item())


def _distinct(
    steps: Iterator[tuple[Estimate, Array]], earlier: Estimate | None, rtol: float
) -> tuple[Estimate, Array] | None:
    """The first eigenpair that is good enough to tell how far it is from the earlier one, or else the last."""
    found = None
    for found in steps:
        value, error = found[0]
        change = min(abs(value - earlier.value), 1e-3 * abs(value)) if earlier else 0.0
        if error <= 0.01 * max(rtol * abs(value), change):
            return found
    return found if found and found[0].error <= 1e-12 * np.abs(found[1]).max() else None


def _tail(history: list[Estimate], slowest: float) -> tuple[float, float]:
    """What the changes with the cut-off would add up to if they went on falling as they do, and by which factor.

    They may alternate or dip, so the last but one counts too. `slowest` is a factor that theory does not rule out.
    """
    values, errors = np.array(history[-4:]).T
    changes = (np.abs(np.diff(values)) + errors[1:])[::-1]
    is_noise = changes[0] <= 3 * errors[-2:].max()
    observed = (changes[0] / changes[-1]) ** (1 / (len(changes) - 1)) if changes[-1] else 0.0
    ratio = slowest if is_noise else max(observed, slowest)
    return max(changes[0], changes[1] * min(observed, 1.0)) / (1 - ratio) if ratio < 1 else math.inf, observed


class LeadingEigenvalue:
    """Of one network and one reservoir. Each solution is a start for those at nearby s."""

    def __init__(self, network: Network, is_counted: Array, task: Task) -> None:
        self._network, self._is_counted, self._task = network, is_counted, task
        self._baths = Counted.every_bath(network, network.exchange_sign)
        self._spaces: dict[int, FockSpace] = {}
        self._known: dict[float, tuple[float, Array]] = {}

    def _table(self, basis: bases.Basis, s: float) -> Array:
        with bases.exactly():
            return bases.tilted(self._network, self._baths.only(self._is_counted), basis, s).table()

    def _equation(self, cutoff: int, table: Array, in_fock_space: bool) -> Corrections:
        space = self._spaces.get(cutoff) or FockSpace(self._network, cutoff)
        self._spaces[cutoff] = space
        return Corrections(space, table, space.identity(math.inf if in_fock_space else 1), self._task)

    def estimates(self, s: float, rtol: float) -> Iterator[Estimate]:
        """Ever better ones, for as long as they are asked for and can be had."""
        return self._of_bosons(s, rtol) if self._baths.sign > 0 else self._of_fermions(s)

    def _of_fermions(self, s: float) -> Iterator[Estimate]:
        equation = self._equation(self._network.size, self._table(bases.Basis(), s), in_fock_space=True)
        nearest = sorted(self._known, key=lambda other: abs(other - s))[:1]
        starts = [self._known[other] for other in nearest if abs(other - s) <= _NEARBY]
        for value, start in [*starts, (math.inf, equation.gauge)]:
            for estimate, vector in _newton(equation, value, start, is_positive=True):
                # A subleading eigenvector may be nearly positive, but not to within its residual.
                scale = np.abs(equation.table[0]).max()
                if estimate.error < 1e-3 * scale and _negativity(equation.space, vector) < 1e-6:
                    self._known[s] = estimate.value, vector
                    if len(self._known) > _REMEMBERED:
                        del self._known[next(iter(self._known))]
                    yield estimate

    def _cutoffs(self) -> list[int]:
        cutoffs = [1]
        while cutoffs[-1] < _HIGHEST_CUTOFF:
            cutoffs.append(cutoffs[-1] + 1 + cutoffs[-1] // 10)
        return [each for each in cutoffs if unknown_count(self._network.size, each, 1) <= _MOST_BOSON_UNKNOWNS]

    def _of_bosons(self, s: float, rtol: float) -> Iterator[Estimate]:
        """With a rising cut-off, until that is used up or plainly will not do."""
        with bases.exactly():
            centred = bases.centred(self._baths, self._is_counted, s)
        basis, slowest = centred or (bases.Basis(), 0.0)
        table, cutoffs = self._table(basis, s), self._cutoffs()
        value, vector = table[0, -1] if centred else math.inf, np.ones(1)
        history: list[Estimate] = []
        for cutoff in cutoffs:
            equation = self._equation(cutoff, table, in_fock_space=not centred)
            start = np.pad(vector, (0, equation.space.size - len(vector)))
            steps = _newton(equation, value, start, is_positive=not centred)
            if (found := _distinct(steps, history[-1] if history else None, rtol)) is None:
                if cutoff > 4:  # a low one may have no real eigenvalue nearby
                    return
                history.clear()
                continue
            history.append(found[0])
            value, vector = found[0].value, found[1]
            if len(history) > 2 and _is_mixture_of_gaussians(equation.space, vector):
                tail, ratio = _tail(history, slowest)
                yield Estimate(value, tail)
                values, errors = np.array(history[-3:]).T
                if np.ptp(values) <= errors.min() and errors.min() > rtol * abs(value):
                    return  # rounding is the obstacle, and no cut-off removes that
                hope = tail * min(ratio, 1.0) ** (2 * (cutoffs[-1] - cutoff))
                if centred and len(history) > 6 and tail < math.inf and hope > rtol * np.abs([*history]).max():
                    return
