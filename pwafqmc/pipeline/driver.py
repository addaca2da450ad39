"""What is done around Snakemake's own actions: running, deleting outputs, and drawing graphs."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pwafqmc.pipeline import claims, flags
from pwafqmc.pipeline.cluster import own_launcher, require_mpi
from pwafqmc.pipeline.hooks import Hooks, Request, version_fault
from pwafqmc.pipeline.index import write_index
from pwafqmc.pipeline.messages import tidy_messages
from pwafqmc.pipeline.scheduling import Needs, Scheduler, stop
from pwafqmc.pipeline.stopping import stop_on_signals
from pwafqmc.pipeline.terminal import live_lines
from pwafqmc.pipeline.turns import Turns, cheapest_first
from pwafqmc.report.plan import describe_plan
from pwafqmc.runs.frames import failures_file
from pwafqmc.studies import rule_of
from pwafqmc.support.errors import InputError, StorageError
from pwafqmc.support.parallel import available_cores


class Driver:
    def __init__(self, workflow: Any, scheduler: Scheduler) -> None:
        if fault := version_fault():
            stop(f"error: {fault}")
        self._scheduler = scheduler
        self._hooks = Hooks(workflow)
        # A frame's job holds its walks.
        self._hooks.inherit_resources("frame", "afqmc")
        tidy_messages(workflow.output_settings, self._name_in)
        self._is_main = workflow.is_main_process
        if not self._is_main:
            return
        claims.clear_dead_locks()
        self._turns = Turns(
            cheapest_first(scheduler.project), self._hooks.running_jobs, self._hooks.ready_jobs
        )
        # Jobs in a queue outlast SIGTERM, as Snakemake has it.
        self._guard_signals = cache(lambda: stop_on_signals(with_jobs=not scheduler.queued))
        selector = SimpleNamespace(select_jobs=self._select_jobs, dag_updated=lambda: None)
        self._hooks.around_running(self._running, selector)
        self._hooks.around_deleting(self._deleting)
        self._hooks.before_drawing(lambda: setattr(scheduler, "draws", True))

    def shared(self, name: str, needs: Needs, ranks: int) -> Needs:
        """What a job gets of its needs."""
        if self._scheduler.queued or not self._is_main or self._scheduler.material(name).settings.threads:
            return needs
        return self._turns.shared(needs, self._scheduler.local_cores, ranks)

    def _select_jobs(self, *arguments: Any) -> list[Any]:
        # Not in `onstart`, which `--no-hooks` or a Snakefile that includes ours would take away.
        self._guard_signals()
        return self._turns.select_jobs(*arguments)

    def _name_in(self, folder: str) -> str:
        material = self._scheduler.project.materials.get(folder)
        return material.name if material else "workflow"

    @contextmanager
    def _running(self, asked: Request) -> Iterator[None]:
        if not asked.dry and asked.locks and (elsewhere := claims.run_elsewhere()):
            stop(f"error: {elsewhere}")
        if asked.computes:
            self._require_mpi()
        targets = [rule_of(target) for target in asked.targets]
        # Nothing is set aside for a run that only touches, or that Snakemake will refuse.
        if not asked.touches and all(map(self._is_known, [*targets, *asked.forcerun])):
            materials = self._scheduler.project.materials.values()
            self._set_aside(flags.forced(materials, asked.targets, asked.forcerun, asked.forceall), asked.dry)
        # Or else each step would be forced again as it joins the graph.
        self._hooks.amend(targets, flags.left_to_snakemake(asked.forcerun), asked.forceall and asked.touches)
        with ExitStack() as stack:
            if asked.dry:
                self._list_costs()
            else:
                try:
                    stack.enter_context(claims.claimed())
                except StorageError as error:
                    stop(f"error: {error}")
            if asked.computes:
                self._retry_failed_frames()
                stack.enter_context(live_lines())
            yield

    @contextmanager
    def _deleting(self, asked: Request) -> Iterator[None]:
        if not asked.dry:
            _require_no_other_run()
        yield
        materials = self._scheduler.project.materials.values()
        self._set_aside(flags.forced(materials, asked.targets, (), True), asked.dry)

    def _is_known(self, target: str) -> bool:
        return Path(target).exists() or any(
            map(self._hooks.can_make, (target, os.path.relpath(target or ".")))
        )

    def _retry_failed_frames(self) -> None:
        for frames in self._scheduler.project.frames.values():
            if failures_file(frames.material).exists():
                frames.labelled_file.unlink(missing_ok=True)

    def _set_aside(self, redone: list[flags.Redo], dry: bool) -> None:
        if redone and not dry:
            _require_no_other_run()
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
        rules = {
            "frame" if material.given.relax == "none" else "afqmc"
            for material in self._scheduler.project.materials.values()
            if material.settings.ranks > 1
        }
        try:
            for launcher in {self._hooks.launcher_of(rule) or own_launcher() for rule in rules}:
                require_mpi(launcher)
        except InputError as error:
            stop(f"error: {error}")


def _require_no_other_run() -> None:
    if other := claims.other_run():
        stop(f"error: {other}")
