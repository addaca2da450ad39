"""The forward and the adjoint step. `propagator.py` states the formulas."""

from typing import NamedTuple

from pwafqmc.afqmc.kernels.algebra import add_matrix_product, copy, make_theta, orthonormalise
from pwafqmc.afqmc.kernels.compiler import entry_point, routine
from pwafqmc.afqmc.kernels.lanes import (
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
from pwafqmc.afqmc.kernels.transforms import (
    Plan,
    Scratch,
    add_product,
    apply_potential,
    clear,
    from_grid,
    to_grid,
)
from pwafqmc.arrays import Array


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
    guide: Array
    guide_on_grid: Array  # conjugated, times each orbital's multiplicity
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


@routine
def _one_body(exponential: Exponential, plan: Plan, orbitals: Array, work: Workspace) -> None:
    diagonal, rank = exponential.diagonal, len(exponential.rows)
    for row in range(len(orbitals)):
        orbital = orbitals[row]
        if len(exponential.potential):
            clear(work.overlaps, rank)
            add_matrix_product(exponential.rows, orbital, work.overlaps)
            _scale_by_wave(orbital, diagonal)
            apply_potential(plan, exponential.potential, orbital, work.scratch)
            _scale_by_wave(orbital, diagonal)
        else:
            copy(orbital, work.overlaps)
            clear(orbital, len(orbital))
        add_matrix_product(exponential.columns, work.overlaps, orbital)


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
        add_product(tables.waves, tables.guide_on_grid[row], theta[row], work.grid, work.scratch)
    from_grid(tables.transfers, work.grid, work.transfers, work.scratch)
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
    to_grid(tables.transfers, work.transfers, work.grid, work.scratch)
    term = work.orbital
    for row in range(len(orbitals)):
        orbital = orbitals[row]
        copy(orbital, term)
        _scale_by_wave(orbital, tables.constant_term)
        coefficient = 1.0
        for power in range(1, tables.order + 1):
            coefficient /= power
            apply_potential(tables.waves, work.grid, term, work.scratch)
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
            ratio = make_theta(tables.guide, walkers, tables.spin_blocks)
            _shift_fields(tables, walkers, noise[group, step], fields, factors[group, step], work)
            _two_body(tables, fields, False, walkers, work)
            ratio *= make_theta(tables.guide, walkers, tables.spin_blocks)
            store(factors[group, step], 0, ratio)


@entry_point
def retreat(
    tables: Tables,
    full_step: Exponential,
    bras: Array,
    history: Array,
    start: int,
    end: int,
    from_guide: bool,
    work: Workspace,
) -> None:
    for group in range(len(bras)):
        for step in range(end - 1, start - 1, -1):
            if step < end - 1 or not from_guide:
                _one_body(full_step, tables.waves, bras[group], work)
            _two_body(tables, history[group, step], True, bras[group], work)
            if step % 4 == 0:
                orthonormalise(bras[group], tables.spin_blocks)


@entry_point
def apply_exponential(exponential: Exponential, plan: Plan, orbitals: Array, work: Workspace) -> None:
    for group in range(len(orbitals)):
        _one_body(exponential, plan, orbitals[group], work)
