"""A checked system in the form that the numerics use."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lindflow._lazy import lazy
from lindflow._model.couplings import AttachedLead, Collective
from lindflow._model.couplings import Contacts as Contacts
from lindflow._model.terms import Term
from lindflow._summary import counted
from lindflow._types import Array, Matrix, Sparse

T = TypeVar("T")


class Chain(NamedTuple):
    """A Hamiltonian that is tridiagonal once its sites are put in `order`."""

    onsite: Array
    hopping: Array  # H[order[k], order[k + 1]]
    order: Array
    position: Array  # the inverse of order

    def gauge(self) -> Array:
        """Phases g along the chain with H = g |H| g*, where |H| has positive hoppings."""
        strength = np.abs(self.hopping)
        turns = np.divide(self.hopping.conj(), strength, out=np.ones_like(self.hopping), where=strength > 0)
        phases = np.concatenate([[1.0], np.cumprod(turns)])
        return phases / np.abs(phases)


@dataclass(frozen=True, eq=False)
class Network:
    source: Matrix | Chain
    dephasing: Array
    contacts: Contacts
    exchange_sign: int = 1  # −1 for fermions
    names: tuple[str, ...] = ()  # of the reservoirs
    collectives: tuple[Collective, ...] = ()
    leads: tuple[AttachedLead, ...] = ()
    pump: Array | None = None
    pairing: Matrix | None = None
    elastic_dephasing: Array | None = None  # None where there is none
    _plans: dict[Any, Any] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, tuple(getattr(self, each.name) for each in fields(self) if each.init)  # without caches

    def planned(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(network, *arguments)`, computed once.

        It gets a twin of this network, since a reference cycle would keep large arrays alive until the next collection.
        """
        if (make, arguments) not in self._plans:
            twin = object.__new__(Network)
            vars(twin).update(vars(self), _plans={})
            self._plans[make, arguments] = make(twin, *arguments)
        return self._plans[make, arguments]

    @lazy
    def size(self) -> int:
        return len(self.dephasing)

    @property
    def title(self) -> str:
        return f"{'bosons' if self.exchange_sign > 0 else 'fermions'} on {counted(self.size, 'site')}"

    @lazy
    def terms(self) -> frozenset[Term]:
        present = {
            Term.RESERVOIRS: len(self.contacts.sites),
            Term.DEPHASING: self.is_dephased,
            Term.MODES: any(each.modes is not None or each.rates.ndim > 1 for each in self.collectives),
            Term.GAIN: any(each.is_gain for each in self.collectives),
            Term.PUMP: self.pump is not None and self.pump.any(),
            Term.PAIRING: self.pairing is not None and abs(self.pairing).max(),
            Term.LEADS: self.leads,
            Term.ELASTIC_DEPHASING: self.elastic_dephasing is not None,
        }
        return frozenset(term for term, is_present in present.items() if is_present)

    @lazy
    def matrix(self) -> Matrix:
        """H as it was given: dense or CSR."""
        if not isinstance(self.source, Chain):
            return self.source
        import scipy.sparse

        onsite, hopping = self.source.onsite, self.source.hopping
        return scipy.sparse.diags_array([hopping.conj(), onsite, hopping], offsets=[-1, 0, 1], format="csr")

    @lazy
    def sparse(self) -> Sparse:
        import scipy.sparse

        return scipy.sparse.csr_array(self.matrix)

    def dense(self) -> Array:
        return self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()

    @lazy
    def onsite(self) -> Array:
        return self.source.onsite if isinstance(self.source, Chain) else np.array(self.matrix.diagonal().real)

    @lazy
    def bond_count(self) -> int:
        if isinstance(self.source, Chain):
            return int(np.count_nonzero(self.source.hopping))
        entries = self.source if isinstance(self.source, np.ndarray) else self.source.data
        return int(np.count_nonzero(entries) - np.count_nonzero(self.onsite)) // 2

    @property
    def is_dense(self) -> bool:
        """Whether dense products with H are faster than sparse ones."""
        return self.bond_count > self.size * (4 + self.size / 50)

    @lazy
    def centre(self) -> float:
        """A reference energy. Measuring from it keeps a large common offset out of the rounding."""
        return float(self.onsite[self.onsite.argmax()] + self.onsite[self.onsite.argmin()]) / 2

    @lazy
    def hopping_sums(self) -> Array:
        """Σ_j |H_ij| over j ≠ i."""
        if isinstance(self.source, Chain):
            strength = np.concatenate([[0.0], np.abs(self.source.hopping), [0.0]])
            return strength[1:] + strength[:-1]
        if isinstance(self.source, np.ndarray):
            strength = np.abs(self.source)
            np.fill_diagonal(strength, 0.0)
            return strength.sum(axis=1)
        rows, columns, values = self.bonds
        return np.bincount(np.concatenate([rows, columns]), np.tile(np.abs(values), 2), self.size).astype(float)

    @lazy
    def spectral_width(self) -> float:
        """An upper bound on the distance between the extreme eigenvalues of H."""
        detuning = self.onsite - self.centre
        return float((detuning + self.hopping_sums).max() - (detuning - self.hopping_sums).min())

    @lazy
    def bonds(self) -> tuple[Array, Array, Array]:
        """i, j and H_ij for every bond with i < j, in rising order."""
        if isinstance(self.source, Chain):
            starts = np.flatnonzero(self.source.hopping)
            return starts, starts + 1, self.source.hopping[starts]
        if isinstance(self.source, np.ndarray):
            starts, ends = np.nonzero(np.triu(self.source, 1))
            return starts, ends, self.source[starts, ends]
        entries = self.sparse.sorted_indices().tocoo()
        upper = (entries.row < entries.col) & (entries.data != 0)
        return entries.row[upper].astype(np.int64), entries.col[upper].astype(np.int64), entries.data[upper]

    def element(self, i: int, j: int) -> complex:
        """H_ij for i ≠ j."""
        if not isinstance(self.source, Chain):
            return complex(self.source[i, j])
        hopping = complex(self.source.hopping[min(i, j)]) if abs(i - j) == 1 else 0j
        return hopping if i < j else hopping.conjugate()

    def neighbours(self, site: int) -> list[int]:
        if isinstance(self.source, Chain):
            return [j for j in (site - 1, site + 1) if 0 <= j < self.size and self.element(site, j)]
        if isinstance(self.source, np.ndarray):
            linked = np.flatnonzero(self.source[site])
        else:
            linked = self.source.indices[self.source.indptr[site] : self.source.indptr[site + 1]]
        return [j for j in linked.tolist() if j != site]

    @lazy
    def rates(self) -> Array:
        """γ on each site."""
        return self.on_sites(self.contacts.rates)

    @lazy
    def damping(self) -> Array:
        """γ + κ on each site."""
        return self.rates + self.dephasing

    @lazy
    def split_damping(self) -> tuple[float, Array]:
        """The damping that all sites share, and the rest, which keeps its digits however large the first is."""
        terms = [[rate] for rate in self.dephasing.tolist()]
        for site, rate in zip(self.contacts.sites.tolist(), self.contacts.rates.tolist()):
            terms[site].append(rate)
        shared = float(self.damping.min())
        rest = np.array([math.fsum([*own, -shared]) for own in terms])
        return shared, rest - rest.min()

    @lazy
    def is_dephased(self) -> bool:
        return bool(np.count_nonzero(self.dephasing))

    @lazy
    def levels(self) -> Array:
        """The distinct occupations of the reservoirs, rising. A gain of bosons counts as −1."""
        shared = (each.occupations[np.atleast_2d(each.rates).any(axis=0)].tolist() for each in self.collectives)
        return np.array(sorted(set(self.contacts.occupations.tolist()).union(*shared)))

    @lazy
    def inlets(self) -> tuple[Collective | AttachedLead | Term, ...]:
        """What else particles enter by. These are numbered on from the last contact."""
        return (*self.collectives, *self.leads, *(term for term in (Term.PUMP, Term.PAIRING) if term in self.terms))

    def inlet(self, contacts: Array) -> Collective | AttachedLead | Term | None:
        """The inlet that a link's numbers stand for, or None if they are those of contacts."""
        first = len(self.contacts.sites)
        return self.inlets[contacts[0] - first] if len(contacts) and contacts[0] >= first else None

    @lazy
    def reservoirs(self) -> dict[int, Array]:
        """The contacts, or the inlet, of each reservoir that has any."""
        owners = self.contacts.owners.tolist() + [each.owner for each in self.inlets if not isinstance(each, Term)]
        members: dict[int, list[int]] = {}
        for contact, owner in enumerate(owners):
            members.setdefault(owner, []).append(contact)
        return {owner: np.array(contacts) for owner, contacts in members.items()}

    @property
    def term_links(self) -> dict[str, Term]:
        """The terms of the Hamiltonian that change the number of particles, by their names as links."""
        given = {"pump": (Term.PUMP, self.pump), "pairing": (Term.PAIRING, self.pairing)}
        return {name: term for name, (term, value) in given.items() if value is not None}

    @property
    def link_names(self) -> tuple[str, ...]:
        """Of all the links whose currents add up to the change in the number of particles."""
        return (*self.names, *self.term_links)

    def on_sites(self, per_contact: Array) -> Array:
        return np.bincount(self.contacts.sites, per_contact, self.size).astype(float, copy=False)

    def hopping(self) -> Matrix:
        """H without its diagonal, in the form that multiplies faster. A dense copy is too large to keep."""
        return self.dense() - np.diag(self.onsite) if self.is_dense else self._sparse_hopping

    @lazy
    def _sparse_hopping(self) -> Sparse:
        import scipy.sparse

        return self.sparse - scipy.sparse.diags_array(self.onsite)

    def centred(self) -> Array:
        """A dense copy of H, measured from `centre`."""
        matrix = np.array(self.dense())
        np.fill_diagonal(matrix, self.onsite - self.centre)
        return matrix

    @lazy
    def chain(self) -> Chain | None:
        """The chain that H describes in some numbering of its sites, if there is one."""
        if isinstance(self.source, Chain):
            return self.source
        if self.bond_count >= self.size:
            return None
        hopping = self.source.diagonal(1)
        if np.count_nonzero(hopping) == self.bond_count:
            order = np.arange(self.size)
            return Chain(self.onsite, np.array(hopping), order, order)
        from scipy.sparse.csgraph import breadth_first_order

        degrees = np.bincount(np.concatenate(self.bonds[:2]), minlength=self.size)
        if degrees.max() > 2 or len(self._bonded) > 1:
            return None
        order = breadth_first_order(abs(self.sparse), degrees.argmin(), return_predecessors=False).astype(np.int64)
        return Chain(self.onsite[order], self.sparse[order[:-1], order[1:]], order, np.argsort(order))

    @lazy
    def components(self) -> list[Array]:
        """The sites of each connected part. Collective baths and pairing connect sites, as bonds do."""
        if (self.pairing is None and not self.collectives) or len(self._bonded) == 1:
            return self._bonded
        import scipy.sparse

        graph = abs(self.sparse) + (0 if self.pairing is None else abs(scipy.sparse.csr_array(self.pairing)))
        for bath in self.collectives:
            graph = graph + bath.ties(self.size)
        return _components(graph)

    @lazy
    def _bonded(self) -> list[Array]:
        if self.bond_count == self.size * (self.size - 1) // 2:
            return [np.arange(self.size)]
        if isinstance(self.source, Chain):
            if self.bond_count == self.size - 1:
                return [self.source.order]
            return np.split(self.source.order, np.flatnonzero(self.source.hopping == 0) + 1)
        return _components(self.sparse)

    def part(self, sites: Array) -> tuple["Network", Array]:
        """The network on these rising sites, and which of the contacts it keeps."""
        kept = np.flatnonzero(np.isin(self.contacts.sites, sites))
        contacts = Contacts(*(column[kept] for column in self.contacts))
        contacts = contacts._replace(sites=np.searchsorted(sites, contacts.sites))
        return replace(
            self,
            source=self.matrix[sites][:, sites],
            dephasing=self.dephasing[sites],
            contacts=contacts,
            collectives=tuple(own for bath in self.collectives if (own := bath.part(sites)) is not None),
            pump=None if self.pump is None else self.pump[sites],
            pairing=None if self.pairing is None else self.pairing[sites][:, sites],
        ), kept


def _components(graph: Sparse) -> list[Array]:
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(graph != 0, directed=False)[1]
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
