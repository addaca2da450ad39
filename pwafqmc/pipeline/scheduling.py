"""What the Snakefile asks: which file is due next, and what each job needs."""

import json
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method import cost, effort
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Share, Targets
from pwafqmc.method.terms import Thermal
from pwafqmc.pipeline.cluster import keep_allocation, leave_ranks_unbound
from pwafqmc.pipeline.job import task_in
from pwafqmc.pipeline.launching import own_process, share_this_package, through_a_server
from pwafqmc.runs.material import RESULTS, Material
from pwafqmc.runs.optimisers import optimiser_of
from pwafqmc.runs.project import Project
from pwafqmc.runs.records import Run, Setup, Task
from pwafqmc.runs.relaxation import next_step, set_up
from pwafqmc.runs.tasks import result_files
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.studies.design import point_folder, read_study
from pwafqmc.support.errors import InputError

# A job takes a core for each this many seconds of work: here, and in a queue, where small jobs start sooner.
_LOCAL_SECONDS_PER_CORE, _QUEUED_SECONDS_PER_CORE = 10.0, 300.0
_MOST_QUEUED_THREADS = 16


class Needs(NamedTuple):
    threads: int
    megabytes: int  # for each thread
    minutes: int


FALLBACK = Needs(1, 1000, 10)  # where the job will report a fault


