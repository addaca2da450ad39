"""What is done around Snakemake's own actions: running, deleting outputs, and drawing graphs.

Snakemake has no hooks for these, and sets its flags only after it has read the Snakefile.
"""

import logging
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from pwafqmc.pipeline import flags
from pwafqmc.pipeline.cluster import own_launcher, require_mpi
from pwafqmc.pipeline.index import write_index
from pwafqmc.pipeline.scheduling import Scheduler, stop
from pwafqmc.pipeline.terminal import live_lines
from pwafqmc.report.plan import describe_plan
from pwafqmc.runs.frames import failures_file
from pwafqmc.runs.material import RESULTS
from pwafqmc.studies import rule_of
from pwafqmc.support.errors import InputError
from pwafqmc.support.locks import exclusive, is_held
from pwafqmc.support.parallel import available_cores

# Snakemake prints these at every job even when quiet, and they bury the progress.
_CHATTER = re.compile("Select jobs to|Execute \\d+ jobs|DAG of jobs will be updated|Updating checkpoint")


class Driver:
    def __init__(self, workflow: Any, scheduler: Scheduler) -> None:
        self._workflow, self._scheduler, self._lifetime = workflow, scheduler, ExitStack()
        if not workflow.is_main_process:
            return
        logging.getLogger("snakemake.logging").addFilter(lambda record: not _CHATTER.match(str(record.msg)))
        self._alone = not is_held(RESULTS / ".lock")
        if self._lifetime.enter_context(exclusive(RESULTS / ".lock", wait=False)):
            # No other run is alive, so Snakemake's locks are stale. Outputs are never half written.
            for leftover in ("locks", "incomplete"):
                shutil.rmtree(Path(".snakemake", leftover), ignore_errors=True)
        self._around("execute", self._running)
        self._around("delete_output", self._deleting)
        for graph in ("printrulegraph", "printdag", "printfilegraph", "printd3dag"):
            self._around(graph, self._drawing)

    def _around(self, name: str, context: Callable[..., AbstractContextManager[None]]) -> None:
        action = getattr(self._workflow, name)

        def surrounded(*arguments: Any, **options: Any) -> Any:
            with context(**options):
                return action(*arguments, **options)

        setattr(self._workflow, name, surrounded)

    @contextmanager
    def _running(self, executor_plugin: Any, **_: Any) -> Iterator[None]:
        asked, dry = self._workflow.dag_settings, executor_plugin.common_settings.dryrun_exec
        materials = self._scheduler.project.materials.values()
        if any(material.settings.ranks > 1 for material in materials) and not dry:
            self._require_mpi()
        forcerun, targets = list(map(str, asked.forcerun)), list(map(str, asked.targets))
        self._set_aside(flags.forced(materials, targets, forcerun, asked.forceall), dry)
        asked.targets = type(asked.targets)(map(rule_of, asked.targets))
        # Or else each step would be forced again as it joins the graph.
        asked.forceall, asked.forcerun = False, flags.left_to_snakemake(forcerun)
        if dry:
            self._list_costs()
        for frames in self._scheduler.project.frames.values():
            # So that the frames which failed are tried again.
            if failures_file(frames.material).exists() and not dry:
                frames.labelled_file.unlink(missing_ok=True)
        with ExitStack() if dry else live_lines():
            yield

    @contextmanager
    def _deleting(self, only_temp: bool = False, dryrun: bool = False) -> Iterator[None]:
        yield
        if not only_temp:
            targets, materials = (
                list(map(str, self._workflow.dag_settings.targets)),
                self._scheduler.project.materials,
            )
            self._set_aside(flags.forced(materials.values(), targets, (), True), dryrun)

    @contextmanager
    def _drawing(self) -> Iterator[None]:
        self._scheduler.draws = True
        yield

    def _set_aside(self, redone: list[flags.Redo], dry: bool) -> None:
        if redone and not dry and not self._alone:
            stop("error: another run is at work in this folder; stop it first")
        for redo in redone:
            verb = "would be" if dry else "is"
            print(
                f"note: {redo.material.name}: {redo.path} {verb} set aside as {redo.spare.name}",
                file=sys.stderr,
            )
            if dry:
                self._scheduler.taken_as_absent.add(redo.path)
            else:
                redo.carry_out()
        if redone and not dry:
            write_index()

    def _list_costs(self) -> None:
        for name, material in self._scheduler.project.materials.items():
            frames = self._scheduler.project.frames.get(name)
            if self._scheduler.is_absent(
                frames.labelled_file if frames else Path(self._scheduler.marker(name))
            ):
                with suppress(InputError):
                    rows = dict(describe_plan(material, available_cores()))
                    print(
                        f"{material.name}: {rows['core-hours']} core-hours from the start; {rows['time']}",
                        file=sys.stderr,
                    )

    def _require_mpi(self) -> None:
        chosen = (
            self._workflow.resource_settings.overwrite_resources.get("afqmc", {}).get("mpi") or own_launcher()
        )
        # Snakemake keeps a resource as its text, or wrapped.
        texts = [chosen, *(getattr(chosen, name, None) for name in ("raw", "orig_arg"))]
        try:
            require_mpi(next((text for text in texts if isinstance(text, str)), sys.executable))
        except InputError as error:
            stop(f"error: {error}")
