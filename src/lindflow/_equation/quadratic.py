"""The equation with every Markovian term: collective baths, gain, a pump f and pairing Δ.

The amplitudes α = ⟨a⟩ close by themselves. So do the connected moments ρ_ij = ⟨a†_j a_i⟩ − α_i α*_j and
M_ij = ⟨a_i a_j⟩ − α_i α_j, which dephasing feeds from the amplitudes. With s = 1 for bosons and −1 for fermions:

    dα/dt = −i(H_eff α + Δ α* + f),                             H_eff = H − (i/2)(Γ + diag κ)
    dρ/dt = −i(H_eff ρ + Δ M*) + h.c. + S + diag κ (ρ_jj + |α_j|²)
    dM/dt = −i(H_eff M + Δ ρᵀ) + s (the same)ᵀ − i s Δ − diag κ (M_jj + α_j²)

The derivatives round no sum or product of the model's numbers, so they are as exact as their argument's arithmetic.
"""

from typing import NamedTuple

import numpy as np

from lindflow._equation.arithmetic import Numbers, add_to, diagonal_matrix, like, total
from lindflow._kernels.precision.twofold import split_product
from lindflow._lazy import lazy
from lindflow._model.network import Network
from lindflow._model.quadratic import spread
from lindflow._model.terms import Term
from lindflow._types import Array, Sparse


class Moments(NamedTuple):
    """Connected second moments, or a source or a correction for them."""

    normal: Numbers  # ρ, Hermitian
    anomalous: Numbers | None = None  # M; None where it is not followed, which needs Δ = 0


class Channels(NamedTuple):
    """All baths as Γ = rows† rates rows and S = rows† rates diag(occupations) rows. The contacts come first."""

    rows: Sparse
    rates: Sparse
    occupations: Array
    inlets: Array  # for each row, the number of its contact or inlet


def _channels(network: Network) -> Channels:
    import scipy.sparse

    contacts, baths = network.contacts, network.collectives
    rows = [
        spread(None, contacts.sites, network.size),
        *(spread(each.modes, each.sites, network.size) for each in baths),
    ]
    blocks = [contacts.rates, *(each.rates for each in baths)]
    if all(own.ndim == 1 for own in blocks):
        rates = diagonal_matrix(np.concatenate(blocks))
    else:
        matrices = [diagonal_matrix(own) if own.ndim == 1 else scipy.sparse.csr_array(own) for own in blocks]
        rates = scipy.sparse.block_diag(matrices, format="csr")
    inlets = [np.full(len(each.occupations), len(contacts.sites) + k) for k, each in enumerate(baths)]
    return Channels(
        scipy.sparse.vstack(rows, format="csr") if baths else rows[0],
        rates,
        np.concatenate([contacts.occupations, *(each.occupations for each in baths)]),
        np.concatenate([np.arange(len(contacts.sites)), *inlets]),
    )


class Anchor(NamedTuple):
    """A bath for the dark modes alone. It adds spreading (target − own x − partner x*) to dα/dt, and likewise to the
    half of dρ/dt and of dM/dt that holds H_eff."""

    spreading: Sparse
    own: Sparse
    partner: Sparse
    amplitudes: Array  # the three targets
    normal: Array
    anomalous: Array | None

    @staticmethod
    def of(right: Array, left: Array, amplitudes: Array, normal: Array, anomalous: Array | None) -> "Anchor":
        from scipy.sparse import csr_array

        size = len(right)
        partner = csr_array(left[:, size:] if left.shape[1] > size else left.shape)
        return Anchor(csr_array(right), csr_array(left[:, :size]), partner, amplitudes[:, None], normal, anomalous)


