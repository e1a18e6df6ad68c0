"""Making a matrix Hermitian, from one triangle or from the mean of both."""

import numpy as np

from lindflow._errors import ModelError
from lindflow._model.matrices import is_sparse
from lindflow._types import Array, Matrix

_ROUNDING = 1e-3  # of the largest coupling: what printing a few digits may leave


def is_nearly_hermitian(matrix: Array) -> bool:
    if matrix.shape[0] != matrix.shape[1]:
        return False
    couplings = matrix - np.diag(matrix.diagonal().real)
    return bool(abs(matrix - matrix.conj().T).max() <= _ROUNDING * abs(couplings).max())


def made_hermitian(matrix: Matrix, source: str) -> Matrix:
    """`source` is "upper", "lower" or "average". A request that would lose a term of the model is refused."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"holds an array of shape {matrix.shape}, and the option hermitian is for square matrices")
    if is_sparse(matrix):
        from scipy.sparse import diags_array, tril, triu

        upper, lower, on_diagonal = triu(matrix, 1).tocsr(), tril(matrix, -1).tocsr(), diags_array
    else:
        upper, lower, on_diagonal = np.triu(matrix, 1), np.tril(matrix, -1), np.diag
    largest = {"upper": abs(upper).max(), "lower": abs(lower).max()}
    filled = [name for name, value in largest.items() if value]
    if len(filled) == 1 and source != filled[0]:
        raise ModelError(f"has couplings in its {filled[0]} triangle only; set the option hermitian to {filled[0]!r}")
    diagonal = matrix.diagonal()
    site = abs(diagonal.imag).argmax()
    if abs(diagonal[site].imag) > _ROUNDING * (max(largest.values()) or abs(diagonal).max()):
        raise ModelError(
            f"has {diagonal[site]} on the diagonal at site {site}, and that imaginary part is more than rounding. "
            "Model gain and loss with reservoirs."
        )
    if source != "upper":
        upper = lower.conj().T if source == "lower" else (upper + lower.conj().T) / 2
    return upper + upper.conj().T + on_diagonal(diagonal.real)
