"""Entropy, mutual information and negativity."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from lindflow._equation.state import State, require_state
from lindflow._errors import ModelError
from lindflow._fluctuations.information.formulas import entropy_of, mutual_information_of, negativity_of
from lindflow._fluctuations.information.refinement import Formula, refined
from lindflow._fluctuations.origins import may_hold
from lindflow._fluctuations.requirements import require_gaussian
from lindflow._limits import require_memory, require_time
from lindflow._model import checks
from lindflow._model.support import supported
from lindflow._model.system import network_of
from lindflow._model.terms import Term
from lindflow._types import Array

Sites = int | Sequence[int] | Array


def _parts(state: State, quantity: str, **given: Sites | None) -> list[list[int]]:
    """The sites of each part, once the state has proved fit for the question."""
    size = supported(require_state(state).system, "entropy", quantity).size
    require_gaussian(state, f"its {quantity}", "For a few sites, lf.to_qutip gives the whole master equation.")
    parts = [checks.site_indices(name, range(size) if sites is None else sites, size) for name, sites in given.items()]
    distinct, counts = np.unique([site for part in parts for site in part], return_counts=True)
    if (counts > 1).any():
        raise ModelError(f"site {distinct[counts.argmax()]} stands twice in {' and '.join(given)}")
    return parts


def _checked_order(order: Any) -> float:
    if isinstance(order, float) and order == math.inf:
        return order
    if (value := checks.number("order", order)) <= 0:
        raise ModelError(
            f"order must be positive or inf, got {value:g}; at 0 the entropy is a rank, which any rounding changes"
        )
    return value


def _measured(state: State, parts: list[list[int]], formula: Formula, what: str, rtol: float, atol: float) -> float:
    rtol, atol = checks.tolerance(rtol), checks.number("atol", atol, minimum=0.0)
    if not all(parts):
        return 0.0
    sites = np.concatenate(parts)
    size = float(len(sites)) * (1 + may_hold(state, Term.PAIRING))
    job, advice = f"{what} of {len(sites):,} sites", "Ask for fewer sites."
    require_memory(200 * size**2, job, advice)
    require_time(1e-9 * size**3, job, advice)
    return refined(state, sites, formula, what, rtol, atol)


def entropy(
    state: State, sites: Sites | None = None, order: float = 1, *, rtol: float = 1e-8, atol: float = 0.0
) -> float:
    """The Rényi entropy `ln tr σ^α / (1 − α)` of the state σ of some sites. Order 1 is von Neumann's, `−tr σ ln σ`.

    A nearly pure state is found again with more digits where that is needed, and a pure one gives 0.

    Args:
        state: A Gaussian state, steady or from `evolve`.
        sites: All by default.
        order: α > 0, or `inf`. The purity `tr σ²` is `exp(−entropy(state, sites, 2))`.
        rtol: The relative error allowed. A value that cannot be told from 0, and is below `rtol`, comes back as 0.
        atol: An absolute error that is good enough. It saves the time that tiny values take.

    Raises:
        NotGaussianError: With dephasing.
        AccuracyError: If the entropy is too small for `rtol`, and the system too large for higher precision.

    Examples:
        >>> run = lf.evolve(lf.chain(2, rate=0, statistics="fermion"), [np.pi / 2], initial=[1, 0])
        >>> round(lf.entropy(run[0], [0]), 6), lf.entropy(run[0])  # a Bell pair
        (0.693147, 0.0)
    """
    parts, formula = _parts(state, "entropy", sites=sites), partial(entropy_of, order=_checked_order(order))
    return _measured(state, parts, formula, "The entropy", rtol, atol)


def mutual_information(
    state: State, a: Sites, b: Sites, order: float = 1, *, rtol: float = 1e-8, atol: float = 0.0
) -> float:
    """`S(a) + S(b) − S(a and b)`, which is right relative to itself however much of that cancels.

    Args:
        state: A Gaussian state, steady or from `evolve`.
        a: Some sites.
        b: Other sites.
        order: Of the entropies. Unless it is 1, the result can be negative.
        rtol: As for `entropy`.
        atol: As for `entropy`.

    Raises:
        NotGaussianError: With dephasing.
        AccuracyError: If the result is too small for `rtol`, and the system too large for higher precision.

    Examples:
        >>> state = lf.steady_state(lf.chain(6, statistics="fermion"))
        >>> round(lf.mutual_information(state, 2, 3), 6), lf.mutual_information(state, 1, 4)
        (0.261624, 0.0)
    """
    parts, order = _parts(state, "mutual information", a=a, b=b), _checked_order(order)
    formula = partial(mutual_information_of, count=len(parts[0]), order=order)
    value = _measured(state, parts, formula, "The mutual information", rtol, atol)
    return max(value, 0.0) if order == 1 else value


def negativity(state: State, a: Sites, b: Sites, *, rtol: float = 1e-8, atol: float = 0.0) -> float:
    """The logarithmic negativity `ln ‖σ^T‖₁` between two sets of sites, a measure of their entanglement.

    T is the partial transpose for bosons, and for fermions the partial time reversal of Shapourian, Shiozaki and Ryu.
    Gaussian states of bosons are entangled only by pairing, so without it the result is 0.

    Args:
        state: A Gaussian state, steady or from `evolve`.
        a: Some sites.
        b: Other sites.
        rtol: As for `entropy`.
        atol: As for `entropy`.

    Raises:
        NotGaussianError: With dephasing.
        AccuracyError: If the result is too small for `rtol`, and the system too large for higher precision.

    Examples:
        >>> state = lf.steady_state(lf.chain(6, statistics="fermion"))
        >>> round(lf.negativity(state, [0, 1, 2], [3, 4, 5]), 6)
        0.237162
    """
    parts, network = _parts(state, "negativity", a=a, b=b), network_of(state.system)
    formula = partial(negativity_of, count=len(parts[0]))
    is_classical = network.exchange_sign > 0 and not may_hold(state, Term.PAIRING)
    return max(_measured(state, [[]] if is_classical else parts, formula, "The negativity", rtol, atol), 0.0)
