"""The forward and the adjoint step. `propagator.py` states the formulas."""

from typing import NamedTuple

from pwafqmc.afqmc.kernels.algebra import Matrices, add_product, clear, copy, make_theta, orthonormalise
from pwafqmc.lanes.compiler import entry_point, routine
from pwafqmc.lanes.operations import (
    broadcast,
    capped,
    conj,
    exceeds_one,
    load,
    load_real,
    multiply_add,
    scalar,
    store,
    times_i,
)
from pwafqmc.lanes.transforms import (
    Plan,
    Scratch,
    add_on_grid,
    apply_potential,
    apply_shared_potential,
    from_grid,
    to_grid,
)
from pwafqmc.support.arrays import Array


class Exponential(NamedTuple):
    """A `SplitExponential` in single precision. With no potential, `columns` is the whole dense matrix."""

    diagonal: Array
    potential: Array
    rows: Array
    columns: Array


class Tables(NamedTuple):
    waves: Plan
    transfers: Plan
    spin_blocks: Array
    half_stepped: Array
    half_stepped_on_grid: Array  # conjugated, times each orbital's multiplicity
    half_amplitudes: Array
    mean_field: Array
    constant_term: Array
    order: int


class Workspace(NamedTuple):
    scratch: Scratch
    grid: Array
    transfers: Array
    orbital: Array
    overlaps: Array
    matrices: Matrices


@routine
def _one_body(exponential: Exponential, plan: Plan, orbitals: Array, work: Workspace) -> None:
    (count, waves), diagonal, rank = orbitals.shape[:2], exponential.diagonal, exponential.columns.shape[1]
    if len(exponential.potential):
        clear(work.overlaps, count * rank)
        add_product(orbitals, exponential.rows, work.overlaps, count, rank, waves, False)
        for row in range(count):
            _scale_by_wave(orbitals[row], diagonal)
            apply_shared_potential(plan, orbitals[row], work.scratch, exponential.potential)
            _scale_by_wave(orbitals[row], diagonal)
    else:
        copy(orbitals, work.overlaps, count * waves)
        clear(orbitals, count * waves)
    add_product(work.overlaps, exponential.columns, orbitals, count, waves, rank, False)


@routine
def _scale_by_wave(orbital: Array, factors: Array) -> None:
    for wave in range(len(orbital)):
        store(orbital, wave, load(orbital, wave) * scalar(factors, wave))


@routine
def _shift_fields(
    tables: Tables, theta: Array, noise: Array, fields: Array, factors: Array, work: Workspace
) -> None:
    """Store y = x - xb in `fields`, and the last three of the step's `factors`."""
    clear(work.grid, len(work.grid))
    for row in range(len(theta)):
        add_on_grid(tables.waves, theta[row], work.scratch, (tables.half_stepped_on_grid[row], work.grid))
    from_grid(tables.transfers, work.transfers, work.scratch, work.grid)
    half = len(tables.half_amplitudes)
    projection = log_shift = caps = broadcast(0.0)
    for q in range(half):
        plus, minus = load(work.transfers, half + 1 + q), load(work.transfers, half - 1 - q)
        for index, mean in ((q, plus + minus), (half + q, times_i(plus - minus))):
            mean_field, gaussian = scalar(tables.mean_field, index), load_real(noise, index)
            minus_bias = times_i(mean * scalar(tables.half_amplitudes, q) - mean_field)
            caps += exceeds_one(minus_bias)
            minus_bias = capped(minus_bias)
            store(fields, index, gaussian + minus_bias)
            projection = multiply_add(gaussian + minus_bias, mean_field, projection)
            log_shift -= minus_bias * multiply_add(minus_bias, 0.5, gaussian)
    store(factors, 1, times_i(projection) * -1.0)
    store(factors, 2, log_shift)
    store(factors, 3, caps)


@routine
def _two_body(tables: Tables, fields: Array, adjoint: bool, orbitals: Array, work: Workspace) -> None:
    half = len(tables.half_amplitudes)
    store(work.transfers, half, broadcast(0.0))
    for q in range(half):
        cosine = times_i(load(fields, q)) * scalar(tables.half_amplitudes, q)
        sine = times_i(load(fields, half + q)) * scalar(tables.half_amplitudes, q)
        if adjoint:
            cosine, sine = conj(cosine), conj(sine)
        store(work.transfers, half + 1 + q, cosine - times_i(sine))
        store(work.transfers, half - 1 - q, cosine + times_i(sine))
    to_grid(tables.transfers, work.transfers, work.scratch, work.grid)
    term = work.orbital
    for row in range(len(orbitals)):
        orbital = orbitals[row]
        copy(orbital, term, len(term))
        _scale_by_wave(orbital, tables.constant_term)
        coefficient = 1.0
        for power in range(1, tables.order + 1):
            coefficient /= power
            apply_potential(tables.waves, term, work.scratch, work.grid)
            for wave in range(len(orbital)):
                store(orbital, wave, multiply_add(load(term, wave), coefficient, load(orbital, wave)))


@entry_point
def advance(
    tables: Tables,
    full_step: Exponential,
    orbitals: Array,
    noise: Array,
    history: Array,
    start: int,
    factors: Array,
    work: Workspace,
) -> None:
    """`factors[group, step]` receives the determinants' ratio, the logarithms of the mean-field scalar
    and of the shift's weight, and how many components of the force bias were capped."""
    for group in range(len(orbitals)):
        walkers = orbitals[group]
        for step in range(noise.shape[1]):
            fields = history[group, start + step]
            _one_body(full_step, tables.waves, walkers, work)
            ratio = make_theta(tables.half_stepped, walkers, tables.spin_blocks, work.matrices)
            _shift_fields(tables, walkers, noise[group, step], fields, factors[group, step], work)
            _two_body(tables, fields, False, walkers, work)
            ratio *= make_theta(tables.half_stepped, walkers, tables.spin_blocks, work.matrices)
            store(factors[group, step], 0, ratio)


@entry_point
def retreat(
    tables: Tables,
    full_step: Exponential,
    bras: Array,
    history: Array,
    start: int,
    end: int,
    from_trial: bool,
    work: Workspace,
) -> None:
    for group in range(len(bras)):
        for step in range(end - 1, start - 1, -1):
            if step < end - 1 or not from_trial:
                _one_body(full_step, tables.waves, bras[group], work)
            _two_body(tables, history[group, step], True, bras[group], work)
            if step % 4 == 0:
                orthonormalise(bras[group], tables.spin_blocks, work.matrices)


@entry_point
def apply_exponential(exponential: Exponential, plan: Plan, orbitals: Array, work: Workspace) -> None:
    for group in range(len(orbitals)):
        _one_body(exponential, plan, orbitals[group], work)
