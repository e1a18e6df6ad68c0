"""Moments and current correlations: by Wick's theorem, or with dephasing from the few-particle equations."""

import cmath
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from lindflow._equation.parts import dark_mode_count
from lindflow._equation.state import State, require_state
from lindflow._errors import AccuracyError, TooLargeError
from lindflow._fluctuations.instant.currents import current_operator, mean_current
from lindflow._fluctuations.instant.holes import holes_if_full, holes_if_fuller
from lindflow._fluctuations.requirements import require_gaussian
from lindflow._kernels.dense.permanent import permanent, table_size
from lindflow._model import checks
from lindflow._model.system import network_of
from lindflow._types import Link

_LARGEST_PERMANENT = 2**27
NormalMoments = Callable[[Sequence[int], Sequence[int]], complex]


def _exact_moments(state: State, quantity: str) -> NormalMoments:
    """For a state that is not Gaussian. The few-particle equations fix only a unique steady state."""
    from lindflow._fluctuations.many_body.routes import normal_moment

    if state.time is not None or dark_mode_count(network_of(state.system)):
        instead = "It is available for a unique steady state from lf.steady_state; for bosons, lf.sample estimates it."
        require_gaussian(state, quantity, instead)
    return partial(normal_moment, network_of(state.system))


def _wick(state: State, create: list[int], annihilate: list[int], antinormal: bool) -> complex:
    sign = network_of(state.system).exchange_sign
    sites, places = np.unique(np.array(annihilate + create, int), return_inverse=True)
    rows, columns = places[: len(create)], places[len(create) :]
    (row_kinds, row_counts), (column_kinds, column_counts) = (
        np.unique(each, return_counts=True) for each in (rows, columns)
    )
    if sign < 0 and min(len(row_kinds), len(column_kinds)) < len(create):
        return 0j
    if sign > 0 and (size := min(table_size(row_counts), table_size(column_counts))) > _LARGEST_PERMANENT:
        raise TooLargeError(
            f"This moment is a permanent of order {len(create)} with 2^{size.bit_length() - 1} minors; the limit is "
            "2^27. Use fewer different sites, or estimate it with lf.sample."
        )
    pairs = np.eye(len(sites)) + sign * state.spdm(sites) if antinormal else state.spdm(sites)
    if sign < 0:
        return (-1) ** (len(create) // 2) * complex(np.linalg.det(pairs[np.ix_(rows, columns)]))
    if table_size(row_counts) < table_size(column_counts):
        return permanent(pairs[np.ix_(row_kinds, columns)].T, row_counts)
    return permanent(pairs[np.ix_(rows, column_kinds)], column_counts)


def _from_normal_order(normal: NormalMoments, create: list[int], annihilate: list[int], sign: int) -> complex:
    """⟨a… a†…⟩, by moving each a† in turn to the left of the annihilators."""

    @cache
    def mean(moved: tuple[int, ...], middle: tuple[int, ...], waiting: tuple[int, ...]) -> complex:
        if not waiting:
            return normal(moved, middle)
        total = sign ** len(middle) * mean((*moved, waiting[0]), middle, waiting[1:])
        for place, site in enumerate(middle):
            if site == waiting[0]:
                total += sign ** (len(middle) - 1 - place) * mean(
                    moved, middle[:place] + middle[place + 1 :], waiting[1:]
                )
        return total

    return mean((), tuple(annihilate), tuple(create))


def moment(state: State, create: Sequence[int] = (), annihilate: Sequence[int] = (), order: str = "normal") -> complex:
    """`⟨a†_c0 a†_c1 … a_d0 a_d1 …⟩`, or `⟨a_d0 a_d1 … a†_c0 a†_c1 …⟩` in antinormal order.

    In a Gaussian state this is a permanent for bosons and a determinant for fermions. In a steady state with dephasing
    it comes from the exact few-particle equations. The error is relative to the moments of the populations of the same
    sites, which bound it.

    Args:
        state: A Gaussian state, or a steady state with dephasing.
        create: The sites c0, c1, …
        annihilate: The sites d0, d1, … With a different number of them the moment is zero.
        order: `"normal"` or `"antinormal"`.

    Raises:
        TooLargeError: If the order is too high for this system.

    Examples:
        >>> state = lf.steady_state(lf.chain(3))
        >>> lf.moment(state, create=[1, 1], annihilate=[1, 1])  # 2n² in a thermal mode
        (0.5+0j)
    """
    system = require_state(state).system
    antinormal = checks.choice("order", order, ("normal", "antinormal")) == "antinormal"
    raised = checks.site_indices("create", create, system.size)
    lowered = checks.site_indices("annihilate", annihilate, system.size)
    if len(raised) != len(lowered):
        return 0j
    if antinormal and (holes := holes_if_full(state, np.array(raised + lowered, int))):
        return moment(holes, lowered, raised)
    if state.is_gaussian or len(raised) < 2:
        value = _wick(state, raised, lowered, antinormal)
    else:
        normal = _exact_moments(state, "this moment")
        value = (
            _from_normal_order(normal, raised, lowered, network_of(system).exchange_sign)
            if antinormal
            else normal(raised, lowered)
        )
    if not cmath.isfinite(value):
        raise AccuracyError(f"This moment of order {len(raised)} is too large for a double.")
    return value


def current_correlation(state: State, link_a: Link, link_b: Link) -> float:
    """The symmetrised product `½⟨I_a I_b + I_b I_a⟩` of two current operators, the means not subtracted.

    A reservoir's operator is `Σ γ (n̄ − a†_j a_j)`. The error is relative to `√(⟨I_a²⟩⟨I_b²⟩)`.

    Args:
        state: A Gaussian state, or a steady state with dephasing.
        link_a: A reservoir's name or a pair of sites.
        link_b: Another link, or the same.

    Examples:
        >>> state = lf.steady_state(lf.chain(4))
        >>> lf.current_correlation(state, (0, 1), (1, 2)) / state.current("left") ** 2
        1.5
    """
    system = require_state(state).system
    sites = np.union1d(*(current_operator(system, link).sites for link in (link_a, link_b)))
    state = holes_if_fuller(state, sites) or state
    first, second = current_operator(state.system, link_a), current_operator(state.system, link_b)
    a, b, spdm = first.on(sites), second.on(sites), state.spdm(sites)
    if state.is_gaussian:
        connected = network_of(system).exchange_sign * np.trace(a @ spdm @ b @ spdm)
    else:
        normal = _exact_moments(state, "this correlation")
        pairs_a, pairs_b = ([(*sites[at], matrix[tuple(at)]) for at in np.argwhere(matrix)] for matrix in (a, b))
        four_point = sum(x * y * normal([i, k], [m, j]) for i, j, x in pairs_a for k, m, y in pairs_b)
        connected = four_point - np.trace(a @ spdm) * np.trace(b @ spdm)
    return mean_current(state, link_a) * mean_current(state, link_b) + float((np.trace(a @ b @ spdm) + connected).real)
