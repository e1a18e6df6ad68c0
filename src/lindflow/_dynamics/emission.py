"""The emission spectrum of a steady state.

With the row g of (ω − A)⁻¹ it is g N g†, where N is the noise that the baths and the dephasing feed in. That is a sum
of positive terms, so far tails keep their digits, and it needs only the state's moments on single sites.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from lindflow._dynamics.effective import Effective
from lindflow._dynamics.emission_methods import Noise, Problem, error_of_square, solved
from lindflow._dynamics.stationary import SHARPEST, local_moments, one_site, steady_network
from lindflow._equation.arithmetic import diagonal_matrix
from lindflow._equation.estimates import UNDERFLOW
from lindflow._equation.state import State, rtol_of
from lindflow._errors import AccuracyError
from lindflow._model import checks
from lindflow._model.network import Network
from lindflow._model.quadratic import spread
from lindflow._model.terms import Term
from lindflow._types import Array, Sparse

_FAR = 60.0  # e-folds by which g has fallen where a long system is cut off


def _noise(state: State, network: Network, effective: Effective, places: Array, accuracy: float) -> Noise:
    """Dephasing multiplies a and a† by opposite phases, so it feeds each with the moments of its own site."""
    from scipy.sparse import block_array, block_diag, vstack

    dephased = np.flatnonzero(effective.dephasing)
    sites, own = np.unique(places[dephased] % network.size, return_inverse=True)
    own = own + len(sites) * (places[dephased] >= network.size)

    def scattered(moments: Array, sign: int) -> Sparse:
        parts = [diagonal_matrix(network.dephasing[sites] * row) for row in moments]
        if len(parts) > 1:
            parts = [block_array([[parts[0], sign * parts[2].conj()], [sign * parts[2], parts[1]]], format="csr")]
        return parts[0][own][:, own]

    values, errors = local_moments(state, network, sites, accuracy)
    fed = np.flatnonzero(effective.fillings)
    rates = effective.rates[fed][:, fed]
    return Noise(
        vstack([effective.rows[fed], spread(None, dephased, effective.size)], format="csr"),
        block_diag([rates, scattered(values, -1)], format="csr"),
        np.append(effective.fillings[fed], np.ones(len(dephased))),
        block_diag([0 * abs(rates), scattered(errors, 1)], format="csr"),
    )


def _neighbourhoods(effective: Effective, site: int) -> Iterator[tuple[Array, float]]:
    """Places to solve on, and a bound on the error of g from leaving out the others.

    Damping on every site makes g fall off exponentially, by the argument of Combes and Thomas.
    """
    if effective.size > 1000:
        matrix = effective.rounded
        mixed = abs(matrix - matrix.conj().T).sum(axis=1) / 2 - np.abs(matrix.diagonal().imag)
        if (margin := float((-matrix.diagonal().imag - mixed).min())) > 0:
            radius = math.ceil(_FAR / math.log1p(margin / effective.norm / 2))
            if len(near := np.flatnonzero(effective.distances(site, radius) <= radius)) < effective.size / 2:
                yield near, 2 * effective.norm / margin**2 * math.exp(-_FAR)
    yield np.flatnonzero(np.isfinite(effective.distances(site))), 0.0


def _spectrum(state: State, network: Network, site: int, omega: Array) -> Array:
    rtol, is_paired = rtol_of(state), Term.PAIRING in network.terms
    whole = Effective.of(network, is_paired)
    for places, cut in _neighbourhoods(whole, site):
        transposed = whole.on(places).transposed()
        for accuracy in (rtol, SHARPEST)[: 1 + (is_paired and network.is_dephased)]:
            noise = _noise(state, network, transposed, places, accuracy)
            if not noise.rates.count_nonzero() and not cut:
                return np.zeros(len(omega))
            with np.errstate(all="ignore"):
                values, errors = solved(Problem(transposed, int(np.searchsorted(places, site)), noise), omega, rtol)
            loudest = 4 * whole.norm * (1 + max(state.populations.max(), np.abs(whole.fillings).max(initial=0.0)))
            if (
                is_right := errors + error_of_square(values, np.array(loudest * cut**2)) <= rtol * values + UNDERFLOW
            ).all():
                return values * (values > UNDERFLOW / 4)
    raise AccuracyError(
        f"The emission spectrum cannot be found to rtol = {rtol:g} at omega = {omega[~is_right][0]:.17g}. Leave out "
        "that frequency, or give lf.steady_state a larger rtol."
    )


def emission_spectrum(state: State, site: int, omega: ArrayLike) -> Array:
    """The spectrum `S(ω) = ∫ dt exp(iωt) (⟨a†_j(0) a_j(t)⟩ − |⟨a_j⟩|²)` of one site in a steady state, over all t.

    It peaks at the energies of the occupied modes, and `∫ S dω / 2π` is the population without its coherent part. A
    loss of rate γ on the site emits `γ S dω / 2π` particles in unit time. Lines of no width are left out: that of the
    pump, and those of dark modes. Each value is accurate relative to itself, to the state's `rtol`.

    Args:
        state: From `steady_state`.
        site: The site j.
        omega: One frequency or an array of any shape. With a pump they are measured from its frequency, as H is.

    Returns:
        Real numbers in the shape of `omega`.

    Raises:
        AccuracyError: If `rtol` cannot be met.

    Examples:
        >>> cavity = lf.System([[5]], {"bath": lf.Reservoir(0, 1, 3)}, dephasing=1)
        >>> lf.emission_spectrum(lf.steady_state(cavity), 0, [4, 5, 6])
        array([3., 6., 3.])
    """
    network = steady_network(state, "emission_spectrum")
    site, frequencies = one_site("site", site, network), checks.numbers("omega", omega)
    found = _spectrum(state, network, site, frequencies.ravel()) if frequencies.size else frequencies
    return found.reshape(frequencies.shape)[()]
