"""∫ dω/2π of any function of the waves, by adaptive quadrature that cannot step over a resonance.

However narrow a resonance is, the phase of det G falls by π across it. So a panel counts as resolved only if that phase
is smooth on it. Panels on which rounding matters are done again in double-double arithmetic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lindflow._equation.estimates import Declined
from lindflow._leads.fillings import Energies
from lindflow._leads.graph import Graph
from lindflow._leads.green import DOUBLE, WIDE, elements
from lindflow._leads.mesh import TAIL, Panels, joined, rule, whole_axis
from lindflow._leads.waves import View, Waves
from lindflow._limits import LONGEST_SECONDS
from lindflow._progress import progress
from lindflow._types import EPS, Array

FINEST_TOLERANCE = 16 * EPS
_ROUGH = 0.03  # radians
_BLUR = 1e-14  # of the bandwidth; doubles place a resonance no better
_NARROWEST = 1e-26
_FAINT = 1e-20
_MOST_ROUNDS = 150
_NOISE = 1e-11  # a smaller misfit that halving does not mend comes from rounding
_MOST_PANELS_PER_NODE = 2000
_UNDERFLOW = 1e-300


class Integrand(NamedTuple):
    values: Callable[[Waves], Array]  # (components, energies)
    ceiling: Callable[[Waves], Array] | None = None
    """What no resonance can make the values exceed. Without it, every resonance is resolved."""
    support: Callable[[Energies], Any] | None = None
    """False where the values vanish. That may change at band edges and chemical potentials only."""
    bytes_per_energy: float = 0.0
    floors: Callable[[Array], Array] | None = None
    """From the sizes of the integrals, those below which a component needs no digits of its own."""


class Integral(NamedTuple):
    value: Array
    error: Array
    size: Array  # the integral of the absolute value
    hidden: int  # the number of modes that are too narrow to resolve, or dark, but for the `bound` ones
    panels: Panels
    bound: int = 0  # states that only closed channels touch, at energies where others are open


class _Parts(NamedTuple):
    """(components, panels), apart from the last two."""

    value: Array
    size: Array
    truncation: Array
    rounding: Array
    ceiling: Array
    is_rough: Array
    modes: Array


def _height(view: View) -> float:
    """Of a panel's ends, over its length. It turns the phase by about this for each site."""
    return min(1e-4, _ROUGH / 30 / view.graph.size)


def _parts(view: View, integrand: Integrand, panels: Panels) -> _Parts:
    (energies, slopes), (_, weights, roughness) = panels.points(_height(view)), rule()
    waves, twin, phases = view.waves(energies, WIDE if panels.is_wide[0] else DOUBLE)

    def weighted(values: Array) -> Array:
        return values.reshape(-1, len(slopes), len(roughness))[..., 1:-1] * slopes

    values, phases = weighted(integrand.values(waves)), phases.reshape(len(slopes), -1)
    sums, size = values @ weights, np.abs(values) @ weights[:, 0]
    values -= weighted(integrand.values(twin))
    rounding = 4 * np.abs(values, out=values) @ weights[:, 0] + 2 * EPS * size
    is_rough = ~(np.abs((phases - phases[:, :1]) @ roughness).max(axis=1) <= _ROUGH)
    ceiling = np.full((1, len(slopes)), np.inf)
    if integrand.ceiling is not None and is_rough.any():
        ceiling = weighted(np.abs(integrand.ceiling(waves))).max(axis=2)
    modes = np.abs(phases[:, 0] - phases[:, -1]) / np.pi
    return _Parts(sums[..., 0], size, np.abs(sums[..., 0] - sums[..., 1]), rounding, ceiling, is_rough, modes)


def _touches_a_chain(graph: Graph, panels: Panels) -> Array:
    """Whether the mode in each panel has weight in a chain lead. If it still does not decay, that channel is closed."""
    energies, ports = panels.middles(), graph.nodes[np.flatnonzero(graph.channels.is_chain)]
    if not len(ports):
        return np.zeros(len(panels.kinds), bool)
    found = elements(graph, energies, graph.port_diagonals(energies, True), ports, ports, WIDE)[0][0]
    return np.abs(found.diagonal()).max(axis=1) * np.abs(panels.lengths) > _FAINT


