"""What a calculation will cost, from its sizes alone.

The constants are fits to runs on one AVX2 core; `docs/performance.md` says how well they do.
"""

from dataclasses import dataclass

import numpy as np

from pwafqmc.afqmc.engine import LANES
from pwafqmc.afqmc.schedule import Goal
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import reduce_kpoints, with_whole_stars
from pwafqmc.crystal.symmetry import symmetriser
from pwafqmc.dft.scf import count_electrons
from pwafqmc.libxc import needs_kinetic_density
from pwafqmc.model import Model
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.targets import Targets

_PROCESS_BYTES = 3.5e8  # Python and its libraries
_SECONDS_PER_MULTIPLY_ADD = 0.18e-9  # complex, in the kernels


@dataclass(frozen=True)
class Sizes:
    atoms: int
    orbitals: int
    projectors: int
    waves: float
    grid_points: float
    volume: float

    @classmethod
    def of(
        cls, crystal: Crystal, pseudos: Pseudos, ecut_ry: float, supercell: np.ndarray | None = None
    ) -> "Sizes":
        cell = crystal.cell if supercell is None else supercell @ crystal.cell
        volume = abs(np.linalg.det(cell))
        copies = round(volume / crystal.volume)
        projectors = sum(2 * ell + 1 for symbol in crystal.symbols for ell in pseudos[symbol].angular_momenta)
        grid = np.maximum(2 * np.sqrt(ecut_ry) * np.linalg.norm(cell, axis=1) / np.pi - 1, 3)
        orbitals = (copies * count_electrons(crystal, pseudos) + 1) // 2
        waves = volume * min(ecut_ry, 1e9) ** 1.5 / (6 * np.pi**2)
        return cls(copies * len(crystal), orbitals, copies * projectors, waves, float(grid.prod()), volume)

    @property
    def transform_seconds(self) -> float:
        """Of one orbital of one walker."""
        return self.grid_points * (0.55 + 0.015 * self.grid_points ** (1 / 3)) * 1e-9


@dataclass(frozen=True)
class Job:
    core_seconds: float
    bytes: float


