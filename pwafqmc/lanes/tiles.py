"""The two inner loops that take nearly all the time, unrolled into tiles whose sums fill the registers.

Python's loops below run while compiling; only `cgutils.for_range` makes a loop in the machine code.
An operand is an array with a tuple of offsets into it, counted in its elements.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pwafqmc.lanes.emitter import HALF, VECTOR, WIDE, ZERO, Emitter, Factor

LINES, MOST_PAIRS = (2, 6) if WIDE else (1, 2)
VALUES, FACTORS = (4, 4) if WIDE else (1, 4)

_INTEGER = ir.IntType(64)


def _summed(
    builder: ir.IRBuilder, terms: ir.Value, start: Sequence[ir.Value], add: Callable[..., Sequence[ir.Value]]
) -> list[ir.Value]:
    """sums = add(term, sums) for each term."""
    slots = [cgutils.alloca_once_value(builder, value) for value in start]
    with cgutils.for_range(builder, terms) as loop:
        for value, slot in zip(add(loop.index, [builder.load(slot) for slot in slots]), slots, strict=True):
            builder.store(value, slot)
    return [builder.load(slot) for slot in slots]


def _least(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


class _Operand:
    """Element (row, column) is at offset + row x row stride + column x column stride."""

    def __init__(
        self, emitter: Emitter, kind: Any, array: ir.Value, layout: ir.Value, element: ir.Type
    ) -> None:
        self._emitter = emitter
        offset, *self._strides = cgutils.unpack_tuple(emitter.builder, layout)
        self._start = emitter.at(emitter.data(kind, array, element), offset)

    def at(self, *indices: ir.Value | int) -> ir.Value:
        pointer, builder = self._start, self._emitter.builder
        for index, stride in zip(indices, self._strides, strict=True):
            pointer = self._emitter.at(
                pointer, builder.mul(stride, _INTEGER(index) if isinstance(index, int) else index)
            )
        return pointer


def _fourier_tile(
    emitter: Emitter,
    pairs: int,
    first_line: ir.Value,
    operands: Sequence[_Operand],
    sizes: Sequence[ir.Value],
) -> None:
    builder, (table, source, target), (terms, last_input, last_output) = emitter.builder, operands, sizes
    places = list(product(range(pairs), range(LINES), range(2)))
    lines = [builder.add(first_line, _INTEGER(line)) for line in range(LINES)]

    def add(term: ir.Value, sums: Sequence[ir.Value]) -> list[ir.Value]:
        ends = [
            [emitter.load(source.at(line, n)) for n in (builder.sub(last_input, term), term)]
            for line in lines
        ]
        even_and_odd = [(builder.fadd(*pair), builder.fsub(*pair)) for pair in ends]
        entries = [emitter.splat(emitter.load(table.at(term), n)) for n in range(2 * pairs)]
        return [
            emitter.call("fmuladd", even_and_odd[line][part], entries[2 * pair + part], total)
            for (pair, line, part), total in zip(places, sums, strict=True)
        ]

    sums = dict(zip(places, _summed(builder, terms, [ZERO] * len(places), add), strict=True))
    for pair, line in product(range(pairs), range(LINES)):
        even, odd = sums[pair, line, 0], emitter.times_i(sums[pair, line, 1])
        emitter.store(builder.fsub(even, odd), target.at(lines[line], pair))
        emitter.store(
            builder.fadd(even, odd), target.at(lines[line], builder.sub(last_output, _INTEGER(pair)))
        )


@intrinsic
def _fourier(
    _: Any,
    pairs: Any,
    lines: Any,
    table: Any,
    in_table: Any,
    source: Any,
    in_source: Any,
    target: Any,
    in_target: Any,
    sizes: Any,
) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        emitter, step = Emitter(context, builder), _INTEGER(LINES)
        operands = [
            _Operand(emitter, signature.args[n], arguments[n], arguments[n + 1], element)
            for n, element in ((2, ir.FloatType()), (4, VECTOR), (6, VECTOR))
        ]
        last = builder.sub(arguments[1], step)
        for count in range(1, MOST_PAIRS + 1):
            with (
                builder.if_then(builder.icmp_signed("==", arguments[0], _INTEGER(count))),
                cgutils.for_range_slice(builder, _INTEGER(0), arguments[1], step) as (line, _),
            ):
                # The last tile reaches back over lines that are done.
                _fourier_tile(
                    emitter,
                    count,
                    _least(builder, line, last),
                    operands,
                    cgutils.unpack_tuple(builder, arguments[8]),
                )

    pair, triple = (types.UniTuple(types.intp, count) for count in (2, 3))
    return types.void(types.intp, types.intp, table, pair, source, triple, target, triple, triple), generate


def _product(conjugate: bool) -> Any:
    def typed(
        _: Any,
        values: Any,
        in_values: Any,
        factors: Any,
        in_factors: Any,
        total: Any,
        in_total: Any,
        sizes: Any,
    ) -> Any:
        shared = factors.dtype == types.complex64

        def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
            emitter, part = Emitter(context, builder), ir.FloatType() if shared else HALF
            left, right, result = (
                _Operand(emitter, signature.args[n], arguments[n], arguments[n + 1], element)
                for n, element in ((0, VECTOR), (2, ir.ArrayType(part, 2)), (4, VECTOR))
            )
            terms, last_value, last_factor = cgutils.unpack_tuple(builder, arguments[6])
            # Past an edge, the last row is computed more than once and stored with the same value.
            rows, columns = (
                [_least(builder, last, _INTEGER(n)) for n in range(size)]
                for last, size in ((last_value, VALUES), (last_factor, FACTORS))
            )

            def factor(column: ir.Value, term: ir.Value) -> Factor:
                parts, spread = (
                    builder.bitcast(right.at(column, term), part.as_pointer()),
                    emitter.splat if shared else emitter.twice,
                )
                real, imaginary = (spread(emitter.load(parts, n)) for n in range(2))
                return real, builder.fneg(imaginary) if conjugate else imaginary

            def add(term: ir.Value, sums: Sequence[ir.Value]) -> list[ir.Value]:
                loaded = [emitter.load(left.at(row, term)) for row in rows]
                pairs = product([factor(column, term) for column in columns], loaded)
                return [
                    emitter.multiply_add(value, f, old) for (f, value), old in zip(pairs, sums, strict=True)
                ]

            places = [result.at(row, column) for column, row in product(columns, rows)]
            sums = _summed(builder, terms, [emitter.load(place) for place in places], add)
            for value, place in zip(sums, places, strict=True):
                emitter.store(value, place)

        triple = types.UniTuple(types.intp, 3)
        return types.void(values, triple, factors, triple, total, triple, triple), generate

    return intrinsic(typed)


# (pairs, lines, table, (offset, stride of an input pair), source, (offset, line stride, stride), target, the
# same, (input pairs, last input, last output)): `pairs` outputs from each end of each line. A single line
# needs line strides of zero.
fourier_tile: Any = _fourier
# (values, layout, factors, layout, total, layout, (terms, last row of values, last row of factors)):
# total[v, f] += sum_t values[v, t] factors[f, t], for up to VALUES and FACTORS rows. A layout is (offset, row
# stride, column stride). The factors are lanes, or complex numbers that all lanes share.
product_tile: Any = _product(False)
conjugate_product_tile: Any = _product(True)
