"""Pruned Fourier transforms of lanes, as three small matrix products.

Frequencies and grid points both come in +- pairs, so each product needs only real cosine and sine
matrices of half the size: a quarter of the work of a complex matrix. Any odd grid size will do.
Potentials are applied one plane at a time, so an orbital's values stay in the cache.
"""

from typing import NamedTuple

import numpy as np

from pwafqmc.afqmc.kernels.compiler import routine
from pwafqmc.afqmc.kernels.lanes import broadcast, load, multiply_add, scalar, store, times_i
from pwafqmc.arrays import Array
from pwafqmc.planewave.basis import Basis, axis_angles


class Plan(NamedTuple):
    box_index: Array
    box: tuple[int, ...]
    grid: tuple[int, ...]
    forward: tuple[Array, ...]  # for each axis: (output pairs, input pairs, cosine and sine)
    backward: tuple[Array, ...]


class Scratch(NamedTuple):
    """Arrays of lanes, each large enough for a whole grid or a whole plane."""

    box: Array
    slab: Array
    strip: Array
    plane: Array


def make_plan(basis: Basis, grid: tuple[int, ...]) -> Plan:
    def table(angles: Array, scale: float) -> Array:
        outputs, inputs = angles.shape
        upper = angles[::-1, ::-1][: (outputs + 1) // 2, : (inputs + 1) // 2]
        entries = scale * np.stack([np.cos(upper), np.sin(upper)], axis=-1)
        if inputs % 2:
            entries[:, -1] /= 2  # the central input is its own partner
        return np.ascontiguousarray(entries, dtype=np.float32)

    angles = [axis_angles(*sizes) for sizes in zip(basis.box, grid, strict=True)]
    forward = tuple(table(matrix.T, 1) for matrix in angles)
    backward = tuple(table(-matrix, 1 / matrix.shape[1]) for matrix in angles)
    return Plan(basis.box_index, basis.box, grid, forward, backward)


@routine
def _along_axis(
    table: Array, source: Array, target: Array, outer: int, inputs: int, outputs: int, inner: int
) -> None:
    """source[outer, inputs, inner] -> target[outer, outputs, inner], two pairs of outputs at a time."""
    output_pairs, input_pairs, _ = table.shape
    zero = broadcast(0.0)
    for block in range(outer):
        for line in range(inner):
            first_in = block * inputs * inner + line
            last_in = first_in + (inputs - 1) * inner
            first_out = block * outputs * inner + line
            last_out = first_out + (outputs - 1) * inner
            for pair in range(0, output_pairs - 1, 2):
                even_a = odd_a = even_b = odd_b = zero
                row_a, row_b = 2 * pair * input_pairs, 2 * (pair + 1) * input_pairs
                for term in range(input_pairs):
                    low, high = load(source, first_in + term * inner), load(source, last_in - term * inner)
                    even, odd = high + low, high - low
                    even_a = multiply_add(even, scalar(table, row_a + 2 * term), even_a)
                    even_b = multiply_add(even, scalar(table, row_b + 2 * term), even_b)
                    odd_a = multiply_add(odd, scalar(table, row_a + 2 * term + 1), odd_a)
                    odd_b = multiply_add(odd, scalar(table, row_b + 2 * term + 1), odd_b)
                store(target, first_out + pair * inner, even_a - times_i(odd_a))
                store(target, last_out - pair * inner, even_a + times_i(odd_a))
                store(target, first_out + (pair + 1) * inner, even_b - times_i(odd_b))
                store(target, last_out - (pair + 1) * inner, even_b + times_i(odd_b))
            if output_pairs % 2:
                pair = output_pairs - 1
                even_a = odd_a = zero
                for term in range(input_pairs):
                    low, high = load(source, first_in + term * inner), load(source, last_in - term * inner)
                    even_a = multiply_add(high + low, scalar(table, 2 * (pair * input_pairs + term)), even_a)
                    odd_a = multiply_add(
                        high - low, scalar(table, 2 * (pair * input_pairs + term) + 1), odd_a
                    )
                store(target, first_out + pair * inner, even_a - times_i(odd_a))
                store(target, last_out - pair * inner, even_a + times_i(odd_a))


@routine
def clear(values: Array, count: int) -> None:
    for index in range(count):
        store(values, index, broadcast(0.0))


@routine
def _open_slab(plan: Plan, coefficients: Array, scratch: Scratch) -> None:
    nx, ny, nz = plan.box
    clear(scratch.box, nx * ny * nz)
    for wave in range(len(plan.box_index)):
        store(scratch.box, scalar(plan.box_index, wave), load(coefficients, wave))
    _along_axis(plan.forward[0], scratch.box, scratch.slab, 1, nx, plan.grid[0], ny * nz)


@routine
def _close_slab(plan: Plan, coefficients: Array, scratch: Scratch) -> None:
    nx, ny, nz = plan.box
    _along_axis(plan.backward[0], scratch.slab, scratch.box, 1, plan.grid[0], nx, ny * nz)
    for wave in range(len(plan.box_index)):
        store(coefficients, wave, load(scratch.box, scalar(plan.box_index, wave)))


@routine
def _read_plane(plan: Plan, x: int, plane: Array, scratch: Scratch) -> None:
    _, ny, nz = plan.box
    _along_axis(plan.forward[2], scratch.slab[x * ny * nz :], scratch.strip, ny, nz, plan.grid[2], 1)
    _along_axis(plan.forward[1], scratch.strip, plane, 1, ny, plan.grid[1], plan.grid[2])


@routine
def _write_plane(plan: Plan, x: int, plane: Array, scratch: Scratch) -> None:
    _, ny, nz = plan.box
    _along_axis(plan.backward[1], plane, scratch.strip, 1, plan.grid[1], ny, plan.grid[2])
    _along_axis(plan.backward[2], scratch.strip, scratch.slab[x * ny * nz :], ny, plan.grid[2], nz, 1)


@routine
def to_grid(plan: Plan, coefficients: Array, values: Array, scratch: Scratch) -> None:
    _open_slab(plan, coefficients, scratch)
    for x in range(plan.grid[0]):
        _read_plane(plan, x, values[x * plan.grid[1] * plan.grid[2] :], scratch)


@routine
def from_grid(plan: Plan, values: Array, coefficients: Array, scratch: Scratch) -> None:
    for x in range(plan.grid[0]):
        _write_plane(plan, x, values[x * plan.grid[1] * plan.grid[2] :], scratch)
    _close_slab(plan, coefficients, scratch)


@routine
def apply_potential(plan: Plan, potential: Array, coefficients: Array, scratch: Scratch) -> None:
    """Multiply an orbital in place by a potential on the grid, and project it on the basis."""
    area, plane = plan.grid[1] * plan.grid[2], scratch.plane
    _open_slab(plan, coefficients, scratch)
    for x in range(plan.grid[0]):
        _read_plane(plan, x, plane, scratch)
        for point in range(area):
            store(plane, point, load(plane, point) * load(potential, x * area + point))
        _write_plane(plan, x, plane, scratch)
    _close_slab(plan, coefficients, scratch)


@routine
def add_product(plan: Plan, factor: Array, coefficients: Array, total: Array, scratch: Scratch) -> None:
    """total += orbital x factor on the grid, for a factor that all lanes share."""
    area, plane = plan.grid[1] * plan.grid[2], scratch.plane
    _open_slab(plan, coefficients, scratch)
    for x in range(plan.grid[0]):
        _read_plane(plan, x, plane, scratch)
        for point in range(area):
            index = x * area + point
            store(total, index, multiply_add(load(plane, point), scalar(factor, index), load(total, index)))
