"""Evolution by exact steps of 1, 2, 4, … short units: the cost grows with the logarithm of time span and stiffness.

Without dephasing a step is made of L × L matrices. With dephasing it is an L² × L² matrix, so L must be small.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.deviations import Dense
from lindflow._dynamics.motion import Moment, Motion
from lindflow._equation.estimates import shake
from lindflow._equation.terms import effective_hamiltonian, sparse_generator
from lindflow._kernels.stepping import doubling
from lindflow._model.terms import Term
from lindflow._types import EPS, Array

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING})
NEEDS = ""
_BRIEF_SECONDS = 0.05


class _Superstep(NamedTuple):
    """A step on the vector (packed Y, the integrals, 1)."""

    change: Array
    unknowns: int

    @property
    def propagator(self) -> Array:
        return self.change[: self.unknowns, : self.unknowns] + np.eye(self.unknowns)

    def applied(self, state: Array) -> tuple[Array, Array]:
        from lindflow._kernels.stepping.superoperator import packed, unpacked

        change = self.change[:, : self.unknowns] @ packed(state) + self.change[:, -1]
        return state + unpacked(change[: self.unknowns]), change[self.unknowns : -1]

    def doubled(self) -> "_Superstep":
        return _Superstep(doubling.doubled_change(self.change), self.unknowns)


def _short_step(motion: Motion, step: float) -> doubling.Flow | _Superstep:
    network = motion.network
    if not network.is_dephased:
        meters = motion.meters.matrices(network.size)
        return doubling.short_flow(-1j * effective_hamiltonian(network), motion.forcing, meters, step)
    import scipy.sparse

    from lindflow._kernels.stepping.superoperator import packed

    unknowns, count = network.size**2, motion.meters.number
    meters = scipy.sparse.vstack([motion.meters.on_packed(network.size), scipy.sparse.csr_array((1, unknowns))])
    forcing = np.zeros((unknowns, count + 1))
    forcing[:, -1] = packed(motion.forcing)
    generator = scipy.sparse.block_array([[sparse_generator(motion.network), forcing], [meters, None]], format="csr")
    return _Superstep(doubling.short_change(generator, step), unknowns)


def _unit(motion: Motion) -> float:
    """A short step that divides the typical interval, so that an even grid takes one rung for each time."""
    durations = np.sort(np.diff(motion.times, prepend=0.0))
    durations = durations[durations > 0]
    typical = float(durations[len(durations) // 2]) if len(durations) else 1.0
    if motion.fastest_rate * typical < doubling.SHORT / 2 and motion.fastest_rate:
        return doubling.SHORT / motion.fastest_rate
    return typical / 2 ** doubling.halvings(motion.fastest_rate, typical)


def _rungs(motion: Motion) -> int:
    return 1 + int(np.diff(motion.times, prepend=0.0).max() / _unit(motion)).bit_length()


def cost(motion: Motion) -> float:
    size, rungs = float(motion.network.size), _rungs(motion)
    durations = np.diff(motion.times, prepend=0.0)
    uneven = np.count_nonzero(np.abs(durations - np.median(durations)) > 4 * EPS * motion.times)
    applications, product = len(motion.times) + uneven * rungs / 2, 1e-5 + 1.5e-10 * size**3
    if motion.network.is_dephased:
        return rungs * (4e-11 * size**6 + 1e-8 * size**4) + applications * (3e-5 + 1e-9 * size**4) + uneven * 2e-3
    return product * ((3 + 2 * motion.meters.number) * (rungs + 7) + 3 * applications + 30 * uneven)


def memory(motion: Motion) -> float:
    size = float(motion.network.size)
    return (2 * _rungs(motion) + 6) * (
        8 * size**4 if motion.network.is_dephased else 16 * (2 + motion.meters.number) * size**2
    )


def _climb(motion: Motion, unit: float, shaker: np.random.Generator | None = None) -> Iterator[tuple[Array, Array]]:
    rungs = [_short_step(motion, unit)]
    state, integrals, clock = motion.start(), np.zeros(motion.meters.number), 0.0
    for time in motion.times.tolist():
        count = round((time - clock) / unit)
        while len(rungs) < count.bit_length():
            rungs.append(rungs[-1].doubled())
            if shaker is not None:
                shake(rungs[-1].change, shaker)
        for rung in range(count.bit_length()):
            if count >> rung & 1:
                state, gained = rungs[rung].applied(state)
                integrals = integrals + gained
        clock += count * unit
        if abs(rest := time - clock) > 4 * EPS * time:
            # A step backwards is as exact as one forwards, since it is short.
            change, integral = doubling.series(motion.apply, motion.apply(state) + motion.forcing, rest)
            integrals = integrals + motion.meters.of(rest * state + integral)
            state, clock = state + change, time
        yield (state + state.conj().T) / 2, integrals


def solve(motion: Motion) -> Iterator[Moment]:
    """Damping erases rounding errors. So where their bound is too high, runs with other units measure them.

    In a small system one mode may carry all the error, and two runs then agree by chance too often.
    """
    unit, durations = _unit(motion), np.diff(motion.times, prepend=0.0)
    bounds = EPS * (10 + 4 * _rungs(motion) + np.arange(len(motion.times)) + 4 * motion.width * motion.times)
    shares = (0.7, 0.61, 0.87) if cost(motion) < _BRIEF_SECONDS else (0.7,)
    shaker = np.random.default_rng(0)
    checks = [_climb(motion, share * unit, shaker) for share in shares if bounds[-1] > motion.rtol]
    for (state, integrals), error, duration in zip(_climb(motion, unit), bounds, durations):
        if checks:
            scatter = np.max([np.abs((state - next(check)[0]) * motion.emphasis).max() for check in checks])
            error = min(error, 10 * EPS * _rungs(motion) + 30 / len(checks) * scatter)
        motion.task.advance(duration)
        yield Moment(Dense(motion.network, state), integrals, error)
