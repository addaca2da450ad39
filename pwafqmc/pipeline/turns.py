"""Whose turn it is: materials are finished one after another, cheapest first, and spare cores go to the next.

A running job cannot give up its cores. So while several materials are at work, no job takes more than half of
them, and the first material keeps room for its widest job.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from math import ceil, inf
from typing import Any

from pwafqmc.pipeline.scheduling import Needs
from pwafqmc.runs.project import Project

_CORES = "_cores"
# All that stands between a material's last walk and its result. These do not wait for their material's turn.
_CLOSING = {"fssd_step", "check", "dft_structures", "summary", "publish", "labels", "publish_labels"}
# Within a material, the longest chain of jobs starts first.
_LONGEST = {"trial": 0, "afqmc": 1}

Jobs = Callable[[], Collection[Any]]


def relative_cost(project: Project, name: str) -> float:
    """Only the order matters. A walk's cost goes as the square of the atoms, times the plane waves."""
    frames = project.frames.get(name)
    crystals = [frame.crystal for _, frame in frames.usable] if frames else [project.materials[name].crystal]
    return sum(len(crystal) ** 2 * crystal.volume for crystal in crystals)


def cheapest_first(project: Project) -> list[str]:
    return sorted(project.materials, key=lambda name: (relative_cost(project, name), name))


class Turns:
    def __init__(self, order: Sequence[str], running: Jobs, ready: Jobs) -> None:
        self._places = {name: place for place, name in enumerate(order)}
        self._running = running
        self._ready = ready
        self._widest: Counter[str | None] = Counter()

    def shared(self, needs: Needs, cores: int, ranks: int) -> Needs:
        """A local job's needs, with room for the other materials."""
        threads = max(ceil(cores / 2), ranks)
        if needs.threads <= threads or len(set(map(_material, [*self._running(), *self._ready()]))) < 2:
            return needs
        return needs._replace(threads=threads, megabytes=ceil(needs.megabytes * needs.threads / threads))

    def select_jobs(
        self, ready: Iterable[Any], _remaining: Any, available: Mapping[str, Any], _sizes: Any
    ) -> list[Any]:
        """As Snakemake asks it of a scheduler plugin."""
        waiting = sorted(ready, key=self._rank)
        running = self._running()
        first = _material(min([*waiting, *running], key=self._place))
        free = {name: amount for name, amount in available.items() if not isinstance(amount, str)}
        # The turn of the first job that lacked each resource. Smaller jobs of later turns would starve it.
        awaited: dict[str, tuple[float, int]] = {}
        busy = sum(_cores(job) for job in running if _material(job) == first)
        selected = []
        for job in waiting:
            name = _material(job)
            turn = self._turn(job)
            wanted = {key: job.scheduler_resources[key] for key in free if job.scheduler_resources.get(key)}
            self._widest[name] = max(self._widest[name], _cores(job))
            kept = 0 if name == first or job.name in _CLOSING else max(self._widest[first] - busy, 0)
            lacking = [
                key
                for key, amount in wanted.items()
                if amount > free[key] - (kept if key == _CORES else 0) or awaited.get(key, turn) < turn
            ]
            for key in lacking:
                awaited[key] = min(awaited.get(key, turn), turn)
            if not lacking:
                selected.append(job)
                free |= {key: free[key] - amount for key, amount in wanted.items()}
                busy += _cores(job) if name == first else 0
        return selected

    def _place(self, job: Any) -> tuple[float, int]:
        """Of its material. `--prioritize` comes first."""
        return -job.priority, self._places.get(_material(job) or "", -1)

    def _turn(self, job: Any) -> tuple[float, int]:
        return (-inf, 0) if job.name in _CLOSING else self._place(job)

    def _rank(self, job: Any) -> tuple[Any, ...]:
        within = _LONGEST.get(job.name, len(_LONGEST)), -_cores(job), list(job.output)
        return self._turn(job), self._place(job), within


def _material(job: Any) -> str | None:
    member = next(iter(job.jobs)) if job.is_group() else job
    name: str | None = member.wildcards.get("name")
    return name


def _cores(job: Any) -> int:
    return int(job.scheduler_resources.get(_CORES, 0))
