"""Which method answers a question about fluctuations with dephasing. Each gives answers of rising accuracy."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from lindflow._equation.estimates import UNDERFLOW, Declined
from lindflow._errors import AccuracyError
from lindflow._fluctuations.counting.counted_baths import Counted, Uncertain, from_either_side
from lindflow._fluctuations.many_body import damped_chain, hierarchy, uniform_chain
from lindflow._fluctuations.many_body.damped_chain import DampedChain
from lindflow._fluctuations.many_body.one_body import gauge_factor
from lindflow._fluctuations.many_body.reach import is_within_reach, require_reach
from lindflow._model.network import Network
from lindflow._types import Array
from lindflow.paper._fermions import FermionChain

T = TypeVar("T")
_LOADING_SECONDS = 0.05  # below this, the hierarchy is done before another method's kernels have loaded
_HIGHEST_IN_DOUBLES = 8  # beyond this order the hierarchy's terms cancel too far for the default rtol
_COST_OF_DIGITS = 30  # the hierarchy in FLINT numbers, against its estimate for doubles


def _second_order(
    network: Network, rtol: float, power: int, banded: Callable[[DampedChain], T], whole: Iterator[T]
) -> Iterator[T]:
    """The band and the whole pair matrix, the cheaper first. The band's error goes as this power of its residual."""
    if not damped_chain.applies(network):
        yield from whole
        return
    demand, rival = damped_chain.demand(network, rtol, power), hierarchy.seconds(network.size, 2, network.exchange_sign)
    seconds, memory = demand(network.size)
    if rival == np.inf:
        job = f"Order 2 with dephasing on {network.size:,} sites"
        require_reach(job, network.size, demand, hierarchy.most_sites(2, network.exchange_sign))
    if is_within_reach(seconds, memory) and seconds + _LOADING_SECONDS < rival:
        try:
            with np.errstate(all="ignore"):
                answer = banded(network.planned(DampedChain))
        except Declined as reason:
            if rival == np.inf:
                raise hierarchy.unsolvable(str(reason)) from None
        else:
            yield answer
    if rival < np.inf:
        yield from whole


def _series(network: Network, is_own: Array, order: int) -> Iterator[Uncertain]:
    """Level by level in doubles, then all levels at once in Fock space, and last level by level with more digits."""
    size, sign = network.size, network.exchange_sign
    baths, seconds = Counted.every_bath(network, sign), hierarchy.seconds(size, order, sign)
    if seconds < np.inf:
        job = f"Order {order} with dephasing on {size:,} sites"
        require_reach(job, size, lambda fewer: (hierarchy.seconds(fewer, order, sign), 0.0))
    by_levels = from_either_side(
        is_own, lambda side: hierarchy.answers(network, order, lambda each: each.taylor(baths.only(side), order))
    )
    if order > 2:
        from lindflow._fluctuations.counting import fock

        rival = fock.taylor_seconds(network, order) + _LOADING_SECONDS
        if order <= _HIGHEST_IN_DOUBLES and seconds < rival:
            yield from itertools.islice(by_levels, 2)
        if rival < _COST_OF_DIGITS * seconds:
            yield from fock.taylor(network, baths.only(is_own), order)
    yield from by_levels


def taylor(network: Network, is_own: Array, order: int, rtol: float) -> Iterator[Uncertain]:
    """θ_1 … θ_order at the baths that `is_own` marks. θ_1 may be left to the steady state, with an infinite error."""
    if order <= 3 and network.size > order and (circuit := uniform_chain.circuit_if_closed(network)):
        yield from uniform_chain.taylor(network, circuit, int(network.contacts.sites[is_own][0]), order)
        if hierarchy.seconds(network.size, order, -1) == np.inf:
            return

    def banded(chain: DampedChain) -> Uncertain:
        values, errors = chain.noise(is_own, np.zeros(1), rtol)
        return Uncertain(np.append(0.0, values / 2), np.append(np.inf, errors / 2))

    series, power = _series(network, is_own, order), 2 if len(is_own) == 2 else 1
    yield from _second_order(network, rtol, power, banded, series) if order == 2 else series


def spectra(network: Network, is_own: Array, frequencies: Array, rtol: float) -> Iterator[Uncertain]:
    counted = Counted.every_bath(network, network.exchange_sign).only(is_own)
    whole = hierarchy.answers(network, 2, lambda each: each.noise(counted, frequencies))
    return _second_order(network, rtol, 1, lambda each: each.noise(is_own, frequencies, rtol), whole)


def correlation(
    network: Network, pairs: Callable[[Any], Sequence[tuple[Array, Array]]], means: Array, rtol: float
) -> float:
    """The first of ⟨AB⟩, ⟨A²⟩ and ⟨B²⟩, given the products of the means. For operators on many sites."""
    for covariances, errors in hierarchy.answers(network, 2, lambda each: each.covariances(pairs)):
        values = means + covariances
        if errors[0] <= rtol * np.sqrt(np.maximum(values - errors, 0.0)[1:]).prod():
            return float(values[0])
    raise AccuracyError(
        f"This correlation cannot be found to rtol = {rtol:g}, since its terms cancel: it is {values[0]:.3e} ± "
        f"{errors[0]:.1e}. Raise the rtol of lf.steady_state."
    )


def _along_chain(
    network: Network, create: Sequence[int], annihilate: Sequence[int]
) -> tuple[list[int], list[int], complex]:
    """The rising places of both sides, and the factor that the exchanges and the gauge put on their element."""
    chain = network.chain
    assert chain is not None
    sides = [chain.position[list(sites)].tolist() for sites in (annihilate[::-1], create)]
    exchanges = sum(a > b for side in sides for a, b in itertools.combinations(side, 2))
    rows, columns = map(sorted, sides)
    return rows, columns, network.exchange_sign**exchanges * gauge_factor(chain, rows, columns)


def normal_moment(
    network: Network, create: Sequence[int], annihilate: Sequence[int], rtol: float, floor: float = 0.0
) -> tuple[complex, float]:
    """Of the unique steady state, and its error, which is within rtol of the Cauchy-Schwarz bound or of `floor`."""
    order = len(create)
    if network.exchange_sign < 0 and min(len(set(create)), len(set(annihilate))) < order:
        return 0j, 0.0
    if order <= uniform_chain.HIGHEST_MOMENT and (circuit := uniform_chain.circuit_if_closed(network)):
        rows, columns, factor = _along_chain(network, create, annihilate)
        return factor * FermionChain(circuit).element(rows, columns), 0.0

    def banded(chain: DampedChain) -> tuple[complex, float, float]:
        rows, columns, factor = _along_chain(network, create, annihilate)
        value, error, bound = chain.element(rows, columns, rtol, floor)
        return factor * value, error, bound

    answers = hierarchy.answers(network, order, lambda each: each.moment(create, annihilate))
    for value, error, bound in _second_order(network, rtol, 1, banded, answers) if order == 2 else answers:
        if error <= rtol * max(bound, floor) or (value == 0 and error < UNDERFLOW):
            return value, error
    raise AccuracyError(
        f"This moment is too small beside the others: {value:.3e} ± {error:.1e}. Raise the rtol of lf.steady_state."
    )
