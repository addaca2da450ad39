"""The loop of a relaxation: what the next step is, and what its result means."""

from dataclasses import replace
from typing import Any

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.reading import stated_temperature
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.method.decisions import Decision
from pwafqmc.method.effort import shares
from pwafqmc.method.electrons import find_order
from pwafqmc.method.resolve import resolve
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.terms import FiniteSize, FrozenCore
from pwafqmc.optimize.averaging import Measurement, fit_hessian
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.fssd import STAGE_RATIO, Point, default_first_step
from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.probes.orders import OWN_CELL
from pwafqmc.runs.interpolation import interpolation_at
from pwafqmc.runs.material import Material
from pwafqmc.runs.nearby import nearby_step
from pwafqmc.runs.optimisers import optimiser_of
from pwafqmc.runs.pooling import effective_windows, noise_of_walks, pooled, relative_noise, residuals_of
from pwafqmc.runs.records import Check, ReferenceMinimum, Run, Setup, Step, Task
from pwafqmc.runs.reference import ReferenceSurface
from pwafqmc.runs.tasks import Evaluated
from pwafqmc.settings.reduced import in_reduced_cell, is_a_density
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.units import BOHR_IN_ANGSTROM, FORCE_IN_EV_PER_ANGSTROM, STRESS_IN_GPA

_START_UP_SECONDS = 3.0  # of all the jobs of a step
FAR_COMPRESSED = 0.8  # of the input's volume: the k-points are then 8% further apart


def set_up(material: Material) -> Setup:
    crystal, scheme = _in_magnetic_cell(material)
    settings = material.settings
    group = find_space_group(crystal) if settings.symmetry else SpaceGroup.trivial()
    axes = Coordinates.allowed(crystal, symmetriser(crystal, group), settings.relax, material.held).axes
    basis = np.rint(np.linalg.inv(material.crystal.reduction)).astype(int)
    basis = OWN_CELL if scheme.decided("magnetic_cell") else basis
    notes = (*material.structure_notes, *material.reading.warnings)
    pressure = float(np.sum(settings.pressure_gpa)) / STRESS_IN_GPA
    identity = material.name, material.input_hashes, material.choose_seed()
    stated = stated_temperature(material.path)
    return Setup(*identity, crystal, axes, scheme, material.held, basis, notes, pressure, stated)


def _in_magnetic_cell(material: Material) -> tuple[Crystal, Scheme]:
    """The crystal's own cell, or a doubled one if its lowest magnetic order needs that."""
    (crystal, settings), given = material.reduced, material.settings
    grids = (form for form in (given.dense_kpts, given.core_kpts) if form is not None)
    tied = material.held or not all(map(is_a_density, grids)) or (given.names_twists and not given.supercell)
    room = OWN_CELL if tied else np.array(settings.supercell) if settings.supercell else None
    search = find_order(crystal, settings, room)
    cell, reason = None, "No order that was tried in a doubled cell is the lowest."
    if search and search.chosen and (order := search.chosen.start).copies > 1:
        crystal = replace(order.crystal, moments=None)
        cell = (order.matrix @ material.crystal.reduction).tolist()
        reason = "The lowest order needs these vectors, in those of the primitive cell. Results are for them."
        if room is not None:
            settings = settings.model_copy(update={"supercell": order.repeats_in(room).tolist()})
    elif search and search.unfitting:
        reason = "Doubled cells are left out where a setting, or a vacuum, refers to the given one."
    scheme = resolve(crystal, settings, search=search)
    if search and (search.unfitting or any(each.start.copies > 1 for each in search.candidates)):
        scheme = replace(scheme, decisions=(*scheme.decisions, Decision("magnetic_cell", cell, reason)))
    return scheme.main.magnetic(crystal), scheme


def has_settled(run: Run, settings: RelaxSettings) -> bool:
    """Whether a run that has ended did so by converging. One with nothing to relax has no steps."""
    steps = run.finished_steps()
    return not steps or optimiser_of(settings).is_converged(run, run.check(steps))


def next_step(run: Run, settings: RelaxSettings) -> int | None:
    """None once the run has ended."""
    steps, optimiser = run.finished_steps(), optimiser_of(settings)
    ended = steps >= settings.max_steps or (steps and optimiser.is_converged(run, run.check(steps)))
    return None if ended or not len(run.setup.axes) else steps + 1


def point_of_step(run: Run, step: int, settings: RelaxSettings) -> Point:
    optimiser = optimiser_of(settings)
    if step == 1:
        size = len(run.setup.axes)
        length = settings.step_size / BOHR_IN_ANGSTROM if settings.step_size else default_first_step(size)
        return Point.opening(optimiser.first_position(run), 0, length)
    check = run.check(step - 1)
    if not check.converged:
        return check.next_point
    # The targets were tightened after the run had ended: its steps shrink as its noise does.
    ratio = max(check.targets.tightening_to(optimiser.final_targets) * STAGE_RATIO, 1.0)
    return replace(check.next_point, step_length=check.next_point.step_length * ratio)


def task_of_step(run: Run, step: int, settings: RelaxSettings) -> Task:
    setup, point, optimiser = run.setup, point_of_step(run, step, settings), optimiser_of(settings)
    stage, targets = optimiser.describe_stage(point.stage), optimiser.targets(run, step, point)
    label = f"{setup.name} step {step}" + (f" ({stage})" if stage else "")
    crystal = setup.coordinates.crystal(point.position)
    reference, interpolation = interpolation_at(run, step, crystal, targets)
    near = nearby_step(run, step, point.position, targets) if optimiser.takes_many_steps else None
    geometries, stream = Geometries.single(crystal, reference), (0, step)
    task = Task(label, geometries, setup.scheme, targets, setup.seed, stream, setup.input_hashes)
    noise = run.step(step - 1).noise if step > 1 else ()
    return replace(task, nearby=near, interpolation=interpolation, noise=noise)


