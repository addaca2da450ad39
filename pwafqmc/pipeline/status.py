"""Where each relaxation stands, in words."""

import numpy as np

from pwafqmc.errors import InputError
from pwafqmc.optimize.fssd import STAGE_RATIO
from pwafqmc.optimize.precision import with_errors
from pwafqmc.pipeline.material import Material
from pwafqmc.pipeline.records import Check, Run
from pwafqmc.pipeline.relaxation import is_converged, next_step, surrogate_shortfall, typical_steps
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
    def step_seconds(tightening: float) -> float:
        """A walk costs more by the square of its tighter targets."""
        walk = min(check.walk_seconds * max(tightening, 1.0) ** 2, settings.max_seconds or np.inf)
        return check.step_seconds + max(walk - check.walk_seconds, 0.0)

    if settings.optimizer == "surrogate":
        return 1.3 * step_seconds(surrogate_shortfall(run, check, settings))
    pairs = zip(check.errors, (check.targets.force_error, check.targets.stress_error_gpa), strict=True)
    # The shortest walk may already be well inside its targets.
    used = max((error / target for error, target in pairs if target), default=0.0)
    steps = typical_steps(settings, len(run.setup.axes))
    later = steps[-1:] if check.converged else steps[check.stage + 1 :]
    in_stage = 0 if check.stage_converged else max(steps[0] - check.stage_steps, 1)
    ahead = sum(count * step_seconds(used * STAGE_RATIO**stages) for stages, count in enumerate(later, 1))
    return in_stage * check.step_seconds + ahead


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