class Equation:
    """Amplitudes are columns (L, 1). ρ is measured from `reference` times the identity.

    That is the lowest occupation, where ρ cannot lie below it. `from_top` takes the highest, or 1 for paired fermions.
    """

    def __init__(self, network: Network, anchor: Anchor | None = None, from_top: bool = False) -> None:
        import scipy.sparse

        self.network, self.channels, self.anchor = network, _channels(network), anchor
        self.is_paired = Term.PAIRING in network.terms
        self.pairing = scipy.sparse.csr_array(network.pairing if self.is_paired else (network.size,) * 2)
        self.is_passive = not (self.is_paired or Term.GAIN in network.terms)
        is_bounded = self.is_passive and len(network.levels) and not anchor
        self.reference = float(network.levels[-1 if from_top else 0]) if is_bounded else float(from_top)

    @lazy
    def _pairing(self) -> Sparse:
        return -1j * self.pairing

    @lazy
    def _scattering(self) -> Sparse:
        matrix = diagonal_matrix(-self.network.dephasing / 2)
        matrix.eliminate_zeros()
        return matrix

    @lazy
    def _spreading(self) -> Sparse:
        return self.channels.rows.conj().T.tocsr() / 2

    @lazy
    def _turning(self) -> Sparse:
        return -1j * self.network.sparse

    @lazy
    def damping(self) -> Sparse:
        """Γ, rounded."""
        return 2 * self._spreading @ (self.channels.rates @ self.channels.rows)

    @lazy
    def source(self) -> Sparse:
        """S − reference Γ, rounded."""
        rows, rates, occupations, _ = self.channels
        return 2 * self._spreading @ (rates @ (diagonal_matrix(occupations - self.reference) @ rows))

    def drift(self, centre: float = 0.0, real: bool = False) -> Sparse:
        """i(H_eff − centre), rounded. With pairing, or if `real`, it acts on (Re α, Im α) and ignores the centre."""
        damping, pairing = self.damping / 2 - self._scattering, 1j * self.pairing
        if self.anchor is not None:
            spreading, own, partner = self.anchor[:3]
            damping, pairing = damping + spreading @ own, pairing + spreading @ partner
        if self.is_paired or real:
            return real_form(1j * self.network.sparse + damping, pairing)
        return 1j * (self.network.sparse - diagonal_matrix(np.full(self.network.size, centre))) + damping

    def rounded_source(self, amplitudes: Array | None, with_pairs: bool) -> Moments:
        """dρ/dt and dM/dt where both vanish, in doubles."""
        coherent = np.zeros(self.network.size) if amplitudes is None else amplitudes[:, 0]
        scattered, sign = self.network.dephasing * coherent, self.network.exchange_sign
        normal = self.source.toarray().astype(complex)
        normal[np.diag_indices(len(normal))] += (scattered * coherent.conj()).real
        pairs = None
        if with_pairs:
            pairs = (sign + 2 * self.reference) * self._pairing.toarray() - np.diag(scattered * coherent)
        if self.anchor is not None:
            normal += (half := self.anchor.spreading @ self.anchor.normal) + half.conj().T
            if self.anchor.anomalous is not None:
                pairs += (half := self.anchor.spreading @ self.anchor.anomalous) + sign * half.T
        return Moments(normal, pairs)

    def absorbed(self, values: Numbers) -> Numbers:
        """rates @ rows @ values: what the baths take of amplitudes or of M."""
        return total([(self.channels.rates, total([(self.channels.rows, values)]))])

    def supplied(self, normal: Numbers, fed: bool = True) -> Numbers:
        """rates @ (n̄ rows − rows ρ). A bath's current is the trace of its part of that times rows†."""
        rows, rates, occupations, _ = self.channels
        deficits = total([(-rows, normal)])
        if fed:
            entries = rows.tocoo()
            own = like(normal, occupations[entries.row]) - like(normal, np.array([self.reference]))
            add_to(deficits, (entries.row, entries.col), own * like(normal, entries.data))
        return total([(rates, deficits)])

    def _moving(
        self, values: Numbers, partner: Numbers, from_baths: Numbers, target: Array | None, by_blas: bool = False
    ) -> Numbers:
        """−i(H_eff values + Δ partner), with what the baths and the anchor add."""
        hops = split_product(self.network.hopping(), -1j * values.high) if by_blas else None
        turning = diagonal_matrix(-1j * self.network.onsite) if by_blas else self._turning
        terms = [(turning, values), (self._scattering, values), (self._spreading, from_baths)]
        if self.anchor is not None:
            pull = total([(-self.anchor.own, values), (-self.anchor.partner, partner)])
            terms.append((self.anchor.spreading, pull if target is None else pull + like(values, target)))
        return total([*terms, (self._pairing, partner)], hops)

    def _targets(self, fed: bool) -> tuple[Array | None, ...]:
        return self.anchor[3:] if fed and self.anchor else (None, None, None)

    def amplitude_derivative(self, amplitudes: Numbers, fed: bool = True) -> Numbers:
        """dα/dt; without the pump unless `fed`."""
        partner = amplitudes.conj() if self.is_paired else None
        derivative = self._moving(amplitudes, partner, -self.absorbed(amplitudes), self._targets(fed)[0])
        pump = self.network.pump
        return derivative + like(amplitudes, -1j * pump[:, None]) if fed and pump is not None else derivative

    def derivative(
        self, moments: Moments, amplitudes: Numbers | None = None, fed: bool = True, by_blas: bool = False
    ) -> Moments:
        """dρ/dt and dM/dt; without S and −i s Δ unless `fed`.

        `by_blas` is quicker for a dense H, and has 22 digits. It takes `Twofold` moments without a low part.
        """
        normal, anomalous = moments
        sites = np.flatnonzero(self.network.dephasing)
        diagonal, kept = (sites, sites), like(normal, self.network.dephasing[sites] / 2)
        coherent = like(normal, np.zeros(len(sites))) if amplitudes is None else amplitudes[sites, 0]

        partner = anomalous.conj() if self.is_paired and anomalous is not None else None
        half = self._moving(normal, partner, self.supplied(normal, fed), self._targets(fed)[1], by_blas)
        add_to(half, diagonal, kept * (normal[diagonal] + coherent * coherent.conj()))
        if anomalous is None:
            return Moments(half + half.conj().T)

        sign = self.network.exchange_sign
        pairs = self._moving(anomalous, normal.T, -self.absorbed(anomalous), self._targets(fed)[2], by_blas)
        add_to(pairs, diagonal, -kept * (anomalous[diagonal] + coherent * coherent))
        if fed:
            entries = self._pairing.tocoo()
            add_to(pairs, (entries.row, entries.col), like(normal, (sign / 2 + self.reference) * entries.data))
        return Moments(half + half.conj().T, pairs + pairs.T if sign > 0 else pairs - pairs.T)


