"""Each walker's local energy less the trial's. `local_energy.py` states the formula."""

from typing import NamedTuple

from pwafqmc.afqmc.kernels.algebra import clear, make_theta
from pwafqmc.afqmc.kernels.step import Tables, Workspace
from pwafqmc.lanes.compiler import entry_point, routine
from pwafqmc.lanes.operations import Lanes, broadcast, load, multiply_add, scalar, store
from pwafqmc.lanes.transforms import from_grid, sweep
from pwafqmc.support.arrays import Array


class EnergyTables(NamedTuple):
    trial: Array
    trial_on_grid: Array  # conjugated
    fock: Array  # F |trial>, conjugated
    kernel: Array


@sweep(reads=True, writes=False)
def _keep_and_add(values: Array, count: int, start: int, operands: tuple[Array, Array, Array]) -> None:
    kept, factor, total = operands
    for point in range(start, start + count):
        value = load(values, point - start)
        store(kept, point, value)
        store(total, point, multiply_add(value, scalar(factor, point), load(total, point)))


@sweep(reads=False, writes=True)
def _pair_density(values: Array, count: int, start: int, operands: tuple[Array, Array]) -> None:
    bra, ket = operands
    for point in range(count):
        store(values, point, load(ket, start + point) * scalar(bra, start + point))


@routine
def _coulomb(kernel: Array, first: Array, second: Array) -> Lanes:
    """sum_Q v(Q) first(Q) second(-Q)."""
    total, last = broadcast(0.0), len(kernel) - 1
    for q in range(len(kernel)):
        total += load(first, q) * scalar(kernel, q) * load(second, last - q)
    return total


@entry_point
def correlation_energies(
    tables: Tables,
    energy: EnergyTables,
    kets: Array,
    pairs: Array,
    shares: int,
    results: Array,
    on_grid: Array,
    densities: Array,
    work: Workspace,
) -> None:
    """The kets are overwritten. The exchange of `pairs` counts `shares` times."""
    forth, back, bras = densities[0], densities[1], energy.trial_on_grid
    multiplicity = float(tables.spin_blocks[0, 2])  # every spin block has the same
    for group in range(len(kets)):
        change, total = kets[group], broadcast(0.0)
        make_theta(energy.trial, change, tables.spin_blocks, work.matrices)
        for index in range(energy.trial.size):
            store(change, index, load(change, index) - scalar(energy.trial, index))
            total = multiply_add(load(change, index), scalar(energy.fock, index), total)
        clear(work.grid, len(work.grid))
        for i in range(len(change)):
            _keep_and_add(tables.waves, change[i], work.scratch, (on_grid[i], bras[i], work.grid))
        from_grid(tables.transfers, forth, work.scratch, work.grid)
        total += _coulomb(energy.kernel, forth, forth) * (multiplicity / 2)
        for pair in range(len(pairs)):
            i, j = pairs[pair, 0], pairs[pair, 1]
            _pair_density(tables.transfers, forth, work.scratch, (bras[i], on_grid[j]))
            if i == j:
                total -= _coulomb(energy.kernel, forth, forth) * (shares / 2)
            else:
                _pair_density(tables.transfers, back, work.scratch, (bras[j], on_grid[i]))
                total -= _coulomb(energy.kernel, forth, back) * float(shares)
        store(results, group, total * multiplicity)
