"""A Numba type for LANES complex numbers, one per walker, held in two SIMD registers.

In memory such a value is float32[2, LANES]: the real parts, then the imaginary parts. `load` and `store`
index a contiguous array of them as if it were flat. Spelling out the vectors makes the machine code
independent of what the compiler's auto-vectoriser happens to recognise.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from pwafqmc.afqmc.engine import LANES

Lanes = Any  # how kernels annotate a value of this type
Pair = tuple[ir.Value, ir.Value]

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_end_type: Any) -> None:
        super().__init__(manager, front_end_type, _PAIR)


class _Emitter:
    """Emits LLVM code on pairs of vectors. A real operand has None for its imaginary part."""

    def __init__(self, context: Any, builder: ir.IRBuilder) -> None:
        self.context, self.builder = context, builder

    def split(self, kind: Any, value: ir.Value) -> Pair:
        if kind == _lanes:
            return self.builder.extract_value(value, 0), self.builder.extract_value(value, 1)
        if isinstance(kind, types.Complex):
            value = self.context.cast(self.builder, value, kind, types.complex64)
            return self.splat(self.builder.extract_value(value, 0)), self.splat(
                self.builder.extract_value(value, 1)
            )
        return self.splat(self.context.cast(self.builder, value, kind, types.float32)), None

    def join(self, real: ir.Value, imag: ir.Value) -> ir.Value:
        pair = self.builder.insert_value(_PAIR(ir.Undefined), real, 0)
        return self.builder.insert_value(pair, _VECTOR([0.0] * LANES) if imag is None else imag, 1)

    def splat(self, scalar: ir.Value) -> ir.Value:
        first = self.builder.insert_element(_VECTOR(ir.Undefined), scalar, _INDEX(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))

    def address(self, kind: Any, arguments: Any, element: ir.Type) -> ir.Value:
        array, index = arguments[:2]
        data = self.context.make_array(kind)(self.context, self.builder, array).data
        return self.builder.gep(self.builder.bitcast(data, element.as_pointer()), [index], inbounds=True)

    def call(self, name: str, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return self.builder.call(function, arguments)

    def add(self, a: Pair, b: Pair) -> Pair:
        return self.builder.fadd(a[0], b[0]), a[1] if b[1] is None else self.builder.fadd(a[1], b[1])

    def subtract(self, a: Pair, b: Pair) -> Pair:
        return self.builder.fsub(a[0], b[0]), a[1] if b[1] is None else self.builder.fsub(a[1], b[1])

    def multiply(self, a: Pair, b: Pair) -> Pair:
        return self._add_cross_terms((self.builder.fmul(a[0], b[0]), self.builder.fmul(a[1], b[0])), a, b)

    def multiply_add(self, a: Pair, b: Pair, c: Pair) -> Pair:
        direct = self.call("fmuladd", a[0], b[0], c[0]), self.call("fmuladd", a[1], b[0], c[1])
        return self._add_cross_terms(direct, a, b)

    def _add_cross_terms(self, total: Pair, a: Pair, b: Pair) -> Pair:
        if b[1] is None:
            return total
        real = self.call("fmuladd", self.builder.fneg(a[1]), b[1], total[0])
        return real, self.call("fmuladd", a[0], b[1], total[1])

    def conjugate(self, a: Pair) -> Pair:
        return a[0], self.builder.fneg(a[1])

    def times_i(self, a: Pair) -> Pair:
        return self.builder.fneg(a[1]), a[0]

    def modulus_squared(self, a: Pair) -> ir.Value:
        return self.call("fmuladd", a[0], a[0], self.builder.fmul(a[1], a[1]))

    def divide(self, a: Pair, real: ir.Value) -> Pair:
        factor = self.builder.fdiv(_VECTOR([1.0] * LANES), real)
        return self.multiply(a, (factor, None))

    def reciprocal(self, a: Pair) -> Pair:
        return self.divide(self.conjugate(a), self.modulus_squared(a))

    def inverse_root(self, a: Pair) -> Pair:
        return self.builder.fdiv(_VECTOR([1.0] * LANES), self.call("sqrt", a[0])), None

    def capped(self, a: Pair) -> Pair:
        one, square = _VECTOR([1.0] * LANES), self.modulus_squared(a)
        larger = self.builder.select(self.builder.fcmp_ordered(">", square, one), square, one)
        return self.divide(a, self.call("sqrt", larger))

    def exceeds_one(self, a: Pair) -> Pair:
        one, zero = _VECTOR([1.0] * LANES), _VECTOR([0.0] * LANES)
        return self.builder.select(
            self.builder.fcmp_ordered(">", self.modulus_squared(a), one), one, zero
        ), None


def _generator(emit: Callable[..., Pair]) -> Callable[..., ir.Value]:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        emitter = _Emitter(context, builder)
        return emitter.join(*emit(emitter, *map(emitter.split, signature.args, arguments)))

    return generate


def _unary(emit: Callable[..., Pair]) -> Any:
    return intrinsic(lambda _, a: (_lanes(a), _generator(emit)))


def _overload_operator(symbols: tuple[Callable[..., Any], ...], emit: Callable[..., Pair]) -> None:
    """The left operand is lanes; the right is lanes or a real or complex scalar."""
    operation: Any = intrinsic(lambda _, a, b: (_lanes(a, b), _generator(emit)))
    for symbol in symbols:
        overload(symbol)(lambda a, b: (lambda a, b: operation(a, b)) if a == _lanes else None)


_overload_operator((operator.add, operator.iadd), _Emitter.add)
_overload_operator((operator.sub, operator.isub), _Emitter.subtract)
_overload_operator((operator.mul, operator.imul), _Emitter.multiply)
broadcast = _unary(lambda _, a: a)
conj = _unary(_Emitter.conjugate)
times_i = _unary(_Emitter.times_i)
reciprocal = _unary(_Emitter.reciprocal)
inverse_root = _unary(_Emitter.inverse_root)  # of the real part
capped = _unary(_Emitter.capped)  # at modulus one
exceeds_one = _unary(_Emitter.exceeds_one)  # in modulus: 1 or 0
multiply_add: Any = intrinsic(lambda _, a, b, c: (_lanes(a, b, c), _generator(_Emitter.multiply_add)))


def _is_lane_memory(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        emitter = _Emitter(context, builder)
        real = builder.bitcast(emitter.address(array, arguments, _PAIR), _VECTOR.as_pointer())
        return emitter.join(
            builder.load(real, align=4), builder.load(builder.gep(real, [_INDEX(1)]), align=4)
        )

    return (_lanes(array, types.intp), generate) if _is_lane_memory(array) else None


@intrinsic
def _load_real(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        emitter = _Emitter(context, builder)
        return emitter.join(builder.load(emitter.address(array, arguments, _VECTOR), align=4), None)

    return (_lanes(array, types.intp), generate) if _is_lane_memory(array) else None


@intrinsic
def _scalar(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        element = context.get_data_type(array.dtype)
        return builder.load(_Emitter(context, builder).address(array, arguments, element))

    return (array.dtype(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        emitter = _Emitter(context, builder)
        real = builder.bitcast(emitter.address(array, arguments, _PAIR), _VECTOR.as_pointer())
        for part, vector in enumerate(emitter.split(_lanes, arguments[2])):
            builder.store(vector, builder.gep(real, [_INDEX(part)]), align=4)

    return (types.void(array, types.intp, _lanes), generate) if _is_lane_memory(array) else None


@intrinsic
def _lane_sum(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        result = context.make_complex(builder, types.complex128)
        sums = []
        for vector in _Emitter(context, builder).split(_lanes, arguments[0]):
            for shift in (1 << bit for bit in range(LANES.bit_length() - 1)):
                partners = ir.VectorType(_INDEX, LANES)([lane ^ shift for lane in range(LANES)])
                vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
            sums.append(builder.fpext(builder.extract_element(vector, _INDEX(0)), ir.DoubleType()))
        result.real, result.imag = sums
        return result._getvalue()

    return types.complex128(_lanes), generate


# Numba hides the typing-context argument, which a type checker cannot know.
load: Any = _load
load_real: Any = _load_real  # from float32[..., LANES]
scalar: Any = _scalar  # array.flat[index], without the test for a negative index
store: Any = _store
lane_sum: Any = _lane_sum
