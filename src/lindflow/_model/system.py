"""Reservoirs and systems."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lindflow._errors import ModelError
from lindflow._limits import require_memory
from lindflow._model import checks
from lindflow._model.matrices import hermitian
from lindflow._model.network import Chain, Contacts, Network
from lindflow._summary import Summarised, abridged, counted
from lindflow._types import Array, Matrix

_BYTES_PER_CHAIN_SITE = 96


@dataclass(frozen=True, init=False)
class Reservoir:
    """A Markovian reservoir: `γ n̄ D[a†] + γ (1 ± n̄) D[a]` on each of its sites (+ bosons, − fermions).

    Args:
        sites: One site, or several that each get a bath of their own. Negative numbers count from the end.
        rate: γ ≥ 0, one number or one per site.
        occupation: n̄ ≥ 0, one number or one per site. A sink or a loss has occupation 0.

    Examples:
        >>> lf.Reservoir(sites=[0, 1], rate=0.5, occupation=1)
        Reservoir(sites=(0, 1), rate=0.5, occupation=1.0)
    """

    sites: int | tuple[int, ...]
    rate: float | tuple[float, ...]
    occupation: float | tuple[float, ...]

    def __init__(self, sites: int | Sequence[int] | Array, rate: ArrayLike, occupation: ArrayLike) -> None:
        listed = checks.integers("sites", sites)
        if not listed:
            raise ModelError(f"sites must name at least one site, got {checks.shown(sites)}")
        object.__setattr__(self, "sites", listed[0] if isinstance(sites, int | np.integer) else tuple(listed))
        for name, value in (("rate", rate), ("occupation", occupation)):
            if isinstance(value, float | int | np.number):
                object.__setattr__(self, name, checks.number(name, value, minimum=0.0))
            else:
                values = checks.one_or_each(name, value, len(listed), minimum=0.0)
                object.__setattr__(self, name, tuple(values.tolist()))


class System(Summarised):
    """Non-interacting particles on a network, with reservoirs and on-site dephasing.

    The Hamiltonian is `Σ H_ij a†_i a_j`, and site j dephases through `κ_j D[a†_j a_j]`. A system is immutable, keeps
    its own copy of every array, and can be pickled.

    Args:
        H: Hermitian matrix (L, L), dense, SciPy sparse or a QuTiP `Qobj`.
        reservoirs: Reservoirs by name.
        dephasing: κ ≥ 0, one number or one per site.
        statistics: `"boson"` or `"fermion"`.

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
        reservoirs: Mapping[str, Reservoir] | None = None,
        dephasing: ArrayLike = 0.0,
        statistics: str = "boson",
    ) -> None:
        source: Any = H if isinstance(H, Chain) else hermitian("H", H)
        size = len(H.onsite) if isinstance(H, Chain) else source.shape[0]
        self._statistics = checks.choice("statistics", statistics, ("boson", "fermion"))
        self._reservoirs = _named_reservoirs({} if reservoirs is None else reservoirs)
        self._network = Network(
            source,
            checks.one_or_each("dephasing", dephasing, size, minimum=0.0),
            _contacts(self._reservoirs, size, statistics),
            1 if statistics == "boson" else -1,
            tuple(self._reservoirs),
        )

    @property
    def size(self) -> int:
        """The number of sites, L."""
        return self._network.size

    @property
    def hamiltonian(self) -> Matrix:
        """A copy of H: dense if it was given dense, and a SciPy CSR array otherwise."""
        return self._network.matrix.copy()

    @property
    def reservoirs(self) -> Mapping[str, Reservoir]:
        """The reservoirs by name."""
        return MappingProxyType(self._reservoirs)

    @property
    def dephasing(self) -> Array:
        """κ on each site, shape (L,)."""
        return self._network.dephasing

    @property
    def statistics(self) -> str:
        """`"boson"` or `"fermion"`."""
        return self._statistics

    def replace(self, **changes: Any) -> "System":
        """A copy with some arguments of `System` changed.

        Examples:
            >>> lf.chain(3).replace(dephasing=0.5).dephasing
            array([0.5, 0.5, 0.5])
        """
        arguments = self._arguments()
        for name in changes:
            checks.choice("argument", name, arguments)
        return System(**arguments | changes)

    def _arguments(self) -> dict[str, Any]:
        source, reservoirs = self._network.source, self._reservoirs
        return {"H": source, "reservoirs": reservoirs, "dephasing": self.dephasing, "statistics": self._statistics}

    def __reduce__(self) -> tuple[Any, ...]:
        return System, (self._network.source, self._reservoirs, self.dephasing, self._statistics)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [
            (
                f"reservoir {name}",
                f"site{'s' * (np.size(bath.sites) > 1)} {abridged(np.atleast_1d(bath.sites), 'd')}; "
                f"rate {_span(bath.rate)}; occupation {_span(bath.occupation)}",
            )
            for name, bath in self._reservoirs.items()
        ]
        title = f"System of {self._network.title}, {counted(self._network.bond_count, 'bond')}"
        return title, [*rows, ("dephasing", _span(self.dephasing))]


def _span(values: ArrayLike) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def _named_reservoirs(reservoirs: Any) -> dict[str, Reservoir]:
    if not isinstance(reservoirs, Mapping):
        raise ModelError(f"reservoirs must map names to lf.Reservoir objects, got {checks.shown(reservoirs)}")
    for name, reservoir in reservoirs.items():
        if not isinstance(name, str):
            raise ModelError(f"reservoirs must be named by strings, got {checks.shown(name)}")
        if not isinstance(reservoir, Reservoir):
            raise ModelError(f"reservoirs[{name!r}] must be an lf.Reservoir, got {checks.shown(reservoir)}")
    return dict(reservoirs)


def _contacts(reservoirs: dict[str, Reservoir], size: int, statistics: str) -> Contacts:
    sites: list[int] = []
    rates: list[float] = []
    occupations: list[float] = []
    owners: list[int] = []
    for owner, (name, reservoir) in enumerate(reservoirs.items()):
        own = checks.site_indices(f"sites of reservoir {name!r}", reservoir.sites, size)
        if len(set(own)) < len(own):
            raise ModelError(f"sites of reservoir {name!r} name a site twice: {checks.shown(reservoir.sites)}")
        for column, value in ((rates, reservoir.rate), (occupations, reservoir.occupation)):
            column.extend(value if isinstance(value, tuple) else [value] * len(own))
        if statistics == "fermion" and (fullest := max(occupations[-len(own) :])) > 1:
            raise ModelError(f"occupation of reservoir {name!r} must be at most 1 for fermions, got {fullest}")
        sites += own
        owners += [owner] * len(own)
    contacts = Contacts(np.array(sites, np.int64), np.array(rates), np.array(occupations), np.array(owners, np.int64))
    return Contacts(*(column[contacts.rates > 0] for column in contacts)) if 0.0 in rates else contacts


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
