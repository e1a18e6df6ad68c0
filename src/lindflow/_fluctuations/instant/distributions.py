"""The distribution of a current at one instant, in a Gaussian state."""

import math
from typing import Any

import numpy as np

from lindflow._equation.state import State, require_state
from lindflow._errors import ModelError, TooLargeError
from lindflow._fluctuations.instant import laws
from lindflow._fluctuations.instant.currents import CurrentOperator, current_operator, mean_current
from lindflow._fluctuations.instant.holes import holes_if_fuller
from lindflow._fluctuations.requirements import require_bosons, require_gaussian
from lindflow._kernels.threads import slices
from lindflow._model import checks
from lindflow._model.support import supported
from lindflow._model.system import network_of
from lindflow._types import Array, Link

_MOST_OUTCOMES = 20_000_000
_TAIL = 40  # e-folds at which a table of boson counts ends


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

    Raises:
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

    spdm, mean, sign = state.spdm(operator.sites), mean_current(state, link), network_of(system).exchange_sign
    if holes := holes_if_fuller(state, operator.sites):
        mirrored = current_operator(holes.system, link)
        operator = mirrored._replace(constant=-mirrored.constant, matrix=-mirrored.matrix)
        spdm = holes.spdm(operator.sites)
    identity = np.eye(len(spdm))
    if kind == "husimi":
        weighted = operator.matrix @ (spdm + identity)
        return laws.HusimiLaw(
            link, _husimi(operator, spdm + identity, mean), mean, float(np.trace(weighted @ weighted).real)
        )
    variance = float(np.trace(operator.matrix @ (identity + sign * spdm) @ operator.matrix @ spdm).real)
    law, outcomes = (
        _measured_bond(operator, spdm, mean, sign) if operator.is_bond else _measured_reservoir(operator, spdm, sign)
    )
    return laws.MeasuredLaw(link, law, mean, max(variance, 0.0), outcomes)


def _husimi(operator: CurrentOperator, covariance: Array, mean: float) -> Any:
    """The symbol is a sum of independent exponentials, whose means are the eigenvalues of matrix × covariance."""
    from scipy import stats

    if not operator.is_bond:
        roots = np.sqrt(-operator.matrix.diagonal())
        return laws.minus_exponentials(
            operator.husimi_constant, np.linalg.eigvalsh(roots[:, None] * covariance * roots)
        )
    scale = abs(operator.matrix[0, 1]) * math.sqrt(np.linalg.det(covariance).real)
    return stats.laplace_asymmetric(math.exp(-math.asinh(mean / (2 * scale))), scale=scale)


def _measured_bond(
    operator: CurrentOperator, spdm: Array, mean: float, sign: int
) -> tuple[Any, laws.Lattice | laws.Table]:
    """The current is |H_ij| times the number of particles in the forward mode of the bond, less the backward one."""
    quantum = float(abs(operator.matrix[0, 1]))
    drift = mean / quantum
    forward, backward = (
        max(0.0, (spdm.trace().real + way * drift) / 2 + sign * np.linalg.det(spdm).real) for way in (1, -1)
    )
    if sign < 0:
        probabilities = np.array([backward, max(0.0, 1 - forward - backward), forward])
        return laws.listed(probabilities), laws.Table(quantum * np.arange(-1.0, 2.0), 1e-9 * quantum)
    linear, constant = 1 + abs(drift), min(forward, backward)
    lesser = 2 * constant / (linear + math.sqrt(linear**2 + 4 * constant))
    return laws.geometric_difference(lesser + max(drift, 0.0), lesser + max(-drift, 0.0)), laws.Lattice(0.0, quantum)


def _measured_reservoir(operator: CurrentOperator, spdm: Array, sign: int) -> tuple[Any, laws.Lattice | laws.Table]:
    rates = -operator.matrix.diagonal()
    if len(rates) == 1 and sign > 0:
        return laws.geometric_difference(0.0, float(spdm[0, 0].real)), laws.Lattice(operator.constant, float(rates[0]))
    distinct, groups = np.unique(rates, return_inverse=True)
    occupations = [np.linalg.eigvalsh(spdm[np.ix_(*[groups == group] * 2)]).clip(0) for group in range(len(distinct))]
    shape = [_count_limit(each, sign) for each in occupations]
    if math.prod(shape) * (1 if len(shape) == 1 else len(rates)) > _MOST_OUTCOMES:
        raise TooLargeError(
            f"This reservoir's measured current has 10^{sum(map(math.log10, shape)):.0f} outcomes, too many to list. "
            "Use kind='husimi', or lf.current_correlation for the variance."
        )
    joint = (
        _total_count(occupations[0], shape[0], sign) if len(shape) == 1 else _joint_counts(spdm, groups, shape, sign)
    )
    values = operator.constant - distinct @ np.indices(shape).reshape(len(shape), -1)
    order, slack = np.argsort(values), 1e-9 * np.abs(distinct).min() + 1e-15 * np.abs(values).max()
    firsts = np.flatnonzero(np.diff(values[order], prepend=-np.inf) > slack)
    return laws.listed(np.add.reduceat(joint.ravel()[order], firsts)), laws.Table(values[order][firsts], slack)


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
    """The joint law of the counts in each group of sites, from ⟨Π zᴺ⟩ = det(1 ∓ ρ(z − 1))^∓1, to an absolute 1e-15."""
    generating = np.empty(math.prod(shape), complex)
    for piece in slices(len(generating), 20_000):
        indices = np.array(np.unravel_index(np.arange(piece.start, piece.stop), shape)).T
        offsets = np.expm1(-2j * np.pi * indices / shape)[:, None, groups]
        generating[piece] = np.linalg.det(np.eye(len(spdm)) - sign * spdm * offsets) ** -sign
    return np.fft.ifftn(generating.reshape(shape)).real.clip(0)
