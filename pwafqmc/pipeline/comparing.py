"""The jobs of the `phases` target: one that sets up each phase's walks, and one that compares them all."""

import json
from pathlib import Path
from typing import Any

from pwafqmc import __version__
from pwafqmc.method.progress import logger
from pwafqmc.method.terms import Thermal
from pwafqmc.pipeline.index import PHASES, write_index
from pwafqmc.pipeline.job import Job
from pwafqmc.pipeline.studying import tasks_of
from pwafqmc.runs.material import Material
from pwafqmc.runs.phase_groups import Phase
from pwafqmc.runs.relaxation import grids_of, set_up
from pwafqmc.runs.storage import FORMAT_VERSION, load, save
from pwafqmc.runs.thermal import check_memory_of_phonons
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.studies.design import StudySetup
from pwafqmc.studies.phases import PhasePath, follow_path, walks_along
from pwafqmc.studies.transitions import compare
from pwafqmc.studies.vibrations import vibrations_along
from pwafqmc.support.files import write_atomically


def phase_setup(job: Job) -> None:
    material, phase = job.material, Phase(job.material, **job.more)
    material.require_unchanged(job.folder.name, phase.folder.name)
    setup, stored = set_up(material), job.folder / "path.h5"
    if not stored.exists():
        logger.info(
            f"{material.name}: relaxing in DFT from {phase.pressures[0]:g} to {phase.pressures[1]:g} GPa"
        )
        save(stored, follow_path(setup, phase.pressures, job.threads), setup.provenance)
    # The same k-points along the whole path keep its energies smooth.
    settings = material.reduced[1].model_copy(update=grids_of(setup.scheme))
    path = load(stored, PhasePath)
    points = walks_along(path, settings, phase)
    if Thermal.of(setup.scheme).is_due:
        if job.knows_memory:
            check_memory_of_phonons(setup.crystal, setup.scheme, job.threads, settings.memory_gb)
        vibrations = vibrations_along(setup, path.crystals, material.folder, job.threads)
        save(job.folder / "vibrations.h5", vibrations, setup.provenance)
    tasks = tasks_of(material, "phases", points)
    save(
        job.output,
        StudySetup(
            "phases",
            material.run_id,
            setup.crystal,
            points[1].scheme,
            points[1].targets,
            tasks,
            path.reference,
        ),
        tasks[0].provenance,
    )


def compare_phases(job: Job) -> None:
    groups = {}
    for formula, entries in job.more["groups"].items():
        groups[formula] = compare([_phase(**entry) for entry in entries])
    record = {
        "format_version": FORMAT_VERSION,
        "program_version": __version__,
        "units": {"enthalpy": "eV per formula unit", "pressure": "GPa"},
        "compositions": groups,
    }
    for path in job.folder.glob(".phases-*.json"):
        path.unlink()
    write_atomically(job.output, json.dumps(record, indent=1, default=lambda array: array.tolist()) + "\n")
    for formula, group in groups.items():
        for text in group["warnings"]:
            logger.warning(f"{formula}: warning: {text}")
        changes = [
            f"; {t['to']} from {t['pressure_gpa']:.1f} +- {t['error']:.1f} (statistical) "
            f"+- {t['systematic_error']:.1f} GPa"
            for t in group["afqmc"]["transitions"]
        ]
        low, high = group["pressures_gpa"][[0, -1]]
        warm = "" if group["temperature_k"] is None else f" at {group['temperature_k']:g} K"
        logger.info(
            f"{formula}{warm}: {group['reference']} is stable at {low:g} GPa"
            + ("".join(changes) or f", and up to {high:g}")
        )


def publish_phases(job: Job) -> None:
    write_atomically(PHASES, next(job.folder.glob(".phases-*.json")).read_bytes())
    write_index()


def _phase(name: str, path: str, settings: dict[str, object], **shared: Any) -> Phase:
    return Phase(Material(name, Path(path), RelaxSettings.checked(settings)), **shared)
