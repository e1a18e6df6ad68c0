"""The power series of x' = (A_0 + Σ f_k A_k) x + source on one step, where each f is a polynomial."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lindflow._dynamics.taylor.operators import Operator, Refill
from lindflow._dynamics.taylor.schedule import Step
from lindflow._equation.estimates import Declined
from lindflow._types import Array

_MOST_TERMS = 160


class Source(NamedTuple):
    places: Array  # distinct, in the flattened x
    series: Array  # (powers of s, places)


class Expansion(NamedTuple):
    terms: Array  # of the powers of s; valid until the next step
    norms: Array
    change: Array  # over the whole step
    truncation: float  # a bound on the norm of the error


class Expander:
    """Holds the storage for one part of the state. `rates` bounds the norms of the A_k."""

    def __init__(self, operator: Operator, rates: Array, like: Array, refill: Refill | None = None) -> None:
        self._operator, self._rates = operator, rates
        self._refill = refill if refill is not None and len(refill.rates) else None
        self._terms = np.zeros((48, *like.shape), like.dtype)

    def expand(self, first: Array, step: Step, sources: Sequence[Source], tolerance: float, scale: float) -> Expansion:
        """The series ends once its defect in the equation is below `tolerance` times the scale."""
        operator, length, coefficients = self._operator, step.length, step.coefficients
        # The defect of n + 1 terms: the j-th leaves out the powers of f from n − j on.
        strengths = self._rates[1:] @ np.abs(coefficients[:, ::-1])
        strengths[-1] += self._rates[0]
        tails, fed = length * np.cumsum(strengths), np.zeros(2 * _MOST_TERMS + 1)
        sources = [source for source in sources if len(source.places)]
        for source in sources:
            fed[: len(source.series)] += length * np.cumsum(np.linalg.norm(source.series, axis=1)[::-1])[::-1]
        terms, norms, change = self._terms, np.empty(_MOST_TERMS), np.zeros_like(first)
        terms[0], rows = first, terms.reshape(len(terms), -1)
        places = [source.places for source in sources] + ([] if self._refill is None else [self._refill.targets])
        dropped = operator.begin(terms[0], places, tolerance * scale / 4)
        norm, latest = float(np.linalg.norm(terms[0])), float(tails[-1])
        for n in range(_MOST_TERMS):
            if not math.isfinite(norm):
                raise Declined("the numbers overflow")
            norms[n], scale = norm, max(scale, 1e-5 * norm)
            if norm * latest <= (allowed := tolerance * scale * (n + 1)):
                count = min(n + 1, len(tails))
                if (defect := float(norms[n + 1 - count : n + 1] @ tails[-count:] + fed[n])) <= allowed:
                    return Expansion(terms[: n + 1], norms[: n + 1], change, dropped + defect / (n + 1))
            if n + 1 == len(terms):
                terms = self._terms = np.concatenate([terms, np.zeros_like(terms[:12])])
                rows = terms.reshape(len(terms), -1)
            operator.apply(terms, n, coefficients, factor := length / (n + 1))
            if self._refill is not None:
                rows[n + 1][self._refill.targets] += factor * self._refill.rates * rows[n][self._refill.origins]
            for where, series in sources:
                if n < len(series):
                    rows[n + 1][where] += factor * series[n]
            norm = math.sqrt(operator.finish(terms[n + 1], change))
        raise Declined("its series does not converge")
