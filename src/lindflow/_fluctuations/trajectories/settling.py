"""When trajectories have forgotten that they started in the vacuum."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.relaxation import relaxation_time
from lindflow._equation.parts import dark_mode_count, not_unique
from lindflow._fluctuations.trajectories.ensemble import Ensemble, populations
from lindflow._fluctuations.trajectories.equation import WIGNER, Equation
from lindflow._fluctuations.trajectories.legs import NEGLIGIBLE
from lindflow._fluctuations.trajectories.transient import NEVER_SETTLES, obstacle, transient_time
from lindflow._model.network import Network
from lindflow._model.system import System
from lindflow._progress import progress
from lindflow._types import Array

_LOOK_AGAIN = 1.3  # the ratio of the times at which two ensembles are compared
_MARGIN = 2.5  # times as long as they took to meet, which takes an exponential gap to this power
_SLOWEST_CLOSING = 0.02  # of their gap between two looks, for forecasts: particles may still be on their way


def require_settling(equation: Equation) -> None:
    """For an interacting system. A mode with weight on an interacting site is scattered there, as by dephasing."""
    network, is_interacting = equation.network, equation.interaction != 0
    if equation.is_plain:
        scale = network.spectral_width or 1.0
        _require_no_dark_modes(replace(network, dephasing=np.where(is_interacting, scale, network.dephasing)))
        return
    if obstacle(Equation(network, 0 * equation.interaction)) is None:
        return
    # A site that grows detunes itself, from its neighbours and from the pairing. That may well stop the growth.
    detuned = replace(
        network,
        dephasing=network.dephasing + 100 * (equation.rate or 1.0) * is_interacting,
        pairing=equation.pairing * np.outer(~is_interacting, ~is_interacting) if equation.is_paired else None,
    )
    if error := obstacle(Equation(detuned, 0 * equation.interaction)):
        raise error


def _require_no_dark_modes(network: Network) -> None:
    if number := dark_mode_count(network):
        raise not_unique(number, NEVER_SETTLES)


def settling_time(system: System, equation: Equation, count: int) -> float:
    """Without interaction, where it is known ahead."""
    if equation.is_plain:
        _require_no_dark_modes(equation.network)
        time = relaxation_time(system, rtol=1e-4) * math.log(math.sqrt(count) / NEGLIGIBLE) * 1.25
    else:
        time = transient_time(equation, NEGLIGIBLE / math.sqrt(count))
    return float(f"{time:.3g}")  # so that its last digits cannot change the samples


class _Census(NamedTuple):
    """Of each population, then of the two sums that only the reservoirs change quickly: Σ|a|² and Σ|a|⁴."""

    means: Array
    variances: Array  # of the means

    @classmethod
    def of(cls, ensemble: Ensemble) -> "_Census":
        each = populations(ensemble.amplitudes) / ensemble.equation.ceiling
        values = np.column_stack([each, each.sum(axis=1), (each**2).sum(axis=1)])
        return cls(values.mean(axis=0), values.var(axis=0) / len(values))

    def mismatch(self, other: "_Census") -> float:
        """The largest difference, in units of what chance seldom exceeds."""
        scores = np.abs(self.means - other.means) / np.sqrt(self.variances + other.variances)
        sites = len(scores) - 2
        return float(max(scores[:sites].max() / (1.5 + math.sqrt(2 * math.log(sites))), scores[sites:].max() / 2))

    def gap(self, other: "_Census") -> float:
        return float(np.abs(self.means - other.means)[:-2].max())


def _require_reach(ensemble: Ensemble, until: float) -> None:
    advice = f"They have not settled by t = {ensemble.clock:.3g}, and are not likely to before then."
    ensemble.require_reach(until, f"{advice if ensemble.clock else 'They cannot settle sooner.'} Give a time.")


def _meet_from_above(ensemble: Ensemble) -> None:
    """Advance until a second ensemble, which starts full, can no longer be told from this one.

    Watching one ensemble stand still would not do: a site that fills very slowly stands still too.
    """
    equation, start = ensemble.equation, ensemble.clock
    fullest = float(populations(ensemble.amplitudes).mean(axis=0).max())
    level = min(equation.ceiling, 4 * fullest)
    if equation.is_driven:  # a second, fuller state may exist, in which the interaction makes up for a detuning
        level = max(4 * fullest, min(equation.width / equation.strength, 1e6 * fullest))
    full = Ensemble(equation, ensemble.count, ensemble.generator, level - WIGNER)
    previous_gap = math.inf
    with progress("Settling") as task:
        while True:
            stride = (_LOOK_AGAIN - 1) * ensemble.clock
            ensemble.advance(ensemble.clock + stride)
            full.advance(ensemble.clock - start)
            below, above = _Census.of(ensemble), _Census.of(full)
            if (mismatch := below.mismatch(above)) <= 1:
                return
            gap = below.gap(above)
            looks = math.log(mismatch) / max(math.log(previous_gap / gap), _SLOWEST_CLOSING)
            _require_reach(ensemble, _MARGIN * (ensemble.clock + looks * stride))
            previous_gap = gap
            task.advance()


def settle(ensemble: Ensemble) -> None:
    """Advance interacting trajectories until their transient is below the sampling error."""
    filling = 1 / float(ensemble.equation.losses.mean())  # one over the modes' mean decay rate
    _require_reach(ensemble, _MARGIN * filling * math.log(ensemble.count) / 2)
    ensemble.advance(filling)
    _meet_from_above(ensemble)
    while True:  # the two may have met, and yet drift on together
        before, until = _Census.of(ensemble), float(f"{_MARGIN * ensemble.clock:.3g}")
        _require_reach(ensemble, until)
        ensemble.advance(until)
        if before.mismatch(_Census.of(ensemble)) <= 2:
            return
