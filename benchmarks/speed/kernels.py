"""The step against its NumPy twin and against FFTW, and the parts of a sample."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyfftw
from scipy.fft import next_fast_len

from benchmarks.cases import Case, Row, best_seconds, reference_case, silicon
from pwafqmc.afqmc.compiled import DENSE_LIMIT, CompiledEngine
from pwafqmc.afqmc.engine import Engine
from pwafqmc.afqmc.population import Population, Workers
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.reference import NumpyEngine
from pwafqmc.lanes import LANES
from pwafqmc.support.parallel import thread_pool
from pwafqmc.support.ranks import Ranks


def fftw_seconds(grid: tuple[int, ...]) -> float:
    """u: one full single-precision transform, on the next grid that FFTW is fast at."""
    values = pyfftw.zeros_aligned([next_fast_len(points, real=True) for points in grid], dtype=np.complex64)
    transform = pyfftw.FFTW(values, pyfftw.zeros_aligned(values.shape, dtype=np.complex64), axes=(0, 1, 2))
    return best_seconds(lambda: [transform.execute() for _ in range(100)], 0.3) / 100


def _population(
    case: Case, propagator: Propagator, make_engine: Callable[[Propagator], Engine]
) -> Population:
    with thread_pool(1) as pool:
        return Population(
            [propagator], make_engine, case.model.plan, np.random.SeedSequence(1), Workers(pool, 1, Ranks())
        )


def forward_seconds(case: Case, make_engine: Callable[[Propagator], Engine] = CompiledEngine) -> float:
    """For one walker and step, with the random numbers, the weights and the branching."""
    population, plan = _population(case, case.propagator(), make_engine), case.model.plan
    return best_seconds(population.walk_window) / (plan.groups * LANES * plan.lengths[0])


def against_the_twin() -> Iterator[Row]:
    case = reference_case(ecut_ry=12, walkers=32, backprop_time=0.4)
    textbook = case._replace(model=replace(case.model, plan=replace(case.model.plan, textbook=True)))
    twin, same, default = (
        forward_seconds(textbook, NumpyEngine),
        forward_seconds(textbook),
        forward_seconds(case),
    )
    yield Row(
        "Kernel against its NumPy twin, `si2` at 12 Ry",
        f"{twin / default:.0f} times faster ({twin / same:.0f} with the twin's Taylor propagator)",
    )


def per_transform() -> Iterator[Row]:
    cases = {
        "`si2` at 25 Ry": reference_case(ecut_ry=25, walkers=32),
        "eight-atom Si at 12 Ry": silicon(8, ecut_ry=12, walkers=16),
    }
    for name, case in cases.items():
        basis = case.model.waves(case.geometries.reference, 0).bases[0]
        # For each orbital: force bias 1, exponential 4, split one-body step 2. Then the fields' 2.
        transforms = case.model.electrons // 2 * (7 if len(basis) > DENSE_LIMIT else 5) + 2
        step, unit = forward_seconds(case), fftw_seconds(basis.alias_free_grid)
        yield Row(
            f"Forward step, {name}",
            f"{step / transforms / unit:.2f} u for each of {transforms} transforms (u = {unit * 1e6:.0f} µs)",
        )


def parts_of_a_sample() -> Iterator[Row]:
    for name, case in {
        "`si2`": reference_case(estimator="backprop"),
        "eight-atom Si at 12 Ry": silicon(8, ecut_ry=12, walkers=16, estimator="backprop"),
    }.items():
        propagator, window = case.propagator(), case.model.plan.lengths[0]
        population, engine = _population(case, propagator, CompiledEngine), CompiledEngine(propagator)
        forward, energy = best_seconds(population.walk_window), best_seconds(population.mixed_energies)
        both = best_seconds(population.back_propagated_estimates)
        groups = case.model.plan.groups
        bras = engine.pack(
            np.broadcast_to(
                propagator.half_stepped_trial[None, ..., None],
                (groups, *propagator.half_stepped_trial.shape, LANES),
            )
        )
        fields = engine.pack(np.zeros((groups, window, *propagator.mean_field.shape, LANES)))
        backward = best_seconds(lambda e=engine, b=bras, f=fields, n=window: e.retreat(b, f, 0, n, True))
        base = forward + energy
        yield Row(
            f"A back-propagated sample against an energy-only walk, {name}",
            f"{(base + both) / base:.2f}: forward {forward / base:.2f}, energy {energy / base:.2f}, "
            f"backward {backward / base:.2f}, "
            f"forces and stress {(both - backward) / base:.2f} "
            f"({len(case.model.plan.lengths)} along the path)",
        )