def real_form(linear: Array | Sparse, antilinear: Array | Sparse) -> Array | Sparse:
    """The map z ↦ linear z + antilinear z*, on (Re z, Im z)."""
    import scipy.sparse

    plus, minus = linear + antilinear, linear - antilinear
    blocks = [[plus.real, -minus.imag], [plus.imag, minus.real]]
    return np.block(blocks) if isinstance(plus, np.ndarray) else scipy.sparse.block_array(blocks, format="csr")


def in_quadratures(moments: Moments, sign: int) -> Array:
    """The real matrix σ, symmetric for bosons and antisymmetric for fermions, with dσ/dt = −drift σ − σ driftᵀ + ..."""
    normal, anomalous = moments
    assert anomalous is not None
    return real_form(normal, anomalous) if sign > 0 else real_form(-1j * normal, 1j * anomalous)


def from_quadratures(matrix: Array, sign: int) -> Moments:
    (xx, xp), (px, pp) = (np.hsplit(rows, 2) for rows in np.vsplit(matrix, 2))
    linear, antilinear = (np.empty(xx.shape, np.result_type(matrix, np.complex64)) for _ in range(2))
    np.add(xx, pp, out=linear.real), np.subtract(px, xp, out=linear.imag)
    np.subtract(xx, pp, out=antilinear.real), np.add(px, xp, out=antilinear.imag)
    linear *= 0.5 if sign > 0 else 0.5j
    antilinear *= 0.5 if sign > 0 else -0.5j
    return Moments(linear, antilinear)
