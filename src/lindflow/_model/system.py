"""Systems."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import ModelError
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.baths import Bath, described
from lindflow._model.baths import Reservoir as Reservoir  # stored pickles look for it here
from lindflow._model.couplings import couplings, named_baths
from lindflow._model.matrices import hermitian, pairing_matrix
from lindflow._model.network import Chain, Network
from lindflow._summary import Summarised, counted, span
from lindflow._types import Array, Matrix

_BYTES_PER_CHAIN_SITE = 96
_KEYWORDS = ("pump", "pairing", "elastic_dephasing")


class System(Summarised):
    """Non-interacting particles on a network, with reservoirs and on-site dephasing.

    The Hamiltonian is `Σ H_ij a†_i a_j + Σ (f_j a†_j + h.c.) + ½ Σ (Δ_ij a†_i a†_j + h.c.)`, and site j dephases
    through `κ_j D[a†_j a_j]`. A system is immutable, keeps its own copy of every array, and can be pickled.

    Args:
        H: Hermitian matrix (L, L), dense, SciPy sparse or a QuTiP `Qobj`.
        reservoirs: `Reservoir`, `Gain` and `Lead` objects by name, in any mixture.
        dephasing: κ ≥ 0, one number or one per site. It is white noise, which heats.
        statistics: `"boson"` or `"fermion"`.
        pump: f, for bosons: one number or one per site; may be complex. H is then in the frame that turns with it.
        pairing: Δ (L, L), dense or sparse: symmetric for bosons, antisymmetric for fermions.
        elastic_dephasing: The rate of a probe that takes no current at any energy; one number or one per site.

    Raises:
        ModelError: If an argument is invalid.

    Examples:
        >>> lf.System([[0, 1], [1, 0.5]], {"in": lf.Reservoir(0, 0.5, 1), "out": lf.Reservoir(-1, 0.5, 0)})
        System of bosons on 2 sites, 1 bond
          reservoir in   site 0; rate 0.5; occupation 1
          reservoir out  site -1; rate 0.5; occupation 0
          dephasing      0
    """

    __slots__ = ("__weakref__", "_network", "_reservoirs", "_statistics")

    def __init__(
        self,
        H: Matrix,
        reservoirs: Mapping[str, Bath] | None = None,
        dephasing: ArrayLike = 0.0,
        statistics: str = "boson",
        *,
        pump: ArrayLike | None = None,
        pairing: Matrix | None = None,
        elastic_dephasing: ArrayLike = 0.0,
    ) -> None:
        source: Any = H if isinstance(H, Chain) else _as_chain_if_it_is(hermitian("H", H))
        size = len(source.onsite) if isinstance(source, Chain) else source.shape[0]
        self._statistics = checks.choice("statistics", statistics, ("boson", "fermion"))
        self._reservoirs = named_baths({} if reservoirs is None else reservoirs)
        contacts, collectives, leads = couplings(self._reservoirs, size, statistics)
        self._network = Network(
            source,
            checks.one_or_each("dephasing", dephasing, size, minimum=0.0),
            contacts,
            1 if statistics == "boson" else -1,
            tuple(self._reservoirs),
            collectives,
            leads,
            None if pump is None else _pump(pump, size, statistics),
            None if pairing is None else pairing_matrix(pairing, size, statistics),
            _probes(elastic_dephasing, size),
        )
        for name in self._network.term_links.keys() & self._reservoirs:
            raise ModelError(f"{name!r} names the link of the system's {name}, so give the reservoir another name")

    @property
    def size(self) -> int:
        """The number of sites, L."""
        return self._network.size

    @property
    def hamiltonian(self) -> Matrix:
        """A copy of H: dense if it was given dense, and a SciPy CSR array otherwise."""
        return self._network.matrix.copy()

    @property
    def reservoirs(self) -> Mapping[str, Bath]:
        """The reservoirs, gains and leads by name."""
        return MappingProxyType(self._reservoirs)

    @property
    def dephasing(self) -> Array:
        """κ on each site, shape (L,)."""
        return self._network.dephasing

    @property
    def statistics(self) -> str:
        """`"boson"` or `"fermion"`."""
        return self._statistics

    @property
    def pump(self) -> Array | None:
        """f on each site, shape (L,), or None."""
        return self._network.pump

    @property
    def pairing(self) -> Matrix | None:
        """A copy of Δ, dense or CSR as it was given, or None."""
        return None if self._network.pairing is None else self._network.pairing.copy()

    @property
    def elastic_dephasing(self) -> Array:
        """The probe's rate on each site, shape (L,)."""
        rates = self._network.elastic_dephasing
        return checks.frozen(np.zeros(self.size)) if rates is None else rates

    def replace(self, **changes: Any) -> System:
        """A copy with some arguments of `System` changed.

        Examples:
            >>> lf.chain(3).replace(dephasing=0.5).dephasing
            array([0.5, 0.5, 0.5])
        """
        first = dict(zip(("H", "reservoirs", "dephasing", "statistics"), self._positional()))
        for name in changes:
            checks.choice("argument", name, (*first, *_KEYWORDS))
        return System(**first | self._keywords() | changes)

    def _positional(self) -> tuple[Any, ...]:
        return self._network.source, self._reservoirs, self.dephasing, self._statistics

    def _keywords(self) -> dict[str, Any]:
        return {name: value for name in _KEYWORDS if (value := getattr(self._network, name)) is not None}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(System, **keywords) if (keywords := self._keywords()) else System, self._positional()

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [(f"{type(bath).__name__.lower()} {name}", described(bath)) for name, bath in self._reservoirs.items()]
        rows.append(("dephasing", span(self.dephasing)))
        for name, value in self._keywords().items():
            text = span(value) if name == "elastic_dephasing" else f"up to {abs(value).max():.6g} in magnitude"
            rows.append((name.replace("_", " "), text))
        return f"System of {self._network.title}, {counted(self._network.bond_count, 'bond')}", rows


