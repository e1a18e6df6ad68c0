"""The normally ordered moments of a steady state that Wick's theorem does not give."""

from collections.abc import Sequence

from lindflow._errors import AccuracyError
from lindflow._fluctuations.many_body import hierarchy
from lindflow._model.network import Network

_RTOL = 1e-8


def normal_moment(network: Network, create: Sequence[int], annihilate: Sequence[int]) -> complex:
    if network.exchange_sign < 0 and min(len(set(create)), len(set(annihilate))) < len(create):
        return 0j
    for value, error, bound in hierarchy.answers(network, len(create), lambda each: each.moment(create, annihilate)):
        if error <= _RTOL * bound:
            return value
    raise AccuracyError(f"This moment is too small beside the others: {value:.3e} ± {error:.1e}.")
