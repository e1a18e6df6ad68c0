"""The methods of `evolve`, one file each."""

from collections.abc import Iterator

from lindflow._dynamics.methods import chebyshev, doubling, modes, orbitals, rational
from lindflow._dynamics.motion import Moment, Motion
from lindflow._equation.methods import Chooser

CHOOSER: Chooser[Motion, Iterator[Moment]] = Chooser(
    (doubling, orbitals, chebyshev, modes, rational),
    "Use fewer sites or a shorter time, or the time inf for the long-time limit.",
)
