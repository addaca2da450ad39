"""The moments of a population. Products are single precision; sums over groups are double."""

from typing import NamedTuple

from pwafqmc.afqmc.hamiltonian import Moments
from pwafqmc.afqmc.kernels.algebra import WAVES, add_combinations, add_product, clear, copy, make_theta
from pwafqmc.afqmc.kernels.step import Tables, Workspace
from pwafqmc.lanes.compiler import entry_point, routine
from pwafqmc.lanes.operations import Lanes, broadcast, conj, lane_sum, load, multiply_add, scalar, store
from pwafqmc.lanes.transforms import from_grid, from_product, sweep, to_grid
from pwafqmc.support.arrays import Array


class Buffers(NamedTuple):
    theta: Array
    fock_bra: Array  # (J - K)^H bra
    fock_theta: Array  # (J - K) Theta
    on_grid: Array  # the bra, Theta, and the two above
    pair_densities: Array  # of i with j, then of j with i
    density: Array
    structure_factor: Array
    overlaps: Array  # two matrices, of probes by orbitals or by WAVES


_BRA, _THETA, _FOCK_BRA, _FOCK_THETA = range(4)


@routine
def _pair_density(tables: Tables, i: int, j: int, density: Array, buffers: Buffers, work: Workspace) -> None:
    pair = buffers.on_grid[_BRA, i], buffers.on_grid[_THETA, j]
    from_product(tables.transfers, density, work.scratch, pair)


@sweep(reads=True, writes=False)
def _add_fock_terms(potential: Array, count: int, start: int, operands: tuple[Array, int, int, int]) -> None:
    """The potential times Theta_i goes to Theta_j's term, and times bra j to bra i's, for some pairs on."""
    on_grid, i, j, pairs = operands
    for n in range(pairs):
        bra, theta = on_grid[_BRA, j + n], on_grid[_THETA, i + n]
        fock_bra, fock_theta = on_grid[_FOCK_BRA, i + n], on_grid[_FOCK_THETA, j + n]
        for point in range(start, start + count):
            value = load(potential, point - start)
            store(fock_theta, point, multiply_add(load(theta, point), value, load(fock_theta, point)))
            store(fock_bra, point, multiply_add(load(bra, point), conj(value), load(fock_bra, point)))


@routine
def _add_potential_of(
    tables: Tables,
    density: Array,
    kernel: Array,
    sign: float,
    operands: tuple[Array, int, int, int],
    work: Workspace,
) -> None:
    for q in range(len(kernel)):
        store(work.transfers, q, load(density, q) * (sign * scalar(kernel, q)))
    _add_fock_terms(tables.transfers, work.transfers, work.scratch, operands)


@routine
def _add_correlation(first: Array, second: Array, factor: float, total: Array) -> None:
    """total(Q) += factor first(Q) second(-Q)."""
    last = len(total) - 1
    for q in range(len(total)):
        store(total, q, multiply_add(load(first, q) * factor, load(second, last - q), load(total, q)))


@routine
def _two_body(
    tables: Tables, kernel: Array, with_fock: bool, exchange: bool, buffers: Buffers, work: Workspace
) -> None:
    """Wick's theorem: the direct term from the density, and exchange from the pair densities."""
    density, structure_factor = buffers.density, buffers.structure_factor
    forth, back = buffers.pair_densities[0], buffers.pair_densities[1]
    clear(density, len(kernel))
    clear(structure_factor, len(kernel))
    for block in range(len(tables.spin_blocks)):
        first, count = tables.spin_blocks[block, 0], float(tables.spin_blocks[block, 2])
        for i in range(first, tables.spin_blocks[block, 1]):
            for j in range(first if exchange else i, i + 1):
                _pair_density(tables, i, j, forth, buffers, work)
                if with_fock and exchange:
                    _add_potential_of(tables, forth, kernel, -1.0, (buffers.on_grid, i, j, 1), work)
                if i == j:
                    if exchange:
                        _add_correlation(forth, forth, -count, structure_factor)
                    for q in range(len(kernel)):
                        store(density, q, multiply_add(load(forth, q), count, load(density, q)))
                    continue
                _pair_density(tables, j, i, back, buffers, work)
                _add_correlation(forth, back, -count, structure_factor)
                _add_correlation(back, forth, -count, structure_factor)
                if with_fock:
                    _add_potential_of(tables, back, kernel, -1.0, (buffers.on_grid, j, i, 1), work)
    _add_correlation(density, density, 1.0, structure_factor)
    if with_fock:
        _add_potential_of(tables, density, kernel, 1.0, (buffers.on_grid, 0, 0, len(buffers.theta)), work)


