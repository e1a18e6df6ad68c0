"""The equation itself, in each form that a solver needs: as matrices, applied to a state, and as its adjoint."""

from dataclasses import replace

import numpy as np

from lindflow._kernels.dense.products import product
from lindflow._kernels.warmth import worth_compiling
from lindflow._model.network import Network
from lindflow._types import Array, Sparse


def effective_hamiltonian(network: Network, uniform_damping: float = 0.0) -> Array:
    """Dense H_eff, measured from the network's centre and with a uniform part of the damping left out."""
    matrix, damping = network.dense().astype(complex), network.rates + (network.dephasing - uniform_damping)
    np.fill_diagonal(matrix, network.onsite - network.centre - 0.5j * damping)
    return matrix


def sparse_generator(network: Network) -> Sparse:
    """−𝓛 as a real matrix on the L² numbers of a packed Hermitian ρ."""
    from lindflow._kernels.stepping.superoperator import real_superoperator

    decay = (network.damping[:, None] + network.damping) / 2
    np.fill_diagonal(decay, network.rates)
    return real_superoperator(network.dense(), decay)


def adjoint(network: Network) -> Network:
    """The network with every magnetic field reversed. Its 𝓛 is this one's adjoint, on transposed matrices.

    With pairing that holds for the blocks [[ρ, s M], [s M†, s ρᵀ]], and Δ becomes −Δ†.
    """
    if network.collectives or network.pairing is not None:
        baths = tuple(
            bath._replace(modes=None if bath.modes is None else bath.modes.conj(), rates=bath.rates.conj())
            for bath in network.collectives
        )
        pairing = None if network.pairing is None else -network.exchange_sign * network.pairing.conj()
        network = replace(network, collectives=baths, pairing=pairing)
    return replace(network, source=network.matrix.conj()) if np.iscomplexobj(network.matrix) else network


def plain_derivative(network: Network, spdm: Array) -> Array:
    """−𝓛ρ, in double precision."""
    half = product(network.hopping(), spdm)
    half *= -1j
    flows = half.diagonal().real.copy()
    half += (-1j * (network.onsite - network.centre) - network.damping / 2)[:, None] * spdm
    np.fill_diagonal(half, flows - network.rates / 2 * spdm.diagonal().real)
    half += half.conj().T
    return half


def exact_derivative(
    network: Network, high: Array, low: Array | None = None, occupations: Array | None = None, source: Sparse = None
) -> Array:
    """dρ/dt at high + low, for baths with these occupations (two rows that add up), or empty ones.

    `source` is a further Hermitian one, in COO form.
    """
    from lindflow._kernels.precision.residual import exact_residual, half_rows

    sites, rates = network.contacts.sites, network.contacts.rates
    baths = (sites, rates, np.zeros((2, len(sites))) if occupations is None else occupations)
    low = np.zeros_like(high) if low is None else np.ascontiguousarray(low)
    if not worth_compiling(0.02 + 2e-5 * network.size**2, half_rows):
        return _wide_derivative(network, high, low, baths[2], source)
    return exact_residual(network.sparse, baths, network.dephasing, np.ascontiguousarray(high), low, source)


def _wide_derivative(network: Network, high: Array, low: Array, occupations: Array, source: Sparse) -> Array:
    import flint

    from lindflow._equation.unrounded import wide_effective_hamiltonian
    from lindflow._kernels.precision.integer_algebra import precision
    from lindflow._kernels.precision.multiprecision import widened

    with precision(128):
        spdm = flint.acb_mat(high.tolist()) + flint.acb_mat(low.tolist())
        half = flint.acb_mat(wide_effective_hamiltonian(network).tolist()) * spdm * flint.acb(-1j)
        derivative = half + half.conjugate().transpose()
        if source is not None:
            derivative += flint.acb_mat(source.toarray().tolist())
        for site, rate in enumerate(network.dephasing.tolist()):
            derivative[site, site] += rate * spdm[site, site]
        for site, feed in zip(network.contacts.sites.tolist(), widened(occupations).sum(0) * network.contacts.rates):
            derivative[site, site] += feed
        return np.array([complex(entry) for entry in derivative.entries()]).reshape(high.shape)
