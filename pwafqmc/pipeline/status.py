"""Where each relaxation stands, in words."""

import numpy as np

from pwafqmc.errors import InputError
from pwafqmc.optimize.fssd import STAGE_RATIO
from pwafqmc.optimize.precision import with_errors
from pwafqmc.pipeline.material import Material
from pwafqmc.pipeline.records import Check, Run
from pwafqmc.pipeline.relaxation import is_converged, next_step, typical_steps
from pwafqmc.settings import RelaxSettings
from pwafqmc.units import BOHR_IN_ANGSTROM, duration


def describe_check(run: Run, check: Check, settings: RelaxSettings) -> str:
    if is_converged(run, check, settings):
        return f"converged after {check.step} steps"
    if check.step >= settings.max_steps:
        return f"did not converge in {check.step} steps; raise `max_steps` to go on"
    stage = f", stage {check.stage + 1} converged" if check.stage_converged else ""
    return f"step {check.step} done{stage}; about {duration(seconds_left(run, check, settings))} to finish"


def seconds_left(run: Run, check: Check, settings: RelaxSettings) -> float:
    """A later stage costs more by the square of its tighter targets, less the slack in the present walks."""
    pairs = zip(check.errors, (check.targets.force_error, check.targets.stress_error_gpa), strict=True)
    used = max((error / target for error, target in pairs if target), default=0.0)
    steps = typical_steps(settings, len(run.setup.axes))
    stage = (
        min(check.stage, len(steps) - 1) if settings.optimizer == "fssd" else min(check.step, len(steps)) - 1
    )
    later = steps[stage + 1 :] if not check.converged else steps[-1:]
    # A walk is most of a step, except where it is short.
    walk = min(check.step_seconds, check.walk_seconds)
    total = (
        0.0
        if check.stage_converged
        else max(steps[stage] - check.stage_steps, not later) * check.step_seconds
    )
    for ahead, count in enumerate(later, 1):
        growth = min(
            max(used * STAGE_RATIO**ahead, 1.0) ** 2, (settings.max_seconds or np.inf) / max(walk, 1e-3)
        )
        total += count * (check.step_seconds + walk * (growth - 1))
    return total


def describe_material(material: Material) -> list[str]:
    try:
        run, settings = Run(material.run_folder), material.settings
        if not run.structure_file.exists():
            return ["not started with the present inputs"]
        if not len(run.setup.axes):
            return ["converged: symmetry leaves nothing to relax"]
        steps = run.finished_steps()
        if not steps:
            return ["in step 1"]
        check = run.check(steps)
        lengths, errors = with_errors(
            lambda crystal: np.linalg.norm(crystal.cell, axis=1) * BOHR_IN_ANGSTROM,
            run.setup.coordinates,
            check.average.position,
            check.average.covariance,
        )
        stage = f"stage {check.stage + 1} of {max(settings.stages, check.stage + 1)}, " * (
            settings.optimizer == "fssd"
        )
        so_far = "" if next_step(run, settings) is None else " so far"
        return [
            stage + describe_check(run, check, settings),
            f"last error bars: force {check.errors[0]:.2g} eV/A, stress {check.errors[1]:.2g} GPa",
            f"cell vectors{so_far}: "
            + ", ".join(f"{a:.4f} +- {e:.4f}" for a, e in zip(lengths, errors, strict=True))
            + " A",
            f"cost{so_far}: {check.core_seconds / 3600:.3g} core-hours of AFQMC",
        ]
    except InputError as error:
        return [f"error: {error}"]
