"""Pictures of results. Each function draws on the Matplotlib `Axes` given, or on a new one, and returns it.

A new figure is one column of a journal wide, in the Matplotlib style `"lindflow.plot.journal"`.

Every function takes the keywords `xscale`, `yscale`, `xlim`, `ylim`, `xlabel`, `ylabel` and `title`. A scale is
`"linear"`, `"log"` or `"symlog"`, and is chosen from the data unless it is given. Other keywords, such as `color`,
`label` or `cmap`, go to the Matplotlib call that draws the data.
"""

from lindflow.plot._emission import coherence, emission
from lindflow.plot._evolution import evolution
from lindflow.plot._fluctuations import correlations, distribution, noise
from lindflow.plot._map import current_map
from lindflow.plot._profiles import populations, spectrum, transmission
from lindflow.plot._sweep import sweep

__all__ = [
    "coherence",
    "correlations",
    "current_map",
    "distribution",
    "emission",
    "evolution",
    "noise",
    "populations",
    "spectrum",
    "sweep",
    "transmission",
]
