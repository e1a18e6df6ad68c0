"""The moments without dephasing as V Y V†, corrected and vouched for by the residual E = B V − V Λ of the modes.

A few baths are a source of low rank, which takes no large product to bring into the modes. To first order in E, Y is
off by the solution for the source V⁻¹E Y + h.c. That needs E to some digits, and only single precision after it.
"""

import math

import numpy as np

from lindflow._equation.arithmetic import diagonal_matrix, total
from lindflow._equation.quadratic import Equation, Moments, from_quadratures, real_form
from lindflow._equation.refinement import Stationary, measured, site_sizes
from lindflow._kernels.dense.drift import Modes
from lindflow._kernels.dense.products import abs2, hermitian_product, single
from lindflow._kernels.precision.twofold import SPLIT_ERROR, Twofold, split_product
from lindflow._types import EPS, Array, Matrix, Sparse

_SITES_PER_CHANNEL = 6.0  # at least; or the channels' exact products cost more than a refinement


def has_few_channels(equation: Equation) -> bool:
    """With nothing else that damps or feeds, and no matrix of rates, whose rounding would feed its darkest modes."""
    network = equation.network
    if network.is_dephased or equation.anchor is not None or any(bath.rates.ndim > 1 for bath in network.collectives):
        return False
    return bool(0 < len(equation.channels.occupations) * _SITES_PER_CHANNEL < network.size)


def _exactly(few_rows: Matrix, values: Array) -> Array:
    """Their product, rounded only once."""
    from scipy.sparse import csr_array

    columns = Twofold.of(np.ascontiguousarray(values).view(complex))  # a real matrix treats two real columns as one
    return total([(csr_array(few_rows), columns)]).high.view(values.dtype)


