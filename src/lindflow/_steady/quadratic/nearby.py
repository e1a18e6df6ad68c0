"""The anomalous moments on a few sites of a long pumped system, from the sites around them alone."""

import math
from dataclasses import replace

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._equation.moment_inverse import inverses
from lindflow._equation.quadratic import Equation
from lindflow._equation.refinement import refinements
from lindflow._kernels.precision.twofold import Twofold
from lindflow._limits import require_memory
from lindflow._model.network import Contacts, Network
from lindflow._progress import progress
from lindflow._steady.quadratic.coherent import Bounded, Coherent
from lindflow._types import Array

_ACCURACY = 1e-14


def nearby_pairs(network: Network, coherent: Coherent, sites: Array, population: float) -> Bounded | None:
    """M on these sites, whose least population is given. None if that takes most of the network.

    With the damping w on every site, and hoppings that add up to v, a particle gets r bonds far with an amplitude below
    exp(−μ r), where v sinh μ = w / 4. A pair from beyond r, or a particle that is reflected there, goes that far twice.
    """
    from scipy.sparse.csgraph import dijkstra

    damping, speed = float(network.damping.min()), float(network.hopping_sums.max())
    if not (damping and speed):
        return None
    allowed = _ACCURACY * max(population + math.sqrt(population), 1e-140)
    bound = 8 * (network.dephasing @ coherent.populations) / damping * (1 + speed / damping)
    radius = 2 + math.ceil(math.log(1 + bound / allowed) / (2 * math.asinh(damping / (4 * speed))))
    distances = dijkstra(network.sparse != 0, indices=sites, limit=radius, min_only=True)
    window = np.flatnonzero(distances <= radius)
    if len(window) > network.size / 2:
        return None
    require_memory(1200.0 * len(window) ** 2, f"The anomalous moments around {len(sites):,} sites", "Ask for fewer.")
    part, rim = network.part(window)[0], np.flatnonzero(distances[window] == radius)
    drains = rim, np.full(len(rim), speed), np.zeros(len(rim)), np.zeros(len(rim), np.int64)  # so that ρ is steady too
    equation = Equation(replace(part, contacts=Contacts(*map(np.concatenate, zip(part.contacts, drains)))))
    amplitudes, places = coherent.amplitudes.values[window, None], np.searchsorted(window, sites)
    with progress("Anomalous moments") as task:
        for make in inverses(equation, task, with_pairs=True):
            try:
                for moments in refinements(equation, make(), amplitudes, Twofold.of(np.zeros(1)), with_pairs=True):
                    errors = moments.error * np.outer(*[moments.pair_sizes[places]] * 2)
                    if moments.anomalous is not None and moments.error < 1e-3 and errors.max() <= allowed:
                        return Bounded(moments.anomalous[np.ix_(places, places)], errors + allowed)
            except Declined:
                continue
    return None
