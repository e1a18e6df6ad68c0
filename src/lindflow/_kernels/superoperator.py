"""The SPDM equation as a sparse matrix on the L² elements, for the sizes at which that is the best tool."""

import numpy as np
import scipy.sparse

from lindflow._types import Array, Matrix, Sparse


def superoperator(hamiltonian: Matrix, decay: Array) -> Sparse:
    """X ↦ −i[H, X] − decay ∘ X, acting on X.ravel()."""
    matrix, identity = scipy.sparse.coo_array(hamiltonian), scipy.sparse.eye_array(len(decay), format="coo")
    commutator = scipy.sparse.kron(matrix, identity, "csr") - scipy.sparse.kron(identity, matrix.T, "csr")
    return scipy.sparse.csc_array(-1j * commutator - scipy.sparse.diags_array(decay.ravel()))


def real_superoperator(hamiltonian: Matrix, decay: Array) -> Sparse:
    """The same map on `packed` Hermitian matrices."""
    operator = superoperator(hamiltonian, decay)
    transposition = np.arange(decay.size).reshape(decay.shape).T.ravel()
    result = operator.real + operator.imag[:, transposition]
    result.eliminate_zeros()
    return result


def packed(matrix: Array) -> Array:
    """A Hermitian matrix as a real vector of the same norm."""
    return (matrix.real + matrix.imag).ravel()


def unpacked(vector: Array) -> Array:
    square = vector.reshape(round(len(vector) ** 0.5), -1)
    return 0.5 * (square + square.T) + 0.5j * (square - square.T)
