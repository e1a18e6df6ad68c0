"""Networks whose conductances are the two bands of `cuts`, and may have either sign."""

import numpy as np

from lindflow._kernels.compile import kernel
from lindflow._kernels.lanes import WIDTH, load, norm1, spread, store, total
from lindflow._types import Array


@kernel
def flows(bands: Array, values: Array) -> Array:
    """Σ_j C_ij (x_j − x_i), and in a second row the size of its terms. The second band is that of the transpose."""
    forward, backward, (size, stride) = bands[0], bands[1], bands.shape[1:]
    padded, result = np.zeros(size + WIDTH), np.zeros((2, size + WIDTH))
    padded[:size], (sums, sizes) = values, (result[0], result[1])
    for i in range(size):
        own, own_size = spread(0.0), spread(0.0)
        for k in range(0, min(stride - WIDTH, size - 1 - i), WIDTH):
            rise = load(padded, i + 1 + k) - values[i]
            there, back = load(forward, i * stride + k) * rise, load(backward, i * stride + k) * rise
            own, own_size = own + there, own_size + norm1(there)
            store(sums, i + 1 + k, load(sums, i + 1 + k) - back)
            store(sizes, i + 1 + k, load(sizes, i + 1 + k) + norm1(back))
        sums[i] += total(own)
        sizes[i] += total(own_size)
    return result[:, :size]


@kernel
def for_lapack(bands: Array, leaks: Array) -> Array:
    """The rows of Laplacian + diag(leaks), as LAPACK wants the columns of a band that it is to factorise."""
    forward, backward, size, width = bands[0], bands[1], bands.shape[1], bands.shape[2] - WIDTH
    rows = np.zeros((size, 3 * width + 1))
    for i in range(size):
        own = leaks[i]
        for d in range(min(width, i)):
            rows[i, 2 * width - 1 - d] = -backward[i - 1 - d, d]
            own += backward[i - 1 - d, d]
        for d in range(min(width, size - 1 - i)):
            rows[i, 2 * width + 1 + d] = -forward[i, d]
            own += forward[i, d]
        rows[i, 2 * width] = own
    return rows
