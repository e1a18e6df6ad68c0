"""Numbers from the series of one step, at any places s in it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from lindflow._dynamics.taylor.course import Piece
from lindflow._dynamics.taylor.form import Form, Point
from lindflow._equation.quadratic import Moments
from lindflow._model.terms import Term
from lindflow._types import Array, Sparse


def summed(series: Array, places: Array) -> Array:
    """A power series along the first axis, at each place."""
    flat = np.ascontiguousarray(series).reshape(len(series), -1)
    values = np.vander(places, len(series), increasing=True) @ flat.view(float)
    return values.view(series.dtype).reshape(len(places), *series.shape[1:])


class Curve(NamedTuple):
    """Series, as in a `Piece`. A point is one of a single term."""

    form: Form
    matrices: Array | None
    vectors: Array | None

    @staticmethod
    def of(form: Form, piece: Piece) -> "Curve":
        return Curve(form, piece.matrices, piece.vectors)

    def point(self, place: float) -> Point:
        return Point(*(None if part is None else summed(part, np.array([place]))[0] for part in self[1:]))

    def entries(self, rows: Array, columns: Array, places: Array) -> Array:
        """Elements of ρ − reference, shape (places, rows)."""
        form, found = self.form, np.zeros((len(places), len(rows)), complex)
        if (terms := self.matrices) is not None and form.has_pairs:
            lower, right = rows + form.network.size, columns + form.network.size
            linear = terms[:, rows, columns] + terms[:, lower, right]
            linear = linear + 1j * (terms[:, lower, columns] - terms[:, rows, right])
            found += summed(linear, places) * (0.5 if form.network.exchange_sign > 0 else 0.5j)
        elif terms is not None:
            found += summed(terms[:, rows, columns] * (0.5 + 0.5j) + terms[:, columns, rows] * (0.5 - 0.5j), places)
        if self.vectors is not None:
            vectors, weights = summed(self.vectors, places), form.weights
            if form.has_pairs:
                vectors, weights = form.amplitudes(vectors[:, :, 0])[:, :, None], np.ones(1)
            found += np.vecdot(vectors[:, columns], vectors[:, rows] * weights)
        return found


class Observable:
    """constant + Re (Σ normal* (ρ − reference) + Σ anomalous* ⟨a a⟩ + Σ linear* ⟨a⟩), element by element."""

    def __init__(
        self,
        form: Form,
        normal: Sparse | None = None,
        anomalous: Sparse | None = None,
        linear: Array | None = None,
        constant: float = 0.0,
    ) -> None:
        normal = scipy.sparse.csr_array((form.network.size,) * 2) if normal is None else (normal + normal.conj().T) / 2
        stored = scipy.sparse.csr_array(form.stored(normal, anomalous) / (1 + form.has_pairs))
        self._entries, on_vectors = stored.tocoo(), stored if form.has_pairs else scipy.sparse.csr_array(normal)
        self._sites = np.union1d(*on_vectors.nonzero())
        self._block, self._constant = on_vectors[self._sites][:, self._sites], constant
        self._linear = None if linear is None or not form.has_amplitudes else form.column(linear).conj()

    def along(self, curve: Curve, places: Array) -> Array:
        found, entries = np.full(len(places), self._constant), self._entries
        if curve.matrices is not None:
            found += summed(curve.matrices[:, entries.row, entries.col] @ entries.data, places)
        if curve.vectors is not None and len(self._sites):
            vectors = np.ascontiguousarray(summed(curve.vectors[:, self._sites], places).transpose(1, 0, 2))
            images = (self._block @ vectors.reshape(len(vectors), -1)).reshape(vectors.shape)
            found += (vectors.conj() * images).real.sum(axis=0) @ curve.form.weights
        if curve.vectors is not None and self._linear is not None:
            found += summed(curve.vectors[:, :, 0] @ self._linear, places).real
        return found


def _bath(form: Form, contacts: Array) -> tuple[Sparse, Sparse]:
    """Γ and S − reference Γ of one reservoir."""
    rows, rates, occupations, inlets = form.equation.channels
    own = np.flatnonzero(np.isin(inlets, contacts))
    rows, spreading = rows[own], rows[own].conj().T @ rates[own][:, own]
    return spreading @ rows, spreading @ (scipy.sparse.diags_array(occupations[own] - form.reference) @ rows)


def inflow(form: Form, contacts: Array) -> Observable:
    network = form.network
    if (inlet := network.inlet(contacts)) is Term.PUMP:
        return Observable(form, linear=None if network.pump is None else -2j * network.pump)
    if inlet is Term.PAIRING:
        return Observable(form, anomalous=-2j * form.equation.pairing.T)
    damping, source = _bath(form, contacts)
    return Observable(form, -damping, constant=float(source.trace().real))


def energy_inflow(form: Form, contacts: Array, hamiltonian: Sparse) -> Observable:
    (damping, source), pump = _bath(form, contacts), form.network.pump
    return Observable(
        form,
        -damping @ hamiltonian,
        -damping @ form.equation.pairing.T,
        None if pump is None else -(damping @ pump),
        float((hamiltonian @ source).trace().real),
    )


def connected(form: Form, point: Point, sites: Array) -> Moments:
    """On distinct sites, in the turning frame."""
    normal, anomalous = np.diag(np.full(len(sites), form.reference + 0j)), np.zeros((len(sites),) * 2, complex)
    if point.matrix is not None:
        places = np.append(sites, sites + form.network.size) if form.has_pairs else sites
        own = form.moments(point.matrix[np.ix_(places, places)])
        normal, anomalous = normal + own.normal, anomalous if own.anomalous is None else own.anomalous
    elif point.vectors is not None:
        vectors = point.vectors[sites, int(form.has_amplitudes) :]
        normal += (vectors * form.weights[int(form.has_amplitudes) :]) @ vectors.conj().T
    return Moments(normal, anomalous)
