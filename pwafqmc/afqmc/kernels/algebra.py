"""Linear algebra on orbitals, with a different matrix in each lane."""

from pwafqmc.afqmc.kernels.compiler import routine
from pwafqmc.afqmc.kernels.lanes import (
    Lanes,
    broadcast,
    conj,
    inverse_root,
    load,
    multiply_add,
    reciprocal,
    scalar,
    store,
)
from pwafqmc.arrays import Array


@routine
def copy(source: Array, target: Array) -> None:
    for index in range(len(source)):
        store(target, index, load(source, index))


@routine
def _dot(bra: Array, ket: Array) -> Lanes:
    # Two partial sums hide the latency of the multiply-add.
    first = second = broadcast(0.0)
    count = len(ket)
    for index in range(0, count - 1, 2):
        first = multiply_add(load(ket, index), conj(load(bra, index)), first)
        second = multiply_add(load(ket, index + 1), conj(load(bra, index + 1)), second)
    if count % 2:
        first = multiply_add(load(ket, count - 1), conj(load(bra, count - 1)), first)
    return first + second


@routine
def _scale(orbital: Array, factor: Lanes) -> None:
    for index in range(len(orbital)):
        store(orbital, index, load(orbital, index) * factor)


@routine
def _remove_component(bra: Array, along: Array, orbital: Array) -> None:
    factor = _dot(bra, orbital) * -1.0
    for index in range(len(orbital)):
        store(orbital, index, multiply_add(load(along, index), factor, load(orbital, index)))


@routine
def make_theta(bras: Array, kets: Array, spin_blocks: Array) -> Lanes:
    """Replace kets by Theta = ket (bra^H ket)^-1, and return the overlap <bra|ket>.

    Lanes cannot pivot separately. They need not: a complex pivot is below e with probability e^2.
    """
    overlap = broadcast(1.0)
    for block in range(len(spin_blocks)):
        first, end = spin_blocks[block, 0], spin_blocks[block, 1]
        for row in range(first, end):
            pivot = _dot(bras[row], kets[row])
            _scale(kets[row], reciprocal(pivot))
            for other in range(first, end):
                if other != row:
                    _remove_component(bras[row], kets[row], kets[other])
            for _ in range(spin_blocks[block, 2]):
                overlap *= pivot
    return overlap


@routine
def orthonormalise(orbitals: Array, spin_blocks: Array) -> None:
    for block in range(len(spin_blocks)):
        end = spin_blocks[block, 1]
        for row in range(spin_blocks[block, 0], end):
            _scale(orbitals[row], inverse_root(_dot(orbitals[row], orbitals[row])))
            for other in range(row + 1, end):
                _remove_component(orbitals[row], orbitals[row], orbitals[other])


@routine
def add_matrix_product(matrix: Array, vector: Array, total: Array) -> None:
    """total += matrix @ vector, for a complex matrix that all lanes share. Four rows go together."""
    rows, columns = matrix.shape
    for a in range(0, rows, 4):
        # Past the end, the last row is computed more than once and stored with the same value.
        b, c, d = min(a + 1, rows - 1), min(a + 2, rows - 1), min(a + 3, rows - 1)
        sum_a, sum_b, sum_c, sum_d = load(total, a), load(total, b), load(total, c), load(total, d)
        for column in range(columns):
            value = load(vector, column)
            sum_a = multiply_add(value, scalar(matrix, a * columns + column), sum_a)
            sum_b = multiply_add(value, scalar(matrix, b * columns + column), sum_b)
            sum_c = multiply_add(value, scalar(matrix, c * columns + column), sum_c)
            sum_d = multiply_add(value, scalar(matrix, d * columns + column), sum_d)
        store(total, a, sum_a)
        store(total, b, sum_b)
        store(total, c, sum_c)
        store(total, d, sum_d)
