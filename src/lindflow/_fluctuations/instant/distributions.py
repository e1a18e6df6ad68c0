"""The distribution of a current at one instant, in a Gaussian state."""

from __future__ import annotations

import itertools
import math
from functools import partial, reduce
from typing import Any

import numpy as np

from lindflow._equation.state import State, require_state
from lindflow._errors import ModelError, TooLargeError
from lindflow._fluctuations.instant import laws
from lindflow._fluctuations.instant.blocks import Block, block_of, determinant, real, settled, weighted_eigenvalues
from lindflow._fluctuations.instant.currents import CurrentOperator, current_operator
from lindflow._fluctuations.requirements import require_bosons, require_gaussian
from lindflow._kernels.threads import slices
from lindflow._model import checks
from lindflow._model.support import supported
from lindflow._model.system import network_of
from lindflow._types import Array, Link

_MOST_OUTCOMES = 20_000_000
_TAIL = 40  # e-folds at which a table of boson counts ends
_MOST_SITES_TO_SETTLE = 40  # past which the far tail would hold up the whole law for minutes
_MOST_PATTERNED = 4  # fermion sites for which each pattern of occupation gets a determinant
_WHAT = "The law of this current"


def current_distribution(state: State, link: Link, kind: str = "husimi") -> laws.HusimiLaw | laws.MeasuredLaw:
    """The distribution of the current through a link at one instant.

    Args:
        state: A Gaussian state.
        link: A reservoir's name or a pair of sites.
        kind: `"husimi"` for the law that heterodyne detection of bosons gives, vacuum noise included. It is the
            paper's: exponential for a reservoir on one site, asymmetric Laplace for a bond. `"measured"` for the
            discrete law of a projective measurement of the current operator, for bosons or fermions.

    Returns:
        A law with `pdf` or `pmf`, `cdf`, `sf`, `ppf`, `mean`, `var`, `std`, `support` and `rvs`, as in `scipy.stats`.
        In a unique steady state the mean, the variance and each probability are right relative to themselves, to 1e-8
        (in a far tail, their logarithms are), and `ppf` relative to `std`. Probabilities below 1e-300 count as 0. Only
        the measured law of a reservoir on several modes can be a table that is right relative to 1: for bosons, for
        modes that overlap, and for over four fermion modes unless they have one rate in a system of up to 40 sites.
        For `run[k]` or with dark modes, the law is that of the state's ρ, with its errors.

    Raises:
        AccuracyError: If the elements of ρ cancel, and the system is too large for higher precision.
        ModelError: With a pump or pairing, or if the link is a lead.
        NotGaussianError: With dephasing. For bosons, draw the Husimi law with `sample`.

    Examples:
        >>> state = lf.steady_state(lf.chain(4, statistics="fermion"))
        >>> lf.current_distribution(state, (1, 2), kind="measured").pmf([-0.5, 0, 0.5])
        array([0.0625, 0.375 , 0.5625])
    """
    system = require_state(state).system
    supported(system, "current_distribution")
    checks.choice("kind", kind, ("husimi", "measured"))
    operator = current_operator(system, link)
    if kind == "husimi":
        require_bosons(system, "Husimi distribution")
    sampling = (
        "Draw the Husimi law with lf.sample(system, count).current(link). " if system.statistics == "boson" else ""
    )
    require_gaussian(state, "its current distribution", f"{sampling}lf.current_correlation gives the exact variance.")
    if not operator.matrix.any():
        raise ModelError(
            f"link {link!r} has no {'hopping' if operator.is_bond else 'rate'}, so its current is always 0"
        )

    operator = operator if operator.is_bond else operator.in_normal_modes()
    if kind == "husimi":
        up, *down = _husimi_means(state, operator)
        law = (
            laws.exponential_difference(up, *down)
            if operator.is_bond
            else laws.exponentials(operator.husimi_constant, -int(np.sign(operator.rates[0])), np.array(down))
        )
        return laws.HusimiLaw(state, link, law, float(np.square([up, *down]).sum()))
    variance = settled(state, operator.sites, partial(_variance, operator), _WHAT)
    law, outcomes = (_measured_bond if operator.is_bond else _measured_reservoir)(state, operator)
    return laws.MeasuredLaw(state, link, law, max(float(variance), 0.0), outcomes)


