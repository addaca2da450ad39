"""The loop of a relaxation: what the next step is, and what its result means."""

from dataclasses import replace
from functools import partial

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.corrections import DFTResult, dense_lda
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.evaluation import Evaluation, Targets
from pwafqmc.model import Model
from pwafqmc.optimize import surrogate
from pwafqmc.optimize.averaging import Measurement, fit_hessian
from pwafqmc.optimize.convergence import judge
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.fssd import STAGE_RATIO, Point, default_first_step, descend, noise_factor
from pwafqmc.optimize.precision import shortfall
from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS, Minimum, minimum_with_curvature
from pwafqmc.pipeline.material import Material
from pwafqmc.pipeline.records import Check, Run, Setup, Step, Task
from pwafqmc.pipeline.storage import load
from pwafqmc.settings import RelaxSettings
from pwafqmc.units import BOHR_IN_ANGSTROM, FORCE_IN_EV_PER_ANGSTROM, STRESS_IN_GPA

# A stage averages many steps, so one step's error bars may be rough.
_FEWEST_BLOCKS_IN_A_STEP = 4
_SHORTEST_HISTORY = 60
_START_UP_SECONDS = 3.0  # of all the jobs of a step


def set_up(material: Material) -> Setup:
    crystal, settings = material.crystal, material.settings
    group = find_space_group(crystal) if settings.symmetry else SpaceGroup.trivial()
    axes = Coordinates.allowed(crystal, symmetriser(crystal, group), settings.relax).axes
    model = Model.build(crystal, settings, settings.symmetry)
    return Setup(material.name, material.input_hashes, material.choose_seed(), crystal, axes, model)


def final_targets(settings: RelaxSettings) -> Targets:
    """What is held fixed is not waited for."""
    force = None if settings.relax == "cell" else settings.force_error
    stress = None if settings.relax == "atoms" else settings.stress_error_gpa
    return Targets(force, stress, settings.max_seconds)


def scaled(targets: Targets, factor: float) -> Targets:
    force, stress = (
        None if t is None else t * factor for t in (targets.force_error, targets.stress_error_gpa)
    )
    return replace(targets, force_error=force, stress_error_gpa=stress)


def stage_targets(settings: RelaxSettings, stage: int) -> Targets:
    targets = scaled(final_targets(settings), noise_factor(stage, settings.stages))
    return replace(targets, fewest_blocks=_FEWEST_BLOCKS_IN_A_STEP)


