"""The methods of `evolve`, one file each."""

from collections.abc import Iterator

from lindflow._dynamics.methods import chebyshev, doubling, rational
from lindflow._dynamics.motion import Moment, Motion
from lindflow._equation.methods import Chooser

CHOOSER: Chooser[Motion, Iterator[Moment]] = Chooser(
    (doubling, chebyshev, rational),
    "Use fewer sites or a shorter time, or lf.steady_state for the long-time limit.",
)
