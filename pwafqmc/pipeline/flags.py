"""Makes Snakemake's own flags reach the finished steps, which are kept out of its graph of jobs.

Nothing is deleted: a run that is to be made again is renamed, and stays beside the new one.
"""

import shutil
from collections.abc import Collection, Iterable
from itertools import count
from pathlib import Path
from typing import NamedTuple

from pwafqmc.pipeline.index import PHASES
from pwafqmc.runs.material import RESULTS, Material
from pwafqmc.runs.records import Run
from pwafqmc.studies import STUDIES, needs_relaxing

_OF_AN_EVALUATION = {"trial", "afqmc", "kzk", "dense_lda", "core_correction", "calculation"}
_OF_A_STEP = _OF_AN_EVALUATION | {"fssd_step", "surrogate_step", "check"}
_BEFORE_THE_STEPS = {"structure", "lda_structure"}


class Redo(NamedTuple):
    material: Material
    path: Path  # a run, a study, or one file
    kept: tuple[str, ...] = ()  # of its files, which nothing forced

    @property
    def spare(self) -> Path:
        names = (self.path.with_name(f"{self.path.name}.old-{number}") for number in count(1))
        return next(name for name in names if not name.exists())

    def carry_out(self) -> None:
        if "runs" in self.path.relative_to(self.material.folder).parts:
            self.material.withdraw_results()
        if self.path.name == "frames":
            (self.material.folder / "labelled.extxyz").unlink(missing_ok=True)
        if self.path.name.startswith("phases-"):
            for path in (PHASES, *RESULTS.glob(".phases-*")):
                path.unlink(missing_ok=True)
        spare = self.path.rename(self.spare)
        for name in self.kept:
            if (spare / name).exists():
                self.path.mkdir(exist_ok=True)
                shutil.copy2(spare / name, self.path / name)


def forced(
    materials: Iterable[Material], targets: Collection[str], forcerun: Collection[str], everything: bool
) -> list[Redo]:
    """What `--forcerun` and `--forceall` ask to have made again, for these targets."""
    redone = []
    for material in materials:
        own = [path for path in map(_relative, targets) if path.is_relative_to(material.folder)]
        studies = {
            *(set(targets) & set(STUDIES)),
            *(path.parts[3].partition("-")[0] for path in own if "studies" in path.parts[2:-1]),
        }
        relaxes = not targets or "all" in targets or any("studies" not in path.parts[2:] for path in own)
        relaxes |= any(needs_relaxing(study, material.given.pressure_gpa) for study in studies - {"phases"})
        if material.given.relax == "none":
            if relaxes and (everything or set(forcerun) & {"frame", *_OF_AN_EVALUATION}):
                redone.append(Redo(material, material.folder / "frames"))
            continue
        if {"phases", str(PHASES)} & set(targets) and (
            everything or set(forcerun) & {"phase_setup", *_OF_AN_EVALUATION}
        ):
            kept = () if everything or "phase_setup" in forcerun else ("path.h5",)
            redone += [
                Redo(material, path, kept)
                for path in material.folder.glob("studies/phases-*")
                if not path.suffix
            ]
        files = [path for path in map(_relative, forcerun) if path.suffix == ".h5"]
        run, rules = Run(material.run_folder), set(forcerun)
        rules |= {
            "structure" if path.parent == run.folder else "check"
            for path in files
            if path.is_relative_to(run.folder)
        }
        anew = relaxes and (everything or bool(rules & (_OF_A_STEP | _BEFORE_THE_STEPS)))
        if anew:
            guide = () if everything or rules & _BEFORE_THE_STEPS else (run.minimum_file.name,)
            redone.append(Redo(material, run.folder, guide))
        elif relaxes and "dft_structures" in rules:
            redone.append(Redo(material, run.dft_structures_file))
        for study in STUDIES:
            asked = study in studies and (everything or rules & {*_OF_AN_EVALUATION, "study_setup"})
            folder = material.study_folder(study)
            if (
                asked
                or (anew and needs_relaxing(study, material.given.pressure_gpa))
                or any(p.is_relative_to(folder) for p in files)
            ):
                redone.append(Redo(material, folder))
    return [redo for redo in redone if redo.path.exists()]


def left_to_snakemake(forcerun: Collection[str]) -> set[str]:
    handled = _OF_A_STEP | _BEFORE_THE_STEPS | {"dft_structures", "study_setup", "phase_setup", "frame"}
    return {item for item in forcerun if item not in handled and not item.endswith(".h5")}


def _relative(target: str) -> Path:
    path = Path(target).resolve()
    return (
        RESULTS / path.relative_to(RESULTS.resolve())
        if path.is_relative_to(RESULTS.resolve())
        else Path(target)
    )
