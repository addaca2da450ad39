"""What a material will cost, before it starts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method import cost, effort, limits
from pwafqmc.method.resolve import resolve
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.method.terms import Thermal
from pwafqmc.optimize.tension import check_tension
from pwafqmc.runs.frames import Frames
from pwafqmc.runs.material import Material
from pwafqmc.runs.optimisers import optimiser_of
from pwafqmc.runs.records import Setup
from pwafqmc.runs.relaxation import chooses_again, set_up
from pwafqmc.runs.stiffness import SPREADS, Doubt, expected_targets
from pwafqmc.runs.thermal import check_memory_of_phonons
from pwafqmc.settings.reduced import in_reduced_cell
from pwafqmc.settings.schema import RelaxSettings

_START_UP_SECONDS = 0.25  # of each job
_RPA_GEOMETRIES = 1.5  # and half as many more as there are degrees of freedom
_COMPARISON = 4  # the three DFT structures, in core corrections
_THERMAL_GEOMETRIES = 3  # of the reference DFT, for its minimum at the temperature and the static structure


@dataclass(frozen=True, eq=False)
class Forecast:
    crystal: Crystal
    scheme: Scheme
    core_seconds: float
    bytes: float
    cores: int
    # Of a relaxation.
    setup: Setup | None = None
    steps: int = 0
    walk_seconds: float = 0.0
    doubt: Doubt | None = None  # about the stiffness
    core_seconds_range: tuple[float, ...] = ()  # the least and the most that this doubt allows


def forecast_relaxation(material: Material, cores: int) -> Forecast:
    limits.check_atoms(len(material.crystal))
    check_tension(material.crystal, material.settings.pressure_gpa, material.held)
    setup, settings = set_up(material), material.reduced[1]
    if chooses_again(settings):
        setup = replace(setup, scheme=resolve(setup.crystal, settings, earlier=setup.scheme))
    crystal, scheme, ranks = setup.crystal, setup.scheme, settings.ranks
    effort.check_limits(crystal, scheme, settings)
    threads = settings.threads or max(cores // ranks, 1)
    memory = effort.check_memory_of_jobs(crystal, scheme, threads, ranks, settings.memory_gb)
    memory = max(memory, check_memory_of_phonons(crystal, scheme, threads, settings.memory_gb))
    steps, doubt = expected_targets(setup, settings)
    steps = steps[: settings.max_steps]
    walks, rest = _core_seconds(setup, settings, steps, threads) if steps else (0.0, 0.0)
    ends = ([targets.scaled(factor) for targets in steps] for factor in SPREADS.get(doubt, ()))
    span = tuple(sum(_core_seconds(setup, settings, end, threads)) for end in ends)
    return Forecast(
        crystal, scheme, walks + rest, memory, threads * ranks, setup, len(steps), walks, doubt, span
    )


def forecast_labels(frames: Frames, cores: int) -> Forecast:
    """The largest frame stands for all."""
    largest = max((frame.anchor for _, frame in frames.usable), key=len)
    crystal, settings = in_reduced_cell(largest, frames.settings)
    scheme = resolve(crystal, settings)
    effort.check_limits(crystal, scheme, settings)
    one = effort.evaluation_cost(crystal, scheme, Targets.of(settings), 1, settings.ranks)
    return Forecast(crystal, scheme, len(frames.usable) * one.core_seconds, one.bytes, cores)


def _core_seconds(
    setup: Setup, settings: RelaxSettings, steps: Sequence[Targets], cores: int
) -> tuple[float, float]:
    """Of the walks, and of everything else."""
    crystal, scheme, optimiser = setup.crystal, setup.scheme, optimiser_of(settings)
    many, walks = optimiser.takes_many_steps, 0.0
    for (targets, later), count in Counter((targets, n > 0) for n, targets in enumerate(steps)).items():
        for walk, share in zip(scheme.walks, effort.shares(crystal, scheme), strict=True):
            one = cost.walk_cost(
                crystal, walk.level, targets, share, cores, carried=later, pooled=later and many
            )
            walks += count * one.core_seconds
    in_a_step = [cost.trial_cost(crystal, walk.level) for walk in scheme.walks]
    once = [effort.reference_relaxation_cost(crystal, scheme)]
    if (thermal := Thermal.of(scheme)).is_due:
        once += [thermal.cost(crystal), effort.reference_cost(crystal, scheme).times(_THERMAL_GEOMETRIES)]
    for name, each in scheme.calculations.items():
        if each.in_reference:
            in_a_step.append(each.cost(crystal).times(optimiser.dense_runs_per_step))
        elif each.interpolated:
            once.append(each.cost(crystal).times(min(_RPA_GEOMETRIES + len(setup.axes) / 2, len(steps))))
        else:
            in_a_step.append((each.near_another() if many else each).cost(crystal))
        if name == "core":
            once.append(each.cost(crystal).times(_COMPARISON))
    per_step = cost.Cost.in_turn(in_a_step).core_seconds + 4 * (len(scheme.walks) + 1) * _START_UP_SECONDS
    return walks, len(steps) * per_step + cost.Cost.in_turn(once).core_seconds
