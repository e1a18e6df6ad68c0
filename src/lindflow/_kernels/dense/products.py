"""Matrix products that use Hermitian symmetry, and keep real factors real.

They go through NumPy alone: SciPy ships a second BLAS, and two thread pools that take turns slow each other down.
"""

import numpy as np

from lindflow._kernels.threads import slices
from lindflow._types import Array, Matrix


def _blocks(size: int) -> list[slice]:
    return slices(size, max(128, size // 12))


def row_runs(matrix: Array) -> list[slice]:
    """Runs of rows that stay in the processor's cache while several operations pass over them."""
    return slices(len(matrix), max(8, 2**15 // matrix.shape[1]))


def product(a: Matrix, b: Array) -> Array:
    """a @ b, without promoting a real factor to complex."""
    if np.iscomplexobj(a) == np.iscomplexobj(b):
        return a @ b
    if np.iscomplexobj(b):
        return (a @ np.ascontiguousarray(b).view(b.real.dtype)).view(b.dtype)
    return np.ascontiguousarray(a.real) @ b + 1j * (np.ascontiguousarray(a.imag) @ b)


def hermitian_product(a: Array, b: Array, parity: int = 1) -> Array:
    """a @ b†, where that is known to be Hermitian, or with `parity` −1 anti-Hermitian."""
    result = np.empty((len(a), len(a)), np.result_type(a, b))
    for rows in _blocks(len(a)):
        strip = product(b[: rows.stop], a[rows].conj().T)
        square = strip[rows]
        strip[rows] = (square + parity * square.conj().T) / 2
        result[: rows.stop, rows] = strip if parity > 0 else -strip
        result[rows, : rows.start] = strip[: rows.start].conj().T
    return result


def congruence(basis: Array, matrix: Array) -> Array:
    """basis @ matrix @ basis†, for a Hermitian matrix or the diagonal of one."""
    if matrix.ndim == 1:
        used = np.flatnonzero(matrix)
        if len(used) < len(matrix):
            basis, matrix = basis[:, used], matrix[used]
        return hermitian_product(basis * matrix, basis)
    return hermitian_product(product(basis, matrix), basis)


def congruence_diagonal(basis: Array, matrix: Array) -> Array:
    """The diagonal of basis @ matrix @ basis†, for a Hermitian matrix. Only its upper blocks are read."""
    diagonal = np.zeros(len(basis))
    if not np.iscomplexobj(basis):
        matrix = matrix.real
    for columns in _blocks(len(matrix)):
        strip = 2 * matrix[: columns.stop, columns]
        strip[columns] /= 2
        partial = product(basis[:, : columns.stop], strip)
        diagonal += np.vecdot(basis[:, columns], partial).real
    return diagonal


def abs2(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _split(matrix: Array, count: int) -> tuple[list[Array], list[Array]]:
    """Slices of 20 bits from the top, and what is left before and after each."""
    unit, heads, rests = 2.0 ** np.frexp(np.abs(matrix).max())[1], [], [matrix]
    for _ in range(count):
        unit *= 2.0**-20
        heads.append(np.round(rests[-1] / unit) * unit)
        rests.append(rests[-1] - heads[-1])
    return heads, rests


def accurate_product(a: Array, b: Array, depth: int = 1) -> Array:
    """a @ b with 6·depth more digits where it cancels: slices of the factors multiply without rounding."""
    (a_heads, a_rests), (b_heads, b_rests) = _split(a, depth), _split(b, depth)
    exact = sum(a_heads[i] @ b_heads[order - i] for order in range(depth) for i in range(order + 1))
    return exact + sum((head @ b_rests[depth - i] for i, head in enumerate(a_heads)), a_rests[-1] @ b)


def eigen_residual(matrix: Array, energies: Array, vectors: Array, depth: int = 1) -> Array:
    """A V − V E for unit eigenvectors, with the digits of `accurate_product`."""
    unit = 2.0 ** np.frexp(np.abs(energies).max())[1]
    stacked = np.vstack([vectors, np.diag(-energies / unit)])
    return unit * accurate_product(np.hstack([matrix / unit, vectors]), stacked, depth)


def single(values: Array) -> Array:
    """In single precision, without the entries so far below the largest that their products would be subnormal."""
    rounded = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, order="C")
    parts = rounded.view(np.float32)
    sizes = np.abs(parts)
    parts[sizes < 1e-12 * sizes.max()] = 0
    return rounded
