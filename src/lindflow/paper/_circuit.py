"""The uniform chain between two reservoirs, reduced to the five things that its closed forms depend on."""

from typing import NamedTuple

import numpy as np

from lindflow._limits import require_memory
from lindflow._model.network import Network
from lindflow._types import Array


class Circuit(NamedTuple):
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


def circuit_of(network: Network) -> Circuit | None:
    """None unless hopping, energy and dephasing are uniform, with one bath on each end. Its left is the chain's."""
    chain, contacts = network.chain, network.contacts
    if chain is None or sorted(chain.position[contacts.sites].tolist()) != [0, network.size - 1]:
        return None
    if any(np.count_nonzero(each != each[:1]) for each in (chain.onsite, network.dephasing, np.abs(chain.hopping))):
        return None
    ends = np.argsort(chain.position[contacts.sites], kind="stable")
    J = 2 * abs(complex(chain.hopping[0])) if network.size > 1 else 1.0
    rates, occupations = contacts.rates[ends].tolist(), contacts.occupations[ends].tolist()
    return Circuit(network.size, J, rates, occupations, float(network.dephasing[0])) if J else None