class Scheduler:
    server = "pwafqmc.pipeline.server"

    def __init__(self, workflow: Any, config: dict[str, Any]) -> None:
        self._workflow = workflow
        self.draws = False  # a graph, which is to show one whole step in place of the job that is due
        self.taken_as_absent: set[Path] = set()  # in a dry run, what a real one would set aside
        if not workflow.is_main_process:
            keep_allocation()
        leave_ranks_unbound()
        share_this_package()
        origin = ", ".join(map(str, workflow.overwrite_configfiles)) or "--config"
        try:
            typed = {key: _typed(config[key]) for key in workflow.config_settings.config or ()}
            self.project = Project.find(json.loads(json.dumps(config | typed, default=str)), origin)
            if workflow.is_main_process:
                self.project = self.project.checked()
                self._announce()
        except InputError as error:
            stop(f"error: {error}")
        self.needs: Callable[[str, str, str, int], Needs] = cache(self._needs)
        self._task = cache(lambda name, folder: task_in(folder, self.material(name).settings))

    def _announce(self) -> None:
        for line in [
            *(f"note: {n}" for n in self.project.notes),
            *(f"error: {r}" for r in self.project.refusals),
        ]:
            print(line, file=sys.stderr)
        if not self.project.materials:
            stop("")

    @property
    def queued(self) -> bool:
        """Whether jobs run on other machines."""
        return bool(self._workflow.non_local_exec or self._workflow.remote_exec)

    @property
    def local_cores(self) -> int:
        return (
            1 if self.queued else int(self._workflow.resource_settings.cores or 1)
        )  # graphs need no --cores

    def names_relaxed_by(self, optimizer: str) -> str:
        """As a regular expression."""
        names = [
            name
            for name, material in self.project.materials.items()
            if material.settings.optimizer == optimizer
        ]
        return "|".join(map(re.escape, names)) or "(?!)"

    def material(self, name: str) -> Material:
        if name not in self.project.materials:
            stop(f"error: no usable structure is named {name!r}")
        return self.project.materials[name]

    def arguments(self, name: str, settings: RelaxSettings | None = None, **more: Any) -> str:
        """All that a job knows of the user's wishes, as one word."""
        material = self.material(name)
        values = (settings or material.settings).as_given()
        named = {"name": material.name, "path": str(material.path)}
        return json.dumps({**named, "settings": values, "queued": self.queued, "more": more})

    def is_absent(self, path: Path) -> bool:
        return not path.exists() or not self.taken_as_absent.isdisjoint(path.parents)

    def final_files(self) -> list[str]:
        files = []
        for name, material in self.project.materials.items():
            if material.given.relax == "none":
                files += [
                    str(self.project.frames[name].labelled_file),
                    str(material.folder / "labelled.extxyz"),
                ]
            else:
                files += [self.marker(name), str(material.folder / "summary.json")]
        return files

    def marker(self, name: str) -> str:
        material = self.material(name)
        run = "0" if material.run_folder in self.taken_as_absent else material.run_id
        return str(material.folder / f".summarised-{run}-{material.goal_id}")

    def due(self, name: str, run_id: str) -> tuple[str, dict[str, str]] | None:
        """The checkpoint rule that a relaxation needs next, with its wildcards."""
        settings, wildcards = self.material(name).settings, {"name": name, "run": run_id}
        run = Run(RESULTS / name / "runs" / run_id)
        if not run.structure_file.exists():
            return "structure", wildcards
        # The summary's job meets the same damaged file, and reports it without stopping other materials.
        with suppress(InputError):
            if (step := next_step(run, settings)) is None:
                return ("dft_structures", wildcards) if run.lacks_dft_structures else None
            if optimiser_of(settings).needs_minimum(run, step) and not run.minimum_file.exists():
                return "lda_structure", wildcards
            if not (run.step_folder(step) / "step.h5").exists() and not self._workflow.dryrun:
                # It was deleted, as damaged. Snakemake would not remake it while its check stands.
                (run.step_folder(step) / "check.h5").unlink(missing_ok=True)
            return "check", {**wildcards, "step": f"{step:04d}"}
        return None

    def results_of_step(self, name: str, run: str, step: str) -> list[str]:
        folder = Run(RESULTS / name / "runs" / run).step_folder(int(step))
        if self.draws:
            return [str(folder / f"{kind}.h5") for kind in ("afqmc-0", "kzk-0", "lda", "core", "rpa_cell")]
        # The step's job meets the same damaged file, and reports it.
        with suppress(InputError):
            return list(map(str, result_files(folder, self._task(name, folder))))
        return []

    def findings(self, study: str) -> list[str]:
        return [
            str(
                (folder.with_name(f"{study}-0") if folder in self.taken_as_absent else folder)
                / "findings.json"
            )
            for folder in (
                m.study_folder(study) for m in self.project.materials.values() if m.given.relax != "none"
            )
        ]

    def results_of_study(self, folder: Path) -> list[str]:
        files = []
        with suppress(InputError):
            for index, task in enumerate(read_study(folder).tasks):
                files += result_files(point_folder(folder, index), task)
        return list(map(str, files))

    def command(self, ranks: int = 1) -> str:
        """What starts a job."""
        alone = (
            self.queued
            or ranks > 1
            or self.draws
            or self._workflow.dryrun
            or not self._workflow.is_main_process
        )
        return own_process() if alone else through_a_server(self.server)

    def _needs(self, rule: str, name: str, task_folder: str, number: int) -> Needs:
        material, folder = self.material(name), RESULTS / name / task_folder
        try:
            if rule == "phase_setup":
                task = _task_of_setup(set_up(material))
            else:
                task = (
                    self._task(name, folder) if rule != "lda_structure" else _task_of_setup(Run(folder).setup)
                )
        except InputError:
            return FALLBACK
        return self.needs_of(rule, material.settings, task, number)

    def needs_of(self, rule: str, settings: RelaxSettings, task: Task, number: int) -> Needs:
        walks = rule in ("afqmc", "frame")
        ranks = settings.ranks if walks else 1
        most = settings.threads or (_MOST_QUEUED_THREADS if self.queued else self.local_cores)
        crystal, scheme, members = task.geometries.reference, task.scheme, len(task.geometries.members)
        walk = scheme.walks[number]
        share = effort.shares(crystal, scheme, task.noise)[number] if rule == "afqmc" else Share()
        estimates: dict[str, Callable[[int], cost.Cost]] = {
            "trial": partial(cost.trial_cost, crystal, walk.level),
            "afqmc": lambda threads: cost.walk_cost(
                crystal, walk.level, task.targets, share, threads, ranks, members
            ),
            "frame": lambda threads: effort.evaluation_cost(crystal, scheme, task.targets, threads, ranks),
            "lda_structure": partial(_cost_of_a_minimum, crystal, scheme),
            "phase_setup": lambda threads: _cost_of_a_minimum(crystal, scheme, threads, False).times(5),
            "kzk": lambda _: scheme.calculations[walk.kzk].cost(crystal),
            **{name: partial(each.cost, crystal) for name, each in scheme.calculations.items()},
        }
        if rule not in estimates:  # a graph shows every stage
            return FALLBACK
        per_core = _QUEUED_SECONDS_PER_CORE if self.queued else _LOCAL_SECONDS_PER_CORE
        threads = (
            min(most, ceil(estimates[rule](most).core_seconds / per_core / ranks)) if rule != "kzk" else 1
        )
        if walks and not self.queued:
            # Locally Snakemake counts the threads of all ranks together.
            # The walks of one step share the cores, which serves better than their threads taking turns.
            wanted = most * ranks if settings.threads else max(ceil(most * share.time - 0.25), ranks)
            threads = min(wanted, walk.level.plan.groups)
        elif walks:
            threads = settings.threads or min(threads, max(walk.level.plan.groups // ranks, 1))
        job = estimates[rule](threads)
        minutes = 3 * job.core_seconds / (threads * ranks) / 60 + 10
        return Needs(threads, ceil(1.5 * job.bytes / 1e6 / threads), ceil(minutes))


def _cost_of_a_minimum(crystal: Crystal, scheme: Scheme, threads: int, derivatives: bool = True) -> cost.Cost:
    """The reference DFT's, with any phonons there."""
    phonons = Thermal.of(scheme).cost(crystal, threads, derivatives)
    return cost.Cost.in_turn([effort.reference_relaxation_cost(crystal, scheme, threads), phonons])


def _typed(value: Any) -> Any:
    """Snakemake leaves all within the brackets of `--config key=[2,2,2]` as text."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    with suppress(ValueError, AttributeError):
        return json.loads(value.lower())
    return value


def _task_of_setup(setup: Setup) -> Task:
    return Task("", Geometries.single(setup.crystal), setup.scheme, Targets(None, None), 0, (), {})


def stop(message: str) -> NoReturn:
    """Snakemake would wrap an exception in a traceback."""
    if message:
        print(message, file=sys.stderr)
    sys.stderr.flush()
    os._exit(1)
