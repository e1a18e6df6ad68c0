"""SIMD numbers for Numba: WIDTH real or complex doubles that a kernel treats as one number.

A recurrence over sites cannot be vectorised, but the same recurrence at WIDTH energies can. With these types it is
written once, as scalar code, and LLVM maps it to whatever vector unit the processor has. Loads and stores take a flat
index into a C-contiguous float64 array and do not check bounds.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from lindflow._kernels.compile import inlined
from lindflow._types import Array

WIDTH = 8
Lanes: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_ZERO = ir.Constant(_VECTOR, None)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_REAL, _COMPLEX = _LanesType("real_lanes"), _LanesType("complex_lanes")


def _model(manager: Any, kind: Any) -> Any:
    return models.PrimitiveModel(manager, kind, _VECTOR if kind == _REAL else _PAIR)


register_model(_LanesType)(_model)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any]:
    """The real and imaginary vectors of lanes or of a scalar; the second is None for a real number."""
    if kind == _REAL:
        return value, None
    if kind == _COMPLEX:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)

    def spread(scalar: Any) -> Any:
        first = builder.insert_element(_ZERO, scalar, _INDEX(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))

    if isinstance(kind, types.Complex):
        return spread(builder.extract_value(value, 0)), spread(builder.extract_value(value, 1))
    return spread(context.cast(builder, value, kind, types.float64)), None


def _joined(builder: Any, real: Any, imaginary: Any) -> Any:
    if imaginary is None:
        return real
    return builder.insert_value(builder.insert_value(ir.Constant(_PAIR, None), real, 0), imaginary, 1)


def _kind_of(*kinds: Any) -> Any:
    return _COMPLEX if any(kind == _COMPLEX or isinstance(kind, types.Complex) for kind in kinds) else _REAL


def _operation(rule: Callable[..., Any], result: Any, *kinds: Any) -> Any:
    """Signature and code of an operation whose `rule` maps (real, imaginary) pairs to one such pair."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [_parts(context, builder, kind, value) for kind, value in zip(kinds, values)]
        return _joined(builder, *rule(_Arithmetic(builder), *operands))

    return result(*kinds), generate


