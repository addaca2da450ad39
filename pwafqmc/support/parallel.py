"""Threads for one job. BLAS is held to one thread in each, so a job never exceeds its cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Inline(Executor):
    def map(self, fn: Callable[..., Any], *iterables: Iterable[Any], **_: Any) -> Iterator[Any]:
        return map(fn, *iterables)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - SciPy's own BLAS must be loaded to be found

    return ThreadpoolController()


@contextmanager
def blas_threads(threads: int) -> Iterator[None]:
    """For a job that is a few large matrices, and so has nothing to give a pool."""
    with _blas().limit(limits=threads):
        yield


@contextmanager
def thread_pool(threads: int) -> Iterator[Executor]:
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) if threads > 1 else _Inline() as pool:
        yield pool
