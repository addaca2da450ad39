"""One walk of a level: its trial, the deformations along which it measures slopes, and the walk itself."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pwafqmc.afqmc.carrying import CarriedWalkers
from pwafqmc.afqmc.engine import Engine
from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.local_energy import hartree_fock
from pwafqmc.afqmc.population import Workers
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.results import WalkResult
from pwafqmc.afqmc.schedule import Goal
from pwafqmc.afqmc.slopes import SlopeMap, trial_along
from pwafqmc.afqmc.trial import Trial, lda_trial
from pwafqmc.afqmc.walk import Checkpoint, Shadows, Supervisor, Walk
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.dft.states import WarmStart
from pwafqmc.lanes import LANES
from pwafqmc.method.level import Level
from pwafqmc.method.noise import with_forecast
from pwafqmc.method.progress import logger
from pwafqmc.support.arrays import Array
from pwafqmc.support.parallel import thread_pool
from pwafqmc.support.ranks import Ranks
from pwafqmc.support.units import HARTREE_IN_EV

# In Bohr; a strain counts by the cell's size. Half of this, or ten times it, gives the same slope.
_LENGTH = 0.01


@dataclass(frozen=True, eq=False)
class TrialResult:
    trials: tuple[Trial, ...]  # one for each member
    lda: Array  # (energy, forces, stress) at the twist
    warm_start: WarmStart
    seconds: float


def trial_at_twist(
    geometries: Geometries, level: Level, twist: int, previous: TrialResult | None = None, threads: int = 1
) -> TrialResult:
    waves, start = level.waves(geometries.reference, twist), previous.warm_start if previous else None
    waves = replace(waves, hubbard=level.magnetism.hubbard_ev / HARTREE_IN_EV) if level.magnetism else waves
    trials, vectors, started = [], [], time.perf_counter()
    for crystal in geometries.members:
        reduction = level.reduction(crystal)
        reported = reduction[1:, 1:] * (not level.plan.mixed_only)
        trial, state = lda_trial(level.simulated(crystal), level.pseudos, waves, reported, start, threads)
        trials.append(trial)
        vectors.append(reduction @ state.derivatives.vector)
    return TrialResult(
        tuple(trials),
        geometries.coefficients @ vectors,
        replace(state.warm_start, states=()),
        time.perf_counter() - started,
    )


def make_propagators(geometries: Geometries, level: Level, trials: Sequence[Trial]) -> list[Propagator]:
    cells = [level.simulated(crystal) for crystal in geometries.members]
    return [
        Propagator(
            Hamiltonian(cell, level.pseudos, trial.basis), trial, level.plan.timestep, level.plan.textbook
        )
        for cell, trial in zip(cells, trials, strict=True)
    ]


def compiled_engine(propagator: Propagator) -> Engine:
    # Only the walks need Numba, which is slow to import.
    from pwafqmc.afqmc.compiled import CompiledEngine

    return CompiledEngine(propagator)


def run_walk(
    geometries: Geometries,
    level: Level,
    trials: Sequence[Trial],
    goal: Goal,
    seed: np.random.SeedSequence,
    *,
    threads: int,
    ranks: Ranks | None = None,
    supervisor: Supervisor | None = None,
    checkpoint: Checkpoint | None = None,
    carried: CarriedWalkers | None = None,
    make_engine: Callable[[Propagator], Engine] = compiled_engine,
) -> WalkResult:
    pairs = zip(geometries.coefficients, geometries.members, strict=True)
    reductions = np.array([coefficient * level.reduction(crystal) for coefficient, crystal in pairs])
    # Back-propagation's bias cancels in a difference between nearby geometries.
    plan = level.plan if len(trials) == 1 else replace(level.plan, estimator="backprop")
    goal = with_forecast(geometries.reference, level, goal) if len(trials) == 1 else goal

    def walked(walking: Ranks) -> WalkResult:
        with thread_pool(threads) as pool:
            propagators = make_propagators(geometries, level, trials)
            shadows = (
                None
                if plan.estimator == "backprop"
                else make_shadows(geometries.members[0], level, trials[0])
            )
            walk = Walk(
                propagators, make_engine, plan, reductions, seed, Workers(pool, threads, walking), shadows
            )
            if checkpoint:
                walk.resume(checkpoint)
            elif carried:
                walk.inherit(carried)
            return walk.run(goal, supervisor)

    ranks = ranks or Ranks()
    if ranks.count > plan.groups:
        logger.warning(
            f"warning: only {plan.groups} of {ranks.count} MPI ranks walk, since each needs {LANES} `walkers`"
        )
    return ranks.on_the_first(plan.groups, walked)


def slope_deformations(crystal: Crystal, level: Level) -> Array:
    """Rows. They follow the crystal smoothly, so that shadows can be carried from one step to the next."""
    lengths = np.concatenate([np.ones(3 * len(crystal)), np.full(6, crystal.volume ** (1 / 3))])
    chosen = [np.concatenate([np.zeros(3 * len(crystal)), np.full(3, 3**-0.5), np.zeros(3)])]
    for row in level.reported(crystal) if level.plan.estimator == "slopes" else ():
        rest = row - np.array(chosen) @ row @ chosen
        if np.linalg.norm(rest) > 0.03:
            chosen.append(rest / np.linalg.norm(rest))
    return _LENGTH * np.array(chosen) / np.linalg.norm(chosen * lengths, axis=1, keepdims=True)


def make_shadows(crystal: Crystal, level: Level, trial: Trial) -> Shadows:
    def deformed(deformation: Array) -> tuple[Hamiltonian, Trial]:
        hamiltonian = Hamiltonian(level.simulated(crystal.deformed(deformation)), level.pseudos, trial.basis)
        return hamiltonian, trial_along(trial, level.tiling(crystal) @ deformation)

    deformations = slope_deformations(crystal, level)
    propagators = [
        Propagator(*deformed(row), level.plan.timestep, level.plan.textbook) for row in deformations
    ]
    ahead = np.array([propagator.hartree_fock.energy for propagator in propagators])
    behind = np.array([hartree_fock(*deformed(-row)).energy for row in deformations])
    functionals = level.copies * deformations * np.repeat([-1, crystal.volume], [3 * len(crystal), 6])
    # As a stress, a shear counts half of what it does as an engineering strain.
    symmetric = deformations * np.repeat([1, 0.5], [3 * len(crystal) + 3, 3])
    duals = np.linalg.solve(symmetric @ functionals.T, symmetric)
    with_energy = (np.pad(rows, ((0, 0), (1, 0))) for rows in (functionals, duals))
    return Shadows(propagators, SlopeMap((ahead - behind) / 2, *with_energy))