def dft_job(sizes: Sizes, kpoints: int, threads: int = 1) -> Job:
    bands = sizes.orbitals + max(5, sizes.orbitals // 3)
    per_band = 0.2e-3 + 60e-9 * sizes.grid_points + 6e-9 * sizes.waves * (sizes.projectors + 4 * bands)
    seconds = 9 * (kpoints * (sizes.orbitals + 2) * per_band + 0.6e-6 * sizes.grid_points)
    stored = kpoints * sizes.waves * (32 * bands + 24 * sizes.projectors + 16 * sizes.atoms + 400)
    working = min(threads, kpoints) * (300 * bands * sizes.waves + 100 * sizes.grid_points)
    return Job(seconds, _PROCESS_BYTES + stored + working + sizes.waves * (400 * sizes.atoms + 15_000))


def dense_job(crystal: Crystal, model: Model, threads: int = 1) -> Job:
    kpoints = len(reduce_kpoints(model.dense_points, model.group).points)
    return dft_job(Sizes.of(crystal, model.pseudos, model.dense_ecut_ry), kpoints, threads)


def core_job(crystal: Crystal, model: Model, threads: int = 1) -> Job:
    if not (core := model.core):
        return Job(0.0, 0.0)
    kpoints = len(with_whole_stars(core.points, model.group).points)
    sides = (model.pseudos | core.accurate, core.ecut_ry), (model.pseudos, model.dense_ecut_ry)
    jobs = [dft_job(Sizes.of(crystal, *side), kpoints, threads) for side in sides]
    transforms = 1 + needs_kinetic_density(core.functional)
    return Job(transforms * sum(job.core_seconds for job in jobs), max(job.bytes for job in jobs))


def guide_job(crystal: Crystal, model: Model, threads: int = 1) -> Job:
    """One point of the optimisers' guide."""
    jobs = dense_job(crystal, model, threads), core_job(crystal, model, threads)
    return Job(sum(job.core_seconds for job in jobs), max(job.bytes for job in jobs))


def dense_relaxation(crystal: Crystal, model: Model, threads: int = 1) -> Job:
    one = guide_job(crystal, model, threads)
    return Job((5 + 1.2 * _directions(crystal, model)) * one.core_seconds, one.bytes)


def kzk_job(crystal: Crystal, model: Model) -> Job:
    cutoffs = model.ecut_ry, model.dense_ecut_ry
    jobs = [dft_job(Sizes.of(crystal, model.pseudos, cutoff, model.supercell), 1) for cutoff in cutoffs]
    return Job(sum(job.core_seconds for job in jobs), max(job.bytes for job in jobs))


def _directions(crystal: Crystal, model: Model) -> int:
    """How many deformations symmetry allows."""
    return round(np.trace(symmetriser(crystal, model.group)))


def trial_job(crystal: Crystal, model: Model, threads: int = 1) -> Job:
    sizes, directions = (
        Sizes.of(crystal, model.pseudos, model.ecut_ry, model.supercell),
        _directions(crystal, model),
    )
    one = dft_job(sizes, 1)
    memory = _PROCESS_BYTES + (one.bytes - _PROCESS_BYTES) * min(threads, directions)
    return Job(
        one.core_seconds * (1 + 0.7 * directions), memory + 64 * directions * sizes.orbitals * sizes.waves
    )


def walk_bytes(crystal: Crystal, model: Model, threads: int, ranks: int = 1, members: int = 1) -> float:
    """The peak of one process."""
    sizes, plan = Sizes.of(crystal, model.pseudos, model.ecut_ry, model.supercell), model.plan
    held = sizes.orbitals * (1 + model.electrons % 2)
    determinant, fields = held * sizes.waves, 8 * sizes.waves
    groups = -(-plan.groups // ranks)
    per_walker = 8 * determinant * (9 + len(plan.lengths)) + fields * (
        8 * plan.lengths[0] + 2.5 / plan.timestep
    )
    per_thread = 8 * LANES * ((4 * held + 4) * sizes.grid_points + 3 * determinant + 5 * fields)
    tables = 48 * held * sizes.grid_points + sizes.waves * (
        250 * (sizes.projectors + held) + 400 * sizes.atoms
    )
    tables += 16 * _directions(crystal, model) * determinant
    return _PROCESS_BYTES + members * (
        groups * LANES * per_walker + min(threads, groups) * per_thread + tables
    )


def window_seconds(crystal: Crystal, model: Model) -> tuple[float, float]:
    """For one walker: a window's forward steps, and its back-propagation and measurements."""
    sizes, plan = Sizes.of(crystal, model.pseudos, model.ecut_ry, model.supercell), model.plan
    blocks, n = 1 + model.electrons % 2, sizes.orbitals
    algebra = _SECONDS_PER_MULTIPLY_ADD * blocks * n * sizes.waves * (8 * n + 4 * sizes.projectors)
    step = (7 * n * blocks + 5) * sizes.transform_seconds + algebra
    measurement = blocks * (6 * n**2 + 4 * n + 4) * sizes.transform_seconds + 3 * algebra
    if plan.mixed_only:
        return plan.lengths[0] * step, 0.45 * measurement
    return plan.lengths[0] * step, 0.75 * plan.lengths[0] * step + (len(plan.lengths) + 0.45) * measurement


def sample_variances(crystal: Crystal, model: Model) -> tuple[float, float]:
    """Of the noisiest force and stress components, for one walker and one window."""
    sizes = Sizes.of(crystal, model.pseudos, model.ecut_ry, model.supercell)
    reduction = model.reduction(crystal)
    # Averaging over copies and symmetry leaves this fraction of the variance.
    kept = np.square(reduction).sum(axis=1)
    charge = max(pseudo.valence for pseudo in model.pseudos.values())
    density, cutoff, size = model.electrons / sizes.volume, model.ecut_ry / 6, max(model.electrons / 8, 1)
    force = 0.19 * (charge / 4) ** 1.3 * density * cutoff**0.7 * size
    stress = 8e-3 * density / sizes.volume * cutoff**0.5 * size
    return force * kept[1:-6].max(), stress * kept[-6:].max()


def windows_to_reach(crystal: Crystal, model: Model, goal: Goal) -> float:
    force, stress = sample_variances(crystal, model)
    return float(max(force / goal.errors[1] ** 2, stress / goal.errors[-1] ** 2)) / (
        model.plan.groups * LANES
    )


def walk_job(
    crystal: Crystal,
    model: Model,
    targets: Targets,
    weight: float,
    threads: int,
    ranks: int = 1,
    members: int = 1,
) -> Job:
    """One twist's walk. Correlated members cancel all but a fiftieth of the variance."""
    goal, walkers = targets.goal(len(crystal), weight), model.plan.groups * LANES
    force, stress = sample_variances(crystal, model)
    needed = (
        max(force / goal.errors[1] ** 2, stress / goal.errors[-1] ** 2)
        / walkers
        * (1 if members == 1 else 0.02)
    )
    forward, measuring = window_seconds(crystal, model)
    windows = max(1.15 * needed, goal.fewest_samples)
    seconds = (
        members * walkers * (model.plan.burn_in_windows(0.15) * forward + windows * (forward + measuring))
    )
    limit = goal.max_seconds * threads * ranks
    seconds = limit if not goal.has_targets and np.isfinite(limit) else min(seconds, limit)
    return Job(seconds, walk_bytes(crystal, model, threads, ranks, members))
