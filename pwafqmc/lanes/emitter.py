"""LLVM code on LANES complex numbers, one per walker, held as one vector: real parts, then imaginary parts.

That vector is one AVX-512 register. LLVM splits it into two with AVX2 and four with NEON, where swapping
its halves costs nothing. So every processor uses its full width on the same layout in memory.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import models, register_model

from pwafqmc.lanes import LANES

VECTOR = ir.VectorType(ir.FloatType(), 2 * LANES)
HALF = ir.VectorType(ir.FloatType(), LANES)
ZERO = VECTOR([0.0] * 2 * LANES)
# Whether the registers hold 32 such vectors, and not 8.
WIDE = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]

_INDEX = ir.IntType(32)
_ONE = VECTOR([1.0] * 2 * LANES)
_REAL, _IMAGINARY = list(range(LANES)), list(range(LANES, 2 * LANES))
_OTHER_REAL, _OTHER_IMAGINARY = ([2 * LANES + index for index in half] for half in (_REAL, _IMAGINARY))

# A multiplier's real and imaginary part, each in both halves of a vector. A real one has None for the second.
Factor = tuple[ir.Value, ir.Value | None]


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes_type = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_end_type: Any) -> None:
        super().__init__(manager, front_end_type, VECTOR)


class Emitter:
    def __init__(self, context: Any, builder: ir.IRBuilder) -> None:
        self.context, self.builder = context, builder

    def shuffle(self, first: ir.Value, second: ir.Value, order: list[int]) -> ir.Value:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))

    def splat(self, scalar: ir.Value) -> ir.Value:
        first = self.builder.insert_element(VECTOR(ir.Undefined), scalar, _INDEX(0))
        return self.shuffle(first, first, [0] * 2 * LANES)

    def twice(self, half: ir.Value) -> ir.Value:
        return self.shuffle(half, half, 2 * _REAL)

    def factor(self, kind: Any, value: ir.Value) -> Factor:
        """From lanes, or from a real or complex scalar."""
        if kind == lanes_type:
            return self.twice(value), self.shuffle(value, value, 2 * _IMAGINARY)
        if not isinstance(kind, types.Complex):
            return self.splat(self.context.cast(self.builder, value, kind, types.float32)), None
        value = self.context.cast(self.builder, value, kind, types.complex64)
        return self.splat(self.builder.extract_value(value, 0)), self.splat(
            self.builder.extract_value(value, 1)
        )

    def joined(self, real: ir.Value, imaginary: ir.Value | None = None) -> ir.Value:
        return self.shuffle(real, imaginary or ZERO, _REAL + _OTHER_IMAGINARY)

    def lanes(self, kind: Any, value: ir.Value) -> ir.Value:
        return value if kind == lanes_type else self.joined(*self.factor(kind, value))

    def data(self, kind: Any, array: ir.Value, element: ir.Type) -> ir.Value:
        data = self.context.make_array(kind)(self.context, self.builder, array).data
        return self.builder.bitcast(data, element.as_pointer())

    def at(self, pointer: ir.Value, index: ir.Value | int) -> ir.Value:
        return self.builder.gep(pointer, [_INDEX(index) if isinstance(index, int) else index], inbounds=True)

    def load(self, pointer: ir.Value, index: ir.Value | int = 0) -> ir.Value:
        return self.builder.load(self.at(pointer, index), align=4)

    def store(self, value: ir.Value, pointer: ir.Value, index: ir.Value | int = 0) -> None:
        self.builder.store(value, self.at(pointer, index), align=4)

    def call(self, name: str, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(VECTOR, [VECTOR] * len(arguments))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{2 * LANES}f32")
        return self.builder.call(function, arguments)

    def multiply(self, a: ir.Value, b: Factor) -> ir.Value:
        direct = self.builder.fmul(a, b[0])
        return direct if b[1] is None else self.call("fmuladd", self.times_i(a), b[1], direct)

    def multiply_add(self, a: ir.Value, b: Factor, c: ir.Value) -> ir.Value:
        direct = self.call("fmuladd", a, b[0], c)
        return direct if b[1] is None else self.call("fmuladd", self.times_i(a), b[1], direct)

    def conjugate(self, a: ir.Value) -> ir.Value:
        return self.joined(a, self.builder.fneg(a))

    def times_i(self, a: ir.Value) -> ir.Value:
        return self.shuffle(self.builder.fneg(a), a, _IMAGINARY + _OTHER_REAL)

    def swap_halves(self, a: ir.Value) -> ir.Value:
        return self.shuffle(a, a, [index ^ LANES // 2 for index in range(2 * LANES)])

    def reciprocal(self, a: ir.Value) -> ir.Value:
        return self.builder.fdiv(self.conjugate(a), self._modulus_squared(a))

    def inverse_root(self, a: ir.Value) -> ir.Value:
        return self.joined(self.builder.fdiv(_ONE, self.call("sqrt", self.twice(a))))

    def capped(self, a: ir.Value) -> ir.Value:
        square = self._modulus_squared(a)
        larger = self.builder.select(self.builder.fcmp_ordered(">", square, _ONE), square, _ONE)
        return self.builder.fdiv(a, self.call("sqrt", larger))

    def exceeds_one(self, a: ir.Value) -> ir.Value:
        exceeds = self.builder.fcmp_ordered(">", self._modulus_squared(a), _ONE)
        return self.joined(self.builder.select(exceeds, _ONE, ZERO))

    def _modulus_squared(self, a: ir.Value) -> ir.Value:
        """In both halves."""
        squares = self.builder.fmul(a, a)
        return self.builder.fadd(squares, self.shuffle(squares, squares, _IMAGINARY + _REAL))
