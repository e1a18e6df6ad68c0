"""A link's current as an operator."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from lindflow._equation.state import State
from lindflow._errors import ModelError
from lindflow._fluctuations.instant.blocks import Block
from lindflow._limits import require_memory
from lindflow._model.couplings import AttachedLead, Collective
from lindflow._model.links import Bond, located
from lindflow._model.network import Network
from lindflow._model.quadratic import spread
from lindflow._model.system import System, network_of
from lindflow._model.terms import Term
from lindflow._types import EPS, Array, Link


class CurrentOperator(NamedTuple):
    """constant + Σ matrix_kl c†_k c_l + (Σ force_j a†_j + ½ Σ pairs_ij a†_i a†_j + h.c.), for i and j in `sites`.

    The c_k are the rows of `modes` on those sites, or the sites themselves. Their product with the matrix is left to
    the arithmetic of a block, since its rounding would show in a mode that is nearly empty.
    """

    constant: float
    sites: Array
    matrix: Array
    is_bond: bool = False
    modes: Array | None = None
    force: Array | None = None
    pairs: Array | None = None

    def on(self, sites: Array, dtype: DTypeLike = complex) -> Array:
        """The matrix of a†_i a_j on a larger, rising list of sites."""
        matrix = self.matrix
        if self.modes is not None:
            matrix = self.modes.conj().T @ (_like(dtype, matrix) @ self.modes)
        return _placed(matrix, self.sites, sites, dtype)

    def doubled(self, sites: Array, sign: int, dtype: DTypeLike) -> tuple[Array, Array]:
        """Q and w in ½ ψ† Q ψ + ψ† w, for ψ = (a, a†) on those sites."""
        matrix, force = self.on(sites, dtype), np.zeros(len(sites), complex)
        pairs = 0 * matrix if self.pairs is None else _placed(self.pairs, self.sites, sites, dtype)
        force[np.searchsorted(sites, self.sites)] = 0 if self.force is None else self.force
        return np.block([[matrix, pairs], [pairs.conj().T, matrix.T * sign]]), np.append(force, force.conj())

    def in_normal_modes(self) -> "CurrentOperator":
        """A reservoir's, with orthogonal modes and a diagonal matrix."""
        if self.modes is None and np.count_nonzero(self.matrix) == np.count_nonzero(self.matrix.diagonal()):
            return self
        overlaps = None if self.modes is None else self.modes @ self.modes.conj().T
        if overlaps is not None and np.count_nonzero(overlaps) == len(overlaps):
            return self
        values, vectors = np.linalg.eigh(self.on(np.sort(self.sites)))
        rounding = 4 * len(values) * EPS * abs(values).max()
        firsts = np.diff(values, prepend=-np.inf) > rounding
        values = values[firsts][np.cumsum(firsts) - 1]  # those that differ by rounding count the same
        kept = values * np.sign(values.sum()) > rounding
        return self._replace(sites=np.sort(self.sites), matrix=np.diag(values[kept]), modes=vectors.conj().T[kept])

    @property
    def rates(self) -> Array:
        """Of the normalised modes, after `in_normal_modes`. They are negative for a gain."""
        return -self.matrix.diagonal().real * (1 if self.modes is None else (abs(self.modes) ** 2).sum(axis=1))

    def seen(self, block: Block) -> Block:
        """The block of `sites` as one of the normalised modes."""
        if (modes := self.modes) is None:
            return block
        norms = np.linalg.norm(modes, axis=1)
        filled, vacant = (modes @ each @ modes.conj().T / norms / norms[:, None] for each in block[:2])
        return Block(filled, vacant, block.sign)

    @property
    def husimi_constant(self) -> float:
        """The constant of the Husimi symbol, in which a†a stands as |a|² − 1. A gain's is exactly 0."""
        total = -float(self.on(np.sort(self.sites)).trace().real)
        return 0.0 if total < 0 else self.constant + total


def _like(dtype: DTypeLike, values: Array) -> Array:
    if np.dtype(dtype) != object or values.dtype == object:
        return values
    from lindflow._kernels.precision.multiprecision import widened

    return widened(values)


def _placed(matrix: Array, own: Array, sites: Array, dtype: DTypeLike) -> Array:
    places, placed = np.searchsorted(sites, own), _like(dtype, np.zeros((len(sites), len(sites)), complex))
    placed[np.ix_(places, places)] = _like(dtype, matrix)
    return placed


def _zeros(sites: Array) -> Array:
    require_memory(200.0 * len(sites) ** 2, f"The operator of a current on {len(sites):,} sites")
    return np.zeros((len(sites), len(sites)))


def _of_bath(bath: Collective) -> CurrentOperator:
    _zeros(bath.sites)
    if bath.rates.ndim > 1:
        return CurrentOperator(float(bath.rates.trace().real * bath.occupations[0]), bath.sites, -bath.rates)
    modes = spread(bath.modes, np.arange(len(bath.sites)), len(bath.sites)).toarray()
    used = (bath.rates != 0) & modes.any(axis=1)
    constant = float((bath.rates * bath.occupations) @ (abs(modes) ** 2).sum(axis=1))
    return CurrentOperator(constant, bath.sites, np.diag(-bath.rates[used]), modes=modes[used])


def _of_term(network: Network, term: Term) -> CurrentOperator:
    """i[H, N] for the pump or the pairing."""
    if term is Term.PUMP and network.pump is not None:
        sites = np.flatnonzero(network.pump)
        return CurrentOperator(0.0, sites, _zeros(sites), force=-1j * network.pump[sites])
    pairing = spread(network.pairing, np.arange(network.size), network.size)
    sites = np.unique(pairing.nonzero()[0])
    return CurrentOperator(0.0, sites, _zeros(sites), pairs=-2j * pairing[sites][:, sites].toarray())


def current_operator(system: System, link: Link) -> CurrentOperator:
    network = network_of(system)
    where = located(network, link)
    if isinstance(where, Bond):
        forwards = -1j * network.element(where.end, where.start)
        return CurrentOperator(0.0, np.array(where), np.array([[0, forwards.conjugate()], [forwards, 0]]), True)
    if isinstance(inlet := network.inlet(where), AttachedLead):
        raise ModelError(
            f"{link!r} is a lead, and the operator of its current acts on the lead too. Name a bond (i, j) next to "
            "it, or use lf.cumulants for the noise at long times."
        )
    if inlet is not None:
        return _of_bath(inlet) if isinstance(inlet, Collective) else _of_term(network, inlet)
    sites, rates, occupations, _ = (column[where] for column in network.contacts)
    return CurrentOperator(float(rates @ occupations), sites, np.diag(-rates))


def mean_current(state: State, link: Link) -> float:
    """Beside its fluctuations, a current that is too small for `rtol` is as good as exact."""
    return state.current(link, atol=1e300)
