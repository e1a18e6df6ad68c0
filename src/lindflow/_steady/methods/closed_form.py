"""The paper's closed form for a uniform chain between two reservoirs, O(L)."""

import numpy as np

from lindflow._equation.estimates import Declined, Estimate
from lindflow._model.terms import Term
from lindflow._steady.solution import Problem, Solution
from lindflow._types import EPS, Array
from lindflow.paper import Circuit

TREATS = frozenset({Term.RESERVOIRS, Term.DEPHASING})
NEEDS = "a chain with uniform hopping, on-site energy and dephasing, and one reservoir on each end"
_ROUNDING = 8 * EPS


def cost(problem: Problem) -> float | None:
    network = problem.network
    chain = network.chain
    if chain is None or sorted(chain.position[network.contacts.sites].tolist()) != [0, network.size - 1]:
        return None
    profiles = (chain.onsite, network.dephasing, np.abs(chain.hopping))
    return None if any(np.count_nonzero(values != values[:1]) for values in profiles) else 0.0


def memory(problem: Problem) -> float:
    return 48.0 * problem.network.size


class ClosedForm(Solution):
    def __init__(self, problem: Problem) -> None:
        network = problem.network
        chain, contacts = network.chain, network.contacts
        assert chain is not None
        ends = np.argsort(chain.position[contacts.sites], kind="stable")
        circuit = Circuit(
            network.size,
            2 * abs(complex(chain.hopping[0])) if network.size > 1 else 1.0,
            contacts.rates[ends].tolist(),
            contacts.occupations[ends].tolist(),
            float(network.dephasing[0]),
        )
        if not 1e-290 < circuit.resistance < 1e290:
            raise Declined("the resistance is outside the range of doubles")
        self._chain, self._current, self.circuit, self.ends = chain, circuit.current, circuit, ends
        error = _ROUNDING * abs(self._current)
        inflows = np.array([[self._current, error], [-self._current, error]])
        super().__init__(network, circuit.populations()[chain.position], _ROUNDING, inflows[ends])

    def coherence(self, i: int, j: int) -> tuple[Estimate, Estimate]:
        return Estimate(0.0, 0.0), self.bond_current(i, j).times(0.5)

    def block(self, sites: Array) -> Array:
        places = self._chain.position[sites]
        order = np.argsort(places)
        adjacent = np.flatnonzero(np.diff(places[order]) == 1)
        rows, columns = order[adjacent], order[adjacent + 1]
        matrix = np.zeros((len(sites), len(sites)), complex)
        matrix[rows, columns] = 0.5j * self._current / self._chain.hopping[places[rows]].conj()
        matrix[columns, rows] = matrix[rows, columns].conj()
        return matrix


solve = ClosedForm
