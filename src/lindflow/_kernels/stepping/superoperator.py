"""The SPDM equation as a sparse matrix on the L² elements, for the sizes at which that is the best tool."""

import numpy as np
import scipy.sparse

from lindflow._types import Array, Sparse


def _entries(hamiltonian: Array, decay: Array) -> tuple[Array, Array, Array]:
    # On-site energies enter as differences. One by one, they would round away the digits of a decay rate.
    onsite = hamiltonian.diagonal()
    size, (i, k) = len(decay), np.nonzero(hamiltonian - np.diag(onsite))
    j, elements, hops = np.arange(size)[:, None], np.arange(decay.size), np.tile(-1j * hamiltonian[i, k], size)
    rows = np.concatenate([(i * size + j).ravel(), (j * size + i).ravel(), elements])
    columns = np.concatenate([(k * size + j).ravel(), (j * size + k).ravel(), elements])
    return rows, columns, np.concatenate([hops, hops.conj(), (-1j * (onsite[:, None] - onsite) - decay).ravel()])


def superoperator(hamiltonian: Array, decay: Array) -> Sparse:
    """X ↦ −i(H X − X H†) − decay ∘ X, acting on X.ravel(). The diagonal of H must be real."""
    rows, columns, values = _entries(hamiltonian, decay)
    return scipy.sparse.csc_array((values, (rows, columns)), shape=(decay.size,) * 2)


def real_superoperator(hamiltonian: Array, decay: Array) -> Sparse:
    """The same map on `packed` Hermitian matrices."""
    rows, columns, values = _entries(hamiltonian, decay)
    transposed = columns % len(decay) * len(decay) + columns // len(decay)
    places = np.tile(rows, 2), np.concatenate([columns, transposed])
    result = scipy.sparse.csc_array((np.concatenate([values.real, values.imag]), places), shape=(decay.size,) * 2)
    result.eliminate_zeros()
    return result


def packed(matrix: Array) -> Array:
    """A Hermitian matrix as a real vector of the same norm."""
    return (matrix.real + matrix.imag).ravel()


def unpacked(vector: Array) -> Array:
    square = vector.reshape(round(len(vector) ** 0.5), -1)
    return 0.5 * (square + square.T) + 0.5j * (square - square.T)
