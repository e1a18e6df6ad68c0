"""Checks on the matrices that users supply."""

import sys
from typing import Any

import numpy as np

from lindflow._errors import ModelError
from lindflow._limits import require_memory
from lindflow._model.checks import frozen, numbers
from lindflow._types import Array, Matrix, Sparse

# Asymmetry up to this share of the largest entry is taken for rounding, and averaged away.
_ROUNDING = 1e-13
_SINGLE_PRECISION_ROUNDING = 1e-6
_PRINTED_ROUNDING = 1e-3  # of a matrix that was written out with a few digits
_CLIPPING = (
    "If its entries were rounded, give them to all digits, since the slowest decay rates depend on those. Or take "
    "w, v = np.linalg.eigh(rate), and pass rate=w.clip(0) with modes=v.conj().T."
)
_SPLITTING = (
    " Model gain and loss with reservoirs: of an effective Hamiltonian A, H is (A + A†) / 2, and the loss is "
    "lf.Reservoir(range(L), rate=i(A − A†), occupation=0)."
)
_MENDING = (
    " If H comes from a file, set hermitian (in read_matrix, the model file or --hermitian) to 'upper' or 'lower' to "
    "mirror one triangle, or to 'average' if the difference is rounding. For an array, that is (H + H.conj().T) / 2."
)


