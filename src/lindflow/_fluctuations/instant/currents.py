"""A link's current as an operator."""

from typing import NamedTuple

import numpy as np

from lindflow._equation.state import State
from lindflow._model.links import Bond, located
from lindflow._model.system import System, network_of
from lindflow._types import Array, Link


class CurrentOperator(NamedTuple):
    """constant + Σ matrix[k, l] a†_k a_l, where k and l run over `sites`."""

    constant: float
    sites: Array
    matrix: Array
    is_bond: bool

    def on(self, sites: Array) -> Array:
        """The matrix on a larger, rising list of sites."""
        places = np.searchsorted(sites, self.sites)
        matrix = np.zeros((len(sites), len(sites)), complex)
        matrix[np.ix_(places, places)] = self.matrix
        return matrix

    @property
    def husimi_constant(self) -> float:
        """The constant of the Husimi symbol, in which a†a stands as |a|² − 1."""
        return self.constant - float(self.matrix.trace().real)


def current_operator(system: System, link: Link) -> CurrentOperator:
    network = network_of(system)
    where = located(network, link)
    if isinstance(where, Bond):
        forwards = -1j * network.element(where.end, where.start)
        return CurrentOperator(0.0, np.array(where), np.array([[0, forwards.conjugate()], [forwards, 0]]), True)
    sites, rates, occupations, _ = (column[where] for column in network.contacts)
    return CurrentOperator(float(rates @ occupations), sites, np.diag(-rates), False)


def mean_current(state: State, link: Link) -> float:
    """Beside its fluctuations, a current that is too small for `rtol` is as good as exact."""
    return state.current(link, atol=1e300)
