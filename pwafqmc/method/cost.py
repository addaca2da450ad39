"""What a calculation will cost, from its sizes alone.

The constants are fits to runs on one AVX-512 core; `docs/performance.md` says how well they do.
"""

from dataclasses import dataclass

import numpy as np

from pwafqmc.afqmc.engine import LANES
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet, reduce_kpoints, with_whole_stars
from pwafqmc.dft.states import count_electrons
from pwafqmc.method.model import Model
from pwafqmc.method.noise import pressure_and_shear, sample_variances, windows_to_reach
from pwafqmc.method.targets import Share, Targets
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.libxc import needs_kinetic_density

_PROCESS_BYTES = 3.5e8  # Python and its libraries
_SECONDS_PER_MULTIPLY_ADD = 0.05e-9  # complex, in the kernels
_SECONDS_OF_PYTHON_PER_STEP = 1e-5
# A shear stress moves a length about this many times as far as a pressure does.
SHEAR_LEVERAGE = 2.0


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
        return self.grid_points * (0.33 + 0.009 * self.grid_points ** (1 / 3)) * 1e-9


@dataclass(frozen=True)
class Job:
    core_seconds: float
    bytes: float


def dft_job(sizes: Sizes, kpoints: int, threads: int = 1) -> Job:
    bands = sizes.orbitals + max(5, sizes.orbitals // 3)
    per_band = 0.2e-3 + 60e-9 * sizes.grid_points + 6e-9 * sizes.waves * (sizes.projectors + 4 * bands)
    seconds = 6 * (kpoints * (sizes.orbitals + 2) * per_band + 0.6e-6 * sizes.grid_points)
    stored = kpoints * sizes.waves * (32 * bands + 24 * sizes.projectors + 16 * sizes.atoms + 400)
    working = min(threads, kpoints) * (300 * bands * sizes.waves + 100 * sizes.grid_points)
    return Job(seconds, _PROCESS_BYTES + stored + working + sizes.waves * (400 * sizes.atoms + 15_000))


def _spins(model: Model) -> int:
    """Each costs what a k-point does."""
    return 2 if model.magnetism else 1


def _solved(model: Model, kpoints: KPointSet) -> int:
    return len(kpoints.points) * (_spins(model) if kpoints.group.flip is None else 1)


def dense_job(crystal: Crystal, model: Model, threads: int = 1) -> Job:
    kpoints = _solved(model, reduce_kpoints(model.dense_points, model.group))
    return dft_job(Sizes.of(crystal, model.pseudos, model.dense_ecut_ry), kpoints, threads)


def core_job(crystal: Crystal, model: Model, threads: int = 1) -> Job:
    if not (core := model.core):
        return Job(0.0, 0.0)
    kpoints = _solved(model, with_whole_stars(core.points, model.group))
    sides = (model.pseudos | core.accurate, core.ecut_ry), (model.pseudos, model.dense_ecut_ry)
    jobs = [dft_job(Sizes.of(crystal, *side), kpoints, threads) for side in sides]
    if deep := core.deep:
        sizes = Sizes.of(crystal, model.pseudos | core.accurate | deep.pseudos, deep.ecut_ry)
        jobs.append(dft_job(sizes, _solved(model, with_whole_stars(deep.points, model.group)), threads))
    transforms = 1 + needs_kinetic_density(core.functional)
    return Job(transforms * sum(job.core_seconds for job in jobs), max(job.bytes for job in jobs))


def guide_job(crystal: Crystal, model: Model, threads: int = 1) -> Job:
    """One point of the optimisers' guide."""
    jobs = dense_job(crystal, model, threads), core_job(crystal, model, threads)
    return Job(sum(job.core_seconds for job in jobs), max(job.bytes for job in jobs))


def dense_relaxation(crystal: Crystal, model: Model, threads: int = 1, relaxations: int = 1) -> Job:
    one = guide_job(crystal, model, threads)
    return Job(relaxations * (4 + 0.8 * _directions(crystal, model)) * one.core_seconds, one.bytes)


def kzk_job(crystal: Crystal, model: Model, dense: bool = True) -> Job:
    cutoffs = [model.ecut_ry, model.dense_ecut_ry][: 1 + dense]
    jobs = [
        dft_job(Sizes.of(crystal, model.pseudos, cutoff, model.supercell), _spins(model))
        for cutoff in cutoffs
    ]
    return Job(sum(job.core_seconds for job in jobs), max(job.bytes for job in jobs))


def _directions(crystal: Crystal, model: Model) -> int:
    """How many deformations symmetry allows."""
    return round(np.trace(model.reported(crystal)))


def _shadows(crystal: Crystal, model: Model) -> int:
    return {"backprop": 0, "corrected": 1, "slopes": _directions(crystal, model)}[model.plan.estimator]


def _glances(model: Model) -> int:
    return len(model.plan.glances(range(0, model.plan.lengths[0], 2)))


def trial_job(crystal: Crystal, model: Model, threads: int = 1) -> Job:
    sizes, directions = (
        Sizes.of(crystal, model.pseudos, model.ecut_ry, model.supercell),
        _directions(crystal, model),
    )
    one = dft_job(sizes, _spins(model))
    memory = _PROCESS_BYTES + (one.bytes - _PROCESS_BYTES) * min(threads, directions)
    return Job(
        one.core_seconds * (1 + 0.7 * directions), memory + 64 * directions * sizes.orbitals * sizes.waves
    )


def walk_bytes(crystal: Crystal, model: Model, threads: int, ranks: int = 1, members: int = 1) -> float:
    """The peak of one process."""
    sizes, plan = Sizes.of(crystal, model.pseudos, model.ecut_ry, model.supercell), model.plan
    held = sizes.orbitals * model.spin_blocks
    determinant, fields = held * sizes.waves, 8 * sizes.waves
    groups = -(-plan.groups // ranks)
    past = (
        determinant * (len(plan.lengths) + _glances(model)) + fields * plan.lengths[0]
        if plan.estimator != "slopes"
        else 0.0
    )
    per_walker = 72 * determinant + 8 * past + 2.5 * fields / plan.timestep
    members += _shadows(crystal, model) * (members == 1)
    per_thread = 8 * LANES * ((5 * held + 4) * sizes.grid_points + 3 * determinant + 5 * fields)
    tables = 56 * held * sizes.grid_points + sizes.waves * (
        250 * (sizes.projectors + held) + 400 * sizes.atoms
    )
    tables += 16 * _directions(crystal, model) * determinant
    return _PROCESS_BYTES + members * (
        groups * LANES * per_walker + min(threads, groups) * per_thread + tables
    )


def window_seconds(crystal: Crystal, model: Model) -> tuple[float, float]:
    """For one walker and its shadows: a window's forward steps, and its measurements."""
    sizes, plan = Sizes.of(crystal, model.pseudos, model.ecut_ry, model.supercell), model.plan
    blocks, n, shadows = model.spin_blocks, sizes.orbitals, _shadows(crystal, model)
    algebra = _SECONDS_PER_MULTIPLY_ADD * blocks * n * sizes.waves * (8 * n + 4 * sizes.projectors)
    step = (7 * n * blocks + 5) * sizes.transform_seconds + algebra + _SECONDS_OF_PYTHON_PER_STEP
    energies = 2 * plan.window_time if shadows else 1
    measuring = (1 + shadows) * (0.6 * energies * step + blocks * 3 * n**2 * sizes.transform_seconds)
    if plan.back_propagates:
        moments = blocks * (10 * n**2 + 4 * n + 4) * sizes.transform_seconds + 3 * algebra
        measuring += (0.75 * plan.lengths[0] + 2.2 * _glances(model)) * step + len(plan.lengths) * moments
    return (1 + shadows) * plan.lengths[0] * step, measuring


def shares(crystal: Crystal, model: Model) -> list[Share]:
    """For each of the model's parts. Time in proportion to weight x noise x root of cost errs least."""
    levels = {part.level: part.model for part in model.parts}
    # The copies in a cell add their energies' variances.
    noise = {
        name: (1 / level.copies if level.plan.mixed_only else sample_variances(crystal, level)[1]) ** 0.5
        for name, level in levels.items()
    }
    root = {name: sum(window_seconds(crystal, level)) ** 0.5 for name, level in levels.items()}
    weights = _weights_in_a_length(crystal, model)
    pairs = zip(weights, model.parts, strict=True)
    sizes, roots = np.array([(abs(weight) * noise[p.level], root[p.level]) for weight, p in pairs]).T
    times, windows = sizes * roots / (sizes @ roots), sizes / roots / (sizes / roots).sum()
    # Rounding keeps the length of a walk the same on every machine.
    rows = zip(weights, times.round(9).tolist(), windows.round(9).tolist(), strict=True)
    return [
        Share(*row, part.model.plan.back_propagates_pressure)
        for row, part in zip(rows, model.parts, strict=True)
    ]


def _weights_in_a_length(crystal: Crystal, model: Model) -> list[float]:
    """Where a walk's pressure and shear have different weights, the one that stands for both."""
    if not model.extrapolates_pressure_only or model.plan.mixed_only:
        return [part.weight for part in model.parts]
    weights = []
    for part, matrix in zip(model.parts, model.weights(crystal), strict=True):
        pressure, shear = pressure_and_shear(crystal, part.model)
        in_a_length = (matrix[-6, -6:-3].sum() / SHEAR_LEVERAGE) ** 2 * pressure + matrix[-1, -1] ** 2 * shear
        weights.append(round(float(in_a_length / (pressure + shear)) ** 0.5, 9))
    return weights


def walk_job(
    crystal: Crystal,
    model: Model,
    targets: Targets,
    share: Share,
    threads: int,
    ranks: int = 1,
    members: int = 1,
    carried: bool = False,
    pooled: bool = False,
) -> Job:
    """One walk, with walkers `carried` from the step before and samples `pooled` with its, or not.

    Correlated members cancel all but a fiftieth of the variance.
    """
    goal, walkers = targets.goal(len(crystal), share), model.plan.groups * LANES
    needed = 1.15 * windows_to_reach(crystal, model, goal) * (1 if members == 1 else 0.02)
    forward, measuring = window_seconds(crystal, model)
    windows = goal.windows or max(needed, goal.fewest_windows if pooled else goal.fewest_samples)
    burn_in = 1 if carried else model.plan.burn_in_windows(0.15)
    seconds = members * walkers * (burn_in * forward + windows * (forward + measuring))
    limit = goal.max_seconds * threads * ranks
    seconds = limit if not goal.has_targets and np.isfinite(limit) else min(seconds, limit)
    return Job(seconds, walk_bytes(crystal, model, threads, ranks, members))


def evaluation_job(crystal: Crystal, model: Model, targets: Targets, threads: int, ranks: int = 1) -> Job:
    """All the stages, one after another."""
    jobs = [] if model.raw else [guide_job(crystal, model, threads)]
    for part, share in zip(model.parts, shares(crystal, model), strict=True):
        jobs += [
            trial_job(crystal, part.model, threads),
            walk_job(crystal, part.model, targets, share, threads, ranks),
        ]
        jobs += [kzk_job(crystal, part.model, part.splits)] * (not model.raw)
    return Job(sum(job.core_seconds for job in jobs), max(job.bytes for job in jobs))
