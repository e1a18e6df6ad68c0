"""Kirchhoff's equations on a banded network, solved without a subtraction so that tiny potentials keep their digits.

The bands are laid out as in `conductances`, and `leaks[i, l]` joins node i to terminal l.
"""

import numpy as np

from lindflow._kernels.compile import kernel
from lindflow._kernels.lanes import WIDTH, load, spread, store, total
from lindflow._types import Array

PADDING = 2 * WIDTH  # zero columns beyond the longest row, so that loops may run on to a whole number of lanes


@kernel
def _absorb(band: Array, row: int, factors: Array, count: int, span: int) -> None:
    """Add to a row the `count` rows before it, each times its factor. None of them is longer than `span`."""
    stride = band.shape[1]
    for k in range(0, span - 1, 2 * WIDTH):
        target = row * stride + k
        first, second = load(band, target), load(band, target + WIDTH)
        for d in range(min(count, span - 1 - k)):
            source = target - (d + 1) * (stride - 1)
            first += factors[d] * load(band, source)
            second += factors[d] * load(band, source + WIDTH)
        store(band, target, first)
        store(band, target + WIDTH, second)


@kernel
def eliminate(
    forward: Array,
    backward: Array,
    symmetric: bool,
    reach: Array,
    leaks: Array,
    resistances: Array,
    start: int,
    stop: int,
) -> None:
    """Star-mesh elimination in place, for the rows `start` to `stop`.

    Afterwards a row joins its node to later nodes and terminals alone, and `resistances` is the inverse of its sum.
    """
    longest = forward.shape[1] - PADDING
    factors = np.empty(longest)
    for j in range(start, stop):
        if j:
            reach[j] = max(reach[j], reach[j - 1] - 1)
        count, span = 0, 0
        while count < min(j, longest) and reach[j - 1 - count] > count:
            factors[count] = backward[j - 1 - count, count] * resistances[j - 1 - count]
            span = max(span, reach[j - 1 - count])
            count += 1
        _absorb(forward, j, factors, count, span)
        conductance = 0.0
        for terminal in range(leaks.shape[1]):
            leak = leaks[j, terminal]
            for d in range(count):
                leak += factors[d] * leaks[j - 1 - d, terminal]
            leaks[j, terminal] = leak
            conductance += leak
        if not symmetric:
            for d in range(count):
                factors[d] = forward[j - 1 - d, d] * resistances[j - 1 - d]
            _absorb(backward, j, factors, count, span)
        onward = spread(0.0)
        for k in range(0, reach[j], WIDTH):
            onward += load(forward, j * forward.shape[1] + k)
        resistances[j] = 1 / (conductance + total(onward))


@kernel
def potentials(forward: Array, reach: Array, leaks: Array, resistances: Array) -> tuple[Array, float]:
    """After elimination: the potentials (terminals, L) with each terminal in turn at 1 and the others at 0.

    Also gives the largest factor by which a potential changes over the reach of a row.
    """
    size, terminals = leaks.shape
    result = np.zeros((terminals, size + PADDING))
    steepness = 1.0
    for i in range(size - 1, -1, -1):
        for terminal in range(terminals):
            currents = spread(0.0)
            for k in range(0, reach[i], WIDTH):
                currents += load(forward, i * forward.shape[1] + k) * load(
                    result, terminal * (size + PADDING) + i + 1 + k
                )
            result[terminal, i] = value = (leaks[i, terminal] + total(currents)) * resistances[i]
            far = result[terminal, i + reach[i]]
            if min(value, far) > 0:
                steepness = max(steepness, value / far, far / value)
    return result[:, :size], steepness


@kernel
def exchange(forward: Array, backward: Array, reach: Array, values: Array) -> Array:
    """Before elimination: Σ_j C_ij x_j for each row x of `values`."""
    result = np.zeros(values.shape)
    for row in range(len(values)):
        for i in range(len(reach)):
            for d in range(reach[i]):
                result[row, i] += forward[i, d] * values[row, i + 1 + d]
                result[row, i + 1 + d] += backward[i, d] * values[row, i]
    return result
