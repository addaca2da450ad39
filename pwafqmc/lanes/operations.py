"""Numba's operations on lanes: LANES complex numbers, one per walker.

In memory such a value is float32[2, LANES]: the real parts, then the imaginary parts. `load` and `store`
index a contiguous array of them as if it were flat. Spelling out the vectors makes the machine code
independent of what the compiler's auto-vectoriser happens to recognise.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from pwafqmc.lanes import LANES
from pwafqmc.lanes.emitter import HALF, VECTOR, Emitter, lanes_type

Lanes = Any  # how kernels annotate a value of this type


def _generator(emit: Callable[..., ir.Value], multiplies: bool = False) -> Callable[..., ir.Value]:
    """With `multiplies`, the second operand comes as a factor."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        emitter, operands = Emitter(context, builder), enumerate(zip(signature.args, arguments, strict=True))
        return emit(
            emitter, *((emitter.factor if multiplies and n == 1 else emitter.lanes)(*o) for n, o in operands)
        )

    return generate


def _unary(emit: Callable[..., ir.Value]) -> Any:
    return intrinsic(lambda _, a: (lanes_type(a), _generator(emit)))


def _overload_operator(symbols: tuple[Callable[..., Any], ...], generate: Callable[..., ir.Value]) -> None:
    """The left operand is lanes; the right is lanes or a real or complex scalar."""
    operation: Any = intrinsic(lambda _, a, b: (lanes_type(a, b), generate))
    for symbol in symbols:
        overload(symbol)(lambda a, b: (lambda a, b: operation(a, b)) if a == lanes_type else None)


_overload_operator((operator.add, operator.iadd), _generator(lambda e, a, b: e.builder.fadd(a, b)))
_overload_operator((operator.sub, operator.isub), _generator(lambda e, a, b: e.builder.fsub(a, b)))
_overload_operator((operator.mul, operator.imul), _generator(Emitter.multiply, True))
broadcast = _unary(lambda _, a: a)
conj = _unary(Emitter.conjugate)
swap_halves = _unary(Emitter.swap_halves)  # of the lanes
times_i = _unary(Emitter.times_i)
reciprocal = _unary(Emitter.reciprocal)
inverse_root = _unary(Emitter.inverse_root)  # of the real part
capped = _unary(Emitter.capped)  # at modulus one
exceeds_one = _unary(Emitter.exceeds_one)  # in modulus: 1 or 0
multiply_add: Any = intrinsic(
    lambda _, a, b, c: (lanes_type(a, b, c), _generator(Emitter.multiply_add, True))
)


def _is_lane_memory(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        emitter = Emitter(context, builder)
        return emitter.load(emitter.data(array, arguments[0], VECTOR), arguments[1])

    return (lanes_type(array, types.intp), generate) if _is_lane_memory(array) else None


@intrinsic
def _load_real(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        emitter = Emitter(context, builder)
        return emitter.joined(
            emitter.twice(emitter.load(emitter.data(array, arguments[0], HALF), arguments[1]))
        )

    return (lanes_type(array, types.intp), generate) if _is_lane_memory(array) else None


@intrinsic
def _scalar(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        emitter = Emitter(context, builder)
        return emitter.load(
            emitter.data(array, arguments[0], context.get_data_type(array.dtype)), arguments[1]
        )

    return (array.dtype(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        emitter = Emitter(context, builder)
        emitter.store(arguments[2], emitter.data(array, arguments[0], VECTOR), arguments[1])

    return (types.void(array, types.intp, lanes_type), generate) if _is_lane_memory(array) else None


@intrinsic
def _lane_sum(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        emitter, vector = Emitter(context, builder), arguments[0]
        for shift in (1 << bit for bit in range(LANES.bit_length() - 1)):
            vector = builder.fadd(
                vector, emitter.shuffle(vector, vector, [n ^ shift for n in range(2 * LANES)])
            )
        result = context.make_complex(builder, types.complex128)
        result.real, result.imag = (
            builder.fpext(builder.extract_element(vector, ir.IntType(32)(n)), ir.DoubleType())
            for n in (0, LANES)
        )
        return result._getvalue()

    return types.complex128(lanes_type), generate


# Numba hides the typing-context argument, which a type checker cannot know.
load: Any = _load
load_real: Any = _load_real  # from float32[..., LANES]
scalar: Any = _scalar  # array.flat[index], without the test for a negative index
store: Any = _store
lane_sum: Any = _lane_sum
