"""Pruned Fourier transforms of lanes, as three small matrix products.

Frequencies and grid points both come in +- pairs, so each product needs only real cosine and sine
matrices of half the size: a quarter of the work of a complex matrix. Any grid size will do.
A sweep takes an orbital along x into a slab, each plane of that along y into a strip, and a few rows of the
strip along z to the grid. There it is used, and sent back, before it leaves the innermost cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pwafqmc.lanes.compiler import routine
from pwafqmc.lanes.operations import broadcast, conj, load, multiply_add, scalar, store
from pwafqmc.lanes.tiles import MOST_PAIRS, fourier_tile
from pwafqmc.planewave.basis import Basis
from pwafqmc.support.arrays import Array

ROWS = 6


class Plan(NamedTuple):
    waves: Array  # (ny nz, nx): the plane wave at each place of the box, or -1
    filled: Array  # for each y, the first z that has plane waves, and the end
    box: tuple[int, ...]
    grid: tuple[int, ...]
    forward: tuple[Array, ...]  # for each axis: (input pairs, output pairs, cosine and sine)
    backward: tuple[Array, ...]


class Scratch(NamedTuple):
    """Arrays of lanes, large enough for a grid, a plane, and a plane or ROWS rows."""

    slab: Array
    strip: Array
    rows: Array


def make_plan(basis: Basis, grid: tuple[int, ...]) -> Plan:
    def table(angles: Array, scale: float) -> Array:
        outputs, inputs = angles.shape
        upper = angles[::-1, ::-1][: (outputs + 1) // 2, : (inputs + 1) // 2]
        entries = scale * np.stack([np.cos(upper), np.sin(upper)], axis=-1)
        if inputs % 2:
            entries[:, -1] /= 2  # the central input is its own partner
        return np.ascontiguousarray(entries.swapaxes(0, 1), dtype=np.float32)

    angles = [
        2 * np.pi / points * np.outer(_centred(span), _centred(points))
        for span, points in zip(basis.box, grid, strict=True)
    ]
    forward = tuple(table(matrix.T, 1) for matrix in angles)
    backward = tuple(table(-matrix, 1 / matrix.shape[1]) for matrix in angles)
    waves = np.full(basis.box, -1, dtype=np.intp)
    waves.flat[basis.box_index] = np.arange(len(basis))
    used = waves.max(axis=0) >= 0
    filled = np.column_stack([used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)])
    return Plan(waves.reshape(len(waves), -1).T.copy(), filled, basis.box, grid, forward, backward)


def _centred(count: int) -> Array:
    return np.arange(count) - (count - 1) / 2


def phases_for_even_sizes(basis: Basis, grid: tuple[int, ...]) -> Array:
    """An even number of points pairs up only if moved by half a spacing. These move an orbital with them."""
    shifts = (1 - np.array(grid) % 2) / (2 * np.array(grid))
    return np.exp(-2j * np.pi * basis.miller @ shifts).astype(np.complex64)


def scratch_sizes(plan: Plan) -> tuple[int, int, int]:
    """The fewest lanes that each array of a `Scratch` needs."""
    (nx, ny, nz), (gx, gy, gz) = plan.box, plan.grid
    return gx * (ny * nz + 1), gy * nz, max(nx * nz, ROWS * gz)


Layout = tuple[int, int, int]  # the offset, the stride between lines, and the stride along one


@routine
def _transform(
    table: Array, lines: int, source: Array, at: Layout, inputs: int, target: Array, to: Layout, outputs: int
) -> None:
    input_pairs, output_pairs, _ = table.shape
    line_in, line_out = (at[1], to[1]) if lines > 1 else (0, 0)
    # The fewest tiles, as even as they can be.
    tiles = (output_pairs + MOST_PAIRS - 1) // MOST_PAIRS
    pair, smallest, larger = 0, output_pairs // tiles, output_pairs % tiles
    for tile in range(tiles):
        pairs, sizes = smallest + (tile < larger), (input_pairs, inputs - 1, outputs - 1 - 2 * pair)
        from_pair = to[0] + pair * to[2], line_out, to[2]
        fourier_tile(
            pairs,
            lines,
            table,
            (2 * pair, 2 * output_pairs),
            source,
            (at[0], line_in, at[2]),
            target,
            from_pair,
            sizes,
        )
        pair += pairs


@routine
def _slab_stride(plan: Plan) -> int:
    """Odd, so that the planes do not all compete for one set of the cache."""
    return (plan.box[1] * plan.box[2]) | 1


@routine
def _open_slab(plan: Plan, coefficients: Array, scratch: Scratch) -> None:
    (nx, ny, nz), stride, zero = plan.box, _slab_stride(plan), broadcast(0.0)
    for y in range(ny):
        first, end = plan.filled[y, 0], plan.filled[y, 1]
        for place in range((end - first) * nx):
            wave = scalar(plan.waves, (y * nz + first) * nx + place)
            store(scratch.rows, place, load(coefficients, wave) if wave >= 0 else zero)
        into = y * nz + first, 1, stride
        _transform(
            plan.forward[0], end - first, scratch.rows, (0, nx, 1), nx, scratch.slab, into, plan.grid[0]
        )
        for z in range(nz):
            if not first <= z < end:
                for x in range(plan.grid[0]):
                    store(scratch.slab, x * stride + y * nz + z, zero)


@routine
def _close_slab(plan: Plan, coefficients: Array, scratch: Scratch) -> None:
    nx, ny, nz = plan.box
    for y in range(ny):
        first, end = plan.filled[y, 0], plan.filled[y, 1]
        at = y * nz + first, 1, _slab_stride(plan)
        _transform(
            plan.backward[0], end - first, scratch.slab, at, plan.grid[0], scratch.rows, (0, nx, 1), nx
        )
        for place in range((end - first) * nx):
            wave = scalar(plan.waves, (y * nz + first) * nx + place)
            if wave >= 0:
                store(coefficients, wave, load(scratch.rows, place))


def sweep(reads: bool, writes: bool) -> Callable[[Callable[..., None]], Any]:
    """Turns `use(values, count, start, operands)`, which gets the grid's points from `start` on a few rows at
    a time, into `routine(plan, coefficients, scratch, operands)`.

    If it `reads`, the values are the coefficients'. If it `writes`, the coefficients become what it leaves.
    """

    def decorate(function: Callable[..., None]) -> Any:
        use = routine(function)

        def run(plan: Plan, coefficients: Array, scratch: Scratch, operands: Any) -> None:
            (_, ny, nz), (gx, gy, gz), (slab, strip, rows) = plan.box, plan.grid, scratch
            if reads:
                _open_slab(plan, coefficients, scratch)
            for x in range(gx):
                plane = x * _slab_stride(plan), 1, nz
                if reads:
                    _transform(plan.forward[1], nz, slab, plane, ny, strip, (0, 1, nz), gy)
                for y in range(0, gy, ROWS):
                    count = min(ROWS, gy - y)
                    if reads:
                        _transform(plan.forward[2], count, strip, (y * nz, nz, 1), nz, rows, (0, gz, 1), gz)
                    use(rows, count * gz, (x * gy + y) * gz, operands)
                    if writes:
                        _transform(plan.backward[2], count, rows, (0, gz, 1), gz, strip, (y * nz, nz, 1), nz)
                if writes:
                    _transform(plan.backward[1], nz, strip, (0, 1, nz), gy, slab, plane, ny)
            if writes:
                _close_slab(plan, coefficients, scratch)

        # Machine code from different processes is linked by name.
        run.__qualname__ = f"{function.__qualname__}_sweep"
        return routine(run)

    return decorate


@sweep(reads=True, writes=False)
def to_grid(values: Array, count: int, start: int, grid: Array) -> None:
    for point in range(count):
        store(grid, start + point, load(values, point))


@sweep(reads=False, writes=True)
def from_grid(values: Array, count: int, start: int, grid: Array) -> None:
    for point in range(count):
        store(values, point, load(grid, start + point))


@sweep(reads=False, writes=True)
def from_product(values: Array, count: int, start: int, bra_and_ket: tuple[Array, Array]) -> None:
    bra, ket = bra_and_ket
    for point in range(count):
        store(values, point, load(ket, start + point) * conj(load(bra, start + point)))


@sweep(reads=True, writes=True)
def apply_potential(values: Array, count: int, start: int, potential: Array) -> None:
    for point in range(count):
        store(values, point, load(values, point) * load(potential, start + point))


@sweep(reads=True, writes=True)
def apply_shared_potential(values: Array, count: int, start: int, potential: Array) -> None:
    for point in range(count):
        store(values, point, load(values, point) * scalar(potential, start + point))


@sweep(reads=True, writes=False)
def add_on_grid(values: Array, count: int, start: int, factor_and_total: tuple[Array, Array]) -> None:
    """total += orbital x factor, for a factor that all lanes share."""
    factor, total = factor_and_total
    for point in range(start, start + count):
        store(
            total, point, multiply_add(load(values, point - start), scalar(factor, point), load(total, point))
        )