class _Arithmetic:
    """Emits vector instructions, skipping the imaginary parts that are None."""

    _FUSE = ("contract",)

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def plus(self, x: Any, y: Any) -> Any:
        return x if y is None else y if x is None else self.builder.fadd(x, y, flags=self._FUSE)

    def minus(self, x: Any, y: Any) -> Any:
        return x if y is None else self.builder.fneg(y) if x is None else self.builder.fsub(x, y, flags=self._FUSE)

    def times(self, x: Any, y: Any) -> Any:
        return None if x is None or y is None else self.builder.fmul(x, y, flags=self._FUSE)

    def add(self, a: Any, b: Any) -> Any:
        return self.plus(a[0], b[0]), self.plus(a[1], b[1])

    def subtract(self, a: Any, b: Any) -> Any:
        return self.minus(a[0], b[0]), self.minus(a[1], b[1])

    def multiply(self, a: Any, b: Any) -> Any:
        real = self.minus(self.times(a[0], b[0]), self.times(a[1], b[1]))
        return real, self.plus(self.times(a[0], b[1]), self.times(a[1], b[0]))

    def conjugate(self, a: Any) -> Any:
        return a[0], self.minus(None, a[1])

    def abs2(self, a: Any) -> Any:
        return self.plus(self.times(a[0], a[0]), self.times(a[1], a[1])), None

    def divide(self, a: Any, b: Any) -> Any:
        if a[1] is None and b[1] is None:
            return self.builder.fdiv(a[0], b[0]), None
        if b[1] is not None:
            a, b = self.multiply(a, self.conjugate(b)), self.abs2(b)
        return self.multiply(a, (self.builder.fdiv(ir.Constant(_VECTOR, [1.0] * WIDTH), b[0]), None))

    def call(self, name: str, *operands: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
        return self.builder.call(function, operands)

    def fused(self, a: Any, b: Any, c: Any) -> Any:
        return self.call("fma", a[0], b[0], c[0]), None

    def norm1(self, a: Any) -> Any:
        return self.plus(self.call("fabs", a[0]), None if a[1] is None else self.call("fabs", a[1])), None

    def where_less(self, a: Any, b: Any, x: Any, y: Any) -> Any:
        less = self.builder.fcmp_ordered("<", a[0], b[0])
        real = self.builder.select(less, x[0], y[0])
        if x[1] is None and y[1] is None:
            return real, None
        return real, self.builder.select(less, *(_ZERO if part is None else part for part in (x[1], y[1])))


def _overload_operator(symbols: tuple[Any, ...], rule: Callable[..., Any]) -> None:
    def result(a: Any, b: Any) -> Any:
        return _kind_of(a, b) if isinstance(a, _LanesType) or isinstance(b, _LanesType) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _operation(rule, signature.return_type, *signature.args)[1](context, builder, signature, values)

    for symbol in symbols:
        type_callable(symbol)(lambda typing: lambda a, b: result(a, b))
        for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(symbol, *kinds)(lower)


_overload_operator((operator.add, operator.iadd), _Arithmetic.add)
_overload_operator((operator.sub, operator.isub), _Arithmetic.subtract)
_overload_operator((operator.mul, operator.imul), _Arithmetic.multiply)
_overload_operator((operator.truediv,), _Arithmetic.divide)

spread = intrinsic(lambda typing, a: _operation(lambda _, x: x, _kind_of(a), a))
combine = intrinsic(lambda typing, a, b: _operation(lambda _, x, y: (x[0], y[0]), _COMPLEX, a, b))
real = intrinsic(lambda typing, a: _operation(lambda _, x: (x[0], None), _REAL, a))
imag = intrinsic(lambda typing, a: _operation(lambda _, x: (x[1], None), _REAL, a))
conj = intrinsic(lambda typing, a: _operation(_Arithmetic.conjugate, _kind_of(a), a))
abs2 = intrinsic(lambda typing, a: _operation(_Arithmetic.abs2, _REAL, a))
norm1 = intrinsic(lambda typing, a: _operation(_Arithmetic.norm1, _REAL, a))  # |Re| + |Im|
sqrt = intrinsic(lambda typing, a: _operation(lambda emit, x: (emit.call("sqrt", x[0]), None), _REAL, a))
fused = intrinsic(lambda typing, a, b, c: _operation(_Arithmetic.fused, _REAL, a, b, c))  # a·b + c, rounded once
where_less = intrinsic(lambda typing, a, b, x, y: _operation(_Arithmetic.where_less, _kind_of(x, y), a, b, x, y))


def _addresses(context: Any, builder: Any, kind: Any, array: Any, index: Any, parts: int) -> list[Any]:
    """Real lanes are addressed by their first double, complex ones by their slot."""
    data = context.make_array(kind)(context, builder, array).data
    start = index if parts == 1 else builder.mul(index, index.type(2 * WIDTH))
    offsets = [builder.add(start, index.type(part * WIDTH)) for part in range(parts)]
    return [builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer()) for offset in offsets]


def _is_flat(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


def _reader(result: Any, parts: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, signature.args[0], values[0], values[1], parts)
        vectors = [builder.load(address, align=8, typ=_VECTOR) for address in addresses]
        return vectors[0] if parts == 1 else _joined(builder, *vectors)

    return intrinsic(lambda typing, array, index: (result(array, types.intp), generate) if _is_flat(array) else None)


def _writer(kind: Any, parts: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, signature.args[0], values[0], values[1], parts)
        for address, vector in zip(addresses, _parts(context, builder, kind, values[2])):
            builder.store(vector, address, align=8)
        return context.get_dummy_value()

    return intrinsic(
        lambda typing, array, index, value: (types.void(array, types.intp, kind), generate) if _is_flat(array) else None
    )


def _total(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, width = values[0], WIDTH
        while width := width // 2:
            halves = [ir.Constant(ir.VectorType(_INDEX, width), [*range(k, k + width)]) for k in (0, width)]
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, half) for half in halves))
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_REAL), generate


load, store = _reader(_REAL, 1), _writer(_REAL, 1)
get, put = _reader(_COMPLEX, 2), _writer(_COMPLEX, 2)
total = intrinsic(_total)  # the sum over the lanes


@inlined
def complex_slots(count: int) -> Array:
    """Zeroed storage for `count` complex lanes, addressed by `get` and `put`."""
    return np.zeros((count, 2, WIDTH))


@inlined
def gather(values: Array, start: int, slots: Array) -> Lanes:
    """WIDTH entries of a complex array from `start` on, repeating the last one past the end; slots[0] is scratch."""
    for lane in range(WIDTH):
        value = values[min(start + lane, len(values) - 1)]
        slots[0, 0, lane], slots[0, 1, lane] = value.real, value.imag
    return get(slots, 0)