@routine
def _add_action(
    kets: Array, bras: Array, weight: Lanes, probes: Array, total: Array, buffers: Buffers
) -> None:
    """total[p] += weight sum_i |ket_i><bra_i|probe_p>, summed over lanes. `probes` is conjugated."""
    (count, waves), (overlaps, mixing) = kets.shape[:2], (buffers.overlaps[0], buffers.overlaps[1])
    clear(overlaps, count * len(probes))
    add_product(bras, probes, overlaps, count, len(probes), waves, False)
    for i in range(count):
        for probe in range(len(probes)):
            store(mixing, probe * count + i, conj(load(overlaps, i * len(probes) + probe)) * weight)
    for first in range(0, waves, WAVES):
        width = min(WAVES, waves - first)
        clear(overlaps, len(probes) * WAVES)
        add_combinations(mixing, len(probes), count, kets, (first, waves), overlaps, (0, WAVES), width)
        for probe in range(len(probes)):
            for wave in range(width):
                total[probe, first + wave] += lane_sum(load(overlaps, probe * WAVES + wave))


@entry_point
def measure(
    tables: Tables,
    kernel: Array,
    bras: Array,
    kets: Array,
    weights: Array,
    probes: Array,
    rotated: Array,
    exchange: bool,
    totals: Moments,
    buffers: Buffers,
    work: Workspace,
) -> None:
    """Add the groups' moments to `totals`. `probes` and `rotated` are conjugated."""
    theta, on_grid, with_fock = buffers.theta, buffers.on_grid, len(rotated) > 0
    for group in range(len(bras)):
        bra, weight = bras[group], load(weights, group)
        copy(kets[group], theta, len(theta) * theta.shape[1])
        make_theta(bra, theta, tables.spin_blocks, work.matrices)
        for i in range(len(theta)):
            to_grid(tables.waves, bra[i], work.scratch, on_grid[_BRA, i])
            to_grid(tables.waves, theta[i], work.scratch, on_grid[_THETA, i])
            if with_fock:
                clear(on_grid[_FOCK_BRA, i], len(work.grid))
                clear(on_grid[_FOCK_THETA, i], len(work.grid))
        _two_body(tables, kernel, with_fock, exchange, buffers, work)
        for q in range(len(kernel)):
            totals.density[q] += lane_sum(load(buffers.density, q) * weight)
            totals.structure_factor[q] += lane_sum(load(buffers.structure_factor, q) * weight).real

        # Every spin block has the same multiplicity.
        weight *= float(tables.spin_blocks[0, 2])
        for wave in range(theta.shape[1]):
            occupation = broadcast(0.0)
            for i in range(len(theta)):
                occupation = multiply_add(load(theta[i], wave), conj(load(bra[i], wave)), occupation)
            totals.occupations[wave] += lane_sum(occupation * weight).real
        _add_action(theta, bra, weight * 0.5, probes, totals.action, buffers)
        _add_action(bra, theta, conj(weight) * 0.5, probes, totals.action, buffers)
        if with_fock:
            fock_bra, fock_theta = buffers.fock_bra, buffers.fock_theta
            for i in range(len(theta)):
                from_grid(tables.waves, fock_bra[i], work.scratch, on_grid[_FOCK_BRA, i])
                from_grid(tables.waves, fock_theta[i], work.scratch, on_grid[_FOCK_THETA, i])
            _add_action(fock_theta, bra, weight, rotated, totals.commutator, buffers)
            _add_action(bra, fock_theta, conj(weight) * -1.0, rotated, totals.commutator, buffers)
            _add_action(theta, fock_bra, weight * -1.0, rotated, totals.commutator, buffers)
            _add_action(fock_bra, theta, conj(weight), rotated, totals.commutator, buffers)
