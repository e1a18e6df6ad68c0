"""Moments and current correlations: by Wick's theorem, or with dephasing from the few-particle equations."""

from __future__ import annotations

import cmath
import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from lindflow._equation.state import State, require_state, rtol_of
from lindflow._errors import AccuracyError, TooLargeError
from lindflow._fluctuations.instant import squeezed
from lindflow._fluctuations.instant.blocks import Block, determinant, in_doubles, settled
from lindflow._fluctuations.instant.currents import current_operator, mean_current
from lindflow._fluctuations.instant.holes import flipped, holes_if_fuller
from lindflow._fluctuations.origins import is_unique, may_hold
from lindflow._fluctuations.requirements import require_gaussian
from lindflow._kernels.dense.permanent import permanent, table_size
from lindflow._model import checks
from lindflow._model.support import ALWAYS, BATHS, supported
from lindflow._model.system import network_of
from lindflow._model.terms import Term
from lindflow._types import EPS, Array, Link

_LARGEST_PERMANENT = 2**27
_FINEST_RTOL = 4 * EPS
_LOWEST = "state.spdm gives the second moments."
NormalMoments = Callable[[Sequence[int], Sequence[int]], complex]


def _require_few_body_equations(state: State, quantity: str) -> None:
    """They fix only a unique steady state."""
    if not network_of(state.system).terms <= ALWAYS | BATHS:
        require_gaussian(state, quantity, _LOWEST)
    if state.time is not None or not is_unique(state):
        instead = "It is available for a unique steady state from lf.steady_state; for bosons, lf.sample estimates it."
        require_gaussian(state, quantity, instead)


def _within_bound(state: State, sites: Array, products: Callable[[Block], Sequence[Any]], what: str) -> complex:
    """`products` gives ⟨A†B⟩, ⟨A†A⟩ and ⟨B†B⟩. The first is returned, right relative to the root of the other two."""

    def padded(block: Block) -> Array:
        value, first, second = map(complex, products(block))
        parts = np.array([value.real, value.imag])
        return np.append(parts, parts + 2 * math.sqrt(abs(first)) * math.sqrt(abs(second)))

    return complex(*settled(state, sites, padded, what, floor=np.array([1e300, 1e300, 0, 0]))[:2])