def typical_steps(settings: RelaxSettings, degrees_of_freedom: int) -> list[int]:
    """In each stage, from a start near the minimum. Each of the surrogate's steps counts as a stage."""
    if settings.optimizer == "surrogate":
        return [1, 1, 1]
    return [settings.averaging_steps + 2 + degrees_of_freedom // 6] * settings.stages


def tightening(used: Targets, wanted: Targets) -> float:
    """Below one if the wanted targets are tighter."""
    pairs = (used.force_error, wanted.force_error), (used.stress_error_gpa, wanted.stress_error_gpa)
    return min([1.0, *(new / (old or np.inf) for old, new in pairs if new)])


def is_converged(run: Run, check: Check, settings: RelaxSettings) -> bool:
    """By the present targets, which may be tighter than those that the check was made with."""
    if settings.optimizer == "fssd":
        return check.converged and tightening(check.targets, final_targets(settings)) > 0.999
    proposal = run.step(check.step).surrogate
    assert proposal
    return surrogate.has_converged(proposal, _shortfall(run.setup, proposal, settings))


def has_settled(run: Run, settings: RelaxSettings) -> bool:
    """Whether a run that has ended did so by converging. One with nothing to relax has no steps."""
    steps = run.finished_steps()
    return not steps or is_converged(run, run.check(steps), settings)


def surrogate_shortfall(run: Run, check: Check, settings: RelaxSettings) -> float:
    """The largest ratio of an error bar to its tolerance."""
    proposal = run.step(check.step).surrogate
    assert proposal
    return _shortfall(run.setup, proposal, settings)(proposal.average.noise, proposal.gradient_covariance)


def next_step(run: Run, settings: RelaxSettings) -> int | None:
    """None once the run has ended."""
    steps = run.finished_steps()
    ended = steps >= settings.max_steps or (steps and is_converged(run, run.check(steps), settings))
    return None if ended or not len(run.setup.axes) else steps + 1


def needs_lda_structure(run: Run, step: int, settings: RelaxSettings) -> bool:
    """The surrogate needs LDA's minimum and Hessian from the start, and FSSD for its last stage."""
    if settings.optimizer == "surrogate":
        return True
    return (
        not settings.raw and (run.check(step - 1).next_point.stage if step > 1 else 0) >= settings.stages - 1
    )


def point_of_step(run: Run, step: int, settings: RelaxSettings) -> Point:
    if step == 1:
        size = len(run.setup.axes)
        length = settings.step_size / BOHR_IN_ANGSTROM if settings.step_size else default_first_step(size)
        start = (
            np.zeros(size) if settings.optimizer == "fssd" else load(run.lda_structure_file, Minimum).position
        )
        return Point.opening(start, 0, length)
    check = run.check(step - 1)
    if not check.converged:
        return check.next_point
    # The targets were tightened after the run had ended: its steps shrink as its noise does.
    ratio = max(tightening(check.targets, final_targets(settings)) * STAGE_RATIO, 1.0)
    return replace(check.next_point, step_length=check.next_point.step_length * ratio)


def task_of_step(run: Run, step: int, settings: RelaxSettings) -> Task:
    setup, point = run.setup, point_of_step(run, step, settings)
    if settings.optimizer == "fssd":
        targets = stage_targets(settings, point.stage)
        label = (
            f"{setup.name} step {step} (stage {point.stage + 1} of {max(settings.stages, point.stage + 1)})"
        )
    else:
        targets, label = _surrogate_targets(run, step, settings), f"{setup.name} step {step}"
    geometries = Geometries.single(setup.coordinates.crystal(point.position))
    return Task(label, geometries, setup.model, targets, setup.seed, (0, step), setup.input_hashes)


def take_step(
    run: Run,
    number: int,
    settings: RelaxSettings,
    evaluation: Evaluation,
    guide: Array,
    targets: Targets,
    threads: int,
) -> Step:
    """`guide` is a DFT result at the same geometry."""
    point, coordinates = point_of_step(run, number, settings), run.setup.coordinates
    matrix = coordinates.gradient_matrix(point.position)
    covariance = matrix @ evaluation.covariance[1:, 1:] @ matrix.T
    measurement = Measurement(
        point.position, matrix @ evaluation.corrected[1:], covariance, matrix @ guide[1:], point.stage
    )
    proposal, fitted = descend(point, measurement.gradient), None
    if settings.optimizer == "surrogate":
        history = [*(step.measurement for step in _recent_steps(run, number - 1, settings)), measurement]
        surface = _LDASurface(run.setup, threads, load(run.step_folder(number) / "lda.h5", DFTResult))
        fitted = surrogate.propose(history, surface, load(run.lda_structure_file, Minimum).hessian)
        proposal = replace(point, position=fitted.average.position)
    return Step(coordinates.crystal(point.position), evaluation, targets, measurement, proposal, fitted)


def check_step(run: Run, number: int, settings: RelaxSettings) -> Check:
    steps, previous = _recent_steps(run, number, settings), run.check(number - 1) if number > 1 else None
    last, errors = steps[-1], steps[-1].evaluation.errors
    same_stage = previous and previous.stage == last.measurement.stage
    check = Check(
        step=number,
        stage=last.measurement.stage,
        next_point=last.proposal,
        average=last.surrogate.average if last.surrogate else None,  # type: ignore[arg-type]
        stage_steps=previous.stage_steps + 1 if previous and same_stage else 1,
        stage_converged=False,
        converged=False,
        soap_distance=np.nan,
        soap_threshold=np.nan,
        targets=last.targets,
        errors=(errors[1:-6].max() * FORCE_IN_EV_PER_ANGSTROM, errors[-6:].max() * STRESS_IN_GPA),
        core_seconds=last.evaluation.core_seconds + (previous.core_seconds if previous else 0.0),
        walk_seconds=last.evaluation.seconds,
        step_seconds=last.evaluation.seconds + last.evaluation.dft_seconds + _START_UP_SECONDS,
    )
    if last.surrogate:
        return replace(check, converged=is_converged(run, check, settings))
    history, distances = [step.measurement for step in steps], partial(_soap, run.setup.coordinates)
    guide = load(run.lda_structure_file, Minimum) if needs_lda_structure(run, number, settings) else None
    verdict = judge(history, last.proposal, settings.stages, settings.averaging_steps, distances, guide)
    averaged = [step.targets for step in steps[-verdict.average.steps :]]
    return replace(
        check,
        next_point=verdict.next_point,
        average=verdict.average,
        stage_converged=verdict.stage_converged,
        converged=verdict.converged,
        soap_distance=verdict.distance,
        soap_threshold=verdict.threshold,
        targets=min(averaged, key=lambda targets: tightening(targets, last.targets)),
    )


def lda_structure(run: Run, settings: RelaxSettings, threads: int) -> Minimum:
    """The LDA minimum next to where the run has got, with its Hessian."""
    surface, size = _LDASurface(run.setup, threads), len(run.setup.axes)
    start, hessian = np.zeros(size), TYPICAL_STIFFNESS * np.eye(size)
    if done := run.finished_steps():
        start, history = run.check(done).average.position, _recent_steps(run, done, settings)
        hessian = fit_hessian([step.measurement for step in history], start, history[-1].proposal.step_length)
    return minimum_with_curvature(surface, start, hessian)


class _LDASurface:
    def __init__(self, setup: Setup, threads: int, start: DFTResult | None = None) -> None:
        self._coordinates, self._model, self._threads, self._last = (
            setup.coordinates,
            setup.model,
            threads,
            start,
        )

    def __call__(self, position: Array) -> Array:
        geometries = Geometries.single(self._coordinates.crystal(position))
        self._last = dense_lda(geometries, self._model, self._last, self._threads)
        return self._coordinates.gradient_matrix(position) @ self._last.vector[1:]


def _recent_steps(run: Run, last: int, settings: RelaxSettings) -> list[Step]:
    """Older steps tell nothing more, and leaving them out keeps the cost of a step flat."""
    count = max(_SHORTEST_HISTORY, 2 * settings.averaging_steps, 2 * len(run.setup.axes))
    return [run.step(number) for number in range(max(1, last - count + 1), last + 1)]


def _soap(coordinates: Coordinates, position: Array, others: Array) -> Array:
    from pwafqmc.crystal.soap import soap_distances

    return soap_distances(coordinates.crystal(position), [coordinates.crystal(other) for other in others])


def _shortfall(setup: Setup, proposal: surrogate.Proposal, settings: RelaxSettings) -> surrogate.Shortfall:
    targets, tolerance = final_targets(settings), settings.tolerance
    limits = (tolerance.lattice_percent, tolerance.positions_angstrom) if tolerance else None
    return shortfall(
        setup.coordinates, proposal.average.position, limits, targets.goal(len(setup.crystal)).errors[1:]
    )


def _surrogate_targets(run: Run, step: int, settings: RelaxSettings) -> Targets:
    wanted = final_targets(settings)
    if step == 1:
        return replace(scaled(wanted, STAGE_RATIO), fewest_blocks=_FEWEST_BLOCKS_IN_A_STEP)
    last, hessian = run.step(step - 1), load(run.lda_structure_file, Minimum).hessian
    assert last.surrogate
    factor = surrogate.tightening(
        last.surrogate, last.measurement, hessian, _shortfall(run.setup, last.surrogate, settings)
    )
    # Errors that symmetry makes zero are no target.
    force, stress = (error * factor if error > 1e-8 else None for error in run.check(step - 1).errors)
    return Targets(
        None if settings.relax == "cell" else force,
        None if settings.relax == "atoms" else stress,
        wanted.max_seconds,
    )
