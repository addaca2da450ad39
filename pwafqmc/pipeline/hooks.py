"""All that is changed in Snakemake from inside, for want of a public way. `VERSIONS` bounds where it holds.

Snakemake sets its flags only after it has read the Snakefile, and its own `onstart` comes after the graph of
jobs is built. So its actions are wrapped, and the flags are read and amended there.
"""

import re
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

import snakemake
from snakemake.settings.enums import RerunTrigger

VERSIONS = (9, 16), (9, 28)  # the first that is supported, and the first that is not
_DEFAULT_RATE = 100, 1  # jobs, and seconds
_GRAPHS = "printrulegraph", "printdag", "printfilegraph", "printd3dag"


class Request(NamedTuple):
    """What the user's flags ask for."""

    targets: list[str]
    forcerun: list[str]
    forceall: bool
    dry: bool
    touches: bool = False
    locks: bool = True

    @property
    def computes(self) -> bool:
        return not self.dry and not self.touches


Action = Callable[[Request], AbstractContextManager[None]]


def version_fault() -> str | None:
    if VERSIONS[0] <= tuple(map(int, re.findall(r"\d+", snakemake.__version__))) < VERSIONS[1]:
        return None
    return f"Snakemake {snakemake.__version__} is not supported: pip install '{requirement()}'"


def requirement() -> str:
    first, beyond = (f"{major}.{minor}" for major, minor in VERSIONS)
    return f"snakemake>={first},<{beyond}"


class Hooks:
    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow

    def around_running(self, action: Action, selector: Any) -> None:
        """The selector stands for a scheduler plugin, which Snakemake would find only if installed."""

        @contextmanager
        def running(options: dict[str, Any]) -> Iterator[None]:
            executor = options["executor_plugin"].common_settings
            request = self._request(executor.dryrun_exec)._replace(
                touches=executor.touch_exec, locks=self._workflow.execution_settings.lock
            )
            self._insist()
            if request.computes:
                options["scheduler_plugin"] = SimpleNamespace(scheduler=lambda *_: selector)
            with action(request):
                yield

        self._around("execute", running)

    def around_deleting(self, action: Action) -> None:
        @contextmanager
        def deleting(options: dict[str, Any]) -> Iterator[None]:
            if options.get("only_temp"):
                yield
                return
            with action(self._request(options.get("dryrun", False))):
                yield

        self._around("delete_output", deleting)

    def before_drawing(self, action: Callable[[], None]) -> None:
        @contextmanager
        def drawing(_options: dict[str, Any]) -> Iterator[None]:
            action()
            yield

        for graph in _GRAPHS:
            self._around(graph, drawing)

    def _around(self, name: str, context: Callable[[dict[str, Any]], AbstractContextManager[None]]) -> None:
        method = getattr(self._workflow, name)

        def surrounded(*arguments: Any, **options: Any) -> Any:
            with context(options):
                return method(*arguments, **options)

        setattr(self._workflow, name, surrounded)

    def _request(self, dry: bool) -> Request:
        asked = self._workflow.dag_settings
        return Request(list(map(str, asked.targets)), list(map(str, asked.forcerun)), asked.forceall, dry)

    def _insist(self) -> None:
        """On what the workflow needs. A project's own `profiles/default` would replace a profile of ours."""
        # Changed inputs get a new run folder. Rerunning a finished job would strand the rest of its step.
        self._workflow.dag_settings.rerun_triggers = frozenset({RerunTrigger.MTIME})
        # Outputs are never half written.
        self._workflow.execution_settings.ignore_incomplete = True
        # One material's failure does not stop the others.
        self._workflow.execution_settings.keep_going = True
        # Under a limit, each job that ends starts one more timer that wakes the scheduler every second.
        rate = self._workflow.scheduling_settings.max_jobs_per_timespan
        if rate and (rate.max_jobs, rate.timespan) == _DEFAULT_RATE:
            self._workflow.scheduling_settings.max_jobs_per_timespan = None

    def amend(self, targets: Collection[str], forcerun: Collection[str], forceall: bool) -> None:
        asked = self._workflow.dag_settings
        asked.targets = type(asked.targets)(targets)
        asked.forcerun = frozenset(forcerun)
        asked.forceall = forceall

    def can_make(self, target: str) -> bool:
        return self._workflow.is_rule(target) or any(
            rule.is_producer(target) for rule in self._workflow.rules
        )

    def inherit_resources(self, heir: str, rule: str) -> None:
        """What `set-resources` gives one rule goes to the other too. Call this before they are defined."""
        settings = self._workflow.resource_settings
        given: Mapping[str, Any] = settings.overwrite_resources
        if rule in given:
            inherited = given[rule].copy()
            inherited.update(given.get(heir, {}))
            settings.overwrite_resources = {**given, heir: inherited}

    def launcher_of(self, rule: str) -> str | None:
        """The `mpi` of `set-resources`."""
        given = self._workflow.resource_settings.overwrite_resources.get(rule, {})
        if "mpi" not in given:
            return None
        # Snakemake keeps a resource as its text, or wrapped. A function cannot be checked yet.
        texts = [given["mpi"], *(getattr(given["mpi"], name, None) for name in ("raw", "orig_arg"))]
        return next((text for text in texts if isinstance(text, str)), sys.executable)

    def running_jobs(self) -> Collection[Any]:
        return self._workflow.scheduler.running if self._workflow.scheduler else ()

    def ready_jobs(self) -> Collection[Any]:
        return self._workflow.scheduler.open_jobs if self._workflow.scheduler else ()
