"""Where each relaxation stands, in words."""

import numpy as np

from pwafqmc.optimize.precision import with_errors
from pwafqmc.runs.frames import Frames
from pwafqmc.runs.material import Material
from pwafqmc.runs.optimisers import optimiser_of
from pwafqmc.runs.records import Check, Run
from pwafqmc.runs.relaxation import next_step
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import BOHR_IN_ANGSTROM, duration


def describe_check(run: Run, check: Check, settings: RelaxSettings) -> str:
    optimiser = optimiser_of(settings)
    if optimiser.is_converged(run, check):
        return f"converged after {check.step} steps"
    if check.step >= settings.max_steps:
        return f"did not converge in {check.step} steps; raise `max_steps` to go on"
    stage = f", stage {check.stage + 1} converged" if check.stage_converged else ""
    # Jobs run side by side, so the sum of their times is given as core time and not as time on the clock.
    walks = run.step(check.step).evaluation
    cores = max(walks.core_seconds / walks.seconds, 1.0) if walks.seconds else 1.0
    left = duration(cores * optimiser.seconds_left(run, check))
    return f"step {check.step} done{stage}; about {left} of one core to finish"


def describe_material(material: Material) -> list[str]:
    try:
        if material.given.relax == "none":
            frames = Frames.of(material)
            done = sum(frames.label_file(name).exists() for name, _ in frames.usable)
            return [
                f"{done} of {len(frames.usable)} frames are labelled",
                *(f"error: {text}" for text in frames.refusals),
            ]
        run, settings = Run(material.run_folder), material.settings
        if not run.structure_file.exists():
            return ["not started with the present inputs"]
        if not len(run.setup.axes):
            return ["converged: there is nothing to relax"]
        steps = run.finished_steps()
        if not steps:
            return ["in step 1"]
        check = run.check(steps)
        lengths, errors = with_errors(
            lambda crystal: np.linalg.norm(crystal.in_basis(run.setup.basis).cell, axis=1) * BOHR_IN_ANGSTROM,
            run.setup.coordinates,
            check.average.position,
            check.average.covariance,
        )
        stage = optimiser_of(settings).describe_stage(check.stage)
        so_far = "" if next_step(run, settings) is None else " so far"
        return [
            (f"{stage}, " if stage else "") + describe_check(run, check, settings),
            "last error bars: "
            + f"force {check.errors[0]:.2g} eV/A, " * (check.errors[0] > 1e-8)
            + f"stress {check.errors[1]:.2g} GPa",
            f"cell vectors{so_far}: "
            + ", ".join(f"{a:.4f} +- {e:.4f}" for a, e in zip(lengths, errors, strict=True))
            + " A",
            f"cost{so_far}: {check.core_seconds / 3600:.3g} core-hours of AFQMC",
        ]
    except InputError as error:
        return [f"error: {error}"]