def take_step(run: Run, number: int, settings: RelaxSettings, results: Evaluated, threads: int) -> Step:
    coordinates, optimiser = run.setup.coordinates, optimiser_of(settings)
    point = point_of_step(run, number, settings)
    crystal = coordinates.crystal(point.position)
    evaluation, smooth, targets, walks, dft = results
    residuals, windows = tuple(map(residuals_of, walks, dft)) if optimiser.takes_many_steps else (), 0.0
    matrix, scheme, relative = (
        coordinates.gradient_matrix(point.position),
        run.setup.scheme,
        tuple[float, ...](),
    )
    if residuals:
        noise = noise_of_walks(residuals, optimiser.recent_steps(run, number - 1), point.stage)
        evaluation = pooled(evaluation, residuals, noise, scheme.walk_weights(crystal))
        if settings.preset.shares_by_noise:
            relative = relative_noise(noise, [walk.level.role for walk in scheme.walks], matrix)
        windows = effective_windows(residuals, shares(crystal, scheme, relative))
    covariance = matrix @ evaluation.covariance[1:, 1:] @ matrix.T
    gradient, of_dft = (coordinates.gradient(point.position, each) for each in (evaluation.corrected, smooth))
    effort = float(evaluation.health.walker_steps)
    measurement = Measurement(point.position, gradient, covariance, of_dft, point.stage, effort)
    proposal, fitted = optimiser.propose(run, number, point, measurement, threads)
    return Step(crystal, evaluation, targets, measurement, proposal, fitted, residuals, windows, relative)


def check_step(run: Run, number: int, settings: RelaxSettings) -> Check:
    optimiser, previous = optimiser_of(settings), run.check(number - 1) if number > 1 else None
    steps = optimiser.recent_steps(run, number)
    verdict, targets = optimiser.judge(run, number, steps)
    stage, evaluation = steps[-1].measurement.stage, steps[-1].evaluation
    errors = Derivatives(evaluation.errors)
    return Check(
        step=number,
        stage=stage,
        next_point=verdict.next_point,
        average=verdict.average,
        stage_steps=previous.stage_steps + 1 if previous and previous.stage == stage else 1,
        stage_converged=verdict.stage_converged,
        converged=verdict.converged,
        soap_distance=verdict.distance,
        soap_threshold=verdict.threshold,
        targets=targets,
        errors=(errors.forces.max() * FORCE_IN_EV_PER_ANGSTROM, errors.stress.max() * STRESS_IN_GPA),
        core_seconds=evaluation.core_seconds + (previous.core_seconds if previous else 0.0),
        walk_seconds=evaluation.seconds,
        step_seconds=evaluation.seconds + evaluation.dft_seconds + _START_UP_SECONDS,
    )


def reference_minimum(run: Run, settings: RelaxSettings, threads: int) -> ReferenceMinimum:
    """The reference DFT's minimum next to where the run has got, with its Hessian."""
    size = len(run.setup.axes)
    start, hessian = np.zeros(size), TYPICAL_STIFFNESS * np.eye(size)
    if done := run.finished_steps():
        start, history = run.check(done).average.position, optimiser_of(settings).recent_steps(run, done)
        hessian = fit_hessian([step.measurement for step in history], start, history[-1].proposal.step_length)
    minimum = ReferenceSurface(run.setup, threads).minimum(start, hessian)
    if not chooses_again(settings):
        return minimum
    setup, settings = run.setup, in_reduced_cell(run.setup.crystal.in_basis(run.setup.basis), settings)[1]
    found = setup.coordinates.crystal(minimum.position)
    # With a higher symmetry than the input's, or far smaller, the crystal needs other k-points.
    anew, kept = (
        resolve(found, given, probe=False, earlier=setup.scheme)
        for given in (settings, settings.model_copy(update=grids_of(setup.scheme)))
    )
    gains_symmetry = not _same_kpoints(kept, setup.scheme)
    if gains_symmetry or (
        found.volume < FAR_COMPRESSED * setup.crystal.volume and not _same_kpoints(anew, kept)
    ):
        # The DFT of a metal differs, so this choice has to probe for one.
        setup = replace(setup, scheme=resolve(found, settings, earlier=setup.scheme))
        minimum = ReferenceSurface(setup, threads).minimum(minimum.position, minimum.hessian)
    # Every walk will be near here, where the lattice may be another than the input's.
    grids = grids_of(setup.scheme)
    scheme = resolve(
        setup.coordinates.crystal(minimum.position), settings.model_copy(update=grids), earlier=setup.scheme
    )
    decisions = {
        each.name: each
        for each in (*scheme.decisions, *(d for d in setup.scheme.decisions if d.name in grids))
    }
    return replace(minimum, scheme=replace(scheme, decisions=tuple(decisions.values())))


def _same_kpoints(one: Scheme, other: Scheme) -> bool:
    grids = [(scheme.term(FiniteSize).points, scheme.term(FrozenCore).points) for scheme in (one, other)]
    return all(map(np.array_equal, *grids))


def chooses_again(settings: RelaxSettings) -> bool:
    """Whether the scheme is chosen once more at the reference DFT's minimum."""
    return settings.preset.adapts_to_the_crystal and settings.starts_at_dft


def grids_of(scheme: Scheme) -> dict[str, Any]:
    return {key: scheme.settings.get(key) for key in ("dense_kpts", "core_kpts")}
