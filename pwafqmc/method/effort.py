"""What a whole scheme costs, how its walks share the work, and whether it is beyond the limits."""

from collections.abc import Sequence

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.lanes import LANES
from pwafqmc.method.cost import Cost, Sizes, trial_cost, walk_bytes, walk_cost, window_seconds
from pwafqmc.method.level import Level
from pwafqmc.method.limits import check_atoms, check_memory, check_plane_waves
from pwafqmc.method.noise import pressure_and_shear, sample_variances
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Share, Targets
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import ENERGY, NORMAL_STRESS
from pwafqmc.support.errors import InputError

# A shear stress moves a length about this many times as far as a pressure does.
SHEAR_LEVERAGE = 2.0


def shares(crystal: Crystal, scheme: Scheme, noise: Sequence[float] = ()) -> list[Share]:
    """For each walk. Time in proportion to weight x noise x root of cost errs least.

    Any measured `noise` is each walk's, over that of its level.
    """
    # The copies in a cell add their energies' variances.
    variances = {
        level: 1 / level.copies if level.plan.mixed_only else sample_variances(crystal, level)[1]
        for level in scheme.levels
    }
    seconds = {level: sum(window_seconds(crystal, level)) for level in scheme.levels}
    levels, weights = [walk.level for walk in scheme.walks], _weights_in_a_length(crystal, scheme)
    sizes = np.abs(weights) * np.sqrt([variances[level] for level in levels]) * np.array(noise or 1.0)
    roots = np.sqrt([seconds[level] for level in levels])
    times, windows = sizes * roots / (sizes @ roots), sizes / roots / (sizes / roots).sum()
    moves_the_cell = scheme.settings.get("relax") in ("all", "cell")
    # Rounding keeps the length of a walk the same on every machine.
    rows = zip(weights, times.round(9).tolist(), windows.round(9).tolist(), levels, strict=True)
    return [
        Share(weight, time, count, level.plan.back_propagates_pressure, moves_the_cell)
        for weight, time, count, level in rows
    ]


def _weights_in_a_length(crystal: Crystal, scheme: Scheme) -> list[float]:
    """Where a walk's pressure and shear have different weights, the one that stands for both."""
    matrices = scheme.walk_weights(crystal)
    if scheme.main.plan.mixed_only or not any(level.pressure_only for level in scheme.levels):
        return list(matrices[:, ENERGY, ENERGY].tolist())
    weights = []
    for walk, matrix in zip(scheme.walks, matrices, strict=True):
        pressure, shear = pressure_and_shear(crystal, walk.level)
        of_pressure, of_shear = matrix[NORMAL_STRESS, NORMAL_STRESS][0].sum(), matrix.diagonal()[-1]
        in_a_length = (of_pressure / SHEAR_LEVERAGE) ** 2 * pressure + of_shear**2 * shear
        weights.append(round(float(in_a_length / (pressure + shear)) ** 0.5, 9))
    return weights


def reference_cost(crystal: Crystal, scheme: Scheme, threads: int = 1) -> Cost:
    """Of one point of the reference DFT."""
    return Cost.in_turn(each.cost(crystal, threads) for each in scheme.reference.values())


def reference_relaxation_cost(crystal: Crystal, scheme: Scheme, threads: int = 1) -> Cost:
    return reference_cost(crystal, scheme, threads).times(4 + 0.8 * scheme.main.directions(crystal))


def evaluation_cost(crystal: Crystal, scheme: Scheme, targets: Targets, threads: int, ranks: int = 1) -> Cost:
    costs = [each.cost(crystal, threads) for each in scheme.calculations.values()]
    for walk, share in zip(scheme.walks, shares(crystal, scheme), strict=True):
        costs.append(trial_cost(crystal, walk.level, threads))
        costs.append(walk_cost(crystal, walk.level, targets, share, threads, ranks))
    return Cost.in_turn(costs)


def check_limits(crystal: Crystal, scheme: Scheme, settings: AFQMCSettings, ranks: int | None = None) -> None:
    """This and the other checks raise `InputError`, saying what to change."""
    ranks = ranks or int(getattr(settings, "ranks", 1))
    check_atoms(scheme.main.atoms(crystal))
    for level in scheme.levels:
        check_plane_waves(Sizes.of_level(crystal, level), "ecut_ry")
    for calculation in scheme.calculations.values():
        for key, sizes in calculation.sizes(crystal).items():
            check_plane_waves(sizes, key)
    if settings.walkers and ranks > scheme.main.plan.groups:
        raise InputError(f"{ranks} MPI ranks need at least {ranks * LANES} `walkers`")


def check_walk_memory(
    crystal: Crystal, level: Level, threads: int, ranks: int, memory_gb: float | None, members: int = 1
) -> float:
    remedy = (
        "lower `walkers`, `threads` or `ecut_ry`, use a smaller `supercell`, or spread it over more `ranks`"
    )
    return check_memory(walk_bytes(crystal, level, threads, ranks, members), memory_gb, "the walk", remedy)


def check_memory_of_jobs(
    crystal: Crystal, scheme: Scheme, threads: int, ranks: int, memory_gb: float | None
) -> float:
    """Returns the bytes that the largest job needs."""
    needed = [check_walk_memory(crystal, level, threads, ranks, memory_gb) for level in scheme.levels]
    for each in scheme.calculations.values():
        needed.append(check_memory(each.cost(crystal, threads).bytes, memory_gb, each.title, each.remedy))
    return max(needed)
