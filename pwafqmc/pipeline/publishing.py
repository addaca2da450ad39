"""A material's folder shows copies of the files of its current run. Every run keeps its own."""

import json

from pwafqmc.method.progress import logger
from pwafqmc.method.terms import Thermal
from pwafqmc.pipeline.index import write_index
from pwafqmc.pipeline.job import Job
from pwafqmc.report.pages import material_page
from pwafqmc.report.relaxed_cif import relaxed_cif, total_error
from pwafqmc.report.summary import summarise, trajectory
from pwafqmc.runs.material import MARKERS, PUBLISHED, Material
from pwafqmc.runs.outcome import Outcome
from pwafqmc.runs.records import Run
from pwafqmc.runs.relaxation import has_settled, next_step
from pwafqmc.support.errors import InputError
from pwafqmc.support.files import write_atomically


def summary(job: Job) -> None:
    material, marker = job.material, job.output
    run = Run(material.folder / "runs" / marker.name.split("-")[1])
    if next_step(run, material.settings) is not None:
        raise InputError(f"{run.folder}: the relaxation has not ended: run the command again")
    steps = [run.step(number + 1) for number in range(run.finished_steps())]
    outcome = Outcome.of(run, has_settled(run, material.settings))
    summary = summarise(run, material.settings, outcome, steps)
    write_atomically(run.folder / "relaxed.cif", relaxed_cif(outcome, Thermal.of(run.setup.scheme)))
    write_atomically(run.folder / "trajectory.extxyz", trajectory(steps, run.setup))
    write_atomically(run.folder / "summary.json", json.dumps(summary, indent=1, ensure_ascii=False) + "\n")
    write_atomically(run.folder / "report.html", material_page(run.folder))
    for path in material.folder.glob(MARKERS):
        path.unlink()
    write_atomically(marker, run.folder.name)
    for path in run.folder.glob("steps/*/walkers-*"):
        path.unlink()
    for text in summary["warnings"]:
        logger.warning(f"{material.name}: warning: {text}")
    lengths = describe_lengths(summary["conventional_lattice"])
    if summary["temperature_k"] is not None:
        lengths += f" at {summary['temperature_k']:g} K"
    elif summary["thermal_failure"]:
        lengths += " for a static lattice"
    logger.info(f"{material.name}: {summary['space_group']['symbol']}, {lengths}")


def describe_lengths(lattice: dict[str, dict[str, float]]) -> str:
    """A length without an error was held, and is no result."""
    errors = {name: total_error(lattice[name]) for name in "abc"}
    lengths = ", ".join(
        f"{name} = {lattice[name]['value']:.4f} " + (f"+- {error:.4f}" if error else "(held)")
        for name, error in errors.items()
    )
    return f"{lengths} A" + " (statistical and systematic)" * any(errors.values())


def publish(job: Job) -> None:
    material = job.material
    run = Run(material.folder / "runs" / next(material.folder.glob(MARKERS)).read_text())
    for name in PUBLISHED:
        if not (run.folder / name).exists():
            raise InputError(f"{run.folder / name}: is missing; `--forcerun summary` writes it again")
        write_atomically(material.folder / name, (run.folder / name).read_bytes())
    write_index()


def refresh_report(material: Material, run: Run) -> None:
    """Add a study that ended after the relaxation."""
    if (run.folder / "summary.json").exists():
        write_atomically(run.folder / "report.html", material_page(run.folder))
        if any(marker.read_text() == run.folder.name for marker in material.folder.glob(MARKERS)):
            write_atomically(material.folder / "report.html", (run.folder / "report.html").read_bytes())
