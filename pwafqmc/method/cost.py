"""What one calculation will cost, from its sizes alone.

The constants are fits to runs on one AVX-512 core; `docs/performance.md` says how well they do.
"""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.states import count_electrons
from pwafqmc.lanes import LANES
from pwafqmc.method.level import Level
from pwafqmc.method.noise import with_forecast
from pwafqmc.method.targets import Share, Targets
from pwafqmc.pseudo.library import Pseudos

_PROCESS_BYTES = 3.5e8  # Python and its libraries
_SECONDS_PER_MULTIPLY_ADD = 0.05e-9  # complex, in the kernels
_SECONDS_OF_PYTHON_PER_STEP = 1e-5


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
        copies = volume / crystal.volume
        projectors = sum(2 * ell + 1 for symbol in crystal.symbols for ell in pseudos[symbol].angular_momenta)
        grid = np.maximum(2 * np.sqrt(ecut_ry) * np.linalg.norm(cell, axis=1) / np.pi - 1, 3)
        orbitals = (round(copies * count_electrons(crystal, pseudos)) + 1) // 2
        waves = volume * min(ecut_ry, 1e9) ** 1.5 / (6 * np.pi**2)
        return cls(
            round(copies * len(crystal)),
            orbitals,
            round(copies * projectors),
            waves,
            float(grid.prod()),
            volume,
        )

    @classmethod
    def of_level(cls, crystal: Crystal, level: Level) -> "Sizes":
        return cls.of(crystal, level.pseudos, level.ecut_ry, level.supercell)

    @property
    def transform_seconds(self) -> float:
        """Of one orbital of one walker."""
        return self.grid_points * (0.33 + 0.009 * self.grid_points ** (1 / 3)) * 1e-9


@dataclass(frozen=True)
class Cost:
    core_seconds: float
    bytes: float

    @classmethod
    def in_turn(cls, costs: Iterable["Cost"]) -> "Cost":
        rows = np.array([(0.0, 0.0), *map(astuple, costs)])
        return cls(float(rows[:, 0].sum()), float(rows[:, 1].max()))

    def times(self, count: float) -> "Cost":
        return Cost(count * self.core_seconds, self.bytes)


def dft_cost(sizes: Sizes, kpoints: int, threads: int = 1) -> Cost:
    bands = sizes.orbitals + max(5, sizes.orbitals // 3)
    per_band = 0.2e-3 + 60e-9 * sizes.grid_points + 6e-9 * sizes.waves * (sizes.projectors + 4 * bands)
    seconds = 6 * (kpoints * (sizes.orbitals + 2) * per_band + 0.6e-6 * sizes.grid_points)
    stored = kpoints * sizes.waves * (32 * bands + 24 * sizes.projectors + 16 * sizes.atoms + 400)
    working = min(threads, kpoints) * (300 * bands * sizes.waves + 100 * sizes.grid_points)
    return Cost(seconds, _PROCESS_BYTES + stored + working + sizes.waves * (400 * sizes.atoms + 15_000))


def _shadows(crystal: Crystal, level: Level) -> int:
    return {"backprop": 0, "corrected": 1, "slopes": level.directions(crystal)}[level.plan.estimator]


def _intermediate_steps(level: Level) -> int:
    return len(level.plan.intermediate_steps(range(0, level.plan.lengths[0], 2)))


def trial_cost(crystal: Crystal, level: Level, threads: int = 1) -> Cost:
    sizes, directions = Sizes.of_level(crystal, level), level.directions(crystal)
    one = dft_cost(sizes, 2 if level.magnetism else 1)
    memory = _PROCESS_BYTES + (one.bytes - _PROCESS_BYTES) * min(threads, directions)
    return Cost(
        one.core_seconds * (1 + 0.7 * directions), memory + 64 * directions * sizes.orbitals * sizes.waves
    )


def walk_bytes(crystal: Crystal, level: Level, threads: int, ranks: int = 1, members: int = 1) -> float:
    """The peak of one process."""
    sizes, plan = Sizes.of_level(crystal, level), level.plan
    held = sizes.orbitals * level.spin_blocks
    determinant, fields = held * sizes.waves, 8 * sizes.waves
    groups = -(-plan.groups // ranks)
    past = (
        determinant * (len(plan.lengths) + _intermediate_steps(level)) + fields * plan.lengths[0]
        if plan.estimator != "slopes"
        else 0.0
    )
    per_walker = 72 * determinant + 8 * past + 2.5 * fields / plan.timestep
    members += _shadows(crystal, level) * (members == 1)
    per_thread = 8 * LANES * ((5 * held + 4) * sizes.grid_points + 3 * determinant + 5 * fields)
    tables = 56 * held * sizes.grid_points + sizes.waves * (
        250 * (sizes.projectors + held) + 400 * sizes.atoms
    )
    tables += 16 * level.directions(crystal) * determinant
    return _PROCESS_BYTES + members * (
        groups * LANES * per_walker + min(threads, groups) * per_thread + tables
    )


def window_seconds(crystal: Crystal, level: Level) -> tuple[float, float]:
    """For one walker and its shadows: a window's forward steps, and its measurements."""
    sizes, plan = Sizes.of_level(crystal, level), level.plan
    blocks, n, shadows = level.spin_blocks, sizes.orbitals, _shadows(crystal, level)
    algebra = _SECONDS_PER_MULTIPLY_ADD * blocks * n * sizes.waves * (8 * n + 4 * sizes.projectors)
    step = (7 * n * blocks + 5) * sizes.transform_seconds + algebra + _SECONDS_OF_PYTHON_PER_STEP
    energies = plan.energies_in_a_window if shadows else 1
    measuring = (1 + shadows) * (0.6 * energies * step + blocks * 3 * n**2 * sizes.transform_seconds)
    if plan.back_propagates:
        moments = blocks * (10 * n**2 + 4 * n + 4) * sizes.transform_seconds + 3 * algebra
        measuring += (0.75 * plan.lengths[0] + 2.2 * _intermediate_steps(level)) * step + len(
            plan.lengths
        ) * moments
    return (1 + shadows) * plan.lengths[0] * step, measuring


def walk_cost(
    crystal: Crystal,
    level: Level,
    targets: Targets,
    share: Share,
    threads: int,
    ranks: int = 1,
    members: int = 1,
    carried: bool = False,
    pooled: bool = False,
) -> Cost:
    """One walk, with walkers `carried` from the step before and samples `pooled` with its, or not.

    Correlated members cancel all but a fiftieth of the variance.
    """
    goal, walkers = (
        with_forecast(crystal, level, targets.goal(len(crystal), share)),
        level.plan.groups * LANES,
    )
    needed = 1.15 * goal.forecast * (1 if members == 1 else 0.02)
    forward, measuring = window_seconds(crystal, level)
    windows = goal.windows or max(needed, goal.fewest_windows if pooled else goal.fewest_samples)
    burn_in = 1 if carried else level.plan.burn_in_windows(0.15)
    seconds = members * walkers * (burn_in * forward + windows * (forward + measuring))
    limit = goal.max_seconds * threads * ranks
    seconds = limit if not goal.has_targets and np.isfinite(limit) else min(seconds, limit)
    return Cost(seconds, walk_bytes(crystal, level, threads, ranks, members))
