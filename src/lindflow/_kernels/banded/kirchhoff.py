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
def fill_rows(bands: Array, leaks: Array, storage: Array, first: int, step: int) -> None:
    """Laplacian + diag(leaks) into zeroed storage, where the diagonal of row i is entry first + i · step."""
    forward, backward, size, width = bands[0], bands[1], bands.shape[1], bands.shape[2] - WIDTH
    for i in range(size):
        own, at = leaks[i], first + i * step
        for d in range(min(width, i)):
            storage[np.uint64(at - 1 - d)] = conductance = -backward[np.uint64(i - 1 - d), np.uint64(d)]
            own -= conductance
        for d in range(min(width, size - 1 - i)):
            storage[np.uint64(at + 1 + d)] = conductance = -forward[i, np.uint64(d)]
            own -= conductance
        storage[at] = own
