"""Three kinds of complex array, in which one formula can be evaluated: doubles, `Twofold`, and FLINT's wide numbers.

All of them add, multiply element by element, conjugate, transpose and take indices. `total` does the rest.
"""

from collections.abc import Iterable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from lindflow._kernels.dense.products import product
from lindflow._kernels.precision.twofold import Twofold
from lindflow._kernels.warmth import worth_compiling
from lindflow._types import Array, Sparse

Numbers: TypeAlias = Any  # an array of any of the three kinds


def is_wide(values: Numbers) -> bool:
    return isinstance(values, np.ndarray) and values.dtype == object


def like(model: Numbers, values: Array) -> Numbers:
    """These doubles as numbers of the model's kind."""
    if is_wide(model):
        from lindflow._kernels.precision.multiprecision import widened

        return widened(values)
    return Twofold.of(values) if isinstance(model, Twofold) else values


def doubles(values: Numbers) -> Array:
    if isinstance(values, Twofold):
        return values.high
    return np.asarray(values).astype(complex) if np.asarray(values).dtype == object else values


def twofold(values: Numbers) -> Twofold:
    if not is_wide(values):
        return Twofold.of(values)
    high = doubles(values)
    return Twofold(high, doubles(values - like(values, high)))


def diagonal_matrix(values: Array) -> Sparse:
    import scipy.sparse

    places = np.arange(len(values) + 1)
    return scipy.sparse.csr_array((values, places[:-1].copy(), places), shape=(len(values),) * 2)


def add_to(target: Numbers, index: Any, values: Numbers) -> None:
    """target[index] += values, for distinct places."""
    result = target[index] + values
    if isinstance(target, Twofold):
        target.high[index], target.low[index] = result.high, result.low
    else:
        target[index] = result


def total(terms: Iterable[tuple[Sparse, Numbers]], onto: Twofold | None = None) -> Numbers:
    """Σ matrix @ values, for CSR matrices of doubles, in the arithmetic of the values. It uses up `onto`."""
    (first, model), *rest = terms
    terms = [(first, model), *((matrix, values) for matrix, values in rest if matrix.nnz)]
    if isinstance(model, Twofold):
        return _twofold_total(terms, onto)
    if is_wide(model):
        return reduce(np.add, (_wide_product(matrix, values) for matrix, values in terms))
    return sum(product(matrix.toarray() if _is_dense(matrix) else matrix, values) for matrix, values in terms)


def _is_dense(matrix: Sparse) -> bool:
    return bool(matrix.nnz > matrix.shape[0] * matrix.shape[1] / 8)


def _wide_product(matrix: Sparse, values: Array) -> Array:
    import flint

    from lindflow._kernels.precision.routh import objects

    result = np.full((matrix.shape[0], values.shape[1]), flint.acb(0), object)
    if matrix.nnz and _is_dense(matrix):
        found = flint.acb_mat(matrix.toarray().tolist()) * flint.acb_mat(values.tolist())
        return objects(found.entries()).reshape(result.shape)
    if len(used := np.flatnonzero(np.diff(matrix.indptr))):
        terms = like(values, matrix.data)[:, None] * values[matrix.indices]
        result[used] = np.add.reduceat(terms, matrix.indptr[used])
    return result


def _twofold_total(terms: list[tuple[Sparse, Twofold]], onto: Twofold | None) -> Twofold:
    from lindflow._kernels.precision.residual import accumulate, add_products

    shape = terms[0][0].shape[0], terms[0][1].high.shape[1]
    work = sum(matrix.nnz + 4 * matrix.shape[1] for matrix, _ in terms) * shape[1]
    if onto is None and not worth_compiling(1e-3 + 1e-6 * work, add_products):
        from lindflow._kernels.precision.integer_algebra import precision
        from lindflow._kernels.precision.multiprecision import widened

        with precision(128):
            return twofold(total((matrix, widened(each.high) + widened(each.low)) for matrix, each in terms))
    result = onto or Twofold(np.zeros(shape, complex), np.zeros(shape, complex))
    for matrix, values in terms:
        accumulate(matrix, values.high, values.low, result.high, result.low)
    return result