def _wick(state: State, create: list[int], annihilate: list[int], antinormal: bool) -> complex:
    sites, places = np.unique(np.array(annihilate + create, int), return_inverse=True)
    rows, columns = places[: len(create)], places[len(create) :]
    (row_kinds, row_counts), (column_kinds, column_counts) = (
        np.unique(each, return_counts=True) for each in (rows, columns)
    )
    if network_of(state.system).exchange_sign < 0:
        if min(len(row_kinds), len(column_kinds)) < len(create):
            return 0j

        def minors(block: Block) -> list[Any]:
            pairs = block.vacant if antinormal else block.filled
            return [determinant(pairs[np.ix_(*at)]) for at in ((rows, columns), (rows, rows), (columns, columns))]

        return (-1) ** (len(create) // 2) * _within_bound(state, sites, minors, "This moment")
    if (size := min(table_size(row_counts), table_size(column_counts))) > _LARGEST_PERMANENT:
        raise TooLargeError(
            f"This moment is a permanent of order {len(create)} with 2^{size.bit_length() - 1} minors; the limit is "
            "2^27. Use fewer different sites, or estimate it with lf.sample."
        )
    pairs = np.eye(len(sites)) + state.spdm(sites) if antinormal else state.spdm(sites)
    if table_size(row_counts) < table_size(column_counts):
        return permanent(pairs[np.ix_(row_kinds, columns)].T, row_counts)
    return permanent(pairs[np.ix_(rows, column_kinds)], column_counts)


def _is_squeezed(state: State) -> bool:
    """Or displaced, so that its phase is not uniformly distributed."""
    return may_hold(state, Term.PUMP) or may_hold(state, Term.PAIRING)


def _wick_with_pairs(state: State, create: list[int], annihilate: list[int], antinormal: bool) -> complex:
    require_gaussian(state, "this moment", _LOWEST)
    sites, places = np.unique(np.array(annihilate + create, int), return_inverse=True)
    if len(places) % 2 and not may_hold(state, Term.PUMP):
        return 0j
    lowered, raised = np.split(places, [len(annihilate)])
    products = squeezed.products(lowered, raised, antinormal, network_of(state.system).exchange_sign)
    return _within_bound(state, sites, products, "This moment")


def _from_normal_order(normal: NormalMoments, create: list[int], annihilate: list[int]) -> complex:
    """⟨a… a†…⟩ of bosons, by moving each a† in turn to the left of the annihilators."""

    @cache
    def mean(moved: tuple[int, ...], middle: tuple[int, ...], waiting: tuple[int, ...]) -> complex:
        if not waiting:
            return normal(moved, middle)
        total = mean((*moved, waiting[0]), middle, waiting[1:])
        for place, site in enumerate(middle):
            if site == waiting[0]:
                total += mean(moved, middle[:place] + middle[place + 1 :], waiting[1:])
        return total

    return mean((), tuple(annihilate), tuple(create))


def _beyond_wick(state: State, create: list[int], annihilate: list[int], antinormal: bool) -> complex:
    from lindflow._fluctuations.many_body.routes import normal_moment

    _require_few_body_equations(state, "this moment")
    network, rtol = network_of(state.system), rtol_of(state)
    if not antinormal:
        return normal_moment(network, create, annihilate, rtol)[0]
    if network.exchange_sign < 0:  # reordering would subtract
        return normal_moment(network_of(flipped(state.system)), annihilate, create, rtol)[0]
    return _from_normal_order(partial(moment, state), create, annihilate)


def moment(state: State, create: Sequence[int] = (), annihilate: Sequence[int] = (), order: str = "normal") -> complex:
    """`⟨a†_c0 a†_c1 … a_d0 a_d1 …⟩`, or `⟨a_d0 a_d1 … a†_c0 a†_c1 …⟩` in antinormal order.

    In a Gaussian state this is a permanent for bosons and a determinant for fermions; with a pump or pairing it is a
    loop hafnian or a Pfaffian. In a steady state with dephasing it comes from the exact few-particle equations. The
    state's `rtol` holds relative to the moments of the populations of the same sites, which bound it.

    Args:
        state: A Gaussian state, or a steady state with dephasing.
        create: The sites c0, c1, …
        annihilate: The sites d0, d1, … With a different number of them, only a pump or pairing gives a moment.
        order: `"normal"` or `"antinormal"`.

    Raises:
        TooLargeError: If the order is too high for this system.

    Examples:
        >>> state = lf.steady_state(lf.chain(3))
        >>> lf.moment(state, create=[1, 1], annihilate=[1, 1])  # 2n² in a thermal mode
        (0.5+0j)
    """
    system = require_state(state).system
    supported(system, "moment")
    antinormal = checks.choice("order", order, ("normal", "antinormal")) == "antinormal"
    raised = checks.site_indices("create", create, system.size)
    lowered = checks.site_indices("annihilate", annihilate, system.size)
    if not (raised or lowered):
        return 1 + 0j
    if _is_squeezed(state):
        value = _wick_with_pairs(state, raised, lowered, antinormal)
    elif len(raised) != len(lowered):
        return 0j
    else:
        value = (_wick if state.is_gaussian or len(raised) < 2 else _beyond_wick)(state, raised, lowered, antinormal)
    if not cmath.isfinite(value):
        raise AccuracyError(f"This moment of order {max(len(raised), len(lowered))} is too large for a double.")
    return value


def _connected(state: State, sites: Array, a: Array, b: Array, rtol: float, scale: float) -> tuple[float, float]:
    """What Wick's theorem misses of ⟨AB⟩, and its error. A term is taken for particles or holes, whichever are few."""
    from lindflow._fluctuations.many_body.routes import normal_moment

    spdm_of, sign = cache(lambda each: each.spdm(sites)), network_of(state.system).exchange_sign
    total, error, floor = 0j, 0.0, scale / (np.abs(a).sum() * np.abs(b).sum() or 1.0)
    for (i, j), (k, m) in itertools.product(np.argwhere(a), np.argwhere(b)):
        holes, weight = holes_if_fuller(state, sites[[i, j, k, m]]), a[i, j] * b[k, m]
        create, annihilate = ([m, j], [i, k]) if holes else ([i, k], [m, j])
        few, (raised, lowered) = holes or state, sites[[create, annihilate]].tolist()
        value, doubt = normal_moment(network_of(few.system), raised, lowered, rtol, floor)
        pairs = spdm_of(few)[np.ix_(annihilate, create)]
        total += weight * (value - (pairs[1, 0] * pairs[0, 1] + sign * pairs[0, 0] * pairs[1, 1]))
        error += abs(weight) * (doubt + EPS * abs(value))
    return total.real, error


def _with_connected(state: State, sites: Array, pairs: list[tuple[Array, Array]], by_wick: Array) -> float:
    """The first of ⟨AB⟩, ⟨A²⟩ and ⟨B²⟩. Where their terms cancel, the moments are asked for again with more digits."""
    rtol, (first, second) = rtol_of(state) / 4, np.sqrt(np.abs(by_wick[1:]))
    scales = first * second, first**2, second**2
    while True:
        parts, errors = np.transpose(
            [_connected(state, sites, a, b, rtol, scale) for (a, b), scale in zip(pairs, scales)]
        )
        values = by_wick + parts
        allowed = rtol_of(state) * np.sqrt(np.maximum(values - errors, 0.0)[1:]).prod()
        if errors[0] <= allowed:
            return float(values[0])
        if rtol <= _FINEST_RTOL:
            raise AccuracyError(
                f"This correlation cannot be found to rtol = {rtol_of(state):g}, since its terms cancel: it is "
                f"{values[0]:.3e} ± {errors[0]:.1e}. Raise the rtol of lf.steady_state."
            )
        rtol = max(_FINEST_RTOL, rtol * allowed / errors[0] / 2)


def current_correlation(state: State, link_a: Link, link_b: Link) -> float:
    """The symmetrised product `½⟨I_a I_b + I_b I_a⟩` of two current operators, the means not subtracted.

    A reservoir's operator is `Σ γ (n̄ ‖l‖² − c†c)` over its modes `c = Σ l_j a_j`, and a gain's is `Σ γ c c†`. Those of
    `"pump"` and `"pairing"` are `i[H, N]` for that term. A lead has none on the system alone.
    The error is relative to `√(⟨I_a²⟩⟨I_b²⟩)`.

    Args:
        state: A Gaussian state, or a steady state with dephasing.
        link_a: A reservoir's name, `"pump"`, `"pairing"` or a pair of sites.
        link_b: Another link, or the same.

    Examples:
        >>> state = lf.steady_state(lf.chain(4))
        >>> lf.current_correlation(state, (0, 1), (1, 2)) / state.current("left") ** 2
        1.5
    """
    system = require_state(state).system
    supported(system, "current_correlation")
    first, second = current_operator(system, link_a), current_operator(system, link_b)
    sites = np.union1d(first.sites, second.sites)
    mean_a, mean_b = mean_current(state, link_a), mean_current(state, link_b)
    if not len(sites):  # links without a rate
        return 0.0

    means = (mean_a * mean_b, mean_a * mean_a, mean_b * mean_b)

    def matrices(dtype: Any, sites: Array = sites) -> list[tuple[Array, Array]]:
        a, b = first.on(sites, dtype), second.on(sites, dtype)
        return [(a, b), (a, a), (b, b)]

    def by_wick(block: Block) -> list[float]:
        if _is_squeezed(state):
            covariances = squeezed.covariances(block, sites, first, second)
        else:
            covariances = [((x @ block.vacant) * (y @ block.filled).T).sum() for x, y in matrices(block.filled.dtype)]
        return [mean + complex(covariance).real for mean, covariance in zip(means, covariances)]

    if state.is_gaussian:
        return _within_bound(state, sites, by_wick, "This correlation").real
    _require_few_body_equations(state, "this correlation")
    if (network := network_of(system)).collectives:
        from lindflow._fluctuations.many_body.routes import correlation

        return correlation(network, partial(matrices, sites=np.arange(system.size)), np.array(means), rtol_of(state))
    return _with_connected(state, sites, matrices(complex), np.array(by_wick(in_doubles(state, sites)[0])))
