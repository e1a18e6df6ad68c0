"""Rate equations for the populations alone. They are cheap to solve, and close enough to precondition the true ones."""

from collections.abc import Callable

import numpy as np

from lindflow._kernels.blas import blas_threads
from lindflow._kernels.dense.drift import FLIGHTS
from lindflow._kernels.dense.lyapunov import Lyapunov
from lindflow._kernels.dense.products import abs2
from lindflow._model.network import Network
from lindflow._types import EPS, Array, Matrix

_MOST_FLIGHTS = 1e8  # beyond this a bottleneck may be crossed by the rounding of single precision alone


def hopping_rates(hopping: Array, detuning: Array, width: Array) -> Array:
    """The golden-rule rate across a bond whose coherence decays at the rate `width`."""
    return 2 * abs2(hopping) * width / (width**2 + detuning**2)


def rate_equation_solver(rates: Matrix, losses: Array) -> Callable[[Array], Array]:
    """Solves (Laplacian of `rates` + diag(losses)) x = b."""
    import scipy.linalg
    import scipy.sparse.linalg

    diagonal = (rates.sum(axis=1) + losses) * (1 + 16 * EPS)  # never singular, however weak a link is
    if isinstance(rates, np.ndarray):
        np.fill_diagonal(np.negative(rates, out=rates), diagonal)
        with blas_threads(1):  # SciPy's threads would fight NumPy's, which keep spinning between products
            factors = scipy.linalg.lu_factor(rates.T, overwrite_a=True, check_finite=False)
        return lambda source: scipy.linalg.lu_solve(factors, source, trans=1, check_finite=False)
    return scipy.sparse.linalg.splu((scipy.sparse.diags_array(diagonal) - rates).tocsc()).solve


def classical_solver(network: Network, losses: Array) -> Callable[[Array], Array]:
    import scipy.sparse

    half = np.maximum(network.damping, network.dephasing.mean()) / 2
    if network.is_dense:
        rates = hopping_rates(network.dense(), network.onsite[:, None] - network.onsite, half[:, None] + half)
        np.fill_diagonal(rates, 0.0)
        return rate_equation_solver(rates, losses)
    i, j, hopping = network.bonds
    values = hopping_rates(hopping, network.onsite[i] - network.onsite[j], half[i] + half[j])
    upper = scipy.sparse.coo_array((values, (i, j)), shape=(network.size,) * 2)
    return rate_equation_solver(upper + upper.T, losses)


def flight_solver(network: Network, lyapunov: Lyapunov, dephased: Array) -> Callable[[Array], Array] | None:
    """Solves n − P(κ n) = b on the dephased sites roughly, with P sampled from flights of a few typical lengths.

    Unlike the classical equation, this knows of ballistic motion and of localisation. None if it cannot be trusted.
    """
    mean, dephasing = float(network.dephasing.mean()), network.dephasing[dephased]
    jumps = np.zeros((len(dephased),) * 2)
    for flight in FLIGHTS:
        if (transfer := lyapunov.transfer(flight / mean, dephased)) is None:
            return None
        jumps += transfer * np.float32(np.exp(flight * (1 - network.dephasing.min() / mean)))
    jumps *= dephasing / (mean * len(FLIGHTS))
    np.fill_diagonal(jumps, 0.0)
    solve = rate_equation_solver(jumps, np.maximum(lyapunov.populations(network.rates)[dephased], 0.0))
    flights = solve(np.ones(len(dephased)))
    return solve if flights.min() > 0 and flights.max() < _MOST_FLIGHTS else None