def is_sparse(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")  # no sparse matrix exists before that is imported
    return module is not None and bool(module.issparse(value))


def hermitian(name: str, value: Any) -> Matrix:
    """An exactly Hermitian private copy: CSR if `value` is sparse, dense otherwise."""
    if (qutip := sys.modules.get("qutip")) is not None and isinstance(value, qutip.Qobj):
        value = _from_qutip(name, value)
    single = getattr(value, "dtype", None) in (np.float32, np.complex64)
    matrix: Matrix = sparse_copy(name, value) if is_sparse(value) else numbers(name, value, allow_complex=True)
    _require_square(name, matrix.shape)
    if is_sparse(matrix) and _is_exactly_hermitian(matrix):
        return matrix
    adjoint = matrix.conj().T
    defect = abs(matrix - adjoint)
    worst = defect.max()
    if worst > (_SINGLE_PRECISION_ROUNDING if single else _ROUNDING) * abs(matrix).max():
        i, j = (int(axis) for axis in np.unravel_index(defect.argmax(), matrix.shape))
        hint = (_SPLITTING * (i == j) + _MENDING) * (name == "H")
        partner = "real" if i == j else f"the conjugate of {name}[{j}, {i}] = {matrix[j, i]}"
        raise ModelError(f"{name} is not Hermitian: {name}[{i}, {j}] = {matrix[i, j]} is not {partner}.{hint}")
    if worst > 0:
        matrix = (matrix + adjoint) / 2
    if is_sparse(matrix):
        matrix.eliminate_zeros()
        return matrix
    return frozen(np.ascontiguousarray(matrix))


def _is_exactly_hermitian(matrix: Sparse) -> bool:
    """For sorted CSR. Each of SciPy's own operations costs as much as solving a hundred sites."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    mirrored = np.argsort(matrix.indices, kind="stable")
    return np.array_equal(rows[mirrored], matrix.indices) and np.array_equal(matrix.data[mirrored], matrix.data.conj())


def pairing_matrix(value: Any, size: int, statistics: str) -> Matrix:
    """An exactly symmetric (bosons) or antisymmetric (fermions) private copy: CSR if `value` is sparse."""
    matrix = sparse_copy("pairing", value) if is_sparse(value) else numbers("pairing", value, allow_complex=True)
    if matrix.shape != (size, size):
        raise ModelError(f"pairing must be a {size} x {size} matrix, like H; got shape {matrix.shape}")
    partner = matrix.T if statistics == "boson" else -matrix.T
    defect = abs(matrix - partner)
    if defect.max() > _ROUNDING * abs(matrix).max():
        i, j = (int(axis) for axis in np.unravel_index(defect.argmax(), matrix.shape))
        entries = f"pairing[{i}, {j}] = {matrix[i, j]}" + f" and pairing[{j}, {i}] = {matrix[j, i]}" * (i != j)
        raise ModelError(f"pairing of {statistics}s must be {'anti' * (statistics != 'boson')}symmetric, but {entries}")
    matrix = (matrix + partner) / 2
    return matrix if is_sparse(matrix) else frozen(matrix)


def mode_rows(value: Any, sites: int) -> Matrix:
    """A private copy of a bath's modes, one in each row: CSR if `value` is sparse."""
    if is_sparse(value):
        import scipy.sparse

        rows = scipy.sparse.csr_array(value.reshape(1, -1) if value.ndim == 1 else value, copy=True)
        rows.sum_duplicates()
        rows.data = frozen(numbers("modes", rows.data, allow_complex=True))
    else:
        rows = frozen(np.atleast_2d(numbers("modes", value, allow_complex=True)))
    if rows.ndim != 2 or rows.shape[1] != sites or not rows.shape[0]:
        raise ModelError(
            f"each row of modes must have a coefficient for each of the {sites} sites; got shape {rows.shape}"
        )
    return rows


def rate_matrix(value: Any, sites: int) -> Array:
    """A dense, exactly Hermitian copy of Γ, which is positive semidefinite up to rounding."""
    matrix = hermitian("rate", value)
    if matrix.shape != (sites, sites):
        raise ModelError(f"a matrix as rate must have a row for each of the {sites} sites, got shape {matrix.shape}")
    require_memory(48.0 * sites**2, f"A matrix of rates on {sites:,} sites", "Give sparse modes in its place.")
    matrix = frozen(matrix.toarray()) if is_sparse(matrix) else matrix
    slack = _ROUNDING * np.linalg.norm(matrix, 1)
    try:
        np.linalg.cholesky(matrix + (slack or 1.0) * np.eye(sites))
    except np.linalg.LinAlgError:
        lowest, highest = np.linalg.eigvalsh(matrix)[[0, -1]]
        advice = _CLIPPING if -lowest < _PRINTED_ROUNDING * highest else "Model gain with lf.Gain."
        raise ModelError(
            f"a matrix as rate must be positive semidefinite, but has the eigenvalue {lowest:.6g}. {advice}"
        ) from None
    return matrix


def _from_qutip(name: str, operator: Any) -> Matrix:
    if not operator.isoper or len(operator.dims[0]) > 1:
        raise ModelError(
            f"{name} must be an operator on one particle, with a basis state for each site; this Qobj is of type "
            f"{operator.type!r} with dims {operator.dims}. For a tensor product of one particle's degrees of freedom, "
            f"pass {name}.full()."
        )
    return operator.full() if type(operator.data).__name__ == "Dense" else operator.to("csr").data_as("csr_matrix")


def _require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ModelError(f"{name} must be a square matrix with at least one row, got shape {shape}")


def sparse_copy(name: str, value: Sparse) -> Sparse:
    import scipy.sparse

    _require_square(name, value.shape)
    require_memory(100 * value.shape[0], f"{name} with {value.shape[0]:,} sites")
    is_canonical = is_sparse(value) and value.format == "csr" and value.has_canonical_format
    if is_canonical and np.isfinite(value.data).all() and value.data.all():
        data = numbers(name, value.data, allow_complex=True)
        return scipy.sparse.csr_array((data, value.indices.copy(), value.indptr.copy()), shape=value.shape)
    entries = scipy.sparse.coo_array(value)
    wrong = np.flatnonzero(~np.isfinite(entries.data))
    if wrong.size:
        k = wrong[0]
        raise ModelError(f"{name} must be finite, got {entries.data[k]} at index ({entries.row[k]}, {entries.col[k]})")
    data = numbers(name, entries.data, allow_complex=True)
    matrix = scipy.sparse.csr_array((data, (entries.row, entries.col)), shape=value.shape)
    matrix.eliminate_zeros()
    return matrix