class _Tally:
    """Sums over the panels that are done. A panel may err by its share of the tolerance, or by that of its own size."""

    def __init__(self, view: View, tolerance: float) -> None:
        network, channels = view.graph.network, view.graph.channels
        self._scale = network.spectral_width + float(channels.widths[channels.is_chain].max(initial=0.0))
        self._can_widen, self._tolerance = view.can_widen, max(tolerance, FINEST_TOLERANCE)
        self.value = self.error = self.size = self._lost = self.expected = self.unfinished = np.zeros(1)
        self._graph, self._height, self.hidden, self.bound, self.count = view.graph, _height(view), 0.0, 0.0, 0
        self.done: list[Panels] = []

    def take(self, panels: Panels, parts: _Parts, integrand: Integrand) -> Panels:
        """Adds the panels that are good enough, and returns those to try in place of the others."""
        sizes = np.nan_to_num(np.maximum(parts.size - parts.truncation, 0.0), posinf=0.0)
        total = np.maximum(self.expected, self.size + self.unfinished + sizes.sum(axis=1))
        total = total if integrand.floors is None else np.maximum(total, integrand.floors(total))
        allowed = self._tolerance * (parts.size + total[:, None] / self.count) + _UNDERFLOW
        lengths, reach = np.abs(panels.lengths), np.abs(panels.starts[:, 0])
        is_narrow = lengths * self._height < _BLUR * self._scale
        matters = parts.is_rough & ~(parts.ceiling <= allowed).all(axis=0)
        is_narrowest = lengths <= (_NARROWEST if self._can_widen else EPS) * self._scale + 1e-29 * reach
        is_hidden = matters & is_narrowest & (panels.is_wide | (not self._can_widen))
        is_short = ~(parts.truncation <= np.maximum(allowed, 2 * parts.rounding))
        misfits = np.max(parts.truncation / parts.size, axis=0, where=is_short, initial=0.0)
        is_coarse = is_short.any(axis=0) & ~((misfits < _NOISE) & (misfits > panels.misfits / 4))
        panels = panels._replace(misfits=np.where(is_coarse, misfits, 1.0))
        is_noisy = ~(parts.rounding <= allowed).all(axis=0) & ~matters & ~is_coarse
        widen = ~panels.is_wide & (is_noisy | (matters & is_narrow)) & self._can_widen
        split = ~widen & ~is_hidden & (matters | (is_coarse & (lengths > 1e-29 * reach)))
        done = ~widen & ~split

        unseen = np.where(parts.is_rough & np.isfinite(parts.ceiling), parts.ceiling, 0.0)
        counted = done & ~(is_hidden & np.isinf(parts.ceiling[0]))
        self._add(parts.value[:, counted].sum(axis=1))
        self.error = self.error + (parts.truncation + parts.rounding + unseen)[:, counted].sum(axis=1)
        self.size = self.size + parts.size[:, counted].sum(axis=1)
        self.unfinished = self.unfinished + sizes[:, ~done].sum(axis=1)
        if is_hidden.any() and self._can_widen:
            is_bound = _touches_a_chain(self._graph, panels.where(is_hidden))
            self.hidden += float(parts.modes[is_hidden][~is_bound].sum())
            self.bound += float(parts.modes[is_hidden][is_bound].sum())
        self.done.append(panels.where(done))
        widened = panels._replace(is_wide=np.ones(len(done), bool)).where(widen)
        quartered = split & matters & (panels.kinds != TAIL)
        return joined(widened, panels.where(split & ~quartered).halved(), panels.where(quartered).halved().halved())

    def _add(self, term: Array) -> None:
        term = term + self._lost
        result = self.value + term
        self.value, self._lost = result, term - (result - self.value)


def integrate(view: View, integrand: Integrand, tolerance: float) -> Integral:
    """Each component to about `tolerance` times its `size`, as far as rounding allows."""
    panels, tally, spent = whole_axis(view.graph), _Tally(view, tolerance), 0
    if integrand.support is not None:
        wanted = integrand.support(panels.middles())
        if not wanted.any():
            nothing = np.zeros(len(_parts(view, integrand, panels.where(slice(1))).value))
            return Integral(nothing, nothing, nothing, 0, panels.where(wanted))
        panels = panels.where(wanted)
    with progress("Integral over energy") as task:
        for _ in range(_MOST_ROUNDS):
            spent += len(panels.kinds)
            seconds = spent * len(rule().points) * view.seconds_per_energy
            if spent > _MOST_PANELS_PER_NODE * (20 + view.graph.size) or seconds > LONGEST_SECONDS:
                raise Declined("there are too many narrow resonances")
            tally.count = len(panels.kinds) + sum(len(each.kinds) for each in tally.done)
            tally.expected, tally.unfinished = tally.size + tally.unfinished, np.zeros(1)
            following = []
            for batch in panels.batches(view.energies_at_once(integrand.bytes_per_energy)):
                following.append(tally.take(batch, _parts(view, integrand, batch), integrand))
                task.advance()
            if not np.isfinite(tally.error).all():
                raise Declined("the integrand is not finite")
            if not len((panels := joined(*following)).kinds):
                return Integral(
                    tally.value, tally.error, tally.size, round(tally.hidden), joined(*tally.done), round(tally.bound)
                )
    raise Declined("the integral over energy does not converge")


def on_panels(view: View, panels: Panels, weighted_sum: Callable[[Waves, Array], Array]) -> tuple[Array, Array]:
    """An integral with too many components to adapt to, and its error, on panels that resolve every resonance.

    `weighted_sum` takes the waves and a weight for each of their energies, many of which may be zero.
    """
    value = truncation = rounding = np.zeros(1)
    for batch in panels.batches(view.energies_at_once()):
        weights = batch.weights()
        waves, twin, _ = view.waves(batch.points()[0], WIDE if batch.is_wide[0] else DOUBLE)
        fine = weighted_sum(waves, weights[0])
        value, truncation = value + fine, truncation + np.abs(fine - weighted_sum(waves, weights[1]))
        rounding = rounding + 4 * np.abs(fine - weighted_sum(twin, weights[0]))
    return value, truncation + rounding
