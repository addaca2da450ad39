"""The compiled transforms of DFT's orbitals, in single precision and with one band in each lane.

For a meta-GGA, the first half of the lanes holds orbitals and the second half T times the same orbitals.
"""

import threading
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from pwafqmc.lanes import LANES
from pwafqmc.lanes.compiler import cache_folder, entry_point, routine
from pwafqmc.lanes.memory import zeroed_lanes
from pwafqmc.lanes.operations import conj, lane_sum, load, scalar, store, swap_halves
from pwafqmc.lanes.transforms import Plan, Scratch, make_plan, phases_for_even_sizes, scratch_sizes, sweep
from pwafqmc.planewave.basis import Basis
from pwafqmc.support.arrays import Array
from pwafqmc.support.locks import exclusive

_per_thread = threading.local()


class _Tables(NamedTuple):
    plan: Plan
    phases: Array
    kinetic: Array


class _Memory(NamedTuple):
    orbital: Array
    factor: Array  # one value for each lane
    scratch: Scratch


class CompiledTransform:
    """Potentials and densities have the rows that `Bands` describes."""

    def __init__(self, basis: Basis, grid: tuple[int, ...], kinetic: Array) -> None:
        plan = make_plan(basis, grid)
        self._tables = _Tables(plan, phases_for_even_sizes(basis, grid), kinetic.astype(np.float32))
        self._edges = [0, *accumulate((len(basis), 1, *scratch_sizes(plan)))]

    def apply(self, orbitals: Array, potentials: Array) -> Array:
        rows = np.array(orbitals, np.complex64, order="C")
        _apply(self._tables, rows, np.ascontiguousarray(potentials, np.float32), self._memory())
        return rows

    def densities(self, orbitals: Array, occupations: Array, rows: int) -> Array:
        totals, given = np.zeros((rows, np.prod(self._tables.plan.grid))), np.array(occupations, float)
        _densities(self._tables, np.ascontiguousarray(orbitals, np.complex64), given, totals, self._memory())
        return totals

    def _memory(self) -> _Memory:
        """A thread's k-points all share one block, which then stays in the cache."""
        if len(getattr(_per_thread, "block", ())) < self._edges[-1]:
            _per_thread.block = zeroed_lanes(self._edges[-1])
        orbital, factor, *scratch = (_per_thread.block[start:end] for start, end in pairwise(self._edges))
        return _Memory(orbital, factor, Scratch(*scratch))


@cache
def load_kernels() -> None:
    """Jobs that start together wait for the first to compile, then load its machine code."""
    smallest = CompiledTransform(Basis(np.zeros((1, 3), dtype=int), np.zeros(3)), (1, 1, 1), np.zeros(1))
    with exclusive(cache_folder() / "compiling-dft.lock"):
        smallest.apply(np.zeros((0, 1)), np.zeros((1, 1)))
        smallest.densities(np.zeros((0, 1)), np.zeros(0), 1)


@routine
def _pack(tables: _Tables, rows: Array, first: int, bands: int, orbital: Array) -> None:
    """Spare lanes repeat the last row."""
    for wave in range(len(tables.phases)):
        for lane in range(bands):
            value = rows[min(first + lane, len(rows) - 1), wave] * tables.phases[wave]
            orbital[wave, 0, lane], orbital[wave, 1, lane] = value.real, value.imag
        for lane in range(bands, LANES):
            for part in range(2):
                orbital[wave, part, lane] = tables.kinetic[wave] * orbital[wave, part, lane - bands]


@routine
def _unpack(tables: _Tables, rows: Array, first: int, bands: int, orbital: Array) -> None:
    for wave in range(len(tables.phases)):
        back = tables.phases[wave].conjugate()
        for lane in range(bands, LANES):
            for part in range(2):
                orbital[wave, part, lane - bands] += tables.kinetic[wave] * orbital[wave, part, lane]
        for lane in range(min(bands, len(rows) - first)):
            rows[first + lane, wave] = complex(orbital[wave, 0, lane], orbital[wave, 1, lane]) * back


@sweep(reads=True, writes=True)
def _multiply(values: Array, count: int, start: int, operands: tuple[Array, Array]) -> None:
    first_half, potentials = load(operands[0], 0), operands[1]
    if len(potentials) == 1:
        for point in range(count):
            store(values, point, load(values, point) * scalar(potentials, start + point))
        return
    for point in range(count):
        value, half = load(values, point), scalar(potentials, potentials.shape[1] + start + point) / 2
        store(
            values, point, value * first_half * scalar(potentials, start + point) + swap_halves(value) * half
        )


@entry_point
def _apply(tables: _Tables, rows: Array, potentials: Array, memory: _Memory) -> None:
    bands = LANES // len(potentials)
    for lane in range(LANES):
        memory.factor[0, 0, lane], memory.factor[0, 1, lane] = lane < bands, 0
    for first in range(0, len(rows), bands):
        _pack(tables, rows, first, bands, memory.orbital)
        _multiply(tables.plan, memory.orbital, memory.scratch, (memory.factor, potentials))
        _unpack(tables, rows, first, bands, memory.orbital)


@sweep(reads=True, writes=False)
def _add_products(values: Array, count: int, start: int, operands: tuple[Array, Array]) -> None:
    weights, totals = load(operands[0], 0), operands[1]
    for row in range(len(totals)):
        total = totals[row, start:]
        for point in range(count):
            value = load(values, point)
            total[point] += lane_sum(conj(value) * weights * (swap_halves(value) if row else value)).real


@entry_point
def _densities(tables: _Tables, rows: Array, occupations: Array, totals: Array, memory: _Memory) -> None:
    bands = LANES // len(totals)
    for first in range(0, len(rows), bands):
        _pack(tables, rows, first, bands, memory.orbital)
        for lane in range(LANES):
            weight = occupations[first + lane] if lane < min(bands, len(rows) - first) else 0.0
            memory.factor[0, 0, lane], memory.factor[0, 1, lane] = weight, 0
        _add_products(tables.plan, memory.orbital, memory.scratch, (memory.factor, totals))
