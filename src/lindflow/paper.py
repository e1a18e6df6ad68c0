"""The closed forms for the uniform chain, as plain functions.

From P. S. Muraev, A. R. Kolovsky and D. N. Maksimov, "Quantum transport along a tight-binding chain connected to
Markovian reservoirs". The arguments are those of `lindflow.chain`: `length` is L, `rate` is (γ_L, γ_R), `occupation` is
(n̄_L, n̄_R) and `dephasing` is κ. The signs are the paper's: every current counts from left to right, so I_R flows out
of the chain. Sites and bonds count from 0.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import ModelError
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._types import Array

__all__ = ["current", "populations", "spdm"]


class _Circuit(NamedTuple):
    """The chain as resistors in series. Written so, the paper's formulas need no subtraction."""

    length: int
    J: float
    rate: list[float]
    occupation: list[float]
    dephasing: float

    def to_reservoir(self, end: int, bonds: Array | int) -> Array:
        """The resistance between a reservoir and the site that many bonds away from it."""
        near, far = self.rate[end], self.rate[1 - end]
        if self.length == 1:
            return 1 / near + 0.0 * np.asarray(bonds)
        broadening = 2 * self.dephasing * bonds + near * (bonds > 0) + far * (bonds == self.length - 1)
        return np.asarray(1 / near + broadening / self.J / self.J)

    @property
    def resistance(self) -> float:
        return float(self.to_reservoir(0, self.length - 1)) + 1 / self.rate[1]

    @property
    def current(self) -> float:
        return (self.occupation[0] - self.occupation[1]) / self.resistance

    def populations(self) -> Array:
        require_memory(48 * self.length, f"A profile of {self.length:,} sites")
        emptier = int(self.occupation[1] < self.occupation[0])
        bonds = np.arange(self.length)[:: -1 if emptier else 1]
        return self.occupation[emptier] + abs(self.current) * self.to_reservoir(emptier, bonds)


def _circuit(length: int, J: float, rate: ArrayLike, occupation: ArrayLike, dephasing: float = 0.0) -> _Circuit:
    circuit = _Circuit(
        checks.integer("length", length, minimum=1),
        checks.number("J", J),
        checks.one_or_each("rate", rate, 2, "end", minimum=0.0).tolist(),
        checks.one_or_each("occupation", occupation, 2, "end", minimum=0.0).tolist(),
        checks.number("dephasing", dephasing, minimum=0.0),
    )
    if 0 in circuit.rate or (circuit.J == 0 and circuit.length > 1):
        raise ModelError(f"the closed forms need J and both rates to be nonzero, got J = {J} and rate = {rate}")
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