def _variance(operator: CurrentOperator, block: Block) -> Array:
    matrix, block = operator.matrix if operator.is_bond else np.diag(operator.rates), operator.seen(block)
    return real(((matrix @ block.vacant) * (matrix @ block.filled).T).sum())


def _drift(operator: CurrentOperator, block: Block) -> Any:
    """The mean current of a bond, in units of |H_ij|."""
    element = block.filled[1, 0] * complex(operator.matrix[0, 1])
    modulus = abs(block.filled[0, 0] * 0 + complex(operator.matrix[0, 1]))  # in the block's own precision
    return 2 * element.real / modulus


def _with_difference(difference: float, product: float, offset: float = 0.0) -> list[float]:
    """u, d ≥ 0 with u − d = difference and u·d + offset·min(u, d) = product."""
    linear, product = offset + abs(difference), max(product, 0.0)
    lesser = 2 * product / (linear + math.hypot(linear, 2 * math.sqrt(product)))
    return [lesser + max(difference, 0.0), lesser + max(-difference, 0.0)]


def _husimi_means(state: State, operator: CurrentOperator) -> Array:
    """The symbol is one exponential number less some others. Their means are the eigenvalues of matrix × (ρ + 1)."""

    def of_bond(block: Block) -> Array:
        means = _with_difference(*real([_drift(operator, block), determinant(block.vacant)]))
        return abs(operator.matrix[0, 1]) * np.array(means)

    def of_reservoir(block: Block) -> Array:
        return np.append(0.0, weighted_eigenvalues(abs(operator.rates), operator.seen(block).vacant))

    return settled(state, operator.sites, of_bond if operator.is_bond else of_reservoir, _WHAT)


def _measured_bond(state: State, operator: CurrentOperator) -> tuple[Any, laws.Lattice | laws.Table]:
    """The current is |H_ij| times the number of particles in the forward mode of the bond, less the backward one."""
    quantum, sign = float(abs(operator.matrix[0, 1])), network_of(state.system).exchange_sign

    def parameters(block: Block) -> Array:
        filled, vacant, drift = block.filled, block.vacant, _drift(operator, block)
        either = filled[0, 0] * vacant[1, 1] + filled[1, 1] * vacant[0, 0] - 2 * sign * filled[0, 1] * filled[1, 0]
        backward, forward = real([either - drift, either + drift]) / 2
        if sign < 0:
            return np.array([backward, real(determinant(filled) + determinant(vacant)), forward])
        return np.array(_with_difference(float(real(drift)), min(forward, backward), 1.0))

    values = settled(state, operator.sites, parameters, _WHAT).clip(0)
    if sign < 0:
        return laws.listed(values), laws.Table(quantum * np.arange(-1.0, 2.0), 1e-9 * quantum)
    return laws.geometric_difference(*values), laws.Lattice(0.0, quantum)


def _patterns(block: Block) -> Array:
    """The probability of each pattern of empty and occupied fermion sites."""
    patterns = itertools.product((False, True), repeat=len(block.filled))
    return real([determinant(np.where(pattern, block.filled, block.vacant)) for pattern in patterns])


def _numbers(block: Block) -> Array:
    """The probability of each number of fermions. The block's eigenmodes are occupied independently."""
    filled, vacant = (weighted_eigenvalues(np.ones(len(each), int), each) for each in block[:2])
    return reduce(np.convolve, np.column_stack([vacant[::-1], filled]))


