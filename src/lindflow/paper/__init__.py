"""The closed forms for the uniform chain, as plain functions.

From P. S. Muraev, A. R. Kolovsky and D. N. Maksimov, "Quantum transport along a tight-binding chain connected to
Markovian reservoirs". The arguments are those of `lindflow.chain`: `length` is L, `rate` is (γ_L, γ_R), `occupation` is
(n̄_L, n̄_R) and `dephasing` is κ. The signs are the paper's: every current counts from left to right, so I_R flows out
of the chain. Sites and bonds count from 0. The two functions for fermions with dephasing go beyond the paper.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import ModelError
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._types import Array
from lindflow.paper._circuit import Circuit as Circuit

__all__ = [
    "bond_current_pdf",
    "correlations",
    "current",
    "energies",
    "fermion_density_correlations",
    "fermion_noise",
    "left_current_pdf",
    "lifetimes",
    "populations",
    "quantisation_condition",
    "right_current_pdf",
    "spdm",
    "wave_numbers",
]


def _circuit(length: int, J: float, rate: ArrayLike, occupation: ArrayLike, dephasing: float = 0.0) -> Circuit:
    circuit = Circuit(
        checks.integer("length", length, minimum=1),
        checks.number("J", J),
        checks.one_or_each("rate", rate, 2, "end", minimum=0.0).tolist(),
        checks.one_or_each("occupation", occupation, 2, "end", minimum=0.0).tolist(),
        checks.number("dephasing", dephasing, minimum=0.0),
    )
    if 0 in circuit.rate or (circuit.J == 0 and circuit.length > 1):
        raise ModelError(f"the closed forms need J and both rates to be nonzero, got J = {J} and rate = {circuit.rate}")
    return circuit


def current(
    length: int,
    J: float = 1.0,
    rate: ArrayLike = (1.0, 1.0),
    occupation: ArrayLike = (1.0, 0.0),
    dephasing: float = 0.0,
) -> float:
    """The stationary current, `γ_L γ_R J² (n̄_L − n̄_R) / [(γ_L + γ_R)(γ_L γ_R + J²) + 2κ γ_L γ_R (L − 1)]`.

    That formula needs L ≥ 2. A single site carries `γ_L γ_R (n̄_L − n̄_R) / (γ_L + γ_R)`.

    Examples:
        >>> lf.paper.current(4, dephasing=1.0)
        0.1
    """
    return _circuit(length, J, rate, occupation, dephasing).current


def populations(
    length: int,
    J: float = 1.0,
    rate: ArrayLike = (1.0, 1.0),
    occupation: ArrayLike = (1.0, 0.0),
    dephasing: float = 0.0,
) -> Array:
    """The stationary populations, shape (L,): linear in the bulk, with a step at each end.

    Examples:
        >>> lf.paper.populations(4, dephasing=1.0)
        array([0.9, 0.6, 0.4, 0.1])
    """
    return _circuit(length, J, rate, occupation, dephasing).populations()


def spdm(
    length: int,
    J: float = 1.0,
    rate: ArrayLike = (1.0, 1.0),
    occupation: ArrayLike = (1.0, 0.0),
    dephasing: float = 0.0,
) -> Array:
    """The stationary SPDM, shape (L, L). It is tridiagonal, with `ρ[j+1, j] = i I / J`."""
    circuit = _circuit(length, J, rate, occupation, dephasing)
    require_memory(16 * length**2, f"An SPDM of {length:,} sites")
    matrix = np.diag(circuit.populations() + 0j)
    for site in range(length - 1):
        matrix[site + 1, site] = 1j * circuit.current / circuit.J
        matrix[site, site + 1] = -matrix[site + 1, site]
    return matrix


def _reservoir_pdf(inflow: Array, circuit: Circuit, end: int) -> Array:
    rate = circuit.rate[end]
    width = rate * (circuit.populations()[-end] + 1)
    below_cutoff = rate * (circuit.occupation[end] + 1) - inflow
    return np.where(below_cutoff >= 0, np.exp(-np.abs(below_cutoff) / width) / width, 0.0)[()]


def left_current_pdf(
    value: ArrayLike, length: int, J: float = 1.0, rate: ArrayLike = (1.0, 1.0), occupation: ArrayLike = (1.0, 0.0)
) -> Array:
    """The density of the Husimi symbol of I_L without dephasing: exponential, and cut off above `γ_L (n̄_L + 1)`."""
    return _reservoir_pdf(checks.numbers("value", value), _circuit(length, J, rate, occupation), 0)


def right_current_pdf(
    value: ArrayLike, length: int, J: float = 1.0, rate: ArrayLike = (1.0, 1.0), occupation: ArrayLike = (1.0, 0.0)
) -> Array:
    """The same for the outgoing current I_R: exponential, and cut off below `−γ_R (n̄_R + 1)`."""
    return _reservoir_pdf(-checks.numbers("value", value), _circuit(length, J, rate, occupation), 1)


def bond_current_pdf(
    value: ArrayLike,
    bond: int,
    length: int,
    J: float = 1.0,
    rate: ArrayLike = (1.0, 1.0),
    occupation: ArrayLike = (1.0, 0.0),
) -> Array:
    """The same for the current from site `bond` to the next: an asymmetric Laplace law."""
    circuit, values = _circuit(length, J, rate, occupation), checks.numbers("value", value)
    if checks.integer("bond", bond, minimum=0) > length - 2:
        raise ModelError(f"bond must be below {length - 1}, got {bond}")
    width = abs(circuit.J) * np.sqrt(np.prod(circuit.populations()[bond : bond + 2] + 1))
    return np.exp(-2 * np.abs(values) / (width + np.sign(values) * circuit.current)) / width


def correlations(
    length: int, J: float = 1.0, rate: ArrayLike = (1.0, 1.0), occupation: ArrayLike = (1.0, 0.0)
) -> Array:
    """The symmetrised products ⟨I I'⟩ of bosons without dephasing, shape (L + 1, L + 1).

    Rows and columns run over I_L, the L − 1 bonds, and I_R.
    """
    circuit = _circuit(checks.integer("length", length, minimum=2), J, rate, occupation)
    require_memory(32 * length**2, f"The correlations of {length:,} sites")
    n, mean, rates = circuit.populations(), circuit.current, np.array(circuit.rate)
    ends = n[[0, -1]]
    at_ends = rates**2 * ends * (ends + 1)
    on_bonds = mean**2 / 2 + circuit.J**2 / 4 * (n[:-1] + n[1:] + 2 * n[:-1] * n[1:])
    adjacent = np.full(length, mean**2 / 2)
    adjacent[[0, -1]] = mean * rates * (ends + 0.5) * [-1, 1]
    covariance = np.diag([at_ends[0], *on_bonds, at_ends[1]]) + np.diag(adjacent, 1) + np.diag(adjacent, -1)
    if length == 2:  # only then are the two contacts neighbours
        covariance[0, 2] = covariance[2, 0] = -rates.prod() * (mean / circuit.J) ** 2
    return mean**2 + covariance


def _fermion_circuit(length: int, J: float, rate: ArrayLike, occupation: ArrayLike, dephasing: float) -> Circuit:
    circuit = _circuit(length, J, rate, occupation, dephasing)
    if max(circuit.occupation) > 1:
        raise ModelError(f"occupation must be at most 1 for fermions, got {max(circuit.occupation)}")
    return circuit


def fermion_noise(
    length: int,
    J: float = 1.0,
    rate: ArrayLike = (1.0, 1.0),
    occupation: ArrayLike = (1.0, 0.0),
    dephasing: float = 0.0,
) -> float:
    """The zero-frequency noise c2 of fermions, with any dephasing. It is the same at both ends.

    The manual's page on the paper's open questions has the formula.

    Examples:
        >>> lf.paper.fermion_noise(4, dephasing=1.0)
        0.0385
    """
    from lindflow.paper._fermions import FermionChain

    return float(FermionChain(_fermion_circuit(length, J, rate, occupation, dephasing)).cumulants()[1])


def fermion_density_correlations(
    length: int,
    J: float = 1.0,
    rate: ArrayLike = (1.0, 1.0),
    occupation: ArrayLike = (1.0, 0.0),
    dephasing: float = 0.0,
) -> Array:
    """`⟨n_i n_j⟩ − ⟨n_i⟩⟨n_j⟩` of fermions, with any dephasing, shape (L, L).

    Off the diagonal it is negative, and with dephasing it reaches across the whole chain.

    Examples:
        >>> lf.paper.fermion_density_correlations(4, dephasing=1.0)[0]
        array([ 0.09  , -0.0275, -0.01  , -0.0025])
    """
    circuit = _fermion_circuit(length, J, rate, occupation, dephasing)
    require_memory(32 * length**2, f"The correlations of {length:,} sites")
    holes = circuit._replace(occupation=[1 - each for each in circuit.occupation])
    variances = np.diag(circuit.populations() * holes.populations())
    if length == 1:
        return variances
    bonds, step = np.arange(length), 2 * circuit.dephasing / circuit.J**2
    to_left, to_right = circuit.to_reservoir(0, bonds), circuit.to_reservoir(1, bonds[::-1])
    shorter = circuit._replace(dephasing=0.0).resistance + (length - 2) * step  # R − r, without the subtraction
    upper = np.triu(np.outer(to_left * (step / shorter), to_right), 1)
    upper[bonds[:-1], bonds[1:]] += circuit.resistance / shorter / circuit.J**2
    return variances - circuit.current**2 * (upper + upper.T)


def _expansion(length: int, J: float, rate: float) -> tuple[Array, float]:
    """The wave numbers of the closed chain, and the small parameter γ/J."""
    circuit = _circuit(length, J, checks.number("rate", rate, minimum=0.0) or 1.0, 0.0)
    require_memory(100 * length, f"The spectrum of {length:,} sites")
    if circuit.J == 0:
        raise ModelError("J must not be zero, since the expansion is in γ/J")
    return np.pi * np.arange(1, length + 1) / (length + 1), rate / circuit.J


def quantisation_condition(k: ArrayLike, length: int, J: float = 1.0, rate: float = 1.0) -> Array:
    """`sin k(L+1) − 2i(γ/J) sin kL − (γ/J)² sin k(L−1)`, for equal rates and no dephasing.

    It vanishes at the complex wave numbers of the modes, whose energies are `−J cos k`.
    """
    ratio, k = _expansion(length, J, rate)[1], checks.numbers("k", k, allow_complex=True)
    return np.sin(k * (length + 1)) - 2j * ratio * np.sin(k * length) - ratio**2 * np.sin(k * (length - 1))


def wave_numbers(length: int, J: float = 1.0, rate: float = 1.0) -> Array:
    """The roots of the quantisation condition to second order in γ/J, shape (L,)."""
    k, ratio = _expansion(length, J, rate)
    return k - 2j * ratio * np.sin(k) / (length + 1) + ratio**2 * (length - 1) / (length + 1) ** 2 * np.sin(2 * k)


def energies(length: int, J: float = 1.0, rate: float = 1.0) -> Array:
    """The eigenvalues of H_eff to second order in γ/J, shape (L,)."""
    k, ratio = _expansion(length, J, rate)
    weight = 2 * ratio * np.sin(k) ** 2 / (length + 1)
    return J * (-np.cos(k) - 1j * weight + ratio * weight * (length - 2) / (length + 1) * np.cos(k))


def lifetimes(length: int, J: float = 1.0, rate: float = 1.0) -> Array:
    """`1/Γ_p` to first order in γ, shape (L,). The longest, about `(L + 1)³ / (4π²γ)`, are the first and the last."""
    with np.errstate(divide="ignore"):
        return 1 / np.abs(2 * energies(length, J, rate).imag)
