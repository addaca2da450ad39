"""The moments of a population. Products are single precision; sums over groups are double."""

from typing import NamedTuple

from pwafqmc.afqmc.hamiltonian import Moments
from pwafqmc.afqmc.kernels.algebra import add_matrix_product, copy, make_theta
from pwafqmc.afqmc.kernels.compiler import entry_point, routine
from pwafqmc.afqmc.kernels.lanes import Lanes, broadcast, conj, lane_sum, load, multiply_add, scalar, store
from pwafqmc.afqmc.kernels.step import Tables, Workspace
from pwafqmc.afqmc.kernels.transforms import clear, from_grid, to_grid
from pwafqmc.arrays import Array


class Buffers(NamedTuple):
    theta: Array
    fock_bra: Array  # (J - K)^H bra
    fock_theta: Array  # (J - K) Theta
    on_grid: Array  # the bra, Theta, and the two above
    pair_densities: Array  # of i with j, then of j with i
    density: Array
    structure_factor: Array
    overlaps: Array


_BRA, _THETA, _FOCK_BRA, _FOCK_THETA = range(4)


@routine
def _pair_density(tables: Tables, i: int, j: int, density: Array, buffers: Buffers, work: Workspace) -> None:
    bra, theta = buffers.on_grid[_BRA, i], buffers.on_grid[_THETA, j]
    for point in range(len(work.grid)):
        store(work.grid, point, load(theta, point) * conj(load(bra, point)))
    from_grid(tables.transfers, work.grid, density, work.scratch)


@routine
def _potential_of(tables: Tables, density: Array, kernel: Array, sign: float, work: Workspace) -> None:
    for q in range(len(kernel)):
        store(work.transfers, q, load(density, q) * (sign * scalar(kernel, q)))
    to_grid(tables.transfers, work.transfers, work.grid, work.scratch)


@routine
def _add_fock_terms(i: int, j: int, on_grid: Array, potential: Array) -> None:
    bra, theta = on_grid[_BRA, j], on_grid[_THETA, i]
    fock_bra, fock_theta = on_grid[_FOCK_BRA, i], on_grid[_FOCK_THETA, j]
    for point in range(len(potential)):
        value = load(potential, point)
        store(fock_theta, point, multiply_add(load(theta, point), value, load(fock_theta, point)))
        store(fock_bra, point, multiply_add(load(bra, point), conj(value), load(fock_bra, point)))


@routine
def _add_correlation(first: Array, second: Array, factor: float, total: Array) -> None:
    """total(Q) += factor first(Q) second(-Q)."""
    last = len(total) - 1
    for q in range(len(total)):
        store(total, q, multiply_add(load(first, q) * factor, load(second, last - q), load(total, q)))


@routine
def _two_body(tables: Tables, kernel: Array, with_fock: bool, buffers: Buffers, work: Workspace) -> None:
    """Wick's theorem: the direct term from the density, and exchange from the pair densities."""
    density, structure_factor = buffers.density, buffers.structure_factor
    forth, back = buffers.pair_densities[0], buffers.pair_densities[1]
    clear(density, len(kernel))
    clear(structure_factor, len(kernel))
    for block in range(len(tables.spin_blocks)):
        first, count = tables.spin_blocks[block, 0], float(tables.spin_blocks[block, 2])
        for i in range(first, tables.spin_blocks[block, 1]):
            for j in range(first, i + 1):
                _pair_density(tables, i, j, forth, buffers, work)
                if with_fock:
                    _potential_of(tables, forth, kernel, -1.0, work)
                    _add_fock_terms(i, j, buffers.on_grid, work.grid)
                if i == j:
                    _add_correlation(forth, forth, -count, structure_factor)
                    for q in range(len(kernel)):
                        store(density, q, multiply_add(load(forth, q), count, load(density, q)))
                    continue
                _pair_density(tables, j, i, back, buffers, work)
                _add_correlation(forth, back, -count, structure_factor)
                _add_correlation(back, forth, -count, structure_factor)
                if with_fock:
                    _potential_of(tables, back, kernel, -1.0, work)
                    _add_fock_terms(j, i, buffers.on_grid, work.grid)
    _add_correlation(density, density, 1.0, structure_factor)
    if with_fock:
        _potential_of(tables, density, kernel, 1.0, work)
        for i in range(len(buffers.theta)):
            _add_fock_terms(i, i, buffers.on_grid, work.grid)


@routine
def _add_action(
    kets: Array, bras: Array, weight: Lanes, probes: Array, total: Array, buffers: Buffers
) -> None:
    """total[p] += weight sum_i |ket_i><bra_i|probe_p>, summed over lanes. `probes` is conjugated."""
    overlaps, orbitals, stride = buffers.overlaps, len(kets), buffers.overlaps.shape[1]
    for i in range(orbitals):
        clear(overlaps[i], len(probes))
        add_matrix_product(probes, bras[i], overlaps[i])
        for probe in range(len(probes)):
            store(overlaps, i * stride + probe, conj(load(overlaps, i * stride + probe)) * weight)
    waves = kets.shape[1]
    for wave in range(waves):
        for probe in range(len(probes)):
            value = broadcast(0.0)
            for i in range(orbitals):
                value = multiply_add(load(kets, i * waves + wave), load(overlaps, i * stride + probe), value)
            total[probe, wave] += lane_sum(value)


@entry_point
def measure(
    tables: Tables,
    kernel: Array,
    bras: Array,
    kets: Array,
    weights: Array,
    probes: Array,
    rotated: Array,
    totals: Moments,
    buffers: Buffers,
    work: Workspace,
) -> None:
    """Add the groups' moments to `totals`. `probes` and `rotated` are conjugated."""
    theta, on_grid, with_fock = buffers.theta, buffers.on_grid, len(rotated) > 0
    for group in range(len(bras)):
        bra, weight = bras[group], load(weights, group)
        for i in range(len(theta)):
            copy(kets[group, i], theta[i])
        make_theta(bra, theta, tables.spin_blocks)
        for i in range(len(theta)):
            to_grid(tables.waves, bra[i], on_grid[_BRA, i], work.scratch)
            to_grid(tables.waves, theta[i], on_grid[_THETA, i], work.scratch)
            if with_fock:
                clear(on_grid[_FOCK_BRA, i], len(work.grid))
                clear(on_grid[_FOCK_THETA, i], len(work.grid))
        _two_body(tables, kernel, with_fock, buffers, work)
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
                from_grid(tables.waves, on_grid[_FOCK_BRA, i], fock_bra[i], work.scratch)
                from_grid(tables.waves, on_grid[_FOCK_THETA, i], fock_theta[i], work.scratch)
            _add_action(fock_theta, bra, weight, rotated, totals.commutator, buffers)
            _add_action(bra, fock_theta, conj(weight) * -1.0, rotated, totals.commutator, buffers)
            _add_action(theta, fock_bra, weight * -1.0, rotated, totals.commutator, buffers)
            _add_action(fock_bra, theta, conj(weight), rotated, totals.commutator, buffers)