class FirstOrder:
    """`excess` is the diagonal of ρ, with `error` and `sizes` as in `Stationary`. `inflows` are those of the channels.

    With pairing the matrices act on quadratures, and each site and channel has two rows.
    """

    def __init__(self, equation: Equation, modes: Modes) -> None:
        network, channels = equation.network, equation.channels
        self._equation, self._modes, self._rough = equation, modes, modes.rough()
        self._parity, self._copies = (network.exchange_sign, 2) if equation.is_paired else (1, 1)
        self._level = -self._parity / 2 if equation.is_paired else equation.reference  # where pairing is no source
        self._rates = channels.rates.diagonal().real
        self._feed, self._rows = self._rates * (channels.occupations - self._level), self._widened(channels.rows)
        source = self._widened(diagonal_matrix(self._feed if self._parity > 0 else -1j * self._feed))
        shares, missed = self._shares()
        self._solution = modes.divided(hermitian_product(shares @ source, shares, self._parity))
        fed = modes.pooled(abs2(shares) @ np.tile(np.abs(self._feed), self._copies))
        self._fillings = fed / (2 * modes.rates.real)  # |Y_ab|² is at most their product
        self._correct(missed @ source, shares)
        self._judge()
        self.inflows, self.inflow_errors = self._flows()
        del self._change, self._rough

    def _widened(self, matrix: Sparse) -> Sparse:
        return real_form(matrix, 0 * matrix) if self._equation.is_paired else matrix

    def _as_moments(self, matrix: Array) -> Moments:
        return from_quadratures(matrix, self._parity) if self._equation.is_paired else Moments(matrix)

    def _merged(self, values: Array) -> Array:
        return values.reshape(self._copies, -1, *values.shape[1:]).sum(axis=0)

    def _shares(self) -> tuple[Array, Array]:
        """V⁻¹ rows†, and what it is off by."""
        basis, inverse = self._modes.basis, self._modes.inverse
        columns = self._rows.conj().T.toarray().astype(basis.dtype)
        shares = inverse @ columns
        shares += inverse @ (columns - basis @ shares)
        found = split_product(basis, shares)
        return shares, inverse @ ((columns - found.high) - found.low)

    def _residual(self) -> Array:
        """E. No number of the model is rounded on the way."""
        from lindflow._kernels.precision.residual import less_multiples

        equation, network, modes = self._equation, self._equation.network, self._modes
        basis, dense = Twofold.of(modes.basis.view(complex)), None
        halves = diagonal_matrix(np.tile(self._rates / 2, self._copies))
        terms = [(self._rows.conj().T.tocsr(), total([(halves, total([(self._rows, basis)]))]))]
        operators: list[Sparse]
        if equation.is_paired:
            operators = [self._widened(1j * network.sparse), real_form(0 * equation.pairing, 1j * equation.pairing)]
        else:
            operators = [diagonal_matrix(np.full(network.size, -1j * network.centre))]
            operators.append(diagonal_matrix(1j * network.onsite) if network.is_dense else 1j * network.sparse)
            dense = split_product(network.hopping(), 1j * modes.basis) if network.is_dense else None
        moved = total(terms + [(each, basis) for each in operators if each.count_nonzero()], dense)
        high, low, values = (each.view(float) for each in (moved.high, moved.low, basis.high))
        return less_multiples(high, low, values, *modes.rotations).view(modes.basis.dtype)

    def _correct(self, missed: Array, shares: Array) -> None:
        """The source is off by missed @ shares† + h.c."""
        modes, rough = self._modes, self._rough
        unit, scale = EPS * float(np.abs(modes.rates).max()), float(self._fillings.max()) or 1.0
        lowered = np.asarray if rough is modes else single
        coupling, solution = rough.inverse @ lowered(self._residual() / -unit), lowered(self._solution / scale)
        half = coupling @ solution
        half += lowered(missed / (unit * scale)) @ lowered(shares.conj().T)
        half += half.conj().T if self._parity > 0 else -half.T
        self._change, self._unit = rough.divided(half), unit * scale
        self._solution += np.multiply(half, self._unit, dtype=modes.basis.dtype)
        # Each mode gathers, for as long as it lives, what the correction leaves out: second order, and rounding.
        self._noise = 100 * float(np.finfo(half.dtype).eps) * modes.condition
        left_out = np.vecdot(np.abs(coupling), unit * np.abs(half) + self._noise * np.abs(solution))
        unsplit = SPLIT_ERROR * self._equation.network.spectral_width * modes.condition * self._fillings
        self._hidden = (self._unit * modes.pooled(left_out) + unsplit) / modes.rates.real

    def _judge(self) -> None:
        equation, modes, size = self._equation, self._modes, self._equation.network.size
        if self._parity > 0:
            diagonal = self._merged(modes.diagonal(self._solution)) / self._copies
        else:
            diagonal = np.vecdot(modes.basis[:size] @ self._solution, modes.basis[size:])
        offset = self._level - equation.reference
        self.excess = diagonal + offset
        self.sizes = site_sizes(equation, self.excess, 1e-306)
        correction = self._as_moments(self._rough.to_sites(self._change))
        relative = self._unit * max(measured(each, own)[1] for each, own in zip(correction, self.sizes))
        hidden = self._hidden + 4 * EPS * math.sqrt(modes.size) * self._fillings
        unseen = self._merged(np.einsum("ia,a->i", abs2(self._rough.basis), hidden)) + EPS * abs(offset)
        self.error = 2 * relative + float((unseen / self.sizes[0] ** 2).max())

    def _flows(self) -> tuple[Array, Array]:
        """Taken site by site, the errors of a wide channel would add up as if they conspired."""
        rows, seen = self._equation.channels.rows, _exactly(self._rows, self._modes.basis)
        supplied = self._feed * _exactly(rows, rows.conj().T.toarray() + 0j).diagonal().real
        filled, change = _exactly(seen, self._solution), seen.astype(self._change.dtype) @ self._change
        filled, moved = (
            self._as_moments(each).normal.diagonal().real
            for each in (_exactly(seen.conj(), filled.T).T, change @ seen.conj().T)
        )
        weights = self._merged(abs2(seen))
        uncancelled = np.sqrt(self._merged(abs2(change.astype(seen.dtype))) * weights).sum(axis=1)
        errors = self._unit * (2 * np.abs(moved) + self._noise * uncancelled)
        errors += weights @ (self._hidden + 10 * EPS * self._fillings)
        inflows, errors = supplied - self._rates * filled, np.abs(self._rates) * errors + 4 * EPS * np.abs(supplied)
        others = np.arange(len(errors)) != errors.argmax()
        if not self._equation.is_paired and errors[others].sum() < errors.max():  # they add up to zero
            inflows[~others] = -math.fsum(inflows[others].tolist())
            errors[~others] = errors[others].sum() + EPS * np.abs(inflows[~others])
        return inflows, errors

    def moments(self) -> Stationary:
        """Multiplied out."""
        normal, anomalous = self._as_moments(self._modes.to_sites(self._solution))
        np.fill_diagonal(normal, self.excess)
        pairs = None if anomalous is None else Twofold.of(anomalous)
        return Stationary(Twofold.of(normal), pairs, self.error, *self.sizes)