def _as_chain_if_it_is(matrix: Matrix) -> Matrix | Chain:
    """Two arrays are quicker to work with than a sparse matrix."""
    if isinstance(matrix, np.ndarray) or len(matrix.data) > 3 * matrix.shape[0]:
        return matrix
    onsite, hopping, order = matrix.diagonal().real.copy(), matrix.diagonal(1), np.arange(matrix.shape[0])
    if np.count_nonzero(onsite) + 2 * np.count_nonzero(hopping) < len(matrix.data) or len(order) < 2:
        return matrix
    return Chain(checks.frozen(onsite), checks.frozen(hopping), order, order)


def _pump(value: ArrayLike, size: int, statistics: str) -> Array:
    if statistics != "boson":
        raise ModelError(
            "a pump needs bosons: a term linear in a fermion's operator breaks parity. Feed fermions with lf.Gain."
        )
    return checks.one_or_each("pump", value, size, allow_complex=True)


def _probes(value: ArrayLike, size: int) -> Array | None:
    if isinstance(value, float) and not value:
        return None
    rates = checks.one_or_each("elastic_dephasing", value, size, minimum=0.0)
    return rates if rates.any() else None


def network_of(system: Any) -> Network:
    if not isinstance(system, System):
        raise ModelError(f"system must be an lf.System, as lf.chain and lf.load return; got a {type(system).__name__}")
    return system._network  # noqa: SLF001  (the one door to it)


def chain(
    length: int,
    J: ArrayLike = 1.0,
    rate: ArrayLike = (1.0, 1.0),
    occupation: ArrayLike = (1.0, 0.0),
    dephasing: ArrayLike = 0.0,
    onsite: ArrayLike = 0.0,
    statistics: str = "boson",
) -> System:
    """A chain with `H[j, j+1] = −J/2`, the reservoir `"left"` on its first site and `"right"` on its last.

    Args:
        length: The number of sites, L.
        J: Twice the hopping, one number or one per bond (L − 1); may be complex.
        rate: γ of the left and the right reservoir, or one number for both.
        occupation: n̄ of the left and the right reservoir, or one number for both.
        dephasing: κ, one number or one per site.
        onsite: `H[j, j]`, one number or one per site.
        statistics: `"boson"` or `"fermion"`.

    Examples:
        >>> lf.chain(100, rate=0.5, occupation=(100, 1), dephasing=0.1)
        System of bosons on 100 sites, 99 bonds
          reservoir left   site 0; rate 0.5; occupation 100
          reservoir right  site 99; rate 0.5; occupation 1
          dephasing        0.1
    """
    length = checks.integer("length", length, minimum=1)
    require_memory(_BYTES_PER_CHAIN_SITE * length, f"A chain of {length:,} sites")
    rates = checks.one_or_each("rate", rate, 2, "end", minimum=0.0).tolist()
    occupations = checks.one_or_each("occupation", occupation, 2, "end", minimum=0.0).tolist()
    hopping = -0.5 * checks.one_or_each("J", J, length - 1, "bond", allow_complex=True)
    order = np.arange(length)
    reservoirs = {
        "left": Reservoir(0, rates[0], occupations[0]),
        "right": Reservoir(length - 1, rates[1], occupations[1]),
    }
    source = Chain(checks.one_or_each("onsite", onsite, length), hopping, order, order)
    return System(source, reservoirs, dephasing, statistics)
