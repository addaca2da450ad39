"""What a relaxation will do and cost, before it starts."""

import numpy as np

from pwafqmc import cost, limits
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.scf import count_electrons
from pwafqmc.evaluation import Targets
from pwafqmc.optimize.fssd import STAGE_RATIO
from pwafqmc.pipeline.material import Material
from pwafqmc.pipeline.records import Setup
from pwafqmc.pipeline.relaxation import final_targets, scaled, set_up, stage_targets, typical_steps
from pwafqmc.settings import RelaxSettings
from pwafqmc.units import duration

_START_UP_SECONDS = 0.6  # of each job
_BOND_STIFFNESS = 20.0  # eV/Angstrom^2


def _pooled_targets(setup: Setup, settings: RelaxSettings) -> Targets:
    """What the surrogate's tolerance will ask for, from typical stiffnesses."""
    targets, tolerance = final_targets(settings), settings.tolerance
    if not tolerance:
        return targets
    # The bulk modulus roughly follows the valence density. Silicon has 98 GPa at 0.03 per Bohr^3.
    modulus = 98 * (setup.model.electrons / (setup.model.copies * setup.crystal.volume) / 0.03) ** 1.17
    force = tolerance.positions_angstrom and _BOND_STIFFNESS * tolerance.positions_angstrom
    stress = tolerance.lattice_percent and 3 * modulus * tolerance.lattice_percent / 100
    return Targets(force, stress, targets.max_seconds)


def core_seconds(setup: Setup, settings: RelaxSettings, cores: int) -> tuple[float, float]:
    """Of the walks, and of everything else, for a start near the minimum."""
    crystal, model, steps = setup.crystal, setup.model, typical_steps(settings, len(setup.axes))
    if not len(setup.axes):
        return 0.0, 0.0
    per_twist = cost.trial_job(crystal, model).core_seconds + 4 * _START_UP_SECONDS
    per_twist += 0 if model.raw else cost.kzk_job(crystal, model).core_seconds
    dense = 0 if model.raw else cost.dense_job(crystal, model).core_seconds
    walks, steps_left = 0.0, settings.max_steps
    for stage, count in enumerate(steps):
        targets = stage_targets(settings, stage)
        if settings.optimizer == "surrogate":
            targets = scaled(_pooled_targets(setup, settings), STAGE_RATIO ** (1 - stage / (len(steps) - 1)))
        jobs = [cost.walk_job(crystal, model, targets, weight, cores) for weight in model.twist_weights]
        walks += min(count, steps_left) * sum(job.core_seconds for job in jobs)
        steps_left -= min(count, steps_left)
    per_step = (
        len(model.twists) * per_twist
        + dense * (1 if settings.optimizer == "fssd" else 3)
        + 3 * _START_UP_SECONDS
    )
    lda_structure = 0 if model.raw else cost.dense_relaxation(crystal, model).core_seconds
    return walks, (settings.max_steps - steps_left) * per_step + lda_structure


def describe_plan(material: Material, cores: int) -> list[tuple[str, str]]:
    limits.check_atoms(len(material.crystal))
    setup, settings = set_up(material), material.settings
    crystal, model, chosen = setup.crystal, setup.model, setup.model.settings
    limits.check_limits(crystal, model, settings.ranks)
    threads = settings.threads or max(cores // settings.ranks, 1)
    cores = threads * settings.ranks
    memory = limits.check_memory_of_jobs(crystal, model, threads, settings.ranks, settings.memory_gb)
    walks, rest = core_seconds(setup, settings, threads)
    group, sizes = (
        find_space_group(crystal),
        cost.Sizes.of(crystal, model.pseudos, model.ecut_ry, model.supercell),
    )
    twists = f"{len(model.twists)} after symmetry" if settings.twists is not None else str(chosen["twist"])
    dense = f"{model.dense_ecut_ry:g} Ry, {len(model.dense_points)} k-points"
    steps = min(sum(typical_steps(settings, len(setup.axes))), settings.max_steps) * bool(len(setup.axes))
    errors = (("force", settings.force_error, "eV/A"), ("stress", settings.stress_error_gpa, "GPa"))
    return [
        (
            "formula",
            f"{crystal.to_atoms().get_chemical_formula('metal')} in the primitive cell",
        ),
        ("space group", f"{group.symbol} ({group.number}), {'kept' if settings.symmetry else 'released'}"),
        (
            "electrons",
            f"{count_electrons(crystal, model.pseudos)} ({model.electrons} in the simulation cell)",
        ),
        ("pseudopotentials", ", ".join(f"{element}: {name}" for element, name in chosen["pseudos"].items())),
        ("quality", settings.quality),
        ("simulation cell", f"{sizes.atoms} atoms, supercell {np.array(model.supercell).tolist()}"),
        ("cutoff", f"{model.ecut_ry:g} Ry, about {sizes.waves:.0f} plane waves"),
        ("twist", twists),
        ("dense DFT", "none (raw)" if model.raw else dense),
        ("walk", f"{settings.walkers} walkers, time step {model.plan.timestep:.3g}/Ha"),
        (
            "error targets",
            ", ".join(f"{name} {value:g} {unit}" for name, value, unit in errors if value) or "none",
        ),
        ("degrees of freedom", f"{len(setup.axes)} (relax: {settings.relax})"),
        ("steps", f"about {steps} of {settings.optimizer}, if the start is near the minimum"),
        ("memory", f"{memory / 1e9:.2f} GB"),
        ("core-hours", f"{(walks + rest) / 3600:.3g} ({walks / 3600:.3g} in walks)"),
        (
            "time",
            f"about {duration((walks + rest) / cores)} on {cores} cores",
        ),
        *(("warning", text) for text in model.warnings()),
    ]
