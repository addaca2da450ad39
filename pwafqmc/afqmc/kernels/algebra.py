"""Linear algebra on orbitals. A matrix is complex and shared by all lanes, or has its own in each."""

from typing import NamedTuple

from pwafqmc.lanes.compiler import routine
from pwafqmc.lanes.operations import Lanes, broadcast, inverse_root, load, multiply_add, reciprocal, store
from pwafqmc.lanes.tiles import FACTORS, VALUES, conjugate_product_tile, product_tile
from pwafqmc.support.arrays import Array

# So many terms of a product, or waves of a recombination, are taken at a time, to stay in the cache.
TERMS, WAVES = 128, 16


class Matrices(NamedTuple):
    """Lanes for the small matrices of one spin block."""

    overlaps: Array
    mixing: Array
    waves: Array


@routine
def clear(values: Array, count: int) -> None:
    for index in range(count):
        store(values, index, broadcast(0.0))


@routine
def copy(source: Array, target: Array, count: int) -> None:
    for index in range(count):
        store(target, index, load(source, index))


@routine
def add_product(
    values: Array, factors: Array, total: Array, rows: int, columns: int, terms: int, conjugate: bool
) -> None:
    """total[r, c] += sum_t values[r, t] factors[c, t], each packed in those shapes."""
    for first in range(0, terms, TERMS):
        count = min(TERMS, terms - first)
        for row in range(0, rows, VALUES):
            for column in range(0, columns, FACTORS):
                left, right = (row * terms + first, terms, 1), (column * terms + first, terms, 1)
                result, sizes = (
                    (row * columns + column, columns, 1),
                    (count, rows - 1 - row, columns - 1 - column),
                )
                if conjugate:
                    conjugate_product_tile(values, left, factors, right, total, result, sizes)
                else:
                    product_tile(values, left, factors, right, total, result, sizes)


@routine
def add_combinations(
    mixing: Array,
    rows: int,
    terms: int,
    source: Array,
    in_source: tuple[int, int],
    total: Array,
    in_total: tuple[int, int],
    waves: int,
) -> None:
    """total[r, w] += sum_t mixing[r, t] source[t, w]. Layouts are (offset, row stride)."""
    for row in range(0, rows, FACTORS):
        for wave in range(0, waves, VALUES):
            left, right = (in_source[0] + wave, 1, in_source[1]), (row * terms, terms, 1)
            result = (in_total[0] + row * in_total[1] + wave, 1, in_total[1])
            product_tile(
                source, left, mixing, right, total, result, (terms, waves - 1 - wave, rows - 1 - row)
            )


@routine
def _recombine(orbitals: Array, work: Matrices) -> None:
    count, waves = orbitals.shape[:2]
    for first in range(0, waves, WAVES):
        width = min(WAVES, waves - first)
        for row in range(count):
            for wave in range(width):
                store(work.waves, row * WAVES + wave, load(orbitals, row * waves + first + wave))
                store(orbitals, row * waves + first + wave, broadcast(0.0))
        add_combinations(work.mixing, count, count, work.waves, (0, WAVES), orbitals, (first, waves), width)


@routine
def _overlaps(bras: Array, kets: Array, work: Matrices) -> None:
    """overlaps[i, j] = <bra_j|ket_i>, and `mixing` becomes the identity."""
    count = len(kets)
    clear(work.overlaps, count * count)
    clear(work.mixing, count * count)
    add_product(kets, bras, work.overlaps, count, count, kets.shape[1], True)
    for row in range(count):
        store(work.mixing, row * count + row, broadcast(1.0))


@routine
def _eliminate(work: Matrices, count: int, row: int, first_other: int) -> Lanes:
    """Clear column `row` of the overlaps in the other rows, and return its pivot."""
    pivot = load(work.overlaps, row * count + row)
    minus_inverse = reciprocal(pivot) * -1.0
    for other in range(first_other, count):
        if other != row:
            factor = load(work.overlaps, other * count + row) * minus_inverse
            for column in range(count):
                # Left of the pivot the overlaps are zero already, and right of it the mixing still is.
                matrix = work.mixing if column <= row else work.overlaps
                index = other * count + column
                store(
                    matrix,
                    index,
                    multiply_add(load(matrix, row * count + column), factor, load(matrix, index)),
                )
    return pivot


@routine
def _scale_row(matrix: Array, count: int, row: int, factor: Lanes) -> None:
    for index in range(row * count, (row + 1) * count):
        store(matrix, index, load(matrix, index) * factor)


@routine
def make_theta(bras: Array, kets: Array, spin_blocks: Array, work: Matrices) -> Lanes:
    """Replace kets by Theta = ket (bra^H ket)^-1, and return the overlap <bra|ket>.

    Lanes cannot pivot separately. They need not: a complex pivot is below e with probability e^2.
    """
    overlap = broadcast(1.0)
    for block in range(len(spin_blocks)):
        first, end = spin_blocks[block, 0], spin_blocks[block, 1]
        count = end - first
        _overlaps(bras[first:end], kets[first:end], work)
        for row in range(count):
            pivot = _eliminate(work, count, row, 0)
            for _ in range(spin_blocks[block, 2]):
                overlap *= pivot
        for row in range(count):
            _scale_row(work.mixing, count, row, reciprocal(load(work.overlaps, row * count + row)))
        _recombine(kets[first:end], work)
    return overlap


@routine
def orthonormalise(orbitals: Array, spin_blocks: Array, work: Matrices) -> None:
    """By Cholesky's factor, which is safe for orbitals that were orthonormal a few steps ago."""
    for block in range(len(spin_blocks)):
        rows = orbitals[spin_blocks[block, 0] : spin_blocks[block, 1]]
        _overlaps(rows, rows, work)
        for row in range(len(rows)):
            _scale_row(work.mixing, len(rows), row, inverse_root(_eliminate(work, len(rows), row, row + 1)))
        _recombine(rows, work)
