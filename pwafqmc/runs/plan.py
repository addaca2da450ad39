"""What a relaxation will do and cost, before it starts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.states import count_electrons
from pwafqmc.method import cost, limits
from pwafqmc.method.model import Model
from pwafqmc.method.reduced import in_reduced_cell
from pwafqmc.method.settings import RelaxSettings
from pwafqmc.method.targets import Targets
from pwafqmc.runs.frames import Frames
from pwafqmc.runs.material import Material
from pwafqmc.runs.optimisers import optimiser_of
from pwafqmc.runs.records import Setup
from pwafqmc.runs.relaxation import set_up
from pwafqmc.runs.stiffness import expected_targets
from pwafqmc.support.libxc import NAMES
from pwafqmc.support.units import duration

_START_UP_SECONDS = 0.25  # of each job
_SOFT_MODES = "the cost assumes no soft mode, which can raise it a hundredfold; the first step will tell"
_COMPARISON = 4  # the three DFT structures, in core corrections


def core_seconds(
    setup: Setup, settings: RelaxSettings, steps: Sequence[Targets], cores: int
) -> tuple[float, float]:
    """Of the walks, and of everything else."""
    crystal, model = setup.crystal, setup.model
    if not steps:
        return 0.0, 0.0
    optimiser, parts = (
        optimiser_of(settings),
        list(zip(model.parts, cost.shares(crystal, model), strict=True)),
    )
    many = optimiser.takes_many_steps
    walks = sum(
        count
        * cost.walk_job(
            crystal, part.model, targets, share, cores, carried=later, pooled=later and many
        ).core_seconds
        for (targets, later), count in Counter((targets, n > 0) for n, targets in enumerate(steps)).items()
        for part, share in parts
    )
    per_step = sum(cost.trial_job(crystal, part.model).core_seconds for part in model.parts)
    per_step += 4 * (len(parts) + 1) * _START_UP_SECONDS
    if model.raw:
        return walks, len(steps) * per_step
    per_step += sum(cost.kzk_job(crystal, p.model, p.splits and not many).core_seconds for p in model.parts)
    per_step += optimiser.dense_runs_per_step * cost.guide_job(crystal, model).core_seconds
    once = (
        cost.dense_relaxation(crystal, model).core_seconds
        + _COMPARISON * cost.core_job(crystal, model).core_seconds
    )
    return walks, len(steps) * per_step + once


def _describe_core(model: Model) -> str:
    if not (core := model.core):
        return "none"
    electrons = ", ".join(f"{element}: {pseudo.valence:g}" for element, pseudo in core.accurate.items())
    basis = f"{core.ecut_ry:g} Ry, {len(core.points)} k-points"
    deep = f"; 2s and 2p of {', '.join(core.deep.pseudos)} at {core.deep.ecut_ry:g} Ry" if core.deep else ""
    return f"{NAMES[core.functional]} at {basis}; electrons of {electrons}{deep}"


def _describe_extrapolations(model: Model, atoms: int) -> str:
    more, small = model.extrapolations, model.parts[-1].model.copies * atoms
    what = " (the pressure)" * bool(more.small and more.small.pressure_only)
    parts = [f"in cell size{what}, from {small} atoms"] * bool(more.cell_factor)
    if more.hard:
        what = " (the pressure)" * more.hard.pressure_only
        parts.append(f"in cutoff{what}, from {small} atoms at {more.hard.ecut_ry:g} Ry")
    return "; ".join(parts) or "none"


def _describe_held(setup: Setup) -> str:
    names, free = list(setup.held.names if setup.held else ()), setup.crystal.free
    if free is not None:
        names.append(f"{np.count_nonzero(np.trace(free, axis1=1, axis2=2) < 2.5)} atoms, wholly or in part")
    return f"; held: {', '.join(names)}" * bool(names)


def _describe_frames(frames: Frames, cores: int) -> list[tuple[str, str]]:
    """The largest frame stands for all."""
    largest = max((frame.crystal for _, frame in frames.usable), key=len)
    crystal, settings = in_reduced_cell(largest, frames.settings)
    model = Model.build(crystal, settings, symmetric=False)
    limits.check_limits(crystal, model, settings.ranks)
    targets = Targets.of(settings)
    seconds = (
        len(frames.usable) * cost.evaluation_job(crystal, model, targets, 1, settings.ranks).core_seconds
    )
    return [
        ("frames", f"{len(frames.usable)} of up to {len(crystal)} atoms"),
        ("simulation cell", f"{len(crystal) * model.copies} atoms for the largest"),
        ("cutoff", f"{model.ecut_ry:g} Ry"),
        ("extrapolation", _describe_extrapolations(model, len(crystal))),
        ("core correction", _describe_core(model)),
        ("core-hours", f"{seconds / 3600:.3g}"),
        ("time", f"about {duration(seconds / cores)} on {cores} cores"),
        *(("error", text) for text in frames.refusals),
    ]


def describe_plan(material: Material, cores: int) -> list[tuple[str, str]]:
    if material.given.relax == "none":
        return _describe_frames(Frames.of(material), cores)
    limits.check_atoms(len(material.crystal))
    setup, settings = set_up(material), material.settings
    if settings.defaults != 1 and optimiser_of(settings).starts_at_the_guide:
        setup = replace(setup, model=setup.model.suited_to(setup.crystal, material.reduced[1]))
    crystal, model, chosen = setup.crystal, setup.model, setup.model.settings
    limits.check_limits(crystal, model, settings.ranks)
    threads = settings.threads or max(cores // settings.ranks, 1)
    cores = threads * settings.ranks
    memory = limits.check_memory_of_jobs(crystal, model, threads, settings.ranks, settings.memory_gb)
    steps, knows_modes = expected_targets(setup, settings)
    steps = steps[: settings.max_steps]
    walks, rest = core_seconds(setup, settings, steps, threads)
    group, sizes = (
        find_space_group(crystal.bare),
        cost.Sizes.of(crystal, model.pseudos, model.ecut_ry, model.supercell),
    )
    kept = "kept" if model.group.number == group.number else f"of which {model.group.symbol} is kept"
    twists = (
        f"{len(model.twists)} after symmetry"
        if chosen["twists"] is not None
        else str(chosen["twist"]) + f" and {len(model.twists) - 1} of its images" * (len(model.twists) > 1)
    )
    dense = f"{model.dense_ecut_ry:g} Ry, {len(model.dense_points)} k-points"
    errors = (("force", settings.force_error, "eV/A"), ("stress", settings.stress_error_gpa, "GPa"))
    if limit := settings.tolerance:
        errors = (("lengths", limit.lattice_percent, "%"), ("positions", limit.positions_angstrom, "A"))
    return [
        (
            "formula",
            f"{crystal.to_atoms().get_chemical_formula('metal')} in the primitive cell",
        ),
        ("space group", f"{group.symbol} ({group.number}), {kept if settings.symmetry else 'released'}"),
        (
            "electrons",
            f"{count_electrons(crystal, model.pseudos)} ({model.electrons} in the simulation cell)",
        ),
        ("pseudopotentials", ", ".join(f"{element}: {name}" for element, name in chosen["pseudos"].items())),
        ("quality", settings.quality),
        ("simulation cell", f"{sizes.atoms} atoms, supercell {np.array(model.supercell).tolist()}"),
        ("cutoff", f"{model.ecut_ry:g} Ry, about {sizes.waves:.0f} plane waves"),
        ("twist", twists),
        ("extrapolation", _describe_extrapolations(model, len(crystal))),
        ("dense DFT", "none (raw)" if model.raw else dense),
        ("core correction", _describe_core(model)),
        ("walk", f"{chosen['walkers']} walkers, time step {model.plan.timestep:.3g}/Ha"),
        ("magnetic order", model.describe_order()),
        ("estimator", model.plan.estimator),
        (
            "error targets",
            ", ".join(f"{name} {value:g} {unit}" for name, value, unit in errors if value) or "none",
        ),
        *[("pressure", f"{settings.pressure_gpa:g} GPa")] * bool(settings.pressure_gpa),
        ("degrees of freedom", f"{len(setup.axes)} (relax: {settings.relax}{_describe_held(setup)})"),
        ("steps", f"about {len(steps)} of {settings.optimizer}, if the start is near the minimum"),
        ("memory", f"{memory / 1e9:.2f} GB"),
        ("core-hours", f"{(walks + rest) / 3600:.3g} ({walks / 3600:.3g} in walks)"),
        (
            "time",
            f"about {duration((walks + rest) / cores)} on {cores} cores",
        ),
        *[("note", _SOFT_MODES)] * (not knows_modes),
        *(("note", text) for text in material.notes),
        *(("note", text) for text in material.structure_notes),
        *(("warning", text) for text in (*material.reading.warnings, *model.warnings())),
    ]