def _measured_reservoir(state: State, operator: CurrentOperator) -> tuple[Any, laws.Lattice | laws.Table]:
    rates, sign = operator.rates, network_of(state.system).exchange_sign
    if len(rates) == 1 and sign > 0:
        population = max(float(settled(state, operator.sites, lambda b: real(operator.seen(b).filled[0, 0]), _WHAT)), 0)
        up, down = (0.0, population) if rates[0] > 0 else (population, 0.0)
        return laws.geometric_difference(up, down), laws.Lattice(operator.constant, abs(float(rates[0])))
    if len(rates) <= _MOST_PATTERNED and sign < 0:
        patterns = settled(state, operator.sites, lambda block: _patterns(operator.seen(block)), _WHAT)
        steps, joint = rates, patterns.clip(0).reshape((2,) * len(rates))
    elif sign < 0 and not np.ptp(rates) and state.system.size <= _MOST_SITES_TO_SETTLE:
        steps, joint = (
            rates[:1],
            settled(state, operator.sites, lambda block: _numbers(operator.seen(block)), _WHAT).clip(0),
        )
    else:
        steps, groups = np.unique(rates, return_inverse=True)
        joint = _counts(operator.seen(block_of(state.spdm(operator.sites), sign)).filled, groups, sign)
    values = operator.constant - steps @ np.indices(joint.shape).reshape(joint.ndim, -1)
    order, slack = np.argsort(values), 1e-9 * abs(steps).min() + 1e-15 * np.abs(values).max()
    firsts = np.flatnonzero(np.diff(values[order], prepend=-np.inf) > slack)
    return laws.listed(np.add.reduceat(joint.ravel()[order], firsts)), laws.Table(values[order][firsts], slack)


def _counts(spdm: Array, groups: Array, sign: int) -> Array:
    """The joint law of the numbers of particles in these groups of sites, with an axis for each group."""
    occupations = [np.linalg.eigvalsh(spdm[np.ix_(*[groups == group] * 2)]).clip(0) for group in np.unique(groups)]
    shape = [_count_limit(each, sign) for each in occupations]
    if math.prod(shape) * (1 if len(shape) == 1 else len(groups)) > _MOST_OUTCOMES:
        raise TooLargeError(
            f"This reservoir's measured current has 10^{sum(map(math.log10, shape)):.0f} outcomes, too many to list. "
            "Use kind='husimi', or lf.current_correlation for the variance."
        )
    return _total_count(occupations[0], shape[0], sign) if len(shape) == 1 else _joint_counts(spdm, groups, shape, sign)


def _count_limit(occupations: Array, sign: int) -> int:
    if sign < 0:
        return len(occupations) + 1
    spread = math.sqrt(occupations @ (occupations + 1))
    return 2 + int(occupations.sum() + 8 * spread + _TAIL / math.log1p(1 / max(occupations.max(), 1e-300)))


def _total_count(occupations: Array, size: int, sign: int) -> Array:
    """The eigenmodes of the block are occupied independently."""
    from scipy.signal import lfilter

    probabilities = np.eye(1, size)[0]
    for mean in occupations:
        filter_ = ([1.0], [1 + mean, -mean]) if sign > 0 else ([max(1 - mean, 0.0), mean], [1.0])
        probabilities = lfilter(*filter_, probabilities)
    return probabilities


def _joint_counts(spdm: Array, groups: Array, shape: list[int], sign: int) -> Array:
    """From ⟨Π zᴺ⟩ = det(1 ∓ ρ(z − 1))^∓1, to an absolute 1e-15."""
    generating = np.empty(math.prod(shape), complex)
    for piece in slices(len(generating), 20_000):
        indices = np.array(np.unravel_index(np.arange(piece.start, piece.stop), shape)).T
        offsets = np.expm1(-2j * np.pi * indices / shape)[:, None, groups]
        generating[piece] = np.linalg.det(np.eye(len(spdm)) - sign * spdm * offsets) ** -sign
    return np.fft.ifftn(generating.reshape(shape)).real.clip(0)
