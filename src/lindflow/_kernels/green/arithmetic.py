"""Complex lanes in two precisions behind one set of functions, so that a kernel is written once for both.

A narrow number is one set of lanes, and a wide one a pair that adds up. The shape of the storage decides which.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from lindflow._kernels.chains.fine_roots import two_sum
from lindflow._kernels.compile import inlined
from lindflow._kernels.lanes import WIDTH, Lanes, combine, fused, get, imag, put, real, spread
from lindflow._types import Array


def storage(count: int, is_wide: bool) -> Array:
    """Room for `count` numbers, aligned so that no load straddles two cache lines."""
    shape = (count, 2, 2, WIDTH) if is_wide else (count, 2, WIDTH)
    size = int(np.prod(shape))
    raw = np.empty(size + WIDTH)
    start = -raw.ctypes.data // 8 % WIDTH
    return raw[start : start + size].reshape(shape)


def _either(narrow: Callable[..., Any], wide: Callable[..., Any]) -> Callable[..., Any]:
    """A function for kernels that is `wide` if its first argument is a wide number, or storage for such."""

    def either(*arguments: Any) -> Any:
        raise NotImplementedError("for kernels only")

    def choose(*arguments: Any) -> Callable[..., Any]:
        first = arguments[0]
        return wide if isinstance(first, types.BaseTuple) or getattr(first, "ndim", 0) == 4 else narrow

    overload(either, strict=False, jit_options={"forceinline": True, "error_model": "numpy"})(choose)
    return either


@inlined
def _two_product(factor: Lanes, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """factor (x + iy), and what its rounding lost. A plain product might be fused with the sum that follows."""
    first, second = fused(factor, x, 0.0), fused(factor, y, 0.0)
    return combine(first, second), combine(fused(factor, x, 0.0 - first), fused(factor, y, 0.0 - second))


@inlined
def _less_wide_product(c: Any, a: Any, b: Any) -> Any:
    first, first_lost = _two_product(0.0 - real(a[0]), real(b[0]), imag(b[0]))
    second, second_lost = _two_product(imag(a[0]), imag(b[0]), 0.0 - real(b[0]))
    both, both_lost = two_sum(first, second)
    high, lost = two_sum(c[0], both)
    return two_sum(high, (c[1] + lost) + ((first_lost + second_lost + both_lost) - (a[0] * b[1] + a[1] * b[0])))


def _wide_inverse(a: Any) -> Any:
    guess = -1.0 / a[0]
    excess = _less_wide_product((spread(-1.0 + 0j), spread(0j)), a, (guess, spread(0j)))[0]
    return two_sum(guess, 0.0 - guess * excess)


def _keep_wide(slots: Array, index: int, value: Any) -> None:
    put(slots, 2 * index, value[0])
    put(slots, 2 * index + 1, value[1])


fetch = _either(lambda slots, i: get(slots, i), lambda slots, i: (get(slots, 2 * i), get(slots, 2 * i + 1)))
keep = _either(lambda slots, i, value: put(slots, i, value), _keep_wide)
exactly = _either(lambda slots, value: spread(value), lambda slots, value: (spread(value), spread(0j)))
plus = _either(lambda a, small: a + small, lambda a, small: two_sum(a[0], a[1] + small))
rounded = _either(lambda a: a, lambda a: a[0])
less_product = _either(lambda c, a, b: c - a * b, lambda c, a, b: _less_wide_product(c, a, b))
minus_inverse = _either(lambda a: -1.0 / a, _wide_inverse)
